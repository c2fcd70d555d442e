//! The last value of everything that this edge's subscribers want, from the cluster and from upstream.

use super::node::Node;
use crate::publisher::{Outlet, Place};
use crate::route::LinkId;
use crate::{Event, Path, Pattern, Result, Updates};
use ahash::AHashMap;
use slotmap::SlotMap;
use smallvec::SmallVec;
use std::collections::VecDeque;
use std::task::Poll;
use tautline_protocol::message::edge::{Bundle, Feeder, Happening, Publication, Say};
use tautline_protocol::value;

/// The origin that stands for a direct publisher.
const UPSTREAM: u64 = 0;
/// Departures age early past this. Only an origin's window is ever sent again, which is far less.
const DEPARTED_BYTES: usize = 64 << 20;

slotmap::new_key_type! {
    struct EntryId;
}

/// An origin that publishes a path, and its latest value.
#[derive(Clone)]
struct Holder {
    said: Said,
    value: SmallVec<[u8; 16]>,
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
}

impl Mirror {
    pub fn new(outlet: Outlet, updates: Updates) -> Self {
        let (inbound, entries, by_path, upstream, departed, feeders) = Default::default();
        Self {
            outlet,
            inbound,
            updates: Some(updates),
            entries,
            by_path,
            upstream,
            departed,
            departed_bytes: 0,
            feeders,
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The encoded value of a path.
    pub fn value(&mut self, path: &str) -> Option<Vec<u8>> {
        Some(self.outlet.value(self.entries[*self.by_path.get(path.as_bytes())?].place?))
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
        holders.len() < before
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
            && self.mirror.outlet.has_room(&self.waker)
            && let Some((from, bundle)) = self.mirror.inbound.pop_front()
        {
            any = true;
            match self.take_bundle(&bundle) {
                Ok(()) => self.say(from, Say::Notified(bundle.number)),
                Err(cause) => self.peer_lost(from, cause),
            }
        }
        let Some(mut updates) = self.mirror.updates.take() else { return any };
        if self.mirror.outlet.has_room(&self.waker)
            && let Poll::Ready(Ok(events)) = updates.poll(&self.waker)
        {
            events.for_each(|event| self.take_upstream(event));
            self.mirror.outlet.flush();
            // There may be more, and other work should have its turn first.
            self.waker.wake_by_ref();
        }
        self.mirror.updates = Some(updates);
        any
    }

    #[inline]
    fn take_upstream(&mut self, event: Event<'_>) {
        let mirror = &mut self.mirror;
        match event {
            Event::Update(update) => {
                let is_its = |id: &EntryId| {
                    mirror.entries.get(*id).is_some_and(|entry| {
                        entry.path.is(update.path()) || entry.path == *update.path()
                    })
                };
                let id =
                    mirror.upstream.get(update.index()).copied().filter(is_its).unwrap_or_else(
                        || {
                            let id = mirror.entry_for(update.path());
                            mirror.upstream.resize(
                                mirror.upstream.len().max(update.index() + 1),
                                EntryId::default(),
                            );
                            mirror.upstream[update.index()] = id;
                            id
                        },
                    );
                self.set_value(id, Said { origin: UPSTREAM, ..Said::default() }, update.encoded());
            }
            Event::Gap { path, .. } | Event::Unpublished(path) => {
                mirror.by_path.get(path.as_bytes()).copied().into_iter().for_each(|id| {
                    self.drop_holder(id, UPSTREAM, matches!(event, Event::Gap { .. }))
                });
            }
            Event::Subscribed(pattern) | Event::Waiting { pattern, .. } => {
                self.upstream_settled(pattern)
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
        while let Some(publication) = Publication::take(&mut rest)? {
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
                    self.interrupt(id, true);
                }
                self.set_value(id, said, value);
            } else {
                self.mirror.note_departure(id, bundle.origin, sequence);
                self.drop_holder(id, bundle.origin, missed || happening == Happening::Lost);
            }
        }
        self.mirror.outlet.flush();
        Ok(())
    }

    #[inline]
    fn set_value(&mut self, id: EntryId, said: Said, value: &[u8]) {
        let Mirror { entries, outlet, .. } = &mut self.mirror;
        let entry = &mut entries[id];
        match &mut entry.holders[..] {
            // While there is one holder, the outlet has its value.
            [only] if only.said.origin == said.origin => only.said = said,
            holders => {
                if let ([earlier], Some(place)) = (holders, entry.place) {
                    earlier.value = outlet.value(place).into();
                }
                entry.holders.retain(|holder| holder.said.origin != said.origin);
                let value = if entry.holders.is_empty() { SmallVec::new() } else { value.into() };
                entry.holders.push(Holder { said, value });
            }
        }
        match entry.place {
            Some(place) => outlet.update(place, value),
            None => {
                entry.place = outlet
                    .publish(&entry.path, value)
                    .inspect_err(|cause| tracing::warn!("{cause}"))
                    .ok()
            }
        }
        if self.web.has_subscribers() {
            let path = entry.path.clone();
            self.notify_web(&path, Some(value), false);
        }
    }

    /// Tells subscribers that a path is gone or, with `lost`, has a gap.
    fn interrupt(&mut self, id: EntryId, lost: bool) {
        let entry = &mut self.mirror.entries[id];
        if let (Some(place), path) = (entry.place.take(), entry.path.clone()) {
            self.mirror.outlet.remove(place, lost);
            self.notify_web(&path, None, lost);
        }
    }

    fn drop_holder(&mut self, id: EntryId, origin: u64, lost: bool) {
        let holders = &mut self.mirror.entries[id].holders;
        let Some(at) = holders.iter().position(|holder| holder.said.origin == origin) else {
            return;
        };
        holders.remove(at);
        match holders.last().cloned() {
            // Its value goes with it. The one before it is current again, and is no new change.
            Some(Holder { said, value }) if lost || at == holders.len() => {
                self.interrupt(id, true);
                self.set_value(id, said, &value);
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
