//! Which web pages may open a WebSocket: the edge's own, and those of the listed origins.

use std::net::IpAddr;

/// What a request says of the page that made it.
pub(super) struct Claim<'a> {
    pub origin: &'a str,
    /// The host that the browser asked for.
    pub host: &'a str,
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
        authority.eq_ignore_ascii_case(self.host) && (is_certain || has_tls)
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
            let claim = Claim { origin, host };
            assert_eq!(claim.is_allowed(has_tls, &listed), expected, "{origin}");
        }
    }
}
