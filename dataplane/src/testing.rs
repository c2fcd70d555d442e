//! What the project's own simulation and fuzzers need from inside the library. It is not a stable interface.

pub use crate::surroundings::{SURROUNDINGS, Surroundings};

use crate::Reactor;
use crate::edge::web::keys::Remarks;
use crate::edge::web::messages::Envelope;
use crate::route::shm::Ring;
use std::os::unix::fs::FileExt;

/// Ends this thread's core of a reactor at once, as the death of its process would.
pub fn halt(reactor: &Reactor) {
    reactor.halt();
}

/// Reads a web client's message as an edge would, and says whether it holds a value.
pub fn read_web_message(message: &[u8]) -> bool {
    let mut remarks = Remarks::default();
    let Ok(envelope) = Envelope::parse(message, &mut remarks) else { return false };
    let Ok((options, payload)) = envelope.contents(&mut remarks) else { return false };
    let has_value = payload.address().is_ok() && payload.value().is_ok();
    payload.credential(&options).is_ok() && has_value
}

/// Has a peer put each word at its offset of a ring, while this end reads and writes. Gives what it read.
pub fn scribble_on_a_ring(words: impl Iterator<Item = (u32, u32)>) -> crate::Result<usize> {
    let (mut ring, file) = Ring::create().map_err(|cause| crate::Error::io("no ring", cause))?;
    let (file, mut read) = (std::fs::File::from(file), Vec::new());
    for (offset, word) in words {
        // Writing past its end fails, since it cannot grow.
        let _ = file.write_at(&word.to_le_bytes(), offset.into());
        ring.writer.write(&[1; 40_000]).and(ring.reader.read(&mut read, 1 << 20))?;
    }
    Ok(read.len())
}
