//! Two byte streams, one each way, in a sealed memfd that two processes map.
//!
//! The peer can write anywhere in it at any time. So nothing in it is borrowed, every number read
//! from it is checked, and this end keeps its own positions.
//!
//! A stream is records of a 32-bit length and that many bytes, each starting on a cache line. The
//! length after the last record is zero, so a reader finds news and data in one line.

#![allow(unsafe_code)]

use super::pacing::Pacing;
use rustix::fs::{self, MemfdFlags, SealFlags};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use std::cell::Cell;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::*, fence};
use tautline_protocol::Malformed;

const CAPACITY: u32 = 256 << 10;
const LINE: u32 = 64;
const LENGTH: u32 = 4;
/// Records are short, so that a reader can start on one while the next is written.
const RECORD: u32 = 16 << 10;
const PREFETCHED_LINES: u32 = 8;
const WORDS_BYTES: usize = 4096;
pub(crate) const MAPPED_BYTES: usize = WORDS_BYTES + 2 * CAPACITY as usize;
/// Where, in an end's half of the words, it says how far it has read and what should wake it.
const READ_AT: usize = 0;
const WAKE_AT: usize = 128;
const WAKE_FOR_DATA: u32 = 1;
const WAKE_FOR_ROOM: u32 = 2;

const SPOILT: Malformed = Malformed("the other end has spoilt the shared memory");

pub(crate) struct Ring {
    pub reader: RingReader,
    pub writer: RingWriter,
}

/// The memory, as one end sees it.
pub(crate) struct Mapping {
    base: *mut u8,
    /// 0 for the end that made it. Each end reads the stream with its number.
    end: usize,
}

// SAFETY: another process can change the memory at any time, so nothing here relies on being alone with it.
unsafe impl Send for Mapping {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mapping {}

/// Positions count bytes, and wrap.
pub(crate) struct RingReader {
    memory: Arc<Mapping>,
    read: u32,
    /// How far it had read when it last offered the peer room.
    offered: u32,
    /// The latest look found nothing to read.
    was_empty: Cell<bool>,
    pacing: Cell<Pacing>,
    /// The peer sleeps until there is room, and must be woken through the socket.
    pub must_wake: bool,
}

pub(crate) struct RingWriter {
    memory: Arc<Mapping>,
    written: u32,
    /// How far the peer had read when last looked at.
    peer_read: u32,
    /// The peer sleeps until there is data, and must be woken through the socket.
    pub must_wake: bool,
}

impl Ring {
    /// Also gives the descriptor for the peer.
    pub fn create() -> io::Result<(Self, OwnedFd)> {
        let file = fs::memfd_create("tautline", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        fs::ftruncate(&file, MAPPED_BYTES as u64)?;
        fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        Ok((Self::map(&file, 0)?, file))
    }

    /// Touching a file that has shrunk, or a huge page that is not there, would end this process.
    pub fn attach(file: &OwnedFd) -> io::Result<Self> {
        let is_safe = fs::fcntl_get_seals(file)
            .is_ok_and(|seals| seals.contains(SealFlags::SHRINK))
            && fs::fstatfs(file)?.f_type == libc::TMPFS_MAGIC as fs::FsWord
            && fs::fstat(file)?.st_size == MAPPED_BYTES as i64;
        if is_safe {
            Self::map(file, 1)
        } else {
            Err(io::Error::other("what it passed is not a sealed ring"))
        }
    }

    fn map(file: &OwnedFd, end: usize) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a fresh mapping overlaps nothing.
        let base =
            unsafe { mmap(std::ptr::null_mut(), MAPPED_BYTES, access, MapFlags::SHARED, file, 0) }?;
        let memory = Arc::new(Mapping { base: base.cast(), end });
        let writer =
            RingWriter { memory: memory.clone(), written: 0, peer_read: 0, must_wake: false };
        let was_empty = Cell::new(true);
        Ok(Self {
            reader: RingReader {
                memory,
                read: 0,
                offered: 0,
                was_empty,
                pacing: Cell::default(),
                must_wake: false,
            },
            writer,
        })
    }
}

impl Mapping {
    #[inline]
    fn word(&self, offset: usize) -> &AtomicU32 {
        assert!(offset.is_multiple_of(4) && offset < MAPPED_BYTES);
        // SAFETY: it is aligned and inside the mapping, which lives as long as `self` and cannot shrink.
        unsafe { AtomicU32::from_ptr(self.base.add(offset).cast()) }
    }

    #[inline]
    fn word_of(&self, end: usize, at: usize) -> &AtomicU32 {
        self.word(end * WORDS_BYTES / 2 + at)
    }

    /// Whether the peer sleeps until this happens. The fence pairs with the one in
    /// [`Mapping::wake_me_for`]: one end always sees the other's store.
    #[inline]
    fn take_wish(&self, reason: u32) -> bool {
        fence(SeqCst);
        let wishes = self.word_of(1 - self.end, WAKE_AT);
        wishes.load(Relaxed) & reason != 0 && wishes.swap(0, Relaxed) != 0
    }

    /// The caller must then look once more before it sleeps.
    pub fn wake_me_for(&self, data: bool, room: bool) {
        self.word_of(self.end, WAKE_AT)
            .store(u32::from(data) * WAKE_FOR_DATA + u32::from(room) * WAKE_FOR_ROOM, Relaxed);
        fence(SeqCst);
    }
}

#[inline]
fn offset(stream: usize, position: u32) -> usize {
    WORDS_BYTES + stream * CAPACITY as usize + (position % CAPACITY) as usize
}

/// The reader has every line in its cache, and a writer that had to take each from there would stall.
#[inline(always)]
fn prefetch_to_write(word: &AtomicU32) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch changes nothing that a program can see. Processors without it ignore it.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) word.as_ptr(), options(nostack, readonly, preserves_flags));
    }
    // Elsewhere the ring works the same without.
    #[cfg(not(target_arch = "x86_64"))]
    let _ = word;
}

impl RingWriter {
    /// The line after the last record stays free, for its zero.
    #[inline]
    fn room(&self) -> u32 {
        CAPACITY - LINE - self.written.wrapping_sub(self.peer_read)
    }

    #[inline]
    fn peer_position(&self) -> &AtomicU32 {
        self.memory.word_of(1 - self.memory.end, READ_AT)
    }

    /// Whether a write that stopped short can go on.
    pub fn has_room(&self) -> bool {
        self.peer_position().load(Relaxed) != self.peer_read
    }

    /// The most that the next record can hold.
    #[inline]
    fn next_capacity(&mut self) -> Result<usize, Malformed> {
        if self.room() < RECORD {
            let peer_read = self.peer_position().load(Acquire);
            if !peer_read.is_multiple_of(LINE)
                || self.written.wrapping_sub(peer_read) > CAPACITY - LINE
            {
                return Err(SPOILT);
            }
            self.peer_read = peer_read;
        }
        let space = self.room().min(RECORD).min(CAPACITY - self.written % CAPACITY);
        Ok(space.saturating_sub(LENGTH) as usize)
    }

    /// Says how much of `bytes` fitted.
    #[inline]
    pub fn write(&mut self, bytes: &[u8]) -> Result<usize, Malformed> {
        let mut rest = bytes;
        while !rest.is_empty() {
            let (piece, later) = rest.split_at(rest.len().min(self.next_capacity()?));
            if piece.is_empty() {
                break;
            }
            // SAFETY: it is no longer than the capacity.
            unsafe { self.put_record(piece) };
            rest = later;
        }
        if rest.len() < bytes.len() {
            self.must_wake |= self.memory.take_wish(WAKE_FOR_DATA);
        }
        Ok(bytes.len() - rest.len())
    }

    /// Writes all of `bytes` as one record, or nothing, and says which.
    #[inline]
    pub fn write_whole(&mut self, bytes: &[u8]) -> bool {
        if bytes.is_empty() || !self.next_capacity().is_ok_and(|most| bytes.len() <= most) {
            return false;
        }
        // SAFETY: it is no longer than the capacity.
        unsafe { self.put_record(bytes) };
        self.must_wake |= self.memory.take_wish(WAKE_FOR_DATA);
        true
    }

    /// # Safety
    /// `piece` is no longer than [`RingWriter::next_capacity`] has just said.
    #[inline]
    unsafe fn put_record(&mut self, piece: &[u8]) {
        let memory = &*self.memory;
        let stream = 1 - memory.end;
        let at = offset(stream, self.written);
        self.written =
            self.written.wrapping_add((LENGTH + piece.len() as u32).next_multiple_of(LINE));
        memory.word(offset(stream, self.written)).store(0, Relaxed);
        // SAFETY: the record ends inside the stream, and no reference to these bytes exists.
        unsafe {
            piece
                .as_ptr()
                .copy_to_nonoverlapping(memory.base.add(at + LENGTH as usize), piece.len())
        };
        memory.word(at).store(piece.len() as u32, Release);
        let ahead = offset(stream, self.written.wrapping_add(PREFETCHED_LINES * LINE));
        prefetch_to_write(memory.word(ahead));
    }
}

impl RingReader {
    pub fn wishes(&self) -> &Mapping {
        &self.memory
    }

    #[inline]
    fn next_length(&self) -> &AtomicU32 {
        self.memory.word(offset(self.memory.end, self.read))
    }

    #[inline]
    pub fn has_data(&self) -> bool {
        self.keep_distance();
        let has_data = self.next_length().load(Relaxed) != 0;
        self.was_empty.set(self.was_empty.get() || !has_data);
        has_data
    }

    #[inline]
    fn keep_distance(&self) {
        let mut pacing = self.pacing.get();
        if pacing.is_due() {
            pacing.wait(|| self.next_length().load(Relaxed) != 0);
            self.pacing.set(pacing);
        }
    }

    /// Returns when there is data, or after that many looks.
    #[inline]
    pub fn spin(&self, looks: usize) {
        self.keep_distance();
        let length = self.next_length();
        for _ in 0..looks {
            if length.load(Relaxed) != 0 {
                return;
            }
            self.was_empty.set(true);
        }
    }

    /// Appends records to `out` until there is none, or it holds `enough`.
    #[inline]
    pub fn read(&mut self, out: &mut Vec<u8>, enough: usize) -> Result<(), Malformed> {
        let memory = &*self.memory;
        let start = self.read;
        let mut records = 0;
        while out.len() < enough {
            let at = offset(memory.end, self.read);
            let length = memory.word(at).load(Acquire);
            if length == 0 {
                self.pacing.get_mut().caught_up(records, self.read.wrapping_sub(start));
                break;
            } else if length > RECORD.min(CAPACITY - self.read % CAPACITY) - LENGTH {
                return Err(SPOILT);
            }
            records += 1;
            out.reserve(length as usize);
            // SAFETY: the record ends inside the stream, and `out` has room for it. A peer that writes
            // meanwhile only changes which bytes arrive, and they are parsed from this copy.
            unsafe {
                let record = memory.base.add(at + LENGTH as usize);
                record.copy_to_nonoverlapping(out.as_mut_ptr().add(out.len()), length as usize);
                out.set_len(out.len() + length as usize);
            }
            self.read = self.read.wrapping_add((LENGTH + length).next_multiple_of(LINE));
            // A writer waits only when the ring is full, so this much is still to be read then.
            if self.read.wrapping_sub(self.offered) >= CAPACITY / 4 {
                self.offered = self.read;
                memory.word_of(memory.end, READ_AT).store(self.read, Release);
                self.must_wake |= memory.take_wish(WAKE_FOR_ROOM);
            }
            // This one was waited for, and the next line would first have to come from the peer's cache.
            if self.was_empty.take() {
                break;
            }
        }
        Ok(())
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and no reference into it outlives `self`.
        let _ = unsafe { munmap(self.base.cast(), MAPPED_BYTES) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pair() -> (Ring, Ring, std::fs::File) {
        let (maker, file) = Ring::create().unwrap();
        (maker, Ring::attach(&file).unwrap(), file.into())
    }

    #[test]
    fn bytes_arrive_whole_across_wraps_and_no_wake_up_is_lost() {
        let (Ring { mut writer, .. }, Ring { mut reader, .. }, _) = pair();
        let mut random = fastrand::Rng::with_seed(1);
        let sent: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(3 << 20).collect();
        let (mut at, mut received, mut asleep) = (0, Vec::new(), [false; 2]);
        while received.len() < sent.len() {
            assert!(
                !(asleep[1] && (asleep[0] || at == sent.len())),
                "both ends sleep with bytes to go"
            );
            if !asleep[0] && at < sent.len() && random.bool() {
                let wanted = (1 << random.usize(..19)).min(sent.len() - at);
                let fitted = writer.write(&sent[at..at + wanted]).unwrap();
                at += fitted;
                writer.memory.wake_me_for(false, fitted < wanted);
                asleep = [fitted < wanted && !writer.has_room(), asleep[1] && !writer.must_wake];
                writer.must_wake = false;
            } else if !asleep[1] {
                let enough = received.len() + (1 << random.usize(..17));
                reader.read(&mut received, enough).unwrap();
                reader.memory.wake_me_for(true, false);
                asleep = [asleep[0] && !reader.must_wake, !reader.has_data()];
                reader.must_wake = false;
            }
        }
        assert!(received == sent);
    }

    #[test]
    fn scribbling_ends_in_an_error_and_never_in_a_crash() {
        use std::os::unix::fs::FileExt;
        let (mut random, mut refusals) = (fastrand::Rng::with_seed(2), 0);
        for _ in 0..200 {
            let (mut ring, _, file) = pair();
            refusals += usize::from((0..200).any(|_| {
                let places = [
                    WORDS_BYTES / 2,
                    offset(0, ring.reader.read),
                    random.usize(..MAPPED_BYTES - 4),
                ];
                let word = [random.u32(..), random.u32(..RECORD + 8), ring.writer.written]
                    [random.usize(..3)];
                file.write_all_at(&word.to_le_bytes(), places[random.usize(..3)] as u64).unwrap();
                ring.writer
                    .write(&[1; 50_000])
                    .and(ring.reader.read(&mut Vec::new(), 1 << 16))
                    .is_err()
            }));
        }
        assert!(refusals > 100);
    }

    #[test]
    fn only_a_file_that_cannot_shrink_is_mapped() {
        let file = fs::memfd_create("loose", MemfdFlags::ALLOW_SEALING).unwrap();
        fs::ftruncate(&file, MAPPED_BYTES as u64).unwrap();
        assert!(Ring::attach(&file).is_err());
        fs::ftruncate(&file, 4096)
            .and_then(|()| fs::fcntl_add_seals(&file, SealFlags::SHRINK))
            .unwrap();
        assert!(Ring::attach(&file).is_err());
        assert!(pair().2.set_len(0).is_err());
    }
}
