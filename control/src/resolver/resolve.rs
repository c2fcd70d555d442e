//! Finding the publishers of paths and patterns, and making the offers that carry their grants.

use super::owners::NOBODY;
use super::store::{Life, Slot, Store};
use super::{Client, PIECE_BYTES, PIECE_KEYS};
use ahash::{AHashMap, AHashSet};
use prost::Message;
use smallvec::SmallVec;
use std::collections::VecDeque;
use std::time::{Instant, SystemTime, UNIX_EPOCH};
use tautline_protocol::grant::Holder;
use tautline_protocol::message::control::{Found, Group, Offer, Response};
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::path::{self, ancestors};
use tautline_protocol::path_map::{Then, Walk};
use tautline_protocol::pattern::{is_exact, stem};
use tautline_protocol::rights::{Access, Rights};

/// What a look-up of one path costs, in keys walked.
const LOOK_UP_COST: usize = 8;
/// What it costs to start a walk.
const WALK_COST: usize = 32;

/// The owners that can be looked at for the cost of one key.
const OWNERS_PER_KEY: usize = 8;

/// The patterns of a request that are still to be resolved. The first may be half done.
pub(super) struct Resolution {
    pub patterns: VecDeque<String>,
    walk: Option<Walk>,
    seen: AHashSet<Slot>,
    /// The publishers of the first pattern that no piece has had room for yet.
    pub found: SmallVec<[Slot; 2]>,
    /// Whether `found` will grow no more.
    complete: bool,
}

impl Resolution {
    pub fn new(patterns: Vec<String>) -> Self {
        Self {
            patterns: patterns.into(),
            walk: None,
            seen: AHashSet::new(),
            found: SmallVec::new(),
            complete: false,
        }
    }

    /// Looks for the publishers of the first pattern, and says whether it has them all.
    pub fn search(&mut self, store: &Store, access: &Access, budget: &mut usize) -> bool {
        let pattern = &self.patterns[0];
        if self.complete {
            return true;
        } else if is_exact(pattern) {
            *budget = budget.saturating_sub(LOOK_UP_COST);
            let (names, defaults) = (&store.names[0], &store.names[1]);
            let own = names.get(pattern).into_iter();
            let on_demand = ancestors(pattern)
                .take_while(|_| !defaults.is_empty())
                .filter_map(|root| defaults.get(root));
            let owners = own.chain(on_demand).find(|&owners| store.live(owners).next().is_some());
            let allowed =
                owners.filter(|_| access.allows(pattern, Rights::SUBSCRIBE | Rights::WRITE));
            self.found.extend(allowed.into_iter().flat_map(|owners| store.live(owners)));
            self.complete = true;
            return true;
        }
        let walk = self.walk.get_or_insert_with(|| Walk::new(pattern));
        let mut latest = NOBODY;
        let mut owners_cost = 0;
        let looked = walk.advance(&store.names[0], *budget, |path, owners| {
            if owners != latest && access.allows(path, Rights::SUBSCRIBE) {
                latest = owners;
                owners_cost += store.owners.count(owners) / OWNERS_PER_KEY;
                self.found.extend(store.live(owners).filter(|&slot| self.seen.insert(slot)));
            }
            if owners_cost < *budget { Then::Continue } else { Then::Pause }
        });
        *budget = budget.saturating_sub(looked + owners_cost + WALK_COST);
        self.complete = walk.is_done();
        self.complete
    }

    pub fn next_pattern(&mut self) {
        self.patterns.pop_front();
        if self.walk.take().is_some() {
            self.seen.clear();
        }
        self.complete = false;
    }
}

/// The rights in a grant: to subscribe and to write, where the publisher may publish.
fn granted(reader: &Access, scope: &Access) -> Access {
    // These mark an administrator, whom a publisher tells the names of its slow subscribers.
    let marks =
        if reader.at("/") == Rights::ALL { Rights::LIST | Rights::PUBLISH } else { Rights::NONE };
    let within_scope = reader.combine(scope, |rights, scope| {
        if scope == Rights::NONE { scope } else { rights & (Rights::SUBSCRIBE | Rights::WRITE) }
    });
    // This gives it a rule at the root, which a narrow scope lacks.
    within_scope.combine(&Access::unrestricted(), |rights, _| rights | marks)
}

/// One response, in which each offer and each outcome appears once.
pub(super) struct Piece<'a> {
    pub response: Response,
    client: &'a Client<'a>,
    store: &'a Store,
    offers: AHashMap<Slot, u32>,
    bytes: usize,
}

impl<'a> Piece<'a> {
    pub fn new(client: &'a Client<'a>, store: &'a Store) -> Self {
        Self { response: Response::default(), client, store, offers: AHashMap::new(), bytes: 0 }
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= PIECE_BYTES
    }

    pub fn add_found(&mut self, pattern: &str, slot: Slot) {
        if let Some(offer) = self.live_offer(slot) {
            self.bytes += pattern.len() + 8;
            self.response.found.push(Found { pattern: pattern.into(), offer });
        }
    }

    fn live_offer(&mut self, slot: Slot) -> Option<u32> {
        self.store
            .publishers
            .get(slot)
            .is_some_and(|publisher| publisher.is_live())
            .then(|| self.offer(slot))
    }

    fn offer(&mut self, slot: Slot) -> u32 {
        if let Some(&index) = self.offers.get(&slot) {
            return index;
        }
        let (publisher, cluster, reader) =
            (self.store.publisher(slot), &self.client.resolver.cluster, &self.client.access);
        let held: Access = cluster
            .children
            .iter()
            .map(|child| (child.root.clone(), Rights::NONE))
            .chain([(cluster.root.clone(), Rights::ALL)])
            .collect();
        let scope = publisher.access.combine(&held, |own, held| {
            if own.any_of(held) { Rights::PUBLISH } else { Rights::NONE }
        });
        let grant =
            self.client.caller.key.filter(|_| self.store.permissions.is_some()).map(|key| {
                let granted = granted(reader, &scope);
                let expiry = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
                    + cluster.grant_lifetime;
                publisher.grants.issue(
                    Holder { principal: &self.client.caller.principal, key },
                    &cluster.root,
                    &granted,
                    expiry.as_millis() as u64,
                )
            });
        // The scope is stated only at paths that the subscriber may know of.
        let known = scope
            .entries()
            .chain(reader.entries())
            .filter(|(root, _)| reader.allows(root, Rights::SUBSCRIBE | Rights::WRITE));
        let scope =
            known.map(|(root, _)| (root.to_owned(), scope.at(root))).collect::<Access>().to_rules();
        let offer = Offer {
            publisher: publisher.id,
            key: publisher.key.as_bytes().into(),
            routes: Some(publisher.routes.clone()),
            grant,
            scope,
            ticket: self.client.call_ticket(self.store, publisher),
        };
        self.bytes += offer.encoded_len();
        self.response.offers.push(offer);
        *self.offers.entry(slot).or_insert(self.response.offers.len() as u32 - 1)
    }

    /// The referrals or the refusal of a pattern.
    fn conclude(&mut self, group: &mut Group, pattern: &str, found_any: bool) {
        let (cluster, access) = (&self.client.resolver.cluster, &*self.client.access);
        for referral in cluster.referrals(pattern, access) {
            let known = &mut self.response.referrals;
            group.referrals.push(
                known.iter().position(|other| other.root == referral.root).unwrap_or(known.len())
                    as u32,
            );
            if group.referrals.last() == Some(&(known.len() as u32)) {
                self.bytes += referral.encoded_len();
                known.push(referral.clone());
            }
        }
        // A refusal depends on the rules alone, so that it cannot show whether a path exists.
        let usable = || {
            if is_exact(pattern) {
                cluster.holds(pattern) && access.allows(pattern, Rights::SUBSCRIBE | Rights::WRITE)
            } else {
                access.allows_within(stem(pattern), Rights::SUBSCRIBE)
            }
        };
        if !found_any && group.referrals.is_empty() && !usable() {
            group.refusal = Some(cluster.not_here(stem(pattern), "permission is denied"));
        }
    }

    fn add_outcome(&mut self, group: Group) {
        let groups = &mut self.response.groups;
        let recent = (0..groups.len()).rev().take(16).find(|&at| groups[at] == group);
        self.response.outcomes.push(recent.unwrap_or(groups.len()) as u32);
        if recent.is_none() {
            self.bytes += group.encoded_len() + 4;
            groups.push(group);
        }
    }
}

impl Client<'_> {
    pub(super) fn resolve(&self, resolution: &mut Resolution, now: Instant) -> Response {
        let store = self.resolver.store.read();
        let (mut piece, mut budget) = (Piece::new(self, &store), PIECE_KEYS);
        let unsure = store.is_unsure(&self.resolver.cluster, now);
        while budget > 0
            && !piece.is_full()
            && let Some(pattern) = resolution.patterns.front()
        {
            let mut group = Group::default();
            if let Err(cause) = path::check(pattern, true) {
                budget -= 1;
                group.refusal = Some(Refusal::new(Code::Invalid, cause));
            } else if resolution.search(&store, &self.access, &mut budget) {
                while !piece.is_full()
                    && let Some(slot) = resolution.found.pop()
                {
                    group.offers.extend(piece.live_offer(slot));
                }
                if !resolution.found.is_empty() {
                    piece.add_outcome(Group { continues: true, ..group });
                    break;
                }
                let (pattern, found_any) = (&resolution.patterns[0], !group.offers.is_empty());
                piece.conclude(&mut group, pattern, found_any);
                let settled = group.refusal.is_some()
                    || is_exact(pattern) && (found_any || !group.referrals.is_empty());
                piece.response.unsure |= unsure && !settled;
            } else {
                break;
            }
            piece.add_outcome(group);
            resolution.next_pattern();
        }
        Response { more: !resolution.patterns.is_empty(), ..piece.response }
    }

    /// The edges that are connected, as the outcome of each of `count` patterns.
    pub(super) fn edges(&self, count: usize) -> Result<Response, Refusal> {
        let store = self.resolver.store.read();
        let (mut piece, mut group) = (Piece::new(self, &store), Group::default());
        for (slot, _) in store
            .publishers
            .iter()
            .filter(|(_, edge)| edge.life == Life::Connected && !edge.routes.edge.is_empty())
        {
            group.offers.extend((!piece.is_full()).then(|| piece.offer(slot)));
        }
        if group.offers.is_empty() {
            let reason = "no edge has joined the cluster; start `taut edge`";
            return Err(Refusal::new(Code::Other, reason));
        }
        Ok(Response { groups: vec![group], outcomes: vec![0; count], ..piece.response })
    }

    pub(super) fn regrant(&self, publisher: u64) -> Result<Response, Refusal> {
        let store = self.resolver.store.read();
        let mut piece = Piece::new(self, &store);
        for &slot in store.by_id.get(&publisher).into_iter().flatten().rev() {
            if store.publisher(slot).life != Life::Gone && !piece.is_full() {
                piece.offer(slot);
            }
        }
        if piece.response.offers.is_empty() {
            return Err(Refusal::new(Code::NotFound, "the publisher is not registered"));
        }
        Ok(piece.response)
    }
}
