//! The other nodes: finding them, knowing them by their keys, and noticing when one is gone.

use super::node::Node;
use super::ring::Ring;
use crate::route::{LinkId, Way};
use crate::{Error, ErrorKind, Pattern, Result, Route};
use ahash::AHashMap;
use slotmap::Key;
use std::collections::VecDeque;
use std::time::{Duration, Instant};
use tautline_protocol::handshake::Client;
use tautline_protocol::key::PublicKey;
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::Member;
use tautline_protocol::message::edge::{Introduction, Nodes, PeerMessage, Say};
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::printable::Printable;
use tautline_protocol::{Malformed, item, limits};

/// How often it sends heartbeats and dials the members that it has no link to.
pub(super) const BEAT: Duration = Duration::from_millis(500);
/// How long a new node waits for the members that do not answer.
const JOIN_TIME: Duration = Duration::from_secs(3);
pub(super) const MESSAGE_BYTES: usize = 2 * limits::SESSION_MESSAGE_BYTES;

/// A node's messages to itself go through a queue, under this link.
pub(super) fn myself() -> LinkId {
    LinkId::null()
}

#[derive(Default)]
pub(super) struct Peer {
    /// 0 until it has introduced itself.
    pub node: u64,
    pub address: String,
    key: Option<PublicKey>,
    pub is_searching: bool,
    /// The nodes that it is linked to. An older node does not say.
    pub linked: Option<Vec<u64>>,
    heard_at: Option<Instant>,
    /// The notices sent to it and acknowledged by it, and since when it has owed the next.
    notices: (u64, u64, Option<Instant>),
}

pub(super) struct Peers {
    pub all: AHashMap<LinkId, Peer>,
    pub own_messages: VecDeque<Say>,
    /// It has heard from every member, so it holds the whole table and they hold its part.
    pub has_joined: bool,
    /// `None` until the control plane has given a list.
    members: Option<(Instant, Vec<(String, PublicKey)>)>,
    /// Its address before its host's changed, until the control plane no longer lists that.
    former_address: Option<String>,
}

impl Peers {
    pub fn new(node: u64, address: String) -> Self {
        let all = AHashMap::from([(myself(), Peer { node, address, ..Peer::default() })]);
        Self {
            all,
            own_messages: VecDeque::new(),
            has_joined: false,
            members: None,
            former_address: None,
        }
    }

    pub fn own(&self) -> &Peer {
        &self.all[&myself()]
    }

    pub fn link_of(&self, node: u64) -> Option<LinkId> {
        self.all.iter().find(|(_, peer)| peer.node == node).map(|(&link, _)| link)
    }

    /// Itself and the nodes that have been sent its subscriptions.
    pub fn open(&self) -> Vec<LinkId> {
        self.all
            .iter()
            .filter(|&(&link, peer)| link == myself() || peer.heard_at.is_some())
            .map(|(&link, _)| link)
            .collect()
    }

    /// Itself and the nodes that have introduced themselves.
    pub fn linked(&self) -> impl Iterator<Item = (LinkId, &Peer)> {
        self.all.iter().filter(|(_, peer)| peer.node != 0).map(|(&link, peer)| (link, peer))
    }

    /// The addresses of the members that it has no link to.
    pub fn unlinked_members(&self) -> impl Iterator<Item = &String> {
        let members = self.members.iter().flat_map(|(_, members)| members);
        let addresses = members.map(|(address, _)| address);
        addresses.filter(|&address| self.linked().all(|(_, peer)| peer.address != *address))
    }

    pub fn ring_without(&self, shunned: &[LinkId]) -> Ring {
        let nodes =
            self.linked().filter(|(link, peer)| peer.is_searching && !shunned.contains(link));
        Ring::new(nodes.map(|(link, peer)| (peer.address.clone(), link)).collect())
    }

    pub fn next_notice(&mut self, link: LinkId, now: Instant) -> Option<u64> {
        let (sent, _, owed_since) = &mut self.all.get_mut(&link)?.notices;
        owed_since.get_or_insert(now);
        *sent += 1;
        Some(*sent)
    }

    pub fn has_acknowledged(&self, link: LinkId, number: u64) -> bool {
        self.all.get(&link).is_none_or(|peer| peer.notices.1 >= number)
    }

    pub fn set_members(&mut self, members: Vec<Member>, now: Instant) {
        let mut edges = Vec::new();
        let mut lists_former = false;
        for member in members.into_iter().filter(|member| member.role == "edge") {
            if self.former_address.as_ref() == Some(&member.address) {
                lists_former = true;
            } else if let Some(key) = PublicKey::from_bytes(&member.key) {
                edges.push((member.address, key));
            }
        }
        if !lists_former {
            self.former_address = None;
        }
        let since = self.members.as_ref().map_or(now, |&(since, _)| since);
        self.members = Some((since, edges));
    }
}

impl Node {
    pub(super) fn say(&mut self, link: LinkId, say: Say) {
        if link == myself() {
            self.peers.own_messages.push_back(say)
        } else {
            self.links.send(link, &PeerMessage::from(say))
        }
    }

    pub(super) fn say_to_all(&mut self, say: &Say) {
        for link in self.peers.open() {
            self.say(link, say.clone());
        }
    }

    /// The other nodes know it by its address, so it links to them anew.
    pub(super) fn rejoin_as(&mut self, address: String) {
        for link in self.peers.all.keys().copied().collect::<Vec<_>>() {
            if link != myself() {
                self.peer_lost(link, "this node has a new address");
            }
        }
        let own = self.peers.all.entry(myself()).or_default();
        let former = std::mem::replace(&mut own.address, address);
        if let Some((_, members)) = &mut self.peers.members {
            members.retain(|(address, _)| *address != former);
        }
        self.peers.former_address = Some(former);
        self.choose_ring();
    }

    /// Of two nodes, the one with the lower address dials.
    pub(super) fn dial_members(&mut self, now: Instant) {
        let Some((since, members)) = self.peers.members.clone().filter(|_| self.leaving.is_none())
        else {
            return;
        };
        for (address, key) in &members {
            if *address > self.peers.own().address
                && !self.peers.all.values().any(|peer| peer.address == *address)
            {
                let terms = self.credentials.peer_terms(Purpose::Peer, *key, "");
                let link = self.links.dial(vec![Way {
                    route: Route::Edge,
                    ..Way::tcp(address, move || Box::new(Client::new(terms())))
                }]);
                self.peers.all.insert(link, Peer { address: address.clone(), ..Peer::default() });
            }
        }
        let knows_all = self.peers.unlinked_members().next().is_none();
        if !self.peers.has_joined && (knows_all || since + JOIN_TIME <= now) {
            self.peers.has_joined = true;
            self.say_to_all(&Say::Searching(self.settings.role.0.searches()));
        }
    }

    pub(super) fn peer_opened(&mut self, link: LinkId, key: Option<PublicKey>, now: Instant) {
        // The list may be about to name it. It will dial again.
        if !self
            .peers
            .members
            .iter()
            .flat_map(|(_, members)| members)
            .any(|(_, member)| Some(*member) == key)
        {
            self.peers.all.remove(&link);
            return self.links.abort(link);
        }
        let peer = self.peers.all.entry(link).or_default();
        peer.key = key;
        peer.heard_at = Some(now);
        let node = self.peers.own().node;
        let address = self.peers.own().address.clone();
        self.say(
            link,
            Say::Introduce(Introduction {
                node,
                address,
                subscriptions: self.interests.patterns(),
            }),
        );
        self.say(link, Say::Searching(self.peers.own().is_searching && self.leaving.is_none()));
    }

    pub(super) fn peer_received(
        &mut self,
        link: LinkId,
        plaintext: &[u8],
        now: Instant,
    ) -> Result<usize> {
        self.peers.all.entry(link).and_modify(|peer| peer.heard_at = Some(now));
        let mut taken = 0;
        while let Some((message, length)) =
            item::next_message::<PeerMessage>(&plaintext[taken..], MESSAGE_BYTES)?
        {
            taken += length;
            message.say.map_or(Ok(()), |say| self.heard(link, say, now))?;
        }
        Ok(taken)
    }

    pub(super) fn heard(&mut self, link: LinkId, say: Say, now: Instant) -> Result<()> {
        let Some(peer) = self.peers.all.get_mut(&link) else { return Ok(()) };
        match say {
            Say::Introduce(introduction) => self.introduced(link, introduction, now)?,
            _ if peer.node == 0 => return Err(Malformed("a node did not introduce itself").into()),
            Say::Searching(is_searching) => {
                peer.is_searching = is_searching;
                self.find_partitions(now);
                self.choose_ring();
            }
            Say::Linked(Nodes { nodes }) => {
                if link != myself() {
                    peer.linked = Some(nodes);
                    self.find_partitions(now);
                }
            }
            Say::Subscriptions(round) => {
                self.set_subscriptions(link, &round.removed, false)
                    .and_then(|()| self.set_subscriptions(link, &round.added, true))?;
                self.say(link, Say::Done(round.number));
            }
            Say::Snapshot(round) => {
                let node = peer.node;
                self.send_snapshot((link, node), &round)?;
            }
            Say::Done(number) => self.interests.done(link, number),
            Say::Publish(bundle) => self.search(link, &bundle, now)?,
            Say::Published(number) => self.origin.acknowledged(link, number),
            Say::Notify(bundle) => self.mirror.inbound.push_back((link, bundle)),
            Say::Notified(number) => {
                peer.notices = (peer.notices.0, number, (number < peer.notices.0).then_some(now));
                self.acknowledge_searches();
            }
            Say::Heartbeat(_) => {}
            Say::Rerouted(_) => self.interests.ask_for_everything(),
        }
        Ok(())
    }

    fn set_subscriptions(&mut self, link: LinkId, patterns: &[String], wanted: bool) -> Result<()> {
        patterns
            .iter()
            .try_for_each(|pattern| {
                Pattern::new(pattern).map(|pattern| self.search.table.set(link, &pattern, wanted))
            })
            .map_err(Into::into)
    }

    fn introduced(
        &mut self,
        link: LinkId,
        Introduction { node, address, subscriptions }: Introduction,
        now: Instant,
    ) -> Result<()> {
        let claimed = (address.clone(), self.peers.all[&link].key);
        let is_member = self
            .peers
            .members
            .iter()
            .flat_map(|(_, members)| members)
            .any(|(address, key)| (address.clone(), Some(*key)) == claimed);
        if !is_member
            || node == 0
            || node == self.peers.own().node
            || address == self.peers.own().address
        {
            return Err(Error::new(
                ErrorKind::Unauthenticated,
                "it is not the member that it says it is",
            ));
        }
        let is_same = |peer: &Peer| peer.address == address || peer.node == node;
        let earlier =
            self.peers.all.iter().filter(|&(&other, peer)| other != link && is_same(peer));
        for earlier in earlier.map(|(&other, _)| other).collect::<Vec<_>>() {
            self.peer_lost(earlier, "it has connected again");
        }
        self.set_subscriptions(link, &subscriptions, true)?;
        tracing::info!("linked to the node at {}", Printable(&address));
        if let Some(peer) = self.peers.all.get_mut(&link) {
            peer.node = node;
            peer.address = address;
        }
        self.tell_of_links(now);
        self.interests.ask_for_everything();
        self.dial_members(now);
        Ok(())
    }

    pub(super) fn peer_lost(&mut self, link: LinkId, cause: impl std::fmt::Display) {
        self.links.abort(link);
        let Some(peer) = self.peers.all.remove(&link) else { return };
        self.interests.done(link, u64::MAX);
        if peer.node != 0 {
            tracing::info!("lost the node at {}: {cause}", Printable(&peer.address));
            self.search.table.forget(link);
            self.tell_of_links(Instant::now());
            self.acknowledge_searches();
            self.origin.search_node_lost(link);
            self.choose_ring();
            self.origin_lost(peer.node);
            // If it has died, the origins send again what was not acknowledged. If only the link
            // broke, it drops what it has to forward here, and the check shows that.
            self.mirror.inbound.retain(|(from, _)| *from != link);
            self.interests.ask_for_everything();
        }
    }

    /// Sends heartbeats, and drops the nodes that are silent or hold others up.
    pub(super) fn beat(&mut self, now: Instant) {
        let timeout = self.settings.node_timeout.0;
        let is_late = |peer: &Peer| {
            peer.heard_at.into_iter().chain(peer.notices.2).any(|since| since + timeout <= now)
        };
        let late: Vec<_> = self
            .peers
            .all
            .iter()
            .filter(|&(&link, peer)| link != myself() && is_late(peer))
            .map(|(&link, _)| link)
            .collect();
        for link in late {
            self.peer_lost(link, format_args!("it took nothing for {timeout:?}"));
        }
        self.say_to_all(&Say::Heartbeat(Empty {}));
        self.dial_members(now);
        self.review_partitions(now);
    }
}
