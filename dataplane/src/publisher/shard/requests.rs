//! Serving what subscribers ask for: subscriptions, current values and conflated rounds.

use super::fan_out::Member;
use super::session::{Job, Session, weight};
use super::stream::Dialect;
use super::{LEAST_SILENCE, Shard};
use crate::publisher::Client;
use crate::publisher::inbox::Occurred;
use crate::route::LinkId;
use crate::{Path, Pattern, Result};
use smallvec::SmallVec;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use tautline_identity::metrics;
use tautline_protocol::item::{self, Request};
use tautline_protocol::limits::{CONTROL_MESSAGE_BYTES, SESSION_MESSAGE_BYTES};
use tautline_protocol::message::session::{Announce, Answer, Ask, Tell, ToPublisher, VERSION};
use tautline_protocol::message::{Code, Empty, Refusal};
use tautline_protocol::path::ancestors;
use tautline_protocol::path_map::{Then, Walk};
use tautline_protocol::rights::Rights;
use tautline_protocol::stamp::Stamp;
use tautline_session::last::Current;
use tautline_session::log::Departure;
use tautline_session::table::Table;

/// The memory that all sessions together may hold in messages that have not fully arrived.
const MAX_PARTIAL_BYTES: usize = 512 << 20;
/// Snapshots and conflated values wait while the backlog is above this, so they never fill it.
const LOW_WATER_BYTES: usize = 1 << 20;
/// Paths looked at for one session while the table's lock is held.
const QUANTUM: usize = 4096;
/// A session is not read while it has this many jobs, or this many unanswered writes.
const MAX_OWED: usize = 4096;
const MAX_SPECULATIVE_BYTES: usize = 64 << 20;
const SHORTEST_HEARTBEAT: Duration = Duration::from_millis(50);

impl Shard {
    pub(super) fn take_asks(
        &mut self,
        link: LinkId,
        plaintext: &[u8],
        now: Instant,
    ) -> Result<usize> {
        let mut taken = 0;
        while let Some(session) = self.sessions.get(link) {
            let limit =
                if session.lacks_grant() { CONTROL_MESSAGE_BYTES } else { SESSION_MESSAGE_BYTES };
            let Some((request, length)) = item::next_request(&plaintext[taken..], limit)? else {
                self.note_partial(link, plaintext.len() - taken);
                break;
            };
            taken += length;
            match request {
                _ if session.said_goodbye => {}
                Request::Write { alias, request, value } => {
                    self.write_by_alias(link, alias, request, value)?
                }
                Request::Message(body) => {
                    if let Some(ask) = item::parse::<ToPublisher>(body)?.ask {
                        self.asked(link, ask, now)?;
                    }
                }
            }
            if self.sessions.get(link).is_some_and(Session::lacks_grant) {
                self.count_strangers_request(link, length);
            }
        }
        Ok(taken)
    }

    fn note_partial(&mut self, link: LinkId, partial: usize) {
        let earlier = std::mem::replace(&mut self.sessions[link].partial_bytes, partial);
        if partial == earlier {
            return;
        }
        let all = &self.common.totals.partial_bytes;
        let others = all.fetch_add(partial.wrapping_sub(earlier), Relaxed) - earlier;
        if partial > CONTROL_MESSAGE_BYTES && others + partial > MAX_PARTIAL_BYTES {
            self.refuse(
                link,
                Refusal::new(Code::Limit, "too many large writes are arriving at once"),
            );
        }
    }

    fn asked(&mut self, link: LinkId, ask: Ask, now: Instant) -> Result<()> {
        let session = &mut self.sessions[link];
        match ask {
            Ask::Patience(millis) => {
                let patience = Duration::from_millis(millis);
                self.links.limit_silence(link, patience.max(LEAST_SILENCE));
                session.heartbeat = session.heartbeat.min(patience / 3).max(SHORTEST_HEARTBEAT);
                session.heartbeat_at = session.heartbeat_at.min(now + session.heartbeat);
                let at = session.heartbeat_at;
                self.sweep_by(at);
                self.note_edge_patience(link);
            }
            Ask::Grant(grant) => self.present(link, &grant, now),
            Ask::Subscribe(subscribe) => {
                let pattern = Pattern::new(&subscribe.pattern)?;
                self.edge_has_subscribed |= self.edge == Some(link);
                if !self.common.is_mirror || !self.gate(link, &pattern, &subscribe) {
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
            Ask::Write(write) => self.write_by_name(link, write)?,
            Ask::Alias(alias) => self.define_alias(link, &alias)?,
            Ask::Consumed(_) => session.conflation.acknowledged(),
            Ask::Version(..VERSION) => {}
            Ask::Version(_) => {
                let dialect =
                    if self.edge == Some(link) { Dialect::Stamped } else { Dialect::Full };
                self.streams.set_dialect(link, dialect);
                self.tell(link, Tell::Version(VERSION));
            }
            Ask::Dismissed(refusal) => return Err(refusal.into()),
            Ask::Laggards(_) => self.tell_laggards(link, now),
        }
        Ok(())
    }

    pub(super) fn accept_subscription(
        &mut self,
        link: LinkId,
        pattern: Pattern,
        request: u64,
        conflate: bool,
    ) {
        let session = &mut self.sessions[link];
        self.arrivals = self.arrivals.saturating_add(1);
        let wild = pattern.as_path().is_none();
        if session.request_count >= self.common.settings.max_subscriptions
            || wild && !self.common.is_mirror && session.speculative_bytes > MAX_SPECULATIVE_BYTES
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

    pub(super) fn add_interest(&mut self, link: LinkId, pattern: &Pattern) {
        let links = self.interest.get_or_insert_with(pattern, Default::default);
        if !links.contains(&link) {
            links.push(link);
        }
    }

    pub(super) fn drop_interest(&mut self, link: LinkId, pattern: &str) {
        let Some(links) = self.interest.get_mut(pattern) else { return };
        links.retain(|other| *other != link);
        if links.is_empty() {
            self.interest.remove(pattern);
        }
    }

    pub(super) fn answer(&mut self, link: LinkId, request: u64, refusal: Option<Refusal>) {
        if let Some(refusal) = &refusal {
            metrics::refused(refusal.code());
        }
        self.tell(link, Tell::Subscribed(Answer { request, refusal, ..Answer::default() }));
    }

    pub(super) fn has_room(&self, link: LinkId) -> bool {
        self.links.backlog(link) <= LOW_WATER_BYTES.min(self.backlogs.limit() / 2)
    }

    /// Does a session's jobs and conflated rounds as far as there is room, and decides whether to read more.
    pub(super) fn pump(&mut self, link: LinkId, now: Instant) {
        let mut budget = QUANTUM;
        if self.can_run_job(link) {
            self.with_table(|shard, table| {
                while budget > 0
                    && shard.can_run_job(link)
                    && let Some(job) = shard.sessions[link].jobs.pop_front()
                {
                    shard.run(link, job, table, &mut budget);
                }
            });
        }
        let is_due =
            |session: &Session| !session.conflation.is_clean() && session.conflation.has_credit();
        if self.sessions.get(link).is_some_and(is_due) {
            // A round should hold the latest values, not those where the core happens to stand.
            self.follow_all();
        }
        if !self.sessions.contains_key(link) || !self.charge(link) {
            return;
        }
        if !self.sessions[link].conflation.is_clean() {
            self.send_rounds(link, &mut budget);
        }
        if budget == 0 {
            self.schedule(link);
            self.links.tick_at(now);
        }
        let session = &self.sessions[link];
        let is_behind = session.unanswered_writes >= MAX_OWED
            || self.links.backlog(link) >= self.backlogs.limit();
        let must_wait =
            session.jobs.len() >= MAX_OWED || is_behind && !self.keeps_reading_edge(link);
        self.links.pause(link, must_wait);
        self.say_goodbye_if_done(link);
    }

    fn can_run_job(&self, link: LinkId) -> bool {
        self.sessions.get(link).is_some_and(|session| !session.jobs.is_empty())
            && self.has_room(link)
            && !self.common.inbox.is_full()
    }

    /// The application has made room for the events of new subscriptions.
    pub fn resume_jobs(&mut self) {
        let waiting = self.sessions.iter().filter(|(_, session)| !session.jobs.is_empty());
        for link in waiting.map(|(link, _)| link).collect::<Vec<_>>() {
            self.schedule(link);
        }
    }

    fn send_rounds(&mut self, link: LinkId, budget: &mut usize) {
        let is_leaving = self.leaving.is_some();
        while *budget > 0
            && self.has_room(link)
            && let Some((id, ends_round)) = self.sessions[link].conflation.next(is_leaving)
        {
            *budget -= 1;
            if let Some(id) = id {
                self.send_conflated(link, id);
            }
            if ends_round {
                self.tell(link, Tell::Mark(Empty {}));
            }
        }
    }

    fn run(&mut self, link: LinkId, job: Job, table: &Table, budget: &mut usize) {
        *budget -= 1;
        match job {
            Job::Subscribe { path, request, conflate } => match table.ids.get(&path) {
                Some(id) if self.sessions[link].may(Rights::SUBSCRIBE, &path) => {
                    self.sessions[link].set_named(id, Some(conflate));
                    self.serve(link, id, request, table);
                    self.answer(link, request, None);
                }
                _ => self.miss(link, path, request, conflate),
            },
            Job::Unsubscribe(path) => match table.ids.get(&path) {
                Some(id) => {
                    self.sessions[link].set_named(id, None);
                    self.reconcile(link, id, &path, table.last.current(id));
                }
                None => self.drop_request(link, &path.into()),
            },
            Job::Many(mut walk, request) => {
                const STEP: usize = 256;
                let mut ids = Vec::new();
                let mut bytes = 0;
                // Large values are looked at one by one, so that they cannot overshoot the low water.
                let looked = walk.advance(&table.ids, STEP, |path, id| {
                    ids.push(id);
                    bytes += path.len() + table.last.get(id).len();
                    if bytes < 64 << 10 { Then::Continue } else { Then::Pause }
                });
                *budget = budget.saturating_sub(if walk.is_done() { looked } else { STEP });
                for id in ids {
                    self.serve(link, id, 0, table);
                }
                if !walk.is_done() {
                    self.sessions[link].jobs.push_front(Job::Many(walk, request));
                } else if let Some(request) = request {
                    self.answer(link, request, None);
                }
            }
            Job::Refresh(path) => {
                let held = table.ids.get(&path).filter(|&id| self.sessions[link].held.contains(id));
                if let Some(id) = held {
                    self.announce(link, Announce::new(id, &path, 0), table.last.current(id));
                }
            }
        }
    }

    /// As [`Shard::reconcile`], but leaves no announcement for later, since an answer may follow.
    fn serve(&mut self, link: LinkId, id: u32, request: u64, table: &Table) {
        let path = table.path(id);
        if self.adjust(link, id, path)
            || self.sessions[link].conflation.unannounced.contains_key(&id)
        {
            self.announce(link, Announce::new(id, path, request), table.last.current(id));
        }
    }

    /// A subscription to one path that cannot be served now.
    fn miss(&mut self, link: LinkId, path: Path, request: u64, conflate: bool) {
        let session = &mut self.sessions[link];
        let pattern = Pattern::from(path.clone());
        let refusal = if !session.may(Rights::SUBSCRIBE, &path) {
            Refusal::new(Code::Denied, "permission to subscribe is denied")
        } else if self.common.is_mirror {
            // Its edge goes on looking, so the subscriber need not.
            session.hold(&pattern, conflate);
            self.add_interest(link, &pattern);
            return self.tell(
                link,
                Tell::Subscribed(Answer { request, absent: true, ..Answer::default() }),
            );
        } else if !ancestors(&path).any(|root| self.common.defaults.lock().roots.contains(root)) {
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
            if self.common.defaults.lock().demands.insert(path.clone()) {
                let demand = Occurred::Demand(path, self.sessions[link].client.clone());
                self.common.inbox.push(demand, &mut self.links);
            }
            return;
        };
        self.drop_request(link, &pattern);
        self.answer(link, request, Some(refusal));
    }

    /// The application is done with a demand. Whoever still waits for the path is refused.
    pub fn end_demand(&mut self, path: &Path) {
        self.follow_all();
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

    /// The log says that a path has been published.
    pub(super) fn published(&mut self, id: u32, path: &str, value: &[u8], stamp: Stamp) {
        let mut interested = SmallVec::<[LinkId; 8]>::new();
        self.interest.matching(path, |links| interested.extend_from_slice(links));
        if interested.is_empty() {
            return;
        }
        self.interest.remove(path);
        let path = Path::new(path).expect("it was checked when it was published");
        for link in interested {
            let session = &mut self.sessions[link];
            if let Some(request) = session.requests.remove(&path) {
                session.request_count -= 1;
                session.set_named(id, Some(request.conflate));
            }
            self.reconcile(link, id, &path, Current { value, shared: None, stamp });
            let session = &mut self.sessions[link];
            if let Some(request) = session.demanded.remove(&path) {
                session.speculative_bytes -= weight(&path);
                let denied = || Refusal::new(Code::Denied, "permission to subscribe is denied");
                let refusal = (!session.held.contains(id)).then(denied);
                self.answer(link, request, refusal);
            }
        }
    }

    /// The log says that a path has gone.
    pub(super) fn unpublished(&mut self, id: u32, path: &str, departure: Departure) {
        for Member { link, .. } in self.audiences.of(id).to_vec() {
            let has_room = self.has_room(link);
            let conflation = &mut self.sessions[link].conflation;
            if (has_room || !conflation.unannounced.contains_key(&id)) && conflation.unmark(id) {
                self.send_conflated(link, id);
            }
            let notice = match departure {
                Departure::Unpublished => Tell::Unpublished(id),
                Departure::Lost => Tell::Gap(id),
            };
            self.sessions[link].set_membership(id, None);
            self.release(link, id, notice);
            // A subscription to the path itself stays, and misses nothing if the path returns.
            if let Some(conflate) = self.sessions[link].set_named(id, None) {
                let pattern = Pattern::new(path).expect("it was checked when it was published");
                self.sessions[link].hold(&pattern, conflate);
                self.add_interest(link, &pattern);
            }
        }
        self.audiences.dismiss(id);
        self.changed.remove(id);
        self.backlogs.note_interests();
    }

    /// Makes a session get an id exactly as its requests and grants say.
    pub(super) fn reconcile(&mut self, link: LinkId, id: u32, path: &Path, current: Current<'_>) {
        if !self.adjust(link, id, path) {
            return;
        }
        if self.has_room(link) || self.sessions[link].lossless.contains(id) {
            return self.announce(link, Announce::new(id, path, 0), current);
        }
        self.changed.set(id, current.value, current.stamp);
        let conflation = &mut self.sessions[link].conflation;
        conflation.unannounced.insert(id, path.clone());
        conflation.mark(id);
    }

    /// Does all of that but announce a new id, and says whether it is one.
    fn adjust(&mut self, link: LinkId, id: u32, path: &Path) -> bool {
        let session = &mut self.sessions[link];
        let had = session.membership(id);
        let wanted = session.wants(path, Some(id));
        let is_denied = wanted.is_none() && !session.may(Rights::SUBSCRIBE, path);
        if is_denied {
            session.set_named(id, None);
        }
        if had == wanted {
            return false;
        }
        session.set_membership(id, wanted);
        self.backlogs.note_interests();
        if let Some(conflate) = had {
            self.audiences.set(id, Member { link, conflate }, false);
        }
        if let Some(conflate) = wanted {
            self.audiences.set(id, Member { link, conflate }, true);
        }
        if had.is_none() {
            self.report_subscription(Occurred::Subscribed, link, path);
        } else if wanted.is_none() {
            self.report_subscription(Occurred::Unsubscribed, link, path);
            self.release(
                link,
                id,
                if is_denied { Tell::Revoked(id) } else { Tell::Unsubscribed(id) },
            );
        } else if session.conflation.unmark(id) {
            self.send_conflated(link, id);
        }
        if had == Some(true) {
            self.forget_change_if_unwanted(id);
        }
        had.is_none()
    }

    pub(super) fn forget_change_if_unwanted(&mut self, id: u32) {
        if self.changed.contains(id) && !self.audiences.of(id).iter().any(|member| member.conflate)
        {
            self.changed.remove(id);
        }
    }

    fn report_subscription(
        &mut self,
        event: fn(Path, Client) -> Occurred,
        link: LinkId,
        path: &Path,
    ) {
        if self.common.inbox.reports_subscriptions.load(Relaxed) {
            let event = event(path.clone(), self.sessions[link].client.clone());
            self.common.inbox.push(event, &mut self.links);
        }
    }

    /// Tells the subscriber that it no longer gets an id, if it knows the id.
    fn release(&mut self, link: LinkId, id: u32, notice: Tell) {
        let conflation = &mut self.sessions[link].conflation;
        conflation.unmark(id);
        if conflation.unannounced.remove(&id).is_none() {
            self.tell(link, notice);
        }
    }

    fn announce(&mut self, link: LinkId, announce: Announce, current: Current<'_>) {
        let id = announce.id;
        let conflation = &mut self.sessions[link].conflation;
        conflation.unmark(id);
        conflation.unannounced.remove(&id);
        self.tell(link, Tell::Announce(announce));
        let backlog = self.streams.send_value(link, id, current, &mut self.links);
        self.backlogs.note(link, backlog);
    }

    fn send_conflated(&mut self, link: LinkId, id: u32) {
        if let Some(path) = self.sessions[link].conflation.unannounced.remove(&id) {
            self.tell(link, Tell::Announce(Announce::new(id, &path, 0)));
        }
        let backlog = self.streams.send_value(link, id, self.changed.get(id), &mut self.links);
        self.backlogs.note(link, backlog);
    }
}
