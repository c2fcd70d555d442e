//! Emptied deliveries, kept so that a steady stream allocates nothing.

use super::queue::Delivery;
use crossbeam_queue::ArrayQueue;
use parking_lot::Mutex;
use std::sync::{Arc, Weak};
use tautline_session::stack::Linked;

const OWN_SPARES: usize = 16;
/// The most memory that one of its own spares may hold, and that all the shared ones may.
const SPARE_BYTES: usize = 1 << 20;
const SHARED_BYTES: usize = 16 << 20;
/// A delivery of this much plaintext is large.
const LARGE_BYTES: usize = 4 << 10;

/// Large spares, of which the latest is used first. A process with many subscribers would otherwise
/// keep some for each, and none would be in the cache. Whoever finds them locked does without.
#[derive(Default)]
struct Shared {
    deliveries: Vec<Linked<Delivery>>,
    bytes: usize,
}

/// They last as long as any subscriber does.
static SHARED: Mutex<Weak<Mutex<Shared>>> = Mutex::new(Weak::new());

pub(super) struct Spares {
    own: ArrayQueue<Linked<Delivery>>,
    shared: Arc<Mutex<Shared>>,
}

impl Default for Spares {
    fn default() -> Self {
        let mut known = SHARED.lock();
        let shared = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&shared);
        Self { own: ArrayQueue::new(OWN_SPARES), shared }
    }
}

impl Spares {
    /// An empty delivery for about this much plaintext.
    #[inline]
    pub fn take(&self, bytes: usize) -> Linked<Delivery> {
        if bytes >= LARGE_BYTES
            && let Some(mut shared) = self.shared.try_lock()
            && let Some(delivery) = shared.deliveries.pop()
        {
            shared.bytes -= delivery.capacity();
            return delivery;
        }
        self.own.pop().unwrap_or_default()
    }

    /// Its slots and marks have been dealt with.
    #[inline]
    pub fn put(&self, mut delivery: Linked<Delivery>) {
        let capacity = delivery.capacity();
        let is_large = capacity > SPARE_BYTES || delivery.chunk.plaintext_bytes() >= LARGE_BYTES;
        delivery.clear();
        if is_large
            && let Some(mut shared) = self.shared.try_lock()
            && shared.bytes + capacity <= SHARED_BYTES
        {
            shared.bytes += capacity;
            shared.deliveries.push(delivery);
            return;
        }
        if capacity <= SPARE_BYTES {
            // One too many is freed.
            let _ = self.own.push(delivery);
        }
    }
}
