//! How a carrier moves a link's bytes through its ring.
//!
//! It polls the rings that are *hot*. Before its core sleeps it asks each one's peer for a wake-up
//! and lets the ring go cold, so a core with many quiet sessions looks at none of them.

use super::Ring;
use crate::Error;
use crate::reactor::{Found, Io, Token};
use crate::route::carrier::Carrier;
use crate::route::connection::{Connection, Open, Stage};
use crate::route::receiver::{Reading, Receiver};
use crate::route::transmitter::Transmitter;
use crate::route::{LinkId, Role};
use std::time::Instant;

pub(in crate::route) struct Shared {
    /// Its halves go to the receiver and the transmitter when the handshake is over.
    pub ring: Option<Ring>,
    /// How the socket ended. It takes effect when the ring has been read to its end.
    pub ended: Option<Error>,
    is_hot: bool,
}

impl Shared {
    pub fn new(ring: Ring) -> Box<Self> {
        Box::new(Self { ring: Some(ring), ended: None, is_hot: false })
    }
}

/// An open connection on this route, whose receiver is not lent.
struct Polled<'a> {
    shared: &'a mut Shared,
    receiver: &'a mut Receiver,
    /// It has a frame that did not fit.
    blocked: Option<&'a Transmitter>,
    is_paused: bool,
}

impl<'a> Polled<'a> {
    #[inline]
    fn of(connection: Option<&'a mut Connection>) -> Option<Self> {
        let Connection { shared: Some(shared), stage: Stage::Open(open), is_paused, .. } =
            connection?
        else {
            return None;
        };
        let receiver = open.receiver.as_deref_mut()?;
        Some(Self { shared, receiver, blocked: open.transmitter.as_deref(), is_paused: *is_paused })
    }

    #[inline]
    fn can_read(&self) -> bool {
        !self.is_paused && (self.receiver.has_data() || self.shared.ended.is_some())
    }

    #[inline]
    fn can_write(&self) -> bool {
        self.blocked.and_then(Transmitter::ring).is_some_and(|ring| ring.has_room())
    }

    fn wake_me_for(&self, data: bool, room: bool) {
        if let Some(ring) = &self.receiver.ring {
            ring.wishes().wake_me_for(data, room);
        }
    }
}

impl<R: Role> Carrier<R> {
    pub(in crate::route) fn heat(&mut self, token: Token) {
        if let Some(polled) = Polled::of(self.connections.get_mut(token))
            && !polled.shared.is_hot
        {
            polled.shared.is_hot = true;
            polled.wake_me_for(false, false);
            self.hot.push(token);
        }
    }

    /// Delivers what the hot rings hold. A lone one that holds nothing is looked at `spins` more times.
    #[inline]
    pub(in crate::route) fn poll_rings(&mut self, spins: usize, now: Instant) -> Found {
        let mut found = Found::Nothing;
        let spins = if self.hot.len() == 1 { spins } else { 0 };
        for at in (0..self.hot.len()).rev() {
            let token = self.hot[at];
            let Some(polled) = Polled::of(self.connections.get_mut(token)) else {
                self.cool(at);
                continue;
            };
            if let Some(ring) = polled.receiver.ring.as_ref().filter(|_| polled.blocked.is_none()) {
                ring.spin(spins);
            }
            if polled.can_write() {
                self.done.rings.push(token);
                found = Found::Work;
            }
            if polled.can_read() {
                found = found.max(self.read_ring(token, now));
            }
        }
        found
    }

    #[inline]
    fn read_ring(&mut self, token: Token, now: Instant) -> Found {
        let Some(Polled { shared, receiver, .. }) = Polled::of(self.connections.get_mut(token))
        else {
            return Found::Nothing;
        };
        if shared.ended.is_some()
            && !receiver.has_data()
            && let Some(cause) = shared.ended.take()
        {
            self.break_off(token, cause);
            return Found::Work;
        }
        let reading =
            Reading { hub: &self.hub, awake: 1 << self.core, spare: &mut self.spare, now };
        let delivered = receiver.read_ring(reading);
        let must_wake_peer = receiver.must_wake_peer();
        if must_wake_peer {
            self.done.rings.push(token);
        }
        let has_work = self.note_delivery(token, delivered, now);
        if has_work || must_wake_peer { Found::Work } else { Found::Delivered }
    }

    /// Writes as much of the transmitter's frame as fits.
    #[inline]
    pub(in crate::route) fn write_ring(
        &mut self,
        token: Token,
        link: LinkId,
        mut transmitter: Box<Transmitter>,
    ) {
        match transmitter.push() {
            Ok(true) => {
                let spent = transmitter.unload();
                self.done.sent.push((link, transmitter, spent));
            }
            Ok(false) => {
                if let Stage::Open(open) = &mut self.connections[token].stage {
                    open.transmitter = Some(transmitter);
                }
                self.heat(token);
            }
            Err(cause) => self.break_off(token, cause.into()),
        }
    }

    /// Follows up what [`Carrier::poll_rings`] has found.
    pub(in crate::route) fn tend_rings(&mut self, io: &mut dyn Io) {
        while let Some(token) = self.done.rings.pop() {
            let Some(Connection { stage: Stage::Open(open), link: Some(link), .. }) =
                self.connections.get_mut(token)
            else {
                continue;
            };
            let Open { receiver, transmitter, .. } = open;
            if let Some(receiver) = receiver {
                receiver.wake_peer(io.fd(token));
            }
            if let Some(transmitter) = transmitter.take() {
                let link = *link;
                self.write_ring(token, link, transmitter);
            }
        }
    }

    /// Asks for wake-ups, and says whether every ring has gone cold.
    pub(in crate::route) fn cool_rings(&mut self) -> bool {
        while let Some(&token) = self.hot.last() {
            if let Some(polled) = Polled::of(self.connections.get_mut(token)) {
                // A look may pause first, and a writer would answer a wish in the meantime.
                if polled.can_read() {
                    return false;
                }
                polled.wake_me_for(!polled.is_paused, polled.blocked.is_some());
                if polled.can_read() || polled.can_write() {
                    polled.wake_me_for(false, false);
                    return false;
                }
            }
            self.cool(self.hot.len() - 1);
        }
        true
    }

    fn cool(&mut self, at: usize) {
        let token = self.hot.swap_remove(at);
        if let Some(shared) = self.connections.get_mut(token).and_then(|own| own.shared.as_mut()) {
            shared.is_hot = false;
        }
    }
}
