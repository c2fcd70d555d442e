//! The search node: the whole table of subscriptions, a cache over it, and the forwarding of publications.

use super::dealer::deal;
use super::node::Node;
use crate::route::LinkId;
use crate::{Pattern, Result};
use ahash::{AHashMap, AHashSet};
use lru::LruCache;
use smallvec::SmallVec;
use std::collections::VecDeque;
use std::time::Instant;
use tautline_protocol::message::edge::{Bundle, Publication, Say};
use tautline_protocol::path;
use tautline_protocol::path_map::{PathMap, Then, Walk};
use tautline_protocol::pattern_map::PatternMap;

const CACHED_ADDRESSES: usize = 1 << 18;
/// Long addresses fill the cache sooner.
const CACHED_BYTES: usize = 32 << 20;

type Edges = SmallVec<[LinkId; 2]>;

/// Which edges want which patterns. Each edge keeps its own sessions under its patterns.
pub(super) struct Table {
    edges: PatternMap<Edges>,
    by_edge: AHashMap<LinkId, AHashSet<Pattern>>,
    cache: LruCache<Box<[u8]>, Edges, ahash::RandomState>,
    /// The cache's addresses in order, so that a pattern finds just the ones that it matches.
    cached: PathMap,
    cached_bytes: usize,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            edges: Default::default(),
            by_edge: Default::default(),
            cache: LruCache::unbounded_with_hasher(Default::default()),
            cached: Default::default(),
            cached_bytes: 0,
        }
    }
}

impl Table {
    pub fn set(&mut self, edge: LinkId, pattern: &Pattern, wanted: bool) {
        let own = self.by_edge.entry(edge).or_default();
        if !if wanted { own.insert(pattern.clone()) } else { own.remove(pattern) } {
            return;
        }
        let edges = self.edges.get_or_insert_with(pattern, Edges::new);
        if wanted {
            edges.push(edge)
        } else {
            edges.retain(|other| *other != edge)
        }
        if edges.is_empty() {
            self.edges.remove(pattern);
        }
        let mut stale = Vec::new();
        Walk::new(pattern).advance(&self.cached, usize::MAX, |address, _| {
            stale.extend(self.cache.pop_entry(address.as_bytes()));
            Then::Continue
        });
        stale.into_iter().for_each(|(address, _)| self.unlist(&address));
    }

    fn unlist(&mut self, address: &[u8]) {
        self.cached_bytes -= address.len();
        str::from_utf8(address).into_iter().for_each(|text| self.cached.update(text, |_| None));
    }

    pub fn forget(&mut self, edge: LinkId) {
        self.by_edge
            .get(&edge)
            .cloned()
            .into_iter()
            .flatten()
            .for_each(|pattern| self.set(edge, &pattern, false));
        self.by_edge.remove(&edge);
    }

    pub fn is_wanted_by(&self, edge: LinkId, address: &str) -> bool {
        let mut is_wanted = false;
        self.edges.matching(address, |edges| is_wanted |= edges.contains(&edge));
        is_wanted
    }

    /// The entries of the table, and those of the cache.
    pub fn sizes(&self) -> [usize; 2] {
        [self.by_edge.values().map(|patterns| patterns.len()).sum(), self.cache.len()]
    }

    #[inline]
    fn interested(
        &mut self,
        publication: &Publication<'_>,
        each: impl FnMut(LinkId),
    ) -> Result<()> {
        match self.cache.get(publication.address) {
            Some(edges) => edges.iter().copied().for_each(each),
            None => self.look_up(publication.address_text()?)?.into_iter().for_each(each),
        }
        Ok(())
    }

    fn look_up(&mut self, address: &str) -> Result<Edges> {
        path::check(address, false)?;
        let mut edges = Edges::new();
        self.edges.matching(address, |some| edges.extend_from_slice(some));
        edges.sort();
        edges.dedup();
        while (self.cache.len() >= CACHED_ADDRESSES || self.cached_bytes >= CACHED_BYTES)
            && let Some((oldest, _)) = self.cache.pop_lru()
        {
            self.unlist(&oldest);
        }
        self.cached_bytes += address.len();
        self.cache.put(address.as_bytes().into(), edges.clone());
        self.cached.update(address, |_| Some(0));
        Ok(edges)
    }
}

/// A bundle that has been forwarded, and the acknowledgement that each of its edges owes.
pub(super) struct Forwarded {
    origin: LinkId,
    number: u64,
    awaited: SmallVec<[(LinkId, u64); 2]>,
}

#[derive(Default)]
pub(super) struct Search {
    pub table: Table,
    pub forwarded: VecDeque<Forwarded>,
    pub searched: u64,
}

impl Node {
    /// Sends each publication once to each edge that wants it.
    pub(super) fn search(&mut self, from: LinkId, bundle: &Bundle, now: Instant) -> Result<()> {
        let parts = deal(&bundle.publications, &bundle.stamps, |publication, hands| {
            self.search.searched += 1;
            match publication.target {
                0 => self.search.table.interested(publication, |edge| hands.give(edge))?,
                node => self.peers.link_of(node).into_iter().for_each(|edge| hands.give(edge)),
            }
            Ok(())
        })?;
        let mut awaited = SmallVec::new();
        for (edge, part) in parts {
            let Some(number) = self.peers.next_notice(edge, now) else { continue };
            self.say(edge, Say::Notify(Bundle { number, origin: bundle.origin, ..part }));
            awaited.push((edge, number));
        }
        self.search.forwarded.push_back(Forwarded { origin: from, number: bundle.number, awaited });
        self.acknowledge_searches();
        Ok(())
    }

    /// An edge that has gone owes nothing: it will ask for current values if it returns.
    pub(super) fn acknowledge_searches(&mut self) {
        let is_done = |peers: &super::peers::Peers, bundle: &Forwarded| {
            bundle.awaited.iter().all(|&(edge, number)| peers.has_acknowledged(edge, number))
        };
        while let Some(Forwarded { origin, number, .. }) =
            self.search.forwarded.pop_front_if(|bundle| is_done(&self.peers, bundle))
        {
            self.say(origin, Say::Published(number));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tautline_protocol::message::edge::Happening;

    #[test]
    fn a_change_invalidates_exactly_the_addresses_that_it_matches() {
        let (mut links, mut table, mut random) = (
            slotmap::SlotMap::<LinkId, ()>::with_key(),
            Table::default(),
            fastrand::Rng::with_seed(1),
        );
        let edges = [(); 3].map(|()| links.insert(()));
        let addresses: Vec<_> = ["/1", "/1/a", "/1/b", "/1/a/2", "/2/a", "/2/a/2"].into();
        let patterns = ["/1/*", "/1/*/2", "/**", "/*/a", "/1/a", "/2/**"]
            .map(|text| Pattern::new(text).unwrap());
        let mut model = AHashSet::new();
        for _ in 0..500 {
            let (edge, pattern, wanted) =
                (edges[random.usize(..3)], &patterns[random.usize(..6)], random.bool());
            let (changes, full) = (
                if wanted { model.insert((edge, pattern)) } else { model.remove(&(edge, pattern)) },
                table.cache.len(),
            );
            table.set(edge, pattern, wanted);
            let matched =
                addresses.iter().filter(|address| changes && pattern.matches(address)).count();
            assert_eq!(table.cache.len(), full.saturating_sub(matched));
            for address in &addresses {
                let expected = edges.into_iter().filter(|&edge| {
                    model.iter().any(|(other, pattern)| *other == edge && pattern.matches(address))
                });
                let publication = Publication {
                    happening: Happening::Value,
                    sequence: 1,
                    previous: 0,
                    feeder: Default::default(),
                    target: 0,
                    address: address.as_bytes(),
                    value: &[],
                };
                let mut found = Vec::new();
                table.interested(&publication, |edge| found.push(edge)).unwrap();
                assert!(found.into_iter().eq(expected));
            }
        }
    }
}
