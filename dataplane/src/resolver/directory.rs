//! The clusters that a client knows, and a link to each of their replicas.

use crate::route::{LinkId, Links, Opened, Way, address};
use crate::{Error, ErrorKind, Result};
use slotmap::{SecondaryMap, SlotMap};
use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};
use tautline_identity::credentials::{Credentials, ServerName};
use tautline_identity::metrics::Page;
use tautline_identity::settings::{self, LONGEST, Settings};
use tautline_protocol::handshake::Client;
use tautline_protocol::item;
use tautline_protocol::key::PublicKey;
use tautline_protocol::limits::CONTROL_MESSAGE_BYTES;
use tautline_protocol::message::control::{
    Patterns, Query, Referral, Renew, Request, Response, Welcome,
};
use tautline_protocol::path::{self, is_within};
use tautline_protocol::printable::Printable;

const MAX_CLUSTERS: usize = 1024;
const MAX_REPLICAS: usize = 16;
/// However long the lease is, a dead replica is noticed.
const LONGEST_HEARTBEAT: Duration = Duration::from_secs(5);
/// Failures in a row after which a replica is degraded, and is tried once a heartbeat.
const QUICK_TRIES: u32 = 3;
/// Failures in a row after which a replica that its cluster no longer lists is forgotten.
const FORGET_AFTER: u32 = 20;

pub(crate) type ClusterId = usize;
/// The cluster that the settings name.
pub(crate) const HOME: ClusterId = 0;

slotmap::new_key_type! {
    pub(crate) struct ReplicaId;
}

pub(crate) struct Cluster {
    /// Unknown until the home cluster has answered, and gone once a delegation is withdrawn.
    pub root: Option<String>,
    /// `None` where there are no permissions.
    pub grant_lifetime: Option<Duration>,
    /// Since when at least one replica has been up without a break.
    in_contact_since: Option<Instant>,
    heartbeat: Duration,
    name: ServerName,
    referrer: ClusterId,
    /// The request that asks the referrer whether this cluster has moved.
    probe: Option<u64>,
}

pub(crate) struct Replica {
    pub cluster: ClusterId,
    /// The latest failure, until the replica is up again.
    pub failure: Option<(Instant, Error)>,
    address: String,
    /// Another replica named it, and may stop naming it.
    learned: bool,
    link: Option<LinkId>,
    /// This host's address and the replica's, on its latest link.
    ends: Option<(IpAddr, IpAddr)>,
    /// Known while it is up.
    instance: Option<u64>,
    failures: u32,
    /// When to dial if there is no link, and when to renew if there is.
    due: Instant,
    /// The time allowed for each unanswered request. Answers come in order.
    awaited: VecDeque<Duration>,
    /// When it last answered, or was first owed an answer.
    progress: Instant,
}

pub(crate) enum Notice {
    Up(ReplicaId),
    /// The replica may have been forgotten too.
    Down(ReplicaId),
    Response(ReplicaId, Box<Response>),
    /// A cluster's subtree has gone back to its referrer.
    Rerouted,
}

pub(crate) struct Directory {
    pub credentials: Credentials,
    pub timeouts: settings::Resolver,
    pub notices: VecDeque<Notice>,
    clusters: Vec<Cluster>,
    replicas: SlotMap<ReplicaId, Replica>,
    by_link: SecondaryMap<LinkId, ReplicaId>,
    requests: u64,
}

impl Replica {
    fn new(cluster: ClusterId, address: String, learned: bool, now: Instant) -> Self {
        Self {
            cluster,
            failure: None,
            address,
            learned,
            link: None,
            ends: None,
            instance: None,
            failures: 0,
            due: now,
            awaited: VecDeque::new(),
            progress: now,
        }
    }

    fn has_host_name(&self) -> bool {
        self.address.parse::<SocketAddr>().is_err()
    }

    fn expect(&mut self, allowed: Duration, links: &mut Links, now: Instant) {
        if self.awaited.is_empty() {
            self.progress = now;
            links.tick_at(now + allowed);
        }
        self.awaited.push_back(allowed);
    }

    pub fn is_up(&self) -> bool {
        self.instance.is_some()
    }

    pub fn is_dialling(&self) -> bool {
        self.link.is_some() && !self.is_up()
    }

    /// For how long it has owed an answer.
    pub fn lag(&self, now: Instant) -> Duration {
        if self.awaited.is_empty() {
            Duration::ZERO
        } else {
            now.saturating_duration_since(self.progress)
        }
    }

    fn next_deadline(&self) -> Option<Instant> {
        let overdue = self.awaited.front().map(|&allowed| self.progress + allowed);
        overdue.into_iter().chain((!self.is_dialling()).then_some(self.due)).min()
    }
}

impl Directory {
    pub fn new(settings: &Settings, links: &mut Links, now: Instant) -> Result<Self> {
        let addresses = &settings.control.0;
        if addresses.is_empty() {
            return Err(Error::new(ErrorKind::Config, "no address of the control plane is given"));
        }
        addresses.iter().try_for_each(|address| settings::check_address(address))?;
        let mut directory = Self {
            credentials: Credentials::load(settings)?,
            timeouts: settings.resolver.clone(),
            notices: VecDeque::new(),
            clusters: Vec::new(),
            replicas: SlotMap::with_key(),
            by_link: SecondaryMap::new(),
            requests: 0,
        };
        directory.add_cluster(None, ServerName::of_home(settings), HOME);
        directory.learn(HOME, addresses, false, links, now);
        Ok(directory)
    }

    pub fn cluster(&self, cluster: ClusterId) -> &Cluster {
        &self.clusters[cluster]
    }

    pub fn clusters(&self) -> impl Iterator<Item = (ClusterId, &Cluster)> {
        self.clusters
            .iter()
            .enumerate()
            .filter(|(id, cluster)| *id == HOME || cluster.root.is_some())
    }

    pub fn replica(&self, replica: ReplicaId) -> Option<&Replica> {
        self.replicas.get(replica)
    }

    pub fn replicas(&self, cluster: ClusterId) -> impl Iterator<Item = (ReplicaId, &Replica)> {
        self.replicas.iter().filter(move |(_, replica)| replica.cluster == cluster)
    }

    /// Why no replica of the cluster is up, if each has been tried.
    pub fn outage(&self, cluster: ClusterId) -> Option<Error> {
        let failures: Option<Vec<_>> =
            self.replicas(cluster).map(|(_, replica)| replica.failure.as_ref()).collect();
        // A refusal says more than a replica that is merely down.
        let telling = failures?
            .into_iter()
            .map(|(_, cause)| cause)
            .max_by_key(|cause| cause.kind() != ErrorKind::Unreachable);
        Some(
            telling.cloned().unwrap_or_else(|| {
                Error::new(ErrorKind::Unreachable, "the cluster has no replicas")
            }),
        )
    }

    /// The addresses from which this host reaches its own cluster.
    pub fn own_addresses(&self) -> Vec<IpAddr> {
        let up = self.replicas(HOME).filter(|(_, replica)| replica.is_up());
        let ends = up.filter_map(|(_, replica)| replica.ends);
        ends.flat_map(|(local, peer)| address::shown_by(local, peer)).collect()
    }

    pub fn report(&self, page: &mut Page) {
        if self.outage(HOME).is_some() {
            page.fault("no replica of the control plane answers");
        }
    }

    /// Whether those who connect to this client must show grants.
    pub fn needs_grants(&self) -> bool {
        self.credentials.is_named()
            || self.clusters().any(|(_, cluster)| cluster.grant_lifetime.is_some())
    }

    /// Whether the cluster has been answering for a whole grant lifetime, in which any subscriber
    /// that may could have renewed its grant.
    pub fn has_been_steady(&self, cluster: ClusterId, now: Instant) -> bool {
        let Cluster { in_contact_since, grant_lifetime, .. } = &self.clusters[cluster];
        let long_enough = |since| since + grant_lifetime.unwrap_or_default() <= now;
        in_contact_since.is_some_and(long_enough) && self.is_answering(cluster, now)
    }

    fn is_answering(&self, cluster: ClusterId, now: Instant) -> bool {
        let patience = self.clusters[cluster].heartbeat * 3 / 4;
        self.replicas(cluster).any(|(_, replica)| replica.is_up() && replica.lag(now) < patience)
    }

    /// The cluster that holds `path` as far as is known, or else the one nearest the root.
    pub fn route(&self, path: &str) -> ClusterId {
        if self.clusters.len() == 1 {
            return HOME;
        }
        let roots =
            || self.clusters().filter_map(|(id, cluster)| Some((id, cluster.root.as_deref()?)));
        let holder =
            roots().filter(|(_, root)| is_within(path, root)).max_by_key(|(_, root)| root.len());
        holder.or_else(|| roots().min_by_key(|(_, root)| root.len())).map_or(HOME, |(id, _)| id)
    }

    /// Remembers a referral that `from` gave.
    pub fn follow(
        &mut self,
        from: ClusterId,
        referral: &Referral,
        links: &mut Links,
        now: Instant,
    ) -> Result<ClusterId> {
        let root = referral.root.as_str();
        let own = self.clusters[from].root.as_deref().unwrap_or("/");
        path::check(root, false)?;
        if root == own || !is_within(root, own) && !is_within(own, root) {
            let cause = format!(
                "referral loop: the cluster of {own} refers to {root}, which is neither above nor below it"
            );
            return Err(Error::new(ErrorKind::Protocol, cause));
        }
        let service_principal =
            Some(referral.service_principal.clone()).filter(|name| !name.is_empty());
        let name = ServerName { key: PublicKey::from_bytes(&referral.key), service_principal };
        if self.clusters[from].name.key.is_some() && name == ServerName::default() {
            let cause =
                format!("the referral to {root} does not say how to recognise that cluster");
            return Err(Error::new(ErrorKind::Unauthenticated, cause));
        }
        let cluster =
            match self.clusters.iter().position(|known| known.root.as_deref() == Some(root)) {
                Some(known) if known == HOME || self.clusters[known].referrer != from => {
                    return Ok(known);
                }
                Some(known) => known,
                None if self.clusters.len() < MAX_CLUSTERS => {
                    self.add_cluster(Some(root.into()), name.clone(), from)
                }
                None => {
                    return Err(Error::new(
                        ErrorKind::Limit,
                        format!("a client follows at most {MAX_CLUSTERS} referrals"),
                    ));
                }
            };
        self.clusters[cluster].name = name;
        self.learn(cluster, &referral.addresses, true, links, now);
        Ok(cluster)
    }

    fn add_cluster(
        &mut self,
        root: Option<String>,
        name: ServerName,
        referrer: ClusterId,
    ) -> ClusterId {
        self.clusters.push(Cluster {
            root,
            grant_lifetime: None,
            in_contact_since: None,
            heartbeat: LONGEST_HEARTBEAT,
            name,
            referrer,
            probe: None,
        });
        self.clusters.len() - 1
    }

    fn learn(
        &mut self,
        cluster: ClusterId,
        addresses: &[String],
        learned: bool,
        links: &mut Links,
        now: Instant,
    ) {
        for address in addresses {
            if self.replicas(cluster).count() < MAX_REPLICAS
                && self.replicas(cluster).all(|(_, r)| r.address != *address)
            {
                let id = self.replicas.insert(Replica::new(cluster, address.clone(), learned, now));
                self.dial(id, links, now);
            }
        }
    }

    /// Dials a replica now, unless it has a link.
    pub fn dial(&mut self, id: ReplicaId, links: &mut Links, now: Instant) {
        let Some(replica) = self.replicas.get_mut(id).filter(|replica| replica.link.is_none())
        else {
            return;
        };
        match self.credentials.control_terms(&self.clusters[replica.cluster].name) {
            Ok(terms) => {
                let link = links
                    .dial(vec![Way::tcp(&replica.address, move || Box::new(Client::new(terms())))]);
                replica.link = Some(link);
                self.by_link.insert(link, id);
            }
            Err(cause) => self.fail(id, &cause.into(), links, now),
        }
    }

    /// Sends a request to a replica that is up, and gives its id.
    pub fn send(&mut self, id: ReplicaId, query: Query, links: &mut Links, now: Instant) -> u64 {
        let allowed = match &query {
            Query::Resolve(list) | Query::Watch(list) => {
                self.timeouts.timeout_per_read.0 * list.patterns.len() as u32
            }
            Query::Change(list) => self.timeouts.timeout_per_write.0 * list.changes.len() as u32,
            _ => Duration::ZERO,
        };
        self.requests += 1;
        if let Some(replica @ &mut Replica { link: Some(link), .. }) = self.replicas.get_mut(id) {
            replica.expect(allowed.max(self.timeouts.timeout.0), links, now);
            links.send(link, &Request { id: self.requests, query: Some(query) });
        }
        self.requests
    }

    pub fn owns(&self, link: LinkId) -> bool {
        self.by_link.contains_key(link)
    }

    pub fn opened(&mut self, link: LinkId, opened: &Opened, links: &mut Links, now: Instant) {
        let replica = &mut self.replicas[self.by_link[link]];
        replica.ends = opened.local.map(|local| (local, opened.address.ip()));
        // The welcome is owed like an answer.
        replica.expect(self.timeouts.timeout.0, links, now);
    }

    pub fn received(
        &mut self,
        link: LinkId,
        plaintext: &[u8],
        links: &mut Links,
        now: Instant,
    ) -> Result<usize> {
        let mut taken = 0;
        while let Some(&id) = self.by_link.get(link)
            && let Some((mut response, length)) =
                item::next_message::<Response>(&plaintext[taken..], CONTROL_MESSAGE_BYTES)?
        {
            taken += length;
            let own = self.replicas[id].cluster;
            if self.replicas[id].is_up() && !self.is_answering(own, now) {
                self.clusters[own].in_contact_since = Some(now);
            }
            let replica = &mut self.replicas[id];
            replica.progress = now;
            if response.id != 0 && !response.more {
                replica.awaited.pop_front();
            }
            if let Some(refusal) = response.refusal.take_if(|_| response.id == 0) {
                return Err(refusal.into());
            } else if let Some(welcome) = response.welcome.take() {
                self.welcomed(id, &welcome, links, now)?;
            } else if let Some(probed) =
                self.clusters.iter().position(|cluster| cluster.probe == Some(response.id))
            {
                self.probed(probed, &response, links, now);
            } else if replica.is_up() {
                self.notices.push_back(Notice::Response(id, Box::new(response)));
            }
        }
        // On a slow link one answer can take longer than the timeout.
        if let Some(&id) = self.by_link.get(link) {
            self.replicas[id].progress = now;
        }
        Ok(taken)
    }

    fn welcomed(
        &mut self,
        id: ReplicaId,
        welcome: &Welcome,
        links: &mut Links,
        now: Instant,
    ) -> Result<()> {
        let own = self.replicas[id].cluster;
        let cluster = &mut self.clusters[own];
        path::check(&welcome.root, false)?;
        if let Some(expected) = cluster.root.as_ref().filter(|&root| *root != welcome.root)
            && (own != HOME || cluster.in_contact_since.is_some())
        {
            let cause =
                format!("referral loop: it should hold {expected}, but holds {}", welcome.root);
            return Err(Error::new(ErrorKind::Protocol, cause));
        }
        let time =
            |millis| Duration::from_millis(millis).clamp(Duration::from_millis(100), LONGEST);
        cluster.root = Some(welcome.root.clone());
        cluster.grant_lifetime = (welcome.grant_ms > 0).then(|| time(welcome.grant_ms));
        cluster.heartbeat = (time(welcome.lease_ms) / 2)
            .min(LONGEST_HEARTBEAT)
            .min(cluster.grant_lifetime.map_or(LONGEST, |life| life / 3));
        cluster.in_contact_since.get_or_insert(now);

        if !self.replicas[id].is_up() {
            let twin = self
                .replicas(own)
                .find(|(_, other)| other.instance == Some(welcome.replica))
                .map(|(twin, _)| twin);
            if let Some(twin) = twin {
                self.merge(id, twin, links);
                return Ok(());
            }
            let replica = &mut self.replicas[id];
            if replica.failures >= QUICK_TRIES {
                tracing::info!("the control plane at {} is back", Printable(&replica.address));
            }
            replica.instance = Some(welcome.replica);
            replica.failure = None;
            replica.failures = 0;
            replica.awaited.clear();
            replica.due = now + self.clusters[own].heartbeat;
            links.tick_at(replica.due);
            self.notices.push_back(Notice::Up(id));
        }
        for other in self.replicas(own).map(|(other, _)| other).collect::<Vec<_>>() {
            let replica = &self.replicas[other];
            if welcome.replicas.contains(&replica.address) {
                self.dial(other, links, now);
            } else if replica.learned && replica.failures >= FORGET_AFTER {
                self.forget(other, links);
            }
        }
        self.learn(own, &welcome.replicas, true, links, now);
        Ok(())
    }

    /// One replica has turned up under two addresses. A host name is kept, since it follows a move.
    fn merge(&mut self, id: ReplicaId, twin: ReplicaId, links: &mut Links) {
        if let Some([later, kept]) = self.replicas.get_disjoint_mut([id, twin]) {
            kept.learned &= later.learned;
            if later.has_host_name() && !kept.has_host_name() {
                std::mem::swap(&mut kept.address, &mut later.address);
            }
        }
        self.forget(id, links);
    }

    fn forget(&mut self, id: ReplicaId, links: &mut Links) {
        if let Some(link) = self.replicas.remove(id).and_then(|replica| replica.link) {
            self.by_link.remove(link);
            links.abort(link);
        }
        self.notices.push_back(Notice::Down(id));
    }

    pub fn closed(&mut self, link: LinkId, cause: &Error, links: &mut Links, now: Instant) {
        self.fail(self.by_link[link], cause, links, now);
    }

    /// Drops the link to a replica, and dials again later.
    pub fn fail(&mut self, id: ReplicaId, cause: &Error, links: &mut Links, now: Instant) {
        let Some(replica) = self.replicas.get_mut(id) else { return };
        if let Some(link) = replica.link.take() {
            self.by_link.remove(link);
            links.abort(link);
        }
        let cause =
            cause.context(format_args!("the control plane at {}", Printable(&replica.address)));
        let own = replica.cluster;
        let heartbeat = self.clusters[own].heartbeat;
        if replica.instance.take().is_some() && !links.is_stopped() {
            tracing::warn!("lost {cause}");
        }
        // Just short of the heartbeat, so that a refill also fits into half a lease.
        let longest = heartbeat.mul_f64(0.8 + 0.1 * fastrand::f64());
        replica.failures = replica.failures.saturating_add(1);
        replica.due = now
            + match replica.failures {
                ..QUICK_TRIES => Duration::from_millis(fastrand::u64(1000..=4000)).min(longest),
                _ => longest,
            };
        let has_become_degraded = replica.failures == QUICK_TRIES;
        links.tick_at(replica.due);
        replica.awaited.clear();
        replica.failure = Some((now, cause.clone()));
        self.notices.push_back(Notice::Down(id));
        let has_others = self.replicas(own).any(|(_, replica)| replica.is_up());
        // The role itself warns of an outage of the whole cluster.
        if has_become_degraded && has_others {
            tracing::warn!("{cause}; it is degraded, and will be tried every {heartbeat:?}");
        } else if has_become_degraded {
            tracing::info!("{cause}; it is degraded, and will be tried every {heartbeat:?}");
        }
        if !has_others {
            self.clusters[own].in_contact_since = None;
            self.probe(own, links, now);
        }
    }

    /// Asks the referrer of a cluster that is down where its subtree is now.
    fn probe(&mut self, cluster: ClusterId, links: &mut Links, now: Instant) {
        let Cluster { root: Some(root), referrer, .. } = &self.clusters[cluster] else { return };
        let asked = self.replicas(*referrer).find(|(_, replica)| replica.is_up());
        if let Some((replica, _)) = asked {
            let query = Query::Resolve(Patterns { patterns: vec![root.clone()] });
            self.clusters[cluster].probe = Some(self.send(replica, query, links, now));
        }
    }

    fn probed(&mut self, cluster: ClusterId, response: &Response, links: &mut Links, now: Instant) {
        self.clusters[cluster].probe = None;
        let Cluster { root, referrer, in_contact_since, .. } = &self.clusters[cluster];
        if let Some(referral) =
            response.referrals.iter().find(|referral| Some(&referral.root) == root.as_ref())
        {
            let _ = self.follow(*referrer, referral, links, now);
        } else if in_contact_since.is_none() && response.refusal.is_none() {
            self.clusters[cluster].root = None;
            for id in self.replicas(cluster).map(|(id, _)| id).collect::<Vec<_>>() {
                self.forget(id, links);
            }
            self.notices.push_back(Notice::Rerouted);
        }
    }

    /// Says whether it has sent a heartbeat, which is as often as the host's address needs a look.
    pub fn tick(&mut self, links: &mut Links, now: Instant) -> bool {
        let mut has_renewed = false;
        for id in self.replicas.keys().collect::<Vec<_>>() {
            let replica = &mut self.replicas[id];
            if let Some(&allowed) =
                replica.awaited.front().filter(|&&allowed| replica.lag(now) >= allowed)
            {
                let cause =
                    Error::new(ErrorKind::Unreachable, format!("no answer within {allowed:?}"));
                self.fail(id, &cause, links, now);
            } else if replica.due <= now && replica.is_up() {
                replica.due = now + self.clusters[replica.cluster].heartbeat;
                let token = self.credentials.latest_token().unwrap_or_default();
                self.send(id, Query::Renew(Renew { token }), links, now);
                has_renewed = true;
            } else if replica.due <= now {
                self.dial(id, links, now);
            }
            if let Some(at) = self.replicas[id].next_deadline() {
                links.tick_at(at);
            }
        }
        has_renewed
    }
}
