//! Which nodes cannot reach each other, and what follows for the ring, for acknowledgements and for health.
//!
//! Each node tells the others whom it is linked to. A search node does so before it acknowledges
//! anything that it could not pass on.

use super::node::Node;
use super::peers::myself;
use crate::route::LinkId;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use tautline_protocol::message::edge::{Nodes, Say};
use tautline_protocol::printable::Printable;

/// How long after its lease a dead node is surely no longer a member.
const LEASE_MARGIN: Duration = Duration::from_secs(3);

/// A search node that has no link to a node that this one has a link to.
#[derive(Clone, Copy)]
struct Hole {
    search_node: LinkId,
    node: LinkId,
}

struct Absence {
    since: Instant,
    is_logged: bool,
}

pub(super) struct Partitions {
    /// By address: the members that this node has no link to.
    absent: BTreeMap<String, Absence>,
    holes: Vec<Hole>,
    /// The search nodes that had a hole at the last beat, and those that had one at the last two.
    suspected: Vec<LinkId>,
    shunned: Vec<LinkId>,
    /// Since when another node has had a link to one that this node has none to.
    outdone_since: Option<Instant>,
    lease: Duration,
    /// Why this node misses what is published in its cluster.
    pub fault: Option<&'static str>,
}

impl Partitions {
    pub fn new(lease: Duration) -> Self {
        Self {
            absent: BTreeMap::new(),
            holes: Vec::new(),
            suspected: Vec::new(),
            shunned: Vec::new(),
            outdone_since: None,
            lease,
            fault: None,
        }
    }
}

impl Node {
    pub(super) fn tell_of_links(&mut self, now: Instant) {
        let nodes = self.peers.linked().map(|(_, peer)| peer.node).collect();
        self.say_to_all(&Say::Linked(Nodes { nodes }));
        self.find_partitions(now);
    }

    pub(super) fn find_partitions(&mut self, now: Instant) {
        let mut earlier = std::mem::take(&mut self.partitions.absent);
        for address in self.peers.unlinked_members() {
            let absence = earlier.remove(address);
            let absence = absence.unwrap_or(Absence { since: now, is_logged: false });
            self.partitions.absent.insert(address.clone(), absence);
        }
        self.partitions.holes.clear();
        for (search_node, peer) in self.peers.linked().filter(|(_, peer)| peer.is_searching) {
            let Some(reached) = &peer.linked else { continue };
            let missed = self.peers.linked().filter(|(_, other)| !reached.contains(&other.node));
            self.partitions.holes.extend(missed.map(|(node, _)| Hole { search_node, node }));
        }
    }

    /// Has publications go through the search nodes that reach every edge, if there are any.
    pub(super) fn choose_ring(&mut self) {
        let ring = self.peers.ring_without(&self.partitions.shunned);
        let ring = if ring.len() > 0 { ring } else { self.peers.ring_without(&[]) };
        self.origin.next_ring = Some(ring);
    }

    /// Acts on what has lasted. Links come and go a moment apart whenever a node joins or dies.
    pub(super) fn review_partitions(&mut self, now: Instant) {
        let partitions = &mut self.partitions;
        let mut holed: Vec<_> = partitions.holes.iter().map(|hole| hole.search_node).collect();
        holed.sort();
        holed.dedup();
        let mut shunned = holed.clone();
        shunned.retain(|link| partitions.suspected.contains(link));
        partitions.suspected = holed;
        if shunned != partitions.shunned {
            partitions.shunned = shunned;
            self.choose_ring();
        }
        let timeout = self.settings.node_timeout.0;
        for (address, absence) in &mut self.partitions.absent {
            if absence.since + timeout <= now && !absence.is_logged {
                absence.is_logged = true;
                tracing::warn!("cannot reach the node at {}; still trying", Printable(address));
            }
        }
        self.partitions.fault = self.find_fault(now);
    }

    /// A node is not at fault for one that nobody reaches, or one cut-off node would fail them all.
    fn find_fault(&mut self, now: Instant) -> Option<&'static str> {
        let partitions = &mut self.partitions;
        let lists = self.peers.linked().filter_map(|(_, peer)| peer.linked.as_ref());
        let is_outdone = !partitions.absent.is_empty()
            && lists.flatten().any(|&node| self.peers.link_of(node).is_none());
        let since = partitions.outdone_since.unwrap_or(now);
        partitions.outdone_since = is_outdone.then_some(since);
        if is_outdone && since + 2 * self.settings.node_timeout.0 <= now {
            return Some("the edge cannot reach a node that others reach");
        }
        let is_alive = |absence: &&Absence| absence.since + partitions.lease + LEASE_MARGIN <= now;
        let unreached = partitions.absent.values().filter(is_alive).count();
        (unreached >= self.peers.linked().count())
            .then_some("the edge cannot reach half of its cluster")
    }

    /// The address of a node that may want a path, and that publications from here do not reach.
    pub(super) fn node_that_misses(&self, path: &str) -> Option<String> {
        if let Some(address) = self.partitions.absent.keys().next() {
            return Some(address.clone());
        } else if self.partitions.holes.is_empty() {
            return None;
        }
        let owner = self.origin.ring.owner(path.as_bytes()).unwrap_or(myself());
        let mut holes = self.partitions.holes.iter().filter(|hole| hole.search_node == owner);
        let hole = holes.find(|hole| self.search.table.is_wanted_by(hole.node, path))?;
        Some(self.peers.all.get(&hole.node)?.address.clone())
    }
}
