//! The relay route: on loopback, and between hosts in namespaces.

use crate::harness::hosts::Host;
use crate::harness::{Counter, Process, Site, assert_flowing, eventually, numbers};
use rustix::process::Signal;
use std::io::Write;
use std::net::UdpSocket;
use std::time::Duration;
use tautline_ebpf::packet::{Head, kind};

/// Hosts on one switch. Host *n* is 10.7.0.*n* and fd07::*n*, and the first runs the control plane.
pub struct Lan {
    pub hosts: Vec<Host>,
    pub switch: Host,
    pub control: Process,
}

impl Lan {
    /// Its devices have the offloads that the kernel gives them.
    pub fn new(site: &mut Site, count: usize, control: &str) -> Self {
        let switch = Host::new().unwrap();
        let hosts: Vec<_> = (0..count).map(|_| Host::new().unwrap()).collect();
        switch.run("ip link add switch up type bridge").unwrap();
        for (host, n) in hosts.iter().zip(1..) {
            switch
                .wire(&format!("port{n}"), host, &format!("eth0 10.7.0.{n}/24 fd07::{n}/64"))
                .unwrap();
            switch.run(&format!("ip link set port{n} master switch")).unwrap();
        }
        site.secure(
            &["a"],
            "members = { relay = \"a\", broker = \"a\", edge = \"a\" }\nrule = [{ path = \"/\", who = \"a\", allow = \"all\" }]",
        );
        site.append("control.toml", "lease = \"4s\"");
        let (control, address) = site
            .serve_on(&hosts[0], &format!("control --config control.toml --listen {control}:0"));
        site.control = address;
        Self { hosts, switch, control }
    }

    /// Has host `n` get and send whole checksums and verify them, as on a wire. Its port then also
    /// takes frames back from driver-mode XDP.
    pub fn turn_offloads_off(&self, n: usize) {
        self.switch.run(&format!("ethtool -K port{n} gro on tso off tx off")).unwrap();
        self.host(n).run("ethtool -K eth0 tx off rx off").unwrap();
    }

    pub fn host(&self, n: usize) -> &Host {
        &self.hosts[n - 1]
    }

    pub fn spawn(&self, site: &Site, n: usize, words: &str) -> Process {
        site.spawn_on(self.host(n), &format!("{words} --config a.toml"))
    }

    pub fn relay(&self, site: &Site, n: usize, options: &str) -> Process {
        let listen = if options.contains("--listen") {
            String::new()
        } else {
            format!("--listen 10.7.0.{n}:4749")
        };
        let relay = self.spawn(site, n, &format!("relay {listen} {options}"));
        relay.prints("listening on");
        options.contains("--sponsor").then(|| relay.says("sponsored by"));
        relay
    }

    /// Gives host `n` another last byte in its IPv4 address.
    pub fn renumber(&self, n: usize, to: u8) {
        let script =
            format!("ip -4 address flush dev eth0; ip address add 10.7.0.{to}/24 dev eth0");
        self.host(n).run(&script).unwrap();
    }

    /// Has two hosts drop all that comes from each other.
    pub fn part(&self, one: usize, other: usize) {
        self.drop_at(one, &format!("ip saddr 10.7.0.{other} drop"));
        self.drop_at(other, &format!("ip saddr 10.7.0.{one} drop"));
    }

    pub fn mend(&self) {
        (1..=self.hosts.len()).for_each(|n| self.drop_at(n, "accept"));
    }

    /// Replaces what host `n` drops as it arrives.
    pub fn drop_at(&self, n: usize, rule: &str) {
        self.host(n).run(&format!("echo 'flush ruleset; table inet t {{ chain c {{ type filter hook input priority 0; {rule}; }}; }}' | nft -f -")).unwrap();
    }
}

#[track_caller]
pub fn takes(route: &Process, hops: &str) {
    eventually(&format!("the route is {hops}"), || {
        route.out.lock().last().is_some_and(|line| line.contains(&format!("here -> {hops}")))
    });
}

on_both_drivers! {
    fn a_relay_on_loopback_needs_no_settings_and_answers_no_stranger(site) {
        let _control = site.start_control("");
        let mut publisher = site.spawn("pub --via relay");
        publisher.says("no relay has joined");
        let (relay, address) = site.serve("relay");
        relay.says("forwarding in user space");
        publisher.send("WRITE|/far\n/far|u8|1");
        let subscriber = site.spawn("sub /far /later");
        subscriber.prints("/far|u8|1");
        assert_eq!(site.run("write /far 2 --type u8").succeeds(), ["/far|u8|2"]);
        assert!(site.run("route /far").succeeds().last().unwrap().contains("(direct)"));
        site.run("get /far --route tcp").fails(1, "does not offer the tcp route");

        let (stranger, mut random) = (UdpSocket::bind("127.0.0.1:0").unwrap(), fastrand::Rng::with_seed(3));
        for kind in (kind::REQUEST..=kind::CHALLENGE + 1).cycle().take(200) {
            let head = Head::new(kind, random.u64(..), random.u64(..), random.u8(..), random.u32(..)).tagged(&[1, 2]);
            stranger.send_to(&[head.bytes(), &[0; 64]].concat()[..random.usize(..96)], &address).unwrap();
        }
        stranger.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
        assert!(stranger.recv(&mut [0; 2000]).is_err());

        publisher.send("/later|u8|3");
        subscriber.prints("/later|u8|3");
        publisher.signal(Signal::TERM);
        publisher.wait().succeeds();
        subscriber.says("unpublished /far");
    }

    fn silence_ends_a_session_and_the_subscriber_asks_for_everything_again(site) {
        site.write("brief.toml", "relay.silence = \"2s\"");
        let _control = site.start_control("");
        let (_relay, _) = site.serve("relay");
        let mut publisher = site.publish("--via relay --config brief.toml -vv", "/quiet|u8|1");
        let (steady, frozen) = (site.spawn("sub /quiet"), site.spawn("sub /quiet"));
        [&steady, &frozen].iter().for_each(|subscriber| drop(subscriber.prints("/quiet|u8|1")));
        frozen.signal(Signal::STOP);
        publisher.says("has ended");
        publisher.send("/quiet|u8|2");
        frozen.signal(Signal::CONT);
        frozen.says("gap in /quiet");
        [&steady, &frozen].iter().for_each(|subscriber| drop(subscriber.prints("/quiet|u8|2")));
        assert!(!steady.has_said("gap"), "heartbeats keep a quiet session alive");
    }

    #[ignore = "needs root: run `cargo xtask test`"]
    fn a_chain_of_three_relays_tightens_one_hop_at_a_time_without_loss(site) {
        let lan = Lan::new(&mut site, 5, "10.7.0.1");
        let _relays = [lan.relay(&site, 2, ""), lan.relay(&site, 3, "--sponsor 10.7.0.2:4749"), lan.relay(&site, 4, "--sponsor 10.7.0.3:4749")];
        let mut publisher = lan.spawn(&site, 5, "pub --via relay --sponsor 10.7.0.4:4749");
        let _counter = Counter::start(&mut publisher, "/count");
        let firewall = |from| lan.drop_at(1, &format!("ip saddr 10.7.0.{from}-10.7.0.9 ip protocol udp drop"));
        firewall(3);
        let (subscriber, route) = (lan.spawn(&site, 1, "sub /count"), lan.spawn(&site, 1, "route /count --watch"));
        for first in 2..=5 {
            firewall(first + 1);
            takes(&route, &format!("10.7.0.{first}:"));
            assert_flowing(&subscriber);
        }
        let mut lengths: Vec<_> = route.out.lock().iter().map(|line| line.matches("->").count()).filter(|&hops| hops > 0).collect();
        lengths.dedup();
        assert_eq!(lengths, [4, 3, 2, 1]);

        firewall(4);
        takes(&route, "10.7.0.3:");
        assert_flowing(&subscriber);
    }

    #[ignore = "needs root: run `cargo xtask test`"]
    fn behind_nat_it_settles_and_heals_after_a_rebinding_a_killed_relay_and_a_restart(site) {
        let (lan, private) = (Lan::new(&mut site, 4, "10.7.0.1"), Host::new().unwrap());
        lan.host(4).wire("inner 192.168.7.1/24", &private, "lan 192.168.7.2/24").and_then(|()| lan.host(4).masquerade("eth0")).unwrap();
        private.run("ip route add default via 192.168.7.1").unwrap();
        let (_root, in_use) = (lan.relay(&site, 2, ""), lan.relay(&site, 3, "--sponsor 10.7.0.2:4749"));
        let start_publisher = || {
            let mut publisher = site.spawn_on(&private, "pub --via relay --sponsor 10.7.0.3:4749,10.7.0.2:4749 --config a.toml");
            (Counter::start(&mut publisher, "/count"), publisher)
        };
        let first = start_publisher();
        let (subscriber, route) = (lan.spawn(&site, 1, "sub /count"), lan.spawn(&site, 1, "route /count --watch"));
        takes(&route, "10.7.0.3:4749 -> 10.7.0.4:");
        assert_flowing(&subscriber);

        let before = route.out.lock().last().cloned();
        lan.host(4).run("conntrack -D -p udp").unwrap();
        eventually("the new mapping is learned", || route.out.lock().last() != before.as_ref());
        assert_flowing(&subscriber);

        drop(in_use);
        takes(&route, "10.7.0.2:4749 -> 10.7.0.4:");
        assert_flowing(&subscriber);

        drop(first);
        let _second = start_publisher();
        subscriber.says("gap in /count");
        let seen = subscriber.out.lock().len();
        eventually("the new publisher's values flow", || subscriber.out.lock().len() > seen + 20);
    }

    #[ignore = "needs root: run `cargo xtask test`"]
    fn at_ten_percent_loss_a_stream_with_a_large_value_arrives_whole_and_in_order(site) {
        let lan = Lan::new(&mut site, 3, "10.7.0.1");
        lan.drop_at(1, "ip saddr 10.7.0.3 ip protocol udp drop; ip protocol udp numgen random mod 10 == 0 counter drop");
        lan.drop_at(3, "ip protocol udp numgen random mod 10 == 0 drop");
        let _relay = lan.relay(&site, 2, "");
        let (mut publisher, subscriber) = (lan.spawn(&site, 3, "pub --via relay"), lan.spawn(&site, 1, "sub /n /large --count 2002"));
        publisher.send("/n|u64|0");
        subscriber.prints("/n|u64|0");
        publisher.send("/large|string|");
        subscriber.prints("/large");
        let (mut random, mut input) = (fastrand::Rng::with_seed(5), publisher.take_input());
        let large = format!("/large|string|{}", std::iter::repeat_with(|| random.alphanumeric()).take(5_000_000).collect::<String>());
        (1..2000).for_each(|n| writeln!(input, "{}/n|u64|{n}", if n == 1000 { format!("{large}\n") } else { String::new() }).unwrap());
        let mut received = subscriber.wait().succeeds();
        assert!(received.remove(1001) == large);
        received.remove(1);
        assert!(numbers(&received).into_iter().eq(0..2000));
        assert!(!lan.host(1).run("nft list ruleset").unwrap().contains("packets 0 "), "packets were really lost");
    }
}
