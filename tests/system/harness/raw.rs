//! A peer that speaks the wire protocol itself, to send what the library never would.

use super::{PATIENCE, Site};
use crate::decoders::all::Anyone;
use std::io::ErrorKind;
use std::net::{TcpListener, TcpStream};
use std::time::Duration;
use tautline_identity::blocking::Connection;
use tautline_identity::credentials::{Credentials, ServerName};
use tautline_identity::settings::Settings;
use tautline_protocol::handshake::{Client, Dial, Listen, Server};
use tautline_protocol::key::{PublicKey, SecretKey};
use tautline_protocol::message::control::{Credential, Login, Offer, Patterns, Query, Response};
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::message::session::{Announce, Ask, Tell, ToPublisher, ToSubscriber};
use tautline_protocol::message::{Empty, Refusal};
use tautline_protocol::{item, leb128, value};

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

/// How `client` dials the control plane. An anonymous one gets a new key each time.
pub fn control_terms(site: &Site, client: &str) -> Dial {
    let settings = settings(site, client);
    Credentials::load(&settings).unwrap().control_terms(&ServerName::of_home(&settings)).unwrap()()
}

/// A message as an item.
pub fn encoded(message: &impl prost::Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    item::put_message(&mut bytes, message);
    bytes
}

pub fn told(tell: Tell) -> Vec<u8> {
    encoded(&ToSubscriber::from(tell))
}

pub fn update(id: u32, value: impl tautline::Encode) -> Vec<u8> {
    let mut bytes = Vec::new();
    leb128::put(&mut bytes, id);
    value::encode(&mut bytes, &value).map(|()| bytes).unwrap()
}

/// An announcement, and the first value after it.
pub fn announced(id: u32, path: &str, value: impl tautline::Encode) -> Vec<u8> {
    [told(Tell::Announce(Announce { id, request: 0, path: path.into() })), update(id, value)]
        .concat()
}

impl Raw {
    /// The serving end of the next connection. It lets anyone in.
    pub fn accept(listener: &TcpListener, purpose: Purpose, key: SecretKey) -> Self {
        let (socket, verifier) = (listener.accept().unwrap().0, Box::new(Anyone));
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let server = Server::new(Listen { purpose, allow_clear: false, key, verifier });
        Self(Connection::open(socket, server).unwrap())
    }

    /// An anonymous connection to one of the services of the edge at `address`.
    pub fn edge(site: &Site, address: &str, purpose: Purpose) -> Self {
        let offers = Self::control(site, "").ask(Query::Edges(Patterns::default())).offers;
        let offer = offers.iter().find(|offer| offer.routes.as_ref().unwrap().edge == address);
        let key = PublicKey::from_bytes(&offer.unwrap().key).unwrap();
        let terms = Credentials::load(&settings(site, "")).unwrap().peer_terms(purpose, key, "");
        Self::dial(address, terms()).unwrap()
    }

    /// A publisher at an edge, once the edge has subscribed to it.
    pub fn feed(site: &Site, address: &str, feeder: u64) -> Self {
        let login = Query::Login(Login { credential: Some(Credential::Own(Empty {})) });
        let token = Self::control(site, "").ask(login).login.unwrap().token;
        let mut raw = Self::edge(site, address, Purpose::Feed);
        raw.send(&ToSubscriber::from(Tell::Feeder(feeder)));
        raw.send(&ToSubscriber::from(Tell::Token(token)));
        while !matches!(raw.next::<ToPublisher>().unwrap().ask, Some(Ask::Subscribe(_))) {}
        raw
    }

    pub fn dial(address: &str, terms: Dial) -> Result<Self, Refusal> {
        Connection::open(connect(address), Client::new(terms))
            .map(Self)
            .map_err(|cause| cause.downcast().unwrap())
    }

    pub fn control(site: &Site, client: &str) -> Self {
        Self::replica(site, client, &site.control)
    }

    pub fn replica(site: &Site, client: &str, address: &str) -> Self {
        Self::dial(address, control_terms(site, client)).unwrap()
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

    /// Sends items until the other end closes, and counts them.
    pub fn flood(&mut self, items: impl Iterator<Item = Vec<u8>>) -> usize {
        items.take_while(|item| self.0.send_bytes(item).is_ok()).count()
    }

    /// As [`Raw::flood`], but also stops once the other end has taken nothing for a second.
    pub fn fill(&mut self, items: impl Iterator<Item = Vec<u8>>) -> usize {
        self.0.socket().set_write_timeout(Some(Duration::from_secs(1))).unwrap();
        self.flood(items)
    }

    /// Reads until the other end closes the connection.
    pub fn ends(mut self) {
        while self.next::<Empty>().is_some() {}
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
