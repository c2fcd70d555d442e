//! A client that speaks the wire protocol itself, to send what the library never would.

use super::{PATIENCE, Site};
use std::io::{Read, Write};
use std::net::TcpStream;
use tautline_identity::credentials::{Credentials, ServerName};
use tautline_identity::settings::Settings;
use tautline_protocol::handshake::{Client, Dial, Established, Handshake};
use tautline_protocol::item::{self, Item};
use tautline_protocol::key::PublicKey;
use tautline_protocol::message::Refusal;
use tautline_protocol::message::control::{Offer, Patterns, Query, Request, Response};
use tautline_protocol::message::hello::Purpose;

pub struct Raw {
    socket: TcpStream,
    link: Established,
}

fn settings(site: &Site, client: &str) -> Settings {
    if client.is_empty() {
        Settings::default()
    } else {
        Settings::from_file(&site.file(&format!("{client}.toml"))).unwrap()
    }
}

impl Raw {
    pub fn dial(address: &str, terms: Dial) -> Result<Self, Refusal> {
        let (mut socket, mut client) = (TcpStream::connect(address).unwrap(), Client::new(terms));
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let (mut buffer, mut length) = ([0; 4096], 0);
        loop {
            let mut output = Vec::new();
            let step = client.advance(&buffer[..length], &mut output);
            socket.write_all(&output).unwrap();
            if let Some(link) = step? {
                return Ok(Self { socket, link });
            }
            length = socket.read(&mut buffer).unwrap();
            assert!(length > 0, "the server closed without a reason");
        }
    }

    /// Connects to the control plane as `client`, or anonymously if that is empty.
    pub fn control(site: &Site, client: &str) -> Self {
        Self::replica(site, client, &site.control)
    }

    pub fn replica(site: &Site, client: &str, address: &str) -> Self {
        let settings = settings(site, client);
        let terms =
            Credentials::load(&settings).unwrap().control_terms(&ServerName::of_home(&settings));
        Self::dial(address, terms.unwrap()()).unwrap()
    }

    pub fn session(site: &Site, client: &str, offer: &Offer) -> Self {
        let key = PublicKey::from_bytes(&offer.key).unwrap();
        let terms = Credentials::load(&settings(site, client)).unwrap().peer_terms(
            Purpose::Session,
            key,
            "",
        );
        Self::dial(&offer.routes.as_ref().unwrap().tcp, terms()).unwrap()
    }

    pub fn send(&mut self, message: &impl prost::Message) {
        let (mut plaintext, mut sealed) = (Vec::new(), Vec::new());
        item::put_message(&mut plaintext, message);
        self.link.sealer.seal_onto(&plaintext, &mut sealed);
        let _ = self.socket.write_all(&sealed);
    }

    /// The next message, skipping updates; `None` when the connection has ended.
    pub fn next<M: prost::Message + Default>(&mut self) -> Option<M> {
        let (opener, mut buffer) = (&mut self.link.opener, [0; 4096]);
        loop {
            let Some((item, length)) = item::next(opener.plaintext(), 1 << 20).unwrap() else {
                match self.socket.read(&mut buffer) {
                    Ok(length @ 1..) => opener.feed(&buffer[..length]).unwrap(),
                    Err(cause) if cause.kind() == std::io::ErrorKind::WouldBlock => {
                        panic!("nothing came")
                    }
                    _ => return None,
                }
                continue;
            };
            let message = if let Item::Message(body) = item {
                Some(item::parse(body).unwrap())
            } else {
                None
            };
            opener.consume(length);
            if message.is_some() {
                return message;
            }
        }
    }

    /// Asks the control plane, and gives the last piece of its answer.
    pub fn ask(&mut self, query: Query) -> Response {
        self.send(&Request { id: 1, query: Some(query) });
        std::iter::from_fn(|| self.next::<Response>())
            .find(|response| response.id == 1 && !response.more)
            .unwrap()
    }

    pub fn resolve(&mut self, pattern: &str) -> Response {
        self.ask(Query::Resolve(Patterns { patterns: vec![pattern.into()] }))
    }
}
