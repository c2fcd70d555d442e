//! Sources: the subscriber's one session with each publisher, from dialling to its end.

use super::intake::Intake;
use super::offers::Offered;
use super::receive::Loss;
use super::state::{Job, State};
use super::wants::WantId;
use crate::pending::Promise;
use crate::relay::Hop;
use crate::relay::requester::Steering;
use crate::resolver::ClusterId;
use crate::route::LinkId;
use crate::{Error, ErrorKind, Path, Result, Route, Value};
use ahash::AHashMap;
use smallvec::SmallVec;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_protocol::message::control::{HopRequest, Query, Response};
use tautline_protocol::message::session::{Ask, Laggards, ToPublisher, VERSION};
use tautline_protocol::record::Cipher;
use tautline_protocol::rights::{Access, Rights};

/// How long a session stays open with nothing to do.
const LINGER: Duration = Duration::from_secs(5);
/// Requests that a publisher may leave unread. It can cause some itself, with its marks.
const MAX_UNREAD_BYTES: usize = 1 << 30;
const LINEAGE_CHECK: Duration = Duration::from_secs(1);
const REGRANT_RETRY: Duration = Duration::from_secs(1);

slotmap::new_key_type! {
    pub(super) struct SourceId;
}

pub(super) struct Source {
    pub link: LinkId,
    pub offer: Arc<Offered>,
    pub opened: Option<(Instant, Route, Cipher)>,
    pub intake: Arc<Intake>,
    /// The subscription that is served once the value after its announcement has arrived.
    pub announced: Option<WantId>,
    /// It has announced a path that was not wanted from it at the time.
    pub has_dormant: bool,
    /// Until when it may be catching up with an edge that was lost.
    pub floors_until: Option<Instant>,
    /// Every want that has asked it, and some that no longer do.
    pub wants: Vec<WantId>,
    pub want_count: usize,
    /// Subscriptions that it has yet to answer.
    pub unanswered: usize,
    pub writes: AHashMap<u64, (Path, Promise<Value>)>,
    /// It has said that writes may name their paths by number, and these are the numbers.
    pub takes_aliases: bool,
    pub aliases: AHashMap<Path, u32>,
    /// When it was last seen to have work.
    pub used_at: Instant,
    /// For the relay route, with whether the control plane is being asked for its lineage.
    pub relay: Option<(Arc<Steering>, bool)>,
    /// What it last said of its slow subscribers, if it was asked.
    pub laggards: Option<Box<Laggards>>,
    vouchers: SmallVec<[Voucher; 1]>,
}

/// One cluster's word for a source.
struct Voucher {
    cluster: ClusterId,
    scope: Access,
    /// `None` without permissions, and while a renewal is under way.
    renew_at: Option<Instant>,
}

impl Source {
    pub fn hops(&self) -> Vec<String> {
        match (self.opened, &self.relay) {
            (Some((_, Route::Relay, _)), Some((steering, _))) => steering.way(),
            (Some((_, Route::Broker, _)), _) => {
                vec![self.offer.routes.broker.clone(), "publisher".into()]
            }
            (Some((_, Route::Edge, _)), _) => {
                vec![self.offer.routes.edge.clone(), "publisher".into()]
            }
            (Some((_, Route::Shm, _)), _) => vec!["publisher".into()],
            (Some(_), _) => vec![self.offer.routes.tcp.clone()],
            (None, _) => Vec::new(),
        }
    }

    /// Whether it passes on what others have published.
    pub fn is_edge(&self) -> bool {
        self.offer.routes.from_edge || !self.offer.routes.edge.is_empty()
    }

    pub fn has_several_vouchers(&self) -> bool {
        self.vouchers.len() > 1
    }

    pub fn may_publish(&self, path: &str) -> bool {
        self.vouchers.iter().any(|voucher| voucher.scope.allows(path, Rights::PUBLISH))
    }
}

impl State {
    pub fn send(&mut self, source: SourceId, ask: Ask) {
        self.links.send(self.sources[source].link, &ToPublisher::from(ask));
    }

    pub fn check_is_read(&self, source: SourceId) -> Result<()> {
        let backlog = self.sources.get(source).map_or(0, |source| self.links.backlog(source.link));
        if backlog > MAX_UNREAD_BYTES {
            return Err(Error::new(ErrorKind::Limit, "it has left 1 GiB of requests unread"));
        }
        Ok(())
    }

    /// The session with the offered publisher, dialled if there is none.
    pub fn source_for(&mut self, offer: &Arc<Offered>, now: Instant) -> Result<SourceId> {
        let id = match self.by_publisher.get(&offer.publisher) {
            Some(&id) => id,
            None => {
                let key = self.directory.credentials.key.public();
                let steering = (offer.routes.node != 0)
                    .then(|| Steering::new(key, self.relay_silence, self.doorbell.clone()));
                let (link, relay) = (
                    self.links.dial(self.ways(offer, steering.as_ref())?),
                    steering.map(|steering| (steering, false)),
                );
                let queue = self.staged.queue.clone();
                let source = Source {
                    link,
                    relay,
                    offer: offer.clone(),
                    opened: None,
                    intake: Intake::new(queue, self.spilled_bytes.clone(), now),
                    announced: None,
                    has_dormant: false,
                    floors_until: None,
                    wants: Vec::new(),
                    want_count: 0,
                    unanswered: 0,
                    writes: AHashMap::new(),
                    takes_aliases: false,
                    aliases: AHashMap::new(),
                    used_at: now,
                    vouchers: SmallVec::new(),
                    laggards: None,
                };
                let id = self.sources.insert(source);
                self.by_publisher.insert(self.sources[id].offer.publisher, id);
                self.by_link.insert(link, id);
                self.ask_for_lineage(id, now);
                self.send(id, Ask::Version(VERSION));
                self.send(id, Ask::Patience(self.settings.silence.0.as_millis() as u64));
                id
            }
        };
        if self.sources[id].vouchers.iter().all(|voucher| voucher.cluster != offer.cluster) {
            self.vouch(id, offer, now);
        }
        Ok(id)
    }

    /// Takes the grant and the scope of a new offer.
    fn vouch(&mut self, id: SourceId, offer: &Offered, now: Instant) {
        let lifetime = self.directory.cluster(offer.cluster).grant_lifetime;
        let renew_at = lifetime
            .filter(|_| offer.grant.is_some())
            .map(|lifetime| offer.received + lifetime / 3);
        renew_at.into_iter().for_each(|at| self.sweep_by(at));
        offer.grant.clone().into_iter().for_each(|grant| self.send(id, Ask::Grant(grant)));
        let vouchers = &mut self.sources[id].vouchers;
        let earlier = vouchers
            .iter()
            .position(|voucher| voucher.cluster == offer.cluster)
            .map(|at| vouchers.remove(at));
        vouchers.push(Voucher { cluster: offer.cluster, scope: offer.scope.clone(), renew_at });
        if earlier.is_none_or(|earlier| earlier.scope != offer.scope) {
            self.review_bindings(id, now);
        }
    }

    pub fn regranted(
        &mut self,
        id: SourceId,
        cluster: ClusterId,
        answer: Result<Vec<Response>>,
        now: Instant,
    ) {
        let Some(source) = self.sources.get_mut(id) else { return };
        let offers = answer.and_then(|pieces| {
            Offered::all(pieces.first().map_or(&[], |piece| &piece.offers), cluster, now)
        });
        if let Some(offer) =
            offers.iter().flatten().find(|offer| offer.publisher == source.offer.publisher)
        {
            return self.vouch(id, offer, now);
        }
        let voucher = source.vouchers.iter_mut().find(|voucher| voucher.cluster == cluster);
        voucher.into_iter().for_each(|voucher| voucher.renew_at = Some(now + REGRANT_RETRY));
        self.sweep_by(now + REGRANT_RETRY);
    }

    fn ask_for_lineage(&mut self, id: SourceId, now: Instant) {
        let source = &mut self.sources[id];
        if let Some((steering, asking @ false)) = &mut source.relay {
            let request = HopRequest {
                nonce: steering.nonce,
                node: source.offer.routes.node,
                ..HopRequest::default()
            };
            self.reader.read(
                Job::Lineage(id),
                source.offer.cluster,
                Query::Hops(request),
                now,
                (&mut self.directory, &mut self.links),
                now,
            );
            *asking = true;
        }
    }

    pub fn lineage_found(&mut self, id: SourceId, answer: Result<Vec<Response>>, now: Instant) {
        let Some(Source { relay: Some((steering, asking)), opened, offer, .. }) =
            self.sources.get_mut(id)
        else {
            return;
        };
        *asking = false;
        match answer.and_then(|pieces| Hop::all(pieces.first().map_or(&[], |piece| &piece.hops))) {
            Ok(hops) => steering.set_lineage(hops),
            // Its route is silent and its lease has ended, so there is no need to wait out the minute.
            Err(cause)
                if cause.kind() == ErrorKind::NotFound && steering.is_in_doubt()
                    || opened.is_none() && offer.routes().len() == 1 =>
            {
                self.end_source(id, Loss::Broken(Error::new(ErrorKind::Unreachable, cause)), now);
            }
            Err(_) => {}
        }
    }

    /// Renews grants, and ends the sessions that are silent or unused.
    pub fn sweep_source(&mut self, id: SourceId, now: Instant) {
        self.expire_floors(id, now);
        let source = &mut self.sources[id];
        let silence = self.settings.silence.0;
        let mut stream = source.intake.lock();
        if source.opened.is_none() || self.links.is_paused(source.link) {
            stream.heard_at = now;
        }
        let silent_at = stream.heard_at + silence;
        drop(stream);
        if source.want_count > 0 || !source.writes.is_empty() || source.opened.is_none() {
            source.used_at = now;
        }
        let unused_at = source.used_at + LINGER;
        if silent_at <= now {
            let cause = Error::new(ErrorKind::TimedOut, format!("it was silent for {silence:?}"));
            return self.end_source(id, Loss::Broken(cause), now);
        } else if unused_at <= now {
            return self.end_source(id, Loss::Unsubscribed, now);
        }
        let mut next = silent_at.min(unused_at);
        for voucher in &mut source.vouchers {
            if voucher.renew_at.take_if(|at| *at <= now).is_some() {
                let (query, to) = (
                    Query::Regrant(source.offer.publisher.0),
                    (&mut self.directory, &mut self.links),
                );
                self.reader.read(Job::Regrant(id), voucher.cluster, query, now, to, now);
            }
            next = voucher.renew_at.map_or(next, |at| at.min(next));
        }
        if let (Some((steering, _)), Some((_, Route::Relay, _))) = (&source.relay, source.opened) {
            next = next.min(now + LINEAGE_CHECK);
            if steering.needs_lineage() {
                self.ask_for_lineage(id, now);
            }
        }
        self.sweep_by(next);
    }

    pub fn end_source(&mut self, id: SourceId, mut loss: Loss, now: Instant) {
        let source = &mut self.sources[id];
        let publisher = source
            .offer
            .routes()
            .iter()
            .find(|(route, _)| *route != Route::Shm)
            .map_or_else(String::new, |(_, address)| format!(" at {address}"));
        let publisher =
            format!("the publisher{}", tautline_protocol::printable::Printable(&publisher));
        let cause = match &mut loss {
            Loss::Broken(cause) => {
                *cause = cause.context(publisher);
                if cause.kind() == ErrorKind::TimedOut && source.opened.is_some() {
                    tracing::warn!("lost {cause}");
                }
                self.links.abort(source.link);
                cause.clone()
            }
            _ => {
                self.links.dismiss(source.link);
                Error::new(ErrorKind::NotFound, format!("{publisher} has left"))
            }
        };
        self.by_link.remove(source.link);
        self.by_publisher.remove(&source.offer.publisher);
        let decoder = source.intake.close();
        let wants = std::mem::take(&mut source.wants);
        let is_edge = source.is_edge();
        for (wire_id, slot) in decoder.bound() {
            if decoder.is_catching_up(wire_id) {
                self.keep_quiet_about(slot);
            } else if is_edge && let Some((_, stamp)) = decoder.last(wire_id) {
                self.entries.set_floor(slot, stamp, id, now);
            }
            self.lose(id, slot, &loss);
        }
        let Some(source) = self.sources.remove(id) else { return };
        for want in wants {
            self.source_lost(want, (id, &source), &cause, now);
        }
        self.fail_writes(id, source, &cause, now);
        self.links.release_memory_soon();
    }
}
