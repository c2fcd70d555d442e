//! The rule's tables as BPF maps. They are not LRU maps, which a flood could empty of live entries.

use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use tautline_ebpf::rule::{Link, Neighbour, Pending, PendingKey, Tables};

// The loader sets the sizes.
#[map]
static NEIGHBOURS: HashMap<u64, Neighbour> = HashMap::with_max_entries(1, 0);
#[map]
static PENDING: HashMap<PendingKey, Pending> = HashMap::with_max_entries(1, 0);

pub struct Maps {
    pub sponsor: u64,
    /// The way back to whoever sent the present packet.
    pub arrival: Link,
}

impl Tables for Maps {
    type Entry<T: Copy + 'static> = &'static mut T;

    #[inline(always)]
    fn sponsor(&self) -> u64 {
        self.sponsor
    }

    #[inline(always)]
    fn neighbour(&self, id: u64) -> Option<&'static mut Neighbour> {
        // SAFETY: entries are preallocated plain words. If another CPU changes one meanwhile, the
        // worst outcome is one packet with a wrong tag, which the next hop drops.
        NEIGHBOURS.get_ptr_mut(id).map(|entry| unsafe { &mut *entry })
    }

    #[inline(always)]
    fn heard(&mut self, neighbour: &mut &'static mut Neighbour, now: u64) {
        (neighbour.heard_at, neighbour.side.link) = (now, self.arrival);
    }

    #[inline(always)]
    fn pending(&self, key: &PendingKey) -> Option<&'static mut Pending> {
        // SAFETY: as for a neighbour.
        PENDING.get_ptr_mut(key).map(|entry| unsafe { &mut *entry })
    }

    #[inline(always)]
    fn renew(&mut self, pending: &mut &'static mut Pending, expires: u64) {
        pending.expires = expires;
    }

    #[inline(always)]
    fn record(&mut self, pending: &Pending) -> bool {
        PENDING.insert(&pending.key, pending, 0).is_ok()
    }
}
