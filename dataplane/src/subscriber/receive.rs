//! Reading a publisher's stream: the hot loop over updates, and the messages between them.

use super::entries::MAX_SLOTS;
use super::queue::Notice;
use super::source::SourceId;
use super::state::State;
use super::wants::WantId;
use crate::{Error, ErrorKind, Path, Result};
use slotmap::KeyData;
use std::time::Instant;
use tautline_protocol::item::{self, Item};
use tautline_protocol::limits::{PUBLISHER_PATHS, SESSION_MESSAGE_BYTES};
use tautline_protocol::message::Empty;
use tautline_protocol::message::session::{Announce, Ask, Tell, ToSubscriber};
use tautline_protocol::{Malformed, leb128, value};

const UNANNOUNCED: Malformed = Malformed("the publisher used an id that it has not announced");

/// What a publisher's id stands for: a slot, and what becomes of its updates. Zero is no binding.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Binding(u32);

impl Binding {
    const DELIVER: u32 = MAX_SLOTS;
    /// Another source is active, or the path is not wanted from this one.
    const IGNORE: u32 = 2 * MAX_SLOTS;
    /// The next update repeats the current value, unless it stands for a conflated change.
    const SKIP_ONE: u32 = 3 * MAX_SLOTS;

    fn slot(self) -> u32 {
        self.0 & (Self::DELIVER - 1)
    }

    fn mode(self) -> u32 {
        self.0 - self.slot()
    }
}

impl From<u32> for Binding {
    fn from(raw: u32) -> Self {
        Self(raw)
    }
}

/// Why a source no longer sends a path.
pub(super) enum Loss {
    Unpublished,
    Unsubscribed,
    Broken(Error),
    /// An edge has lost its own source, and keeps the subscription.
    BrokenUpstream,
}

impl State {
    pub fn take_items(&mut self, id: SourceId, plaintext: &[u8], now: Instant) -> Result<usize> {
        let (mut rest, held) = (plaintext, self.entries.bytes());
        while let Some(source) = self.sources.get(id) {
            if source.announced.is_none() {
                rest = self.take_numbers(id, rest);
            }
            let Some((item, length)) = item::next(rest, SESSION_MESSAGE_BYTES)? else { break };
            match item {
                Item::Update { id: wire_id, value_at } => {
                    self.take_update(id, wire_id, &rest[value_at..length], now)?
                }
                Item::Message(body) => ToSubscriber::parse(body)?
                    .tell
                    .map_or(Ok(()), |tell| self.told(id, tell, now))?,
            }
            rest = &rest[length..];
        }
        let limit = self.settings.max_bytes;
        if self.entries.bytes() > limit.max(held) {
            let cause =
                format!("paths and last values take more than subscriber.max_bytes, {limit}");
            return Err(Error::new(ErrorKind::Limit, cause));
        }
        Ok(plaintext.len() - rest.len())
    }

    /// Takes the leading run of 64-bit numbers that are to be delivered, and gives what follows it.
    #[inline]
    fn take_numbers<'a>(&mut self, id: SourceId, mut rest: &'a [u8]) -> &'a [u8] {
        let (bindings, mut last) = (self.sources[id].bindings.reader(), self.entries.last.cells());
        let mut count = 0;
        for record in self.queue.chunk.spare() {
            let Some(window) = rest.first_chunk::<24>() else { break };
            let Ok(Some((wire_id, width))) = leb128::get(window) else { break };
            let Some(value) = window[width..].first_chunk::<16>() else { break };
            // Id 0, which starts a message, has no binding.
            let slot = bindings(wire_id).wrapping_sub(Binding::DELIVER);
            if slot >= MAX_SLOTS || !value::is_wide_number(value[0]) {
                break;
            }
            last.set(slot, value, 9);
            record.set(value, slot);
            (rest, count) = (&rest[width + 9..], count + 1);
        }
        self.queue.chunk.count += if self.queue.unread { 0 } else { count };
        rest
    }

    #[inline]
    fn take_update(
        &mut self,
        id: SourceId,
        wire_id: u32,
        value: &[u8],
        now: Instant,
    ) -> Result<()> {
        let source = &mut self.sources[id];
        let binding = Binding(source.bindings.get(wire_id));
        let is_news = match binding.mode() {
            Binding::DELIVER => true,
            Binding::SKIP_ONE => {
                *source.bindings.at(wire_id) = binding.slot() | Binding::DELIVER;
                self.entries.last.get(binding.slot()) != value
            }
            Binding::IGNORE => false,
            _ => return Err(UNANNOUNCED.into()),
        };
        if is_news {
            self.entries.last.set(binding.slot(), value);
            if !self.queue.unread {
                self.queue.chunk.push_value(binding.slot(), value);
            }
        }
        if let Some(want) =
            source.announced.take().filter(|&want| self.wants.table.contains_key(want))
        {
            self.set_served(want, id, None, now);
        }
        Ok(())
    }

    fn told(&mut self, id: SourceId, tell: Tell, now: Instant) -> Result<()> {
        match tell {
            Tell::Announce(announce) => self.announced(id, &announce)?,
            Tell::Unpublished(wire_id) => self.unbind(id, wire_id, &Loss::Unpublished, now)?,
            Tell::Unsubscribed(wire_id) => self.unbind(id, wire_id, &Loss::Unsubscribed, now)?,
            Tell::Revoked(wire_id) => {
                let cause = Error::new(ErrorKind::Denied, "permission to subscribe was withdrawn");
                self.unbind(id, wire_id, &Loss::Broken(cause), now)?;
            }
            Tell::Subscribed(answer) => self.answered(id, answer, now),
            Tell::Reply(answer) => self.replied(id, answer)?,
            Tell::Mark(_) if self.queue.unread || self.queue.chunk.is_empty() => {
                self.send(id, Ask::Consumed(Empty {}))
            }
            Tell::Mark(_) => self.queue.chunk.marks.push(self.sources[id].link),
            Tell::Gap(wire_id) => self.unbind(id, wire_id, &Loss::BrokenUpstream, now)?,
            Tell::Laggards(laggards) => {
                self.sources[id].laggards.iter_mut().for_each(|asked| **asked = laggards.clone())
            }
            Tell::Heartbeat(_) | Tell::Token(_) | Tell::Feeder(_) => {}
            Tell::Goodbye(_) => self.end_source(id, Loss::Unpublished, now),
            Tell::Refused(refusal) => return Err(refusal.into()),
        }
        Ok(())
    }

    fn announced(&mut self, id: SourceId, announce: &Announce) -> Result<()> {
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
        let (entry, binding) = (self.entries.at(slot), Binding(source.bindings.get(announce.id)));
        let held =
            entry.holders.iter().find(|(holder, _)| *holder == id).map(|&(_, wire_id)| wire_id);
        if held != (binding != Binding(0)).then_some(announce.id) {
            self.entries.release_if_unused(slot, &mut self.queue);
            return Err(Malformed("the publisher announced an id or a path twice").into());
        } else if held.is_none() {
            entry.holders.push((id, announce.id));
        }
        let usable = self.wants.cover(entry) && source.may_publish(&entry.path);
        source.has_dormant |= !usable;
        *source.bindings.at(announce.id) = slot
            | match entry.active {
                Some(active) if active == id => Binding::SKIP_ONE,
                None if usable => {
                    entry.active = Some(id);
                    if !self.queue.unread && !std::mem::replace(&mut entry.bound, true) {
                        self.queue.chunk.bound.push((slot, entry.path.clone()));
                    }
                    Binding::DELIVER
                }
                _ => Binding::IGNORE,
            };
        source.announced = entry.want.filter(|_| usable);
        Ok(())
    }

    fn unbind(&mut self, id: SourceId, wire_id: u32, loss: &Loss, now: Instant) -> Result<()> {
        let source = &mut self.sources[id];
        if source.bindings.get(wire_id) == 0 {
            return Err(UNANNOUNCED.into());
        }
        let binding = Binding(std::mem::take(source.bindings.at(wire_id)));
        if let Some(want) = self.lose(id, binding, loss) {
            self.set_served(want, id, Some(loss), now);
        }
        Ok(())
    }

    /// Takes a source off a path, and gives the subscription to exactly that path.
    pub fn lose(&mut self, id: SourceId, binding: Binding, loss: &Loss) -> Option<WantId> {
        let entry = self.entries.at(binding.slot());
        entry.holders.retain(|(holder, _)| *holder != id);
        let want = entry.want;
        self.fail_over(id, binding.slot(), loss);
        self.entries.release_if_unused(binding.slot(), &mut self.queue);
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
        standby.into_iter().for_each(|standby| self.send(standby, Ask::Refresh(path.to_string())));
        if !was_active {
            return;
        }
        self.entries.last.reset(slot);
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
        self.queue.notify(notice, &mut self.links);
    }

    /// Stops delivering what a source may no longer publish, and wakes what is now wanted from it.
    pub fn review_bindings(&mut self, id: SourceId, now: Instant) {
        let loss = Loss::Broken(Error::new(
            ErrorKind::Denied,
            "the permission to subscribe to it or to publish it was withdrawn",
        ));
        self.sources[id].has_dormant = false;
        for (wire_id, binding) in self.sources[id].bindings.iter().collect::<Vec<_>>() {
            let (slot, source) = (Binding(binding).slot(), &mut self.sources[id]);
            let entry = self.entries.at(slot);
            let ((exact, wanted), believed) =
                ((entry.want, self.wants.cover(entry)), source.may_publish(&entry.path));
            source.has_dormant |= !(wanted && believed);
            if !believed && entry.active == Some(id) {
                *source.bindings.at(wire_id) = slot | Binding::IGNORE;
                self.fail_over(id, slot, &loss);
                exact.into_iter().for_each(|want| self.set_served(want, id, Some(&loss), now));
            } else if wanted && believed && entry.active.is_none() {
                let path = entry.path.to_string();
                self.send(id, Ask::Refresh(path));
            }
        }
    }
}
