//! The control-plane client of a service that is not itself a role: a broker, a relay or a node.
//! It keeps that service's standing at every replica, and puts its questions.

use super::{Directory, HOME, Notice, Reader, ReplicaId};
use crate::route::address::Advertised;
use crate::route::{Hub, LinkId, Links, Opened, Role};
use crate::{Error, ErrorKind, Pending, Reactor, Result};
use slotmap::SecondaryMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_identity::metrics::Page;
use tautline_identity::settings::Settings;
use tautline_protocol::key::PublicKey;
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::{Member, Query, Response};

/// It runs under the role's lock, so it should only leave a note.
pub(crate) type Callback<T> = Box<dyn FnOnce(Result<T>, &mut Links) + Send>;

pub(crate) struct Enrolment {
    links: Links,
    directory: Directory,
    reader: Reader<Callback<Response>>,
    /// What every replica is told when it connects: a `Join`, an `Attach`, or both.
    standing: Vec<Query>,
    /// The unanswered ones of those, or of `Leave`.
    awaited: Vec<(ReplicaId, u64)>,
    waiting: Vec<Callback<()>>,
    /// A replica has accepted all of the present standing.
    is_accepted: bool,
    is_leaving: bool,
    /// A `Join` to make anew at intervals.
    renewal: Option<(Instant, Duration, Rejoin)>,
    /// What each replica last listed, and who is told of all of them together.
    members: SecondaryMap<ReplicaId, Vec<Member>>,
    on_members: Option<Box<dyn Fn(Vec<Member>) + Send>>,
    /// The address under which it joins, and who is told when that changes.
    own: Option<(Advertised, OnMove)>,
}

/// It runs under the role's lock, so it should only leave a note.
type OnMove = Box<dyn Fn(SocketAddr) + Send>;

type Rejoin = Box<dyn FnMut() -> Member + Send>;

pub(crate) fn member(role: &str, address: SocketAddr) -> Member {
    Member { role: role.into(), address: address.to_string(), ..Member::default() }
}

impl Enrolment {
    pub fn start(settings: &Settings, reactor: &Reactor) -> Result<Arc<Hub<Self>>> {
        let mut links = Links::new(reactor.doorbells().len());
        let directory = Directory::new(settings, &mut links, Instant::now())?;
        let enrolment = Self {
            links,
            directory,
            reader: Reader::default(),
            standing: Vec::new(),
            awaited: Vec::new(),
            waiting: Vec::new(),
            is_accepted: false,
            is_leaving: false,
            renewal: None,
            members: SecondaryMap::new(),
            on_members: None,
            own: None,
        };
        Ok(Hub::start(reactor, enrolment))
    }

    /// Has every `Join` carry this address, which follows the host's.
    pub fn follow_address(&mut self, own: Advertised, on_move: OnMove, now: Instant) {
        self.own = Some((own, on_move));
        self.check_address(now);
    }

    fn check_address(&mut self, now: Instant) {
        let Some((own, on_move)) = &mut self.own else { return };
        if !own.follow(&self.directory.own_addresses()) {
            return;
        }
        tracing::info!("this server's address is now {}", own.address);
        on_move(own.address);
        // An attachment takes its address from the `Join` before it.
        for query in self.standing.clone() {
            self.stand(query, now);
        }
    }

    pub fn credentials(&self) -> tautline_identity::credentials::Credentials {
        self.directory.credentials.clone()
    }

    pub fn watch_members(&mut self, on_members: Box<dyn Fn(Vec<Member>) + Send>) {
        self.on_members = Some(on_members);
    }

    pub fn key(&self) -> PublicKey {
        self.directory.credentials.key.public()
    }

    /// Tells every replica, now and whenever it connects, in place of any earlier query of this kind.
    pub fn stand(&mut self, mut query: Query, now: Instant) {
        if let (Query::Join(member), Some((own, _))) = (&mut query, &self.own) {
            member.address = own.behind.unwrap_or(own.address).to_string();
        }
        match self
            .standing
            .iter_mut()
            .find(|other| std::mem::discriminant(&**other) == std::mem::discriminant(&query))
        {
            Some(earlier) => earlier.clone_from(&query),
            None => self.standing.push(query.clone()),
        }
        self.is_accepted = false;
        self.tell_all(&query, now);
    }

    /// Joins as what `member` gives, and again at each `interval`.
    pub fn join_repeatedly(&mut self, interval: Duration, mut member: Rejoin, now: Instant) {
        self.stand(Query::Join(member()), now);
        self.renewal = Some((now + interval, interval, member));
        self.links.tick_at(now + interval);
    }

    /// Calls back when a replica has accepted the standing or none can; once leaving, when all know.
    pub fn when_settled(&mut self, callback: Callback<()>) {
        self.waiting.push(callback);
        self.links.nudge();
    }

    pub fn ask(&mut self, query: Query, callback: Callback<Response>, now: Instant) {
        self.reader.read(callback, HOME, query, now, (&mut self.directory, &mut self.links), now);
    }

    fn tell_all(&mut self, query: &Query, now: Instant) {
        let up: Vec<_> = self
            .directory
            .replicas(HOME)
            .filter(|(_, replica)| replica.is_up())
            .map(|(id, _)| id)
            .collect();
        for replica in up {
            self.tell(replica, query.clone(), now);
        }
    }

    fn tell(&mut self, replica: ReplicaId, query: Query, now: Instant) {
        self.awaited.push((replica, self.directory.send(replica, query, &mut self.links, now)));
    }

    fn notice(&mut self, notice: Notice, now: Instant) {
        match notice {
            Notice::Up(replica) if !self.is_leaving => {
                self.check_address(now);
                for query in self.standing.clone() {
                    self.tell(replica, query, now);
                }
            }
            Notice::Response(replica, response)
                if response.id == 0 && !response.members.is_empty() =>
            {
                self.members.insert(replica, response.members);
                let all: std::collections::BTreeSet<_> =
                    self.members.values().flatten().cloned().collect();
                if let Some(tell) = &self.on_members {
                    tell(all.into_iter().collect());
                }
            }
            Notice::Down(replica) => {
                self.members.remove(replica);
                self.awaited.retain(|&(other, _)| other != replica);
                if let Some(cause) = self
                    .directory
                    .outage(HOME)
                    .filter(|_| std::mem::take(&mut self.is_accepted) && !self.is_leaving)
                {
                    tracing::warn!("new clients cannot be sent here for now: {cause}");
                }
            }
            Notice::Response(replica, response)
                if self.awaited.contains(&(replica, response.id)) =>
            {
                self.awaited.retain(|&awaited| awaited != (replica, response.id));
                match response.refusal {
                    Some(refusal) => {
                        self.directory.fail(replica, &refusal.into(), &mut self.links, now)
                    }
                    None if self.awaited.iter().any(|&(other, _)| other == replica) => {}
                    None => {
                        self.is_accepted |=
                            self.directory.replica(replica).is_some_and(|replica| replica.is_up())
                    }
                }
            }
            _ => {}
        }
    }
}

impl Hub<Enrolment> {
    fn settled(&self, reactor: &Reactor) -> Pending<()> {
        let (pending, promise) = Pending::new(reactor);
        self.with(|enrolment| {
            enrolment.when_settled(Box::new(move |result, links| promise.keep(result, links)))
        });
        pending
    }

    /// A server can start before its control plane, but not if that refuses it.
    pub fn await_joining(&self, reactor: &Reactor) -> Result<()> {
        match self.settled(reactor).wait() {
            Err(cause) if cause.kind() == ErrorKind::Unreachable => {
                tracing::warn!("waiting for {cause}");
                Ok(())
            }
            other => other,
        }
    }

    /// A hung control plane is not waited for: it drops the membership with its lease.
    pub fn leave(&self, reactor: &Reactor) {
        self.with(|enrolment| {
            enrolment.is_leaving = true;
            enrolment.tell_all(&Query::Leave(Empty {}), Instant::now());
        });
        let _ = self.settled(reactor).wait_timeout(Duration::from_secs(1));
    }
}

impl Role for Enrolment {
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }

    fn opened(&mut self, link: LinkId, opened: Opened, now: Instant) {
        self.directory.opened(link, &opened, &mut self.links, now);
    }

    fn received(&mut self, link: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        self.directory.received(link, plaintext, &mut self.links, now)
    }

    fn closed(&mut self, link: LinkId, cause: Error, now: Instant) {
        self.directory.closed(link, &cause, &mut self.links, now);
    }

    fn tick(&mut self, now: Instant) {
        if self.directory.tick(&mut self.links, now) {
            self.check_address(now);
        }
        self.reader.tick(&mut self.directory, &mut self.links, now);
        match self.renewal.take_if(|(at, ..)| *at <= now) {
            Some((_, interval, member)) if !self.is_leaving => {
                self.join_repeatedly(interval, member, now)
            }
            _ => self.renewal.iter().for_each(|&(at, ..)| self.links.tick_at(at)),
        }
    }

    fn work(&mut self, now: Instant) {
        while let Some(notice) = self.directory.notices.pop_front() {
            let other = self.reader.notice(notice, &mut self.directory, &mut self.links, now);
            if let Some(notice) = other {
                self.notice(notice, now);
            }
        }
        for (callback, _, answer) in self.reader.answers.drain(..) {
            callback(answer.map(|mut pieces| pieces.pop().unwrap_or_default()), &mut self.links);
        }
        if self.waiting.is_empty() {
            return;
        }
        let outcome = if self.is_leaving {
            self.awaited.is_empty().then_some(Ok(()))
        } else {
            self.is_accepted.then_some(Ok(())).or_else(|| self.directory.outage(HOME).map(Err))
        };
        if let Some(outcome) = outcome {
            self.waiting.drain(..).for_each(|callback| callback(outcome.clone(), &mut self.links));
        }
    }

    fn report(&self, page: &mut Page) {
        self.directory.report(page);
    }

    fn stopped(&mut self) {
        self.waiting.clear();
    }
}
