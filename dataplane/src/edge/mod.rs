//! The edge: it lets one publisher reach very many subscribers, and lets scripts and browsers in.
//!
//! One role on the first core, [`node::Node`], holds the cluster's logic and what its clients publish.
//! Native subscribers are served by two ordinary publishers inside it, its outlets, and what is
//! published directly comes in through an ordinary subscriber. Web clients are served by a worker on
//! each core.

mod dealer;
mod door;
mod feeds;
mod interests;
mod logins;
mod mirror;
mod node;
mod origin;
mod partitions;
mod peers;
mod ring;
mod search;
mod stamped;
mod strangers;
mod totals;
pub(crate) mod web;
mod writes;

use crate::publisher::Outlet;
use crate::resolver::{Enrolment, member};
use crate::route::{self, Hub, address, tcp};
use crate::{Config, ErrorKind, Pending, Reactor, Result, Subscriber};
use node::{Node, Parts};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_protocol::message::control::{Query, Routes};
use tautline_protocol::message::hello::Purpose;

const DEFAULT_PORT: u16 = 4750;
const DRAIN_TIME: Duration = Duration::from_secs(5);

/// A running edge node. It runs until the process ends.
pub struct Edge {
    address: SocketAddr,
    websocket: Option<SocketAddr>,
    node: Arc<Hub<Node>>,
    enrolment: Arc<Hub<Enrolment>>,
    reactor: Reactor,
}

impl Edge {
    /// Returns once it has joined its cluster, or has found the control plane to be down.
    pub fn start(config: &Config) -> Result<Self> {
        let mut settings = config.0.clone();
        let reactor = Reactor::for_server(config)?;
        // Its own subscriber goes to publishers, never to another edge.
        settings.subscriber.route = None;
        let holds_clients = settings.edge.role.0.holds_clients();
        if !holds_clients && settings.edge.websocket.is_some() {
            let cause = "a search node holds no clients, so it cannot serve --websocket";
            return Err(crate::Error::new(crate::ErrorKind::Config, cause));
        }
        let (socket, bound) = tcp::listen(address::for_server(&settings, DEFAULT_PORT)?)?;
        let own_address = address::Advertised::of_server(&settings, bound)?;
        let advertised = own_address.address;
        let web_socket = settings
            .edge
            .websocket
            .map(|address| web::check_exposure(&settings, address).and_then(tcp::listen))
            .transpose()?;

        let enrolment = Enrolment::start(&settings, &reactor)?;
        let credentials = enrolment.with(|enrolment| enrolment.credentials());
        let mirror = Outlet::start(
            &settings,
            &reactor,
            Routes { edge: advertised.to_string(), clear: settings.clear, ..Routes::default() },
        )?;
        let origin = Outlet::start(
            &settings,
            &reactor,
            Routes { tcp: advertised.to_string(), from_edge: true, ..Routes::default() },
        )?;
        if !holds_clients {
            mirror.withdraw();
        }
        let registered = holds_clients.then(|| mirror.registered(&reactor));
        let mirror_door = mirror.door();
        let origin_door = origin.door();
        let (upstream, updates) = Subscriber::on(&reactor, &settings.clone().into())?;
        upstream.serve_an_edge();
        let mirror_key = mirror.key();
        let parts = Parts {
            mirror,
            origin,
            upstream,
            updates,
            enrolment: enrolment.clone(),
            credentials: credentials.clone(),
        };
        let node = Node::new(&settings, &reactor, advertised, parts)?;
        // A carrier on another core would take the node's lock whenever that core is woken.
        let node = Hub::start_on(&reactor.doorbells()[..1], node);

        let own_door = |purpose, key| {
            let node = node.clone();
            let handshakes = route::handshakes(&settings, purpose, key)?;
            Result::<door::Door>::Ok(Box::new(move |socket| {
                node.with(|node| node.take_on(socket, purpose, handshakes.clone()))
            }))
        };
        let doors = vec![
            (Purpose::Session, Box::new(origin_door) as door::Door),
            (Purpose::Mirror, Box::new(mirror_door)),
            (Purpose::Peer, own_door(Purpose::Peer, credentials.key.clone())?),
            // A publisher learns of an edge as a subscriber does, so it expects the mirror's key.
            (Purpose::Feed, own_door(Purpose::Feed, mirror_key)?),
        ];
        reactor.start(0, Box::new(move |owner| Box::new(door::Porter::new(socket, owner, doors))));
        let websocket = web_socket.as_ref().map(|&(_, bound)| bound);
        if let Some((listener, _)) = web_socket {
            node.with(|node| node.listen_for_web(listener));
        }

        let on_members = node.with(|node| node.member_watcher());
        let on_move = node.with(|node| node.address_watcher());
        enrolment.with(|enrolment| {
            enrolment.watch_members(on_members);
            enrolment.follow_address(own_address, on_move, Instant::now());
            enrolment.stand(Query::Join(member("edge", advertised)), Instant::now());
        });
        enrolment.await_joining(&reactor)?;
        match registered.map(Pending::wait) {
            Some(Err(cause)) if cause.kind() != ErrorKind::Unreachable => Err(cause),
            _ => Ok(Self { address: bound, websocket, node, enrolment, reactor }),
        }
    }

    /// Where it listens for Tautline's own protocol.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Where it serves JSON and its page.
    pub fn websocket(&self) -> Option<SocketAddr> {
        self.websocket
    }

    /// Takes the certificate and the settings that can change while it runs, or with an error none.
    pub fn reload(&self, config: &Config) -> Result<()> {
        let tls = web::load_tls(&config.0.edge)?;
        self.node.with(|node| node.reload(&config.0.edge, tls.as_ref()))
    }

    /// Leaves the cluster without losing what it was carrying for others.
    pub fn drain(&self) {
        let (mut drained, promise) = Pending::new(&self.reactor);
        self.node.with(|node| node.leave(promise));
        self.enrolment.leave(&self.reactor);
        if drained.wait_timeout(DRAIN_TIME).is_err() {
            tracing::warn!("not everything was handed over within {DRAIN_TIME:?}");
        }
    }
}
