//! The names, who publishes them, and the leases that keep them.
//!
//! A publisher's names vanish the moment that it is no longer live. Their memory is freed later,
//! by a sweep, so that no list of names has to be kept for each publisher.

use super::mailbox::Mailbox;
use super::owners::{NOBODY, Owners};
use super::watch::{Told, Watches};
use super::{Cluster, PIECE_KEYS, Replicas};
use crate::permissions::{Caller, Permissions};
use ahash::{AHashMap, AHashSet};
use slotmap::SlotMap;
use smallvec::SmallVec;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Instant;
use tautline_identity::quota::{Exceeded, Hold};
use tautline_protocol::grant::GrantKey;
use tautline_protocol::key::PublicKey;
use tautline_protocol::message::control::{Member, Routes};
use tautline_protocol::path_map::PathMap;
use tautline_protocol::rights::{Access, Rights};

slotmap::new_key_type! {
    /// One registration of a publisher. Each of its connections makes a new one.
    pub(super) struct Slot;
    pub(super) struct ClientId;
}

pub(super) struct Publisher {
    pub id: u64,
    pub key: PublicKey,
    pub caller: Arc<Caller>,
    /// Only its rights to publish.
    pub access: Access,
    pub routes: Routes,
    pub grants: GrantKey,
    pub life: Life,
    /// The lowest and highest name that it has had, which bound the sweep. `None` once swept.
    pub span: Option<(String, String)>,
    pub told: AHashMap<u64, Told>,
    /// How many watches have been told of it.
    pub watchers: u32,
    /// Its names, a long one counting as several.
    pub weight: Hold,
    pub _place: Hold,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Life {
    Connected,
    /// Its connection has ended, and its lease runs until then.
    Leased(Instant),
    /// It has lost rights. Until then, subscribers that renew their grants are told so.
    Revoked(Instant),
    Gone,
}

impl Publisher {
    pub fn is_live(&self) -> bool {
        matches!(self.life, Life::Connected | Life::Leased(_))
    }
}

pub(super) struct Membership {
    pub member: Member,
    pub secret: Vec<u8>,
    pub client: ClientId,
    pub leased_until: Option<Instant>,
    pub _place: Hold,
}

struct Sweep {
    slots: Vec<Slot>,
    /// Whether it has come to the default roots, and the next key.
    at: (bool, String),
    span: (String, String),
}

pub(super) struct Store {
    pub permissions: Option<Arc<Permissions>>,
    /// The published paths, and the roots of default subtrees. Each value is a set of owners.
    pub names: [PathMap; 2],
    pub owners: Owners,
    pub publishers: SlotMap<Slot, Publisher>,
    pub by_id: AHashMap<u64, SmallVec<[Slot; 1]>>,
    /// With permissions, who has registered each TCP address. Those still connected are one principal.
    by_address: AHashMap<String, SmallVec<[Slot; 1]>>,
    /// The owners that this piece of changes has copied, and the watches that it has looked at.
    pub piece_work: usize,
    pub watches: Watches,
    pub clients: SlotMap<ClientId, Arc<Mailbox>>,
    pub replicas: Replicas,
    pub members: Vec<Membership>,
    pub nodes: AHashMap<u64, super::nodes::Node>,
    unsure_until: Instant,
    ticked_at: Instant,
    sweep: Option<Sweep>,
}

/// Where a publisher may be believed. An edge passes on whatever it may subscribe to.
pub(super) fn serving_rights(routes: &Routes, access: &Access) -> Access {
    if routes.edge.is_empty() {
        return access.only(Rights::PUBLISH | Rights::PUBLISH_DEFAULT);
    }
    access.combine(access, |rights, _| {
        if rights.any_of(Rights::SUBSCRIBE) { Rights::PUBLISH } else { Rights::NONE }
    })
}

pub(super) fn weight(path: &str) -> usize {
    1 + path.len() / 128
}

impl Store {
    pub fn new(cluster: &Cluster, permissions: Option<Arc<Permissions>>, now: Instant) -> Self {
        Self {
            permissions,
            names: Default::default(),
            owners: Owners::default(),
            publishers: SlotMap::default(),
            by_id: AHashMap::new(),
            by_address: AHashMap::new(),
            piece_work: 0,
            watches: Watches::default(),
            clients: SlotMap::default(),
            replicas: Replicas::alone(cluster.first_address),
            members: Vec::new(),
            nodes: AHashMap::new(),
            unsure_until: now + cluster.first_warm_up,
            ticked_at: now,
            sweep: None,
        }
    }

    pub fn add_publisher(&mut self, publisher: Publisher) -> Slot {
        let slot = self.publishers.insert(publisher);
        let Publisher { id, routes, .. } = &self.publishers[slot];
        self.by_id.entry(*id).or_default().push(slot);
        if self.permissions.is_some() && !routes.tcp.is_empty() {
            self.by_address.entry(routes.tcp.clone()).or_default().push(slot);
        }
        slot
    }

    /// The principal that is connected and has registered this address.
    pub fn holder_of(&mut self, address: &str) -> Option<&str> {
        let slots = self.by_address.get_mut(address)?;
        // No registration is ever connected again.
        while self.publishers[*slots.last()?].life != Life::Connected {
            slots.pop();
        }
        Some(&self.publishers[*slots.last()?].caller.principal)
    }

    /// One that has registered several times counts once.
    pub fn count_publishers(&self) -> usize {
        let counts = |slot: &Slot| !matches!(self.publishers[*slot].life, Life::Revoked(_));
        self.by_id.values().filter(|slots| slots.iter().any(counts)).count()
    }

    pub fn slots(&self) -> Vec<Slot> {
        self.publishers.keys().collect()
    }

    pub fn publisher(&self, slot: Slot) -> &Publisher {
        &self.publishers[slot]
    }

    /// The live publishers in a set of owners.
    pub fn live(&self, owners: u32) -> impl Iterator<Item = Slot> {
        self.owners.members(owners).filter(|&slot| self.publishers[slot].is_live())
    }

    /// Whether a name that is missing here may yet exist: after a start, or after being frozen.
    pub fn is_unsure(&self, cluster: &Cluster, now: Instant) -> bool {
        now < self.unsure_until || self.is_stalled(cluster, now)
    }

    pub fn is_stalled(&self, cluster: &Cluster, now: Instant) -> bool {
        now > self.ticked_at + cluster.lease / 2
    }

    /// Says whether it was not an owner already.
    pub fn add_owner(&mut self, default: bool, path: &str, slot: Slot) -> Result<bool, Exceeded> {
        self.publishers[slot].weight.grow(weight(path))?;
        let is_new = self.set_owner(default, path, slot, true);
        if !is_new {
            self.publishers[slot].weight.shrink(weight(path));
        }
        Ok(is_new)
    }

    pub fn remove_owner(&mut self, default: bool, path: &str, slot: Slot) {
        if self.set_owner(default, path, slot, false) {
            self.publishers[slot].weight.shrink(weight(path));
        }
    }

    /// Says whether that changed anything.
    fn set_owner(&mut self, default: bool, path: &str, slot: Slot, present: bool) -> bool {
        let mut changed = false;
        self.names[usize::from(default)].update(path, |owners| {
            let before = owners.unwrap_or(NOBODY);
            changed = self.owners.contains(before, slot) != present;
            self.piece_work += self.owners.cost_of_change(before);
            let after = if changed { self.owners.toggle(before, slot, present) } else { before };
            (after != NOBODY).then_some(after)
        });
        changed
    }

    /// Holds a publisher to new permissions. If it has lost any, its names go at once.
    pub fn restrict(&mut self, slot: Slot, access: &Access, remember_until: Instant) {
        let Some(publisher) = self.publishers.get_mut(slot) else { return };
        let access = serving_rights(&publisher.routes, access);
        if publisher.life != Life::Gone
            && publisher.access.combine(&access, |old, new| old & !new) != Access::default()
        {
            publisher.life = Life::Revoked(remember_until);
        }
        publisher.access = access;
    }

    pub fn members_changed(&self) {
        self.members
            .iter()
            .filter_map(|held| self.clients.get(held.client))
            .for_each(|mailbox| mailbox.post(|mail| mail.members = true));
    }

    pub fn tick(&mut self, cluster: &Cluster, now: Instant) {
        if now > std::mem::replace(&mut self.ticked_at, now) + cluster.lease / 2 {
            tracing::warn!("this replica has been stalled, and waits to be refilled");
            self.unsure_until = now + cluster.warm_up;
        }
        for publisher in self.publishers.values_mut() {
            if matches!(publisher.life, Life::Leased(until) | Life::Revoked(until) if until <= now)
            {
                publisher.life = Life::Gone;
            }
        }
        if self
            .members
            .extract_if(.., |held| held.leased_until.is_some_and(|until| until <= now))
            .count()
            > 0
        {
            self.members_changed();
        }
        self.nodes.retain(|_, node| node.leased_until.is_none_or(|until| now < until));
        self.forget_swept();
        self.sweep = self.sweep.take().or_else(|| self.plan_sweep());
    }

    /// Any number of registrations can share an id or an address, so each list is gone through once.
    fn forget_swept(&mut self) {
        let mut ids = AHashSet::new();
        let mut addresses = AHashSet::new();
        self.publishers.retain(|_, publisher| {
            let done = publisher.life == Life::Gone && publisher.span.is_none();
            if done {
                ids.insert(publisher.id);
                addresses.insert(std::mem::take(&mut publisher.routes.tcp));
            }
            !done
        });
        for id in ids {
            drop_forgotten(self.by_id.entry(id), &self.publishers);
        }
        for address in addresses {
            drop_forgotten(self.by_address.entry(address), &self.publishers);
        }
    }

    /// Takes all that are not live off a name at once, since each change may copy its owners.
    fn drop_dead_owners(&mut self, default: bool, path: &str) {
        self.names[usize::from(default)].update(path, |owners| {
            let after = self.owners.retain(owners?, |&slot| self.publishers[slot].is_live());
            (after != NOBODY).then_some(after)
        });
    }

    fn plan_sweep(&self) -> Option<Sweep> {
        let dead = || {
            self.publishers
                .iter()
                .filter(|(_, publisher)| !publisher.is_live())
                .filter_map(|(slot, publisher)| Some((slot, publisher.span.as_ref()?)))
        };
        let span = (
            dead().map(|(_, (low, _))| low).min()?.clone(),
            dead().map(|(_, (_, high))| high).max()?.clone(),
        );
        Some(Sweep {
            slots: dead().map(|(slot, _)| slot).collect(),
            at: (false, span.0.clone()),
            span,
        })
    }

    pub fn is_sweeping(&self) -> bool {
        self.sweep.is_some()
    }

    pub fn sweep(&mut self) {
        let Some(mut sweep) = self.sweep.take() else { return };
        let default = sweep.at.0;
        let mut dead = Vec::new();
        let mut next = None;
        let within = self.names[usize::from(default)]
            .from(&sweep.at.1)
            .take_while(|&(path, _)| path <= sweep.span.1.as_str());
        let mut work = 0;
        for (path, owners) in within {
            if work >= PIECE_KEYS {
                next = Some((default, path.to_owned()));
                break;
            }
            work += self.owners.count(owners);
            if self.owners.members(owners).any(|slot| !self.publishers[slot].is_live()) {
                work += 8;
                dead.push(path.to_owned());
            }
        }
        dead.iter().for_each(|path| self.drop_dead_owners(default, path));
        if let Some(at) = next.or_else(|| (!default).then(|| (true, sweep.span.0.clone()))) {
            sweep.at = at;
            self.sweep = Some(sweep);
            return;
        }
        for slot in sweep.slots {
            let publisher = &mut self.publishers[slot];
            publisher.span = None;
            publisher.weight.shrink(usize::MAX);
        }
    }
}

fn drop_forgotten<K>(list: Entry<'_, K, SmallVec<[Slot; 1]>>, known: &SlotMap<Slot, Publisher>) {
    let Entry::Occupied(mut slots) = list else { return };
    slots.get_mut().retain(|slot| known.contains_key(*slot));
    if slots.get().is_empty() {
        slots.remove();
    }
}
