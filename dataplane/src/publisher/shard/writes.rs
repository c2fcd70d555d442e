//! Passing writes to the application, and its replies back.

use super::Shard;
use crate::publisher::inbox::{Caller, Occurred};
use crate::route::LinkId;
use crate::{Path, Result};
use tautline_identity::metrics;
use tautline_protocol::limits::ALIASES;
use tautline_protocol::message::session::{Alias, Answer, Tell, Write};
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::rights::Rights;
use tautline_protocol::{Malformed, item, value};

impl Shard {
    pub(super) fn define_alias(&mut self, link: LinkId, alias: &Alias) -> Result<()> {
        if !(1..=ALIASES).contains(&alias.id) {
            return Err(Malformed("an alias is out of range").into());
        }
        let aliases = &mut self.sessions[link].aliases;
        aliases.resize(aliases.len().max(alias.id as usize + 1), None);
        aliases[alias.id as usize] = Some(Path::new(&alias.path)?);
        Ok(())
    }

    /// `value` has been checked.
    pub(super) fn write_by_alias(
        &mut self,
        link: LinkId,
        alias: u32,
        request: u64,
        value: &[u8],
    ) -> Result<()> {
        let path = self.sessions[link].aliases.get(alias as usize).cloned().flatten();
        let path = path.ok_or(Malformed("a write names an alias that has not been defined"))?;
        let caller = Caller { session: self.session_id(link), request, is_binary: true };
        self.write(caller, path, value.into());
        Ok(())
    }

    pub(super) fn write_by_name(&mut self, link: LinkId, write: Write) -> Result<()> {
        value::decode_exact(&write.value)?;
        let caller =
            Caller { session: self.session_id(link), request: write.request, is_binary: false };
        match Path::new(&write.path) {
            Ok(path) => self.write(caller, path, write.value),
            Err(cause) if self.common.is_mirror => return Err(cause.into()),
            Err(_) => {
                self.refuse_write(caller, Refusal::new(Code::NotFound, "it is not published"))
            }
        }
        Ok(())
    }

    fn write(&mut self, caller: Caller, path: Path, value: Vec<u8>) {
        let session = &mut self.sessions[caller.session.link];
        let table = self.common.table.lock();
        let is_writable = table.ids.get(&path).map(|id| table.is_writable(id));
        drop(table);
        let (code, reason) = match is_writable {
            _ if !session.may(Rights::WRITE, &path) => {
                (Code::Denied, "permission to write is denied")
            }
            None if !self.common.is_mirror => (Code::NotFound, "it is not published"),
            Some(false) => (Code::Denied, "its publisher does not accept writes to it"),
            _ => {
                let write = Occurred::Write { caller, path, client: session.client.clone(), value };
                if self.common.inbox.push_write(write, &mut self.links) {
                    session.unanswered_writes += 1;
                    return;
                }
                (Code::Limit, "its publisher has too many writes waiting")
            }
        };
        self.refuse_write(caller, Refusal::new(code, reason));
    }

    fn refuse_write(&mut self, caller: Caller, refusal: Refusal) {
        metrics::refused(refusal.code());
        self.send_reply(caller, &Err(refusal));
    }

    fn send_reply(&mut self, caller: Caller, reply: &Result<Vec<u8>, Refusal>) {
        let link = caller.session.link;
        let answer = Answer { request: caller.request, ..Answer::default() };
        match reply {
            Ok(value) if caller.is_binary => {
                self.links.send_with(link, |out| item::put_reply(out, caller.request, value))
            }
            Ok(value) => self.tell(link, Tell::Reply(Answer { value: value.clone(), ..answer })),
            Err(refusal) => {
                self.tell(link, Tell::Reply(Answer { refusal: Some(refusal.clone()), ..answer }))
            }
        }
    }

    pub fn count_write(&mut self, link: LinkId, counts: bool) {
        let Some(session) = self.sessions.get_mut(link) else { return };
        if counts {
            session.unanswered_writes += 1;
        } else {
            session.unanswered_writes -= 1;
            self.schedule(link);
        }
    }

    pub fn reply(&mut self, caller: Caller, reply: &Result<Vec<u8>, Refusal>) {
        self.follow_all();
        let link = caller.session.link;
        let Some(session) = self.sessions.get_mut(link) else { return };
        session.unanswered_writes -= 1;
        self.send_reply(caller, reply);
        if self.links.is_paused(link) {
            self.schedule(link);
        }
    }

    /// Sends the reply from this thread, unless more are to follow with which it could share a frame.
    pub fn reply_at_once(&mut self, caller: Caller, reply: &Result<Vec<u8>, Refusal>) {
        self.reply(caller, reply);
        let session = self.sessions.get(caller.session.link);
        if session.is_some_and(|session| session.unanswered_writes == 0) && self.leaving.is_none() {
            self.transmit();
        }
    }
}
