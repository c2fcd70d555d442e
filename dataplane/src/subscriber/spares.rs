//! Emptied deliveries, kept so that a steady stream allocates nothing.

use super::queue::Delivery;
use crate::Reactor;
use crossbeam_queue::ArrayQueue;
use parking_lot::Mutex;
use std::sync::Arc;
use tautline_session::stack::Linked;

/// A subscriber keeps this many small ones for itself.
const OWN_SPARES: usize = 16;
/// A delivery with room for this much plaintext is large.
const LARGE_BYTES: usize = 8 << 10;
/// The most memory that one of a subscriber's own spares may hold.
const OWN_BYTES: usize = 1 << 20;
/// The most that the shared ones hold for each subscriber, which is a full queue or two, and in all.
const SHARE_BYTES: usize = 4 << 20;
const SHARED_BYTES: usize = 64 << 20;

/// A reactor's large spares, of which the latest is used first. Many subscribers would otherwise
/// keep some each, and none would be in the cache. Whoever finds them locked does without.
#[derive(Default)]
struct Shared {
    deliveries: Vec<Linked<Delivery>>,
    bytes: usize,
}

pub(super) struct Spares {
    own: ArrayQueue<Linked<Delivery>>,
    shared: Arc<Mutex<Shared>>,
}

impl Spares {
    pub fn new(reactor: &Reactor) -> Self {
        Self { own: ArrayQueue::new(OWN_SPARES), shared: reactor.shared() }
    }

    /// An empty delivery for about this much plaintext.
    #[inline]
    pub fn take(&self, bytes: usize) -> Linked<Delivery> {
        let spare = if bytes < LARGE_BYTES {
            self.own.pop().or_else(|| self.take_shared())
        } else {
            self.take_shared().or_else(|| self.own.pop())
        };
        spare.unwrap_or_default()
    }

    fn take_shared(&self) -> Option<Linked<Delivery>> {
        let mut shared = self.shared.try_lock()?;
        let delivery = shared.deliveries.pop()?;
        shared.bytes -= delivery.capacity();
        Some(delivery)
    }

    /// Keeps it, unless there are enough. Its slots and marks have been dealt with.
    #[inline]
    pub fn put(&self, mut delivery: Linked<Delivery>) {
        delivery.clear();
        let capacity = delivery.capacity();
        if delivery.chunk.plaintext_capacity() >= LARGE_BYTES
            && let Some(mut shared) = self.shared.try_lock()
        {
            // The reactor holds a reference too.
            let subscribers = Arc::strong_count(&self.shared).saturating_sub(1).max(1);
            if shared.bytes + capacity <= SHARED_BYTES.min(subscribers * SHARE_BYTES) {
                shared.bytes += capacity;
                shared.deliveries.push(delivery);
            }
        } else if capacity <= OWN_BYTES {
            let _ = self.own.push(delivery);
        }
    }
}
