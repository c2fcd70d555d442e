//! One connected client: its rights, what it holds, and the serving of its requests.

use super::list::Listing;
use super::mailbox::Mailbox;
use super::resolve::{Piece, Resolution};
use super::store::{ClientId, Life, Membership, Slot, Store};
use super::{PIECE_PATHS, Resolver};
use crate::permissions::Caller;
use ahash::AHashSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Instant, UNIX_EPOCH};
use tautline_protocol::message::control::{Change, Member, Query, Request, Response, Welcome};
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::pattern::Pattern;
use tautline_protocol::rights::{Access, Rights};

/// Dropping it ends its watches, and leaves its names and its membership to their lease.
pub struct Client<'a> {
    pub caller: Caller,
    /// When a request was last served, which renews the lease.
    pub heard_at: Instant,
    pub(super) resolver: &'a Resolver,
    pub(super) id: ClientId,
    pub(super) source: IpAddr,
    pub(super) access: Arc<Access>,
    pub(super) slot: Option<Slot>,
    pub(super) node: Option<u64>,
    pub(super) watched: AHashSet<Pattern>,
    pub(super) watch_weight: usize,
    pub(super) mailbox: Arc<Mailbox>,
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
        let mailbox = Arc::new(Mailbox::default());
        mailbox.post(|mail| mail.welcome = true);
        let id = self.store.write().clients.insert(mailbox.clone());
        let (access, slot, node, watched, watch_weight) = Default::default();
        let mut client = Client {
            caller,
            heard_at: now,
            resolver: self,
            id,
            source,
            access,
            slot,
            node,
            watched,
            watch_weight,
            mailbox,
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
        let access = self.resolver.access(&caller);
        let mut store = self.resolver.store.write();
        if let Some(slot) = self.slot {
            store.restrict(
                slot,
                access.as_ref().unwrap_or(&Access::default()),
                now + self.resolver.cluster.grant_lifetime,
            );
            store
                .publishers
                .get_mut(slot)
                .into_iter()
                .for_each(|publisher| publisher.caller = caller.clone());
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
            return Err(Refusal::new(
                Code::Denied,
                "its permission to serve in this role was withdrawn",
            ));
        }
        let only_publishes = self.slot.is_some() && self.watched.is_empty();
        let matters =
            if only_publishes { Rights::PUBLISH | Rights::PUBLISH_DEFAULT } else { Rights::ALL };
        let earlier = std::mem::replace(&mut self.access, Arc::new(access?));
        self.caller = caller;
        match earlier.only(matters) == self.access.only(matters) {
            true => Ok(()),
            false => Err(Refusal::new(Code::Other, "its permissions have changed")),
        }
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

    fn join(&mut self, member: Member) -> Result<(), Refusal> {
        let mut store = self.resolver.store.write();
        if !["edge", "broker", "relay"].contains(&member.role.as_str()) {
            return Err(Refusal::new(Code::Invalid, "a member is an edge, a broker or a relay"));
        } else if store
            .permissions
            .as_ref()
            .is_some_and(|permissions| !permissions.may_join(&self.caller, &member.role))
        {
            return Err(Refusal::new(
                Code::Denied,
                format!("the permissions do not list it under members.{}", member.role),
            ));
        }
        let address = self.check_address(&store, &member.address)?;
        if member.secret.len() > 64 {
            return Err(Refusal::new(Code::Invalid, "a member's secret has at most 64 bytes"));
        }
        let (secret, member) = (
            member.secret,
            Member {
                address,
                key: self.key()?.as_bytes().into(),
                role: member.role,
                ..Member::default()
            },
        );
        store.members.retain(|held| {
            held.client != self.id
                && (&held.member.role, &held.member.address) != (&member.role, &member.address)
        });
        if store.members.len() >= PIECE_PATHS {
            return Err(Refusal::new(
                Code::Limit,
                format!("a cluster has at most {PIECE_PATHS} members"),
            ));
        }
        store.members.push(Membership { member, secret, client: self.id, leased_until: None });
        store.members_changed();
        Ok(())
    }

    fn members(&self, store: &Store) -> Response {
        let cluster = &self.resolver.cluster;
        let replica = |address: &std::net::SocketAddr, known| Member {
            role: "control".into(),
            address: address.to_string(),
            key: if known { cluster.key.as_bytes().into() } else { Vec::new() },
            ..Member::default()
        };
        // Replicas share a key only where there are permissions.
        let replicas = store
            .replicas
            .iter()
            .map(|other| replica(other, store.permissions.is_some()))
            .chain([replica(&cluster.address, true)]);
        let mut members: Vec<_> =
            replicas.chain(store.members.iter().map(|held| held.member.clone())).collect();
        members.sort();
        Response { members, ..Response::default() }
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
        let (welcome, cluster) = (std::mem::take(&mut mail.welcome), &self.resolver.cluster);
        let members = !welcome && std::mem::take(&mut mail.members);
        let found: Vec<_> = mail
            .found
            .extract_if(|_| true)
            .take(if welcome || members { 0 } else { PIECE_PATHS })
            .collect();
        if mail.found.is_empty() {
            mail.found.shrink_to(64);
        }
        drop(mail);
        if !welcome && !members && found.is_empty() {
            return None;
        }
        let store = self.resolver.store.read();
        if welcome {
            let welcome = Welcome {
                replica: cluster.instance,
                time_ms: UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64,
                root: cluster.root.clone(),
                lease_ms: cluster.lease.as_millis() as u64,
                grant_ms: store
                    .permissions
                    .as_ref()
                    .map_or(0, |_| cluster.grant_lifetime.as_millis() as u64),
                replicas: store.replicas.iter().map(ToString::to_string).collect(),
            };
            return Some(Response { welcome: Some(welcome), ..Response::default() });
        } else if members {
            return Some(self.members(&store));
        }
        let (mut piece, mut found) = (Piece::new(self, &store), found.into_iter());
        while !piece.is_full()
            && let Some((pattern, slot)) = found.next()
        {
            piece.add_found(&pattern, slot);
        }
        self.mailbox.mail.lock().found.extend(found);
        Some(piece.response)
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
