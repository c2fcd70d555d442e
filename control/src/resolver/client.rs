//! One connected client: its rights, what it holds, and the serving of its requests.

use super::list::Listing;
use super::mailbox::Mailbox;
use super::quotas::past_limit_for_now;
use super::resolve::{Piece, Resolution};
use super::store::{ClientId, Life, Membership, Slot};
use super::{PIECE_PATHS, Resolver};
use crate::permissions::Caller;
use ahash::AHashSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Instant, UNIX_EPOCH};
use tautline_identity::quota::Hold;
use tautline_protocol::message::control::{Change, Query, Request, Response, Welcome};
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::pattern::Pattern;
use tautline_protocol::rights::{Access, Rights};

/// Dropping it ends its watches, and leaves its names and its membership to their lease.
pub struct Client<'a> {
    pub caller: Arc<Caller>,
    /// When a request was last served, which renews the lease.
    pub heard_at: Instant,
    pub(super) resolver: &'a Resolver,
    pub(super) id: ClientId,
    pub(super) source: IpAddr,
    pub(super) access: Arc<Access>,
    pub(super) slot: Option<Slot>,
    pub(super) node: Option<u64>,
    pub(super) watched: AHashSet<Pattern>,
    pub(super) watch_weight: Hold,
    pub(super) mailbox: Arc<Mailbox>,
    _place: Hold,
}

/// A request that is being served.
pub struct Task {
    id: u64,
    work: Work,
}

enum Work {
    /// Done in one piece.
    Whole(Option<Query>),
    Change(std::vec::IntoIter<Change>),
    Resolve(Resolution),
    Watch((Vec<String>, Resolution)),
    Unwatch(std::vec::IntoIter<String>),
    List(Listing),
}

impl Resolver {
    pub fn connect(
        &self,
        caller: Caller,
        source: IpAddr,
        now: Instant,
    ) -> Result<Client<'_>, Refusal> {
        let mut place = self.hold(|quotas| &quotas.clients, &caller);
        place.grow(1).map_err(|limit| past_limit_for_now(limit, "clients (server.max_clients)"))?;
        let mailbox = Arc::new(Mailbox::new(self.buffer_for(&caller)));
        // It is listed before its rights are worked out, so that no reload falls between.
        let id = self.store.write().clients.insert(mailbox.clone());
        let mut client = Client {
            watch_weight: self.hold(|quotas| &quotas.watches, &caller),
            caller: Arc::new(caller),
            heard_at: now,
            resolver: self,
            id,
            source,
            access: Arc::default(),
            slot: None,
            node: None,
            watched: AHashSet::new(),
            mailbox,
            _place: place,
        };
        client.access = Arc::new(self.access(&client.caller)?);
        Ok(client)
    }

    fn access(&self, caller: &Caller) -> Result<Access, Refusal> {
        self.permissions()
            .map_or_else(|| Ok(Access::unrestricted()), |permissions| permissions.access(caller))
    }
}

impl Client<'_> {
    pub fn mailbox(&self) -> Arc<Mailbox> {
        self.mailbox.clone()
    }

    pub fn take_reload(&self) -> bool {
        std::mem::take(&mut self.mailbox.mail.lock().reload)
    }

    /// Applies new permissions or new groups. If the client's rights change it must connect again,
    /// which brings its names and its watches into line.
    pub fn requalify(&mut self, caller: Caller, now: Instant) -> Result<(), Refusal> {
        let caller = Arc::new(caller);
        let access = self.resolver.access(&caller);
        let mut store = self.resolver.store.write();
        if let Some(slot) = self.slot {
            store.restrict(
                slot,
                access.as_ref().unwrap_or(&Access::default()),
                now + self.resolver.cluster.grant_lifetime,
            );
            if let Some(publisher) = store.publishers.get_mut(slot) {
                publisher.caller = caller.clone();
            }
        }
        let permissions = store.permissions.clone();
        let barred = |held: &mut Membership| {
            held.client == self.id
                && permissions
                    .as_ref()
                    .is_some_and(|permissions| !permissions.may_join(&caller, &held.member.role))
        };
        if store.members.extract_if(.., barred).count() > 0 {
            store.members_changed();
            return Err(caller.deny("its permission to serve in this role was withdrawn"));
        }
        let only_publishes = self.slot.is_some() && self.watched.is_empty();
        let matters =
            if only_publishes { Rights::PUBLISH | Rights::PUBLISH_DEFAULT } else { Rights::ALL };
        let earlier = std::mem::replace(&mut self.access, Arc::new(access?));
        self.caller = caller;
        if earlier.only(matters) != self.access.only(matters) {
            return Err(Refusal::new(Code::Other, "its permissions have changed"));
        }
        Ok(())
    }

    pub fn begin(&self, request: Request) -> Task {
        let work = match request.query {
            Some(Query::Change(list)) => Work::Change(list.changes.into_iter()),
            Some(Query::Resolve(list)) => Work::Resolve(Resolution::new(list.patterns)),
            Some(Query::Watch(list)) => Work::Watch((list.patterns, Resolution::new(Vec::new()))),
            Some(Query::Unwatch(list)) => Work::Unwatch(list.patterns.into_iter()),
            Some(Query::List(pattern)) => Work::List(Listing::new(pattern)),
            other => Work::Whole(other),
        };
        Task { id: request.id, work }
    }

    /// Serves one piece. The task is done when the response does not say `more`.
    pub fn step(&mut self, task: &mut Task, now: Instant) -> Response {
        self.heard_at = now;
        let served = match &mut task.work {
            Work::Whole(query) => self.serve_whole(query.take()),
            Work::Change(changes) => self.change(changes),
            Work::Resolve(resolution) => Ok(self.resolve(resolution, now)),
            Work::Watch(resolution) => self.watch(resolution),
            Work::List(listing) => self.list(listing, now),
            Work::Unwatch(patterns) => {
                let mut store = self.resolver.store.write();
                patterns.take(PIECE_PATHS).for_each(|pattern| self.unwatch(&mut store, &pattern));
                Ok(Response { more: patterns.len() > 0, ..Response::default() })
            }
        };
        Response {
            id: task.id,
            ..served.unwrap_or_else(|refusal| Response {
                refusal: Some(refusal),
                ..Response::default()
            })
        }
    }

    fn serve_whole(&mut self, query: Option<Query>) -> Result<Response, Refusal> {
        match query {
            Some(Query::Renew(_)) => {}
            Some(Query::Register(registration)) => self.register(registration)?,
            Some(Query::Synced(_)) => self.synced()?,
            Some(Query::Leave(_)) => self.release(None),
            Some(Query::Regrant(publisher)) => return self.regrant(publisher),
            Some(Query::Ticket(request)) => return self.listen_ticket(&request),
            Some(Query::Attach(attachment)) => self.attach(attachment)?,
            Some(Query::Hops(request)) => return self.hops(&request, self.heard_at),
            Some(Query::Edges(list)) => return self.edges(list.patterns.len()),
            Some(Query::Join(member)) => self.join(member)?,
            Some(Query::Members(_)) => return Ok(self.members(&self.resolver.store.read())),
            _ => {
                return Err(Refusal::new(
                    Code::Unsupported,
                    "this control plane does not know the request; it may be older than its client",
                ));
            }
        }
        Ok(Response::default())
    }

    /// Ends its registration and its membership: at `until`, or at once.
    fn release(&mut self, until: Option<Instant>) {
        let mut store = self.resolver.store.write();
        if let Some(publisher) = self
            .slot
            .take()
            .and_then(|slot| store.publishers.get_mut(slot))
            .filter(|publisher| publisher.is_live())
        {
            publisher.life =
                until.filter(|_| publisher.span.is_some()).map_or(Life::Gone, Life::Leased);
        }
        if let Some(node) = self
            .node
            .take()
            .and_then(|id| store.nodes.get_mut(&id))
            .filter(|node| node.client == self.id)
        {
            node.leased_until = until.or(Some(self.heard_at));
        }
        if let Some(at) = store.members.iter().position(|held| held.client == self.id) {
            store.members[at].leased_until = until;
            if until.is_none() {
                store.members.remove(at);
                store.members_changed();
            }
        }
    }

    pub fn next_push(&mut self) -> Option<Response> {
        let mut mail = self.mailbox.mail.lock();
        if mail.overrun.as_mut().is_some_and(|is_told| !std::mem::replace(is_told, true)) {
            let refusal = Refusal::new(Code::Limit, "it has fallen too far behind its watches");
            return Some(Response { refusal: Some(refusal), ..Response::default() });
        }
        // The store is never locked while the mail is.
        if std::mem::take(&mut mail.welcome) {
            drop(mail);
            return Some(Response { welcome: Some(self.welcome()), ..Response::default() });
        }
        if std::mem::take(&mut mail.members) {
            drop(mail);
            return Some(self.members(&self.resolver.store.read()));
        }
        let found = mail.take_found(PIECE_PATHS);
        drop(mail);
        (!found.is_empty()).then(|| self.tell_found(found))
    }

    fn welcome(&self) -> Welcome {
        let cluster = &self.resolver.cluster;
        let store = self.resolver.store.read();
        let grant_lifetime = store.permissions.as_ref().map(|_| cluster.grant_lifetime);
        Welcome {
            replica: cluster.instance,
            time_ms: UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64,
            root: cluster.root.clone(),
            lease_ms: cluster.lease.as_millis() as u64,
            grant_ms: grant_lifetime.unwrap_or_default().as_millis() as u64,
            replicas: store.replicas.others.keys().map(ToString::to_string).collect(),
        }
    }

    /// What does not fit into one piece goes back into the mailbox.
    fn tell_found(&self, found: Vec<(Pattern, Slot)>) -> Response {
        let store = self.resolver.store.read();
        let mut piece = Piece::new(self, &store);
        for (pattern, slot) in found {
            if piece.is_full() {
                self.mailbox.mail.lock().add_found(&pattern, slot);
            } else {
                piece.add_found(&pattern, slot);
            }
        }
        piece.response
    }
}

impl Drop for Client<'_> {
    fn drop(&mut self) {
        self.release(Some(self.heard_at + self.resolver.cluster.lease));
        let watched: Vec<_> = self.watched.iter().cloned().collect();
        for piece in watched.chunks(PIECE_PATHS) {
            let mut store = self.resolver.store.write();
            piece.iter().for_each(|pattern| self.unwatch(&mut store, pattern));
        }
        self.resolver.store.write().clients.remove(self.id);
    }
}
