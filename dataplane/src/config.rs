//! Settings, from a file, the environment or code.

use crate::{Driver, Idle, Result, Route};
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;
use tautline_identity::settings::{LONGEST, Parsed, Settings};

/// The settings of reactors, publishers and subscribers. Identities come from a file; the rest can
/// also be set here. The default is an anonymous client of a control plane at `127.0.0.1:4747`.
#[derive(Clone, Debug, Default)]
pub struct Config(pub(crate) Settings);

macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident($argument:ident: $type:ty) $($field:tt).+ = $value:expr;)*) => {$(
        $(#[$doc])*
        #[must_use]
        pub fn $name(mut self, $argument: $type) -> Self {
            self.0.$($field).+ = $value;
            self
        }
    )*};
}

impl Config {
    /// The file named by `TAUT_CONFIG`, if any, with the other `TAUT_` variables on top.
    pub fn from_env() -> Result<Self> {
        Ok(Self(Settings::load(None)?))
    }

    /// A TOML file, whatever the environment says.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self(Settings::from_file(path.as_ref())?))
    }

    setters! {
        /// One or more `host:port` of the control plane, separated by commas.
        control(addresses: &str) control = addresses.parse().unwrap_or_default();
        /// Lets a publisher without an identity listen beyond loopback.
        insecure(allow: bool) insecure = allow;
        /// Leaves sessions unsealed where both ends set this. It cannot be used with an identity.
        clear(allow: bool) clear = allow;
        /// The driver of each core.
        driver(driver: Driver) reactor.driver.0 = driver;
        /// The number of cores of a threaded reactor. The default is 1, or one for each pinned CPU.
        cores(count: usize) reactor.cores = Some(count);
        /// The CPU of each core.
        pin(cpus: &[usize]) reactor.pin = cpus.to_vec();
        /// What cores and waiting threads do without work.
        idle(policy: Idle) reactor.idle.0 = policy;
        /// Where a publisher listens. The default is a free port on the address that faces the control plane.
        listen(address: SocketAddr) publisher.listen = Some(address);
        /// The `host` or `host:port` at which others reach a publisher in a container or behind NAT.
        advertise(address: &str) publisher.advertise = Some(address.into());
        /// Makes a publisher reachable through this route. It then listens itself only if told where.
        via(route: Route) publisher.via = Some(Parsed(route));
        /// The relays, separated by commas, that may sponsor a publisher. The default is any.
        sponsor(addresses: &str) relay.sponsor = addresses.parse().unwrap_or_default();
        /// How often a publisher tells quiet subscribers that it is alive. The default is 5 s.
        heartbeat(interval: Duration) publisher.heartbeat.0 = interval.min(LONGEST);
        /// How long a flush waits for a full subscriber before it evicts it. The default is 1 s.
        flush_timeout(timeout: Duration) publisher.flush_timeout.0 = timeout.min(LONGEST);
        /// How long a shutdown waits for a subscriber that takes nothing. The default is 5 s.
        shutdown_timeout(timeout: Duration) publisher.shutdown_timeout.0 = timeout.min(LONGEST);
        /// The unsent bytes at which a subscriber counts as full. The default is 16 MiB.
        backlog_bytes(bytes: usize) publisher.backlog_bytes = bytes;
        /// Makes a subscriber use only this route, rather than the tightest that works.
        route(route: Route) subscriber.route = Some(Parsed(route));
        /// The silence after which a subscriber gives a publisher up. The default is 100 s.
        silence(timeout: Duration) subscriber.silence.0 = timeout.min(LONGEST);
    }
}

#[doc(hidden)]
impl From<Settings> for Config {
    fn from(settings: Settings) -> Self {
        Self(settings)
    }
}
