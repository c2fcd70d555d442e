//! The broker: it joins callers to listeners that only ever dial out, and cannot read what they say.

mod board;
mod door;
mod heartbeats;
pub(crate) mod listener;
mod splice;
mod switch;

use crate::resolver::{Enrolment, member};
use crate::route::address::Advertised;
use crate::route::{Hub, address, tcp};
use crate::{Config, Error, Reactor, Result};
use board::Board;
use parking_lot::Mutex;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use switch::Switch;
use tautline_protocol::message::control::Member;

const DEFAULT_PORT: u16 = 4748;

/// A running broker. Dropping it cuts every tunnel.
pub struct Broker {
    address: SocketAddr,
    board: Arc<Mutex<Board>>,
    enrolment: Arc<Hub<Enrolment>>,
    reactor: Reactor,
}

impl Broker {
    /// Returns once it has joined its cluster, or has found the control plane to be down.
    pub fn start(config: &Config) -> Result<Self> {
        let settings = &config.0;
        let reactor = Reactor::for_server(config)?;
        let (socket, bound) = tcp::listen(address::for_server(settings, DEFAULT_PORT)?)?;
        let advertised = Advertised::of_server(settings, bound)?;
        let cores = reactor.doorbells().len();
        let board = Arc::new(Mutex::new(Board::new(settings.broker.clone(), reactor.doorbells())));
        let keyed = board.clone();
        let with_new_secret = move || {
            let secret = tautline_protocol::key::random::<32>();
            keyed.lock().add_secret(&secret);
            Member { secret: secret.into(), ..member("broker", advertised.address) }
        };
        let enrolment = Enrolment::start(settings, &reactor)?;
        // Without security there are no principals, and only the total applies.
        if enrolment.with(|enrolment| enrolment.credentials()).is_named() {
            board.lock().share = settings.principal_share;
        }
        let lifetime = settings.broker.secret_lifetime.0.max(Duration::from_secs(1));
        enrolment.with(|enrolment| {
            enrolment.follow_address(advertised, Box::new(drop), Instant::now());
            enrolment.join_repeatedly(lifetime, Box::new(with_new_secret), Instant::now());
        });
        tautline_identity::metrics::observe(&board);
        for core in 0..cores {
            let socket =
                socket.try_clone().map_err(|cause| Error::io("cannot share the socket", cause))?;
            let board = board.clone();
            reactor.start(
                core,
                Box::new(move |owner| Box::new(Switch::new(board, core, owner, socket))),
            );
        }
        enrolment.await_joining(&reactor)?;
        Ok(Self { address: bound, board, enrolment, reactor })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Leaves the cluster, sends the listeners to other brokers, and takes no more connections.
    pub fn drain(&self) {
        self.enrolment.leave(&self.reactor);
        self.board.lock().drain();
    }

    /// Applies to the connections that come from now on, and to the time that any may stall.
    pub fn reload(&self, config: &Config) {
        self.board.lock().settings = config.0.broker.clone();
    }

    /// The open tunnels.
    pub fn tunnels(&self) -> usize {
        self.board.lock().tunnels
    }
}

/// The table of listeners alone, for a micro-benchmark.
pub use board::Listeners as ListenerTable;
