//! What a publisher's node on the relay route may do to it.

use super::state::State;
use crate::Result;
use crate::relay::receiver::Owned;
use crate::route::{Handshakes, Hub};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use tautline_protocol::message::control::Routes;

pub(super) struct RelayNode {
    pub hub: Arc<Hub<State>>,
    /// Its other routes.
    pub routes: Routes,
    pub handshakes: Handshakes,
}

impl Owned for RelayNode {
    fn reachable(&self, node: Result<u64>) {
        let routes = node.map(|node| Routes { node, ..self.routes.clone() });
        self.hub.with(|state| state.registrar.set_routes(routes, &mut state.links));
    }

    fn take_on(&self, socket: OwnedFd) {
        self.hub.with(|state| state.links.take_on(socket, self.handshakes.clone()));
    }

    fn has_stopped(&self) -> bool {
        self.hub.with(|state| state.links.is_stopped())
    }
}
