//! The unsent plaintext of a link, already laid out as frames so that it is sealed where it lies.

use std::collections::VecDeque;
use std::sync::Arc;
use tautline_protocol::copy;
use tautline_protocol::limits::FRAME_BYTES;
use tautline_protocol::record::{HEADER, TAG};

/// The most memory that spare frames hold.
const POOL_BYTES: usize = 32 << 20;

pub(crate) type SharedBytes = Arc<dyn AsRef<[u8]> + Send + Sync>;

#[derive(Default)]
pub(super) struct Outbox {
    pieces: VecDeque<Piece>,
    bytes: usize,
}

enum Piece {
    Frame(Vec<u8>),
    /// A large value that other outboxes hold too, and how much of it has been framed.
    Shared(SharedBytes, usize),
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn extend(&mut self, bytes: &[u8], pool: &mut Pool) {
        self.bytes += bytes.len();
        match self.pieces.back_mut() {
            Some(Piece::Frame(frame)) if frame.len() + bytes.len() <= HEADER + FRAME_BYTES => {
                fill(frame, bytes)
            }
            _ => self.add_frames(bytes, pool),
        }
    }

    /// Starts a new frame rather than top up the last, so that a batch is split only if it must be.
    fn add_frames(&mut self, bytes: &[u8], pool: &mut Pool) {
        for piece in bytes.chunks(FRAME_BYTES) {
            self.pieces.push_back(Piece::Frame(pool.frame(piece)));
        }
    }

    pub fn share(&mut self, bytes: SharedBytes) {
        self.bytes += (*bytes).as_ref().len();
        self.pieces.push_back(Piece::Shared(bytes, 0));
    }

    pub fn pop(&mut self, pool: &mut Pool) -> Option<Vec<u8>> {
        let frame = match self.pieces.pop_front()? {
            Piece::Frame(frame) => frame,
            Piece::Shared(shared, start) => {
                let bytes = (*shared).as_ref();
                let end = bytes.len().min(start + FRAME_BYTES);
                let frame = pool.frame(&bytes[start..end]);
                if end < bytes.len() {
                    self.pieces.push_front(Piece::Shared(shared, end));
                }
                frame
            }
        };
        self.bytes -= frame.len() - HEADER;
        Some(frame)
    }
}

#[inline]
fn fill(frame: &mut Vec<u8>, bytes: &[u8]) {
    let needed = frame.len() + bytes.len() + TAG;
    if needed > frame.capacity() {
        frame.reserve_exact((needed * 2).min(HEADER + FRAME_BYTES + TAG) - frame.len());
    }
    copy::extend(frame, bytes);
}

/// Frames that have been sent, kept so that a steady stream allocates nothing.
#[derive(Default)]
pub(super) struct Pool {
    spare: Vec<Vec<u8>>,
    bytes: usize,
    /// How many spares have lain unused since the last [`Pool::trim`].
    unused: usize,
}

impl Pool {
    fn frame(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut frame = self.spare.pop().unwrap_or_default();
        self.bytes -= frame.capacity();
        self.unused = self.unused.min(self.spare.len());
        frame.clear();
        frame.extend([0; HEADER]);
        fill(&mut frame, bytes);
        frame
    }

    pub fn put(&mut self, frame: Vec<u8>) {
        if frame.capacity() > 0 && self.bytes + frame.capacity() <= POOL_BYTES {
            self.bytes += frame.capacity();
            self.spare.push(frame);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.spare.is_empty()
    }

    /// Frees the spares that nothing has needed since the last call, and says how many bytes.
    pub fn trim(&mut self) -> usize {
        let freed = self.spare.drain(..self.unused).map(|frame| frame.capacity()).sum();
        self.bytes -= freed;
        self.unused = self.spare.len();
        freed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_leave_in_order_in_frames_with_room_for_their_tags() {
        let (mut outbox, mut pool) = (Outbox::default(), Pool::default());
        let (mut random, mut expected, mut sent) = (fastrand::Rng::with_seed(1), vec![], vec![]);
        pool.put(Vec::with_capacity(2 * FRAME_BYTES));
        for _ in 0..4 {
            for _ in 0..40_000 {
                let (wide, length) = (random.u128(..).to_le_bytes(), random.usize(1..=16));
                outbox.extend(&wide[..length], &mut pool);
                expected.extend_from_slice(&wide[..length]);
            }
            assert_eq!(outbox.len(), expected.len() - sent.len());
            while let Some(frame) = outbox.pop(&mut pool) {
                assert!(frame.len() <= (HEADER + FRAME_BYTES).min(frame.capacity() - TAG));
                sent.extend_from_slice(&frame[HEADER..]);
                pool.put(frame);
            }
        }
        assert!(sent == expected);
    }
}
