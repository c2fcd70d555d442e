//! A client that speaks the wire protocol itself, to send what the library never would.

use super::{PATIENCE, Site};
use std::io::ErrorKind;
use std::net::TcpStream;
use tautline_identity::blocking::Connection;
use tautline_identity::credentials::{Credentials, ServerName};
use tautline_identity::settings::Settings;
use tautline_protocol::handshake::{Client, Dial};
use tautline_protocol::key::PublicKey;
use tautline_protocol::message::Refusal;
use tautline_protocol::message::control::{Offer, Patterns, Query, Response};
use tautline_protocol::message::hello::Purpose;

pub struct Raw(pub Connection);

/// The settings of `client`, or anonymous ones if that is empty.
pub fn settings(site: &Site, client: &str) -> Settings {
    if client.is_empty() {
        Settings::default()
    } else {
        Settings::from_file(&site.file(&format!("{client}.toml"))).unwrap()
    }
}

pub fn connect(address: &str) -> TcpStream {
    try_connect(address).unwrap()
}

/// A server that refuses at once can reset the connection before `connect` has returned.
pub fn try_connect(address: &str) -> std::io::Result<TcpStream> {
    let socket = TcpStream::connect(address)?;
    socket.set_read_timeout(Some(PATIENCE)).map(|()| socket)
}

impl Raw {
    pub fn dial(address: &str, terms: Dial) -> Result<Self, Refusal> {
        Connection::open(connect(address), Client::new(terms))
            .map(Self)
            .map_err(|cause| cause.downcast().unwrap())
    }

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
        let _ = self.0.send(message);
    }

    /// The next message, or `None` when the connection has ended.
    pub fn next<M: prost::Message + Default>(&mut self) -> Option<M> {
        self.0
            .receive()
            .inspect_err(|cause| assert_ne!(cause.kind(), ErrorKind::WouldBlock, "nothing came"))
            .ok()
    }

    pub fn ask(&mut self, query: Query) -> Response {
        self.0.ask(query).unwrap()
    }

    pub fn resolve(&mut self, pattern: &str) -> Response {
        self.ask(Query::Resolve(Patterns { patterns: vec![pattern.into()] }))
    }
}
