//! Routes carry the bytes of links. A [`Role`] sees only plaintext and never learns its route.
//!
//! A role is a state machine without sockets, under a lock that is taken once a turn, never once an
//! update. Opening and I/O happen outside it, on the core that owns the connection. A role that is to
//! share nothing runs once for each core, or gives each link a [`Sink`].

pub(crate) mod address;
mod carrier;
mod connection;
mod doorman;
mod hub;
mod links;
mod loan;
mod lookup;
mod opening;
mod outbox;
mod receiver;
pub(crate) mod shm;
pub(crate) mod tcp;
mod transmitter;
mod watchdog;

pub(crate) use doorman::{handshakes, handshakes_at};
pub(crate) use hub::Hub;
pub(crate) use links::{LinkId, Links};
pub(crate) use loan::Borrower;
pub(crate) use receiver::{Sink, Taken};
pub(crate) use tautline_session::last::SHARED_BYTES;
pub(crate) use tcp::Keepalive;
pub(crate) use watchdog::Watchdog;

use crate::{Error, Result, Route};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;
use tautline_protocol::handshake::{Handshake, Peer};

/// One way to open a link. A link is given several, and takes the first that works.
#[derive(Clone)]
pub(crate) struct Way {
    pub route: Route,
    /// `host:port`, or the name of a Unix socket. A host name is looked up each time, off the cores.
    pub address: String,
    pub handshakes: Handshakes,
    pub keepalive: Option<Keepalive>,
    /// Makes the socket, where it is not a TCP connection to `address`.
    pub socket: Option<Arc<dyn Fn() -> std::io::Result<std::os::fd::OwnedFd> + Send + Sync>>,
}

impl Way {
    pub fn tcp(
        address: &str,
        handshakes: impl Fn() -> Box<dyn Handshake> + Send + Sync + 'static,
    ) -> Self {
        Self {
            route: Route::Tcp,
            address: address.into(),
            handshakes: Arc::new(handshakes),
            keepalive: None,
            socket: None,
        }
    }
}

/// How accepted connections are opened.
#[derive(Clone)]
struct Door {
    route: Route,
    handshakes: Handshakes,
}

/// What becomes of the connections of a listening socket.
#[derive(Clone)]
enum Accepting {
    /// The role's own cores take them in turn.
    Here(Door),
    Elsewhere(Arc<dyn Fn(std::os::fd::OwnedFd) + Send + Sync>),
}

/// How a link was opened, and to whom.
pub(crate) struct Opened {
    pub peer: Peer,
    pub route: Route,
    pub address: SocketAddr,
    /// This host's address on it, if it is a TCP connection that was dialled.
    pub local: Option<IpAddr>,
}

/// Makes the handshake for each connection.
pub(crate) type Handshakes = Arc<dyn Fn() -> Box<dyn Handshake> + Send + Sync>;

pub(crate) trait Role: Send + 'static {
    /// Whether [`Role::work`] runs whenever its core's doorbell rings, and not only when the role
    /// itself has been alerted. It must if it uses the doorbell as a waker.
    const RUNS_AT_EVERY_RING: bool = true;

    fn links(&mut self) -> &mut Links;

    /// What takes a link's updates ahead of [`Role::received`]. It is asked once the link is open.
    fn sink(&self, _link: LinkId) -> Option<Arc<dyn Sink>> {
        None
    }

    /// Its lock is about to be released.
    #[inline]
    fn before_unlock(&mut self) {}

    /// A link, dialled or accepted, has finished its handshake.
    fn opened(&mut self, link: LinkId, opened: Opened, now: Instant);

    /// Takes every whole item of `plaintext`, and says how many bytes that was. An error ends the link.
    /// While a frame trickles in, it is also called now and then with nothing new.
    fn received(&mut self, link: LinkId, plaintext: &[u8], now: Instant) -> Result<usize>;

    /// A frame has left the link's outbox.
    fn drained(&mut self, _link: LinkId, _now: Instant) {}

    /// A bare link will send no more. Says whether to keep it open for sending.
    fn half_closed(&mut self, _link: LinkId) -> bool {
        false
    }

    /// A link has failed to open or has ended, other than by [`Links::abort`].
    fn closed(&mut self, link: LinkId, cause: Error, now: Instant);

    /// The time given to [`Links::tick_at`] has come. Asks again for every time that is still ahead.
    fn tick(&mut self, now: Instant);

    /// Runs before each round of sending, to batch what has piled up. It must be cheap when idle.
    fn work(&mut self, now: Instant);

    /// Adds its figures to the metrics.
    fn report(&self, _page: &mut tautline_identity::metrics::Page) {}

    /// The cores have stopped. Fails all that waits.
    fn stopped(&mut self);
}
