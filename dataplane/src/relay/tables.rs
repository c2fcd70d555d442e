//! The rule's tables in user space: plain maps, or the XDP program's own.

use ahash::AHashMap;
use std::ops::Deref;
use tautline_ebpf::rule::{NEIGHBOUR_SECONDS, Neighbour, Pending, PendingKey, Tables};

/// A bounded map of plain values.
pub trait Map<K, V>: Send {
    /// A copy of an entry.
    fn get(&self, key: &K) -> Option<V>;
    /// Whether there was room.
    fn put(&mut self, key: K, value: &V) -> bool;
    /// Drops the entries that `keep` does not, and counts the rest.
    fn sweep(&mut self, keep: &dyn Fn(&V) -> bool) -> usize;
}

struct Bounded<K, V>(AHashMap<K, V>, usize);

impl<K: std::hash::Hash + Eq + Send, V: Copy + Send> Map<K, V> for Bounded<K, V> {
    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key).copied()
    }

    fn put(&mut self, key: K, value: &V) -> bool {
        let fits = self.0.len() < self.1 || self.0.contains_key(&key);
        self.0.extend(fits.then_some((key, *value)));
        fits
    }

    fn sweep(&mut self, keep: &dyn Fn(&V) -> bool) -> usize {
        self.0.retain(|_, value| keep(value));
        let left = self.0.len();
        self.0.shrink_to(2 * left);
        left
    }
}

/// What a node knows.
pub struct Book {
    /// The id of its sponsor, or 0.
    pub sponsor: u64,
    /// By id.
    pub neighbours: Box<dyn Map<u64, Neighbour>>,
    /// By requester, receiver and lane.
    pub pending: Box<dyn Map<PendingKey, Pending>>,
}

impl Book {
    /// Tables that only this process uses.
    pub fn in_memory(neighbours: usize, pending: usize) -> Self {
        Self {
            sponsor: 0,
            neighbours: Box::new(Bounded(AHashMap::new(), neighbours)),
            pending: Box::new(Bounded(AHashMap::new(), pending)),
        }
    }

    /// Frees what has expired, and counts the neighbours and the pending requests that are left.
    pub fn sweep(&mut self, now: u64) -> [usize; 2] {
        [
            self.neighbours.sweep(&|neighbour| now < neighbour.heard_at + NEIGHBOUR_SECONDS),
            self.pending.sweep(&|pending| now < pending.expires),
        ]
    }
}

/// An entry as it was when it was read.
pub struct Copied<T>(T);

impl<T> Deref for Copied<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.0
    }
}

impl Tables for Book {
    type Entry<T: Copy + 'static> = Copied<T>;

    fn sponsor(&self) -> u64 {
        self.sponsor
    }

    fn neighbour(&self, id: u64) -> Option<Copied<Neighbour>> {
        self.neighbours.get(&id).map(Copied)
    }

    fn heard(&mut self, Copied(neighbour): &mut Copied<Neighbour>, now: u64) {
        if std::mem::replace(&mut neighbour.heard_at, now) != now {
            self.neighbours.put(neighbour.side.id, neighbour);
        }
    }

    fn pending(&self, key: &PendingKey) -> Option<Copied<Pending>> {
        self.pending.get(key).map(Copied)
    }

    fn renew(&mut self, Copied(pending): &mut Copied<Pending>, expires: u64) {
        pending.expires = expires;
        self.record(pending);
    }

    fn record(&mut self, pending: &Pending) -> bool {
        self.pending.put(pending.key, pending)
    }
}
