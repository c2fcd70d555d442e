//! A server's membership of its cluster: it joins every replica, and is pushed the member list.

use super::{Directory, HOME, Notice, ReplicaId};
use crate::pending::Promise;
use crate::route::{LinkId, Links, Opened, Role};
use crate::{Error, ErrorKind, Result};
use slotmap::SecondaryMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use tautline_identity::settings::Settings;
use tautline_protocol::key;
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::{Member, Query};

/// The secret that a server shares with the control plane, for its tickets.
pub(crate) type Secret = [u8; 32];

/// The role of a server that has no other links.
pub(crate) struct Enrolment {
    links: Links,
    directory: Directory,
    member: Member,
    /// The unanswered `Join` or `Leave` at each replica.
    awaited: SecondaryMap<ReplicaId, u64>,
    waiting: Vec<Promise<()>>,
    has_joined: bool,
    is_leaving: bool,
    /// When to replace the secret, and how often.
    rotation: Option<(Instant, Duration)>,
    on_secret: Box<dyn FnMut(&Secret) + Send>,
}

impl Enrolment {
    /// `on_secret` gets each secret before the control plane does.
    pub fn new(
        settings: &Settings,
        role: &str,
        address: SocketAddr,
        rotation: Option<Duration>,
        on_secret: Box<dyn FnMut(&Secret) + Send>,
        cores: usize,
    ) -> Result<Self> {
        let (mut links, now) = (Links::new(cores), Instant::now());
        let directory = Directory::new(settings, &mut links, now)?;
        let member =
            Member { role: role.into(), address: address.to_string(), ..Member::default() };
        let (awaited, waiting, has_joined, is_leaving) = Default::default();
        let rotation = rotation.map(|interval| (now + interval, interval));
        let mut enrolment = Self {
            links,
            directory,
            member,
            awaited,
            waiting,
            has_joined,
            is_leaving,
            rotation,
            on_secret,
        };
        enrolment.replace_secret(now);
        Ok(enrolment)
    }

    /// Resolves when a replica has accepted it, or none can.
    pub fn await_joining(&mut self, promise: Promise<()>) {
        self.waiting.push(promise);
        self.links.nudge();
    }

    /// Resolves when every replica that is up has taken it off the list.
    pub fn leave(&mut self, promise: Promise<()>) {
        self.is_leaving = true;
        self.tell_all(&Query::Leave(Empty {}), Instant::now());
        self.await_joining(promise);
    }

    fn replace_secret(&mut self, now: Instant) {
        let secret = key::random();
        (self.on_secret)(&secret);
        self.member.secret = secret.into();
        self.tell_all(&Query::Join(self.member.clone()), now);
        self.rotation.inspect(|&(at, _)| self.links.tick_at(at));
    }

    fn tell_all(&mut self, query: &Query, now: Instant) {
        let up: Vec<_> = self
            .directory
            .replicas(HOME)
            .filter(|(_, replica)| replica.is_up())
            .map(|(id, _)| id)
            .collect();
        up.into_iter().for_each(|replica| self.tell(replica, query.clone(), now));
    }

    fn tell(&mut self, replica: ReplicaId, query: Query, now: Instant) {
        self.awaited.insert(replica, self.directory.send(replica, query, &mut self.links, now));
    }

    fn notice(&mut self, notice: Notice, now: Instant) {
        match notice {
            Notice::Up(replica) if !self.is_leaving => {
                self.tell(replica, Query::Join(self.member.clone()), now)
            }
            Notice::Down(replica) => {
                self.awaited.remove(replica);
                if let Some(cause) = self
                    .directory
                    .outage(HOME)
                    .filter(|_| std::mem::take(&mut self.has_joined) && !self.is_leaving)
                {
                    tracing::warn!(
                        "new clients cannot find this {} for now: {cause}",
                        self.member.role
                    );
                }
            }
            Notice::Response(replica, response)
                if self.awaited.get(replica) == Some(&response.id) =>
            {
                self.awaited.remove(replica);
                match response.refusal {
                    Some(refusal) => {
                        self.directory.fail(replica, &refusal.into(), &mut self.links, now)
                    }
                    None => self.has_joined = true,
                }
            }
            _ => {}
        }
    }
}

impl Role for Enrolment {
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }

    fn opened(&mut self, link: LinkId, _: Opened, now: Instant) {
        self.directory.opened(link, &mut self.links, now);
    }

    fn received(&mut self, link: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        self.directory.received(link, plaintext, &mut self.links, now)
    }

    fn closed(&mut self, link: LinkId, cause: Error, now: Instant) {
        self.directory.closed(link, &cause, &mut self.links, now);
    }

    fn tick(&mut self, now: Instant) {
        self.directory.tick(&mut self.links, now);
        match &mut self.rotation {
            Some((at, interval)) if *at <= now && !self.is_leaving => {
                *at = now + *interval;
                self.replace_secret(now);
            }
            Some((at, _)) if now < *at => self.links.tick_at(*at),
            _ => {}
        }
    }

    fn work(&mut self, now: Instant) {
        while let Some(notice) = self.directory.notices.pop_front() {
            self.notice(notice, now);
        }
        let outcome = match self.is_leaving {
            _ if self.waiting.is_empty() => None,
            true => self.awaited.is_empty().then_some(Ok(())),
            false => {
                self.has_joined.then_some(Ok(())).or_else(|| self.directory.outage(HOME).map(Err))
            }
        };
        if let Some(outcome) = outcome {
            self.waiting
                .drain(..)
                .for_each(|promise| promise.keep(outcome.clone(), &mut self.links));
        }
    }

    fn stopped(&mut self) {
        self.waiting.clear();
    }
}

/// Waits for the first join. A server can start before its control plane, but not if it is refused.
pub(crate) fn tolerate_outage(joined: Result<()>) -> Result<()> {
    match joined {
        Err(cause) if cause.kind() == ErrorKind::Unreachable => {
            tracing::warn!("waiting for {cause}");
            Ok(())
        }
        other => other,
    }
}
