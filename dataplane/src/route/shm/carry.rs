//! How a carrier moves a link's bytes through its ring.
//!
//! It polls the rings that are *hot*. Before its core sleeps it asks each one's peer for a wake-up
//! and lets the ring go cold, so a core with many quiet sessions looks at none of them.

use super::Ring;
use crate::Error;
use crate::reactor::{Io, Token};
use crate::route::Role;
use crate::route::carrier::Carrier;
use crate::route::connection::{Connection, Stage};
use rustix::net::{SendFlags, send};
use std::time::Instant;
use tautline_protocol::record::HEADER;

/// What is read from one ring in one turn.
const SHARE_BYTES: usize = 32 << 10;

pub(in crate::route) struct Shared {
    ring: Ring,
    /// The frame that did not fit, and how much of it did.
    unsent: Option<(Vec<u8>, usize)>,
    pub is_paused: bool,
    /// How the socket ended. It takes effect when the ring has been read to its end.
    pub ended: Option<Error>,
    is_hot: bool,
}

impl Shared {
    pub fn new(ring: Ring) -> Box<Self> {
        Box::new(Self { ring, unsent: None, is_paused: false, ended: None, is_hot: false })
    }

    #[inline]
    fn can_read(&self) -> bool {
        !self.is_paused && (self.ring.has_data() || self.ended.is_some())
    }

    #[inline]
    fn can_write(&self) -> bool {
        self.unsent.is_some() && self.ring.has_room()
    }
}

impl<R: Role> Carrier<R> {
    fn shared(&mut self, token: Token) -> Option<&mut Shared> {
        self.connections
            .get_mut(token)
            .filter(|connection| matches!(connection.stage, Stage::Open(..)))?
            .shared
            .as_deref_mut()
    }

    pub(in crate::route) fn heat(&mut self, token: Token) {
        if let Some(shared) = self.shared(token).filter(|shared| !shared.is_hot) {
            shared.is_hot = true;
            shared.ring.wake_me_for(false, false);
            self.hot.push(token);
        }
    }

    /// Delivers what the hot rings hold, and says whether there is anything for `run` to follow up.
    #[inline]
    pub(in crate::route) fn poll_rings(&mut self, now: Instant) -> bool {
        let mut any = false;
        for at in (0..self.hot.len()).rev() {
            let token = self.hot[at];
            let Some(shared) = self.shared(token) else {
                self.hot.swap_remove(at);
                continue;
            };
            let (can_read, can_write) = (shared.can_read(), shared.can_write());
            if can_read {
                self.read_ring(token, now);
            }
            if can_read || can_write {
                any = true;
                self.stirred.push(token);
            }
        }
        any
    }

    fn read_ring(&mut self, token: Token, now: Instant) {
        let Connection { shared: Some(shared), stage: Stage::Open(_, opener), .. } =
            &mut self.connections[token]
        else {
            return;
        };
        if !shared.ring.has_data()
            && let Some(cause) = shared.ended.take()
        {
            return self.break_off(token, cause);
        }
        opener.borrow(&mut self.spare);
        let before = opener.plaintext().len();
        match shared.ring.read(opener.unframed(), before + SHARE_BYTES) {
            Ok(()) => self.deliver(token, &[], now),
            Err(cause) => self.break_off(token, cause.into()),
        }
    }

    /// Writes as much of a frame as fits, from `done` on.
    #[inline]
    pub(in crate::route) fn write_ring(
        &mut self,
        io: &mut dyn Io,
        token: Token,
        frame: Vec<u8>,
        done: usize,
    ) {
        let Connection { shared: Some(shared), link: Some(link), .. } =
            &mut self.connections[token]
        else {
            return;
        };
        let written = shared.ring.write(&frame[HEADER + done..]);
        wake_peer(shared, io, token);
        match written {
            Ok(length) if HEADER + done + length == frame.len() => self.sent.push((*link, frame)),
            Ok(length) => {
                shared.unsent = Some((frame, done + length));
                self.heat(token);
            }
            Err(cause) => self.break_off(token, cause.into()),
        }
    }

    /// Follows up what [`Carrier::poll_rings`] has found.
    pub(in crate::route) fn tend_rings(&mut self, io: &mut dyn Io) {
        while let Some(token) = self.stirred.pop() {
            let Some(shared) = self.shared(token) else { continue };
            wake_peer(shared, io, token);
            if let Some((frame, done)) = shared.unsent.take() {
                self.write_ring(io, token, frame, done);
            }
        }
    }

    /// Asks for wake-ups, and says whether every ring has gone cold.
    pub(in crate::route) fn cool_rings(&mut self) -> bool {
        while let Some(&token) = self.hot.last() {
            if let Some(shared) = self.shared(token) {
                shared.ring.wake_me_for(!shared.is_paused, shared.unsent.is_some());
                if shared.can_read() || shared.can_write() {
                    shared.ring.wake_me_for(false, false);
                    return false;
                }
                shared.is_hot = false;
            }
            self.hot.pop();
        }
        true
    }
}

/// A socket that is full will wake its reader anyway, and one that is broken will be seen to end.
#[inline]
fn wake_peer(shared: &mut Shared, io: &dyn Io, token: Token) {
    if std::mem::take(&mut shared.ring.must_wake) {
        let _ = send(io.fd(token), &[0], SendFlags::NOSIGNAL | SendFlags::DONTWAIT);
    }
}
