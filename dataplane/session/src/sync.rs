//! The atomics of the lock-free code: the real ones, or loom's models of them.

#[cfg(not(feature = "loom"))]
pub(crate) use real::*;

#[cfg(feature = "loom")]
pub(crate) use modelled::*;

#[cfg(not(feature = "loom"))]
mod real {
    use arc_swap::ArcSwapOption;
    use std::ops::Range;
    use std::sync::Arc;
    pub(crate) use std::sync::atomic::{AtomicPtr, AtomicU64};

    /// Marks where the order of two `SeqCst` accesses matters. Loom sees that order only in a fence.
    #[inline(always)]
    pub(crate) fn sequential() {}

    /// They take no memory until they are used.
    #[allow(unsafe_code)]
    pub(crate) fn zeros(count: usize) -> Box<[AtomicU64]> {
        // SAFETY: an atomic has the layout of its integer, for which zero is a value.
        unsafe { Box::new_zeroed_slice(count).assume_init() }
    }

    /// A pointer that threads read and replace without a lock.
    pub(crate) struct AtomicArc<T>(ArcSwapOption<T>);

    impl<T> AtomicArc<T> {
        pub fn new(value: Option<Arc<T>>) -> Self {
            Self(ArcSwapOption::new(value))
        }

        pub fn load(&self) -> Option<Arc<T>> {
            self.0.load_full()
        }

        pub fn swap(&self, value: Option<Arc<T>>) -> Option<Arc<T>> {
            self.0.swap(value)
        }

        pub fn replace_if(&self, expected: Option<&Arc<T>>, value: Arc<T>) {
            self.0.compare_and_swap(&expected.cloned(), Some(value));
        }
    }

    /// Shows loom the accesses to plain memory.
    pub(crate) struct Accesses;

    impl Accesses {
        pub fn new(_: usize) -> Self {
            Self
        }

        #[inline(always)]
        pub fn read(&self, _: Range<usize>) {}

        #[inline(always)]
        pub fn write(&self, _: Range<usize>) {}
    }
}

#[cfg(feature = "loom")]
mod modelled {
    use loom::cell::UnsafeCell;
    use loom::sync::Mutex;
    pub(crate) use loom::sync::atomic::{AtomicPtr, AtomicU64};
    use std::ops::Range;
    use std::sync::Arc;

    pub(crate) fn sequential() {
        loom::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
    }

    pub(crate) fn zeros(count: usize) -> Box<[AtomicU64]> {
        (0..count).map(|_| AtomicU64::new(0)).collect()
    }

    pub(crate) struct AtomicArc<T>(Mutex<Option<Arc<T>>>);

    impl<T> AtomicArc<T> {
        pub fn new(value: Option<Arc<T>>) -> Self {
            Self(Mutex::new(value))
        }

        pub fn load(&self) -> Option<Arc<T>> {
            self.0.lock().unwrap().clone()
        }

        pub fn swap(&self, value: Option<Arc<T>>) -> Option<Arc<T>> {
            std::mem::replace(&mut self.0.lock().unwrap(), value)
        }

        pub fn replace_if(&self, expected: Option<&Arc<T>>, value: Arc<T>) {
            let mut held = self.0.lock().unwrap();
            if held.as_ref().map(Arc::as_ptr) == expected.map(Arc::as_ptr) {
                *held = Some(value);
            }
        }
    }

    pub(crate) struct Accesses(Vec<UnsafeCell<()>>);

    impl Accesses {
        pub fn new(count: usize) -> Self {
            Self((0..count).map(|_| UnsafeCell::new(())).collect())
        }

        pub fn read(&self, range: Range<usize>) {
            self.0[range].iter().for_each(|cell| cell.with(|_| ()));
        }

        pub fn write(&self, range: Range<usize>) {
            self.0[range].iter().for_each(|cell| cell.with_mut(|_| ()));
        }
    }
}
