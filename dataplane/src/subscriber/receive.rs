//! The messages in a publisher's stream, and what they do to the paths that it sends.

use super::queue::Notice;
use super::source::SourceId;
use super::state::State;
use super::wants::WantId;
use crate::{Error, ErrorKind, Path, Result};
use slotmap::KeyData;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;
use tautline_protocol::Malformed;
use tautline_protocol::item::{self, Response};
use tautline_protocol::limits::{PUBLISHER_PATHS, SESSION_MESSAGE_BYTES};
use tautline_protocol::message::Empty;
use tautline_protocol::message::session::{Announce, Ask, Tell, ToSubscriber, VERSION};
use tautline_protocol::value;
use tautline_session::decoder::{Decoder, Mode, Stop, Take, UNANNOUNCED};

/// Why a source no longer sends a path.
pub(super) enum Loss {
    Unpublished,
    Unsubscribed,
    Broken(Error),
    /// An edge has lost its own source, and keeps the subscription.
    BrokenUpstream,
}

impl State {
    /// Takes what the source's intake has left, which starts with something other than a plain update.
    pub fn take_items(&mut self, id: SourceId, plaintext: &[u8], now: Instant) -> Result<usize> {
        let path_bytes = self.entries.path_bytes();
        let mut rest = plaintext;
        while let Some(source) = self.sources.get_mut(id) {
            let how_far = if source.announced.is_some() { Take::OneUpdate } else { Take::All };
            let (length, stop) =
                source.intake.take_into(rest, how_far, &mut self.staged.delivery.chunk);
            rest = &rest[length..];
            match stop {
                Stop::Exhausted => break,
                Stop::Malformed(cause) => return Err(cause.into()),
                Stop::Done => {
                    let announced = source.announced.take();
                    if let Some(want) =
                        announced.filter(|&want| self.wants.table.contains_key(want))
                    {
                        self.set_served(want, id, None, now);
                    }
                }
                Stop::Message => {
                    let Some((response, length)) =
                        item::next_response(rest, SESSION_MESSAGE_BYTES)?
                    else {
                        break;
                    };
                    rest = &rest[length..];
                    self.take_response(id, response, now)?;
                }
            }
        }
        self.check_bytes(id, self.entries.path_bytes() > path_bytes)?;
        Ok(plaintext.len() - rest.len())
    }

    /// Only a source that adds to them is ended.
    fn check_bytes(&mut self, id: SourceId, has_added_paths: bool) -> Result<()> {
        let Some(source) = self.sources.get(id) else { return Ok(()) };
        let limit = self.settings.max_bytes;
        let mut stream = source.intake.lock();
        stream.defers = source.announced.is_some();
        stream.spill_room = limit.saturating_sub(self.entries.path_bytes());
        let has_grown = std::mem::take(&mut stream.has_grown) || has_added_paths;
        if has_grown && self.entries.path_bytes() + self.spilled_bytes.load(Relaxed) > limit {
            let cause =
                format!("paths and last values take more than subscriber.max_bytes, {limit}");
            return Err(Error::new(ErrorKind::Limit, cause));
        }
        Ok(())
    }

    fn take_response(&mut self, id: SourceId, response: Response<'_>, now: Instant) -> Result<()> {
        match response {
            Response::Reply { request, value } => {
                self.settle_write(id, request, Ok(value::decode(value)?.to_value()), now)
            }
            Response::Message(body) => {
                if let Some(tell) = ToSubscriber::parse(body)?.tell {
                    self.told(id, tell, now)?;
                }
            }
        }
        Ok(())
    }

    fn told(&mut self, id: SourceId, tell: Tell, now: Instant) -> Result<()> {
        match tell {
            Tell::Announce(announce) => self.announced(id, &announce, now)?,
            Tell::Unpublished(wire_id) => self.unbind(id, wire_id, &Loss::Unpublished, now)?,
            Tell::Unsubscribed(wire_id) => self.unbind(id, wire_id, &Loss::Unsubscribed, now)?,
            Tell::Revoked(wire_id) => {
                let cause = Error::new(ErrorKind::Denied, "permission to subscribe was withdrawn");
                self.unbind(id, wire_id, &Loss::Broken(cause), now)?;
            }
            Tell::Subscribed(answer) => self.answered(id, answer, now),
            Tell::Reply(answer) => self.replied(id, answer, now)?,
            Tell::Mark(_) if self.staged.is_unread() => self.send(id, Ask::Consumed(Empty {})),
            Tell::Mark(_) => self.staged.delivery.marks.push(self.sources[id].link),
            Tell::Gap(wire_id) => self.unbind(id, wire_id, &Loss::BrokenUpstream, now)?,
            Tell::Laggards(laggards) => {
                self.sources[id].laggards.iter_mut().for_each(|asked| **asked = laggards.clone())
            }
            Tell::Version(version) => self.sources[id].takes_aliases = version >= VERSION,
            Tell::Shape(shape) => self.sources[id]
                .intake
                .change(|decoder| decoder.define_shape(shape.id, &shape.definition))?,
            Tell::Heartbeat(_) | Tell::Token(_) | Tell::Feeder(_) => {}
            Tell::Goodbye(_) => self.end_source(id, Loss::Unpublished, now),
            Tell::Refused(refusal) => return Err(refusal.into()),
        }
        Ok(())
    }

    fn announced(&mut self, id: SourceId, announce: &Announce, now: Instant) -> Result<()> {
        if announce.id == 0 || announce.id >= PUBLISHER_PATHS {
            return Err(Malformed("the publisher announced an id that is out of range").into());
        }
        // The answer to a subscription by name says which, and that saves a look-up.
        let asked = self.wants.table.get(KeyData::from_ffi(announce.request).into());
        let slot =
            match asked.filter(|want| *want.pattern == announce.path).and_then(|want| want.slot) {
                Some(slot) => slot,
                None => self.entries.slot_for(Path::new(&announce.path)?)?,
            };
        let source = &mut self.sources[id];
        let entry = self.entries.at(slot);
        let held = entry.id_at(id);
        let is_bound = source.intake.lock().decoder.slot(announce.id).is_some();
        if held != is_bound.then_some(announce.id) {
            self.entries.release_if_unused(slot, &mut self.staged);
            return Err(Malformed("the publisher announced an id or a path twice").into());
        } else if held.is_none() {
            entry.holders.push((id, announce.id));
        }
        let usable = self.wants.cover(entry) && source.may_publish(&entry.path);
        source.has_dormant |= !usable;
        let mode = match entry.active {
            Some(active) if active == id => Mode::SkipOne,
            None if usable => {
                entry.active = Some(id);
                if !self.staged.is_unread() && !std::mem::replace(&mut entry.bound, true) {
                    self.staged.delivery.bound.push((slot, entry.path.clone()));
                }
                Mode::Deliver
            }
            _ => Mode::Ignore,
        };
        source.announced = entry.want.filter(|_| usable);
        self.bind(id, announce.id, slot, mode, now);
        Ok(())
    }

    /// A path that starts anew at an edge gets its floor, if it has one.
    fn bind(&mut self, id: SourceId, wire_id: u32, slot: u32, mode: Mode, now: Instant) {
        let source = &mut self.sources[id];
        let may_have_floor = self.entries.floors.len() > 0
            && source.is_edge()
            && (mode == Mode::Deliver || source.intake.lock().decoder.is_catching_up(wire_id));
        let path = may_have_floor.then(|| self.entries.at(slot).path.clone());
        let floor = path.and_then(|path| self.entries.floors.get(&path, now));
        let Some(floor) = floor.filter(|floor| floor.source != id) else {
            return source.intake.change(|decoder| decoder.bind(wire_id, slot, mode));
        };
        source.intake.change(|decoder| decoder.bind_with_floor(wire_id, slot, floor.stamp));
        source.floors_until = source.floors_until.max(Some(floor.until));
        self.sweep_by(floor.until);
    }

    /// Once a source has had its time to catch up, what it has is the current value.
    pub fn expire_floors(&mut self, id: SourceId, now: Instant) {
        self.entries.floors.expire(now);
        let source = &mut self.sources[id];
        let Some(until) = source.floors_until else { return };
        if now < until {
            return self.sweep_by(until);
        }
        source.floors_until = None;
        for slot in source.intake.change(Decoder::lift_floors) {
            let path = self.entries.at(slot).path.to_string();
            self.send(id, Ask::Refresh(path));
        }
    }

    /// The source that is about to lose a slot has delivered nothing since the last gap.
    pub fn keep_quiet_about(&mut self, slot: u32) {
        self.entries.at(slot).active = None;
    }

    fn unbind(&mut self, id: SourceId, wire_id: u32, loss: &Loss, now: Instant) -> Result<()> {
        let intake = &self.sources[id].intake;
        let was_catching_up = intake.lock().decoder.is_catching_up(wire_id);
        // An edge that is leaving reports its gaps before it closes.
        let floor = match loss {
            Loss::BrokenUpstream => intake.lock().decoder.last(wire_id).map(|(_, stamp)| stamp),
            _ => None,
        };
        let slot = intake.change(|decoder| decoder.unbind(wire_id)).ok_or(UNANNOUNCED)?;
        if was_catching_up {
            self.keep_quiet_about(slot);
        } else if let Some(stamp) = floor {
            self.entries.set_floor(slot, stamp, id, now);
        } else if self.entries.floors.len() > 0 && self.entries.at(slot).active == Some(id) {
            let path = self.entries.at(slot).path.clone();
            self.entries.floors.remove(&path);
        }
        if let Some(want) = self.lose(id, slot, loss) {
            self.set_served(want, id, Some(loss), now);
        }
        Ok(())
    }

    /// Takes a source off a path, and gives the subscription to exactly that path.
    pub fn lose(&mut self, id: SourceId, slot: u32, loss: &Loss) -> Option<WantId> {
        let entry = self.entries.at(slot);
        entry.holders.retain(|(holder, _)| *holder != id);
        let want = entry.want;
        self.fail_over(id, slot, loss);
        self.entries.release_if_unused(slot, &mut self.staged);
        want
    }

    /// If `id` was the active source of a slot, says so, and asks a standby for the current value.
    fn fail_over(&mut self, id: SourceId, slot: u32, loss: &Loss) {
        let entry = self.entries.at(slot);
        let was_active = entry.active.take_if(|active| *active == id).is_some();
        if entry.active.is_some() {
            return;
        }
        let (path, wanted) = (entry.path.clone(), self.wants.cover(entry));
        let mut standbys = entry.holders.iter().map(|&(holder, _)| holder);
        let standby = standbys.find(|&holder| wanted && self.sources[holder].may_publish(&path));
        if let Some(standby) = standby {
            self.send(standby, Ask::Refresh(path.to_string()));
        }
        if !was_active {
            return;
        }
        let notice = match (loss, standby) {
            _ if !wanted && self.serves_an_edge => Notice::Unpublished(path),
            _ if !wanted => return,
            (Loss::BrokenUpstream, _) => Notice::Gap(
                path,
                Error::new(ErrorKind::Unreachable, "the stream broke on its way to the edge"),
            ),
            (Loss::Broken(cause), _) => Notice::Gap(path, cause.clone()),
            (_, Some(_)) => {
                Notice::Gap(path, Error::new(ErrorKind::NotFound, "another publisher takes over"))
            }
            (Loss::Unpublished, None) => Notice::Unpublished(path),
            (Loss::Unsubscribed, None) => {
                Notice::Gap(path, Error::new(ErrorKind::NotFound, "it is being subscribed to anew"))
            }
        };
        self.staged.notify(notice);
    }

    /// Stops delivering what a source may no longer publish, and wakes what is now wanted from it.
    pub fn review_bindings(&mut self, id: SourceId, now: Instant) {
        let loss = Loss::Broken(Error::new(
            ErrorKind::Denied,
            "the permission to subscribe to it or to publish it was withdrawn",
        ));
        self.sources[id].has_dormant = false;
        let bound: Vec<_> = self.sources[id].intake.lock().decoder.bound().collect();
        for (wire_id, slot) in bound {
            let source = &mut self.sources[id];
            let entry = self.entries.at(slot);
            let exact = entry.want;
            let wanted = self.wants.cover(entry);
            let believed = source.may_publish(&entry.path);
            source.has_dormant |= !(wanted && believed);
            if !believed && entry.active == Some(id) {
                source.intake.change(|decoder| decoder.bind(wire_id, slot, Mode::Ignore));
                self.fail_over(id, slot, &loss);
                if let Some(want) = exact {
                    self.set_served(want, id, Some(&loss), now);
                }
            } else if wanted && believed && entry.active.is_none() {
                let path = entry.path.to_string();
                self.send(id, Ask::Refresh(path));
            }
        }
    }
}
