//! What this edge's clients publish, and its way to the search nodes.
//!
//! A publication is kept until it is acknowledged. The ring changes only when none is on its way,
//! and what a dead search node did not acknowledge goes again, so an address keeps its order.

use super::dealer::deal;
use super::node::{ClientId, Node};
use super::ring::Ring;
use super::stamped::Stamped;
use super::web::Receipt;
use crate::publisher::{Outlet, Place};
use crate::route::LinkId;
use crate::{Path, Pattern, Result};
use ahash::AHashMap;
use smallvec::SmallVec;
use std::collections::VecDeque;
use tautline_protocol::message::Empty;
use tautline_protocol::message::edge::{Bundle, Feeder, Happening, Publication, Round, Say};
use tautline_protocol::message::edge::{StampReader, StampWriter};
use tautline_protocol::stamp::Stamp;
use tautline_session::last::INLINE_BYTES;

/// Publishing clients are not read while this much is unacknowledged.
const WINDOW_BYTES: usize = 1 << 20;
const WELL_FORMED: &str = "its own publications are well formed";

/// A client that has published a path.
struct Holder {
    client: ClientId,
    feeder: Feeder,
    /// Its last value, once another has spoken after it.
    saved: Option<Box<Stamped>>,
    /// The length of its own latest long value.
    length: u32,
}

impl Holder {
    fn saved_bytes(&self) -> usize {
        self.saved.as_ref().map_or(0, |saved| saved.value.len())
    }
}

struct Owned {
    path: Path,
    place: Place,
    /// The last spoke last. The path stays until all have gone.
    holders: SmallVec<[Holder; 1]>,
    /// That of its latest event: how many publications there had been with it.
    sequence: u64,
    /// That of the event before.
    previous: u64,
    /// The length of its latest long value. A short one leaves the outlet that buffer.
    length: usize,
}

impl Owned {
    fn bytes(&self) -> usize {
        let earlier = self.holders.iter().map(Holder::saved_bytes);
        self.path.len() + self.length + earlier.sum::<usize>()
    }

    #[inline]
    fn latest<'a>(&'a self, happening: Happening, value: &'a [u8]) -> Publication<'a> {
        let Self { sequence, previous, .. } = *self;
        let feeder = self.holders.last().map_or(Feeder::default(), |holder| holder.feeder);
        let address = self.path.as_bytes();
        Publication { happening, sequence, previous, target: 0, feeder, address, value }
    }
}

/// What to do once every publication so far has been acknowledged.
pub(super) enum Then {
    Done(LinkId, u64),
    Acknowledge(Box<Receipt>),
}

struct Sent {
    to: LinkId,
    /// No publication in it came earlier than this position.
    from: u64,
    bundle: Bundle,
}

/// Publications that have not been sent.
#[derive(Default)]
struct Held {
    publications: Vec<u8>,
    stamps: StampWriter,
    /// None of them comes before this position.
    from: u64,
}

impl Held {
    #[inline(always)]
    fn push(&mut self, publication: &Publication<'_>, stamp: Stamp) {
        publication.put(&mut self.publications);
        self.stamps.put(stamp);
    }

    fn append(&mut self, mut publications: &[u8], stamps: &[u8]) {
        let mut stamps = StampReader::new(stamps);
        while let Some(publication) = Publication::take(&mut publications).expect(WELL_FORMED) {
            self.push(&publication, stamps.take().expect(WELL_FORMED));
        }
    }

    fn restart(&mut self, from: u64) {
        self.publications.clear();
        self.publications.shrink_to(2 * WINDOW_BYTES);
        self.stamps = StampWriter::default();
        self.from = from;
    }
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
    /// Of the path and the own value of every holder. A client changes only its own part of this.
    claimed_bytes: usize,
    held: Held,
    sent: VecDeque<Sent>,
    sent_bytes: usize,
    /// Counts publications, current values for others included.
    position: u64,
    bundles: u64,
    waiting: VecDeque<(u64, Then)>,
}

impl Origin {
    pub fn new(outlet: Outlet) -> Self {
        Self {
            outlet,
            ring: Ring::default(),
            next_ring: None,
            entries: Vec::new(),
            by_path: AHashMap::new(),
            bytes: 0,
            claimed_bytes: 0,
            held: Held::default(),
            sent: VecDeque::new(),
            sent_bytes: 0,
            position: 0,
            bundles: 0,
            waiting: VecDeque::new(),
        }
    }

    pub fn is_congested(&self) -> bool {
        self.held.publications.len() + self.sent_bytes >= WINDOW_BYTES
    }

    pub fn is_idle(&self) -> bool {
        self.held.publications.is_empty() && self.sent.is_empty()
    }

    pub fn len(&self) -> usize {
        self.by_path.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// About what [`Origin::bytes`] would gain if a client published a value of this length.
    pub fn growth(&self, client: ClientId, path: &str, length: usize) -> usize {
        let Some(entry) = self.find(path).and_then(|index| self.entries[index].as_ref()) else {
            return path.len() + length;
        };
        let own = entry.holders.iter().rposition(|holder| holder.client == client);
        if own.is_some_and(|at| at + 1 == entry.holders.len()) {
            return length.saturating_sub(entry.length.max(INLINE_BYTES));
        }
        // The current value is copied for its holder, and the client's own copy goes.
        length.max(entry.length).saturating_sub(own.map_or(0, |at| entry.holders[at].saved_bytes()))
    }

    pub fn claimed_bytes(&self) -> usize {
        self.claimed_bytes
    }

    /// At least what [`Origin::claimed_bytes`] would gain if a client published a value of this length.
    pub fn claim(&self, client: ClientId, path: &str, length: usize) -> usize {
        let length = if length > INLINE_BYTES { length } else { 0 };
        let entry = self.find(path).and_then(|index| self.entries[index].as_ref());
        match entry.and_then(|entry| entry.holders.iter().find(|own| own.client == client)) {
            Some(own) => length.saturating_sub(own.length as usize),
            None => path.len() + length,
        }
    }

    pub fn find(&self, path: &str) -> Option<usize> {
        self.by_path.get(path).copied()
    }

    fn entry(&mut self, index: usize) -> &mut Owned {
        self.entries[index].as_mut().expect("a client names only the entries that it holds")
    }

    pub fn holders(&self, index: usize) -> impl DoubleEndedIterator<Item = ClientId> {
        self.entries[index].iter().flat_map(|entry| &entry.holders).map(|holder| holder.client)
    }

    /// The value of a path, if it was published here so lately that the mirror may not have it.
    pub fn value_on_its_way(&mut self, path: &str) -> Option<Stamped> {
        let (index, settled) = (self.find(path)?, self.settled());
        let Owned { place, sequence, .. } = *self.entry(index);
        (sequence > settled).then(|| self.outlet.value(place).into())
    }

    /// Makes a client a holder of a path, and publishes its value.
    pub fn hold(
        &mut self,
        client: ClientId,
        feeder: Feeder,
        path: &Path,
        value: &[u8],
        stamp: Stamp,
    ) -> Result<usize> {
        let holder = Holder { client, feeder, saved: None, length: 0 };
        let Some(index) = self.find(path) else {
            let index = self.insert(path, [holder].into(), value, stamp)?;
            self.claimed_bytes += path.len();
            return Ok(index);
        };
        if !self.holders(index).any(|other| other == client) {
            self.entry(index).holders.insert(0, holder);
            self.claimed_bytes += path.len();
        }
        self.update(client, index, value, stamp);
        Ok(index)
    }

    fn insert(
        &mut self,
        path: &Path,
        holders: SmallVec<[Holder; 1]>,
        value: &[u8],
        stamp: Stamp,
    ) -> Result<usize> {
        let place = self.outlet.publish(path, value, stamp)?;
        self.entries.resize_with(self.entries.len().max(place.index() + 1), || None);
        let entry =
            Owned { path: path.clone(), place, holders, sequence: 0, previous: 0, length: 0 };
        self.bytes += self.entries[place.index()].insert(entry).bytes();
        self.by_path.insert(path.clone(), place.index());
        self.tell(place.index(), Happening::Value, value, stamp);
        Ok(place.index())
    }

    #[inline(always)]
    pub fn update(&mut self, client: ClientId, index: usize, value: &[u8], stamp: Stamp) {
        if self.entry(index).holders.last().is_some_and(|last| last.client != client) {
            self.keep_current_value(index);
            let holders = &mut self.entry(index).holders;
            let at = holders.iter().position(|holder| holder.client == client);
            if let Some(at) = at {
                let replaced = holders[at].saved_bytes();
                holders[at].saved = None;
                holders[at..].rotate_left(1);
                self.bytes -= replaced;
            }
        }
        let place = self.tell(index, Happening::Value, value, stamp);
        self.outlet.update(place, value, stamp);
    }

    fn keep_current_value(&mut self, index: usize) {
        let place = self.entry(index).place;
        let current = Stamped::from(self.outlet.value(place));
        self.bytes += current.value.len();
        if let Some(last) = self.entry(index).holders.last_mut() {
            let replaced = last.saved_bytes();
            last.saved = Some(Box::new(current));
            self.bytes -= replaced;
        }
    }

    /// With `lost`, the client was cut off. Subscribers are then told of a gap, as they are when its
    /// value gives way to an earlier holder's.
    pub fn release(&mut self, client: ClientId, index: usize, lost: bool) {
        let spoke_last = self.holders(index).next_back() == Some(client);
        if lost && !spoke_last {
            self.keep_current_value(index);
        }
        let &mut Owned { ref mut holders, ref path, place, .. } = self.entry(index);
        let path_bytes = path.len();
        let gone = holders.iter().position(|holder| holder.client == client);
        let gone = gone.map(|at| holders.remove(at));
        let is_gap = lost || !holders.is_empty();
        if let Some(gone) = gone {
            self.bytes -= gone.saved_bytes();
            self.claimed_bytes -= path_bytes + gone.length as usize;
        }
        if !lost && !spoke_last {
            return;
        }
        let happening = if is_gap { Happening::Lost } else { Happening::Unpublished };
        self.tell(index, happening, &[], Stamp::default());
        self.outlet.remove(place, is_gap);
        let Some(entry) = self.entries[index].take() else { return };
        self.bytes -= entry.bytes();
        let Owned { path, mut holders, .. } = entry;
        self.by_path.remove(&path);
        // The freed place is the next to be given out, so the others keep their index.
        if let Some(saved) = holders.last_mut().and_then(|last| last.saved.take()) {
            let _ = self.insert(&path, holders, &saved.value, saved.stamp);
        }
    }

    #[inline(always)]
    fn tell(&mut self, index: usize, happening: Happening, value: &[u8], stamp: Stamp) -> Place {
        self.position += 1;
        let entry =
            self.entries[index].as_mut().expect("a client names only the entries that it holds");
        entry.previous = entry.sequence;
        entry.sequence = self.position;
        if value.len() > INLINE_BYTES {
            self.bytes = self.bytes - entry.length + value.len();
            entry.length = value.len();
            if let Some(speaker) = entry.holders.last_mut() {
                self.claimed_bytes = self.claimed_bytes - speaker.length as usize + value.len();
                speaker.length = value.len() as u32;
            }
        }
        self.held.push(&entry.latest(happening, value), stamp);
        entry.place
    }

    pub fn when_acknowledged(&mut self, then: Then) {
        self.waiting.push_back((self.position, then));
    }

    /// Every publication up to this position has been acknowledged.
    fn settled(&self) -> u64 {
        let unsent = if self.held.publications.is_empty() { self.position } else { self.held.from };
        self.sent.iter().map(|sent| sent.from).fold(unsent, u64::min)
    }

    pub fn acknowledged(&mut self, search_node: LinkId, number: u64) {
        self.sent.retain(|sent| sent.to != search_node || sent.bundle.number > number);
        self.sent_bytes = self.sent.iter().map(|sent| sent.bundle.publications.len()).sum();
    }

    pub fn search_node_lost(&mut self, search_node: LinkId) {
        let mut again = Held { from: self.settled(), ..Held::default() };
        for sent in self.sent.iter().filter(|sent| sent.to == search_node) {
            again.append(&sent.bundle.publications, &sent.bundle.stamps);
        }
        self.acknowledged(search_node, u64::MAX);
        again.append(&self.held.publications, self.held.stamps.as_bytes());
        self.held = again;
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
                let (value, stamp) = origin.outlet.value(entry.place);
                let current = Publication { target, ..entry.latest(Happening::Value, &value) };
                origin.held.push(&current, stamp);
                origin.position += 1;
            }
        }
        if sent.is_empty() && !round.is_check {
            self.say(link, Say::Done(round.number));
        } else {
            origin.when_acknowledged(Then::Done(link, round.number));
        }
        Ok(())
    }

    /// Sends what is held to the owners of its addresses, and acts on what has been acknowledged.
    pub(super) fn route_publications(&mut self) {
        // An acknowledgement is judged by the ring that its publication went through.
        self.act_on_acknowledged();
        let origin = &mut self.origin;
        origin.next_ring.take_if(|next| next.has_same_nodes(&origin.ring));
        if let Some(ring) = origin.next_ring.take_if(|_| origin.sent.is_empty()) {
            origin.ring = ring;
            self.say_to_all(&Say::Rerouted(Empty {}));
        }
        let origin = &mut self.origin;
        if origin.next_ring.is_none() && origin.ring.len() > 0 {
            let held = &origin.held;
            let parts = deal(&held.publications, held.stamps.as_bytes(), |publication, hands| {
                if let Some(to) = origin.ring.owner(publication.address) {
                    hands.give(to);
                }
                Ok(())
            })
            .expect(WELL_FORMED);
            let from = held.from;
            origin.held.restart(origin.position);
            for (to, part) in parts {
                self.origin.bundles += 1;
                self.origin.sent_bytes += part.publications.len();
                let bundle =
                    Bundle { number: self.origin.bundles, origin: self.peers.own().node, ..part };
                self.say(to, Say::Publish(bundle.clone()));
                self.origin.sent.push_back(Sent { to, from, bundle });
            }
        }
        self.act_on_acknowledged();
    }

    fn act_on_acknowledged(&mut self) {
        if self.origin.waiting.is_empty() {
            return;
        }
        let settled = self.origin.settled();
        while let Some((_, then)) =
            self.origin.waiting.pop_front_if(|(position, _)| *position <= settled)
        {
            match then {
                Then::Done(link, number) => self.say(link, Say::Done(number)),
                Then::Acknowledge(receipt) => self.acknowledge_publish(*receipt),
            }
        }
    }
}
