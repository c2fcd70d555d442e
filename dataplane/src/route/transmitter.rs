//! The sending half of an open connection. Whoever holds it may send.
//!
//! It lies in its link while nothing is in flight. The connection's core takes it from there with
//! each frame, and so can any thread that has the role's lock and would rather not wake that core.

use super::shm::RingWriter;
use rustix::net::{SendFlags, send};
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use tautline_identity::metrics;
use tautline_protocol::Malformed;
use tautline_protocol::record::{HEADER, Sealer};

pub(super) struct Transmitter {
    /// A carrier removes a link, and with it the way to this, before it closes the socket.
    socket: RawFd,
    medium: Medium,
    /// The frame that is on its way out, and how much of it has gone.
    frame: Vec<u8>,
    done: usize,
}

pub(super) enum Medium {
    Socket(Sealer),
    /// The socket only wakes the peer.
    Ring(RingWriter),
}

impl Transmitter {
    pub fn new(socket: BorrowedFd<'_>, medium: Medium) -> Box<Self> {
        Box::new(Self { socket: socket.as_raw_fd(), medium, frame: Vec::new(), done: 0 })
    }

    #[allow(unsafe_code)]
    fn socket(&self) -> BorrowedFd<'_> {
        // SAFETY: it is used by the carrier while that has the connection, or through the link.
        unsafe { BorrowedFd::borrow_raw(self.socket) }
    }

    pub fn ring(&self) -> Option<&RingWriter> {
        if let Medium::Ring(ring) = &self.medium { Some(ring) } else { None }
    }

    /// Whether part of a frame has yet to go.
    #[inline]
    pub fn is_loaded(&self) -> bool {
        self.done < self.frame.len()
    }

    /// Takes the next frame from an outbox, and seals it.
    #[inline]
    pub fn load(&mut self, frame: Vec<u8>) {
        metrics::SENT_BYTES.add(frame.len() - HEADER);
        self.frame = frame;
        self.done = 0;
        match &mut self.medium {
            Medium::Socket(sealer) => sealer.seal(&mut self.frame),
            Medium::Ring(_) => self.done = HEADER,
        }
    }

    /// Gives what has yet to go, for a driver to send, or else the frame that has gone.
    #[inline]
    pub fn unload(&mut self) -> Vec<u8> {
        self.frame.drain(..std::mem::take(&mut self.done));
        std::mem::take(&mut self.frame)
    }

    /// Sends as much as goes without waiting, and says whether that was all.
    /// What a socket refuses stays, so its error comes again when a core tries.
    #[inline]
    pub fn push(&mut self) -> Result<bool, Malformed> {
        let rest = &self.frame[self.done..];
        match &mut self.medium {
            Medium::Ring(ring) => {
                self.done += ring.write(rest)?;
                self.wake_peer();
            }
            Medium::Socket(_) => {
                metrics::DRIVER_CALLS.add(1);
                let sent = send(self.socket(), rest, SendFlags::NOSIGNAL | SendFlags::DONTWAIT);
                self.done += sent.unwrap_or(0);
            }
        }
        Ok(!self.is_loaded())
    }

    /// Writes short plaintext straight into a ring that has room for it, and says whether it could.
    #[inline]
    pub fn write_through(&mut self, plaintext: &[u8]) -> bool {
        let Medium::Ring(ring) = &mut self.medium else { return false };
        if !ring.write_whole(plaintext) {
            return false;
        }
        metrics::SENT_BYTES.add(plaintext.len());
        self.wake_peer();
        true
    }

    #[inline]
    fn wake_peer(&mut self) {
        if let Medium::Ring(ring) = &mut self.medium
            && std::mem::take(&mut ring.must_wake)
        {
            super::shm::wake_peer(self.socket());
        }
    }
}
