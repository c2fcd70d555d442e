//! Choosing the address to listen on, and the one to tell others.
//!
//! Others can most likely reach the address from which this host reaches the control plane. At the
//! start that is a guess. After that, each connection to the control plane shows it.

use super::tcp;
use crate::reactor::workers;
use crate::{Error, ErrorKind, Result};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::mpsc;
use std::time::Duration;
use tautline_identity::addresses;
use tautline_identity::settings::{self, Settings};

/// What Debian's `/etc/hosts` gives for a host's own name.
const OWN_NAME: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 1, 1));
/// How long a start waits for a name server.
const LOOKUP_WAIT: Duration = Duration::from_secs(1);
const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// What others most likely get for this host's name.
fn outward_ipv4() -> Option<IpAddr> {
    addresses::outward(Ipv4Addr::UNSPECIFIED.into()).first().copied()
}

/// Looks up `host:port`. For this host's own name it gives first what others would get. It blocks.
pub(crate) fn resolve_as_others_do(name: &str) -> Result<Vec<SocketAddr>> {
    let mut found = settings::resolve(name).map_err(tcp::broken)?;
    let own = found.iter().find(|address| address.ip() == OWN_NAME);
    if let Some(address) = own.and_then(|own| Some((outward_ipv4()?, own.port()).into())) {
        found.insert(0, address);
    }
    Ok(found)
}

/// The addresses that a connection from `local` to the control plane at `peer` suggests.
pub(crate) fn shown_by(local: IpAddr, peer: IpAddr) -> Vec<IpAddr> {
    let for_others = if peer == OWN_NAME { outward_ipv4() } else { None };
    for_others.into_iter().chain([local]).collect()
}

/// The best of `shown`, which is `present` while that is as good as any other.
pub(crate) fn choose(shown: impl Iterator<Item = IpAddr>, present: IpAddr) -> Option<IpAddr> {
    shown.min_by_key(|&ip| (ip.is_loopback(), ip != present, ip.is_ipv6()))
}

/// What the first connection to the control plane will show. It is empty unless one of its names
/// resolves at once.
fn expected(settings: &Settings) -> Result<Vec<IpAddr>> {
    let addresses = &settings.control.0;
    addresses.iter().try_for_each(|address| settings::check_address(address))?;
    let first_shown = |mut peers: Vec<SocketAddr>| {
        peers.sort_by_key(SocketAddr::is_ipv6);
        peers.iter().find_map(|peer| Some(shown_by(tcp::facing(*peer).ok()?, peer.ip())))
    };
    let (sender, found) = mpsc::channel();
    for address in addresses {
        let sender = sender.clone();
        match address.parse() {
            Ok(numeric) => drop(sender.send(vec![numeric])),
            Err(_) => {
                let name = address.clone();
                let look_up =
                    move || drop(sender.send(settings::resolve(&name).unwrap_or_default()));
                workers::LOOKUPS.spawn(look_up);
            }
        }
    }
    drop(sender);
    let mut answers = std::iter::from_fn(|| found.recv_timeout(LOOKUP_WAIT).ok());
    Ok(answers.find_map(first_shown).unwrap_or_default())
}

/// The address that others are told for a socket that may listen on "any".
#[derive(Clone, Copy)]
pub(crate) struct Advertised {
    bound: SocketAddr,
    pub address: SocketAddr,
    /// The address of a NAT in front of it, under which it joins instead.
    pub behind: Option<SocketAddr>,
}

impl Advertised {
    pub fn at(bound: SocketAddr, address: SocketAddr) -> Self {
        Self { bound, address, behind: None }
    }

    pub fn guess(settings: &Settings, bound: SocketAddr) -> Result<Self> {
        let mut advertised = Self::at(bound, bound);
        if bound.ip().is_unspecified() && !advertised.follow(&expected(settings)?) {
            advertised.follow(&[addresses::outward(bound.ip()), vec![LOOPBACK]].concat());
        }
        Ok(advertised)
    }

    /// As `server.advertise` says, if it is set.
    pub fn of_server(settings: &Settings, bound: SocketAddr) -> Result<Self> {
        match settings.server.advertise {
            Some(given) => Ok(Self::at(given, given)),
            None => Self::guess(settings, bound),
        }
    }

    /// Takes what the connections to the control plane show, and says whether the address has changed.
    pub fn follow(&mut self, shown: &[IpAddr]) -> bool {
        let any = self.bound.ip();
        let served = shown.iter().copied().filter(|ip| any.is_ipv6() || ip.is_ipv4());
        match choose(served, self.address.ip()) {
            Some(ip) if any.is_unspecified() && ip != self.address.ip() => {
                self.address.set_ip(ip);
                true
            }
            _ => false,
        }
    }
}

/// Refuses to serve beyond loopback without an identity, unless that is asked for.
pub(crate) fn check_exposure(settings: &Settings, address: SocketAddr) -> Result<SocketAddr> {
    let identity = &settings.identity;
    let is_named = identity.key_file.is_some() || identity.kerberos || identity.oidc.is_some();
    if address.ip().to_canonical().is_loopback() || is_named || settings.insecure {
        return Ok(address);
    }
    let cause = format!(
        "anyone who can reach {address} could use it; give it an identity (see `taut init`), \
         or allow that with `--insecure` or `insecure = true`"
    );
    Err(Error::new(ErrorKind::Config, cause))
}

pub(crate) fn for_server(settings: &Settings, default_port: u16) -> Result<SocketAddr> {
    check_exposure(settings, settings.server.listen.unwrap_or((LOOPBACK, default_port).into()))
}

pub(crate) fn for_publisher(settings: &Settings) -> Result<SocketAddr> {
    match settings.publisher.listen {
        Some(given) => check_exposure(settings, given),
        None => any_port_on(settings, &expected(settings)?, LOOPBACK),
    }
}

/// Where a publisher listens by default: on the best of `shown` that it may use, or else on `present`.
pub(crate) fn any_port_on(
    settings: &Settings,
    shown: &[IpAddr],
    present: IpAddr,
) -> Result<SocketAddr> {
    let is_allowed = |ip: &IpAddr| check_exposure(settings, (*ip, 0).into()).is_ok();
    let best = choose(shown.iter().copied().filter(is_allowed), present);
    check_exposure(settings, (best.or(shown.first().copied()).unwrap_or(present), 0).into())
}
