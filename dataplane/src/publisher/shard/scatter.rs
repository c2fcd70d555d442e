//! Fan-out where interests differ from one update to the next.

use super::Shard;
use super::fan_out::Member;
use crate::route::LinkId;
use tautline_session::scattered::{MOST_UPDATES, Scattered};

/// The numbers of the updates that one session gets.
#[derive(Clone)]
struct Share {
    count: u16,
    numbers: [u8; MOST_UPDATES],
}

/// They are all empty between two calls of [`Shard::scatter`].
#[derive(Default)]
pub(super) struct Shares {
    /// By the index of the link.
    all: Vec<Share>,
    /// Those that are not empty.
    listed: Vec<LinkId>,
}

impl Shares {
    #[inline(always)]
    fn add(&mut self, link: LinkId, number: u8) {
        match self.all.get_mut(link.index()) {
            Some(share) if share.count > 0 => {
                share.numbers[usize::from(share.count)] = number;
                share.count += 1;
            }
            _ => self.add_first(link, number),
        }
    }

    #[inline(never)]
    fn add_first(&mut self, link: LinkId, number: u8) {
        if link.index() >= self.all.len() {
            self.all.resize(link.index() + 1, Share { count: 0, numbers: [0; MOST_UPDATES] });
        }
        let share = &mut self.all[link.index()];
        share.numbers[0] = number;
        share.count = 1;
        self.listed.push(link);
    }

    /// Empties one of them.
    fn take(&mut self) -> Option<(LinkId, &[u8])> {
        let link = self.listed.pop()?;
        let share = &mut self.all[link.index()];
        let count = std::mem::take(&mut share.count);
        Some((link, &share.numbers[..count.into()]))
    }
}

impl Shard {
    #[inline(never)]
    pub(super) fn scatter(&mut self, scattered: &Scattered<'_>) {
        let mut is_conflated = false;
        for (number, id) in scattered.ids() {
            for &Member { link, conflate } in self.audiences.of(id) {
                if conflate {
                    is_conflated = true;
                } else {
                    self.shares.add(link, number);
                }
            }
        }
        while let Some((link, numbers)) = self.shares.take() {
            let backlog = self.streams.send_scattered(link, scattered, numbers, &mut self.links);
            self.backlogs.note(link, backlog);
        }
        if is_conflated {
            self.conflate_scattered(scattered);
        }
    }

    #[inline(never)]
    fn conflate_scattered(&mut self, scattered: &Scattered<'_>) {
        for (number, id) in scattered.ids() {
            if self.audiences.of(id).iter().any(|member| member.conflate) {
                let (_, value, stamp) = scattered.update(number);
                self.changed.set(id, value, stamp);
                self.mark_changed(self.audiences.set_of(id), std::iter::once(id));
            }
        }
    }
}
