//! Who is at the other end of a session.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use tautline_protocol::printable::Printable;

/// A subscriber, as its publisher sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Client {
    address: SocketAddr,
    principal: Option<Arc<str>>,
    pub(super) route: crate::Route,
}

impl Client {
    pub(super) fn new(address: SocketAddr, route: crate::Route) -> Self {
        Self { address, route, principal: None }
    }

    pub(super) fn identify(&mut self, principal: &str) {
        self.principal = (!principal.is_empty()).then(|| principal.into());
    }

    /// Where its connection comes from. Through shared memory that is `127.0.0.1:0`.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Who the control plane says that it is; `None` if it is anonymous.
    pub fn principal(&self) -> Option<&str> {
        self.principal.as_deref()
    }
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = Printable(self.principal().unwrap_or("anonymous"));
        match self.route {
            crate::Route::Shm => write!(f, "{name} on this host"),
            _ => write!(f, "{name} at {}", self.address),
        }
    }
}
