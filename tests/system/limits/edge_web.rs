//! What web clients can make an edge hold.

use super::control::{add, register};
use super::edge::assert_serves;
use super::publisher::{take_events, with_knob};
use super::{assert_holds, assert_is_closed, deep_wildcard, long_path, report, site, size, within};
use crate::harness::raw::{Raw, connect, told};
use crate::harness::web::WebClient;
use crate::harness::{PATIENCE, Site, eventually};
use rustix::process::Signal;
use serde_json::json;
use std::io::Write;
use std::time::{Duration, Instant};
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::message::session::Tell;

/// Subscribes, some at a time, and counts those that are granted.
fn subscribe_all(client: &mut WebClient, patterns: Vec<String>) -> usize {
    let granted = patterns.chunks(256).map(|some| {
        for address in some {
            client.request("subscribe", json!({}), json!({ "address": address }));
        }
        let answers = some.iter().map(|_| client.read().unwrap()["payload"].take());
        let reasons = answers.filter_map(|answer| answer["reason"].as_str().map(String::from));
        some.len() - reasons.map(|reason| assert_holds(reason, "as many subscriptions")).count()
    });
    granted.sum()
}

#[test]
fn a_connection_past_max_clients_is_closed() {
    within(size(256, 4096), || {
        let limit = size(20, 16_384);
        let (site, _control) = site(&format!("edge.max_clients = {limit}"));
        let edge = site.edge("--config limits.toml");
        let held: Vec<_> = (0..limit).map(|_| edge.client(&[])).collect();
        assert!(edge.connect(None).is_err());
        report("edge", Some(&edge.process));
        drop(held);
        eventually("there is room again", || edge.connect(None).is_ok());
    });
}

#[test]
fn a_request_or_a_message_past_its_size_closes_the_connection() {
    within(128, || {
        let (site, _control) = site("");
        let edge = site.edge("");
        for (mut client, bytes) in
            [(edge.connect(None).unwrap(), 64 << 10), (edge.client(&[]), 4 << 20)]
        {
            client.try_send_text(&" ".repeat(bytes + 1));
            assert!(client.read().is_none());
        }
        let mut long = connect(edge.url.split('/').nth(2).unwrap());
        let _ = long.write_all(format!("GET /{}", "a".repeat(20_000)).as_bytes());
        assert_is_closed(&long);
        let mut client = edge.client(&[]);
        client.send_text(&json!({ "tx": "x".repeat(256), "action": "list" }).to_string());
        assert_holds(client.read().unwrap(), "256 bytes");
    });
}

/// An edge passes credentials on, and its own connection to the control plane has a limit too.
#[test]
fn a_huge_credential_fails_only_its_own_login() {
    within(128, || {
        let (site, _control) = site("");
        let edge = site.edge("");
        let mut client = edge.client(&[]);
        let huge = "x".repeat(1 << 20);
        for payload in [json!({ "token": huge }), json!({ "user": "a", "password": huge })] {
            client.fails("authenticate", payload, "credential is longer");
        }
        let mut feed = Raw::edge(&site, &edge.address, Purpose::Feed);
        feed.flood([told(Tell::Token(huge[8..].into()))].into_iter());
        feed.ends();
        assert_serves(&edge);
    });
}

#[test]
fn the_silent_and_those_who_do_not_log_in_are_closed() {
    within(128, || {
        let (site, _control) = site("");
        let edge = site.edge("");
        let start = Instant::now();
        let stranger = edge.connect(None).unwrap();
        let feed = Raw::feed(&site, &edge.address, 0);
        let client = edge.client(&[]);
        // Reading the socket itself answers no ping.
        for (socket, seconds) in
            [(stranger.socket(), 10), (feed.0.socket(), 12), (client.socket(), 90)]
        {
            socket.set_read_timeout(Some(Duration::from_secs(seconds + 10))).unwrap();
            assert_is_closed(socket);
            assert!((seconds..seconds + 20).contains(&start.elapsed().as_secs()), "{seconds}");
        }
    });
}

#[test]
fn password_logins_are_few_at_an_edge_and_fewer_for_a_name() {
    within(256, || {
        let (open, _control) = site("");
        let (edge, password) = (open.edge(""), json!({ "user": "a", "password": "b" }));
        let mut hurried = edge.client(&[]);
        assert!((0..2000).any(|_| {
            let answer = hurried.ask("authenticate", json!({}), password.clone());
            answer["reason"].as_str().unwrap().contains("too many logins")
        }));

        let mut secure = Site::new(tautline::Driver::Auto);
        secure.secure(
            &["e"],
            "members.edge = 'e'\nrule = [{ path = '/', who = 'e', allow = 'all' }]",
        );
        let _control = secure.start_control("--config control.toml");
        let edge = secure.edge("--config e.toml");
        let mut guesser = edge.connect(None).unwrap();
        (0..5).for_each(|_| guesser.fails("authenticate", password.clone(), "is wrong"));
        guesser.fails("authenticate", password, "wait a minute");
    });
}

#[test]
fn subscriptions_are_refused_by_count_and_by_memory() {
    within(size(256, 2048), || {
        let (site, _control) = site("");
        let edge = site.edge("");
        let (paths, wildcards) = size((512, 64), (65_537, 65_536));
        let granted =
            subscribe_all(&mut edge.client(&[]), (0..paths).map(|n| format!("/{n}")).collect());
        assert_eq!(granted, paths.min(65_536));
        let granted =
            subscribe_all(&mut edge.client(&[]), (0..wildcards).map(deep_wildcard).collect());
        assert_eq!(granted, wildcards.min(4064));
        assert_serves(&edge);
        report("edge", Some(&edge.process));
    });
}

#[test]
fn a_client_is_not_read_while_too_many_of_its_requests_are_unanswered() {
    within(128, || {
        let (site, _control) = site("edge.node_timeout = '1h'");
        let [edge, search] =
            site.edges(["--config limits.toml --role edge", "--config limits.toml --role search"]);
        let mut client = edge.client(&[]);
        search.process.signal(Signal::STOP);
        for n in 0..1100 {
            client.request("publish", json!({}), json!({ "address": format!("/{n}"), "data": 1 }));
        }
        let taken = || edge.process.metric("edge_published_paths");
        eventually("it has read what it will", || taken() >= 1024);
        std::thread::sleep(Duration::from_millis(500));
        assert_eq!(taken(), 1024);
        search.process.signal(Signal::CONT);
        for _ in 0..1100 {
            assert_eq!(client.read().unwrap()["payload"]["status"], 1);
        }
    });
}

#[test]
fn writes_count_among_those_requests_until_they_are_overdue() {
    within(128, || {
        let (site, _control) = site("");
        let edge = site.edge("");
        let (publisher, _knob) = with_knob(&site.config());
        let mut client = edge.client(&[]);
        let start = Instant::now();
        for _ in 0..1100 {
            client.request("write", json!({}), json!({ "address": "/knob", "data": 1 }));
        }
        let held: Vec<_> = (0..1025).map(|_| publisher.recv_timeout(PATIENCE).unwrap()).collect();
        assert!(start.elapsed() >= Duration::from_millis(500));
        assert_eq!(take_events(&publisher, 75).len(), 75);
        drop(held);
        for _ in 0..1100 {
            assert_eq!(client.read().unwrap()["payload"]["status"], 1);
        }
    });
}

#[test]
fn listings_that_a_client_does_not_read_do_not_pile_up() {
    within(128, || {
        let (site, _control) = site("");
        let (edge, mut owner) = (site.edge(""), Raw::control(&site, ""));
        owner.ask(register(1));
        owner.ask(add((0..200).map(|n| long_path("/p", n))));
        let mut stopped = edge.client(&[]);
        (0..1000).for_each(|_| _ = stopped.request("list", json!({}), json!({ "address": "/p" })));
        // These wait behind whatever the edge has asked the control plane for.
        let mut other = edge.client(&[]);
        (0..50).for_each(|_| _ = other.succeeds("list", json!({ "address": "/" })));
        for _ in 0..30 {
            assert_eq!(
                stopped.read().unwrap()["payload"]["addresses"].as_array().unwrap().len(),
                200
            );
        }
    });
}

#[test]
fn listings_fail_while_too_many_have_been_abandoned() {
    within(128, || {
        let (site, control) = site("resolver.timeout = '1h'");
        let edge = site.edge("--config limits.toml");
        let (leavers, mut last): (Vec<_>, _) =
            ((0..342).map(|_| edge.client(&[])).collect(), edge.client(&[]));
        control.signal(Signal::STOP);
        for mut leaver in leavers {
            (0..3).for_each(|_| _ = leaver.request("list", json!({}), json!({})));
            // This answer shows that the listings have been read.
            leaver.fails("unsubscribe", json!({ "address": "/a" }), "not subscribed");
        }
        eventually("they have left", || edge.process.metric("edge_clients") == 1);
        last.fails("list", json!({}), "too many listings");
        control.signal(Signal::CONT);
        eventually("there is room again", || last.ask("list", json!({}), json!({}))["status"] == 1);
    });
}

#[test]
fn a_client_that_does_not_read_misses_changes_and_is_closed_once_it_is_owed_too_much() {
    within(size(128, 1024), || {
        let (site, _control) = site("");
        let edge = site.edge("");
        // Each of these patterns matches every address.
        let pattern = |bits: u32| {
            let segments = (0..10).map(|at| if bits >> at & 1 == 0 { "/a" } else { "/*" });
            segments.chain(["/*"]).collect::<String>()
        };
        let (mut stopped, mut publisher) = (edge.client(&["/bulk"]), edge.client(&[]));
        subscribe_all(&mut stopped, (0..size(16, 1024)).map(pattern).collect());
        let bulk = "x".repeat(1 << 20);
        (0..24).for_each(|_| publisher.publish("/bulk", &*bulk));
        let start = Instant::now();
        (0..size(16, 1025)).for_each(|n| publisher.publish(&format!("{}/{n}", "/a".repeat(10)), 1));
        eventually("the right clients are left", || {
            edge.process.metric("edge_clients") == size(2, 1)
        });
        assert_serves(&edge);
        assert!(
            start.elapsed() < Duration::from_secs(30),
            "dropping its patterns stalled the edge"
        );
        let mut notices = std::iter::from_fn(|| stopped.read());
        assert_eq!(notices.any(|notice| notice["action"] == "gap"), size(true, false));
        report("edge", Some(&edge.process));
    });
}
