//! The edges, brokers and relays that have joined, and the list of all the cluster's servers.

use super::Client;
use super::quotas::past_limit;
use super::store::{Membership, Store};
use std::net::SocketAddr;
use tautline_protocol::message::control::{Member, Response};
use tautline_protocol::message::{Code, Refusal};

impl Client<'_> {
    pub(super) fn check_role(&self, store: &Store, role: &str) -> Result<(), Refusal> {
        match &store.permissions {
            Some(permissions) if !permissions.may_join(&self.caller, role) => Err(self
                .caller
                .deny(format!("the permissions do not list it under members.{role}"))),
            _ => Ok(()),
        }
    }

    pub(super) fn join(&mut self, asked: Member) -> Result<(), Refusal> {
        let Member { role, address, secret, .. } = asked;
        let mut store = self.resolver.store.write();
        if !["edge", "broker", "relay"].contains(&role.as_str()) {
            return Err(Refusal::new(Code::Invalid, "a member is an edge, a broker or a relay"));
        }
        self.check_role(&store, &role)?;
        let address = self.check_address(&store, &address)?;
        if secret.len() > 64 {
            return Err(Refusal::new(Code::Invalid, "a member's secret has at most 64 bytes"));
        }
        let key = self.key()?.as_bytes().into();
        store.members.retain(|held| {
            held.client != self.id && (held.member.role != role || held.member.address != address)
        });
        let mut place = self.resolver.hold(|quotas| &quotas.members, &self.caller);
        place.grow(1).map_err(|exceeded| past_limit(exceeded, "members"))?;
        store.members.push(Membership {
            member: Member { role, address, key, ..Member::default() },
            secret,
            client: self.id,
            leased_until: None,
            _place: place,
        });
        store.members_changed();
        Ok(())
    }

    pub(super) fn members(&self, store: &Store) -> Response {
        let replicas = &store.replicas;
        let replica = |address: &SocketAddr, fingerprint: &String| {
            // Replicas share a key only where there are permissions.
            let has_own_key = *address == replicas.own || store.permissions.is_some();
            let key = self.resolver.cluster.key;
            Member {
                role: "control".into(),
                address: address.to_string(),
                key: if has_own_key { key.as_bytes().into() } else { Vec::new() },
                permissions: fingerprint.clone(),
                ..Member::default()
            }
        };
        let mut members = vec![replica(&replicas.own, &replicas.fingerprint)];
        members.extend(replicas.others.iter().map(|(other, theirs)| replica(other, theirs)));
        members.extend(store.members.iter().map(|held| held.member.clone()));
        members.sort();
        Response { members, ..Response::default() }
    }
}
