//! The two ends of a tunnel for any TCP service: `taut expose` and `taut connect`.

mod connect;
mod expose;
mod pairs;

use crate::route::{Hub, Role, tcp};
use crate::{Config, Path, Pending, Reactor, Result};
use connect::Connecting;
use expose::Exposing;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A local service, offered under a name through a broker. Dropping it withdraws the name.
pub struct Exposed {
    hub: Arc<Hub<Exposing>>,
    reactor: Reactor,
}

impl Exposed {
    /// Offers the service at `host:port`.
    pub fn start(config: &Config, name: &Path, service: &str) -> Result<Self> {
        tautline_identity::settings::check_address(service)?;
        let reactor = Reactor::threaded(config)?;
        let role =
            Exposing::new(&config.0, name, service, reactor.doorbells().len(), Instant::now())?;
        Ok(Self { hub: Hub::start(&reactor, role), reactor })
    }

    /// Resolves when callers can reach it. After an error it keeps trying.
    pub fn reachable(&self) -> Pending<()> {
        let (pending, promise) = Pending::new(&self.reactor);
        self.hub.with(|role| role.await_registration(promise));
        pending
    }
}

impl Drop for Exposed {
    fn drop(&mut self) {
        let (mut left, promise) = Pending::new(&self.reactor);
        self.hub.with(|role| role.leave(promise, Instant::now()));
        let _ = left.wait_timeout(Duration::from_secs(1));
    }
}

/// Carries local connections to an exposed service, each through a tunnel of its own.
pub struct Connector {
    hub: Arc<Hub<Connecting>>,
    reactor: Reactor,
}

impl Connector {
    /// Nothing is dialled but the control plane until there is a connection to carry.
    pub fn start(config: &Config, name: &Path) -> Result<Self> {
        let reactor = Reactor::threaded(config)?;
        let role = Connecting::new(&config.0, name, reactor.doorbells().len(), Instant::now())?;
        Ok(Self { hub: Hub::start(&reactor, role), reactor })
    }

    /// Carries every connection to `address`, and gives the address that it got.
    pub fn listen(&self, address: SocketAddr) -> Result<SocketAddr> {
        let (socket, bound) = tcp::listen(address)?;
        self.hub.with(|role| role.links().listen(socket, pairs::bare()));
        Ok(bound)
    }

    /// Carries one connected, non-blocking stream socket. Resolves when both ways have ended.
    pub fn carry(&self, socket: OwnedFd) -> Pending<()> {
        let (pending, promise) = Pending::new(&self.reactor);
        self.hub.with(|role| role.carry(socket, promise));
        pending
    }
}
