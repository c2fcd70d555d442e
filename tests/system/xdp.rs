//! The XDP forwarder, in the real verifier and on real interfaces.

#[path = "../../src/bench/frames.rs"]
mod frames;

use crate::harness::hosts::{Host, on};
use crate::harness::{Counter, Process, Site, assert_flowing, eventually};
use crate::relay::Lan;
use std::io::Write;
use std::net::{SocketAddr, TcpStream, UdpSocket};
use tautline::Driver;
use tautline::internal::{self, Book, Forwarder};
use tautline_ebpf::packet::{Head, MAX_HOPS, kind};
use tautline_ebpf::rule::{self, Neighbour, Outcome, Pending, Side, Tables};
use tautline_identity::settings;

const DROP: u32 = 1;
const PASS: u32 = 2;
const TRANSMIT: u32 = 3;

/// A fresh build, if there is one to test in place of the committed object.
fn object() -> Option<std::path::PathBuf> {
    std::env::var_os("TAUT_TEST_XDP_OBJECT").map(Into::into)
}

fn lan(count: usize, control: &str) -> (Site, Lan) {
    let mut site = Site::new(Driver::Auto);
    let lan = Lan::new(&mut site, count, control);
    object().inspect(|object| site.append("a.toml", &format!("[relay]\nxdp_object = {object:?}")));
    (site, lan)
}

fn counter(lan: &Lan, n: usize, family: &str, reason: &str) -> u64 {
    let page = on(lan.host(n), || {
        let mut socket = TcpStream::connect("127.0.0.1:9100").unwrap();
        socket
            .write_all(b"GET /metrics HTTP/1.0\r\n\r\n")
            .and_then(|()| std::io::read_to_string(socket))
            .unwrap()
    });
    let line = page.lines().find(|line| {
        line.starts_with(&format!("taut_relay_{family}"))
            && line.contains(&format!("reason=\"{reason}\""))
    });
    line.unwrap().rsplit(' ').next().unwrap().parse().unwrap()
}

/// What the package's unit leaves a relay, and the right to read the test's files.
const PACKAGED: &str = ",+dac_override,+bpf,+net_admin";

fn relay_with_capabilities(site: &Site, host: &Host, kept: &str, words: &str) -> Process {
    let taut = site.command(&format!("relay --config a.toml {words}"));
    let mut confined = host.command(&format!("setpriv --inh-caps=-all --bounding-set=-all{kept}"));
    Process::start(Site::wrap(&mut confined, &taut))
}

/// The address of host `n`, in IPv4 and in IPv6.
const FAMILIES: [fn(usize) -> String; 2] = [|n| format!("10.7.0.{n}"), |n| format!("[fd07::{n}]")];

/// Streams from host 4 through relays on hosts 3 and 2 to host 1, which can reach nobody else.
fn assert_the_kernel_forwards(
    site: &Site,
    lan: &Lan,
    address: fn(usize) -> String,
    choice: &str,
    mode: &str,
) {
    lan.drop_at(1, "ip saddr { 10.7.0.3, 10.7.0.4 } meta l4proto udp drop; ip6 saddr { fd07::3, fd07::4 } meta l4proto udp drop");
    let relay = |n, more: &str| {
        let listen = address(n);
        let words =
            format!("--listen {listen}:4749 --xdp {choice} --metrics 127.0.0.1:9100 {more}");
        let relay = relay_with_capabilities(site, lan.host(n), PACKAGED, &words);
        assert!(relay.says("forwarding in").contains(&format!("XDP on eth0, in {mode} mode")));
        relay.prints("listening on");
        relay
    };
    let relays = [relay(2, ""), relay(3, &format!("--sponsor {}:4749", address(2)))];
    relays[1].says("sponsored by");
    let mut publisher =
        lan.spawn(site, 4, &format!("pub --via relay --sponsor {}:4749", address(3)));
    let _counter = Counter::start(&mut publisher, "/count");
    let subscriber = lan.spawn(site, 1, "sub /count");
    let counts = |family| [2, 3].map(|n| counter(lan, n, family, "forwarded"));
    eventually("both relays forward a stretch, probes included, in XDP alone", || {
        let in_kernel = counts("xdp");
        let in_user_space = counts("user");
        let start = std::time::Instant::now();
        eventually("the kernel has forwarded a hundred packets", || {
            assert_flowing(&subscriber);
            start.elapsed().as_millis() > 1200
                && counts("xdp").iter().zip(in_kernel).all(|(after, before)| *after > before + 100)
        });
        counts("user") == in_user_space
    });
    for n in [1, 4] {
        let errors = lan.host(n).run("nstat -asz | grep CsumErrors").unwrap();
        assert!(
            errors.contains("UdpInCsumErrors")
                && errors.lines().all(|line| line.split_whitespace().nth(1) == Some("0")),
            "{errors}"
        );
    }
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn the_kernel_forwards_in_steady_state_with_good_checksums() {
    for address in FAMILIES {
        for mode in ["driver", "generic"] {
            let (site, lan) = lan(4, &address(1));
            (1..=4).for_each(|n| lan.turn_offloads_off(n));
            assert_the_kernel_forwards(&site, &lan, address, mode, mode);
        }
    }
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn auto_delivers_with_default_offloads() {
    let (site, lan) = lan(4, "10.7.0.1");
    assert_the_kernel_forwards(&site, &lan, FAMILIES[0], "auto", "generic");
}

/// Between veths nobody looks at a checksum that was left to the device, so here one end does.
#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn a_checksum_that_was_left_to_the_device_comes_out_right() {
    for address in FAMILIES {
        let (site, lan) = lan(4, &address(1));
        lan.turn_offloads_off(1);
        assert_the_kernel_forwards(&site, &lan, address, "auto", "generic");
    }
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn it_is_safe_on_a_busy_host() {
    let (site, lan) = lan(2, "10.7.0.1");
    let with_capabilities = |kept, words| relay_with_capabilities(&site, lan.host(2), kept, words);
    assert!(
        with_capabilities(",+dac_override", "--listen 10.7.0.2:0")
            .says("forwarding in user space")
            .contains("CAP_BPF")
    );
    let relay = with_capabilities(PACKAGED, "--listen 10.7.0.2:4749 --metrics 127.0.0.1:9100");
    assert!(relay.says("forwarding in").contains("in generic mode"));
    relay.prints("listening on");
    let attached = || {
        lan.host(2)
            .run("ip link show eth0")
            .unwrap()
            .lines()
            .find(|line| line.contains("prog/xdp"))
            .map(str::to_owned)
    };
    let own = attached().unwrap();
    assert!(
        lan.relay(&site, 2, "--listen 10.7.0.2:0")
            .says("forwarding in user space")
            .contains("another XDP program")
    );
    assert_eq!(attached(), Some(own));

    let _publisher = lan.spawn(&site, 2, "pub /tcp works --listen 10.7.0.2:4749");
    assert_eq!(lan.spawn(&site, 1, "sub /tcp --count 1").wait().succeeds(), ["/tcp|string|works"]);
    for (address, any) in [("10.7.0.2:53", "0.0.0.0:0"), ("[fd07::2]:4749", "[::]:0")] {
        let (server, client) = (
            on(lan.host(2), || UdpSocket::bind(address).unwrap()),
            on(lan.host(1), || UdpSocket::bind(any).unwrap()),
        );
        server.set_read_timeout(Some(crate::harness::PATIENCE)).unwrap();
        // The longer one travels in fragments.
        for length in [40, 9000] {
            let (sent, mut received) =
                ((0..length).map(|n| n as u8).collect::<Vec<_>>(), [0; 10_000]);
            client.send_to(&sent, address).unwrap();
            let length = server.recv(&mut received).unwrap();
            assert_eq!(received[..length], sent);
        }
    }
    assert!(counter(&lan, 2, "xdp", "foreign") > 15);
    drop(relay);
    eventually("SIGKILL detaches it", || attached().is_none());
}

/// A relay with a sponsor, two sponsees and two requesters, known alike to both sets of tables.
struct Scene {
    own: SocketAddr,
    nodes: Vec<(Side, SocketAddr)>,
}

impl Scene {
    const OWN_MAC: [u8; 6] = [2, 0, 0, 0, 0, 99];

    fn ethernet(id: u64) -> [u8; 12] {
        [[2, 0, 0, 0, 0, id as u8], Self::OWN_MAC].concat().try_into().unwrap()
    }

    fn new(own: SocketAddr, books: [&mut Book; 2], random: &mut fastrand::Rng) -> Self {
        let mut node = |id| {
            let ip: std::net::IpAddr = if own.is_ipv6() {
                (random.u128(..) | 1 << 127).to_be_bytes().into()
            } else {
                random.u32(..).to_be_bytes().into()
            };
            let (address, ethernet) = (SocketAddr::new(ip, random.u16(1..)), Self::ethernet(id));
            // A test run receives on loopback, which is interface 1.
            let link = [
                u64::from_le_bytes(*ethernet.first_chunk().unwrap()),
                u64::from(u32::from_le_bytes(*ethernet.last_chunk().unwrap())) | 1 << 32,
            ];
            (
                Side {
                    id,
                    key: [random.u64(..), random.u64(..)],
                    address: internal::address(address),
                    link,
                },
                address,
            )
        };
        let (nodes, now): (Vec<_>, _) =
            ((1..=6).map(&mut node).collect(), internal::clock_ms() / 1000);
        for book in books {
            book.sponsor = 1;
            // Node 6 is a stranger.
            for &(side, _) in &nodes[..5] {
                book.neighbours.put(
                    side.id,
                    &Neighbour {
                        side,
                        heard_at: now,
                        is_sponsee: [2, 3].contains(&side.id).into(),
                        proved_at: 0,
                    },
                );
            }
            // Node 7 lies below node 2, and the request for node 8 has expired.
            for (receiver, expires) in [(7, now + 30), (8, now)] {
                let key = rule::pending_key(&Head::new(kind::REQUEST, 4, receiver, 0, 0));
                book.record(&Pending {
                    key,
                    expires,
                    lineage: 0,
                    from: nodes[3].0,
                    to: nodes[1].0,
                });
            }
        }
        Self { own, nodes }
    }

    /// A packet that is mostly right, with its true sender's hardware address.
    fn packet(&self, random: &mut fastrand::Rng) -> (Head, SocketAddr, [u8; 12]) {
        let kind = if random.u8(..10) == 0 {
            random.u8(..=kind::CHALLENGE)
        } else {
            random.u8(..=kind::PROBE_RESPONSE)
        };
        let (requester, receiver) = (random.u64(4..=6), [2, 3, 4, 7, 8][random.usize(..5)]);
        let (mut head, hops) = (
            Head::new(kind, requester, receiver, 16 * random.u8(..2), random.u32(..)),
            [0, 0, 1, 1, 3, MAX_HOPS][random.usize(..6)],
        );
        (0..hops).for_each(|_| head.count_hop());
        if head.is_probe() {
            head.next = [random.u64(..2), random.u64(..), random.u64(..), random.u64(..)];
        }
        let sender = match (head.is_response(), hops) {
            _ if random.u8(..12) == 0 => random.u64(1..=6),
            (true, _) => {
                if receiver == 3 {
                    3
                } else {
                    2
                }
            }
            (false, 0) => requester,
            (false, _) => 1,
        };
        let (side, mut source) = self.nodes[sender as usize - 1];
        head = head.tagged(&side.key);
        match random.u8(..20) {
            0 => head.tag ^= 1 << random.u8(..64),
            1 => head.fields ^= 1 << random.u8(..32),
            2 => source.set_port(source.port() ^ 1),
            _ => {}
        }
        let mut ethernet = Self::ethernet(sender);
        ethernet.rotate_left(6);
        (head, source, ethernet)
    }
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn the_kernel_and_user_space_give_the_same_verdict_and_bytes() {
    let settings = settings::Relay {
        xdp_object: object(),
        neighbours: 16,
        pending: 64,
        ..settings::Relay::default()
    };
    for (seed, own) in
        ["192.0.2.1:4749", "[2001:db8::1]:4749"].into_iter().cycle().take(8).enumerate()
    {
        let (own, mut random): (SocketAddr, _) =
            (own.parse().unwrap(), fastrand::Rng::with_seed(seed as u64));
        let ((mut forwarder, mut maps), mut book) =
            (Forwarder::load(&settings, own, 1).unwrap(), Book::in_memory(16, 64));
        let scene = Scene::new(own, [&mut maps, &mut book], &mut random);
        forwarder.set_sponsor(1).unwrap();
        let mut tally = [0; Outcome::ALL.len()];
        for step in 0..3000 {
            let (mut head, source, ethernet) = scene.packet(&mut random);
            let payload: Vec<u8> = (0..random.usize(..1100)).map(|_| random.u8(..)).collect();
            let mut frame =
                frames::udp(ethernet, source, scene.own, &[head.bytes(), &payload].concat());
            let (spoiled, unchecked) = (random.u8(..16) == 0, own.is_ipv4() && random.u8(..8) == 0);
            let clear_checksum = |frame: &mut Vec<u8>| frame[40..42].fill(0);
            unchecked.then(|| clear_checksum(&mut frame));
            // The type, the IP version or options, a fragment or the protocol, the address, the port, the length.
            let places: &[usize] = if own.is_ipv4() {
                &[13, 14, 21, 23, 33, 37, 39]
            } else {
                &[13, 14, 20, 53, 57, 59]
            };
            frame[places[random.usize(..places.len())]] ^= if spoiled { 0x10 } else { 0 };

            let decided = if spoiled {
                Err(Outcome::Foreign)
            } else {
                rule::forward(
                    &mut head,
                    &internal::address(source),
                    0,
                    internal::clock_ms() / 1000,
                    &mut book,
                )
            };
            let expected = match decided {
                Ok(onward) => {
                    let &(to, address) = scene
                        .nodes
                        .iter()
                        .find(|(side, _)| side.address == onward.address)
                        .unwrap();
                    assert_eq!(head.tag, head.tag_for(&to.key));
                    let mut sent = frames::udp(
                        Scene::ethernet(to.id),
                        own,
                        address,
                        &[head.bytes(), &payload].concat(),
                    );
                    unchecked.then(|| clear_checksum(&mut sent));
                    (TRANSMIT, sent)
                }
                Err(outcome) => (if outcome.is_drop() { DROP } else { PASS }, frame.clone()),
            };
            tally[decided.err().unwrap_or(Outcome::Forwarded) as usize] += 1;
            let (verdict, after, _) = forwarder.test_run("forward", &frame, 1).unwrap();
            assert!(
                (verdict, &after) == (expected.0, &expected.1),
                "seed {seed}, step {step}: verdict {verdict} for {decided:?}"
            );
        }
        assert_eq!(forwarder.tally().unwrap(), tally);
        let unseen: Vec<_> = Outcome::ALL
            .iter()
            .filter(|(outcome, ..)| tally[*outcome as usize] == 0)
            .map(|(_, name, _)| *name)
            .collect();
        assert_eq!(unseen, ["no_link", "malformed", "unfinished_checksum", "table_full"]);
    }
}

#[test]
fn the_rule_retraces_requests_and_names_the_next_hop_except_to_its_sponsor() {
    let (mut book, mut unused) = (Book::in_memory(16, 64), Book::in_memory(16, 64));
    let scene = Scene::new(
        "192.0.2.1:4749".parse().unwrap(),
        [&mut book, &mut unused],
        &mut fastrand::Rng::with_seed(1),
    );
    let (now, side) = (internal::clock_ms() / 1000, |id: usize| scene.nodes[id - 1].0);
    let mut send = |kind, lane, sender: usize, source: usize, later| {
        let mut head = Head::new(kind, 5, 2, lane, 0);
        (sender != 5).then(|| head.count_hop());
        head = head.tagged(&side(sender).key);
        let onward = rule::forward(&mut head, &side(source).address, 0, now + later, &mut book)?;
        Ok(((1..=6).find(|&id| side(id).address == onward.address).unwrap(), head.next_hop().0))
    };
    assert_eq!(send(kind::PROBE_RESPONSE, 1, 2, 2, 0), Err(Outcome::Unasked));
    assert_eq!([send(kind::PROBE, 1, 5, 5, 0), send(kind::PROBE, 2, 1, 1, 0)], [Ok((2, 0)); 2]);
    assert_eq!(
        [send(kind::PROBE_RESPONSE, 1, 2, 2, 0), send(kind::PROBE_RESPONSE, 2, 2, 2, 0)],
        [Ok((5, 2)), Ok((1, 0))]
    );
    assert_eq!(send(kind::RESPONSE, 1, 3, 3, 0), Err(Outcome::Forged), "from the wrong hop");
    assert_eq!(
        send(kind::REQUEST, 1, 5, 6, 0),
        Err(Outcome::Moved),
        "replayed from another address"
    );
    assert_eq!(send(kind::REQUEST, 1, 5, 5, 20), Ok((2, 0)));
    assert_eq!(
        [send(kind::RESPONSE, 1, 2, 2, 49), send(kind::RESPONSE, 1, 2, 2, 50)],
        [Ok((5, 0)), Err(Outcome::Unasked)]
    );
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn the_benchmark_reports_both_paths() {
    let report = Site::new(Driver::Auto)
        .run("bench relay --flows 100 --seconds 0.3 --json")
        .succeeds()
        .concat();
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    assert!(
        ["xdp_ns_per_packet", "userspace_ns_per_packet", "xdp_round_trip_p50_ns"]
            .iter()
            .all(|key| report[key].as_f64().unwrap() > 0.0),
        "{report}"
    );
}
