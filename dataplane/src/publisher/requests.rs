//! Serving what subscribers ask for: subscriptions, snapshots, conflated rounds and writes.

use super::events::Occurred;
use super::session::{Job, weight};
use super::state::State;
use super::table::Member;
use crate::route::LinkId;
use crate::{Path, Pattern, Result};
use std::time::{Duration, Instant};
use tautline_identity::metrics;
use tautline_protocol::message::session::{Announce, Answer, Ask, Tell, Write};
use tautline_protocol::message::{Code, Empty, Refusal};
use tautline_protocol::path::ancestors;
use tautline_protocol::path_map::{Then, Walk};
use tautline_protocol::rights::Rights;
use tautline_protocol::value;

/// Snapshots and conflated values wait while the backlog is above this, so they never fill it.
const LOW_WATER_BYTES: usize = 1 << 20;
/// Paths looked at for one session while the lock is held.
const QUANTUM: usize = 4096;
/// A session is not read while it has this many jobs, or this many unanswered writes.
const MAX_OWED: usize = 4096;
const MAX_SPECULATIVE_BYTES: usize = 64 << 20;
const SHORTEST_HEARTBEAT: Duration = Duration::from_millis(50);

impl State {
    pub fn asked(&mut self, link: LinkId, ask: Ask, now: Instant) -> Result<()> {
        let session = &mut self.sessions[link];
        match ask {
            Ask::Patience(millis) => {
                session.heartbeat = session
                    .heartbeat
                    .min(Duration::from_millis(millis / 3))
                    .max(SHORTEST_HEARTBEAT);
                session.heartbeat_at = session.heartbeat_at.min(now + session.heartbeat);
                let at = session.heartbeat_at;
                self.sweep_by(at);
            }
            Ask::Grant(grant) => self.present(link, &grant, now),
            Ask::Subscribe(subscribe) => {
                let pattern = Pattern::new(&subscribe.pattern)?;
                if self.is_uplink(link) {
                    self.uplink_works();
                }
                if !self.is_mirror || !self.gate(link, &pattern, &subscribe) {
                    self.accept_subscription(link, pattern, subscribe.request, subscribe.conflate);
                }
            }
            Ask::Unsubscribe(pattern) => {
                let pattern = Pattern::new(&pattern)?;
                self.ungate(link, &pattern);
                let job = pattern.as_path().map_or_else(
                    || Job::Many(Box::new(Walk::new(&pattern)), None),
                    Job::Unsubscribe,
                );
                if let Job::Many(..) = job {
                    self.drop_request(link, &pattern);
                }
                self.sessions[link].jobs.push_back(job);
            }
            Ask::Refresh(path) => session.jobs.push_back(Job::Refresh(Path::new(&path)?)),
            Ask::Write(write) => self.write(link, write)?,
            Ask::Consumed(_) => session.conflation.acknowledged(),
            Ask::Version(_) => {}
            Ask::Laggards(_) => self.tell_laggards(link, now),
        }
        Ok(())
    }

    pub fn accept_subscription(
        &mut self,
        link: LinkId,
        pattern: Pattern,
        request: u64,
        conflate: bool,
    ) {
        let session = &mut self.sessions[link];
        self.registrar.note_subscription();
        let wild = pattern.as_path().is_none();
        if session.request_count >= self.settings.max_subscriptions
            || wild && !self.is_mirror && session.speculative_bytes > MAX_SPECULATIVE_BYTES
        {
            let refusal = Refusal::new(
                Code::Limit,
                "this subscriber holds as many subscriptions as the publisher allows",
            );
            self.answer(link, request, Some(refusal));
            return;
        }
        if let Some(path) = pattern.as_path() {
            session.jobs.push_back(Job::Subscribe { path, request, conflate });
            return;
        }
        session.jobs.push_back(Job::Many(Box::new(Walk::new(&pattern)), Some(request)));
        if session.hold(&pattern, conflate) {
            session.speculative_bytes += weight(&pattern);
            self.add_interest(link, &pattern);
        }
    }

    fn drop_request(&mut self, link: LinkId, pattern: &Pattern) {
        let session = &mut self.sessions[link];
        if session.requests.remove(pattern).is_some() {
            session.request_count -= 1;
            if pattern.as_path().is_none() || session.demanded.remove(pattern.as_str()).is_some() {
                session.speculative_bytes -= weight(pattern);
            }
            self.drop_interest(link, pattern);
        }
    }

    pub fn add_interest(&mut self, link: LinkId, pattern: &Pattern) {
        let links = self.interest.get_or_insert_with(pattern, Default::default);
        if !links.contains(&link) {
            links.push(link);
        }
    }

    pub fn drop_interest(&mut self, link: LinkId, pattern: &str) {
        let Some(links) = self.interest.get_mut(pattern) else { return };
        links.retain(|other| *other != link);
        if links.is_empty() {
            self.interest.remove(pattern);
        }
    }

    pub fn answer(&mut self, link: LinkId, request: u64, refusal: Option<Refusal>) {
        refusal.iter().for_each(|refusal| metrics::refused(refusal.code()));
        self.tell(link, Tell::Subscribed(Answer { request, refusal, ..Answer::default() }));
    }

    pub fn has_room(&self, link: LinkId) -> bool {
        self.links.backlog(link) <= LOW_WATER_BYTES.min(self.settings.backlog_bytes / 2)
    }

    /// Does a session's jobs and conflated rounds as far as there is room, and decides whether to read more.
    pub fn pump(&mut self, link: LinkId, now: Instant) {
        let Some(session) = self.sessions.get(link) else { return };
        let mut budget = QUANTUM;
        if !session.jobs.is_empty() || !session.conflation.is_clean() {
            while budget > 0
                && self.has_room(link)
                && !self.inbox.is_full()
                && let Some(job) = self.sessions[link].jobs.pop_front()
            {
                self.run(link, job, &mut budget);
            }
            let leaving = self.is_leaving();
            while budget > 0
                && self.has_room(link)
                && let Some((id, ends_round)) = self.sessions[link].conflation.next(leaving)
            {
                budget -= 1;
                id.inspect(|&id| self.send_conflated(link, id));
                if ends_round {
                    self.tell(link, Tell::Mark(Empty {}));
                }
            }
        }
        if budget == 0 {
            self.schedule(link);
            self.links.tick_at(now);
        }
        let session = &self.sessions[link];
        let owed = session.jobs.len().max(session.unanswered_writes) >= MAX_OWED;
        self.links.pause(link, owed || self.links.backlog(link) >= self.settings.backlog_bytes);
        self.say_goodbye_if_done(link);
    }

    fn run(&mut self, link: LinkId, job: Job, budget: &mut usize) {
        *budget -= 1;
        match job {
            Job::Subscribe { path, request, conflate } => match self.table.ids.get(&path) {
                Some(id) if self.sessions[link].may(Rights::SUBSCRIBE, &path) => {
                    self.sessions[link].set_named(id, Some(conflate));
                    self.serve(link, id, request);
                    self.answer(link, request, None);
                }
                _ => self.miss(link, path, request, conflate),
            },
            Job::Unsubscribe(path) => match self.table.ids.get(&path) {
                Some(id) => {
                    self.sessions[link].set_named(id, None);
                    self.reconcile(link, id);
                }
                None => self.drop_request(link, &path.into()),
            },
            Job::Many(mut walk, request) => {
                // Large values are looked at one by one, so that they cannot overshoot the low water.
                let (mut ids, mut bytes, step) = (Vec::new(), 0, 256);
                let looked = walk.advance(&self.table.ids, step, |path, id| {
                    ids.push(id);
                    bytes += path.len() + self.table.last.get(id).len();
                    if bytes < 64 << 10 { Then::Continue } else { Then::Pause }
                });
                *budget = budget.saturating_sub(if walk.is_done() { looked } else { step });
                ids.into_iter().for_each(|id| self.serve(link, id, 0));
                if !walk.is_done() {
                    self.sessions[link].jobs.push_front(Job::Many(walk, request));
                } else if let Some(request) = request {
                    self.answer(link, request, None);
                }
            }
            Job::Refresh(path) => {
                if let Some(id) =
                    self.table.ids.get(&path).filter(|&id| self.sessions[link].held.contains(id))
                {
                    self.announce(link, id, 0);
                }
            }
        }
    }

    /// As [`State::reconcile`], but leaves no announcement for later, since an answer may follow.
    fn serve(&mut self, link: LinkId, id: u32, request: u64) {
        if self.adjust(link, id) || self.sessions[link].conflation.unannounced.contains(id) {
            self.announce(link, id, request);
        }
    }

    /// A subscription to one path that cannot be served now.
    fn miss(&mut self, link: LinkId, path: Path, request: u64, conflate: bool) {
        let (session, pattern) = (&mut self.sessions[link], Pattern::from(path.clone()));
        let refusal = if !session.may(Rights::SUBSCRIBE, &path) {
            Refusal::new(Code::Denied, "permission to subscribe is denied")
        } else if self.is_mirror {
            // Its edge goes on looking, so the subscriber need not.
            session.hold(&pattern, conflate);
            self.add_interest(link, &pattern);
            return self.tell(
                link,
                Tell::Subscribed(Answer { request, absent: true, ..Answer::default() }),
            );
        } else if !ancestors(&path).any(|root| self.defaults.contains(root)) {
            Refusal::new(Code::NotFound, "it is not published")
        } else if session.speculative_bytes > MAX_SPECULATIVE_BYTES {
            Refusal::new(Code::Limit, "too many of this subscriber's paths wait to be published")
        } else {
            session.hold(&pattern, conflate);
            match session.demanded.insert(path.clone(), request) {
                Some(earlier) => self.answer(link, earlier, None),
                None => session.speculative_bytes += weight(&path),
            }
            self.add_interest(link, &pattern);
            if self.demands.insert(path.clone()) {
                self.inbox.push(
                    Occurred::Demand(path, self.sessions[link].client.clone()),
                    &mut self.links,
                );
            }
            return;
        };
        self.drop_request(link, &pattern);
        self.answer(link, request, Some(refusal));
    }

    /// The application is done with a demand. Whoever still waits for the path is refused.
    pub fn end_demand(&mut self, path: &Path) {
        self.demands.remove(path);
        for link in self.interest.get_mut(path).cloned().unwrap_or_default() {
            if let Some(&request) = self.sessions[link].demanded.get(path) {
                self.drop_request(link, &path.clone().into());
                self.answer(
                    link,
                    request,
                    Some(Refusal::new(Code::NotFound, "its default publisher does not publish it")),
                );
            }
        }
    }

    /// Makes a session get an id exactly as its requests and grants say.
    pub fn reconcile(&mut self, link: LinkId, id: u32) {
        if !self.adjust(link, id) {
            return;
        }
        if self.has_room(link) || self.table.membership(id, link) == Some(false) {
            return self.announce(link, id, 0);
        }
        let conflation = &mut self.sessions[link].conflation;
        conflation.unannounced.insert(id);
        conflation.mark(id);
    }

    /// Does all of that but announce a new id, and says whether it is one.
    fn adjust(&mut self, link: LinkId, id: u32) -> bool {
        let (session, path) = (&mut self.sessions[link], self.table.path(id));
        let (had, wanted) = (self.table.membership(id, link), session.wants(path, Some(id)));
        let denied = wanted.is_none() && !session.may(Rights::SUBSCRIBE, path);
        if denied {
            session.set_named(id, None);
        }
        if had == wanted {
            return false;
        }
        had.inspect(|&conflate| self.table.set_membership(id, Member { link, conflate }, false));
        wanted.inspect(|&conflate| self.table.set_membership(id, Member { link, conflate }, true));
        match (had, wanted) {
            (None, _) => {
                session.held.insert(id);
                self.report_subscription(link, id, true);
            }
            (_, None) => {
                self.report_subscription(link, id, false);
                self.release(
                    link,
                    id,
                    if denied { Tell::Revoked(id) } else { Tell::Unsubscribed(id) },
                );
            }
            _ if session.conflation.unmark(id) => self.send_conflated(link, id),
            _ => {}
        }
        had.is_none()
    }

    /// Ends a session's hold on an id, and tells the subscriber if it knows the id.
    pub fn release(&mut self, link: LinkId, id: u32, notice: Tell) {
        let session = &mut self.sessions[link];
        session.held.remove(id);
        session.conflation.unmark(id);
        if !session.conflation.unannounced.remove(id) {
            self.tell(link, notice);
        }
    }

    fn announce(&mut self, link: LinkId, id: u32, request: u64) {
        let conflation = &mut self.sessions[link].conflation;
        conflation.unmark(id);
        conflation.unannounced.remove(id);
        self.tell(
            link,
            Tell::Announce(Announce { id, request, path: self.table.path(id).to_string() }),
        );
        self.send_last(link, id);
    }

    pub fn send_conflated(&mut self, link: LinkId, id: u32) {
        match self.sessions[link].conflation.unannounced.contains(id) {
            true => self.announce(link, id, 0),
            false => self.send_last(link, id),
        }
    }

    fn write(&mut self, link: LinkId, Write { request, path, value }: Write) -> Result<()> {
        value::decode_exact(&value)?;
        let session = &mut self.sessions[link];
        let (id, has_room) = (self.table.ids.get(&path), self.inbox.has_room_for(value.len()));
        let (code, reason) = match id {
            _ if !session.may(Rights::WRITE, &path) => {
                (Code::Denied, "permission to write is denied")
            }
            None if !self.is_mirror => (Code::NotFound, "it is not published"),
            Some(id) if !self.table.is_writable(id) => {
                (Code::Denied, "its publisher does not accept writes to it")
            }
            _ if !has_room => (Code::Limit, "its publisher has too many writes waiting"),
            _ => {
                let path =
                    id.map_or_else(|| Path::new(&path), |id| Ok(self.table.path(id).clone()))?;
                session.unanswered_writes += 1;
                self.inbox.push(
                    Occurred::Write { link, request, path, client: session.client.clone(), value },
                    &mut self.links,
                );
                return Ok(());
            }
        };
        metrics::refused(code);
        self.tell(
            link,
            Tell::Reply(Answer {
                request,
                refusal: Some(Refusal::new(code, reason)),
                ..Answer::default()
            }),
        );
        Ok(())
    }

    pub fn reply(&mut self, link: LinkId, request: u64, reply: Result<Vec<u8>, Refusal>) {
        let Some(session) = self.sessions.get_mut(link) else { return };
        session.unanswered_writes -= 1;
        let (value, refusal) =
            reply.map_or_else(|refusal| (Vec::new(), Some(refusal)), |value| (value, None));
        self.tell(link, Tell::Reply(Answer { request, value, refusal, absent: false }));
        if self.links.is_paused(link) {
            self.schedule(link);
        }
    }
}
