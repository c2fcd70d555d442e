//! The rule's tables in user space: plain maps, or the XDP program's own.

use ahash::AHashMap;
use std::ops::Deref;
use tautline_ebpf::packet::Address;
use tautline_ebpf::rule::{NEIGHBOUR_SECONDS, Neighbour, Pending, PendingKey, Tables, host_group};

/// A bounded map of plain values.
pub trait Map<K, V>: Send {
    /// A copy of an entry.
    fn get(&self, key: &K) -> Option<V>;
    /// Whether there was room.
    fn put(&mut self, key: K, value: &V) -> bool;
    /// Drops the entries that `keep` does not, and counts the rest.
    fn sweep(&mut self, keep: &mut dyn FnMut(&V) -> bool) -> usize;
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

    fn sweep(&mut self, keep: &mut dyn FnMut(&V) -> bool) -> usize {
        self.0.retain(|_, value| keep(value));
        let left = self.0.len();
        self.0.shrink_to(2 * left);
        left
    }
}

/// A count for each group of hosts.
pub trait Counts: Send {
    /// Zero for a group that has none.
    fn get(&self, group: u32) -> u64;
    /// Replaces one count.
    fn set(&mut self, group: u32, count: u64);
    /// Replaces all.
    fn reset(&mut self, counts: AHashMap<u32, u64>);

    /// Counts one more, unless that would be more than `share`.
    fn add_one(&mut self, group: u32, share: u64) -> bool {
        let count = self.get(group) + 1;
        if count <= share {
            self.set(group, count);
        }
        count <= share
    }
}

impl Counts for AHashMap<u32, u64> {
    fn get(&self, group: u32) -> u64 {
        AHashMap::get(self, &group).copied().unwrap_or(0)
    }

    fn set(&mut self, group: u32, count: u64) {
        self.insert(group, count);
    }

    fn reset(&mut self, counts: AHashMap<u32, u64>) {
        *self = counts;
    }
}

/// How much of each table one host may fill. A relay cannot tell principals apart.
pub(super) struct Shares {
    pub neighbours: u64,
    pub pending: u64,
    pub neighbours_by_host: AHashMap<u32, u64>,
    pub pending_by_host: Box<dyn Counts>,
}

impl Shares {
    pub fn unlimited(pending_by_host: Box<dyn Counts>) -> Self {
        let neighbours_by_host = AHashMap::new();
        Self { neighbours: u64::MAX, pending: u64::MAX, neighbours_by_host, pending_by_host }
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
    pub(super) shares: Shares,
}

impl Book {
    /// Tables that only this process uses.
    pub fn in_memory(neighbours: usize, pending: usize) -> Self {
        Self {
            sponsor: 0,
            neighbours: Box::new(Bounded(AHashMap::new(), neighbours)),
            pending: Box::new(Bounded(AHashMap::new(), pending)),
            shares: Shares::unlimited(Box::new(AHashMap::new())),
        }
    }

    /// Counts a neighbour that is new at this address, unless its host has its share already.
    pub(super) fn count_neighbour(&mut self, address: &Address) -> bool {
        self.shares.neighbours_by_host.add_one(host_group(address), self.shares.neighbours)
    }

    /// Frees what has expired, and counts the neighbours and the pending requests that are left.
    pub fn sweep(&mut self, now: u64) -> [usize; 2] {
        let mut neighbours_by_host = AHashMap::new();
        let neighbours = self.neighbours.sweep(&mut |neighbour| {
            let is_live = now < neighbour.heard_at + NEIGHBOUR_SECONDS;
            if is_live {
                *neighbours_by_host.entry(host_group(&neighbour.side.address)).or_default() += 1;
            }
            is_live
        });
        let mut pending_by_host = AHashMap::new();
        let pending = self.pending.sweep(&mut |pending| {
            let is_live = now < pending.expires;
            if is_live && pending.from.id != self.sponsor {
                *pending_by_host.entry(host_group(&pending.from.address)).or_default() += 1;
            }
            is_live
        });
        self.shares.neighbours_by_host = neighbours_by_host;
        self.shares.pending_by_host.reset(pending_by_host);
        [neighbours, pending]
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

    fn count_request(&mut self, group: u32) -> bool {
        self.shares.pending_by_host.add_one(group, self.shares.pending)
    }
}
