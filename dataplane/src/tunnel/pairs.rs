//! Pairs of links: the bytes of a plain one travel as items on a sealed one, and the other way round.

use crate::pending::Promise;
use crate::route::{Handshakes, Keepalive, LinkId, Links};
use crate::{Error, ErrorKind, Result};
use slotmap::SecondaryMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_identity::quota::Hold;
use tautline_protocol::handshake::Bare;
use tautline_protocol::item::{self, Item};
use tautline_protocol::limits::{CONTROL_MESSAGE_BYTES, FRAME_BYTES};
use tautline_protocol::message::Empty;
use tautline_protocol::message::tunnel::{TunnelMessage, Turn};
use tautline_protocol::value::{self, ValueRef};
use tautline_protocol::{Malformed, leb128};

/// A link is not read while this much waits to be sent on its partner.
const WINDOW_BYTES: usize = 512 << 10;
const DATA_ID: u32 = 1;
/// So that an item fits into a frame.
const PIECE_BYTES: usize = FRAME_BYTES - 8;

pub(super) fn bare() -> Handshakes {
    Arc::new(|| Box::new(Bare))
}

struct End {
    partner: LinkId,
    is_plain: bool,
    /// Nothing more will come from it.
    has_ended: bool,
    outcome: Option<Promise<()>>,
    /// Its place among a listener's tunnels.
    seat: Option<Hold>,
    heard_at: Instant,
    /// Set by its first heartbeat. A plain link has none, nor has an older peer.
    silence_limit: Option<Duration>,
}

pub(super) struct Pairs {
    ends: SecondaryMap<LinkId, End>,
    scratch: Vec<u8>,
    keepalive: Keepalive,
    heartbeat_at: Option<Instant>,
}

/// The first message of a sealed link that is not yet in a pair, and its length.
pub(super) fn first_turn(plaintext: &[u8]) -> Result<Option<(Option<Turn>, usize)>> {
    Ok(item::next_message::<TunnelMessage>(plaintext, CONTROL_MESSAGE_BYTES)?
        .map(|(message, length)| (message.turn, length)))
}

impl Pairs {
    pub fn new(keepalive: Keepalive) -> Self {
        Self { ends: SecondaryMap::new(), scratch: Vec::new(), keepalive, heartbeat_at: None }
    }

    pub fn join(
        &mut self,
        plain: LinkId,
        sealed: LinkId,
        outcome: Option<Promise<()>>,
        links: &mut Links,
        now: Instant,
    ) {
        let end = |partner, is_plain, outcome| End {
            partner,
            is_plain,
            has_ended: false,
            outcome,
            seat: None,
            heard_at: now,
            silence_limit: None,
        };
        self.ends.insert(plain, end(sealed, true, outcome));
        self.ends.insert(sealed, end(plain, false, None));
        links.pause(plain, false);
        links.pause(sealed, false);
        links.send(sealed, &self.heartbeat());
        links.tick_at(*self.heartbeat_at.get_or_insert(now + self.keepalive.idle));
    }

    /// Keeps `seat` for as long as the pair of `link` lasts.
    pub fn keep_seat(&mut self, link: LinkId, seat: Hold) {
        self.ends[link].seat = Some(seat);
    }

    fn heartbeat(&self) -> TunnelMessage {
        Turn::Heartbeat(self.keepalive.idle.as_millis().try_into().unwrap_or(u32::MAX)).into()
    }

    /// Sends heartbeats, and cuts the tunnels whose other end has fallen silent.
    pub fn tick(&mut self, links: &mut Links, now: Instant) {
        if self.heartbeat_at.take_if(|at| *at <= now).is_some() {
            self.send_heartbeats(links, now);
        }
        if let Some(at) = self.heartbeat_at {
            links.tick_at(at);
        }
        let mut silent = Vec::new();
        for (link, end) in self.ends.iter().filter(|(_, end)| !end.has_ended) {
            match end.silence_limit.filter(|_| !links.is_paused(link)) {
                Some(limit) if end.heard_at + limit <= now => silent.push((link, limit)),
                Some(limit) => links.tick_at(end.heard_at + limit),
                None => {}
            }
        }
        for (link, limit) in silent {
            links.abort(link);
            let cause = format!("its other end was silent for {limit:?}");
            self.closed(link, Error::new(ErrorKind::TimedOut, cause), links);
        }
    }

    /// None follows an `End`: the peer may have closed by then, and a reset would lose its last bytes.
    fn send_heartbeats(&mut self, links: &mut Links, now: Instant) {
        for plain in self.ends.values().filter(|end| end.is_plain && !end.has_ended) {
            if links.backlog(plain.partner) == 0 {
                links.send(plain.partner, &self.heartbeat());
            }
        }
        self.heartbeat_at = (!self.ends.is_empty()).then_some(now + self.keepalive.idle);
    }

    pub fn owns(&self, link: LinkId) -> bool {
        self.ends.contains_key(link)
    }

    pub fn received(
        &mut self,
        link: LinkId,
        bytes: &[u8],
        links: &mut Links,
        now: Instant,
    ) -> Result<usize> {
        let Some(end) = self.ends.get_mut(link) else { return Ok(bytes.len()) };
        end.heard_at = now;
        let End { partner, is_plain, .. } = *end;
        let mut taken = 0;
        for piece in bytes.chunks(PIECE_BYTES).filter(|_| is_plain) {
            self.scratch.clear();
            value::encode_update(&mut self.scratch, leb128::Short::new(DATA_ID), piece)?;
            links.send_bytes(partner, &self.scratch);
            taken += piece.len();
        }
        while let Some((item, length)) = item::next(&bytes[taken..], CONTROL_MESSAGE_BYTES)? {
            match item {
                Item::Update { id, value_at } => {
                    match (id, value::decode(&bytes[taken + value_at..])?) {
                        (DATA_ID, ValueRef::Bytes(data)) => drop(links.send_bytes(partner, data)),
                        _ => {
                            return Err(Malformed(
                                "the other end of the tunnel sent something other than bytes",
                            )
                            .into());
                        }
                    }
                }
                Item::Message(body) => match item::parse::<TunnelMessage>(body)?.turn {
                    Some(Turn::End(_)) => self.ended(link, links),
                    Some(Turn::Heartbeat(millis)) => {
                        if let Some(end) = self.ends.get_mut(link) {
                            let promised = Duration::from_millis(millis.into());
                            end.silence_limit = Some(self.keepalive.limit().max(3 * promised));
                        }
                    }
                    Some(Turn::Refused(refusal)) => return Err(refusal.into()),
                    _ => {}
                },
            }
            taken += length;
        }
        if bytes.len() - taken > CONTROL_MESSAGE_BYTES {
            return Err(Malformed("the other end of the tunnel sent too large a piece").into());
        } else if links.backlog(partner) >= WINDOW_BYTES {
            links.pause(link, true);
        }
        Ok(taken)
    }

    pub fn drained(&mut self, link: LinkId, links: &mut Links, now: Instant) {
        let Some(&End { partner, .. }) = self.ends.get(link) else { return };
        if links.backlog(link) < WINDOW_BYTES / 2 && links.is_paused(partner) {
            self.ends[partner].heard_at = now;
            links.pause(partner, false);
        }
    }

    /// Passes a half-close on, and closes the pair after the second.
    pub fn ended(&mut self, link: LinkId, links: &mut Links) {
        let Some(end) = self.ends.get_mut(link) else { return };
        let partner = end.partner;
        end.has_ended = true;
        if end.is_plain {
            links.send(partner, &TunnelMessage::from(Turn::End(Empty {})))
        } else {
            links.shut_down(partner)
        }
        if self.ends[partner].has_ended {
            links.finish(link);
            links.finish(partner);
            self.forget(link, Ok(()), links);
        }
    }

    /// Resets the partner, so that a cut stream cannot pass for a whole one.
    pub fn closed(&mut self, link: LinkId, cause: Error, links: &mut Links) {
        let Some(end) = self.ends.get(link) else { return };
        let has_waiter = end.outcome.is_some() || self.ends[end.partner].outcome.is_some();
        if cause.kind() == ErrorKind::TimedOut && !has_waiter {
            tracing::warn!("a tunnel was cut: {cause}");
        }
        // What came before the sealed link's `End` is whole, and is still delivered.
        if end.has_ended && !end.is_plain {
            links.finish(end.partner)
        } else {
            links.abort(end.partner)
        }
        self.forget(link, Err(cause.context("the tunnel was cut")), links);
    }

    fn forget(&mut self, link: LinkId, result: Result<()>, links: &mut Links) {
        let first = self.ends.remove(link);
        let second = first.as_ref().and_then(|end| self.ends.remove(end.partner));
        if let Some(outcome) = first.into_iter().chain(second).find_map(|end| end.outcome) {
            outcome.keep(result, links);
        }
    }

    pub fn clear(&mut self) {
        self.ends.clear();
    }
}
