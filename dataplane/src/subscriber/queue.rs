//! What waits for the application: chunks of events, which cores hand over without a lock.

use super::spares::Spares;
use crate::reactor::Signal;
use crate::route::{Borrower, LinkId};
use crate::{Error, Path, Pattern, Reactor};
use atomic_waker::AtomicWaker;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::task::Waker;
use tautline_session::chunk::Chunk;
use tautline_session::stack::{Linked, Stack};

/// About what a notice takes, apart from its path.
const NOTICE_BYTES: usize = 64;
/// What a delivery that holds anything counts for besides, so that tiny ones cannot add up to much more.
const DELIVERY_BYTES: usize = 128;

pub(super) enum Notice {
    Subscribed(Pattern),
    Waiting(Pattern, Error),
    Gap(Path, Error),
    Unpublished(Path),
}

/// The reader's paths by slot, without the lifetime that a queued delivery cannot have.
pub(super) struct SlotPaths(*const [Option<Path>]);

// SAFETY: it stands for a shared slice of paths.
#[allow(unsafe_code)]
unsafe impl Send for SlotPaths {}
// SAFETY: as for `Send`.
#[allow(unsafe_code)]
unsafe impl Sync for SlotPaths {}

impl Default for SlotPaths {
    fn default() -> Self {
        Self::of(&[])
    }
}

impl SlotPaths {
    #[inline]
    pub fn of(paths: &[Option<Path>]) -> Self {
        Self(paths)
    }

    /// # Safety
    /// The slice that it was made of has not changed since, and does not while it is borrowed.
    #[inline]
    #[allow(unsafe_code)]
    pub unsafe fn get(&self) -> &[Option<Path>] {
        // SAFETY: the caller promises that.
        unsafe { &*self.0 }
    }
}

/// A chunk, and what goes with it.
#[derive(Default)]
pub(super) struct Delivery {
    pub chunk: Chunk,
    pub notices: Vec<Notice>,
    /// Set once the application has taken it.
    pub paths: SlotPaths,
    /// The paths that slots stand for from here on.
    pub bound: Vec<(u32, Path)>,
    /// Slots that are free once the application is done with this.
    pub released: Vec<u32>,
    /// Conflated rounds to acknowledge then.
    pub marks: Vec<LinkId>,
    /// Of the notices, whose paths nothing else may hold any more.
    notice_bytes: usize,
    /// What it added to the queue's weight.
    pub weighed: usize,
}

impl Delivery {
    /// About the memory that it holds.
    #[inline]
    pub fn weight(&self) -> usize {
        self.chunk.weight()
            + self.notice_bytes
            + NOTICE_BYTES * (self.bound.len() + self.marks.len())
    }

    /// About the memory that it keeps when it is cleared.
    #[inline]
    pub fn capacity(&self) -> usize {
        let others = self.notices.capacity() + self.bound.capacity() + self.released.capacity();
        self.chunk.capacity() + NOTICE_BYTES * others
    }

    #[inline]
    pub fn clear(&mut self) {
        self.chunk.clear();
        self.notices.clear();
        self.bound.clear();
        self.notice_bytes = 0;
    }

    /// Released slots alone can wait for the next delivery.
    #[inline]
    pub fn is_due(&self) -> bool {
        !self.chunk.events().is_empty() || !self.bound.is_empty() || !self.marks.is_empty()
    }

    pub fn notify(&mut self, notice: Notice) {
        self.notice_bytes += NOTICE_BYTES;
        if let Notice::Gap(path, _) | Notice::Unpublished(path) = &notice {
            self.notice_bytes += path.len();
        }
        self.chunk.push_notice(self.notices.len());
        self.notices.push(notice);
    }
}

/// Who waits for the next delivery.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Waiter {
    Nobody = 0,
    /// A task, or a thread that reads a connection itself.
    Other = 1,
    /// A thread that is parked, and has nothing better to do.
    Blocked = 2,
}

/// A waiter that a delivery is to wake.
pub(super) struct Woken {
    pub waker: Waker,
    pub was_blocked: bool,
}

pub(super) struct Queue {
    deliveries: Stack<Delivery>,
    /// The weights of all that has ever been pushed, and taken. They wrap.
    pushed: AtomicUsize,
    taken: AtomicUsize,
    waiter: AtomicU8,
    waker: AtomicWaker,
    pub spares: Spares,
    /// The application has dropped its end, and wants only last values.
    pub is_unread: AtomicBool,
    /// Some source is not being read for lack of room.
    pub has_paused: AtomicBool,
    pub is_closed: AtomicBool,
    /// For the application's own event loop, and whether it is known to be set.
    signal: OnceLock<(Arc<Signal>, AtomicBool)>,
}

impl Queue {
    pub fn new(reactor: &Reactor) -> Self {
        Self {
            deliveries: Stack::default(),
            pushed: AtomicUsize::new(0),
            taken: AtomicUsize::new(0),
            waiter: AtomicU8::new(Waiter::Nobody as u8),
            waker: AtomicWaker::new(),
            spares: Spares::new(reactor),
            is_unread: AtomicBool::new(false),
            has_paused: AtomicBool::new(false),
            is_closed: AtomicBool::new(false),
            signal: OnceLock::new(),
        }
    }
}

/// The cores' side.
impl Queue {
    /// The caller then asks [`Queue::take_waiter`].
    #[inline]
    pub fn push(&self, mut delivery: Linked<Delivery>) {
        delivery.weighed = DELIVERY_BYTES + delivery.weight();
        self.pushed.fetch_add(delivery.weighed, Relaxed);
        self.deliveries.push(delivery);
    }

    #[inline]
    pub fn take_waiter(&self) -> Option<Woken> {
        if self.signal.get().is_some() && self.has_events() {
            self.set_signal();
        }
        if self.waiter.load(SeqCst) == Waiter::Nobody as u8 {
            return None;
        }
        let was_blocked = self.waiter.swap(Waiter::Nobody as u8, SeqCst) == Waiter::Blocked as u8;
        Some(Woken { waker: self.waker.take()?, was_blocked })
    }

    #[inline]
    fn set_signal(&self) {
        if let Some((signal, is_set)) = self.signal.get()
            && !is_set.swap(true, SeqCst)
        {
            signal.set();
        }
    }

    #[inline]
    pub fn weight(&self) -> usize {
        let taken = self.taken.load(SeqCst);
        self.pushed.load(SeqCst).wrapping_sub(taken)
    }
}

/// The application's side.
impl Queue {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.deliveries.is_empty()
    }

    /// Appends all that waits to `out`, oldest first.
    #[inline]
    pub fn take_all(&self, out: &mut Vec<Linked<Delivery>>) {
        let start = out.len();
        self.deliveries.take_all(out);
        let weight: usize = out[start..].iter().map(|delivery| delivery.weighed).sum();
        self.taken.store(self.taken.load(Relaxed).wrapping_add(weight), Release);
    }

    /// The caller must then look once more before it waits.
    pub fn wake_at_next(&self, waker: &Waker, waiter: Waiter) {
        self.waker.register(waker);
        self.waiter.store(waiter as u8, SeqCst);
    }

    #[inline]
    pub fn stop_waiting(&self) {
        if self.waiter.load(Relaxed) != Waiter::Nobody as u8 {
            self.waiter.store(Waiter::Nobody as u8, Relaxed);
        }
    }

    pub fn keep_set(&self, signal: Arc<Signal>) {
        self.signal.get_or_init(|| (signal, AtomicBool::new(false)));
        self.update_signal();
    }

    /// Leaves the signal set only if there is something to read.
    #[inline]
    pub fn update_signal(&self) {
        let Some((signal, is_set)) = self.signal.get() else { return };
        signal.clear();
        is_set.store(false, SeqCst);
        if self.has_events() {
            self.set_signal();
        }
    }
}

impl Borrower for Queue {
    #[inline]
    fn has_events(&self) -> bool {
        !self.is_empty() || self.is_closed.load(SeqCst)
    }

    fn watch(&self, waker: Option<&Waker>) {
        match waker {
            Some(waker) => self.wake_at_next(waker, Waiter::Other),
            None => self.stop_waiting(),
        }
    }
}

/// The delivery that the state machine fills under its lock, and hands over before it lets go.
pub(super) struct Staged {
    pub queue: Arc<Queue>,
    pub delivery: Linked<Delivery>,
}

impl Staged {
    pub fn new(queue: Arc<Queue>) -> Self {
        Self { queue, delivery: Linked::default() }
    }

    pub fn is_unread(&self) -> bool {
        self.queue.is_unread.load(Relaxed)
    }

    pub fn notify(&mut self, notice: Notice) {
        if matches!(notice, Notice::Gap(..)) {
            tautline_identity::metrics::GAPS.add(1);
        }
        if !self.is_unread() {
            self.delivery.notify(notice);
        }
    }

    #[inline]
    pub fn hand_over(&mut self) -> Option<Waker> {
        if !self.delivery.is_due() {
            return None;
        }
        let delivery = std::mem::replace(&mut self.delivery, self.queue.spares.take(0));
        if self.is_unread() {
            return None;
        }
        self.queue.push(delivery);
        self.queue.take_waiter().map(|woken| woken.waker)
    }
}
