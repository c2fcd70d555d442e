//! What this edge's clients publish, and its way to the search nodes.
//!
//! A publication is kept until it is acknowledged. The ring changes only when none is on its way,
//! and what a dead search node did not acknowledge goes again, so an address keeps its order.

use super::dealer::deal;
use super::node::Node;
use super::ring::Ring;
use crate::last::INLINE_BYTES;
use crate::publisher::{Outlet, Place};
use crate::route::LinkId;
use crate::{Path, Pattern, Result};
use ahash::AHashMap;
use smallvec::SmallVec;
use std::collections::VecDeque;
use tautline_protocol::message::Empty;
use tautline_protocol::message::edge::{Bundle, Feeder, Happening, Publication, Round, Say};

/// Publishing clients are not read while this much is unacknowledged.
const WINDOW_BYTES: usize = 1 << 20;

/// A client that has published a path.
struct Holder {
    client: LinkId,
    feeder: Feeder,
    /// Its last value, once another has spoken after it.
    value: Vec<u8>,
}

struct Owned {
    path: Path,
    place: Place,
    /// The last spoke last. The path stays until all have gone.
    holders: SmallVec<[Holder; 1]>,
    /// Of its latest event, and of the one before.
    sequences: (u64, u64),
    /// How many publications there had been with its latest.
    position: u64,
    /// The length of its latest long value. A short one leaves the outlet that buffer.
    length: usize,
}

impl Owned {
    fn bytes(&self) -> usize {
        let earlier = self.holders.iter().map(|holder| holder.value.len());
        self.path.len() + self.length + earlier.sum::<usize>()
    }

    #[inline]
    fn latest<'a>(&'a self, happening: Happening, value: &'a [u8]) -> Publication<'a> {
        let (sequence, previous) = self.sequences;
        let feeder = self.holders.last().map_or(Feeder::default(), |holder| holder.feeder);
        let address = self.path.as_bytes();
        Publication { happening, sequence, previous, target: 0, feeder, address, value }
    }
}

/// What to do once every publication so far has been acknowledged.
pub(super) enum Then {
    Done(LinkId, u64),
    /// A web client, and the `tx` of its publish.
    Acknowledge(LinkId, String),
}

struct Sent {
    to: LinkId,
    number: u64,
    /// No publication in it came earlier than this position.
    from: u64,
    publications: Vec<u8>,
}

pub(super) struct Origin {
    pub outlet: Outlet,
    pub ring: Ring,
    pub next_ring: Option<Ring>,
    /// By the index of their places.
    entries: Vec<Option<Owned>>,
    by_path: AHashMap<Path, usize>,
    /// Of the paths and the values of all entries.
    bytes: usize,
    /// Publications that have not been sent, and a position that none of them comes before.
    held: (Vec<u8>, u64),
    sent: VecDeque<Sent>,
    sent_bytes: usize,
    /// Counts publications, current values for others included.
    position: u64,
    bundles: u64,
    waiting: VecDeque<(u64, Then)>,
}

impl Origin {
    pub fn new(outlet: Outlet) -> Self {
        let (ring, next_ring, entries, by_path, held, sent, sent_bytes, position, bundles, waiting) =
            Default::default();
        Self {
            outlet,
            ring,
            next_ring,
            entries,
            by_path,
            bytes: 0,
            held,
            sent,
            sent_bytes,
            position,
            bundles,
            waiting,
        }
    }

    pub fn is_congested(&self) -> bool {
        self.held.0.len() + self.sent_bytes >= WINDOW_BYTES
    }

    pub fn is_idle(&self) -> bool {
        self.held.0.is_empty() && self.sent.is_empty()
    }

    pub fn len(&self) -> usize {
        self.by_path.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// About what [`Origin::bytes`] would gain if a client published a value of this length.
    pub fn growth(&self, client: LinkId, path: &str, length: usize) -> usize {
        let Some(entry) = self.find(path).and_then(|index| self.entries[index].as_ref()) else {
            return path.len() + length;
        };
        let own = entry.holders.iter().rposition(|holder| holder.client == client);
        if own.is_some_and(|at| at + 1 == entry.holders.len()) {
            return length.saturating_sub(entry.length.max(INLINE_BYTES));
        }
        // The current value is copied for its holder, and the client's own copy goes.
        length.max(entry.length).saturating_sub(own.map_or(0, |at| entry.holders[at].value.len()))
    }

    pub fn find(&self, path: &str) -> Option<usize> {
        self.by_path.get(path).copied()
    }

    fn entry(&mut self, index: usize) -> &mut Owned {
        self.entries[index].as_mut().expect("a client names only the entries that it holds")
    }

    pub fn holders(&self, index: usize) -> impl DoubleEndedIterator<Item = LinkId> {
        self.entries[index].iter().flat_map(|entry| &entry.holders).map(|holder| holder.client)
    }

    /// The value of a path, if it was published here so lately that the mirror may not have it.
    pub fn value_on_its_way(&mut self, path: &str) -> Option<Vec<u8>> {
        let (index, settled) = (self.find(path)?, self.settled());
        let Owned { place, position, .. } = *self.entry(index);
        (position > settled).then(|| self.outlet.value(place))
    }

    /// Makes a client a holder of a path, and publishes its value.
    pub fn hold(
        &mut self,
        (client, feeder): (LinkId, Feeder),
        path: &Path,
        value: &[u8],
    ) -> Result<usize> {
        let holder = Holder { client, feeder, value: Vec::new() };
        let Some(index) = self.find(path) else {
            return self.insert(path, [holder].into(), value);
        };
        if !self.holders(index).any(|other| other == client) {
            self.entry(index).holders.insert(0, holder);
        }
        self.update(client, index, value);
        Ok(index)
    }

    fn insert(
        &mut self,
        path: &Path,
        holders: SmallVec<[Holder; 1]>,
        value: &[u8],
    ) -> Result<usize> {
        let place = self.outlet.publish(path, value)?;
        self.entries.resize_with(self.entries.len().max(place.index() + 1), || None);
        let (sequences, position, length) = Default::default();
        let entry = Owned { path: path.clone(), place, holders, sequences, position, length };
        self.bytes += self.entries[place.index()].insert(entry).bytes();
        self.by_path.insert(path.clone(), place.index());
        self.tell(place.index(), Happening::Value, value);
        Ok(place.index())
    }

    #[inline]
    pub fn update(&mut self, client: LinkId, index: usize, value: &[u8]) {
        if self.entry(index).holders.last().is_some_and(|last| last.client != client) {
            self.keep_current_value(index);
            let holders = &mut self.entry(index).holders;
            let at = holders.iter().position(|holder| holder.client == client);
            if let Some(at) = at {
                let replaced = std::mem::take(&mut holders[at].value);
                holders[at..].rotate_left(1);
                self.bytes -= replaced.len();
            }
        }
        let place = self.tell(index, Happening::Value, value);
        self.outlet.update(place, value);
    }

    fn keep_current_value(&mut self, index: usize) {
        let place = self.entry(index).place;
        let value = self.outlet.value(place);
        self.bytes += value.len();
        if let Some(last) = self.entry(index).holders.last_mut() {
            self.bytes -= std::mem::replace(&mut last.value, value).len();
        }
    }

    /// With `lost`, the client was cut off. Subscribers are then told of a gap, as they are when its
    /// value gives way to an earlier holder's.
    pub fn release(&mut self, client: LinkId, index: usize, lost: bool) {
        let spoke_last = self.holders(index).next_back() == Some(client);
        if lost && !spoke_last {
            self.keep_current_value(index);
        }
        let &mut Owned { ref mut holders, place, .. } = self.entry(index);
        let gone = holders.iter().position(|holder| holder.client == client);
        let gone = gone.map_or(0, |at| holders.remove(at).value.len());
        let is_gap = lost || !holders.is_empty();
        self.bytes -= gone;
        if !lost && !spoke_last {
            return;
        }
        self.tell(index, if is_gap { Happening::Lost } else { Happening::Unpublished }, &[]);
        self.outlet.remove(place, is_gap);
        let Some(entry) = self.entries[index].take() else { return };
        self.bytes -= entry.bytes();
        let Owned { path, mut holders, .. } = entry;
        self.by_path.remove(&path);
        // The freed place is the next to be given out, so the others keep their index.
        if let Some(value) = holders.last_mut().map(|last| std::mem::take(&mut last.value)) {
            let _ = self.insert(&path, holders, &value);
        }
    }

    #[inline]
    fn tell(&mut self, index: usize, happening: Happening, value: &[u8]) -> Place {
        self.position += 1;
        let entry =
            self.entries[index].as_mut().expect("a client names only the entries that it holds");
        (entry.sequences, entry.position) = ((self.position, entry.sequences.0), self.position);
        if value.len() > INLINE_BYTES {
            self.bytes =
                self.bytes - std::mem::replace(&mut entry.length, value.len()) + value.len();
        }
        entry.latest(happening, value).put(&mut self.held.0);
        entry.place
    }

    pub fn when_acknowledged(&mut self, then: Then) {
        self.waiting.push_back((self.position, then));
    }

    /// Every publication up to this position has been acknowledged.
    fn settled(&self) -> u64 {
        let unsent = if self.held.0.is_empty() { self.position } else { self.held.1 };
        self.sent.iter().map(|sent| sent.from).fold(unsent, u64::min)
    }

    pub fn acknowledged(&mut self, search_node: LinkId, number: u64) {
        self.sent.retain(|sent| sent.to != search_node || sent.number > number);
        self.sent_bytes = self.sent.iter().map(|sent| sent.publications.len()).sum();
    }

    pub fn search_node_lost(&mut self, search_node: LinkId, ring: Ring) {
        let (settled, mut again) = (self.settled(), Vec::new());
        self.sent
            .iter()
            .filter(|sent| sent.to == search_node)
            .for_each(|sent| again.extend_from_slice(&sent.publications));
        self.acknowledged(search_node, u64::MAX);
        again.append(&mut self.held.0);
        (self.held, self.next_ring) = ((again, settled), Some(ring));
    }
}

impl Node {
    /// A current value takes the same way as the changes of its address, so that it cannot overtake them.
    pub(super) fn send_snapshot(
        &mut self,
        (link, target): (LinkId, u64),
        round: &Round,
    ) -> Result<()> {
        let (origin, mut sent) = (&mut self.origin, ahash::AHashSet::new());
        for pattern in
            round.added.iter().take(if origin.by_path.is_empty() { 0 } else { usize::MAX })
        {
            for path in origin
                .outlet
                .matches(&Pattern::new(pattern)?)
                .into_iter()
                .filter(|path| sent.insert(path.clone()))
            {
                let Some(entry) =
                    origin.find(&path).and_then(|index| origin.entries[index].as_ref())
                else {
                    continue;
                };
                let value = origin.outlet.value(entry.place);
                Publication { target, ..entry.latest(Happening::Value, &value) }
                    .put(&mut origin.held.0);
                origin.position += 1;
            }
        }
        match sent.is_empty() && !round.is_check {
            true => self.say(link, Say::Done(round.number)),
            false => origin.when_acknowledged(Then::Done(link, round.number)),
        }
        Ok(())
    }

    /// Sends what is held to the owners of its addresses, and acts on what has been acknowledged.
    pub(super) fn route_publications(&mut self) {
        let origin = &mut self.origin;
        origin.next_ring.take_if(|next| next.has_same_nodes(&origin.ring));
        if let Some(ring) = origin.next_ring.take_if(|_| origin.sent.is_empty()) {
            origin.ring = ring;
            self.say_to_all(&Say::Rerouted(Empty {}));
        }
        let origin = &mut self.origin;
        if origin.next_ring.is_none() && origin.ring.len() > 0 {
            let parts = deal(&origin.held.0, |publication, hands| {
                origin.ring.owner(publication.address).into_iter().for_each(|to| hands.give(to));
                Ok(())
            })
            .expect("its own publications are well formed");
            let from = std::mem::replace(&mut origin.held.1, origin.position);
            origin.held.0.clear();
            origin.held.0.shrink_to(2 * WINDOW_BYTES);
            for (to, publications) in parts {
                (self.origin.bundles, self.origin.sent_bytes) =
                    (self.origin.bundles + 1, self.origin.sent_bytes + publications.len());
                let number = self.origin.bundles;
                self.say(
                    to,
                    Say::Publish(Bundle {
                        number,
                        origin: self.peers.own().node,
                        publications: publications.clone(),
                    }),
                );
                self.origin.sent.push_back(Sent { to, number, from, publications });
            }
        }
        let settled = self.origin.settled();
        while let Some((_, then)) =
            self.origin.waiting.pop_front_if(|(position, _)| *position <= settled)
        {
            match then {
                Then::Done(link, number) => self.say(link, Say::Done(number)),
                Then::Acknowledge(link, tx) => self.acknowledge_publish(link, &tx),
            }
        }
    }
}
