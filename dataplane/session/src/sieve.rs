//! Finding each path's last update in a span, so that only that one is copied as its last value.

use crate::log::Entry;

/// The most picks whose memory is kept.
const KEPT_PICKS: usize = 1 << 16;

#[derive(Default)]
pub(crate) struct Sieve {
    /// By id. They are all false between two calls, and the first always is.
    is_seen: Vec<bool>,
    /// From the last to the first.
    picks: Vec<Pick>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Pick {
    pub index: u32,
    /// The lengths of it and of all entries after it.
    pub bytes_left: u32,
}

impl Sieve {
    /// Picks, in order, the last update of each id, and every entry that is no update. All ids are
    /// below `ids`. The picks must all be taken.
    #[inline(always)]
    pub fn sift(&mut self, entries: &[Entry], ids: usize) -> impl Iterator<Item = Pick> {
        if self.is_seen.len() <= ids {
            self.is_seen.resize(ids + 1, false);
        }
        if self.picks.len() < entries.len() || self.picks.len() > KEPT_PICKS {
            self.picks = vec![Pick::default(); entries.len().next_power_of_two()];
        }
        let count = mark(entries, &mut self.is_seen, &mut self.picks);
        let is_seen = &mut self.is_seen[..];
        self.picks[..count].iter().rev().map(move |&pick| {
            is_seen[entries[pick.index as usize].id as usize] = false;
            pick
        })
    }
}

/// Gives the number of picks.
#[inline(never)]
fn mark(entries: &[Entry], is_seen: &mut [bool], picks: &mut [Pick]) -> usize {
    let mut count = 0;
    let mut bytes_left = 0;
    for (index, entry) in entries.iter().enumerate().rev() {
        bytes_left += entry.length;
        let seen = &mut is_seen[entry.id as usize];
        if !*seen {
            *seen = entry.is_update();
            picks[count] = Pick { index: index as u32, bytes_left };
            count += 1;
        }
    }
    count
}
