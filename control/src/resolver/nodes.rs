//! The nodes of the relay route: who sponsors whom, and the keys for their hops.

use super::Client;
use super::quotas::past_limit;
use super::store::{ClientId, Store};
use std::time::Instant;
use tautline_identity::quota::Hold;
use tautline_protocol::message::control::{Attachment, Hop, HopRequest, Response};
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::rights::Rights;
use tautline_protocol::{key, node};

/// The relays above a node. A packet's hop limit allows no more.
const MAX_DEPTH: usize = 31;

pub(super) struct Node {
    secret: Vec<u8>,
    sponsor: u64,
    /// Only a relay's is known.
    address: Option<String>,
    pub client: ClientId,
    pub leased_until: Option<Instant>,
    _place: Hold,
}

impl Store {
    /// A node, then each sponsor above it that is known.
    fn lineage(&self, id: u64) -> impl Iterator<Item = (u64, &Node)> {
        let entry = |id| Some((id, self.nodes.get(&id)?));
        let above = move |(_, node): &(u64, &Node)| {
            entry(node.sponsor).filter(|(_, sponsor)| sponsor.address.is_some())
        };
        std::iter::successors(entry(id), above).take(MAX_DEPTH + 2)
    }
}

impl Client<'_> {
    pub(super) fn attach(
        &mut self,
        Attachment { nonce, secret, sponsor }: Attachment,
    ) -> Result<(), Refusal> {
        let id = node::id(self.key()?, nonce);
        let mut store = self.resolver.store.write();
        let membership =
            store.members.iter().find(|held| held.client == self.id && held.member.role == "relay");
        let address = membership.map(|held| held.member.address.clone());
        if address.is_none()
            && !self.access.allows_within("/", Rights::PUBLISH | Rights::PUBLISH_DEFAULT)
        {
            return Err(Refusal::new(Code::Denied, "permission to publish is denied"));
        } else if secret.len() != 32 || self.node.is_some_and(|own| own != id) {
            return Err(Refusal::new(
                Code::Invalid,
                "a connection attaches one node, with a secret of 32 bytes",
            ));
        }
        store.nodes.remove(&id);
        let mut place = self.resolver.hold(|quotas| &quotas.nodes, &self.caller);
        place.grow(1).map_err(|exceeded| past_limit(exceeded, "nodes"))?;
        if address.is_some() {
            // A restarted relay takes the place of its earlier self.
            store.nodes.retain(|_, other| other.address != address);
        }
        store.nodes.insert(
            id,
            Node { secret, sponsor, address, client: self.id, leased_until: None, _place: place },
        );
        self.node = Some(id);
        Ok(())
    }

    /// The way to a node, or without one a sponsor for the asker.
    pub(super) fn hops(&self, request: &HopRequest, now: Instant) -> Result<Response, Refusal> {
        let (asker, store) = (node::id(self.key()?, request.nonce), self.resolver.store.read());
        let hop = |(id, node): (u64, &Node)| Hop {
            id,
            address: node.address.clone().unwrap_or_default(),
            key: node::hop_key(&node.secret, asker).into(),
        };
        let hops: Vec<_> = if request.node != 0 {
            store.lineage(request.node).map(hop).collect()
        } else {
            let named = |node: &Node| {
                node.address.as_ref().is_some_and(|address| {
                    request.choices.is_empty() || request.choices.contains(address)
                })
            };
            let is_above = |id| {
                store
                    .lineage(id)
                    .enumerate()
                    .all(|(depth, (other, _))| other != asker && depth < MAX_DEPTH)
            };
            let relays = store
                .nodes
                .iter()
                .filter(|&(&id, node)| node.leased_until.is_none() && named(node) && is_above(id));
            let rank = |node: &Node| {
                request.choices.iter().position(|choice| Some(choice) == node.address.as_ref())
            };
            relays
                .min_by_key(|&(&id, node)| (id == request.avoid, rank(node), key::random::<4>()))
                .map(|(&id, node)| hop((id, node)))
                .into_iter()
                .collect()
        };
        let unsure = store.is_unsure(&self.resolver.cluster, now);
        match (hops.len(), request.node) {
            (0, 0) if request.choices.is_empty() => Err(Refusal::new(
                Code::Other,
                "no relay has joined the cluster; start `taut relay`",
            )),
            (0, 0) => Err(Refusal::new(
                Code::Other,
                format!(
                    "the sponsor is not a live relay of the cluster, or lies below this one, or would put more than {MAX_DEPTH} relays above it; see `taut members`"
                ),
            )),
            (0, _) => Err(Refusal::new(
                if unsure { Code::Other } else { Code::NotFound },
                "its node is not attached to any relay",
            )),
            (depth, _) if depth > MAX_DEPTH + 1 => {
                Err(Refusal::new(Code::Other, "its relays sponsor each other in a loop"))
            }
            _ => Ok(Response { hops, ..Response::default() }),
        }
    }
}
