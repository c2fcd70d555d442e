//! The HTTP proxy that the environment names, read as curl reads it. `ureq` by itself prefers
//! `ALL_PROXY`, and knows neither networks nor bare domains in `NO_PROXY`.

use ipnet::IpNet;
use std::net::IpAddr;
use ureq::http::Uri;
use ureq::{Proxy, ProxyProtocol};

/// The first of these that is set, in either case.
fn variable(names: &[&'static str]) -> Option<(&'static str, String)> {
    names.iter().find_map(|&name| {
        let set = |name: &str| std::env::var(name).ok().filter(|value| !value.trim().is_empty());
        Some((name, set(name).or_else(|| set(&name.to_lowercase()))?))
    })
}

/// Plain HTTP goes only to loopback, and never through a proxy, which could read it.
pub(super) fn for_uri(uri: &Uri) -> Result<Option<Proxy>, String> {
    let Some((name, address)) = variable(&["HTTPS_PROXY", "ALL_PROXY", "HTTP_PROXY"]) else {
        return Ok(None);
    };
    let is_exempt = variable(&["NO_PROXY"]).is_some_and(|(_, list)| is_listed(uri, &list));
    if is_exempt || uri.scheme_str() != Some("https") {
        return Ok(None);
    }
    // The value is never quoted, since it can hold a password.
    match Proxy::new(address.trim()) {
        Ok(proxy) if matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https) => {
            Ok(Some(proxy))
        }
        // That one is often a SOCKS proxy, set for other programs.
        _ if name == "ALL_PROXY" => Ok(None),
        _ => Err(format!("{name} must name an HTTP proxy, such as http://proxy:3128")),
    }
}

fn is_listed(uri: &Uri, list: &str) -> bool {
    let host = uri.host().unwrap_or_default().to_lowercase();
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>().ok();
    let port = format!(":{}", uri.port_u16().unwrap_or(443));
    let matches = |entry: &str| {
        let name = entry.strip_suffix(&port).unwrap_or(entry);
        match address {
            _ if entry == "*" => true,
            Some(address) => {
                name == host
                    || entry.parse() == Ok(address)
                    || entry.parse::<IpNet>().is_ok_and(|network| network.contains(&address))
            }
            None => {
                let domain = name.trim_start_matches(['*', '.']);
                host == domain || host.ends_with(&format!(".{domain}"))
            }
        }
    };
    list.to_lowercase().split([',', ' ']).filter(|entry| !entry.is_empty()).any(matches)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_takes_domains_ports_and_networks() {
        let list = "corp.example, .svc,*.test,other:8443,10.0.0.0/8,::1";
        for (host, expected) in [
            ("LOGIN.corp.example", true),
            ("notcorp.example", false),
            ("kubernetes.default.svc", true),
            ("a.test", true),
            ("other:8443", true),
            ("other", false),
            ("10.96.0.1", true),
            ("11.0.0.1", false),
            ("[::1]:1", true),
        ] {
            let uri = format!("https://{host}/").parse().unwrap();
            assert_eq!(is_listed(&uri, list), expected, "{host}");
        }
    }
}
