//! A queue that any thread adds to and one empties whole, without a lock and without allocating.

#![allow(unsafe_code)]

use crate::sync::{AtomicPtr, sequential};
use std::ops::{Deref, DerefMut};
use std::ptr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// A boxed value with room for the link that queues it.
pub struct Linked<T>(Box<Node<T>>);

struct Node<T> {
    value: T,
    /// Meaningful only while it is queued.
    earlier: *mut Node<T>,
}

// SAFETY: the link is followed only by the queue, which then owns both nodes.
unsafe impl<T: Send> Send for Node<T> {}
// SAFETY: a shared reference reaches only the value.
unsafe impl<T: Sync> Sync for Node<T> {}

impl<T: Default> Default for Linked<T> {
    fn default() -> Self {
        Self(Box::new(Node { value: T::default(), earlier: ptr::null_mut() }))
    }
}

impl<T> Deref for Linked<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.0.value
    }
}

impl<T> DerefMut for Linked<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0.value
    }
}

pub struct Stack<T: Send> {
    latest: AtomicPtr<Node<T>>,
}

impl<T: Send> Default for Stack<T> {
    fn default() -> Self {
        Self { latest: AtomicPtr::new(ptr::null_mut()) }
    }
}

impl<T: Send> Stack<T> {
    /// Like every access here it is `SeqCst`, so a flag that is read next cannot have been read before.
    #[inline]
    pub fn push(&self, item: Linked<T>) {
        let node = Box::into_raw(item.0);
        let mut latest = self.latest.load(Relaxed);
        loop {
            // SAFETY: nobody else can reach the node until the swap succeeds.
            unsafe { (*node).earlier = latest };
            match self.latest.compare_exchange(latest, node, SeqCst, Relaxed) {
                Ok(_) => return sequential(),
                Err(newer) => latest = newer,
            }
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        sequential();
        self.latest.load(SeqCst).is_null()
    }

    /// Appends everything to `out`, oldest first.
    #[inline]
    pub fn take_all(&self, out: &mut Vec<Linked<T>>) {
        let start = out.len();
        let mut next = self.latest.swap(ptr::null_mut(), SeqCst);
        while !next.is_null() {
            // SAFETY: it came from a box, and the swap has made the whole chain this call's.
            let node = unsafe { Box::from_raw(next) };
            next = node.earlier;
            out.push(Linked(node));
        }
        out[start..].reverse();
    }
}

impl<T: Send> Drop for Stack<T> {
    fn drop(&mut self) {
        self.take_all(&mut Vec::new());
    }
}
