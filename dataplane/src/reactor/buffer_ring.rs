//! The receive buffers that io_uring picks from, so that a waiting socket holds none.

#![allow(unsafe_code)]

use io_uring::Submitter;
use io_uring::types::BufRingEntry;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};
use std::io;
use std::sync::atomic::{AtomicU16, Ordering};

pub(super) const GROUP: u16 = 0;
const COUNT: u16 = 32;
pub(super) const BUFFER_BYTES: usize = 64 << 10;
/// The entries come first in the mapping. This is a whole number of pages on every architecture.
const ENTRIES_BYTES: usize = 64 << 10;
const MAPPED_BYTES: usize = ENTRIES_BYTES + COUNT as usize * BUFFER_BYTES;

pub(super) struct BufferRing {
    base: *mut u8,
    tail: u16,
}

impl BufferRing {
    /// # Safety
    /// No receive may be in flight on the ring when the result is dropped.
    pub unsafe fn register(submitter: &Submitter<'_>) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a fresh anonymous mapping overlaps nothing.
        let base = unsafe {
            mmap_anonymous(std::ptr::null_mut(), MAPPED_BYTES, access, MapFlags::PRIVATE)
        }?;
        let mut ring = Self { base: base.cast(), tail: 0 };
        // SAFETY: the mapping is page-aligned, has room for COUNT entries, and outlives every receive.
        unsafe { submitter.register_buf_ring_with_flags(base as u64, COUNT, GROUP, 0) }?;
        (0..COUNT).for_each(|id| ring.provide(id));
        Ok(ring)
    }

    /// Shows what a completion put in buffer `id`, then gives the buffer back to the kernel.
    pub fn take(&mut self, id: u16, length: usize, read: impl FnOnce(&[u8])) {
        assert!(id < COUNT && length <= BUFFER_BYTES);
        // SAFETY: the range is inside the mapping, and the kernel leaves it alone until `provide`.
        read(unsafe { std::slice::from_raw_parts(self.buffer(id), length) });
        self.provide(id);
    }

    fn buffer(&self, id: u16) -> *mut u8 {
        self.base.wrapping_add(ENTRIES_BYTES + usize::from(id) * BUFFER_BYTES)
    }

    fn provide(&mut self, id: u16) {
        let entries = self.base.cast::<BufRingEntry>();
        // SAFETY: the index is below COUNT. At most COUNT buffers are out, so the kernel is done with this entry.
        let entry = unsafe { &mut *entries.add(usize::from(self.tail % COUNT)) };
        entry.set_addr(self.buffer(id) as u64);
        entry.set_len(BUFFER_BYTES as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: the tail is an aligned u16 inside the first entry, which the kernel only reads.
        unsafe { AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut()) }
            .store(self.tail, Ordering::Release);
    }
}

impl Drop for BufferRing {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and `register`'s caller has ended every receive.
        let _ = unsafe { munmap(self.base.cast(), MAPPED_BYTES) };
    }
}
