//! A requester's choice of route, without sockets.
//!
//! Lane *n* enters the receiver's lineage *n* relays above it, so lane 0 is direct. Data takes the
//! tightest proven lane. Probes go there too, and to the next tighter lane until that one answers.

use super::{Hop, digest, is_newer, socket_address};
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use tautline_ebpf::packet::{Address, Head, MAX_DATAGRAM, PROBE_BYTES, kind};

const HEARTBEAT: Duration = Duration::from_secs(1);
/// Between probes while one is unanswered, and between steps of tightening.
const RETRY: Duration = Duration::from_millis(200);
/// A tighter lane that has ignored this many probes is behind a firewall, and is tried rarely.
const EAGER_TRIES: u32 = 10;
const BLOCKED_RETRY: Duration = Duration::from_secs(5);
/// After this silence every lane is probed.
const DOUBT: Duration = Duration::from_millis(1600);
/// After this silence any lane that answers is better.
const DEAD: Duration = Duration::from_millis(2600);

struct Lane {
    hop: Hop,
    /// The relay above it has said where it is.
    is_named: bool,
    probe_at: Instant,
    unanswered: u32,
    /// The counter of its latest answered probe. Only a later one counts, so a replay proves nothing.
    answered: u32,
}

pub(super) struct Lanes {
    requester: u64,
    lanes: Vec<Lane>,
    /// The ids from the root down, as probes carry them. Zeros make a probe as large as any data, so
    /// that a path with a small MTU cannot be proven.
    lineage: Vec<u8>,
    active: usize,
    /// The relay in use forwards to another node than the lineage says.
    is_outdated: bool,
    heard_at: Instant,
    counter: u32,
    session: Option<u64>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Heard {
    Nothing,
    Data,
    /// The lane in use has answered a probe.
    Alive,
    /// Data now takes another lane.
    Moved,
    /// The receiver has forgotten this session.
    NewSession,
}

pub(super) type Send<'a> = &'a mut dyn FnMut(&Head, &[u8], &Address);

impl Lanes {
    /// `hops` starts with the receiver.
    pub fn new(requester: u64, hops: Vec<Hop>, now: Instant) -> Self {
        let mut lanes = Self {
            requester,
            lanes: Vec::new(),
            lineage: Vec::new(),
            active: 0,
            is_outdated: false,
            heard_at: now,
            counter: 0,
            session: None,
        };
        lanes.set_lineage(hops, now);
        lanes
    }

    /// Starts again from the root, if the lineage is not the one that it has.
    pub fn set_lineage(&mut self, hops: Vec<Hop>, now: Instant) {
        let mut lineage: Vec<u8> = hops.iter().rev().flat_map(|hop| hop.id.to_le_bytes()).collect();
        lineage.resize(MAX_DATAGRAM - PROBE_BYTES, 0);
        if lineage != self.lineage {
            let lane = |hop| Lane {
                hop,
                is_named: false,
                probe_at: now,
                unanswered: 0,
                answered: self.counter,
            };
            self.lanes = hops.into_iter().map(lane).collect();
            self.active = self.lanes.len() - 1;
            self.lineage = lineage;
            self.is_outdated = false;
        }
    }

    pub fn silence(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.heard_at)
    }

    pub fn is_in_doubt(&self, now: Instant) -> bool {
        self.silence(now) >= DOUBT
    }

    /// Whether the receiver may have other sponsors by now.
    pub fn needs_lineage(&self, now: Instant) -> bool {
        self.is_outdated || self.is_in_doubt(now)
    }

    /// Whether the receiver has answered a probe, and so will take data.
    pub fn is_open(&self) -> bool {
        self.session.is_some()
    }

    /// The addresses that data crosses, as far as they are known.
    pub fn way(&self) -> Vec<Option<SocketAddr>> {
        self.lanes[..=self.active]
            .iter()
            .rev()
            .map(|lane| lane.hop.address.as_ref().map(socket_address))
            .collect()
    }

    fn head(&mut self, kind: u8, lane: usize) -> Head {
        self.counter = self.counter.wrapping_add(1);
        Head::new(kind, self.requester, self.lanes[0].hop.id, lane as u8, self.counter)
    }

    pub fn send_data(&mut self, payload: &[u8], send: Send<'_>) {
        let (head, hop) = (self.head(kind::REQUEST, self.active), &self.lanes[self.active].hop);
        hop.address.inspect(|to| send(&head.tagged(&hop.key), payload, to));
    }

    /// Sends the probes that are due, and gives when to call it again.
    pub fn probe(&mut self, send: Send<'_>, now: Instant) -> Instant {
        let in_doubt = self.is_in_doubt(now);
        let mut next = now + HEARTBEAT;
        for at in 0..self.lanes.len() {
            let Lane {
                hop: Hop { address: Some(to), key, .. },
                is_named,
                probe_at,
                unanswered,
                ..
            } = self.lanes[at]
            else {
                continue;
            };
            if at != self.active && !in_doubt && !(at + 1 == self.active && is_named) {
                continue;
            } else if probe_at <= now {
                let ([a, b], head) = (digest(&self.lineage), self.head(kind::PROBE, at));
                send(
                    &Head { next: [a, b, (at == self.active).into(), 0], ..head }.tagged(&key),
                    &self.lineage,
                    &to,
                );
                let patient = if at == self.active || in_doubt { HEARTBEAT } else { BLOCKED_RETRY };
                let eager_tries = if at == self.active { 3 * EAGER_TRIES } else { EAGER_TRIES };
                let interval = if unanswered < eager_tries { RETRY } else { patient };
                self.lanes[at].probe_at = now + interval;
                self.lanes[at].unanswered += 1;
            }
            next = next.min(self.lanes[at].probe_at);
        }
        next
    }

    pub fn received(
        &mut self,
        head: &Head,
        source: &Address,
        send: Send<'_>,
        now: Instant,
    ) -> Heard {
        if head.requester != self.requester {
            return Heard::Nothing;
        } else if head.kind() == kind::CHALLENGE {
            for lane in self.lanes.iter_mut().filter(|lane| lane.hop.sent(head, source)) {
                send(&lane.hop.hello(head), &[], source);
                lane.probe_at = lane.probe_at.min(now + RETRY / 20);
            }
            return Heard::Nothing;
        }
        let at = usize::from(head.lane());
        match (self.lanes.get(at).filter(|lane| lane.hop.sent(head, source)), head.kind()) {
            (Some(_), kind::RESPONSE) => Heard::Data,
            (Some(lane), kind::PROBE_RESPONSE) if is_newer(head.counter(), lane.answered) => {
                self.answered(at, head, now)
            }
            _ => Heard::Nothing,
        }
    }

    fn answered(&mut self, at: usize, head: &Head, now: Instant) -> Heard {
        if *self.session.get_or_insert(head.session()) != head.session() {
            return Heard::NewSession;
        }
        let lane = &mut self.lanes[at];
        lane.answered = head.counter();
        lane.unanswered = 0;
        lane.probe_at = now + HEARTBEAT;
        let (id, address) = head.next_hop();
        if let Some(tighter) = at
            .checked_sub(1)
            .map(|below| &mut self.lanes[below])
            .filter(|tighter| tighter.hop.id == id)
            && (!tighter.is_named || tighter.hop.address != Some(address))
        {
            tighter.hop.address = Some(address);
            tighter.is_named = true;
            tighter.unanswered = 0;
            tighter.probe_at = now + RETRY;
        }
        let moves = at < self.active || at > self.active && self.silence(now) >= DEAD;
        if moves {
            // The receiver learns of the change from the next probe.
            self.active = at;
            self.lanes[at].probe_at = now;
        } else if at > self.active {
            self.lanes[at].probe_at = now + RETRY;
        }
        if at == self.active {
            self.heard_at = now;
            self.is_outdated = at > 0 && self.lanes[at - 1].hop.id != id;
        }
        if moves {
            Heard::Moved
        } else if at == self.active {
            Heard::Alive
        } else {
            Heard::Nothing
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_that_heals_past_a_dead_relay_asks_for_the_new_lineage() {
        let (now, address) = (Instant::now(), |id| Address { ip: [0, id], port: 1 });
        let hop = |id| Hop { id, address: Some(address(id)), key: [id, id] };
        let mut lanes = Lanes::new(9, [1, 2, 3].map(hop).into(), now);
        let answer = |lanes: &mut Lanes, counter, next| {
            let mut head = Head::new(kind::PROBE_RESPONSE, 9, 1, lanes.active as u8, counter);
            head.set_next(next, &address(next));
            lanes.received(&head.tagged(&[3, 3]), &address(3), &mut |_, _, _| {}, now);
            assert!(lanes.is_open() && !lanes.is_in_doubt(now));
            lanes.needs_lineage(now)
        };
        assert!(!answer(&mut lanes, 1, 2));
        assert!(answer(&mut lanes, 2, 1), "the root now sponsors the receiver itself");
        lanes.set_lineage([1, 3].map(hop).into(), now);
        assert!(!answer(&mut lanes, 3, 1));
    }
}
