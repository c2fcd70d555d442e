//! Which web pages may open a WebSocket: the edge's own, and those of the listed origins.

use ring::hmac;
use std::net::IpAddr;
use tautline_protocol::key;

/// Makes the ticket that a page fetches from the edge. A browser lets a page read only what comes
/// from its own origin, and a ticket is good for that origin alone.
#[derive(Clone)]
pub(super) struct Tickets(hmac::Key);

impl Tickets {
    pub fn new() -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, &key::random::<32>()))
    }

    pub fn for_origin(&self, origin: &str) -> String {
        let tag = hmac::sign(&self.0, origin.as_bytes());
        tag.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

/// What a request says of the page that made it.
pub(super) struct Claim<'a> {
    pub origin: &'a str,
    pub host: &'a str,
    /// A proxy may have replaced the host, so that only a ticket shows the page to be the edge's own.
    pub has_ticket: bool,
}

impl Claim<'_> {
    pub fn is_allowed(&self, has_tls: bool, listed: &[String]) -> bool {
        let is_it = |other: &String| other.trim_end_matches('/').eq_ignore_ascii_case(self.origin);
        self.is_own_page(has_tls) || listed.iter().any(is_it)
    }

    /// A name could have been pointed here by a page's owner, so it counts only with a certificate,
    /// be that the edge's or a proxy's.
    fn is_own_page(&self, has_tls: bool) -> bool {
        let Some((scheme, authority)) = self.origin.split_once("://") else { return false };
        let name = match authority.rsplit_once(':') {
            Some((name, port)) if !port.ends_with(']') => name,
            _ => authority,
        };
        let is_address = name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
        let is_certain = scheme == "https" || name == "localhost" || is_address;
        if authority.eq_ignore_ascii_case(self.host) {
            is_certain || has_tls
        } else {
            is_certain && self.has_ticket
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_edges_own_page_and_listed_origins_may_connect() {
        let listed = ["https://desk.example/".to_owned()];
        for (origin, host, has_tls, expected) in [
            ("http://127.0.0.1:8080", "127.0.0.1:8080", false, true),
            ("http://[::1]", "[::1]", false, true),
            ("http://localhost:8080", "localhost:8080", false, true),
            ("https://edge.example", "edge.example", true, true),
            ("https://desk.example", "edge.example", true, true),
            ("https://proxy.example", "proxy.example", false, true),
            ("https://proxy.example", "127.0.0.1:8080", false, false),
            ("http://rebound.example:8080", "rebound.example:8080", false, false),
            ("http://127.0.0.1:9999", "127.0.0.1:8080", false, false),
            ("null", "127.0.0.1:8080", false, false),
        ] {
            let claim = Claim { origin, host, has_ticket: false };
            assert_eq!(claim.is_allowed(has_tls, &listed), expected, "{origin}");
        }
    }

    #[test]
    fn a_ticket_stands_in_for_the_host_but_not_for_a_certificate() {
        for (origin, expected) in [
            ("https://proxy.example", true),
            ("http://10.0.0.1:81", true),
            ("http://rebound.example", false),
            ("null", false),
        ] {
            let claim = Claim { origin, host: "127.0.0.1:8080", has_ticket: true };
            assert_eq!(claim.is_allowed(false, &[]), expected, "{origin}");
        }
    }
}
