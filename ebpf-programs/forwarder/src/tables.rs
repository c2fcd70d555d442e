//! The rule's tables as BPF maps. They are not LRU maps, which a flood could empty of live entries.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap};
use tautline_ebpf::rule::{HOST_GROUPS, Link, Neighbour, Pending, PendingKey, Tables, spread};

// The loader sets the sizes.
#[map]
static NEIGHBOURS: HashMap<u64, Neighbour> = HashMap::with_max_entries(1, 0);
#[map]
static PENDING: HashMap<PendingKey, Pending> = HashMap::with_max_entries(1, 0);
/// The pending requests of each group of hosts. User space counts them anew at each sweep.
#[map]
static REQUESTS: Array<u64> = Array::with_max_entries(HOST_GROUPS, 0);

const RECENT_BITS: u32 = 16;

/// Copies of pending requests, each good for the second in which it was made. Finding one takes no
/// helper call and one round of cache misses, where the hash map takes three in a row.
#[map]
static RECENT: Array<Recent> = Array::with_max_entries(1 << RECENT_BITS, 0);

#[repr(C)]
struct Recent {
    copied_at: u64,
    pending: Pending,
}

#[inline(always)]
fn recent(key: &PendingKey) -> Option<&'static mut Recent> {
    let index = spread(key[0] ^ key[1].rotate_left(32), RECENT_BITS);
    // SAFETY: as for a neighbour, below.
    RECENT.get_ptr_mut(index).map(|entry| unsafe { &mut *entry })
}

#[inline(always)]
fn stored(key: &PendingKey) -> Option<&'static mut Pending> {
    // SAFETY: as for a neighbour, below.
    PENDING.get_ptr_mut(key).map(|entry| unsafe { &mut *entry })
}

impl Recent {
    #[inline(always)]
    fn is_of(&self, key: &PendingKey) -> bool {
        (self.pending.key[0] ^ key[0]) | (self.pending.key[1] ^ key[1]) == 0
    }
}

pub struct Maps {
    pub now: u64,
    pub sponsor: u64,
    pub host_share: u64,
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
        neighbour.heard_at = now;
        neighbour.side.link = self.arrival;
    }

    #[inline(always)]
    fn pending(&self, key: &PendingKey) -> Option<&'static mut Pending> {
        let recent = recent(key)?;
        if recent.copied_at == self.now && recent.is_of(key) {
            return Some(&mut recent.pending);
        }
        let stored = stored(key)?;
        // A flow that shares its place with a live one goes without, rather than fight over it.
        if recent.copied_at != self.now {
            // A plain copy becomes a call to memmove, whose pointer arithmetic needs CAP_PERFMON.
            let from = core::ptr::from_ref(stored).cast::<u64>();
            let to = core::ptr::from_mut(&mut recent.pending).cast::<u64>();
            for at in 0..size_of::<Pending>() / 8 {
                // SAFETY: both point to a `Pending`, which is made of aligned words.
                unsafe { to.add(at).write_volatile(from.add(at).read()) };
            }
            recent.copied_at = self.now;
        }
        Some(stored)
    }

    #[inline(always)]
    fn renew(&mut self, pending: &mut &'static mut Pending, expires: u64) {
        let key = pending.key;
        pending.expires = expires;
        if let Some(stored) = stored(&key) {
            stored.expires = expires;
        }
    }

    #[inline(always)]
    fn record(&mut self, pending: &Pending) -> bool {
        if let Some(recent) = recent(&pending.key).filter(|recent| recent.is_of(&pending.key)) {
            recent.copied_at = 0;
        }
        PENDING.insert(pending.key, pending, 0).is_ok()
    }

    #[inline(always)]
    fn count_request(&mut self, group: u32) -> bool {
        let Some(count) = REQUESTS.get_ptr_mut(group) else { return true };
        // SAFETY: it is a plain word. If another CPU counts meanwhile, the next sweep mends that.
        let count = unsafe { &mut *count };
        if *count >= self.host_share {
            return false;
        }
        *count += 1;
        true
    }
}
