//! Finding each path's last update among many, so that only that one is copied as its last value.

/// The most picks whose memory is kept.
const KEPT_PICKS: usize = 1 << 16;

#[derive(Default)]
pub(crate) struct Sieve {
    /// By key. They are all false between two calls.
    is_seen: Vec<bool>,
    /// From the last to the first.
    picks: Vec<Pick>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Pick {
    pub index: u32,
    /// The lengths of it and of all items after it.
    pub bytes_left: u32,
}

impl Sieve {
    /// Allows the keys below `count`.
    #[inline]
    pub fn make_room(&mut self, count: usize) {
        if self.is_seen.len() < count.max(1) {
            self.is_seen.resize(count.max(1), false);
        }
    }

    /// Picks, in order, the last item with each key, and all whose key is zero. `describe` gives an
    /// item's key and its length. The picks must all be taken.
    #[inline(always)]
    pub fn sift<'a, T>(
        &'a mut self,
        items: &'a [T],
        describe: impl Fn(&T) -> (u32, u32) + 'a,
    ) -> impl Iterator<Item = Pick> + 'a {
        if self.picks.len() < items.len() || self.picks.len() > KEPT_PICKS {
            self.picks = vec![Pick::default(); items.len().next_power_of_two()];
        }
        let is_seen = &mut self.is_seen[..];
        let picks = &mut self.picks[..];
        let mut count = 0;
        let mut bytes_left = 0;
        for (index, item) in items.iter().enumerate().rev() {
            let (key, length) = describe(item);
            bytes_left += length;
            let seen = &mut is_seen[key as usize];
            if !*seen {
                *seen = key != 0;
                picks[count] = Pick { index: index as u32, bytes_left };
                count += 1;
            }
        }
        picks[..count].iter().rev().map(move |&pick| {
            let (key, _) = describe(&items[pick.index as usize]);
            is_seen[key as usize] = false;
            pick
        })
    }
}
