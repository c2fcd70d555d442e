//! The receiving half of an open connection. Its core has it, unless it is [lent](super::loan).

use super::shm::{self, RingReader};
use super::{Hub, LinkId, Role};
use crate::Result;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_identity::metrics;
use tautline_protocol::record::Opener;

/// What is read from one ring at a time.
const SHARE_BYTES: usize = 32 << 10;
const REMINDER_INTERVAL: Duration = Duration::from_millis(100);

/// Takes a link's updates without its role's lock.
pub(crate) trait Sink: Send + Sync {
    /// Takes whole items off the front of `plaintext`, up to the first that is for the role.
    fn take(&self, plaintext: &[u8], now: Instant) -> Taken;

    /// Has the thread that is blocked on what it delivers look for a loan.
    fn wake_reader(&self);
}

#[derive(Default)]
pub(crate) struct Taken {
    pub length: usize,
    /// [`Role::received`] is to be given the rest, even if that is nothing.
    pub needs_role: bool,
    /// A thread had to be woken for it, which could have read the connection itself.
    pub woke_reader: bool,
}

pub(super) struct Receiver {
    pub link: LinkId,
    pub opener: Opener,
    pub ring: Option<RingReader>,
    pub sink: Option<Arc<dyn Sink>>,
    /// When the role was last told of bytes that finished no frame.
    pub reminded_at: Instant,
}

/// Who is reading, and with what.
pub(super) struct Reading<'a, R> {
    pub hub: &'a Hub<R>,
    /// The cores that need not be rung for what the role does.
    pub awake: u64,
    /// The buffer that openers borrow, so that idle ones hold none.
    pub spare: &'a mut Vec<u8>,
    pub now: Instant,
}

impl Receiver {
    /// Opens what has arrived, and gives the whole items in it to the sink and the role.
    #[inline]
    pub fn deliver<R: Role>(&mut self, bytes: &[u8], reading: Reading<'_, R>) -> Result<Taken> {
        self.opener.borrow(reading.spare);
        let before = if bytes.is_empty() { 0 } else { self.opener.plaintext().len() };
        let fed = self.opener.feed(bytes);
        let has_news = self.opener.plaintext().len() > before;
        let is_told = has_news || !bytes.is_empty() && self.is_reminder_due(reading.now);
        let taken = if is_told { self.pass_on(&reading) } else { Ok(Taken::default()) };
        if let Ok(taken) = &taken {
            metrics::RECEIVED_BYTES.add(taken.length);
            self.opener.consume(taken.length);
        }
        self.opener.give_back(reading.spare);
        let taken = taken?;
        fed?;
        Ok(taken)
    }

    /// On a slow link a frame can take longer than a role lets its peer be silent.
    fn is_reminder_due(&mut self, now: Instant) -> bool {
        let is_due = now >= self.reminded_at + REMINDER_INTERVAL;
        if is_due {
            self.reminded_at = now;
        }
        is_due
    }

    #[inline]
    fn pass_on<R: Role>(&self, reading: &Reading<'_, R>) -> Result<Taken> {
        let plaintext = self.opener.plaintext();
        let mut taken = match &self.sink {
            Some(sink) => sink.take(plaintext, reading.now),
            None => Taken { needs_role: true, ..Taken::default() },
        };
        if taken.needs_role {
            let rest = &plaintext[taken.length..];
            taken.length += reading.hub.with_except(reading.awake, |role| {
                if !role.links().is_live(self.link) {
                    return Ok(rest.len());
                }
                role.received(self.link, rest, reading.now)
            })?;
        }
        Ok(taken)
    }

    #[inline]
    pub fn has_data(&self) -> bool {
        self.ring.as_ref().is_some_and(RingReader::has_data)
    }

    /// Delivers what its ring holds.
    #[inline]
    pub fn read_ring<R: Role>(&mut self, reading: Reading<'_, R>) -> Result<Taken> {
        let Some(ring) = &mut self.ring else { return Ok(Taken::default()) };
        self.opener.borrow(reading.spare);
        let enough = self.opener.plaintext().len() + SHARE_BYTES;
        ring.read(self.opener.unframed(), enough)?;
        self.deliver(&[], reading)
    }

    /// Whether the peer sleeps until it is told of the room that reading has made.
    #[inline]
    pub fn must_wake_peer(&self) -> bool {
        self.ring.as_ref().is_some_and(|ring| ring.must_wake)
    }

    pub fn wake_peer(&mut self, socket: BorrowedFd<'_>) {
        if self.ring.as_mut().is_some_and(|ring| std::mem::take(&mut ring.must_wake)) {
            shm::wake_peer(socket);
        }
    }
}
