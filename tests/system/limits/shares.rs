//! What a publisher or a broker lets strangers, one principal, and all its clients together make it hold.

use super::{assert_holds, deep_wildcard, refusal, site, subscribe, within};
use crate::broker::{converse, expose, greeted};
use crate::harness::proxy::Proxy;
use crate::harness::raw::{Raw, encoded};
use crate::harness::{Process, Site, eventually};
use rustix::process::Signal;
use tautline::Driver;
use tautline_protocol::message::control::Offer;
use tautline_protocol::message::session::{Ask, Grant, ToPublisher, ToSubscriber};

/// A secure cluster in which `feed` publishes `/a` with these settings.
fn secure(settings: &str) -> (Site, [Process; 2]) {
    let mut site = Site::new(Driver::Auto);
    let rules = r#"rule = [{ path = "/", who = ["feed", "greedy", "modest"], allow = "all" }]"#;
    site.secure(&["feed", "greedy", "modest"], rules);
    site.append("feed.toml", &format!("[publisher]\n{settings}"));
    site.append("control.toml", "grant_lifetime = '1h'");
    let control = site.start_control("--config control.toml");
    let publisher = site.publish("--config feed.toml", "/a|u8|1");
    (site, [control, publisher])
}

fn offer_for(site: &Site, client: &str) -> Offer {
    Raw::control(site, client).resolve("/a").offers.remove(0)
}

fn with_grant(site: &Site, client: &str, offer: &Offer) -> Raw {
    let mut session = Raw::session(site, client, offer);
    session.send(&ToPublisher::from(Ask::Grant(offer.grant.clone().unwrap())));
    session
}

#[track_caller]
fn assert_serves_others(site: &Site) {
    assert_eq!(site.run("get /a --config modest.toml").succeeds(), ["/a|u8|1"]);
}

#[test]
fn sessions_without_a_grant_hold_little_and_take_no_seat() {
    within(256, || {
        let (site, [_control, publisher]) = secure("max_subscribers = 4");
        let offer = offer_for(&site, "greedy");
        let stranger = || Raw::session(&site, "greedy", &offer);
        let before = publisher.kib("VmHWM");

        let mut asking = stranger();
        asking.flood((0..20).map(|n| subscribe(n, deep_wildcard(n))));
        assert_holds(refusal(&mut asking), "no grant was presented");
        assert!(stranger().flood((0..).map(|n| subscribe(n, deep_wildcard(n)))) > 0);

        let grant = Grant { permissions: vec![0; 1_000_000], ..Grant::default() };
        let most_of_a_grant = encoded(&ToPublisher::from(Ask::Grant(grant)))[..990_000].to_vec();
        let mut crowd: Vec<_> = (0..100).map(|_| stranger()).collect();
        for session in &mut crowd {
            session.flood([most_of_a_grant.clone()].into_iter());
        }
        assert_serves_others(&site);
        assert!(publisher.kib("VmHWM") < before + (64 << 10), "they have sent 100 MB");
    });
}

#[test]
fn one_principal_cannot_take_every_seat() {
    within(256, || {
        let (site, _processes) = secure("max_subscribers = 4");
        let offer = offer_for(&site, "greedy");
        let mut seated: Vec<_> = (0..3).map(|_| with_grant(&site, "greedy", &offer)).collect();
        for session in &mut seated {
            session.flood([subscribe(1, "/a".into())].into_iter());
            assert!(session.next::<ToSubscriber>().is_some());
        }
        assert_holds(refusal(&mut with_grant(&site, "greedy", &offer)), "share of 3");
        assert_serves_others(&site);
        seated.pop();
        eventually("a seat is given back", || {
            site.run("get /a --config greedy.toml").code == Some(0)
        });
    });
}

#[test]
fn one_principals_wildcards_end_at_its_share_over_all_its_sessions() {
    within(256, || {
        let (site, _processes) = secure("max_bytes = 16_000_000");
        let offer = offer_for(&site, "greedy");
        // Each counts as 66 KB.
        let hold = |count| {
            let mut session = with_grant(&site, "greedy", &offer);
            session.flood((0..count).map(|n| subscribe(n, deep_wildcard(n))));
            session
        };
        let mut first = hold(120);
        assert_eq!(std::iter::from_fn(|| first.next::<ToSubscriber>()).take(120).count(), 120);
        assert_holds(refusal(&mut hold(120)), "share of 12000000");
        assert_serves_others(&site);
    });
}

#[test]
fn the_backlogs_of_frozen_subscribers_share_one_total() {
    within(1024, || {
        let (site, _control) =
            site("publisher = { max_bytes = 16_000_000, flush_timeout = '300ms' }");
        let mut publisher = site.publish("--config limits.toml", "/bulk|string|\n/count|u64|0");
        let frozen: Vec<_> = (0..16).map(|_| site.spawn("sub /bulk")).collect();
        for subscriber in &frozen {
            subscriber.prints("/bulk");
            subscriber.signal(Signal::STOP);
        }
        let healthy = site.spawn("sub /count");
        healthy.prints("/count|u64|0");
        let bulk = format!("/bulk|string|{}", "x".repeat(5_000));
        (0..4000).for_each(|_| publisher.send(&bulk));
        publisher.send("/count|u64|1");
        healthy.prints("/count|u64|1");
        publisher.says("evicted");
        assert!(publisher.kib("VmHWM") < 128 << 10, "16 whole backlogs would take 256 MiB");
    });
}

#[test]
fn subscribers_that_read_are_not_evicted_when_a_burst_exceeds_the_total() {
    within(1024, || {
        let (site, _control) = site("publisher = { max_bytes = 2_000_000, flush_timeout = '2s' }");
        let listen = format!("{}:4100", site.host);
        let proxy = Proxy::to(&listen);
        proxy.limit_rate(2 << 20);
        let options =
            format!("--config limits.toml --listen {listen} --advertise {}", proxy.address);
        let mut publisher = site.publish(&options, "/bulk|string|");
        let subscribers = [(); 2].map(|()| site.spawn("sub /bulk --route tcp"));
        for subscriber in &subscribers {
            subscriber.prints("/bulk");
        }
        publisher.send(&format!("/bulk|string|{}", "x".repeat(14_000_000)));
        eventually("the burst is on its way", || proxy.bytes_seen() > 1 << 20);
        publisher.send("/bulk|string|last");
        for subscriber in &subscribers {
            subscriber.prints("/bulk|string|last");
        }
        assert!(!publisher.has_said("evicted"));
    });
}

#[test]
fn one_principal_cannot_take_all_the_tunnels_of_a_listener() {
    within(256, || {
        let mut site = Site::new(Driver::Auto);
        let rules = r#"members.broker = "site"
            rule = [{ path = "/", who = "authenticated", allow = "all" }]"#;
        site.secure(&["site", "greedy", "modest"], rules);
        site.append("site.toml", "[publisher]\nmax_subscribers = 4");
        let _control = site.start_control("--config control.toml");
        let _broker = site.serve("broker --config site.toml");
        let _exposed = expose(&site, "--config site.toml");
        let [(greedy, greedy_door), (_modest, modest_door)] = ["greedy", "modest"]
            .map(|name| site.serve(&format!("connect /echo --config {name}.toml")));

        let mut tunnels: Vec<_> = std::iter::from_fn(|| greeted(&greedy_door).ok()).collect();
        assert_eq!(tunnels.len(), 3);
        greedy.says("share of 3");
        converse(greeted(&modest_door).unwrap(), "room for me");
        converse(tunnels.remove(0), "goodbye");
        eventually("its place is given back", || greeted(&greedy_door).is_ok());
    });
}

#[test]
fn one_principal_cannot_take_all_of_a_brokers_connections() {
    within(256, || {
        let mut site = Site::new(Driver::Auto);
        let rules = r#"members.broker = "site"
            rule = [{ path = "/", who = "authenticated", allow = "all" }]"#;
        site.secure(&["site", "greedy", "modest"], rules);
        site.append("site.toml", "[broker]\nmax_connections = 11");
        let _control = site.start_control("--config control.toml");
        let (broker, _) = site.serve("broker --config site.toml --metrics 127.0.0.1:0");
        let _exposed = expose(&site, "--config site.toml");
        let [(greedy, greedy_door), (_modest, modest_door)] = ["greedy", "modest"]
            .map(|name| site.serve(&format!("connect /echo --config {name}.toml")));

        let tunnels: Vec<_> = std::iter::from_fn(|| greeted(&greedy_door).ok()).collect();
        assert_eq!(tunnels.len(), 4, "its share is 9 connections");
        greedy.says("as many listeners or tunnels as the broker allows");
        assert_eq!(broker.health(), "ok");
        let _last = greeted(&modest_door).unwrap();
        assert!(greeted(&modest_door).is_err());
        assert_holds(broker.health(), "no room");
    });
}
