//! The names, who publishes them, and the leases that keep them.
//!
//! A publisher's names vanish the moment that it is no longer live. Their memory is freed later,
//! by a sweep, so that no list of names has to be kept for each publisher.

use super::mailbox::Mailbox;
use super::watch::{Told, Watches};
use super::{Cluster, PIECE_KEYS};
use crate::permissions::{Caller, Permissions};
use ahash::{AHashMap, AHashSet};
use slotmap::SlotMap;
use smallvec::SmallVec;
use std::collections::hash_map::Entry;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;
use tautline_protocol::grant::GrantKey;
use tautline_protocol::key::PublicKey;
use tautline_protocol::message::control::{Member, Routes};
use tautline_protocol::path_map::PathMap;
use tautline_protocol::rights::{Access, Rights};
use tautline_protocol::sets::{SetId, Sets};

slotmap::new_key_type! {
    /// One registration of a publisher. Each of its connections makes a new one.
    pub(super) struct Slot;
    pub(super) struct ClientId;
}

pub(super) struct Publisher {
    pub id: u64,
    pub key: PublicKey,
    pub caller: Caller,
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
    pub owners: Sets<Slot>,
    pub publishers: SlotMap<Slot, Publisher>,
    pub by_id: AHashMap<u64, SmallVec<[Slot; 1]>>,
    /// The names of all publishers together, a long one counting as several.
    pub weight: usize,
    /// The owners that this piece of changes has copied, and the watches that it has looked at.
    pub piece_work: usize,
    pub watches: Watches,
    pub clients: SlotMap<ClientId, Arc<Mailbox>>,
    pub replicas: Vec<SocketAddr>,
    pub members: Vec<Membership>,
    pub nodes: AHashMap<u64, super::nodes::Node>,
    unsure_until: Instant,
    ticked_at: Instant,
    sweep: Option<Sweep>,
}

/// Where a publisher may be believed. An edge passes on whatever it may subscribe to.
pub(super) fn serving_rights(routes: &Routes, access: &Access) -> Access {
    match routes.edge.is_empty() {
        true => access.only(Rights::PUBLISH | Rights::PUBLISH_DEFAULT),
        false => access.combine(access, |rights, _| {
            if rights.any_of(Rights::SUBSCRIBE) { Rights::PUBLISH } else { Rights::NONE }
        }),
    }
}

pub(super) fn weight(path: &str) -> usize {
    1 + path.len() / 128
}

impl Store {
    pub fn new(permissions: Option<Arc<Permissions>>, unsure_until: Instant, now: Instant) -> Self {
        let (
            names,
            owners,
            publishers,
            by_id,
            weight,
            watches,
            clients,
            replicas,
            members,
            nodes,
            sweep,
        ) = Default::default();
        Self {
            permissions,
            names,
            owners,
            publishers,
            by_id,
            weight,
            piece_work: 0,
            watches,
            clients,
            replicas,
            members,
            nodes,
            unsure_until,
            ticked_at: now,
            sweep,
        }
    }

    pub fn slots(&self) -> Vec<Slot> {
        self.publishers.keys().collect()
    }

    pub fn publisher(&self, slot: Slot) -> &Publisher {
        &self.publishers[slot]
    }

    /// The live publishers in a set of owners.
    pub fn live(&self, owners: u32) -> impl Iterator<Item = Slot> {
        self.owners
            .members(SetId(owners))
            .iter()
            .copied()
            .filter(|&slot| self.publishers[slot].is_live())
    }

    /// Whether a name that is missing here may yet exist: after a start, or after being frozen.
    pub fn is_unsure(&self, cluster: &Cluster, now: Instant) -> bool {
        now < self.unsure_until || now > self.ticked_at + cluster.lease / 2
    }

    /// Adds or removes one owner of a name, and says whether that changed anything.
    pub fn set_owner(&mut self, default: bool, path: &str, slot: Slot, present: bool) -> bool {
        let mut changed = false;
        self.names[usize::from(default)].update(path, |owners| {
            let before = SetId(owners.unwrap_or_default());
            changed = self.owners.contains(before, slot) != present;
            self.piece_work += self.owners.members(before).len();
            let after = if changed { self.owners.toggle(before, slot, present) } else { before };
            (after != SetId::EMPTY).then_some(after.0)
        });
        if changed {
            self.weight =
                if present { self.weight + weight(path) } else { self.weight - weight(path) };
        }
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

    /// Any number of registrations can share an id, so each id's list is gone through only once.
    fn forget_swept(&mut self) {
        let mut ids = AHashSet::new();
        self.publishers.retain(|_, publisher| {
            let done = publisher.life == Life::Gone && publisher.span.is_none();
            ids.extend(done.then_some(publisher.id));
            !done
        });
        for id in ids {
            let Entry::Occupied(mut slots) = self.by_id.entry(id) else { continue };
            slots.get_mut().retain(|slot| self.publishers.contains_key(*slot));
            if slots.get().is_empty() {
                slots.remove();
            }
        }
    }

    /// Takes all that are not live off a name at once, since each change copies its set of owners.
    fn drop_dead_owners(&mut self, default: bool, path: &str) {
        self.names[usize::from(default)].update(path, |owners| {
            let before = SetId(owners?);
            let count = self.owners.members(before).len();
            let after = self.owners.retain(before, |&slot| self.publishers[slot].is_live());
            self.weight -= (count - self.owners.members(after).len()) * weight(path);
            (after != SetId::EMPTY).then_some(after.0)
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
        let (default, mut dead, mut next) = (sweep.at.0, Vec::new(), None);
        let within = self.names[usize::from(default)]
            .from(&sweep.at.1)
            .take_while(|&(path, _)| path <= sweep.span.1.as_str());
        let mut work = 0;
        for (path, owners) in within {
            if work >= PIECE_KEYS {
                next = Some((default, path.to_owned()));
                break;
            }
            let owners = self.owners.members(SetId(owners));
            work += owners.len();
            if owners.iter().any(|&slot| !self.publishers[slot].is_live()) {
                work += 8;
                dead.push(path.to_owned());
            }
        }
        dead.iter().for_each(|path| self.drop_dead_owners(default, path));
        match next.or_else(|| (!default).then(|| (true, sweep.span.0.clone()))) {
            Some(at) => (sweep.at = at, self.sweep = Some(sweep)).0,
            None => sweep.slots.into_iter().for_each(|slot| self.publishers[slot].span = None),
        }
    }
}
