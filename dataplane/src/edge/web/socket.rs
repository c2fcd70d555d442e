//! One web connection without sockets: TLS if there is any, one HTTP request, then WebSocket frames.

use crate::route::{LinkId, Links, tcp};
use crate::{Error, ErrorKind, Result};
use rustls::ServerConnection;
use std::collections::VecDeque;
use std::io::{self, Read, Write};
use tungstenite::protocol::frame::coding::CloseCode;
use tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tungstenite::{Message, WebSocket};

const REQUEST_BYTES: usize = 16 << 10;
pub(super) const MESSAGE_BYTES: usize = 4 << 20;
/// Before it has logged in, a client can make the edge hold no more than this.
const FIRST_MESSAGE_BYTES: usize = 64 << 10;

const FILES: [(&str, &str, &str); 3] = [
    ("/", "text/html", include_str!("page/index.html")),
    ("/page.css", "text/css", include_str!("page/page.css")),
    ("/page.js", "text/javascript", include_str!("page/page.js")),
];
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";

/// Plaintext on its way in and out.
#[derive(Default)]
struct Pipe {
    input: VecDeque<u8>,
    output: Vec<u8>,
    /// What is left of the frame that is being read.
    frame_left: usize,
    frame_limit: usize,
}

impl Pipe {
    /// The length of the next frame, once all of it is here. The parser reserves what a header claims,
    /// so it sees none sooner, unless it is going to refuse it.
    fn whole_frame(&self) -> Option<usize> {
        let short = self.input.get(1)?;
        let width = match short & 0x7f {
            126 => 2,
            127 => 8,
            _ => 0,
        };
        let claimed = (2..2 + width)
            .try_fold(if width == 0 { usize::from(short & 0x7f) } else { 0 }, |length, at| {
                Some(length << 8 | usize::from(*self.input.get(at)?))
            })?;
        let length = claimed.saturating_add(2 + width + 4 * usize::from(short >> 7));
        (length <= self.input.len() || claimed > self.frame_limit).then_some(length)
    }
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.frame_left == 0 {
            self.frame_left = self.whole_frame().unwrap_or(0);
        }
        let length = self.frame_left.min(buffer.len());
        match self.input.read(&mut buffer[..length])? {
            0 => {
                (self.input.shrink_to(2 * self.input.len()), Err(io::ErrorKind::WouldBlock.into()))
                    .1
            }
            taken => (self.frame_left -= taken, Ok(taken)).1,
        }
    }
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.output.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) struct Socket {
    link: LinkId,
    tls: Option<Box<ServerConnection>>,
    frames: WebSocket<Pipe>,
    is_upgraded: bool,
}

/// Whether a page from `origin` may connect. A host name could have been pointed here by the page's
/// owner, so without TLS only an address vouches for itself.
fn is_allowed(origin: &str, host: &str, has_tls: bool, listed: &[String]) -> bool {
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| !port.ends_with(']'))
        .map_or(host, |(name, _)| name);
    let is_own = origin.split_once("://").is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(host));
    let is_fixed = has_tls
        || name == "localhost"
        || name.trim_matches(['[', ']']).parse::<std::net::IpAddr>().is_ok();
    is_own && is_fixed
        || listed.iter().any(|allowed| allowed.trim_end_matches('/').eq_ignore_ascii_case(origin))
}

impl Socket {
    pub fn new(link: LinkId, tls: Option<ServerConnection>) -> Self {
        let limits = WebSocketConfig::default().read_buffer_size(1024).write_buffer_size(0);
        let limits = limits
            .max_message_size(Some(FIRST_MESSAGE_BYTES))
            .max_frame_size(Some(FIRST_MESSAGE_BYTES));
        Self {
            link,
            tls: tls.map(Box::new),
            frames: WebSocket::from_raw_socket(
                Pipe { frame_limit: FIRST_MESSAGE_BYTES, ..Pipe::default() },
                Role::Server,
                Some(limits),
            ),
            is_upgraded: false,
        }
    }

    pub fn allow_large_messages(&mut self) {
        self.frames.get_mut().frame_limit = MESSAGE_BYTES;
        self.frames.set_config(|limits| {
            (limits.max_message_size, limits.max_frame_size) =
                (Some(MESSAGE_BYTES), Some(MESSAGE_BYTES))
        });
    }

    /// Takes bytes from the connection. Says whether it stays open: a plain request is answered and closed.
    pub fn feed(
        &mut self,
        mut bytes: &[u8],
        origins: &[String],
        links: &mut Links,
    ) -> Result<bool> {
        let input = &mut self.frames.get_mut().input;
        while let Some(tls) = self.tls.as_mut().filter(|_| !bytes.is_empty()) {
            if tls.read_tls(&mut bytes).map_err(tcp::broken)? == 0 {
                return Ok(false);
            }
            let ready = tls.process_new_packets().map_err(tcp::broken)?.plaintext_bytes_to_read();
            io::copy(&mut tls.reader().take(ready as u64), input).map_err(tcp::broken)?;
        }
        input.extend(bytes);
        let stays = self.is_upgraded || self.answer_request(origins)?;
        self.flush(links);
        Ok(stays)
    }

    fn answer_request(&mut self, origins: &[String]) -> Result<bool> {
        let (has_tls, Pipe { input, output, .. }) = (self.tls.is_some(), self.frames.get_mut());
        let (mut headers, is_long) = ([httparse::EMPTY_HEADER; 64], input.len() > REQUEST_BYTES);
        let mut request = httparse::Request::new(&mut headers);
        let length = match request.parse(input.make_contiguous()) {
            Ok(httparse::Status::Complete(length)) => length,
            Ok(_) if !is_long => return Ok(true),
            _ => return Err(Error::new(ErrorKind::Protocol, "it did not send an HTTP request")),
        };
        let header = |name: &str| {
            request
                .headers
                .iter()
                .find(|header| header.name.eq_ignore_ascii_case(name))
                .map(|header| String::from_utf8_lossy(header.value))
        };
        let file = FILES
            .iter()
            .find(|(path, ..)| Some(*path) == request.path.and_then(|path| path.split('?').next()));
        let (status, kind, body) = match (header("sec-websocket-key"), file) {
            _ if request.method != Some("GET") => {
                ("405 Method Not Allowed", "text/plain", "only GET is served\n")
            }
            (Some(_), _)
                if header("origin").is_some_and(|origin| {
                    !is_allowed(&origin, &header("host").unwrap_or_default(), has_tls, origins)
                }) =>
            {
                (
                    "403 Forbidden",
                    "text/plain",
                    "this origin may not connect; list it under edge.origins\n",
                )
            }
            (Some(key), _) => {
                let accept = tungstenite::handshake::derive_accept_key(key.trim().as_bytes());
                output.extend(format!("HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: {accept}\r\n\r\n").bytes());
                input.drain(..length);
                self.is_upgraded = true;
                return Ok(true);
            }
            (None, Some(&(_, kind, body))) => ("200 OK", kind, body),
            (None, None) => ("404 Not Found", "text/plain", "not found\n"),
        };
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {kind}; charset=utf-8\r\nContent-Length: {}\r\nConnection: close",
            body.len()
        );
        output.extend(format!("{head}\r\nContent-Security-Policy: {POLICY}\r\nX-Content-Type-Options: nosniff\r\n\r\n{body}").bytes());
        Ok(false)
    }

    /// The next whole message. Pings are answered on the way.
    pub fn next(&mut self, links: &mut Links) -> Result<Option<bytes::Bytes>> {
        let read = loop {
            match self.is_upgraded.then(|| self.frames.read()) {
                Some(Ok(message @ (Message::Text(_) | Message::Binary(_)))) => {
                    break Ok(Some(message.into_data()));
                }
                Some(Ok(Message::Close(_))) => {
                    break Err(Error::new(ErrorKind::Closed, "it has closed the connection"));
                }
                Some(Ok(_)) => {}
                None | Some(Err(tungstenite::Error::Io(_))) => break Ok(None),
                Some(Err(cause)) => break Err(Error::new(ErrorKind::Protocol, cause)),
            }
        };
        self.flush(links);
        read
    }

    /// Sends one text message. The frame is made here, since a server's needs no mask and so no copy.
    pub fn send(&mut self, text: &str, links: &mut Links) {
        let output = &mut self.frames.get_mut().output;
        match text.len() {
            length @ ..126 => output.extend([0x81, length as u8]),
            length @ ..65_536 => {
                output.extend([0x81, 126].into_iter().chain((length as u16).to_be_bytes()))
            }
            length => output.extend([0x81, 127].into_iter().chain((length as u64).to_be_bytes())),
        }
        self.flush_with(text.as_bytes(), links);
    }

    pub fn ping(&mut self, links: &mut Links) {
        if self.is_upgraded {
            self.flush_with(&[0x89, 0], links);
        }
    }

    pub fn close(&mut self, reason: &str, links: &mut Links) {
        if self.is_upgraded {
            let reason = reason[..reason.floor_char_boundary(120)].into();
            let _ = self.frames.close(Some(CloseFrame { code: CloseCode::Away, reason }));
        }
        self.flush(links);
        self.tls.iter_mut().for_each(|tls| tls.send_close_notify());
        self.flush(links);
    }

    fn flush(&mut self, links: &mut Links) {
        self.flush_with(&[], links);
    }

    fn flush_with(&mut self, more: &[u8], links: &mut Links) {
        let output = &mut self.frames.get_mut().output;
        match &mut self.tls {
            None => [output, more]
                .into_iter()
                .filter(|part| !part.is_empty())
                .for_each(|part| _ = links.send_bytes(self.link, part)),
            Some(tls) => {
                output.extend_from_slice(more);
                // With no limit on its buffer, TLS takes everything.
                let _ = tls.writer().write_all(output);
                output.clear();
                while tls.wants_write() && tls.write_tls(output).is_ok() {}
                links.send_bytes(self.link, output);
            }
        }
        output.clear();
        output.shrink_to(256);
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
            ("http://rebound.example:8080", "rebound.example:8080", false, false),
            ("http://127.0.0.1:9999", "127.0.0.1:8080", false, false),
            ("null", "127.0.0.1:8080", false, false),
        ] {
            assert_eq!(is_allowed(origin, host, has_tls, &listed), expected, "{origin}");
        }
    }
}
