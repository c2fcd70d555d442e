//! The one HTTP request of a connection: for a file of the page, or to open a WebSocket.
//!
//! A proxy may leave its prefix on the path, so only the last segment counts.

use super::origins::Claim;
use tautline_protocol::printable::Printable;

const REQUEST_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 100;
const PAGE: &str = include_str!("page/index.html");
const POLICY: &str = "default-src 'none'; \
    script-src 'self' 'sha256-uQh7biD8tbjUdvRIgbxapsS3DMjjkRD8b5lM7UYNlsY='; \
    style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";

/// What decides whether a page may connect.
pub(super) struct Rules<'a> {
    pub origins: &'a [String],
    pub has_tls: bool,
}

pub(super) struct Response {
    pub text: String,
    pub verdict: Verdict,
}

pub(super) enum Verdict {
    /// Frames follow, after the request of this length.
    Upgraded(usize),
    Served,
    Refused(String),
}

struct Request<'a>(httparse::Request<'a, 'a>);

impl Request<'_> {
    fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        let named = self.0.headers.iter().filter(move |own| own.name.eq_ignore_ascii_case(name));
        named.map(|header| str::from_utf8(header.value).unwrap_or("?").trim())
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.values(name).next()
    }

    /// The items of a header that is a list.
    fn items(&self, name: &str) -> impl Iterator<Item = &str> {
        self.values(name).flat_map(|list| list.split(',')).map(str::trim)
    }

    fn lists(&self, name: &str, item: &str) -> bool {
        self.items(name).any(|own| own.eq_ignore_ascii_case(item))
    }

    fn means_websocket(&self) -> bool {
        self.lists("upgrade", "websocket")
            || self.header("sec-websocket-key").is_some()
            || self.header("sec-websocket-version").is_some()
    }

    /// Its one key, if that is 16 bytes in base64.
    fn key(&self) -> Option<&str> {
        let is_digit = |byte: u8| byte.is_ascii_alphanumeric() || b"+/".contains(&byte);
        let key = self.header("sec-websocket-key")?;
        let digits = key.strip_suffix("==")?;
        let is_only = self.values("sec-websocket-key").count() == 1;
        (is_only && digits.len() == 22 && digits.bytes().all(is_digit)).then_some(key)
    }
}

fn response(status: &str, headers: &str, kind: &str, body: &str) -> String {
    format!(
        "HTTP/1.1 {status}\r\n{headers}Content-Type: {kind}; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\nCache-Control: no-cache\r\n\
         Content-Security-Policy: {POLICY}\r\nX-Content-Type-Options: nosniff\r\n\r\n{body}",
        body.len()
    )
}

fn refusal(status: &str, headers: &str, reason: &str) -> Response {
    let text = response(status, headers, "text/plain", &format!("{reason}\n"));
    Response { text, verdict: Verdict::Refused(reason.into()) }
}

fn bad_request(reason: &str) -> Response {
    refusal("400 Bad Request", "", reason)
}

/// `None` while more of the request must arrive.
pub(super) fn answer(input: &[u8], rules: &Rules<'_>) -> Option<Response> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let length = match request.parse(input) {
        Ok(httparse::Status::Complete(length)) => length,
        Ok(httparse::Status::Partial) if input.len() <= REQUEST_BYTES => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            let reason = "a request may have 16 KiB and 100 headers";
            return Some(refusal("431 Request Header Fields Too Large", "", reason));
        }
        Err(_) => return Some(bad_request("this is not an HTTP request")),
    };
    let request = Request(request);
    Some(if request.0.method != Some("GET") {
        refusal("405 Method Not Allowed", "Allow: GET\r\n", "only GET is served")
    } else if request.means_websocket() {
        upgrade(&request, length, rules)
    } else {
        serve_file(&request)
    })
}

fn serve_file(request: &Request<'_>) -> Response {
    let target = request.0.path.unwrap_or_default();
    let path = target.split('?').next().unwrap_or_default();
    let is_navigation = request.lists("accept", "text/html");
    let file = match path.rsplit('/').next().unwrap_or_default() {
        "" | "index.html" => Some(("text/html", PAGE)),
        "page.css" => Some(("text/css", include_str!("page/page.css"))),
        "page.js" => Some(("text/javascript", include_str!("page/page.js"))),
        // A prefix without its slash, which the page adds.
        name if is_navigation && !name.contains('.') => Some(("text/html", PAGE)),
        _ => None,
    };
    let text = match file {
        Some((kind, body)) => response("200 OK", "", kind, body),
        None => response("404 Not Found", "", "text/plain", "not found\n"),
    };
    Response { text, verdict: Verdict::Served }
}

/// The opening handshake of RFC 6455, section 4.2.
fn upgrade(request: &Request<'_>, length: usize, rules: &Rules<'_>) -> Response {
    const VERSION: &str = "Sec-WebSocket-Version: 13\r\n";
    if !request.lists("upgrade", "websocket") || !request.lists("connection", "upgrade") {
        return bad_request(
            "a WebSocket needs `Upgrade: websocket` and `Connection: Upgrade`; a proxy must pass them on",
        );
    } else if request.0.version != Some(1) {
        return bad_request("a WebSocket needs HTTP/1.1");
    }
    let Some(host) = request.header("host") else {
        return bad_request("the request has no `Host`");
    };
    match request.header("sec-websocket-version") {
        Some("13") => {}
        Some(_) => {
            let headers = format!("Upgrade: websocket\r\n{VERSION}");
            return refusal("426 Upgrade Required", &headers, "only version 13 is spoken");
        }
        None => {
            let reason = "the request has no `Sec-WebSocket-Version`";
            return refusal("400 Bad Request", VERSION, reason);
        }
    }
    let Some(key) = request.key() else {
        return bad_request("a WebSocket needs one `Sec-WebSocket-Key` of 16 bytes in base64");
    };
    if let Some(origin) = request.header("origin") {
        // A page cannot set this header, so it comes from a proxy.
        let host = request.items("x-forwarded-host").next().unwrap_or(host);
        let claim = Claim { origin, host };
        if !claim.is_allowed(rules.has_tls, rules.origins) {
            let origin = Printable(&origin[..origin.floor_char_boundary(256)]);
            let reason = format!(
                "the origin {origin} may not connect; list it under edge.origins, or have the proxy pass `Host` on"
            );
            return refusal("403 Forbidden", "", &reason);
        }
    }
    let accept = tungstenite::handshake::derive_accept_key(key.as_bytes());
    let text = format!(
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
         Sec-WebSocket-Accept: {accept}\r\n\r\n"
    );
    Response { text, verdict: Verdict::Upgraded(length) }
}
