//! A publisher's requests: registering, and adding and removing its own names.

use super::quotas::past_limit;
use super::store::{Life, Publisher, Slot, Store, serving_rights};
use super::{Client, PIECE_BYTES, PIECE_PATHS};
use ahash::AHashMap;
use std::net::{SocketAddr, UdpSocket};
use tautline_protocol::grant::GrantKey;
use tautline_protocol::key::PublicKey;
use tautline_protocol::message::control::{Change, Registration, Rejected, Response, Routes};
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::path::{self, ancestors};
use tautline_protocol::printable::Printable;
use tautline_protocol::rights::Rights;

/// A piece of changes ends at this much of [`Store::piece_work`].
const PIECE_WORK: usize = 1 << 20;

impl Client<'_> {
    pub(super) fn key(&self) -> Result<PublicKey, Refusal> {
        self.caller
            .key
            .ok_or_else(|| Refusal::new(Code::Unauthenticated, "the connection is not sealed"))
    }

    pub(super) fn register(
        &mut self,
        Registration { publisher: id, routes, secret }: Registration,
    ) -> Result<(), Refusal> {
        let mut routes = routes.unwrap_or_default();
        let key = self.key()?;
        let mut store = self.resolver.store.write();
        if secret.len() < 32
            || routes.service_principal.len() + routes.broker.len() + routes.shm.len() > 1024
        {
            return Err(Refusal::new(
                Code::Invalid,
                "the secret is too short, or a route too long",
            ));
        }
        let mut place = self.resolver.hold(|quotas| &quotas.publishers, &self.caller);
        place.grow(1).map_err(|exceeded| past_limit(exceeded, "publishers"))?;
        self.check_routes(&mut store, &mut routes)?;
        let slot = store.add_publisher(Publisher {
            id,
            key,
            caller: self.caller.clone(),
            access: serving_rights(&routes, &self.access),
            routes,
            grants: GrantKey::new(id, &secret),
            life: Life::Connected,
            span: None,
            told: AHashMap::new(),
            watchers: 0,
            weight: self.resolver.hold(|quotas| &quotas.names, &self.caller),
            _place: place,
        });
        // The earlier list serves until this one is whole. One that has no names is of no use.
        if let Some(earlier) = self
            .slot
            .replace(slot)
            .and_then(|earlier| store.publishers.get_mut(earlier))
            .filter(|earlier| earlier.is_live())
        {
            earlier.life = if earlier.span.is_some() {
                Life::Leased(self.heard_at + self.resolver.cluster.lease)
            } else {
                Life::Gone
            };
        }
        Ok(())
    }

    /// It also puts their addresses into one spelling.
    fn check_routes(&self, store: &mut Store, routes: &mut Routes) -> Result<(), Refusal> {
        self.check_tunnel(&routes.tunnel)?;
        if !routes.edge.is_empty() {
            routes.edge = self.check_address(store, &routes.edge)?;
            self.check_role(store, "edge")?;
        }
        if !routes.tcp.is_empty() {
            routes.tcp = self.check_address(store, &routes.tcp)?;
        }
        let Some(permissions) = store.permissions.clone() else { return Ok(()) };
        if store.holder_of(&routes.tcp).is_some_and(|holder| holder != self.caller.principal) {
            let reason = format!("the address {} is registered by someone else", routes.tcp);
            return Err(Refusal::new(Code::Denied, reason));
        }
        let service = &routes.service_principal;
        if !service.is_empty() && !permissions.may_serve_as(&self.caller, service) {
            return Err(self.caller.deny(format!(
                "it may not serve as {}; list that under [advertise] in the permissions",
                Printable(service)
            )));
        }
        routes.clear = false;
        Ok(())
    }

    /// With permissions, a client may name only the host that it connects from, or one listed for it.
    pub(super) fn check_address(&self, store: &Store, address: &str) -> Result<String, Refusal> {
        let parsed = address.parse::<SocketAddr>().map_err(|_| {
            Refusal::new(
                Code::Invalid,
                format!("`{}` is not an IP address and port", Printable(address)),
            )
        })?;
        let ip = parsed.ip().to_canonical();
        let same_host = || self.source.is_loopback() && UdpSocket::bind((ip, 0)).is_ok();
        if store.permissions.as_ref().is_some_and(|permissions| {
            ip != self.source && !permissions.may_advertise(&self.caller, ip) && !same_host()
        }) {
            let reason = format!(
                "it connects from {}, and may not advertise {ip}; list that under [advertise] in the permissions",
                self.source
            );
            return Err(self.caller.deny(reason));
        }
        Ok(SocketAddr::new(ip, parsed.port()).to_string())
    }

    fn live_slot(&self, store: &Store) -> Result<Slot, Refusal> {
        let live =
            self.slot.filter(|&slot| store.publishers.get(slot).is_some_and(Publisher::is_live));
        live.ok_or_else(|| Refusal::new(Code::Other, "this connection holds no registration"))
    }

    /// The new list is whole, so the lists from this publisher's earlier connections can go.
    pub(super) fn synced(&mut self) -> Result<(), Refusal> {
        let store = &mut *self.resolver.store.write();
        let own = self.live_slot(store)?;
        let (id, key) = (store.publishers[own].id, store.publishers[own].key);
        for &slot in store.by_id[&id].iter().take_while(|&&slot| slot != own) {
            if store.publishers[slot].key == key {
                store.publishers[slot].life = Life::Gone;
            }
        }
        Ok(())
    }

    pub(super) fn change(
        &mut self,
        changes: &mut std::vec::IntoIter<Change>,
    ) -> Result<Response, Refusal> {
        let (cluster, store) = (&self.resolver.cluster, &mut *self.resolver.store.write());
        let (slot, mut response, mut bytes) = (self.live_slot(store)?, Response::default(), 0);
        let mut piece = changes.take(PIECE_PATHS);
        store.piece_work = 0;
        while bytes < PIECE_BYTES
            && store.piece_work < PIECE_WORK
            && let Some(change) = piece.next()
        {
            let path = change.path.as_str();
            let refusal = match path::check(path, false) {
                Err(cause) => return Err(Refusal::new(Code::Invalid, cause)),
                Ok(()) if change.remove => {
                    store.remove_owner(change.default, path, slot);
                    continue;
                }
                Ok(()) if cluster.holds(path) => self.add(store, slot, &change).err(),
                Ok(()) => match cluster.referrals(path, &self.access).next() {
                    Some(referral) if response.referrals.contains(referral) => None,
                    Some(referral) => {
                        response.referrals.push(referral.clone());
                        None
                    }
                    None => Some(cluster.not_here(path, "permission to publish is denied")),
                },
            };
            if refusal.is_some() {
                bytes += path.len() + 128;
                response.rejected.push(Rejected { path: change.path, refusal });
            }
        }
        Ok(Response {
            more: changes.len() > 0,
            watchers: store.publishers[slot].watchers,
            ..response
        })
    }

    fn add(
        &self,
        store: &mut Store,
        slot: Slot,
        Change { path, default, .. }: &Change,
    ) -> Result<(), Refusal> {
        let rights = self.access.at(path);
        let claimed = |root| {
            store.names[1].get(root).is_some_and(|owners| store.owners.contains(owners, slot))
        };
        if *default && !rights.any_of(Rights::PUBLISH_DEFAULT) {
            return Err(Refusal::new(
                Code::Denied,
                "permission to publish a default subtree is denied",
            ));
        // The right to a default subtree includes the names published on demand in it.
        } else if !(*default
            || rights.any_of(Rights::PUBLISH)
            || rights.any_of(Rights::PUBLISH_DEFAULT) && ancestors(path).any(claimed))
        {
            return Err(Refusal::new(Code::Denied, "permission to publish is denied"));
        }
        let added = store.add_owner(*default, path, slot);
        if added.map_err(|exceeded| past_limit(exceeded, "names"))? {
            let (low, high) =
                store.publishers[slot].span.get_or_insert_with(|| (path.clone(), path.clone()));
            if path < low {
                low.clone_from(path);
            } else if path > high {
                high.clone_from(path);
            }
            store.tell_watchers(slot, path, *default);
        }
        Ok(())
    }
}
