//! What a role and the cores share: an outbox for each link, and orders for each core.

use super::outbox::{Outbox, Pool, SharedBytes};
use super::transmitter::Transmitter;
use super::{Accepting, Door, Handshakes, Way};
use crate::Route;
use slotmap::SlotMap;
use smallvec::SmallVec;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};
use tautline_protocol::item;
use tautline_protocol::limits::FRAME_BYTES;

/// More links than this are left to their cores, which submit all their frames at once.
const MOST_TRANSMITTED: usize = 4;
const TRIM_INTERVAL: Duration = Duration::from_secs(2);
const DISMISSAL_TIME: Duration = Duration::from_secs(10);

slotmap::new_key_type! {
    /// A connection as a role knows it. Using one that has ended does nothing.
    pub(crate) struct LinkId;
}

impl LinkId {
    /// A small number that no other link has while this one lasts.
    #[inline(always)]
    pub fn index(self) -> usize {
        crate::reactor::slot_index(self) as usize
    }
}

#[derive(Default)]
struct Link {
    core: usize,
    outbox: Outbox,
    /// It is here while the link is open and no core is sending on it.
    transmitter: Option<Box<Transmitter>>,
    /// Its core has the transmitter.
    is_sending: bool,
    /// It is in its core's ready list.
    listed: bool,
    paused: bool,
    finishing: bool,
    /// Its sending half closes when the outbox is empty.
    shutting: bool,
}

pub(super) enum Order {
    Listen(OwnedFd, Accepting),
    /// At one address, or everywhere.
    StopListening(Option<SocketAddr>),
    /// Takes on a connection that was accepted elsewhere, for a link if it has one already.
    Adopt(OwnedFd, Door, Option<LinkId>),
    ShutDown(LinkId),
    /// With the reason why an earlier way failed.
    Dial(LinkId, Vec<Way>, Option<crate::Error>),
    Receive(LinkId, bool),
    LimitSilence(LinkId, Duration),
    /// Closes; with `true`, without delivering what the kernel still holds.
    Close(LinkId, bool),
}

/// A link's next frame, or none if its transmitter has part of one left.
pub(super) struct Outgoing {
    pub link: LinkId,
    pub transmitter: Box<Transmitter>,
    pub frame: Option<Vec<u8>>,
}

#[derive(Default)]
struct CoreQueue {
    ready: Vec<LinkId>,
    orders: Vec<Order>,
}

/// Whom to wake once the lock is released.
#[derive(Default)]
pub(super) struct Alerts {
    pub cores: u64,
    /// The cores that are needed only because a link has become ready.
    pub senders: u64,
    pub wakers: SmallVec<[Waker; 2]>,
}

impl Alerts {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.cores | self.senders == 0 && self.wakers.is_empty()
    }
}

#[derive(Default)]
pub(crate) struct Links {
    table: SlotMap<LinkId, Link>,
    /// How many of them are sending.
    sending: usize,
    cores: Vec<CoreQueue>,
    turn: usize,
    pool: Pool,
    scratch: Vec<u8>,
    trim_at: Option<Instant>,
    role_freed: bool,
    /// When to abort each link that was dismissed, oldest first.
    dismissed: VecDeque<(Instant, LinkId)>,
    pub(super) alerts: Alerts,
    pub(super) tick_at: Option<Instant>,
    stopped: bool,
}

impl Link {
    #[inline]
    fn offer(&mut self, id: LinkId, cores: &mut [CoreQueue], alerts: &mut Alerts) {
        if self.transmitter.is_some() && !self.listed {
            self.listed = true;
            cores[self.core].ready.push(id);
            alerts.senders |= 1 << self.core;
        }
    }

    /// Says whether its core has nothing left to do for it.
    #[inline]
    fn transmit(&mut self, most: usize, pool: &mut Pool) -> bool {
        let Some(transmitter) = &mut self.transmitter else { return false };
        if transmitter.is_loaded() || self.outbox.len() > most || self.finishing || self.shutting {
            return false;
        }
        while let Some(frame) = self.outbox.pop(pool) {
            transmitter.load(frame);
            if transmitter.push() != Ok(true) {
                return false;
            }
            pool.put(transmitter.unload());
        }
        self.listed = false;
        true
    }
}

/// The role's side.
impl Links {
    pub fn new(cores: usize) -> Self {
        Self { cores: (0..cores).map(|_| CoreQueue::default()).collect(), ..Self::default() }
    }

    pub fn listen(&mut self, listener: OwnedFd, handshakes: Handshakes) {
        let door = Door { route: Route::Tcp, handshakes };
        self.order(0, Order::Listen(listener, Accepting::Here(door)));
    }

    /// Gives each accepted socket to `take`, outside the role's lock, for another role to [adopt](Links::adopt).
    pub fn listen_for(
        &mut self,
        listener: OwnedFd,
        take: impl Fn(OwnedFd) + Send + Sync + 'static,
    ) {
        self.order(0, Order::Listen(listener, Accepting::Elsewhere(Arc::new(take))));
    }

    /// Treats a socket as if this role had accepted it: it gets a link when its handshake is over.
    pub fn adopt(&mut self, socket: OwnedFd, route: Route, handshakes: Handshakes) {
        let core = self.next_core();
        self.order(core, Order::Adopt(socket, Door { route, handshakes }, None));
    }

    pub fn stop_listening(&mut self) {
        self.order(0, Order::StopListening(None));
    }

    pub fn stop_listening_on(&mut self, address: SocketAddr) {
        self.order(0, Order::StopListening(Some(address)));
    }

    /// Closes an open link when its peer's host acknowledges nothing for this long.
    pub fn limit_silence(&mut self, id: LinkId, limit: Duration) {
        if let Some(link) = self.table.get(id) {
            self.order(link.core, Order::LimitSilence(id, limit));
        }
    }

    /// Opens a link. What is sent before it is open waits in its outbox.
    pub fn dial(&mut self, ways: Vec<Way>) -> LinkId {
        let core = self.next_core();
        let link = self.insert(core);
        self.order(core, Order::Dial(link, ways, None));
        link
    }

    /// Makes a link of a connected socket, as its accepting side.
    pub fn take_on(&mut self, socket: OwnedFd, route: Route, handshakes: Handshakes) -> LinkId {
        let core = self.next_core();
        let link = self.insert(core);
        self.order(core, Order::Adopt(socket, Door { route, handshakes }, Some(link)));
        link
    }

    /// Queues encoded items, and gives the backlog.
    #[inline]
    pub fn send_bytes(&mut self, id: LinkId, bytes: &[u8]) -> usize {
        let Some(link) = self.table.get_mut(id) else { return 0 };
        link.outbox.extend(bytes, &mut self.pool);
        link.offer(id, &mut self.cores, &mut self.alerts);
        link.outbox.len()
    }

    /// As [`Links::send_bytes`]. They are copied only as they leave, while they are still in the cache for sealing.
    pub fn send_shared(&mut self, id: LinkId, bytes: SharedBytes) -> usize {
        let Some(link) = self.table.get_mut(id) else { return 0 };
        link.outbox.share(bytes);
        link.offer(id, &mut self.cores, &mut self.alerts);
        link.outbox.len()
    }

    /// As [`Links::send_bytes`], but straight into the link's ring if nothing is ahead of them.
    #[inline]
    pub fn send_through(&mut self, id: LinkId, bytes: &[u8]) -> usize {
        if let Some(Link { transmitter: Some(transmitter), listed: false, .. }) =
            self.table.get_mut(id)
            && !self.stopped
            && transmitter.write_through(bytes)
        {
            return 0;
        }
        self.send_bytes(id, bytes)
    }

    pub fn send(&mut self, id: LinkId, message: &impl prost::Message) {
        self.send_with(id, |out| item::put_message(out, message));
    }

    /// Queues the items that `put` appends.
    #[inline]
    pub fn send_with(&mut self, id: LinkId, put: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = std::mem::take(&mut self.scratch);
        put(&mut bytes);
        if bytes.len() > FRAME_BYTES {
            self.send_shared(id, Arc::new(bytes));
        } else {
            self.send_bytes(id, &bytes);
            bytes.clear();
            self.scratch = bytes;
        }
    }

    /// Sends from this thread what a few links hold, if that is at most `most` bytes each, so that no
    /// core need be woken. The role is not told that they have drained. Says whether nothing is left.
    #[inline]
    pub fn transmit(&mut self, most: usize) -> bool {
        let mut is_all_sent = self.sending == 0;
        for core in 0..self.cores.len() {
            if !self.cores[core].ready.is_empty() {
                is_all_sent &= self.transmit_for(core, most);
            }
        }
        is_all_sent
    }

    #[inline(never)]
    fn transmit_for(&mut self, core: usize, most: usize) -> bool {
        let ready = &mut self.cores[core].ready;
        if ready.len() > MOST_TRANSMITTED || self.stopped {
            return false;
        }
        ready.retain(|&id| {
            self.table.get_mut(id).is_some_and(|link| !link.transmit(most, &mut self.pool))
        });
        if ready.is_empty() {
            self.alerts.senders &= !(1 << core);
        }
        ready.is_empty()
    }

    /// The bytes that wait in the outbox.
    pub fn backlog(&self, id: LinkId) -> usize {
        self.table.get(id).map_or(0, |link| link.outbox.len())
    }

    /// Stops or resumes reading. What was already read is still delivered.
    pub fn pause(&mut self, id: LinkId, paused: bool) {
        if let Some(link) = self.table.get_mut(id).filter(|link| link.paused != paused) {
            link.paused = paused;
            let core = link.core;
            self.order(core, Order::Receive(id, !paused));
        }
    }

    pub fn is_paused(&self, id: LinkId) -> bool {
        self.table.get(id).is_some_and(|link| link.paused)
    }

    /// Sends what is queued, then closes the sending half.
    pub fn shut_down(&mut self, id: LinkId) {
        if let Some(link) = self.table.get_mut(id) {
            link.shutting = true;
            link.offer(id, &mut self.cores, &mut self.alerts);
        }
    }

    /// Sends what is queued, then closes. The role hears no more of the link.
    pub fn finish(&mut self, id: LinkId) {
        self.pause(id, true);
        if let Some(link) = self.table.get_mut(id) {
            link.finishing = true;
            link.offer(id, &mut self.cores, &mut self.alerts);
        }
    }

    /// As [`Links::finish`], for a peer that no limit counts any more: one that does not read
    /// cannot keep its backlog for ever.
    pub fn dismiss(&mut self, id: LinkId) {
        let deadline = Instant::now() + DISMISSAL_TIME;
        self.finish(id);
        self.dismissed.push_back((deadline, id));
        self.tick_at(deadline);
    }

    /// Closes at once and drops what is queued. The role hears no more of the link.
    pub fn abort(&mut self, id: LinkId) {
        if let Some(core) = self.remove(id) {
            self.order(core, Order::Close(id, true));
        }
    }

    /// Asks for [`super::Role::tick`] no later than `at`.
    pub fn tick_at(&mut self, at: Instant) {
        if self.tick_at.is_none_or(|earliest| at < earliest) {
            self.tick_at = Some(at);
            self.nudge();
        }
    }

    /// Asks for [`super::Role::work`].
    pub fn nudge(&mut self) {
        self.alerts.cores |= 1;
    }

    /// Wakes these once the lock is released, so that they do not wake only to wait for it.
    pub fn wake(&mut self, wakers: impl IntoIterator<Item = Waker>) {
        self.alerts.wakers.extend(wakers);
    }

    /// Has the allocator give back what the role has freed, at the next trim.
    pub fn release_memory_soon(&mut self) {
        self.role_freed = true;
    }

    /// Makes the cores close everything.
    pub fn stop(&mut self) {
        self.stopped = true;
        self.alerts.cores = u64::MAX >> (64 - self.cores.len());
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped
    }
}

/// The cores' side.
impl Links {
    pub(super) fn next_core(&mut self) -> usize {
        self.turn = (self.turn + 1) % self.cores.len();
        self.turn
    }

    pub(super) fn insert(&mut self, core: usize) -> LinkId {
        self.table.insert(Link { core, ..Link::default() })
    }

    /// Whether the role still wants to hear of the link.
    pub(super) fn is_live(&self, id: LinkId) -> bool {
        !self.stopped && self.table.get(id).is_some_and(|link| !link.finishing)
    }

    /// Gives its core.
    pub(super) fn remove(&mut self, id: LinkId) -> Option<usize> {
        let link = self.table.remove(id)?;
        self.sending -= usize::from(link.is_sending);
        Some(link.core)
    }

    pub(super) fn order(&mut self, core: usize, order: Order) {
        self.cores[core].orders.push(order);
        self.alerts.cores |= 1 << core;
    }

    /// The link can take a frame. `spent` is its last one.
    pub(super) fn writable(
        &mut self,
        id: LinkId,
        transmitter: Box<Transmitter>,
        spent: Vec<u8>,
        now: Instant,
    ) {
        self.pool.put(spent);
        if self.trim_at.is_none() {
            self.trim_at = Some(now + TRIM_INTERVAL);
            self.tick_at(now + TRIM_INTERVAL);
        }
        if let Some(link) = self.table.get_mut(id) {
            link.transmitter = Some(transmitter);
            self.sending -= usize::from(std::mem::take(&mut link.is_sending));
            if link.outbox.len() > 0 || link.finishing || link.shutting {
                link.offer(id, &mut self.cores, &mut self.alerts);
            }
        }
    }

    pub(super) fn abort_dismissed(&mut self, now: Instant) {
        while let Some(&(deadline, id)) = self.dismissed.front() {
            if now < deadline && self.table.contains_key(id) {
                return self.tick_at(deadline);
            }
            self.abort(id);
            self.dismissed.pop_front();
        }
        self.dismissed.shrink_to(16);
    }

    /// Frees spare frames as they fall out of use. Returns whether that was a lot of memory.
    pub(super) fn trim(&mut self, now: Instant) -> bool {
        let Some(at) = self.trim_at else { return false };
        let freed = if at <= now { self.pool.trim() } else { 0 };
        self.trim_at =
            (!self.pool.is_empty()).then(|| if at <= now { now + TRIM_INTERVAL } else { at });
        if let Some(at) = self.trim_at {
            self.tick_at(at);
        }
        freed >= 1 << 20 || at <= now && std::mem::take(&mut self.role_freed)
    }

    /// Takes a core's orders, and one frame from each of its ready links.
    pub(super) fn collect(
        &mut self,
        core: usize,
        orders: &mut Vec<Order>,
        outgoing: &mut Vec<Outgoing>,
    ) {
        let queue = &mut self.cores[core];
        self.alerts.cores &= !(1 << core);
        self.alerts.senders &= !(1 << core);
        orders.append(&mut queue.orders);
        for id in queue.ready.drain(..) {
            let Some(link) = self.table.get_mut(id) else { continue };
            link.listed = false;
            let is_loaded = link.transmitter.as_ref().is_some_and(|own| own.is_loaded());
            let frame = if is_loaded { None } else { link.outbox.pop(&mut self.pool) };
            if let Some(transmitter) = link.transmitter.take_if(|_| is_loaded || frame.is_some()) {
                link.is_sending = true;
                self.sending += 1;
                outgoing.push(Outgoing { link: id, transmitter, frame });
            } else if link.finishing {
                self.table.remove(id);
                orders.push(Order::Close(id, false));
            } else if std::mem::take(&mut link.shutting) {
                orders.push(Order::ShutDown(id));
            }
        }
    }
}
