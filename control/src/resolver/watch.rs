//! Watches: telling a client of the present and future publishers of a pattern.

use super::quotas::past_limit;
use super::resolve::{Piece, Resolution};
use super::store::{ClientId, Slot, Store, weight};
use super::{Client, PIECE_KEYS, PIECE_PATHS};
use smallvec::SmallVec;
use std::sync::Arc;
use tautline_protocol::message::control::Response;
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::path::{is_within, segments};
use tautline_protocol::pattern::{Pattern, is_exact};
use tautline_protocol::pattern_map::PatternMap;
use tautline_protocol::rights::{Access, Rights};

/// The most wildcards whose watchers are remembered for one publisher.
const REMEMBERED: usize = 4096;

#[derive(Default)]
pub(super) struct Watches {
    by_pattern: PatternMap<Watched>,
    /// Numbers every pattern and every watcher, in order.
    serial: u64,
}

struct Watched {
    pattern: Pattern,
    serial: u64,
    /// Oldest first.
    watchers: SmallVec<[Watcher; 1]>,
}

#[derive(Clone)]
struct Watcher {
    serial: u64,
    client: ClientId,
    access: Arc<Access>,
}

/// Who knows of one publisher through one wildcard, so that its further names cost next to nothing.
#[derive(Default)]
pub(super) struct Told {
    /// Every watcher up to this one has been told, except those in `waiting`.
    up_to: u64,
    /// They may not see any of its names so far.
    waiting: Vec<Watcher>,
}

fn watch_weight(pattern: &str) -> usize {
    weight(pattern) + if is_exact(pattern) { 0 } else { segments(pattern).count() }
}

impl Store {
    pub(super) fn tell_watchers(&mut self, slot: Slot, path: &str, default: bool) {
        let (publisher, clients) = (&mut self.publishers[slot], &self.clients);
        let mut tell = |pattern: &Pattern, name: &str, watcher: &Watcher| {
            let Some(mailbox) = clients.get(watcher.client) else { return true };
            let allowed = watcher.access.allows(name, Rights::SUBSCRIBE);
            if allowed {
                mailbox.post(|mail| mail.add_found(pattern, slot));
                publisher.watchers = publisher.watchers.saturating_add(1);
            }
            allowed
        };
        if default {
            for (pattern, watched) in self.watches.by_pattern.exact() {
                self.piece_work += watched.watchers.len();
                if is_within(pattern, path) {
                    watched.watchers.iter().for_each(|watcher| _ = tell(pattern, pattern, watcher));
                }
            }
            return;
        }
        // Forgetting costs only a repeated push.
        if publisher.told.len() >= REMEMBERED {
            publisher.told.clear();
        }
        self.watches.by_pattern.matching(path, |Watched { pattern, serial, watchers }| {
            self.piece_work += 1;
            if is_exact(pattern) {
                self.piece_work += watchers.len();
                return watchers.iter().for_each(|watcher| _ = tell(pattern, path, watcher));
            }
            let told = publisher.told.entry(*serial).or_default();
            told.waiting.extend(
                watchers.iter().rev().take_while(|watcher| watcher.serial > told.up_to).cloned(),
            );
            told.up_to = self.watches.serial;
            let still_watches = |waiting: &Watcher| {
                watchers.binary_search_by_key(&waiting.serial, |watcher| watcher.serial).is_ok()
            };
            told.waiting.retain(|waiting| still_watches(waiting) && !tell(pattern, path, waiting));
        });
    }
}

impl Client<'_> {
    /// Places the watches first and then looks for present publishers, so that none falls between.
    pub(super) fn watch(
        &mut self,
        (unplaced, resolution): &mut (Vec<String>, Resolution),
    ) -> Result<Response, Refusal> {
        if !unplaced.is_empty() {
            let mut store = self.resolver.store.write();
            for pattern in unplaced.drain(unplaced.len().saturating_sub(PIECE_PATHS)..) {
                self.place(
                    &mut store,
                    &Pattern::new(&pattern).map_err(|cause| Refusal::new(Code::Invalid, cause))?,
                )?;
                resolution.patterns.push_back(pattern);
            }
        }
        let store = self.resolver.store.read();
        let (mut piece, mut budget) = (Piece::new(self, &store), PIECE_KEYS);
        while budget > 0 && !piece.is_full() && !resolution.patterns.is_empty() {
            let complete = resolution.search(&store, &self.access, &mut budget);
            while !piece.is_full()
                && let Some(slot) = resolution.found.pop()
            {
                piece.add_found(&resolution.patterns[0], slot);
            }
            if complete && resolution.found.is_empty() {
                resolution.next_pattern();
            }
        }
        Ok(Response {
            more: !unplaced.is_empty() || !resolution.patterns.is_empty(),
            ..piece.response
        })
    }

    /// Placing a watch again makes it new, so that it hears again of publishers that it has lost.
    fn place(&mut self, store: &mut Store, pattern: &Pattern) -> Result<(), Refusal> {
        self.unwatch(store, pattern);
        let weight = watch_weight(pattern);
        let limit = self.resolver.cluster.max_watches;
        if self.watch_weight.amount() + weight > limit.div_ceil(4) {
            let reason = format!(
                "the control plane holds {limit} watches at most, and a quarter of that for one client"
            );
            return Err(Refusal::new(Code::Limit, reason));
        }
        self.watch_weight.grow(weight).map_err(|exceeded| past_limit(exceeded, "watches"))?;
        let watches = &mut store.watches;
        watches.serial += 1;
        let serial = watches.serial;
        let watched = watches.by_pattern.get_or_insert_with(pattern, || Watched {
            pattern: pattern.clone(),
            serial,
            watchers: SmallVec::new(),
        });
        watched.watchers.push(Watcher { serial, client: self.id, access: self.access.clone() });
        self.watched.insert(watched.pattern.clone());
        Ok(())
    }

    pub(super) fn unwatch(&mut self, store: &mut Store, pattern: &str) {
        let watches = &mut store.watches;
        if self.watched.remove(pattern)
            && let Some(watched) = watches.by_pattern.get_mut(pattern)
        {
            watched.watchers.retain(|watcher| watcher.client != self.id);
            if watched.watchers.is_empty() {
                watches.by_pattern.remove(pattern);
            }
            self.watch_weight.shrink(watch_weight(pattern));
        }
    }
}
