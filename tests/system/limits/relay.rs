//! What neighbours can make a relay hold, and what a relay route holds for a stopped subscriber.

use super::control::join;
use super::{assert_holds, site, within};
use crate::harness::hosts::on;
use crate::harness::raw::{Raw, control_terms};
use crate::harness::{Process, Site, eventually};
use crate::relay::Lan;
use rustix::process::Signal;
use std::net::UdpSocket;
use std::time::Duration;
use tautline_ebpf::packet::{Head, MAX_DATAGRAM, kind};
use tautline_ebpf::siphash::Key;
use tautline_protocol::message::control::{Attachment, HopRequest, Query};
use tautline_protocol::node;

/// A connection to the control plane, and the id of its node with nonce 0.
fn node(site: &Site) -> (Raw, u64) {
    node_of(site, "", 0)
}

fn node_of(site: &Site, client: &str, nonce: u64) -> (Raw, u64) {
    let terms = control_terms(site, client);
    let id = node::id(terms.key.public(), nonce);
    (Raw::dial(&site.control, terms).unwrap(), id)
}

struct Neighbour {
    id: u64,
    key: Key,
    socket: UdpSocket,
}

impl Neighbour {
    /// Answers the relay's challenge, and says whether it is then sponsored.
    fn introduce(site: &Site) -> (Self, bool) {
        Self::introduce_as(site, "", 0, &site.host)
    }

    fn introduce_as(site: &Site, client: &str, nonce: u64, host: &str) -> (Self, bool) {
        let (mut control, id) = node_of(site, client, nonce);
        let request = HopRequest { nonce, ..HopRequest::default() };
        let hop = control.ask(Query::Hops(request)).hops.remove(0);
        let word = |at: usize| u64::from_ne_bytes(*hop.key[at..].first_chunk().unwrap());
        let socket = UdpSocket::bind((host, 0)).unwrap();
        socket.connect(&hop.address).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        let own = Self { id, key: [word(0), word(8)], socket };
        let beat = || {
            own.send(Head::new(kind::HEARTBEAT, id, hop.id, 0, 1), 0);
            own.receive().0
        };
        let challenge = beat();
        own.send(Head::new(kind::HELLO, id, challenge.receiver, 0, challenge.counter()), 0);
        let is_sponsored = beat().kind() == kind::HEARTBEAT_RESPONSE;
        (own, is_sponsored)
    }

    /// The datagram is padded to `length`.
    fn send(&self, head: Head, length: usize) {
        let mut datagram = head.tagged(&self.key).bytes().to_vec();
        datagram.resize(length.max(datagram.len()), 0);
        self.socket.send(&datagram).unwrap();
    }

    fn receive(&self) -> (Head, usize) {
        let mut datagram = [0; 2048];
        let length = self.socket.recv(&mut datagram).unwrap();
        (Head::parse(&datagram[..length]).unwrap().0, length)
    }
}

fn counts(relay: &Process, reason: &str, expected: u64) {
    let name = format!("relay_user_packets_total{{reason=\"{reason}\"}}");
    eventually(&format!("{name} is {expected}"), || relay.metric(&name) == expected);
}

#[test]
fn packets_past_the_tables_the_size_and_the_hops_are_dropped_and_counted() {
    within(128, || {
        let (site, _control) = site("relay = { neighbours = 2, pending = 2 }");
        let (relay, _) =
            site.serve(&format!("relay --config limits.toml --metrics {}:0", site.host));
        let [(from, true), (to, true), (_, false)] = [(); 3].map(|()| Neighbour::introduce(&site))
        else {
            panic!("it has room for two neighbours")
        };
        counts(&relay, "table_full", 1);

        let request = |lane| Head::new(kind::REQUEST, from.id, to.id, lane, 0);
        (0..3).for_each(|lane| from.send(request(lane), 0));
        counts(&relay, "table_full", 2);
        from.send(request(0), MAX_DATAGRAM + 1);
        counts(&relay, "malformed", 1);
        let after = |hops| {
            let mut head = request(0);
            (0..hops).for_each(|_| head.count_hop());
            head
        };
        from.send(after(32), 0);
        counts(&relay, "hop_limit", 1);
        from.send(after(31), MAX_DATAGRAM);
        let arrived = [(); 3].map(|()| to.receive()).map(|(head, length)| (head.hops(), length));
        assert_eq!(arrived[2], (32, 1232));
        counts(&relay, "forwarded", 3);
    });
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn one_host_cannot_fill_the_tables_of_a_secure_relay() {
    for xdp in ["off", "generic"] {
        let mut site = Site::new(tautline::Driver::Auto);
        let lan = Lan::new(&mut site, 3, "10.7.0.1");
        site.append("a.toml", "[relay]\nneighbours = 4\npending = 8");
        let relay = lan.relay(&site, 1, &format!("--xdp {xdp} --metrics 127.0.0.1:0"));
        let introduce = |n: usize, nonce| {
            on(lan.host(n), || Neighbour::introduce_as(&site, "a", nonce, &format!("10.7.0.{n}")))
        };
        let [(greedy, true), (_, true), (_, true), (_, false)] =
            [0, 1, 2, 3].map(|n| introduce(2, n))
        else {
            panic!("a host's share is three neighbours")
        };
        let (modest, true) = introduce(3, 4) else { panic!("another host has room") };

        let request = |from: &Neighbour, to: &Neighbour, lane| {
            from.send(Head::new(kind::REQUEST, from.id, to.id, lane, 0), 0);
        };
        (0..20).for_each(|lane| request(&greedy, &modest, lane));
        request(&greedy, &modest, 0);
        let mut lanes: Vec<_> = (0..7).map(|_| modest.receive().0.lane()).collect();
        lanes.sort_unstable();
        assert_eq!(lanes, [0, 0, 1, 2, 3, 4, 5], "a host's share is six requests");
        request(&modest, &greedy, 0);
        assert_eq!(greedy.receive().0.requester, modest.id);
        assert_eq!(relay.has_said("in XDP"), xdp != "off");
    }
}

#[test]
fn the_tree_is_only_so_deep() {
    within(128, || {
        let (site, _control) = site("");
        let (mut chain, mut sponsor) = (Vec::new(), 0);
        for port in 1..=32 {
            let (mut relay, id) = node(&site);
            relay.ask(join("relay", format!("127.0.0.1:{port}")));
            relay.ask(Query::Attach(Attachment { nonce: 0, secret: vec![0; 32], sponsor }));
            chain.push(relay);
            sponsor = id;
        }
        let below = |port| {
            let choices = vec![format!("127.0.0.1:{port}")];
            node(&site).0.ask(Query::Hops(HopRequest { choices, ..HopRequest::default() }))
        };
        assert_eq!(below(31).hops.len(), 1);
        assert_holds(below(32).refusal.unwrap(), "31 relays");
    });
}

#[test]
fn a_stopped_subscriber_costs_only_the_window_and_the_backlog() {
    within(128, || {
        let (site, _control) = site("");
        let _relay = site.serve("relay");
        let mut publisher = site.publish("--via relay", "/bulk|string|").capped(64);
        let subscriber = site.spawn("sub /bulk");
        subscriber.prints("/bulk");
        subscriber.signal(Signal::STOP);
        let line = format!("/bulk|string|{}", "x".repeat(100_000));
        (0..800).for_each(|_| publisher.send(&line));
        publisher.says("evicted");
        publisher.send("/bulk|string|last");
        subscriber.signal(Signal::CONT);
        subscriber.prints("/bulk|string|last");
    });
}
