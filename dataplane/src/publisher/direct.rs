//! A publisher's own TCP port, and the address under which it is registered. Both follow the host's
//! address and the name that it advertises.

use crate::broker::listener::Parts;
use crate::route::address::{self, Advertised};
use crate::route::{Links, tcp};
use crate::{Error, ErrorKind, Result};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_identity::settings::Settings;
use tautline_protocol::message::control::Routes;

const LOOKUP_INTERVAL: Duration = Duration::from_secs(3);

pub(super) struct Direct {
    settings: Settings,
    bound: SocketAddr,
    own: Advertised,
    /// What subscribers are told. It is absent until an advertised name has resolved.
    pub address: Option<SocketAddr>,
    /// Its routes, unless a broker's listener or a relay's node registers them.
    routes: Option<Routes>,
    acceptor: Arc<dyn Fn(OwnedFd) + Send + Sync>,
    /// When to look the advertised name up again.
    lookup_at: Option<Instant>,
    has_warned: bool,
}

impl Direct {
    /// Binds the port, which is given to [`Direct::start`].
    pub fn new(
        settings: &Settings,
        acceptor: impl Fn(OwnedFd) + Send + Sync + 'static,
    ) -> Result<(Self, OwnedFd)> {
        let (socket, bound) = tcp::listen(address::for_publisher(settings)?)?;
        let direct = Self {
            settings: settings.clone(),
            bound,
            own: Advertised::guess(settings, bound)?,
            address: None,
            routes: None,
            acceptor: Arc::new(acceptor),
            lookup_at: None,
            has_warned: false,
        };
        Ok((direct, socket))
    }

    /// `publisher.advertise`, with a port.
    fn advertised(&self) -> Option<String> {
        let given = self.settings.publisher.advertise.as_ref()?;
        Some(match given.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(ip) => SocketAddr::new(ip, self.bound.port()).to_string(),
            Err(_) if given.contains(':') => given.clone(),
            Err(_) => format!("{given}:{}", self.bound.port()),
        })
    }

    /// What `publisher.advertise` stands for at first. It blocks, and fails if that can never work.
    pub fn look_up(&self) -> Result<Option<Result<Vec<SocketAddr>>>> {
        let Some(given) = self.advertised() else { return Ok(None) };
        let unusable = |cause| Error::new(ErrorKind::Config, format!("cannot advertise: {cause}"));
        tautline_identity::settings::check_address(&given).map_err(|cause| unusable(cause.0))?;
        if given.parse().is_ok_and(|address: SocketAddr| address.ip().is_unspecified()) {
            return Err(unusable(format!("nobody can connect to {given}")));
        }
        Ok(Some(address::resolve_as_others_do(&given)))
    }

    /// `found` is from [`Direct::look_up`].
    pub fn start(
        &mut self,
        socket: OwnedFd,
        routes: Option<Routes>,
        found: Option<Result<Vec<SocketAddr>>>,
        parts: &mut Parts<'_>,
        now: Instant,
    ) {
        self.routes = routes;
        self.accept(socket, parts.links);
        match found {
            Some(found) => self.looked_up(found, parts, now),
            None => self.register(self.own.address, parts),
        }
    }

    fn accept(&self, socket: OwnedFd, links: &mut Links) {
        let acceptor = self.acceptor.clone();
        links.listen_for(socket, move |accepted| acceptor(accepted));
    }

    fn register(&mut self, address: SocketAddr, parts: &mut Parts<'_>) {
        match self.address.replace(address) {
            Some(earlier) if earlier == address => return,
            Some(earlier) => tracing::info!("this publisher has moved from {earlier} to {address}"),
            None => {}
        }
        parts.registrar.set_tcp(address, parts.links);
        if let Some(routes) = &self.routes {
            parts.registrar.set_routes(Ok(routes.clone()), parts.links);
        }
    }

    fn fail(&mut self, cause: Error, parts: &mut Parts<'_>) {
        self.address = None;
        if self.routes.is_some() {
            parts.registrar.drop_routes(cause, parts.links);
        }
    }

    /// The advertised name, if it is time to look it up. [`Direct::looked_up`] takes the answer.
    pub fn due_lookup(&mut self, links: &mut Links, now: Instant) -> Option<String> {
        let at = self.lookup_at?;
        if now < at {
            links.tick_at(at);
            return None;
        }
        self.lookup_at = None;
        self.advertised()
    }

    pub fn looked_up(
        &mut self,
        found: Result<Vec<SocketAddr>>,
        parts: &mut Parts<'_>,
        now: Instant,
    ) {
        if self.advertised().is_some_and(|given| given.parse::<SocketAddr>().is_err()) {
            parts.links.tick_at(*self.lookup_at.insert(now + LOOKUP_INTERVAL));
        }
        match found.and_then(|found| self.best_of(found)) {
            Ok(address) => {
                self.has_warned = false;
                self.register(address, parts);
            }
            Err(cause) => {
                let cause = cause.context("cannot advertise");
                if !std::mem::replace(&mut self.has_warned, true) {
                    tracing::warn!("{cause}; it is looked up again every {LOOKUP_INTERVAL:?}");
                }
                if self.address.is_none() {
                    self.fail(cause, parts);
                }
            }
        }
    }

    fn best_of(&self, found: Vec<SocketAddr>) -> Result<SocketAddr> {
        let rank = |address: &SocketAddr| {
            let is_elsewhere = address.ip().is_loopback() != self.own.address.ip().is_loopback();
            (
                address.is_ipv4() != self.bound.is_ipv4(),
                is_elsewhere,
                Some(*address) != self.address,
            )
        };
        let usable = found.into_iter().filter(|address| !address.ip().is_unspecified());
        usable.min_by_key(rank).ok_or_else(|| tcp::broken("nobody can connect to its address"))
    }

    /// Looks at the address from which the control plane is reached, and moves there.
    pub fn follow_host(&mut self, parts: &mut Parts<'_>) {
        let shown = parts.directory.own_addresses();
        self.own.follow(&shown);
        if self.settings.publisher.listen.is_none()
            && let Err(cause) = self.move_port(&shown, parts.links)
        {
            if self.address.is_some() {
                tracing::warn!("subscribers cannot reach this publisher: {cause}");
            }
            return self.fail(cause, parts);
        }
        match self.advertised().map(|given| given.parse()) {
            None => self.register(self.own.address, parts),
            Some(Ok(address)) => self.register(address, parts),
            // The next look-up registers it.
            Some(Err(_)) => {}
        }
    }

    fn move_port(&mut self, shown: &[IpAddr], links: &mut Links) -> Result<()> {
        let wanted = address::any_port_on(&self.settings, shown, self.bound.ip())?;
        if wanted.ip() == self.bound.ip() {
            return Ok(());
        }
        let (socket, bound) = tcp::listen(wanted)?;
        links.stop_listening_on(self.bound);
        self.accept(socket, links);
        self.bound = bound;
        self.own = Advertised::guess(&self.settings, bound)?;
        Ok(())
    }
}
