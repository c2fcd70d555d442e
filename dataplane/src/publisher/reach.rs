//! Making a publisher reachable by the route that its settings name.

use super::common::Common;
use super::cores::{Cores, Shards};
use super::direct::Direct;
use super::registration::Registration;
use super::uplink::Uplink;
use crate::broker::listener::Listener;
use crate::relay::receiver::{self, Owned};
use crate::route::{self, Handshakes, Hub, shm};
use crate::{Reactor, Result, Route};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Instant;
use tautline_identity::settings::Settings;
use tautline_protocol::key::SecretKey;
use tautline_protocol::message::control::Routes;
use tautline_protocol::message::hello::Purpose;

pub(super) fn start(settings: &Settings, reactor: &Reactor, cores: &Cores) -> Result<()> {
    let key =
        cores.registration.with(|registration| registration.directory.credentials.key.clone());
    let handshakes = route::handshakes(settings, Purpose::Session, key.clone())?;
    let via = settings.publisher.via.map_or(Route::Tcp, |via| via.0);
    let mut routes = Routes {
        clear: settings.clear,
        service_principal: settings.identity.service_principal.clone().unwrap_or_default(),
        ..Routes::default()
    };
    let now = Instant::now();
    let is_direct = matches!(via, Route::Tcp | Route::Shm);
    if is_direct || via != Route::Edge && settings.publisher.listen.is_some() {
        let acceptor = cores.shards.acceptor(Route::Tcp, handshakes.clone());
        let (mut direct, socket) = Direct::new(settings, acceptor)?;
        let found = direct.look_up()?;
        if settings.publisher.shm {
            routes.shm = listen_on_this_host(settings, cores, key)?;
        }
        cores.registration.with(|registration| {
            let (.., mut parts) = registration.parts();
            direct.start(socket, is_direct.then(|| routes.clone()), found, &mut parts, now);
            // A replica may have answered already.
            direct.follow_host(&mut parts);
            registration.direct = Some(direct);
        });
    }
    if via == Route::Relay {
        let registration = cores.registration.clone();
        let node = RelayNode {
            common: cores.common.clone(),
            registration,
            shards: cores.shards.clone(),
            routes,
            handshakes,
        };
        return receiver::start(settings, reactor, Box::new(node));
    }
    cores.registration.with(|registration| match via {
        Route::Broker => {
            let shards = cores.shards.clone();
            let listener =
                Listener::new(routes, handshakes, &settings.broker, &mut registration.links, now);
            registration.listener = Some(listener.answering_with(move |way| {
                shards.next().post(|shard, _| shard.answer_call(way));
            }));
        }
        Route::Edge => {
            registration.uplink = Some(Uplink::new(cores.shards[0].clone(), now));
            registration.links.tick_at(now);
        }
        _ => {}
    });
    Ok(())
}

/// Gives the name of its Unix socket, which is empty if it cannot have one.
fn listen_on_this_host(settings: &Settings, cores: &Cores, key: SecretKey) -> Result<String> {
    match shm::listen() {
        Ok((socket, name)) => {
            let handshakes = route::handshakes_at(name.clone(), settings, Purpose::Session, key)?;
            let acceptor = cores.shards.acceptor(Route::Shm, handshakes);
            cores.registration.with(|registration| registration.links.listen_for(socket, acceptor));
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
    common: Arc<Common>,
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

    fn note_lost(&self) {
        self.common.count_evictions(1);
    }

    fn has_stopped(&self) -> bool {
        self.registration.is_stopped()
    }
}
