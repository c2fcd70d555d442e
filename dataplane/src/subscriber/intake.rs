//! The hot path: one publisher's updates go from its connection to the queue, on the thread that
//! reads it and without the subscriber's lock.

use super::queue::Queue;
use crate::route::{Sink, Taken};
use parking_lot::{Mutex, MutexGuard};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;
use tautline_session::chunk::Chunk;
use tautline_session::decoder::{Decoder, Stop, Take};

/// Its lock is the reading thread's own. Others take it only to change a binding or to read a last value.
pub(super) struct Intake {
    stream: Mutex<Stream>,
    queue: Arc<Queue>,
    /// The subscriber's memory for long last values, of all its sources.
    spilled_bytes: Arc<AtomicUsize>,
}

pub(super) struct Stream {
    pub decoder: Decoder,
    pub heard_at: Instant,
    /// The state machine must see the next update, or the source has ended.
    pub defers: bool,
    /// The weight of the queue past which the source is not to be read.
    pub room: usize,
    /// The spilled bytes of all sources past which the state machine must check its limit.
    pub spill_room: usize,
    /// Its own part of those.
    spilled: usize,
    /// It has taken them past that room.
    pub has_grown: bool,
}

impl Intake {
    pub fn new(queue: Arc<Queue>, spilled_bytes: Arc<AtomicUsize>, now: Instant) -> Arc<Self> {
        let stream = Stream {
            decoder: Decoder::default(),
            heard_at: now,
            defers: false,
            room: 0,
            spill_room: 0,
            spilled: 0,
            has_grown: false,
        };
        Arc::new(Self { stream: Mutex::new(stream), queue, spilled_bytes })
    }

    pub fn lock(&self) -> MutexGuard<'_, Stream> {
        self.stream.lock()
    }

    /// Changes its bindings.
    pub fn change<T>(&self, change: impl FnOnce(&mut Decoder) -> T) -> T {
        let mut stream = self.lock();
        let result = change(&mut stream.decoder);
        self.count_spills(&mut stream);
        result
    }

    /// Takes updates for the state machine, which holds `chunk`.
    pub fn take_into(&self, bytes: &[u8], how_far: Take, chunk: &mut Chunk) -> (usize, Stop) {
        self.change(|decoder| decoder.take(bytes, how_far, chunk))
    }

    /// Ends it, and gives what was bound.
    pub fn close(&self) -> Decoder {
        self.lock().defers = true;
        self.change(std::mem::take)
    }

    /// Says whether all sources together have grown past their room.
    #[inline]
    fn count_spills(&self, stream: &mut Stream) -> bool {
        let spilled = stream.decoder.spilled_bytes();
        let earlier = std::mem::replace(&mut stream.spilled, spilled);
        if spilled == earlier {
            return false;
        }
        let others = self.spilled_bytes.fetch_add(spilled.wrapping_sub(earlier), Relaxed) - earlier;
        let is_past = spilled > earlier && others + spilled > stream.spill_room;
        stream.has_grown |= is_past;
        is_past
    }
}

impl Sink for Intake {
    #[inline]
    fn take(&self, plaintext: &[u8], now: Instant) -> Taken {
        let mut stream = self.lock();
        stream.heard_at = now;
        if stream.defers {
            return Taken { needs_role: true, ..Taken::default() };
        }
        let mut delivery = self.queue.spares.take(plaintext.len());
        let (length, stop) = stream.decoder.take(plaintext, Take::All, &mut delivery.chunk);
        let has_grown = self.count_spills(&mut stream);
        let mut taken =
            Taken { length, needs_role: stop != Stop::Exhausted || has_grown, woke_reader: false };
        if !delivery.is_due() || self.queue.is_unread.load(Relaxed) {
            self.queue.spares.put(delivery);
            return taken;
        }
        // Under the lock, so that it comes before any notice of a change to its bindings.
        self.queue.push(delivery);
        taken.needs_role |= self.queue.weight() > stream.room;
        drop(stream);
        if let Some(woken) = self.queue.take_waiter() {
            taken.woke_reader = woken.was_blocked;
            crate::pending::wake(woken.waker);
        }
        taken
    }

    fn wake_reader(&self) {
        if let Some(woken) = self.queue.take_waiter() {
            crate::pending::wake(woken.waker);
        }
    }
}
