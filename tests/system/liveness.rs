//! Each long-lived connection notices a dead peer, and spares a live one. Most of these tests wait
//! out a default setting, so they run on one driver.

use crate::broker::{converse, expose, greeted, start_echo};
use crate::harness::hosts::on;
use crate::harness::proxy::Proxy;
use crate::harness::{Counter, Process, Site, assert_flowing, eventually};
use crate::relay::Lan;
use rustix::process::Signal;
use std::io::{Read, Write};
use std::time::{Duration, Instant};
use tautline::{Driver, Route};

const METRICS: &str = "--metrics 127.0.0.1:0";

fn site() -> Site {
    Site::new(Driver::Auto)
}

#[track_caller]
fn health_becomes(process: &Process, text: &str) {
    eventually(&format!("/health says `{text}`"), || process.health().contains(text));
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn both_ends_of_a_session_notice_a_link_that_dies_silently() {
    let mut site = site();
    let lan = Lan::new(&mut site, 3, "10.7.0.1");
    let mut publisher = lan.spawn(&site, 2, &format!("pub {METRICS}")).sending("/price|u8|1");
    let subscriber = lan.spawn(&site, 3, &format!("sub /price {METRICS}"));
    subscriber.prints("/price|u8|1");

    lan.part(2, 3);
    assert!(subscriber.says("gap in /price").contains("silent for 12s"));
    assert!(publisher.says("lost a subscriber").contains("silent for 12s"));
    on(lan.host(3), || health_becomes(&subscriber, "cannot get at its publisher"));
    assert!(!on(lan.host(2), || publisher.metrics()).contains("taut_subscribers{"));

    publisher.send("/price|u8|2");
    lan.mend();
    subscriber.prints("/price|u8|2");
    on(lan.host(3), || health_becomes(&subscriber, "ok"));
}

#[test]
fn a_subscriber_that_stands_still_for_longer_than_its_silence_loses_nothing() {
    let mut site = site();
    site.route = Some(Route::Tcp);
    let _control = site.start_control("");
    let mut publisher = site.publish("", "/bulk|string|\n/count|u64|0");
    // One has its receive window closed, and the other gets only heartbeats.
    let subscribers = [site.spawn("sub /bulk /count"), site.spawn("sub /count")];
    for subscriber in &subscribers {
        subscriber.prints("/count|u64|0");
        subscriber.signal(Signal::STOP);
    }
    let bulk = format!("/bulk|string|{}", "x".repeat(50_000));
    (0..200).for_each(|_| publisher.send(&bulk));
    std::thread::sleep(Duration::from_secs(15));
    publisher.send("/count|u64|1");
    for subscriber in &subscribers {
        subscriber.signal(Signal::CONT);
        subscriber.prints("/count|u64|1");
        assert!(!subscriber.has_said("gap"));
    }
    assert!(!publisher.has_said("lost a subscriber"));
}

#[test]
fn a_frame_that_takes_longer_than_the_silence_is_no_silence() {
    let mut site = site();
    site.route = Some(Route::Tcp);
    let _control = site.start_control("");
    site.write("impatient.toml", "subscriber.silence = '2s'");
    let listen = format!("{}:4100", site.host);
    let proxy = Proxy::to(&listen);
    proxy.limit_rate(25_000);
    let line = format!("/large|string|{}", "x".repeat(100_000));
    let _publisher =
        site.publish(&format!("--listen {listen} --advertise {}", proxy.address), &line);
    assert_eq!(site.run("sub /large --count 1 --config impatient.toml").succeeds(), [line]);
    assert_eq!(proxy.connections(), 1);
}

#[test]
fn every_role_notices_a_frozen_control_plane_and_fails_its_health_check_meanwhile() {
    let mut site = site();
    let control = site.start_control("--lease 1h");
    let mut roles: Vec<_> = ["broker", "relay", "edge"]
        .iter()
        .map(|role| site.serve(&format!("{role} {METRICS}")).0)
        .collect();
    roles.push(site.publish(METRICS, "/a|u8|1"));
    roles.push(expose(&site, METRICS));
    let subscriber = site.spawn("sub /a");
    subscriber.prints("/a|u8|1");

    control.signal(Signal::STOP);
    for role in roles.iter().chain([&subscriber]) {
        assert!(role.says("lost the control plane at").contains("no answer within 8s"));
    }
    for role in &roles {
        health_becomes(role, "no replica of the control plane answers");
    }
    control.signal(Signal::CONT);
    for role in &roles {
        eventually("it is healthy again", || role.health() == "ok");
    }
    assert!(!subscriber.has_said("gap"));
}

#[test]
fn a_frozen_broker_loses_its_tunnels_and_its_listeners() {
    let mut site = site();
    let _control = site.start_control("");
    let (frozen, _) = site.serve("broker");
    let exposed = expose(&site, "");
    let (connector, door) = site.serve("connect /echo");
    let mut tunnel = greeted(&door).unwrap();
    let _other = site.serve("broker");

    frozen.signal(Signal::STOP);
    assert!(tunnel.read(&mut [0]).is_err(), "a cut must not pass for an end");
    for end in [&connector, &exposed] {
        assert!(end.says("a tunnel was cut").contains("silent for 12s"));
    }
    assert!(exposed.says("nobody can call").contains("silent for 37s"));
    eventually("it listens at the other broker", || greeted(&door).is_ok());
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn a_broker_and_its_listener_notice_a_link_that_dies_silently() {
    let mut site = site();
    let lan = Lan::new(&mut site, 3, "10.7.0.1");
    let broker = lan.spawn(&site, 2, &format!("broker --listen 10.7.0.2:4748 {METRICS}"));
    let service = on(lan.host(3), start_echo);
    let exposed = lan.spawn(&site, 3, &format!("expose /echo --to {service} {METRICS}"));
    exposed.prints("exposed");
    let caller = lan.spawn(&site, 3, "connect /echo").sending("hello");
    caller.prints("hello hello");
    let count = |name| on(lan.host(2), || broker.metric(name));
    assert_eq!([count("broker_listeners"), count("broker_tunnels")], [1, 1]);

    lan.part(2, 3);
    eventually("the broker has dropped the tunnel", || count("broker_tunnels") == 0);
    caller.says("the tunnel was cut");
    exposed.says("nobody can call");
    on(lan.host(3), || health_becomes(&exposed, "no route"));
    eventually("the broker has dropped the listener", || count("broker_listeners") == 0);
    broker.says("lost a listener");

    lan.mend();
    eventually("it listens again", || count("broker_listeners") == 1);
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn a_listener_that_is_not_idle_leaves_a_dead_broker_sooner() {
    let mut site = site();
    let lan = Lan::new(&mut site, 4, "10.7.0.1");
    let _dead = lan.spawn(&site, 2, "broker --listen 10.7.0.2:4748");
    let publisher = lan.spawn(&site, 3, "pub /a 1 --via broker");
    let subscriber = lan.spawn(&site, 1, "sub /a");
    subscriber.prints("/a");
    let _other = lan.spawn(&site, 4, "broker --listen 10.7.0.4:4748");
    lan.host(2).run("ip link set eth0 down").unwrap();
    assert!(publisher.says("nobody can call").contains("silent for 12s"));
    eventually("the value comes again", || subscriber.out.lock().len() == 2);
}

on_both_drivers! {
    fn a_tunnel_that_is_idle_or_not_read_outlasts_the_silence(site) {
        site.write("brief.toml", "[broker]\nsilence = '3s'");
        let _control = site.start_control("");
        let _broker = site.serve("broker --config brief.toml");
        let _exposed = expose(&site, "--config brief.toml");
        let (_connector, door) = site.serve("connect /echo --config brief.toml");
        let idle = greeted(&door).unwrap();
        let mut unread = greeted(&door).unwrap();
        unread.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
        let sent: usize = std::iter::from_fn(|| unread.write(&[b'x'; 1 << 16]).ok()).sum();
        unread.shutdown(std::net::Shutdown::Write).unwrap();
        std::thread::sleep(Duration::from_secs(5));
        converse(idle, "still here");
        assert!(std::io::read_to_string(unread).unwrap().ends_with(&format!("x got {sent}")));
    }
}

/// A stream from host 3 to host 1, which can reach each other only through the relay on host 2.
struct Relayed {
    subscriber: Process,
    publisher: Process,
    _counter: Counter,
    _relay: Process,
    lan: Lan,
}

impl Relayed {
    fn start(site: &mut Site, settings: &str) -> Self {
        let lan = Lan::new(site, 3, "10.7.0.1");
        site.append("a.toml", &format!("[relay]\ndirect = false\n{settings}"));
        let relay = lan.relay(site, 2, "--xdp off");
        let mut publisher = lan.spawn(site, 3, "pub --via relay");
        let counter = Counter::start(&mut publisher, "/count");
        let subscriber = lan.spawn(site, 1, "sub /count");
        assert_flowing(&subscriber);
        Self { subscriber, publisher, _counter: counter, _relay: relay, lan }
    }
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn both_ends_of_a_relayed_session_notice_an_outage() {
    let mut site = site();
    let relayed = Relayed::start(&mut site, "");
    relayed.lan.part(1, 2);
    relayed.subscriber.says("gap in /count");
    relayed.subscriber.says("silent for 12s");
    assert!(relayed.publisher.says("lost a subscriber").contains("silent for 12s"));
    relayed.lan.mend();
    let before = relayed.subscriber.out.lock().len();
    eventually("it flows again", || relayed.subscriber.out.lock().len() > before + 20);
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn a_relayed_stream_that_may_wait_goes_on_as_soon_as_an_outage_ends() {
    let mut site = site();
    let relayed = Relayed::start(&mut site, "silence = '1m'\n[subscriber]\nsilence = '1m'");
    relayed.lan.drop_at(1, "ip protocol udp drop");
    // It counts the packets of the kind that holds data. The outage ends just after one, when the
    // next would be furthest off.
    relayed.lan.drop_at(2, "ip saddr 10.7.0.3 ip protocol udp @th,224,8 1 counter");
    std::thread::sleep(Duration::from_secs(10));
    let sent = || relayed.lan.host(2).run("nft list ruleset").unwrap();
    let before = sent();
    eventually("the publisher sends again", || sent() != before);
    relayed.lan.mend();
    let mended = Instant::now();
    assert_flowing(&relayed.subscriber);
    assert!(mended.elapsed() < Duration::from_secs(8), "QUIC's own timer would take longer");
}
