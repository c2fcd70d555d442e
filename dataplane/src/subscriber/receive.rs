//! Reading a publisher's stream: the hot loop over updates, and the messages between them.

use super::queue::{Notice, Packed};
use super::source::SourceId;
use super::state::State;
use crate::{Error, ErrorKind, Path, Result};
use std::time::Instant;
use tautline_protocol::Malformed;
use tautline_protocol::item::{self, Item};
use tautline_protocol::limits::{PUBLISHER_PATHS, SESSION_MESSAGE_BYTES};
use tautline_protocol::message::Empty;
use tautline_protocol::message::session::{Announce, Ask, Tell, ToSubscriber};

const UNANNOUNCED: Malformed = Malformed("the publisher used an id that it has not announced");

/// What a publisher's id stands for: a slot, and what becomes of its updates. Zero is no binding.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Binding(u32);

impl Binding {
    const DELIVER: u32 = 1 << 28;
    /// Another source is active, or the path is not wanted from this one.
    const IGNORE: u32 = 2 << 28;
    /// The next update repeats the current value.
    const SKIP_ONE: u32 = 3 << 28;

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
}

impl State {
    pub fn take_items(&mut self, id: SourceId, plaintext: &[u8], now: Instant) -> Result<usize> {
        let mut taken = 0;
        while self.sources.contains_key(id) {
            taken += self.take_updates(id, &plaintext[taken..]);
            let Some((item, length)) = item::next(&plaintext[taken..], SESSION_MESSAGE_BYTES)?
            else {
                break;
            };
            taken += length;
            match item {
                Item::Message(body) => item::parse::<ToSubscriber>(body)?
                    .tell
                    .map_or(Ok(()), |tell| self.told(id, tell, now))?,
                Item::Update { id: wire_id, .. } => {
                    let bindings = &mut self.sources[id].bindings;
                    match Binding(bindings.get(wire_id)) {
                        Binding(0) => return Err(UNANNOUNCED.into()),
                        binding if binding.mode() == Binding::SKIP_ONE => {
                            *bindings.at(wire_id) = binding.slot() | Binding::DELIVER
                        }
                        _ => {}
                    }
                }
            }
        }
        Ok(taken)
    }

    /// Takes the leading run of updates that are to be delivered, and gives its length.
    #[inline]
    fn take_updates(&mut self, id: SourceId, plaintext: &[u8]) -> usize {
        let (bindings, last, chunk) =
            (&self.sources[id].bindings, &mut self.entries.last, &mut self.queue.chunk);
        let (mut rest, mut offset) = (plaintext, chunk.bytes.len());
        while let Ok(Some((Item::Update { id, value_at }, length))) = item::next(rest, 0) {
            let slot = bindings.get(id).wrapping_sub(Binding::DELIVER);
            if slot >= Binding::DELIVER {
                break;
            }
            last.set(slot, &rest[value_at..], length - value_at);
            chunk.events.push(Packed::new(slot, offset + value_at));
            (rest, offset) = (&rest[length..], offset + length);
        }
        let run = &plaintext[..plaintext.len() - rest.len()];
        if self.queue.unread {
            chunk.events.clear();
        } else {
            chunk.bytes.extend_from_slice(run);
        }
        run.len()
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
            Tell::Reply(answer) => self.replied(id, answer)?,
            Tell::Mark(_) if self.queue.unread || self.queue.chunk.events.is_empty() => {
                self.send(id, Ask::Consumed(Empty {}))
            }
            Tell::Mark(_) => self.queue.chunk.marks.push(self.sources[id].link),
            Tell::Heartbeat(_) => {}
            Tell::Goodbye(_) => self.end_source(id, Loss::Unpublished, now),
            Tell::Refused(refusal) => return Err(refusal.into()),
        }
        Ok(())
    }

    fn announced(&mut self, id: SourceId, announce: &Announce, now: Instant) -> Result<()> {
        let (exact, wanted) = self.wants.matching(&announce.path);
        // A subscribed path has been checked already, and shares its text.
        let path = exact
            .and_then(|want| self.wants.pattern(want).as_path())
            .map_or_else(|| Path::new(&announce.path), Ok)?;
        let source = &mut self.sources[id];
        if announce.id == 0 || announce.id >= PUBLISHER_PATHS {
            return Err(Malformed("the publisher announced an id that is out of range").into());
        }
        let slot = self.entries.slot_for(&path, self.settings.max_paths, &mut self.queue)?;
        let (entry, binding) = (self.entries.at(slot), Binding(source.bindings.get(announce.id)));
        let held =
            entry.holders.iter().find(|(holder, _)| *holder == id).map(|&(_, wire_id)| wire_id);
        if held != (binding != Binding(0)).then_some(announce.id) {
            if entry.holders.is_empty() {
                self.entries.release(slot, &mut self.queue);
            }
            return Err(Malformed("the publisher announced an id or a path twice").into());
        } else if held.is_none() {
            entry.holders.push((id, announce.id));
        }
        let usable = wanted && source.may_publish(&path);
        source.has_dormant |= !usable;
        *source.bindings.at(announce.id) = slot
            | match entry.active {
                Some(active) if active == id => Binding::SKIP_ONE,
                None if usable => {
                    entry.active = Some(id);
                    Binding::DELIVER
                }
                _ => Binding::IGNORE,
            };
        if let Some(want) = exact.filter(|_| usable) {
            self.set_served(want, id, None, now);
        }
        Ok(())
    }

    fn unbind(&mut self, id: SourceId, wire_id: u32, loss: &Loss, now: Instant) -> Result<()> {
        let source = &mut self.sources[id];
        if source.bindings.get(wire_id) == 0 {
            return Err(UNANNOUNCED.into());
        }
        let binding = Binding(std::mem::take(source.bindings.at(wire_id)));
        let path = self.lose(id, binding, loss);
        if let Some(want) = self.wants.matching(&path).0 {
            self.set_served(want, id, Some(loss), now);
        }
        Ok(())
    }

    /// Takes a source off a path.
    pub fn lose(&mut self, id: SourceId, binding: Binding, loss: &Loss) -> Path {
        let entry = self.entries.at(binding.slot());
        entry.holders.retain(|(holder, _)| *holder != id);
        let (path, orphaned) = (entry.path.clone(), entry.holders.is_empty());
        self.fail_over(id, binding.slot(), loss);
        if orphaned {
            self.entries.release(binding.slot(), &mut self.queue);
        }
        path
    }

    /// If `id` was the active source of a slot, says so, and asks a standby for the current value.
    fn fail_over(&mut self, id: SourceId, slot: u32, loss: &Loss) {
        let entry = self.entries.at(slot);
        let was_active = entry.active.take_if(|active| *active == id).is_some();
        if entry.active.is_some() {
            return;
        }
        let (path, wanted) = (entry.path.clone(), self.wants.matching(&entry.path).1);
        let mut standbys = entry.holders.iter().map(|&(holder, _)| holder);
        let standby = standbys.find(|&holder| wanted && self.sources[holder].may_publish(&path));
        standby.into_iter().for_each(|standby| self.send(standby, Ask::Refresh(path.to_string())));
        if !was_active {
            return;
        }
        self.entries.last.reset(slot);
        let notice = match (loss, standby) {
            _ if !wanted => return,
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
                (self.wants.matching(&entry.path), source.may_publish(&entry.path));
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
