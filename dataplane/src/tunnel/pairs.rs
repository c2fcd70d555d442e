//! Pairs of links: the bytes of a plain one travel as items on a sealed one, and the other way round.

use crate::pending::Promise;
use crate::route::{Handshakes, LinkId, Links};
use crate::{Error, Result};
use slotmap::SecondaryMap;
use std::sync::Arc;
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
}

#[derive(Default)]
pub(super) struct Pairs {
    ends: SecondaryMap<LinkId, End>,
    scratch: Vec<u8>,
}

/// The first message of a sealed link that is not yet in a pair, and its length.
pub(super) fn first_turn(plaintext: &[u8]) -> Result<Option<(Option<Turn>, usize)>> {
    Ok(item::next_message::<TunnelMessage>(plaintext, CONTROL_MESSAGE_BYTES)?
        .map(|(message, length)| (message.turn, length)))
}

impl Pairs {
    pub fn join(
        &mut self,
        plain: LinkId,
        sealed: LinkId,
        outcome: Option<Promise<()>>,
        links: &mut Links,
    ) {
        self.ends.insert(plain, End { partner: sealed, is_plain: true, has_ended: false, outcome });
        self.ends.insert(
            sealed,
            End { partner: plain, is_plain: false, has_ended: false, outcome: None },
        );
        [plain, sealed].into_iter().for_each(|link| links.pause(link, false));
    }

    pub fn owns(&self, link: LinkId) -> bool {
        self.ends.contains_key(link)
    }

    pub fn received(&mut self, link: LinkId, bytes: &[u8], links: &mut Links) -> Result<usize> {
        let Some(&End { partner, is_plain, .. }) = self.ends.get(link) else {
            return Ok(bytes.len());
        };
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

    pub fn drained(&mut self, link: LinkId, links: &mut Links) {
        if let Some(end) = self.ends.get(link).filter(|_| links.backlog(link) < WINDOW_BYTES / 2) {
            links.pause(end.partner, false);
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
            [link, partner].into_iter().for_each(|link| links.finish(link));
            self.forget(link, Ok(()), links);
        }
    }

    /// Resets the partner, so that a cut stream cannot pass for a whole one.
    pub fn closed(&mut self, link: LinkId, cause: Error, links: &mut Links) {
        let Some(end) = self.ends.get(link) else { return };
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
