//! Choosing the address to listen on, and the one to tell others.

use super::tcp;
use crate::{Error, ErrorKind, Result};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use tautline_identity::settings::{self, Settings};

/// This host's address on the way to the control plane, which others can most likely reach too.
pub(crate) fn facing_control(settings: &Settings) -> Result<IpAddr> {
    let mut failure = Error::new(ErrorKind::Config, "no address of the control plane is given");
    for address in &settings.control.0 {
        settings::check_address(address)?;
        let mut found = settings::resolve(address)
            .inspect_err(|cause| failure = tcp::broken(cause))
            .unwrap_or_default();
        found.sort_by_key(SocketAddr::is_ipv6);
        if let Some(own) = found
            .into_iter()
            .find_map(|peer| tcp::facing(peer).map_err(|cause| failure = cause).ok())
        {
            return Ok(own);
        }
    }
    Err(failure)
}

/// `bound`, with a real address in place of "any".
pub(crate) fn reachable(settings: &Settings, bound: SocketAddr) -> Result<SocketAddr> {
    Ok(if bound.ip().is_unspecified() {
        (facing_control(settings)?, bound.port()).into()
    } else {
        bound
    })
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
    check_exposure(
        settings,
        settings.server.listen.unwrap_or((Ipv4Addr::LOCALHOST, default_port).into()),
    )
}

pub(crate) fn for_publisher(settings: &Settings) -> Result<SocketAddr> {
    check_exposure(
        settings,
        settings
            .publisher
            .listen
            .map_or_else(|| facing_control(settings).map(|own| (own, 0).into()), Ok)?,
    )
}

/// What a publisher that listens on `bound` tells its subscribers.
pub(crate) fn advertised(settings: &Settings, bound: SocketAddr) -> Result<SocketAddr> {
    let Some(given) = &settings.publisher.advertise else { return reachable(settings, bound) };
    let with_port = match given.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) => SocketAddr::new(ip, bound.port()).to_string(),
        Err(_) if given.contains(':') => given.clone(),
        Err(_) => format!("{given}:{}", bound.port()),
    };
    let unusable = |cause| Error::new(ErrorKind::Config, format_args!("cannot advertise: {cause}"));
    let found = settings::resolve(&with_port).map_err(unusable)?.into_iter();
    let best = found
        .filter(|found| !found.ip().is_unspecified())
        .min_by_key(|found| found.is_ipv4() != bound.is_ipv4());
    best.ok_or_else(|| unusable(format!("nobody can connect to {with_port}")))
}
