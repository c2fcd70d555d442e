//! The publisher's state machine: its names, its sessions and their timers.

use super::Client;
use super::events::Inbox;
use super::flush::Wait;
use super::session::{Session, weight};
use super::shutdown::Shutdown;
use super::table::{Key, Member, Table};
use super::uplink::Uplink;
use crate::broker::listener::{Listener, Parts};
use crate::pending::Promise;
use crate::resolver::{Directory, HOME, Notice, Registrar};
use crate::route::{LinkId, Links, Opened, Role};
use crate::{Error, ErrorKind, Path, Reactor, Result};
use ahash::AHashSet;
use slotmap::SecondaryMap;
use smallvec::SmallVec;
use std::collections::BTreeSet;
use std::task::{Poll, Waker, ready};
use std::time::{Duration, Instant};
use tautline_identity::metrics::{self, Page};
use tautline_identity::settings::{self, Settings};
use tautline_protocol::item;
use tautline_protocol::limits::{CONTROL_MESSAGE_BYTES, FRAME_BYTES, SESSION_MESSAGE_BYTES};
use tautline_protocol::message::session::{Tell, ToPublisher, ToSubscriber};
use tautline_protocol::message::{Code, Empty, Refusal};
use tautline_protocol::path_map::PathMap;
use tautline_protocol::pattern_map::PatternMap;
use tautline_protocol::rights::Rights;

/// The memory that all sessions together may hold in messages that have not fully arrived.
const MAX_PARTIAL_BYTES: usize = 512 << 20;

pub(super) struct State {
    pub links: Links,
    pub table: Table,
    pub sessions: SecondaryMap<LinkId, Session>,
    pub settings: settings::Publisher,
    /// The sessions whose backlog has reached the limit and not yet drained.
    pub full: Vec<LinkId>,
    pub flushers: Vec<Waker>,
    pub wake_flushers_at: Option<Instant>,
    /// Who would want a path if it were published: wildcards, and paths that are not.
    pub interest: PatternMap<SmallVec<[LinkId; 2]>>,
    pub defaults: BTreeSet<Path>,
    /// The paths for which the application holds or has yet to see a demand.
    pub demands: AHashSet<Path>,
    pub inbox: Inbox,
    pub directory: Directory,
    pub registrar: Registrar,
    /// Its place at a broker, if it is reached through one.
    pub listener: Option<Listener>,
    /// Its link to an edge, if it publishes through one.
    pub uplink: Option<Uplink>,
    /// It is an edge's mirror, so its names are not its own to register.
    pub is_mirror: bool,
    pub shutdown: Shutdown,
    scheduled: Vec<LinkId>,
    sweep_at: Option<Instant>,
    partial_bytes: usize,
}

impl State {
    /// A publisher that nobody can reach yet.
    pub fn new(settings: &Settings, reactor: &Reactor, now: Instant) -> Result<Self> {
        if settings.publisher.backlog_bytes == 0
            || settings.publisher.heartbeat.0 < Duration::from_millis(1)
        {
            return Err(Error::new(
                ErrorKind::Config,
                "publisher.backlog_bytes and publisher.heartbeat must be above zero",
            ));
        }
        let mut links = Links::new(reactor.doorbells().len());
        let (directory, registrar, settings) = (
            Directory::new(settings, &mut links, now)?,
            Registrar::new(now),
            settings.publisher.clone(),
        );
        let (table, sessions, full, flushers, wake_flushers_at, interest, defaults, demands) =
            Default::default();
        let (inbox, listener, uplink, is_mirror, shutdown, scheduled, sweep_at, partial_bytes) =
            Default::default();
        Ok(Self {
            links,
            table,
            sessions,
            settings,
            full,
            flushers,
            wake_flushers_at,
            interest,
            defaults,
            demands,
            inbox,
            directory,
            registrar,
            listener,
            uplink,
            is_mirror,
            shutdown,
            scheduled,
            sweep_at,
            partial_bytes,
        })
    }

    /// The listener, if `link` is its own or is not given.
    fn listener(&mut self, link: Option<LinkId>) -> Option<(&mut Listener, Parts<'_>)> {
        let listener = self
            .listener
            .as_mut()
            .filter(|listener| link.is_none_or(|link| listener.owns(link)))?;
        Some((
            listener,
            Parts {
                links: &mut self.links,
                directory: &mut self.directory,
                registrar: &mut self.registrar,
            },
        ))
    }

    pub fn publish(
        &mut self,
        path: &Path,
        value: &[u8],
        wait: &mut Wait,
        waker: Option<&Waker>,
    ) -> Poll<Result<Key>> {
        self.check_serving()?;
        if !self.full.is_empty() {
            ready!(self.make_room(
                wait,
                waker,
                |state, link| state.sessions[link].wants(path, None) == Some(false)
            ));
        }
        // An edge would only ignore it.
        if self
            .uplink
            .iter()
            .flat_map(|uplink| &uplink.access)
            .any(|access| !access.allows(path, Rights::PUBLISH))
        {
            return Poll::Ready(Err(Error::new(
                ErrorKind::Denied,
                format!("cannot publish {path}: permission to publish is denied"),
            )));
        }
        Poll::Ready(self.insert(path, value))
    }

    pub fn insert(&mut self, path: &Path, value: &[u8]) -> Result<Key> {
        let key = self.table.insert(path, value)?;
        if !self.is_mirror {
            self.registrar.change(path, (false, false), &self.directory, &mut self.links);
        }
        let mut interested = SmallVec::<[LinkId; 8]>::new();
        self.interest.matching(path, |links| interested.extend_from_slice(links));
        if !interested.is_empty() {
            self.interest.remove(path);
        }
        for link in interested {
            let session = &mut self.sessions[link];
            if let Some(request) = session.requests.remove(path) {
                session.request_count -= 1;
                session.set_named(key.id, Some(request.conflate));
            }
            self.reconcile(link, key.id);
            let (served, session) =
                (self.table.membership(key.id, link).is_some(), &mut self.sessions[link]);
            if let Some(request) = session.demanded.remove(path) {
                session.speculative_bytes -= weight(path);
                self.answer(
                    link,
                    request,
                    (!served)
                        .then(|| Refusal::new(Code::Denied, "permission to subscribe is denied")),
                );
            }
        }
        Ok(key)
    }

    pub fn unpublish(&mut self, id: u32) {
        // The goodbye unpublishes everything, after the last values.
        if !self.is_leaving() {
            self.remove(id, Tell::Unpublished(id));
        }
    }

    pub fn remove(&mut self, id: u32, notice: Tell) {
        let path = self.table.path(id).clone();
        for Member { link, .. } in self.table.audience(id).to_vec() {
            let room = self.has_room(link);
            let session = &mut self.sessions[link];
            // A subscription to the path itself stays, and misses nothing if the path returns.
            let lingers = session
                .set_named(id, None)
                .is_some_and(|conflate| session.hold(&path.clone().into(), conflate));
            if (room || !session.conflation.unannounced.contains(id))
                && session.conflation.unmark(id)
            {
                self.send_conflated(link, id);
            }
            self.release(link, id, notice.clone());
            if lingers {
                self.add_interest(link, &path.clone().into());
            }
        }
        self.table.dismiss(id);
        self.table.remove(id);
        if !self.is_mirror {
            self.registrar.change(&path, (false, true), &self.directory, &mut self.links);
        }
    }

    pub fn claim(&mut self, root: &Path) -> Result<()> {
        self.check_serving()?;
        if !self.defaults.insert(root.clone()) {
            return Err(Error::new(
                ErrorKind::AlreadyPublished,
                format!("{root} is already a default subtree here"),
            ));
        }
        self.registrar.change(root, (true, false), &self.directory, &mut self.links);
        Ok(())
    }

    pub fn disclaim(&mut self, root: &Path) {
        self.defaults.remove(root);
        self.registrar.change(root, (true, true), &self.directory, &mut self.links);
    }

    pub fn await_registration(&mut self, promise: Promise<()>) {
        if !self.is_leaving() {
            self.registrar.add_barrier(promise, &mut self.links);
        }
    }

    pub fn tell(&mut self, link: LinkId, tell: Tell) {
        self.links.send(link, &ToSubscriber::from(tell));
    }

    /// Has a core [pump](State::pump) the session soon.
    pub fn schedule(&mut self, link: LinkId) {
        if !std::mem::replace(&mut self.sessions[link].scheduled, true) {
            self.scheduled.push(link);
            self.links.nudge();
        }
    }

    /// Ends a session, with the reason if that does not have to queue behind a long backlog.
    pub fn refuse(&mut self, link: LinkId, refusal: Refusal) {
        metrics::refused(refusal.code());
        if self.links.backlog(link) <= FRAME_BYTES {
            self.tell(link, Tell::Refused(refusal));
            self.links.dismiss(link);
        } else {
            self.links.abort(link);
        }
        self.end_session(link);
    }

    pub fn end_session(&mut self, link: LinkId) {
        let Some(session) = self.sessions.get_mut(link) else { return };
        for id in std::mem::take(&mut session.held).iter() {
            let conflate = self.table.membership(id, link) == Some(true);
            self.table.set_membership(id, Member { link, conflate }, false);
            self.report_subscription(link, id, false);
        }
        self.sessions[link]
            .gated
            .keys()
            .cloned()
            .collect::<Vec<_>>()
            .iter()
            .for_each(|pattern| self.ungate(link, pattern));
        let Some(session) = self.sessions.remove(link) else { return };
        if self.is_uplink(link) {
            self.uplink_failed(crate::route::tcp::broken("the session has ended"), Instant::now());
        }
        session.requests.for_each(|request| self.drop_interest(link, &request.pattern));
        self.partial_bytes -= session.partial_bytes;
        self.full.retain(|&other| other != link);
        self.wake_flushers();
        self.links.release_memory_soon();
    }

    pub fn sweep_by(&mut self, at: Instant) {
        self.sweep_at = Some(self.sweep_at.map_or(at, |earlier| earlier.min(at)));
        self.links.tick_at(at);
    }

    /// Sends heartbeats and enforces grants. A heartbeat goes early if that saves a sweep.
    fn sweep(&mut self, now: Instant) {
        for link in self.sessions.keys().collect::<Vec<_>>() {
            match self.check_grants(link, now) {
                Ok(again) => again.into_iter().for_each(|at| self.sweep_by(at)),
                Err(refusal) => self.refuse(link, refusal),
            }
            let Some(session) = self.sessions.get_mut(link).filter(|session| !session.said_goodbye)
            else {
                continue;
            };
            let due = session.heartbeat_at <= now + session.heartbeat / 4;
            session.heartbeat_at = if due { now + session.heartbeat } else { session.heartbeat_at };
            let next = session.heartbeat_at;
            self.sweep_by(next);
            if due && self.links.backlog(link) == 0 {
                self.tell(link, Tell::Heartbeat(Empty {}));
            }
        }
    }

    fn take_asks(&mut self, link: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        let mut taken = 0;
        while let Some(session) = self.sessions.get(link) {
            let limit =
                if session.lacks_grant() { CONTROL_MESSAGE_BYTES } else { SESSION_MESSAGE_BYTES };
            let Some((message, length)) =
                item::next_message::<ToPublisher>(&plaintext[taken..], limit)?
            else {
                break;
            };
            taken += length;
            if let Some(ask) = message.ask.filter(|_| !session.said_goodbye) {
                self.asked(link, ask, now)?;
            }
        }
        if let Some(session) = self.sessions.get_mut(link) {
            let partial = plaintext.len() - taken;
            self.partial_bytes = self.partial_bytes + partial
                - std::mem::replace(&mut session.partial_bytes, partial);
            if partial > CONTROL_MESSAGE_BYTES && self.partial_bytes > MAX_PARTIAL_BYTES {
                self.refuse(
                    link,
                    Refusal::new(Code::Limit, "too many large writes are arriving at once"),
                );
            }
        }
        self.pump(link, now);
        Ok(taken)
    }
}

impl Role for State {
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }

    fn opened(&mut self, link: LinkId, opened: Opened, now: Instant) {
        if self.directory.owns(link) {
            return self.directory.opened(link, &mut self.links, now);
        } else if self
            .listener
            .as_mut()
            .is_some_and(|listener| !listener.settled(link) && listener.owns(link))
        {
            return;
        }
        let (client, heartbeat) =
            (Client::new(opened.address, opened.route), self.settings.heartbeat.0);
        self.sessions.insert(
            link,
            Session::new(
                client,
                opened.peer,
                self.directory.needs_grants() && !self.is_uplink(link),
                heartbeat,
                now,
            ),
        );
        if self.directory.cluster(HOME).root.is_none() {
            self.refuse(
                link,
                Refusal::new(Code::Other, "the publisher has not reached its control plane yet"),
            );
        } else if self.sessions.len() > self.settings.max_subscribers {
            self.refuse(
                link,
                Refusal::new(Code::Limit, "the publisher has as many subscribers as it allows"),
            );
        } else {
            self.sweep_by(now + heartbeat.min(Duration::from_secs(10)));
            self.say_goodbye_if_done(link);
        }
    }

    fn received(&mut self, link: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        if let Some((listener, parts)) = self.listener(Some(link)) {
            return listener.received(plaintext, parts, now);
        }
        match self.directory.owns(link) {
            true => self.directory.received(link, plaintext, &mut self.links, now),
            false => self.take_asks(link, plaintext, now),
        }
    }

    fn drained(&mut self, link: LinkId, now: Instant) {
        if let Some(session) = self.sessions.get_mut(link) {
            session.progress_at = now;
            self.note_drained(link);
            self.pump(link, now);
        }
    }

    fn closed(&mut self, link: LinkId, cause: Error, now: Instant) {
        if self.directory.owns(link) {
            self.directory.closed(link, &cause, &mut self.links, now);
        } else if self.is_uplink(link) {
            self.uplink_failed(cause, now);
            self.end_session(link);
        } else if let Some(session) = self.sessions.get(link) {
            tracing::debug!("the session of {} has ended: {cause}", session.client);
            self.end_session(link);
        } else if let Some((listener, parts)) = self.listener(None)
            && !listener.settled(link)
            && listener.owns(link)
        {
            listener.closed(&cause, parts, now);
        }
    }

    fn tick(&mut self, now: Instant) {
        if let Some((listener, parts)) = self.listener(None) {
            listener.tick(parts, now);
        }
        self.tick_uplink(now);
        self.directory.tick(&mut self.links, now);
        self.registrar.drop_laggards(
            self.table.ids.len(),
            &mut self.directory,
            &mut self.links,
            now,
        );
        self.registrar.dirty = true;
        if self.sweep_at.take_if(|at| *at <= now).is_some() {
            self.sweep(now);
        }
        if self.wake_flushers_at.is_some_and(|at| at <= now) {
            self.wake_flushers();
        }
        self.sweep_at
            .into_iter()
            .chain(self.wake_flushers_at)
            .for_each(|at| self.links.tick_at(at));
    }

    fn work(&mut self, now: Instant) {
        while let Some(notice) = self.directory.notices.pop_front() {
            if let Notice::Up(_) = notice {
                self.sweep_by(now);
            }
            let notice = match self.listener(None) {
                Some((listener, parts)) => listener.notice(notice, parts, now),
                None => self.uplink_notice(notice, now),
            };
            notice.into_iter().for_each(|notice| {
                self.registrar.notice(notice, &mut self.directory, &mut self.links, now)
            });
        }
        if let Some((listener, parts)) = self.listener(None) {
            listener.work(parts, now);
        }
        self.work_uplink(now);
        if self.registrar.dirty {
            let no_names = self.is_mirror.then(PathMap::default);
            self.registrar.work(
                (no_names.as_ref().unwrap_or(&self.table.ids), &self.defaults),
                &mut self.directory,
                &mut self.links,
                now,
            );
        }
        let count = self.scheduled.len();
        for at in 0..count {
            let link = self.scheduled[at];
            self.sessions.get_mut(link).into_iter().for_each(|session| session.scheduled = false);
            self.pump(link, now);
        }
        self.scheduled.drain(..count);
        if !self.is_serving() {
            self.advance_shutdown(now);
        }
    }

    fn report(&self, page: &mut Page) {
        let backlog = self.sessions.keys().map(|link| self.links.backlog(link)).sum();
        page.single("backlog_bytes", "Bytes that wait to be sent to subscribers.", backlog);
        page.single(
            "full_subscribers",
            "Subscribers whose backlog has reached its limit.",
            self.full.len(),
        );
        page.single("published_paths", "Paths that are published.", self.table.ids.len());
        let routes = self
            .sessions
            .values()
            .map(|session| (format!(r#"route="{}""#, session.client.route), 1));
        page.family("subscribers", "Sessions with subscribers.", routes);
    }

    fn stopped(&mut self) {
        self.registrar.leave(&mut self.directory, &mut self.links, Instant::now());
        self.finish();
    }
}
