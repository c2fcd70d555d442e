//! Making a publisher reachable by the route that its settings name.

use super::state::State;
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
use tautline_protocol::message::control::Routes;
use tautline_protocol::message::hello::Purpose;

/// Also gives the address that it advertises, if it listens.
pub(super) fn start(
    settings: &Settings,
    reactor: &Reactor,
    now: Instant,
) -> Result<(Arc<Hub<State>>, Option<SocketAddr>)> {
    let mut state = State::new(settings, reactor, now)?;
    let handshakes =
        route::handshakes(settings, Purpose::Session, state.directory.credentials.key.clone())?;
    let (via, mut advertised) = (settings.publisher.via.map_or(Route::Tcp, |via| via.0), None);
    let mut shm = String::new();
    if matches!(via, Route::Tcp | Route::Shm)
        || via != Route::Edge && settings.publisher.listen.is_some()
    {
        let (socket, bound) = tcp::listen(address::for_publisher(settings)?)?;
        advertised = Some(address::advertised(settings, bound)?);
        state.links.listen(socket, handshakes.clone());
        match settings.publisher.shm.then(shm::listen) {
            Some(Ok((socket, name))) => {
                let key = state.directory.credentials.key.clone();
                state.links.listen_for_rings(
                    socket,
                    route::handshakes_at(name.clone(), settings, Purpose::Session, key)?,
                );
                shm = name;
            }
            Some(Err(cause)) => tracing::info!("subscribers on this host will use TCP: {cause}"),
            None => {}
        }
    }
    let (tcp, service_principal) = (
        advertised.map(|address| address.to_string()),
        settings.identity.service_principal.clone(),
    );
    let routes = Routes {
        tcp: tcp.unwrap_or_default(),
        shm,
        clear: settings.clear,
        service_principal: service_principal.unwrap_or_default(),
        ..Routes::default()
    };
    match via {
        Route::Broker => {
            state.listener = Some(Listener::new(
                routes.clone(),
                handshakes.clone(),
                settings.broker.keepalive.0,
                &mut state.links,
                now,
            ))
        }
        Route::Edge => (state.uplink = Some(Uplink::new(now)), state.links.tick_at(now)).0,
        Route::Relay => {}
        _ => state.registrar.set_routes(Ok(routes.clone()), &mut state.links),
    }
    let hub = Hub::start(reactor, state);
    if via == Route::Relay {
        let node = Box::new(RelayNode { hub: hub.clone(), routes, handshakes });
        receiver::start(settings, reactor, node)
            .inspect_err(|_| hub.with(|state| state.links.stop()))?;
    }
    Ok((hub, advertised))
}

/// What its node on the relay route may do to it.
struct RelayNode {
    hub: Arc<Hub<State>>,
    /// Its other routes.
    routes: Routes,
    handshakes: Handshakes,
}

impl Owned for RelayNode {
    fn reachable(&self, node: Result<u64>) {
        let routes = node.map(|node| Routes { node, ..self.routes.clone() });
        self.hub.with(|state| state.registrar.set_routes(routes, &mut state.links));
    }

    fn take_on(&self, socket: OwnedFd) {
        self.hub.with(|state| state.links.take_on(socket, Route::Relay, self.handshakes.clone()));
    }

    fn has_stopped(&self) -> bool {
        self.hub.with(|state| state.links.is_stopped())
    }
}
