//! Copying frames and batches.
//!
//! From a few KiB on, glibc's `memcpy` uses `rep movsb`, which some AMD processors run four times
//! slower than a vector loop unless both ends are aligned alike. Shorter pieces take the loop.

/// Below glibc's lowest threshold.
pub const PIECE_BYTES: usize = 2048;

/// As [`Vec::extend_from_slice`].
#[inline]
pub fn extend(out: &mut Vec<u8>, bytes: &[u8]) {
    if bytes.len() <= PIECE_BYTES {
        out.extend_from_slice(bytes);
    } else {
        extend_in_pieces(out, bytes);
    }
}

fn extend_in_pieces(out: &mut Vec<u8>, bytes: &[u8]) {
    out.reserve(bytes.len());
    for piece in bytes.chunks(PIECE_BYTES) {
        out.extend_from_slice(piece);
    }
}
