//! Tickets for brokers. A broker checks them without asking anyone.

use super::Client;
use super::store::{Membership, Publisher, Store};
use std::time::{SystemTime, UNIX_EPOCH};
use tautline_protocol::key::{self, PublicKey};
use tautline_protocol::message::control::{Response, Ticket, TicketRequest};
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::path;
use tautline_protocol::rights::Rights;
use tautline_protocol::ticket::{Action, ListenerId, TicketKey, listener_id};

/// A tunnel is known by its name, so that a restarted listener takes the place of its earlier self.
fn listener(tunnel: &str, publisher: u64, key: PublicKey) -> ListenerId {
    match tunnel {
        "" => listener_id("publisher", &[&publisher.to_le_bytes()[..], key.as_bytes()].concat()),
        name => listener_id("tunnel", name.as_bytes()),
    }
}

pub(super) fn now_seconds() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

impl Client<'_> {
    /// Picks a broker, and lets the client listen there.
    pub(super) fn listen_ticket(&self, request: &TicketRequest) -> Result<Response, Refusal> {
        self.check_tunnel(&request.tunnel)?;
        if !self.access.allows_within("/", Rights::PUBLISH | Rights::PUBLISH_DEFAULT) {
            return Err(Refusal::new(Code::Denied, "permission to publish is denied"));
        }
        let store = self.resolver.store.read();
        let brokers = store
            .members
            .iter()
            .filter(|held| held.member.role == "broker" && held.leased_until.is_none());
        let broker =
            brokers.min_by_key(|held| (held.member.address == request.avoid, key::random::<4>()));
        let broker = broker.ok_or_else(|| {
            Refusal::new(Code::Other, "no broker has joined the cluster; start `taut broker`")
        })?;
        let ticket = self.ticket(
            broker,
            Action::Listen,
            listener(&request.tunnel, request.publisher, self.key()?),
        );
        Ok(Response { ticket: Some(ticket), ..Response::default() })
    }

    /// Only who may publish a name can listen under it.
    pub(super) fn check_tunnel(&self, name: &str) -> Result<(), Refusal> {
        if name.is_empty() {
            return Ok(());
        }
        path::check(name, false).map_err(|cause| Refusal::new(Code::Invalid, cause))?;
        if !self.access.allows(name, Rights::PUBLISH) {
            Err(Refusal::new(Code::Denied, "permission to publish is denied"))
        } else if !self.resolver.cluster.holds(name) {
            Err(Refusal::new(
                Code::Invalid,
                "another cluster holds that name; give its address as --control",
            ))
        } else {
            Ok(())
        }
    }

    /// A tunnel carries data both ways, so calling one takes both rights.
    pub(super) fn call_ticket(&self, store: &Store, publisher: &Publisher) -> Option<Ticket> {
        let (routes, may) =
            (&publisher.routes, |right| self.access.allows(&publisher.routes.tunnel, right));
        let broker = store
            .members
            .iter()
            .find(|held| held.member.role == "broker" && held.member.address == routes.broker)?;
        let allowed = routes.tunnel.is_empty() || may(Rights::SUBSCRIBE) && may(Rights::WRITE);
        allowed.then(|| {
            self.ticket(broker, Action::Call, listener(&routes.tunnel, publisher.id, publisher.key))
        })
    }

    fn ticket(&self, broker: &Membership, action: Action, listener: ListenerId) -> Ticket {
        // Anonymous clients are told apart by their address. The broker's key salts the number.
        let who = if self.caller.principal.is_empty() {
            self.source.to_string()
        } else {
            self.caller.principal.clone()
        };
        let [a, b, c, d, ..] = listener_id(&who, &broker.member.key);
        let (sealed, key) = TicketKey::new(&broker.secret).issue(
            action,
            listener,
            u32::from_le_bytes([a, b, c, d]),
            now_seconds(),
        );
        Ticket { broker: broker.member.address.clone(), sealed, key: key.into() }
    }
}
