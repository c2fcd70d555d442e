//! A publisher's dealings with everyone but its subscribers: it keeps the names at the control
//! plane, keeps its place at a broker or an edge, and leads the shutdown.

use super::common::Common;
use super::cores::Shards;
use super::direct::Direct;
use super::uplink::Uplink;
use crate::broker::listener::{Listener, Parts};
use crate::pending::Promise;
use crate::reactor::workers;
use crate::resolver::{Directory, Notice, Registrar};
use crate::route::{LinkId, Links, Opened, Role, address};
use crate::{Error, ErrorKind, Path, Result};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::{Duration, Instant};
use tautline_identity::metrics::Page;
use tautline_identity::settings::Settings;
use tautline_protocol::path_map::PathMap;

/// The longest wait for the control plane in a shutdown.
const COURTESY: Duration = Duration::from_secs(1);
/// How often the log's memory is looked over while it is being written.
const TIDY_INTERVAL: Duration = Duration::from_secs(2);

pub(super) struct Registration {
    pub links: Links,
    pub directory: Directory,
    pub registrar: Registrar,
    pub shards: Shards,
    /// Its own port, if it listens.
    pub direct: Option<Direct>,
    /// Its place at a broker, if it is reached through one.
    pub listener: Option<Listener>,
    /// Its link to an edge, if it publishes through one.
    pub uplink: Option<Uplink>,
    common: Arc<Common>,
    shutdown: Shutdown,
    /// The flushes that wait without a timer of their own.
    alarms: Vec<(Instant, Waker)>,
    /// When to tidy, and where the log ended when that was decided.
    tidy: Option<(Instant, u64)>,
}

#[derive(Default)]
struct Shutdown {
    phase: Phase,
    /// The shards that have said goodbye to all their subscribers, or given them up.
    shards_left: usize,
    abandoned: usize,
    promises: Vec<Promise<()>>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Serving,
    /// Since then, subscribers that were waiting for the newest names get the chance to connect.
    Admitting(Instant),
    Leaving(Instant),
    Over,
}

impl Registration {
    /// The shards are started only once nothing can fail.
    pub fn new(
        settings: &Settings,
        common: Arc<Common>,
        start: impl FnOnce() -> Shards,
    ) -> Result<Self> {
        let now = Instant::now();
        let mut links = Links::new(1);
        let directory = Directory::new(settings, &mut links, now)?;
        Ok(Self {
            links,
            directory,
            registrar: Registrar::new(now),
            shards: start(),
            direct: None,
            listener: None,
            uplink: None,
            common,
            shutdown: Shutdown::default(),
            alarms: Vec::new(),
            tidy: None,
        })
    }

    /// The listener at a broker or the uplink, with what either works with.
    pub fn parts(&mut self) -> (Option<&mut Listener>, Option<&mut Uplink>, Parts<'_>) {
        let parts = Parts {
            links: &mut self.links,
            directory: &mut self.directory,
            registrar: &mut self.registrar,
        };
        (self.listener.as_mut(), self.uplink.as_mut(), parts)
    }

    fn with_direct(&mut self, work: impl FnOnce(&mut Direct, &mut Parts<'_>)) {
        let is_leaving = self.is_leaving();
        let Self { direct: Some(direct), links, directory, registrar, .. } = self else { return };
        if !is_leaving {
            work(direct, &mut Parts { links, directory, registrar });
        }
    }

    fn look_up_advertised_name(&mut self, now: Instant) {
        let due = self.direct.as_mut().and_then(|direct| direct.due_lookup(&mut self.links, now));
        let Some(name) = due else { return };
        let common = self.common.clone();
        workers::LOOKUPS.spawn(move || {
            let found = address::resolve_as_others_do(&name);
            common.tell_registration(|registration, now| {
                registration.with_direct(|direct, parts| direct.looked_up(found, parts, now));
            });
        });
    }

    /// An edge would only ignore such a path.
    pub fn check_may_publish(&self, path: &Path) -> Result<()> {
        if self.uplink.as_ref().is_some_and(|uplink| uplink.forbids(path)) {
            let cause = format!("cannot publish {path}: permission to publish is denied");
            return Err(Error::new(ErrorKind::Denied, cause));
        }
        Ok(())
    }

    pub fn note_name(&mut self, path: &Path, is_removed: bool) {
        if let Some(uplink) = self.uplink.as_mut().filter(|_| is_removed) {
            uplink.note_unpublished(path);
        }
        if !self.common.is_mirror {
            self.registrar.change(path, (false, is_removed), &self.directory, &mut self.links);
        }
    }

    pub fn claim(&mut self, root: &Path) -> Result<()> {
        self.common.check_open()?;
        if !self.common.defaults.lock().roots.insert(root.clone()) {
            let cause = format!("{root} is already a default subtree here");
            return Err(Error::new(ErrorKind::AlreadyPublished, cause));
        }
        self.registrar.change(root, (true, false), &self.directory, &mut self.links);
        Ok(())
    }

    pub fn disclaim(&mut self, root: &Path) {
        self.common.defaults.lock().roots.remove(root);
        self.registrar.change(root, (true, true), &self.directory, &mut self.links);
    }

    /// A session through a broker has found the broker's host to be silent.
    pub fn doubt_broker(&mut self, cause: &Error, now: Instant) {
        if let (Some(listener), _, parts) = self.parts() {
            listener.give_up(cause, parts, now);
        }
    }

    pub fn add_barrier(&mut self, promise: Promise<()>) {
        if !self.is_leaving() {
            self.registrar.add_barrier(promise, &mut self.links);
        }
    }

    pub fn withdraw_names(&mut self, now: Instant) {
        self.registrar.leave(&mut self.directory, &mut self.links, now);
    }

    pub fn wake_at(&mut self, at: Instant, waker: Waker) {
        self.alarms.retain(|(_, other)| !other.will_wake(&waker));
        self.alarms.push((at, waker));
        self.links.tick_at(at);
    }

    pub fn tidy_later(&mut self, now: Instant) {
        self.tidy = Some((now + TIDY_INTERVAL, self.common.log.head()));
        self.links.tick_at(now + TIDY_INTERVAL);
    }

    /// Once the log has gone quiet, no flush will trim it or use its spare segments.
    fn tidy(&mut self, earlier_head: u64, now: Instant) {
        let common = &*self.common;
        let head = common.log.head();
        let is_quiet = head - earlier_head < 1 << 10;
        let Some(mut table) = common.table.try_lock().filter(|_| is_quiet) else {
            return self.tidy_later(now);
        };
        let is_more_left = common.trim(&mut table, head);
        if is_more_left {
            // A segment is trimmed once every reader has read something after it.
            table.append_barrier(&common.log);
            self.shards.iter().for_each(|shard| shard.alert());
        }
        drop(table);
        if common.log.free_spares() >= 1 << 20 {
            crate::reactor::release_free_memory();
        }
        common.will_tidy.store(is_more_left, Relaxed);
        if is_more_left {
            self.tidy_later(now);
        }
    }

    fn register(&mut self, now: Instant) {
        let table = self.common.table.lock();
        let defaults = self.common.defaults.lock();
        let no_names = PathMap::default();
        let names = if self.common.is_mirror { &no_names } else { &table.ids };
        self.registrar.work((names, &defaults.roots), &mut self.directory, &mut self.links, now);
    }
}

/// The orderly end: let in who is on the way, withdraw the names, deliver, say goodbye.
impl Registration {
    pub fn is_leaving(&self) -> bool {
        matches!(self.shutdown.phase, Phase::Leaving(_) | Phase::Over)
    }

    pub fn shut_down(&mut self, promise: Promise<()>, now: Instant) {
        self.shutdown.promises.push(promise);
        match self.shutdown.phase {
            Phase::Serving => self.enter(Phase::Admitting(now)),
            Phase::Over => self.finish(),
            _ => {}
        }
        self.links.nudge();
    }

    fn enter(&mut self, phase: Phase) {
        if std::mem::replace(&mut self.shutdown.phase, phase) != Phase::Serving {
            return;
        }
        self.common.close();
        self.common.inbox.close(&mut self.links);
        self.links.wake(self.alarms.drain(..).map(|(_, waker)| waker));
        if let Some(uplink) = &mut self.uplink {
            uplink.stop_dialling();
        }
    }

    pub fn shard_left(&mut self, abandoned: usize) {
        self.shutdown.shards_left += 1;
        self.shutdown.abandoned += abandoned;
    }

    fn advance_shutdown(&mut self, now: Instant) {
        if let Phase::Admitting(since) = self.shutdown.phase {
            let until = if self.registrar.is_settled(&self.directory) {
                self.registrar.expects_subscribers(now).unwrap_or(now).min(since + 2 * COURTESY)
            } else {
                since + COURTESY
            };
            if now < until {
                return self.links.tick_at(until);
            }
            self.leave(now);
        }
        let Phase::Leaving(since) = self.shutdown.phase else { return };
        if self.shutdown.shards_left < self.shards.len() {
            return;
        }
        if self.registrar.has_left() || now >= since + COURTESY {
            self.finish();
        } else {
            self.links.tick_at(since + COURTESY);
        }
    }

    fn leave(&mut self, now: Instant) {
        self.enter(Phase::Leaving(now));
        self.links.stop_listening();
        if let Some(listener) = &mut self.listener {
            listener.stop(&mut self.links);
        }
        self.withdraw_names(now);
        for shard in self.shards.iter() {
            shard.post(|shard, now| shard.leave(now));
        }
    }

    pub fn finish(&mut self) {
        if self.shutdown.phase != Phase::Over && self.shutdown.shards_left < self.shards.len() {
            self.shutdown.abandoned += self.common.totals.sessions.load(Relaxed);
        }
        self.enter(Phase::Over);
        self.links.stop();
        for shard in self.shards.iter() {
            shard.post(|shard, _| shard.links.stop());
        }
        let result = match self.shutdown.abandoned {
            0 => Ok(()),
            count => Err(Error::new(
                ErrorKind::TimedOut,
                format!("{count} of the subscribers did not take the last updates"),
            )),
        };
        for promise in self.shutdown.promises.drain(..) {
            promise.keep(result.clone(), &mut self.links);
        }
    }
}

impl Role for Registration {
    const RUNS_AT_EVERY_RING: bool = false;

    fn links(&mut self) -> &mut Links {
        &mut self.links
    }

    fn opened(&mut self, link: LinkId, opened: Opened, now: Instant) {
        if self.directory.owns(link) {
            self.directory.opened(link, &opened, &mut self.links, now);
        }
    }

    fn received(&mut self, link: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        match self.parts() {
            (Some(listener), _, parts) if listener.owns(link) => {
                listener.received(plaintext, parts, now)
            }
            (.., parts) => parts.directory.received(link, plaintext, parts.links, now),
        }
    }

    fn closed(&mut self, link: LinkId, cause: Error, now: Instant) {
        match self.parts() {
            (Some(listener), _, parts) if listener.owns(link) => {
                listener.closed(&cause, parts, now)
            }
            (.., parts) if parts.directory.owns(link) => {
                parts.directory.closed(link, &cause, parts.links, now)
            }
            _ => {}
        }
    }

    fn tick(&mut self, now: Instant) {
        match self.parts() {
            (Some(listener), _, parts) => listener.tick(parts, now),
            (_, Some(uplink), parts) => uplink.tick(parts, now),
            _ => {}
        }
        if self.directory.tick(&mut self.links, now) {
            self.with_direct(Direct::follow_host);
        }
        self.look_up_advertised_name(now);
        let names = self.common.table.lock().ids.len();
        self.registrar.drop_laggards(names, &mut self.directory, &mut self.links, now);
        self.registrar.dirty = true;
        self.links.wake(self.alarms.extract_if(.., |(at, _)| *at <= now).map(|(_, waker)| waker));
        if let Some((_, head)) = self.tidy.take_if(|(at, _)| *at <= now) {
            self.tidy(head, now);
        }
        let alarms = self.alarms.iter().map(|&(at, _)| at);
        if let Some(at) = alarms.chain(self.tidy.map(|(at, _)| at)).min() {
            self.links.tick_at(at);
        }
    }

    fn work(&mut self, now: Instant) {
        while let Some(notice) = self.directory.notices.pop_front() {
            if let Notice::Up(_) = notice {
                self.with_direct(Direct::follow_host);
                for shard in self.shards.iter() {
                    shard.post(|shard, now| shard.sweep_by(now));
                }
            }
            let notice = match self.parts() {
                (Some(listener), _, parts) => listener.notice(notice, parts, now),
                (_, Some(uplink), parts) => uplink.notice(notice, parts, now),
                _ => Some(notice),
            };
            if let Some(notice) = notice {
                self.registrar.notice(notice, &mut self.directory, &mut self.links, now);
            }
        }
        match self.parts() {
            (Some(listener), _, parts) => listener.work(parts, now),
            (_, Some(uplink), parts) => uplink.work(parts, now),
            _ => {}
        }
        if let Some(uplink) = self.uplink.as_mut().filter(|uplink| uplink.has_new_access()) {
            uplink.check_paths(self.common.table.lock().ids.from("").map(|(path, _)| path));
        }
        if self.registrar.dirty {
            self.register(now);
        }
        self.advance_shutdown(now);
    }

    fn report(&self, page: &mut Page) {
        self.directory.report(page);
        self.registrar.report(page);
        if let Some(uplink) = &self.uplink {
            uplink.report(page);
        }
        page.single(
            "published_paths",
            "Paths that are published.",
            self.common.table.lock().ids.len(),
        );
    }

    fn stopped(&mut self) {
        self.withdraw_names(Instant::now());
        self.finish();
    }
}
