//! The last value of everything that this edge's subscribers want, from the cluster and from upstream.

use super::node::Node;
use super::stamped::Stamped;
use super::web::Change;
use crate::publisher::{Outlet, Place};
use crate::route::LinkId;
use crate::{Event, Events, Path, Pattern, Result, Update, Updates};
use ahash::AHashMap;
use slotmap::SlotMap;
use smallvec::SmallVec;
use std::collections::VecDeque;
use std::task::Poll;
use tautline_protocol::message::edge::{Bundle, Feeder, Happening, Publication, Say, StampReader};
use tautline_protocol::stamp::Stamp;
use tautline_protocol::value;

/// The origin that stands for a direct publisher.
const UPSTREAM: u64 = 0;
/// Departures age early past this. Only an origin's window is ever sent again, which is far less.
const DEPARTED_BYTES: usize = 64 << 20;
/// The publishers that are remembered for one path, beside the latest at each origin.
const MAX_DISPLACED: usize = 64;

slotmap::new_key_type! {
    struct EntryId;
}

/// An origin that publishes a path.
struct Holder {
    said: Said,
    /// Its latest value, once another has spoken after it. Until then the outlet has it.
    saved: Option<Box<Stamped>>,
}

/// Where a value came from.
#[derive(Clone, Copy, Default)]
struct Said {
    origin: u64,
    sequence: u64,
    feeder: Feeder,
    /// A check is running, and the origin has said nothing of the path since it began.
    is_doubted: bool,
}

struct Entry {
    path: Path,
    /// `None` only between a gap and the next value.
    place: Option<Place>,
    /// The last spoke last.
    holders: SmallVec<[Holder; 1]>,
}

pub(super) struct Mirror {
    pub outlet: Outlet,
    /// Notices that wait for room in the outlet. Their origins' windows bound them.
    pub inbound: VecDeque<(LinkId, Bundle)>,
    /// Absent only while it is being read.
    updates: Option<Updates>,
    entries: SlotMap<EntryId, Entry>,
    /// By bytes, so that an address that is known needs no check.
    by_path: AHashMap<Box<[u8]>, EntryId>,
    /// By the index of an upstream update.
    upstream: Vec<EntryId>,
    /// The last sequence numbers of addresses that have gone, so that a resent one cannot bring
    /// them back: the newer ones, and the older ones.
    departed: [AHashMap<(u64, Path), u64>; 2],
    /// About the memory of the newer ones.
    departed_bytes: usize,
    /// The latest connection of each publisher that has lately brought a path, aged likewise.
    feeders: [AHashMap<u64, Feeder>; 2],
    /// The connections that have spoken of a path since its last gap, and that no holder names any
    /// more because another spoke at the same origin.
    displaced: AHashMap<EntryId, SmallVec<[Feeder; 2]>>,
}

impl Mirror {
    pub fn new(outlet: Outlet, updates: Updates) -> Self {
        Self {
            outlet,
            inbound: VecDeque::new(),
            updates: Some(updates),
            entries: SlotMap::with_key(),
            by_path: AHashMap::new(),
            upstream: Vec::new(),
            departed: Default::default(),
            departed_bytes: 0,
            feeders: Default::default(),
            displaced: AHashMap::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The current value of a path.
    pub fn value(&mut self, path: &str) -> Option<Stamped> {
        let id = *self.by_path.get(path.as_bytes())?;
        let place = self.entries[id].place?;
        Some(self.outlet.value(place).into())
    }

    /// Takes the value of the holder that spoke last out of the outlet, before another replaces it there.
    fn save_current(&mut self, id: EntryId) {
        let entry = &mut self.entries[id];
        if let Some(last) = entry.holders.last_mut()
            && last.saved.is_none()
            && let Some(place) = entry.place
        {
            last.saved = Some(Box::new(self.outlet.value(place).into()));
        }
    }

    pub fn age(&mut self) {
        self.age_departures();
        self.feeders = [AHashMap::new(), std::mem::take(&mut self.feeders[0])];
    }

    fn age_departures(&mut self) {
        self.departed = [AHashMap::new(), std::mem::take(&mut self.departed[0])];
        self.departed_bytes = 0;
    }

    fn note_departure(&mut self, id: EntryId, origin: u64, sequence: u64) {
        if self.departed_bytes >= DEPARTED_BYTES {
            self.age_departures();
        }
        let path = self.entries[id].path.clone();
        let bytes = path.len() + 64;
        if self.departed[0].insert((origin, path), sequence).is_none() {
            self.departed_bytes += bytes;
        }
    }

    /// Starts a check of the values from the cluster, and says whether there are any.
    pub fn doubt_all(&mut self) -> bool {
        let holders = self.entries.values_mut().flat_map(|entry| &mut entry.holders);
        let doubted = holders.filter(|holder| holder.said.origin != UPSTREAM);
        doubted.map(|holder| holder.said.is_doubted = true).count() > 0
    }

    fn confirm(&mut self, id: EntryId, origin: u64) {
        let holders = self.entries[id].holders.iter_mut();
        holders
            .filter(|holder| holder.said.origin == origin)
            .for_each(|holder| holder.said.is_doubted = false);
    }

    /// Notes a connection, unless its publisher is known to have moved on from it.
    fn is_current(&mut self, feeder: Feeder) -> bool {
        let known = self.feeders.iter().find_map(|feeders| feeders.get(&feeder.publisher()));
        let is_current = known.is_none_or(|known| !known.replaces(feeder));
        self.feeders[0].extend(is_current.then_some((feeder.publisher(), feeder)));
        is_current
    }

    /// Drops what a path's publisher had said at other edges, and says whether there was any.
    fn forget_other_connections(&mut self, id: EntryId, now_at: Said) -> bool {
        let holders = &mut self.entries[id].holders;
        let before = holders.len();
        holders.retain(|Holder { said, .. }| {
            said.origin == now_at.origin
                || said.feeder == now_at.feeder
                || said.feeder.publisher() != now_at.feeder.publisher()
        });
        let mut displaced = self.displaced.get(&id).into_iter().flatten();
        holders.len() < before || displaced.any(|&earlier| now_at.feeder.replaces(earlier))
    }

    fn note_displaced(&mut self, id: EntryId, feeder: Feeder) {
        let displaced = self.displaced.entry(id).or_default();
        if displaced.contains(&feeder) {
            return;
        } else if displaced.len() == MAX_DISPLACED {
            displaced.remove(0);
        }
        displaced.push(feeder);
    }

    #[inline(always)]
    fn upstream_entry(&mut self, update: Update<'_>) -> EntryId {
        let path = update.path();
        let is_its = |entry: &Entry| entry.path.is(path) || entry.path == *path;
        match self.upstream.get(update.index()) {
            Some(&id) if self.entries.get(id).is_some_and(is_its) => id,
            _ => self.bind_upstream(update.index(), path),
        }
    }

    #[cold]
    fn bind_upstream(&mut self, index: usize, path: &Path) -> EntryId {
        if index >= self.upstream.len() {
            self.upstream.resize(index + 1, EntryId::default());
        }
        self.upstream[index] = self.entry_for(path);
        self.upstream[index]
    }

    fn entry_for(&mut self, path: &Path) -> EntryId {
        *self.by_path.entry(path.as_bytes().into()).or_insert_with(|| {
            self.entries.insert(Entry { path: path.clone(), place: None, holders: SmallVec::new() })
        })
    }
}

impl Node {
    /// Takes in what has arrived, as far as the subscribers have room. Says whether there was any.
    pub(super) fn fill_mirror(&mut self) -> bool {
        let mut any = false;
        while !self.mirror.inbound.is_empty()
            && self.subscribers_have_room()
            && let Some((from, bundle)) = self.mirror.inbound.pop_front()
        {
            any = true;
            match self.take_bundle(&bundle) {
                Ok(()) => self.say(from, Say::Notified(bundle.number)),
                Err(cause) => self.peer_lost(from, cause),
            }
        }
        let Some(mut updates) = self.mirror.updates.take() else { return any };
        if self.subscribers_have_room()
            && let Poll::Ready(Ok(events)) = updates.poll(&self.waker)
        {
            self.take_upstream(events);
            self.mirror.outlet.flush();
            // There may be more, and other work should have its turn first.
            self.waker.wake_by_ref();
        }
        self.mirror.updates = Some(updates);
        any
    }

    fn subscribers_have_room(&mut self) -> bool {
        self.mirror.outlet.has_room(&self.waker) && self.web.has_room(&mut self.links)
    }

    #[inline(never)]
    fn take_upstream(&mut self, events: Events<'_>) {
        // Where a packed record is expanded.
        let mut scratch = Vec::new();
        for event in events {
            match event {
                Event::Update(update) => {
                    let id = self.mirror.upstream_entry(update);
                    let said = Said { origin: UPSTREAM, ..Said::default() };
                    self.set_value(id, said, update.encoded(&mut scratch), update.stamp());
                }
                Event::Gap { path, .. } | Event::Unpublished(path) => {
                    if let Some(&id) = self.mirror.by_path.get(path.as_bytes()) {
                        self.drop_holder(id, UPSTREAM, matches!(event, Event::Gap { .. }));
                    }
                }
                Event::Subscribed(pattern) => self.upstream_settled(pattern),
                Event::Waiting { pattern, cause } => {
                    if cause.kind() != crate::ErrorKind::NotFound {
                        tracing::warn!("its clients miss values of {pattern}: {cause}");
                    }
                    self.upstream_settled(pattern)
                }
            }
        }
    }

    fn take_bundle(&mut self, bundle: &Bundle) -> Result<()> {
        // What a node that is gone had published has been dropped, and must not come back.
        let mut rest = if self.peers.link_of(bundle.origin).is_some() && bundle.origin != UPSTREAM {
            &bundle.publications[..]
        } else {
            &[]
        };
        let mut stamps = StampReader::new(&bundle.stamps);
        while let Some(publication) = Publication::take(&mut rest)? {
            let stamp = stamps.take()?;
            let Publication { happening, sequence, previous, feeder, address, value, .. } =
                publication;
            let known = self.mirror.by_path.get(address).copied();
            let holder = known.and_then(|id| {
                let mut all = self.mirror.entries[id].holders.iter().map(|holder| holder.said);
                all.find(|said| said.origin == bundle.origin)
            });
            let is_newcomer =
                happening == Happening::Value && holder.is_none_or(|said| said.feeder != feeder);
            let (id, missed) = match (known, holder.map(|said| said.sequence)) {
                (Some(id), Some(latest)) if sequence <= latest => {
                    self.mirror.confirm(id, bundle.origin);
                    continue;
                }
                _ if is_newcomer && !self.mirror.is_current(feeder) => continue,
                (Some(id), Some(latest)) => (id, previous != latest),
                _ => {
                    let key = (bundle.origin, Path::new(publication.address_text()?)?);
                    let is_repeat =
                        self.mirror.departed.iter().any(|departed| {
                            departed.get(&key).is_some_and(|&last| sequence <= last)
                        });
                    if is_repeat
                        || happening != Happening::Value
                        || !self.interests.table.covers(&key.1)
                    {
                        continue;
                    }
                    (self.mirror.entry_for(&key.1), false)
                }
            };
            if happening == Happening::Value {
                value::decode_exact(value)?;
                let said = Said { origin: bundle.origin, sequence, feeder, is_doubted: false };
                if is_newcomer && self.mirror.forget_other_connections(id, said) || missed {
                    self.mirror.save_current(id);
                    self.interrupt(id, true);
                } else if is_newcomer && let Some(earlier) = holder {
                    self.mirror.note_displaced(id, earlier.feeder);
                }
                self.set_value(id, said, value, stamp);
            } else {
                self.mirror.note_departure(id, bundle.origin, sequence);
                self.drop_holder(id, bundle.origin, missed || happening == Happening::Lost);
            }
        }
        self.mirror.outlet.flush();
        Ok(())
    }

    #[inline(always)]
    fn set_value(&mut self, id: EntryId, said: Said, value: &[u8], stamp: Stamp) {
        let Mirror { entries, outlet, .. } = &mut self.mirror;
        let Entry { place, holders, .. } = &mut entries[id];
        if let (Some(place), [only]) = (*place, &mut holders[..])
            && only.said.origin == said.origin
            && only.saved.is_none()
            && !self.web.has_subscribers()
        {
            // Upstream always says the same.
            if said.origin != UPSTREAM {
                only.said = said;
            }
            outlet.update(place, value, stamp);
        } else {
            self.set_value_in_full(id, said, value, stamp);
        }
    }

    #[inline(never)]
    fn set_value_in_full(&mut self, id: EntryId, said: Said, value: &[u8], stamp: Stamp) {
        match self.mirror.entries[id].holders.last_mut() {
            Some(last) if last.said.origin == said.origin => *last = Holder { said, saved: None },
            _ => {
                self.mirror.save_current(id);
                let holders = &mut self.mirror.entries[id].holders;
                holders.retain(|holder| holder.said.origin != said.origin);
                holders.push(Holder { said, saved: None });
            }
        }
        let Mirror { entries, outlet, .. } = &mut self.mirror;
        let entry = &mut entries[id];
        match entry.place {
            Some(place) => outlet.update(place, value, stamp),
            None => {
                entry.place = outlet
                    .publish(&entry.path, value, stamp)
                    .inspect_err(|cause| tracing::warn!("{cause}"))
                    .ok()
            }
        }
        if self.web.has_subscribers() {
            let path = entry.path.clone();
            self.notify_web(&path, || Change::Value(Stamped::new(value, stamp)));
        }
    }

    /// Tells subscribers that a path is gone or, with `lost`, has a gap.
    fn interrupt(&mut self, id: EntryId, lost: bool) {
        self.mirror.displaced.remove(&id);
        let entry = &mut self.mirror.entries[id];
        if let Some(place) = entry.place.take() {
            let path = entry.path.clone();
            self.mirror.outlet.remove(place, lost);
            self.notify_web(&path, || if lost { Change::Gap } else { Change::Unpublished });
        }
    }

    fn drop_holder(&mut self, id: EntryId, origin: u64, lost: bool) {
        let holders = &mut self.mirror.entries[id].holders;
        let Some(at) = holders.iter().position(|holder| holder.said.origin == origin) else {
            return;
        };
        let spoke_last = at + 1 == holders.len();
        if lost && !spoke_last {
            self.mirror.save_current(id);
        }
        let holders = &mut self.mirror.entries[id].holders;
        holders.remove(at);
        match holders.last_mut() {
            // Its value goes with it. The one before it is current again, and is no new change.
            Some(last) if lost || spoke_last => {
                let said = last.said;
                let saved = last.saved.take();
                self.interrupt(id, true);
                if let Some(saved) = saved {
                    self.set_value(id, said, &saved.value, saved.stamp);
                }
            }
            Some(_) => {}
            None => {
                self.interrupt(id, lost);
                self.mirror
                    .entries
                    .remove(id)
                    .inspect(|entry| _ = self.mirror.by_path.remove(entry.path.as_bytes()));
            }
        }
    }

    pub(super) fn origin_lost(&mut self, origin: u64) {
        self.lose_holders(|said| said.origin == origin);
    }

    /// Ends a check.
    pub(super) fn drop_doubted(&mut self) {
        self.lose_holders(|said| said.is_doubted);
    }

    fn lose_holders(&mut self, is_lost: impl Fn(&Said) -> bool) {
        let mut lost = Vec::new();
        for (id, entry) in &self.mirror.entries {
            let all = entry.holders.iter().map(|holder| holder.said);
            lost.extend(all.filter(&is_lost).map(|said| (id, said.origin)));
        }
        lost.into_iter().for_each(|(id, origin)| self.drop_holder(id, origin, true));
        self.mirror.outlet.flush();
    }

    /// The cluster stops sending what no pattern covers any more. Upstream says so itself.
    pub(super) fn forget_unwanted(&mut self, pattern: &Pattern) {
        for path in self.mirror.outlet.matches(pattern) {
            let Some(&id) = self
                .mirror
                .by_path
                .get(path.as_bytes())
                .filter(|_| !self.interests.table.covers(&path))
            else {
                continue;
            };
            let origins: Vec<_> = self.mirror.entries[id]
                .holders
                .iter()
                .map(|holder| holder.said.origin)
                .filter(|&origin| origin != UPSTREAM)
                .collect();
            origins.into_iter().for_each(|origin| self.drop_holder(id, origin, false));
        }
    }
}
