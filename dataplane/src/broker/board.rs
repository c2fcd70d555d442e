//! What a broker's cores share: who listens where, the calls that wait, and the mail between cores.
//!
//! It is locked once for each connection. Data never touches it.

use crate::reactor::{Doorbell, Token};
use ahash::{AHashMap, AHashSet};
use hashbrown::HashTable;
use rustix::process::{Resource, getrlimit};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_identity::settings;
use tautline_protocol::key;
use tautline_protocol::ticket::{
    Action, CallId, ListenerId, Packet, Signal, Status, TICKET_SECONDS, TicketKey,
};

/// How far the control plane's clock may run ahead of the broker's.
const SKEW_SECONDS: u64 = 60;
/// The packets remembered for each minute in which their tickets expire.
const MAX_SEEN: usize = 1 << 22;
const ANSWER_TIME: Duration = Duration::from_secs(4);

/// 32 bytes, and 5 to 11 in the index.
#[derive(Clone, Copy, Default)]
pub(super) struct Listener {
    id: ListenerId,
    identity: u32,
    pub core: u16,
    pub token: Token,
}

/// The listeners, by id.
#[derive(Default)]
pub struct Listeners {
    places: Vec<Listener>,
    free: Vec<u32>,
    index: HashTable<u32>,
    hasher: ahash::RandomState,
}

impl Listeners {
    /// The place of a listener.
    pub fn find(&self, id: &ListenerId) -> Option<u32> {
        self.index
            .find(self.hasher.hash_one(id), |&place| self.places[place as usize].id == *id)
            .copied()
    }

    /// Adds a listener that is not there yet, and gives its place.
    pub fn insert(&mut self, id: ListenerId) -> u32 {
        let place = self.free.pop().unwrap_or_else(|| {
            self.places.push(Listener::default());
            self.places.len() as u32 - 1
        });
        self.places[place as usize].id = id;
        self.index.insert_unique(self.hasher.hash_one(id), place, |&other| {
            self.hasher.hash_one(self.places[other as usize].id)
        });
        place
    }

    /// Frees a place that is in use.
    pub fn remove(&mut self, place: u32) {
        let listener = std::mem::take(&mut self.places[place as usize]);
        let _ = self
            .index
            .find_entry(self.hasher.hash_one(listener.id), |&other| other == place)
            .map(|entry| entry.remove());
        self.free.push(place);
    }
}

pub(super) struct Call {
    pub socket: OwnedFd,
    pub identity: u32,
    listener: ListenerId,
}

pub(super) enum Mail {
    Signal(Token, Signal, CallId),
    /// A caller and the connection that answers it.
    Splice(Call, OwnedFd),
    Drain,
}

/// What one identity has, or all together.
#[derive(Clone, Copy, Default, PartialEq)]
struct Holding {
    listeners: u32,
    tunnels: u32,
}

impl Holding {
    const LISTENER: Self = Self { listeners: 1, tunnels: 0 };
    const TUNNEL: Self = Self { listeners: 0, tunnels: 1 };

    fn connections(self) -> usize {
        self.listeners as usize + 2 * self.tunnels as usize
    }
}

pub(super) struct Board {
    pub settings: settings::Broker,
    /// The part of all connections that one identity may hold.
    pub share: f64,
    /// The broker's own key for answer tickets, the current secret, and the one before it.
    pub keys: Arc<[TicketKey]>,
    /// Calls and open tunnels.
    pub tunnels: usize,
    pub mail: Vec<Vec<Mail>>,
    doorbells: Vec<Arc<Doorbell>>,
    listeners: Listeners,
    calls: AHashMap<CallId, Call>,
    held: AHashMap<u32, Holding>,
    /// The nonces of packets, by the minute in which their tickets expire.
    seen: Vec<(u64, AHashSet<u64>)>,
    turn: usize,
}

impl Board {
    pub fn new(settings: settings::Broker, doorbells: &[Arc<Doorbell>]) -> Self {
        Self {
            settings,
            share: 1.0,
            keys: [TicketKey::new(&key::random::<32>())].into(),
            tunnels: 0,
            mail: doorbells.iter().map(|_| Vec::new()).collect(),
            doorbells: doorbells.into(),
            listeners: Listeners::default(),
            calls: AHashMap::new(),
            held: AHashMap::new(),
            seen: Vec::new(),
            turn: 0,
        }
    }

    fn max_connections(&self) -> usize {
        let descriptors =
            || getrlimit(Resource::Nofile).current.map_or(usize::MAX, |most| most as usize);
        self.settings.max_connections.unwrap_or_else(descriptors)
    }

    fn connections(&self) -> usize {
        self.listeners.index.len() + 2 * self.tunnels
    }

    pub fn add_secret(&mut self, secret: &[u8]) {
        self.keys = [self.keys[0].clone(), TicketKey::new(secret)]
            .into_iter()
            .chain(self.keys.get(1).cloned())
            .collect();
    }

    fn post(&mut self, core: usize, mail: Mail) {
        self.mail[core].push(mail);
        self.doorbells[core].ring();
    }

    pub fn drain(&mut self) {
        (0..self.mail.len()).for_each(|core| self.post(core, Mail::Drain));
    }

    /// Refuses a packet that is out of date or has been seen before. An answer needs neither
    /// check, since its call can be taken only once.
    pub fn admit(&mut self, packet: &Packet, now_seconds: u64) -> Result<(), Status> {
        let expires = packet.ticket.expires;
        if packet.ticket.action == Action::Answer {
            return Ok(());
        } else if expires <= now_seconds || expires > now_seconds + TICKET_SECONDS + SKEW_SECONDS {
            return Err(Status::Expired);
        }
        let at =
            self.seen.iter().position(|&(minute, _)| minute == expires / 60).unwrap_or_else(|| {
                self.seen.push((expires / 60, AHashSet::new()));
                self.seen.len() - 1
            });
        let seen = &mut self.seen[at].1;
        match seen.len() {
            MAX_SEEN.. => Err(Status::Unavailable),
            _ => seen.insert(packet.nonce).then_some(()).ok_or(Status::Replayed),
        }
    }

    /// Forgets the packets whose tickets have expired, and says whether any are left.
    pub fn forget(&mut self, now_seconds: u64) -> bool {
        self.seen.retain(|&(minute, _)| minute >= now_seconds / 60);
        if self.tunnels == 0 {
            self.calls.shrink_to_fit();
        }
        !self.seen.is_empty()
    }

    /// Whether `identity` may have one more listener or tunnel.
    fn check_room(&self, identity: u32, more: Holding) -> Result<(), Status> {
        let held = self.held.get(&identity).copied().unwrap_or_default();
        let total = self.max_connections();
        let share = (total as f64 * self.share).ceil() as usize;
        let is_within_own_limits = (more.listeners == 0
            || held.listeners < self.settings.listeners_per_identity)
            && (more.tunnels == 0 || held.tunnels < self.settings.tunnels_per_identity);
        if self.connections() + more.connections() > total {
            Err(Status::Unavailable)
        } else if !is_within_own_limits || held.connections() + more.connections() > share {
            Err(Status::OverLimit)
        } else {
            Ok(())
        }
    }

    fn count(&mut self, identity: u32, more: Holding) {
        let held = self.held.entry(identity).or_default();
        held.listeners += more.listeners;
        held.tunnels += more.tunnels;
    }

    fn uncount(&mut self, identity: u32, less: Holding) {
        let Some(held) = self.held.get_mut(&identity) else { return };
        held.listeners -= less.listeners;
        held.tunnels -= less.tunnels;
        if *held == Holding::default() {
            self.held.remove(&identity);
        }
    }

    /// Puts a listener in, in place of any other with its id.
    pub fn listen(&mut self, packet: &Packet, core: usize, token: Token) -> Result<u32, Status> {
        let id = packet.ticket.listener;
        let identity = packet.ticket.identity;
        let earlier = self.listeners.find(&id);
        let takes_own_place =
            earlier.is_some_and(|place| self.listeners.places[place as usize].identity == identity);
        if !takes_own_place {
            self.check_room(identity, Holding::LISTENER)?;
        }
        self.count(identity, Holding::LISTENER);
        if let Some(place) = earlier {
            let Listener { core, token, .. } = self.listeners.places[place as usize];
            self.unlisten(place, core.into(), token);
            self.post(core.into(), Mail::Signal(token, Signal::Replaced, [0; 16]));
        }
        let place = self.listeners.insert(id);
        self.listeners.places[place as usize] = Listener { id, identity, core: core as u16, token };
        Ok(place)
    }

    /// Takes a listener out, unless it has been replaced.
    pub fn unlisten(&mut self, place: u32, core: usize, token: Token) {
        let listener = self.listeners.places[place as usize];
        if (usize::from(listener.core), listener.token) == (core, token) {
            self.uncount(listener.identity, Holding::LISTENER);
            self.listeners.remove(place);
        }
    }

    /// Rings the listener. Gives the call's id and when to give it up.
    pub fn call(
        &mut self,
        packet: &Packet,
        socket: OwnedFd,
        now: Instant,
    ) -> Result<(CallId, Instant), Status> {
        let listener = packet.ticket.listener;
        let identity = packet.ticket.identity;
        let id = key::random();
        let Listener { core, token, .. } = self.listeners.places
            [self.listeners.find(&listener).ok_or(Status::NoSuchListener)? as usize];
        self.check_room(identity, Holding::TUNNEL)?;
        self.count(identity, Holding::TUNNEL);
        self.tunnels += 1;
        self.calls.insert(id, Call { socket, identity, listener });
        self.post(core.into(), Mail::Signal(token, Signal::Call, id));
        Ok((id, now + ANSWER_TIME))
    }

    /// Hands the call and its answer to the next core in turn.
    pub fn answer(&mut self, packet: &Packet, socket: OwnedFd) -> Result<(), Status> {
        let own = self
            .calls
            .get(&packet.call)
            .is_some_and(|call| call.listener == packet.ticket.listener);
        let call =
            own.then(|| self.calls.remove(&packet.call)).flatten().ok_or(Status::NoAnswer)?;
        self.turn = (self.turn + 1) % self.mail.len();
        self.post(self.turn, Mail::Splice(call, socket));
        Ok(())
    }

    /// The caller's socket, if the call is still unanswered.
    pub fn give_up(&mut self, id: &CallId) -> Option<OwnedFd> {
        let call = self.calls.remove(id)?;
        self.end_tunnel(call.identity);
        Some(call.socket)
    }

    pub fn end_tunnel(&mut self, identity: u32) {
        self.tunnels -= 1;
        self.uncount(identity, Holding::TUNNEL);
    }
}

impl tautline_identity::metrics::Guarded for Board {
    fn report(&self, page: &mut tautline_identity::metrics::Page) {
        if self.connections() + Holding::TUNNEL.connections() > self.max_connections() {
            page.fault("the broker has no room for another tunnel");
        }
        page.single(
            "broker_listeners",
            "Listeners that are connected.",
            self.listeners.index.len(),
        );
        page.single("broker_tunnels", "Tunnels that are open or being opened.", self.tunnels);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tautline_protocol::ticket::Ticket;

    /// No host opens this many connections in a minute, so the limit is tried here.
    #[test]
    fn packets_past_those_remembered_are_refused_until_their_minute_is_over() {
        let mut board = Board::new(settings::Broker::default(), &[]);
        let packet = |nonce, expires| Packet {
            ticket: Ticket {
                action: Action::Call,
                listener: [0; 16],
                identity: 0,
                expires,
                key: [0; 32],
            },
            nonce,
            call: [0; 16],
        };
        assert!((0..1 << 22).all(|nonce| board.admit(&packet(nonce, 59), 0).is_ok()));
        assert_eq!(board.admit(&packet(u64::MAX, 59), 0), Err(Status::Unavailable));
        assert!(board.seen[0].1.capacity() * size_of::<u64>() <= 64 << 20);
        assert_eq!(board.admit(&packet(0, 60), 0), Ok(()));
        assert!(board.forget(60) && !board.forget(120));
    }
}
