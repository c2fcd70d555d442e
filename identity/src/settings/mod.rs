//! The settings file: one TOML format for every role. `docs/configuration.md` describes each key.

mod memory;
mod values;

pub use memory::bytes as memory_bytes;
pub use values::{
    Driver, EdgeRole, Idle, LONGEST, List, Parsed, Route, Span, XdpChoice, check_address, origin,
    resolve, span,
};

use crate::{SettingsError, files};
use serde::Deserialize;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;
use tautline_protocol::key::PublicKey;
use tautline_protocol::path::Path;

/// Each core is a bit of a word in several places.
pub const MAX_CORES: usize = 64;
/// Where the control plane listens unless told otherwise.
pub const DEFAULT_CONTROL: &str = "127.0.0.1:4747";

/// Declares a table of the file, with the default beside each key.
macro_rules! tables {
    ($($name:ident { $($key:ident: $type:ty $(= $default:expr)?,)* })*) => {$(
        #[derive(Clone, Debug, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name { $(pub $key: $type,)* }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: tables!(@default $($default)?),)* }
            }
        }
    )*};
    (@default) => { Default::default() };
    (@default $default:expr) => { $default };
}

// These come after the macro, which they use.
mod data_plane;
mod edge;

pub use data_plane::{Broker, Publisher, Reactor, Relay, Resolver, Subscriber};
pub use edge::Edge;

const fn millis(count: u64) -> Span {
    Span(Duration::from_millis(count))
}

tables! {
    Settings {
        control: List<String> = List(vec![DEFAULT_CONTROL.into()]),
        insecure: bool,
        metrics: Option<SocketAddr>,
        clear: bool,
        principal_share: f64 = 0.75,
        identity: Identity,
        trust: Trust,
        reactor: Reactor,
        publisher: Publisher,
        subscriber: Subscriber,
        resolver: Resolver,
        server: Server,
        broker: Broker,
        relay: Relay,
        edge: Edge,
    }
    Identity {
        key_file: Option<PathBuf>,
        kerberos: bool,
        service_principal: Option<String>,
        oidc: Option<OidcClient>,
    }
    Trust {
        key: Option<Parsed<PublicKey>>,
        service_principal: Option<String>,
    }
    Server {
        listen: Option<SocketAddr>,
        advertise: Option<SocketAddr>,
        seeds: List<String>,
        root: Option<Parsed<Path>>,
        parent: Option<Neighbour>,
        children: Vec<Neighbour>,
        permissions: Option<PathBuf>,
        system_groups: bool,
        oidc: Option<OidcServer>,
        lease: Span = millis(10_000),
        warm_up: Option<Span>,
        grant_lifetime: Span = millis(30_000),
        max_names: usize = 100_000_000,
        max_watches: usize = 1 << 23,
        max_clients: usize = 16_384,
        max_buffered_bytes: usize = memory::bytes() / 4,
    }
}

/// How a client gets its tokens.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OidcClient {
    #[serde(default)]
    pub issuer: String,
    #[serde(default)]
    pub client_id: String,
    pub token_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    pub client_secret_file: Option<PathBuf>,
    pub refresh_token_file: Option<PathBuf>,
    pub scope: Option<String>,
    pub resource: Option<String>,
    pub audience: Option<String>,
}

/// Which tokens the control plane accepts.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OidcServer {
    pub issuer: String,
    pub audience: String,
    pub algorithms: Option<List<String>>,
    pub principal_claim: Option<String>,
    pub groups_claim: Option<String>,
    #[serde(default)]
    pub require_groups: bool,
    pub ca_file: Option<PathBuf>,
    pub jwks_uri: Option<String>,
    pub bearer_token_file: Option<PathBuf>,
}

/// A parent or child cluster.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Neighbour {
    pub root: Parsed<Path>,
    pub addresses: List<String>,
    pub key: Option<Parsed<PublicKey>>,
    pub service_principal: Option<String>,
}

fn variable(name: &str) -> Option<std::ffi::OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

fn from_variable<T: std::str::FromStr<Err: std::fmt::Display>>(
    name: &str,
) -> Result<Option<T>, SettingsError> {
    let parsed = variable(name).map(|value| value.to_string_lossy().trim().parse()).transpose();
    parsed.map_err(|cause| SettingsError(format!("{name}: {cause}")))
}

/// The line that sets a dotted key, or else the first.
fn line_of_key(text: &str, key: &str) -> usize {
    let Ok(table) = toml::de::DeTable::parse(text) else { return 1 };
    let (mut table, mut start) = (Some(table.get_ref()), 0);
    for value in key
        .split('.')
        .map_while(|part| table?.get(part).inspect(|value| table = value.get_ref().as_table()))
    {
        start = value.span().start;
    }
    files::line_of(text, start)
}

impl Settings {
    /// A key whose value has the right type and still cannot work, and what it must be.
    fn first_fault(&self) -> Option<(&'static str, &'static str)> {
        const ADDRESSES: &str = "must be one or more host:port, such as \"10.0.0.1:4747\"";
        let are_addresses =
            |list: &List<String>| list.0.iter().all(|address| check_address(address).is_ok());
        let is_host = |text: &str| {
            [text.into(), format!("{text}:1"), format!("[{text}]:1")]
                .iter()
                .any(|address: &String| check_address(address).is_ok())
        };
        let Self { reactor, publisher, server, .. } = self;
        let checks = [
            (are_addresses(&self.control) && !self.control.0.is_empty(), "control", ADDRESSES),
            (are_addresses(&server.seeds), "server.seeds", ADDRESSES),
            (are_addresses(&self.relay.sponsor), "relay.sponsor", ADDRESSES),
            (
                reactor.cores.is_none_or(|cores| (1..=MAX_CORES).contains(&cores)),
                "reactor.cores",
                "must be from 1 to 64",
            ),
            (
                self.principal_share > 0.0 && self.principal_share <= 1.0,
                "principal_share",
                "must be above 0 and at most 1",
            ),
            (reactor.pin.len() <= MAX_CORES, "reactor.pin", "can name at most 64 CPUs"),
            (
                publisher.advertise.as_deref().is_none_or(is_host),
                "publisher.advertise",
                "must be a host or host:port",
            ),
            (self.resolver.timeout.0 >= millis(1).0, "resolver.timeout", "must be at least 1ms"),
            (
                self.edge.origins.0.iter().all(|text| origin(text).is_ok()),
                "edge.origins",
                "must each be a scheme and a host, such as \"https://example.com\"",
            ),
            (
                reactor.pin.is_empty()
                    || reactor.cores.is_none_or(|cores| cores == reactor.pin.len()),
                "reactor.pin",
                "must name one CPU for each core",
            ),
            (publisher.backlog_bytes > 0, "publisher.backlog_bytes", "must be above zero"),
            (publisher.heartbeat.0 >= millis(1).0, "publisher.heartbeat", "must be at least 1ms"),
            (
                self.subscriber.silence.0 >= millis(200).0,
                "subscriber.silence",
                "must be at least 200ms",
            ),
            (server.lease.0 >= millis(1000).0, "server.lease", "must be at least 1s"),
            (
                server.grant_lifetime.0 >= millis(1000).0,
                "server.grant_lifetime",
                "must be at least 1s",
            ),
            (
                self.edge.node_timeout.0 >= millis(1000).0,
                "edge.node_timeout",
                "must be at least 1s",
            ),
        ];
        checks.into_iter().find(|(holds, ..)| !holds).map(|(_, key, cause)| (key, cause))
    }

    /// Reads a settings file. The files that it names are relative to its folder.
    pub fn from_file(path: &std::path::Path) -> Result<Self, SettingsError> {
        let text = files::read_text(path)?;
        let mut settings: Self =
            files::parse_toml(&text).map_err(|cause| files::in_file(path, cause))?;
        if let Some((key, cause)) = settings.first_fault() {
            return Err(files::in_file(
                path,
                format!("line {}: {key} {cause}", line_of_key(&text, key)),
            ));
        }
        for file in settings.files().into_iter().flatten() {
            *file = path.with_file_name(&*file);
        }
        Ok(settings)
    }

    /// Every setting that names a file.
    fn files(&mut self) -> Vec<&mut Option<PathBuf>> {
        let mut files = vec![
            &mut self.identity.key_file,
            &mut self.server.permissions,
            &mut self.relay.xdp_object,
            &mut self.edge.certificate,
            &mut self.edge.private_key,
        ];
        if let Some(oidc) = &mut self.identity.oidc {
            files.extend([
                &mut oidc.client_secret_file,
                &mut oidc.refresh_token_file,
                &mut oidc.token_file,
                &mut oidc.ca_file,
            ]);
        }
        if let Some(oidc) = &mut self.server.oidc {
            files.extend([&mut oidc.ca_file, &mut oidc.bearer_token_file]);
        }
        files
    }

    /// Reads `file`, or else the one in `TAUT_CONFIG`, then applies the other `TAUT_` variables.
    pub fn load(file: Option<&std::path::Path>) -> Result<Self, SettingsError> {
        let file = file.map(PathBuf::from).or_else(|| variable("TAUT_CONFIG").map(PathBuf::from));
        let mut settings =
            file.map_or_else(|| Ok(Self::default()), |file| Self::from_file(&file))?;
        settings.control = from_variable("TAUT_CONTROL")?.unwrap_or(settings.control);
        settings.reactor.driver =
            from_variable("TAUT_DRIVER")?.map_or(settings.reactor.driver, Parsed);
        settings.subscriber.route =
            from_variable("TAUT_ROUTE")?.map(Parsed).or(settings.subscriber.route);
        settings.metrics = from_variable("TAUT_METRICS")?.or(settings.metrics);
        Ok(settings)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistake_is_reported_with_its_line() {
        for (text, expected) in [
            (
                "\n[publisher]\nhartbeat = \"1s\"",
                "line 3: unknown field `hartbeat`; did you mean `heartbeat`?",
            ),
            ("[publisher]\nheartbeat = 5", "line 2: expected a length of time"),
            ("[reactor]\ndriver = \"kqueue\"", "line 2: unknown driver"),
            ("clear = 'yes'", "line 1: invalid type: string \"yes\", expected true or false"),
            ("[trust]\nkey = \"abc\"", "line 2: a key is 32 bytes"),
        ] {
            let message = files::parse_toml::<Settings>(text).unwrap_err();
            assert!(message.starts_with(expected), "{message}");
        }
    }

    #[test]
    fn the_defaults_are_the_documented_ones() {
        let settings: Settings = files::parse_toml("control = \"a:1, b:2\"").unwrap();
        assert_eq!(settings.control.0, ["a:1", "b:2"]);
        assert_eq!(settings.publisher.heartbeat, millis(5_000));
        assert_eq!(settings.subscriber.silence, millis(12_000));
        assert_eq!(settings.resolver.timeout, millis(8_000));
    }
}
