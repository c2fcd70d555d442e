//! Making a publisher reachable by the route that its settings name.

use super::cores::{Cores, Shards};
use super::registration::Registration;
use super::uplink::Uplink;
use crate::broker::listener::Listener;
use crate::relay::receiver::{self, Owned};
use crate::route::{self, Handshakes, Hub, address, shm, tcp};
use crate::{Reactor, Result, Route};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Instant;
use tautline_identity::settings::Settings;
use tautline_protocol::key::SecretKey;
use tautline_protocol::message::control::Routes;
use tautline_protocol::message::hello::Purpose;

/// Gives the address that it advertises, if it listens.
pub(super) fn start(
    settings: &Settings,
    reactor: &Reactor,
    cores: &Cores,
) -> Result<Option<SocketAddr>> {
    let key =
        cores.registration.with(|registration| registration.directory.credentials.key.clone());
    let handshakes = route::handshakes(settings, Purpose::Session, key.clone())?;
    let via = settings.publisher.via.map_or(Route::Tcp, |via| via.0);
    let mut routes = Routes {
        clear: settings.clear,
        service_principal: settings.identity.service_principal.clone().unwrap_or_default(),
        ..Routes::default()
    };
    let mut advertised = None;
    let is_direct = matches!(via, Route::Tcp | Route::Shm);
    if is_direct || via != Route::Edge && settings.publisher.listen.is_some() {
        let (socket, bound) = tcp::listen(address::for_publisher(settings)?)?;
        routes.tcp = advertised.insert(address::advertised(settings, bound)?).to_string();
        listen(cores, socket, Route::Tcp, handshakes.clone());
        if settings.publisher.shm {
            routes.shm = listen_on_this_host(settings, cores, key)?;
        }
    }
    if via == Route::Relay {
        let registration = cores.registration.clone();
        let node = RelayNode { registration, shards: cores.shards.clone(), routes, handshakes };
        receiver::start(settings, reactor, Box::new(node))?;
        return Ok(advertised);
    }
    let now = Instant::now();
    cores.registration.with(|registration| match via {
        Route::Broker => {
            let shards = cores.shards.clone();
            let keepalive = settings.broker.keepalive.0;
            let listener =
                Listener::new(routes, handshakes, keepalive, &mut registration.links, now);
            registration.listener = Some(listener.answering_with(move |way| {
                shards.next().post(|shard, _| shard.answer_call(way));
            }));
        }
        Route::Edge => {
            registration.uplink = Some(Uplink::new(cores.shards[0].clone(), now));
            registration.links.tick_at(now);
        }
        _ => registration.registrar.set_routes(Ok(routes), &mut registration.links),
    });
    Ok(advertised)
}

fn listen(cores: &Cores, socket: OwnedFd, route: Route, handshakes: Handshakes) {
    let acceptor = cores.shards.acceptor(route, handshakes);
    cores.registration.with(|registration| registration.links.listen_for(socket, acceptor));
}

/// Gives the name of its Unix socket, which is empty if it cannot have one.
fn listen_on_this_host(settings: &Settings, cores: &Cores, key: SecretKey) -> Result<String> {
    match shm::listen() {
        Ok((socket, name)) => {
            let handshakes = route::handshakes_at(name.clone(), settings, Purpose::Session, key)?;
            listen(cores, socket, Route::Shm, handshakes);
            Ok(name)
        }
        Err(cause) => {
            tracing::info!("subscribers on this host will use TCP: {cause}");
            Ok(String::new())
        }
    }
}

/// What its node on the relay route may do to it.
struct RelayNode {
    registration: Arc<Hub<Registration>>,
    shards: Shards,
    /// Its other routes.
    routes: Routes,
    handshakes: Handshakes,
}

impl Owned for RelayNode {
    fn reachable(&self, node: Result<u64>) {
        let routes = node.map(|node| Routes { node, ..self.routes.clone() });
        self.registration.with(|own| own.registrar.set_routes(routes, &mut own.links));
    }

    fn take_on(&self, socket: OwnedFd) {
        let handshakes = self.handshakes.clone();
        self.shards.next().post(|shard, _| {
            shard.links.take_on(socket, Route::Relay, handshakes);
        });
    }

    fn has_stopped(&self) -> bool {
        self.registration.is_stopped()
    }
}
