//! The consistent-hash ring that gives each address to one search node.

use crate::route::LinkId;
use std::hash::Hasher;

/// Points for each node. With this many, shares differ by about a tenth.
const POINTS: u32 = 128;

/// The same in every process, so that all edges send an address to the same cache.
fn hash(bytes: &[u8]) -> u64 {
    let mut hasher = siphasher::sip::SipHasher13::new();
    hasher.write(bytes);
    hasher.finish()
}

#[derive(Default)]
pub(super) struct Ring {
    /// Sorted.
    nodes: Vec<(String, LinkId)>,
    points: Vec<(u64, LinkId)>,
}

impl Ring {
    /// Nodes are placed by their address, so one that restarts gets the same share back.
    pub fn new(mut nodes: Vec<(String, LinkId)>) -> Self {
        nodes.sort();
        let points = nodes.iter().flat_map(|(name, link)| {
            (0..POINTS).map(move |point| (hash(format!("{point} {name}").as_bytes()), *link))
        });
        let mut points: Vec<_> = points.collect();
        points.sort();
        Self { nodes, points }
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn has_same_nodes(&self, other: &Self) -> bool {
        self.nodes == other.nodes
    }

    #[inline]
    pub fn owner(&self, address: &[u8]) -> Option<LinkId> {
        if let [(_, only)] = self.nodes[..] {
            return Some(only);
        }
        let place = hash(address);
        self.points
            .get(self.points.partition_point(|&(point, _)| point < place))
            .or(self.points.first())
            .map(|&(_, link)| link)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_node_takes_about_its_share_and_nothing_else_moves() {
        let mut links = slotmap::SlotMap::with_key();
        let nodes: Vec<(String, LinkId)> =
            (0..4).map(|n| (format!("10.0.0.{n}:4750"), links.insert(()))).collect();
        let (before, after) = (Ring::new(nodes[..3].into()), Ring::new(nodes.clone()));
        let owners = (0..20_000)
            .map(|n| format!("/market/{n}/bid"))
            .map(|address| (before.owner(address.as_bytes()), after.owner(address.as_bytes())));
        let moved: Vec<_> = owners.filter(|(old, new)| old != new).collect();
        assert!(
            (4000..6000).contains(&moved.len())
                && moved.iter().all(|&(_, new)| new == Some(nodes[3].1)),
            "{}",
            moved.len()
        );
    }
}
