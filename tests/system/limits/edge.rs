//! What publishers and native subscribers can make an edge hold.

use super::subscriber::pose_as_publisher;
use super::{assert_holds, deep_wildcard, long_path, refusal, report, session, site, size};
use super::{subscribe, within, write};
use crate::harness::raw::{Raw, announced, told, update};
use crate::harness::web::Node;
use crate::harness::{Site, eventually};
use rustix::process::Signal;
use serde_json::json;
use std::iter::repeat_n;
use tautline_protocol::message::Empty;
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::message::session::{Ask, Subscribe, Tell, ToPublisher, ToSubscriber};

#[track_caller]
pub fn assert_serves(edge: &Node) {
    let mut client = edge.client(&["/alive"]);
    client.publish("/alive", 1);
    assert_eq!(client.notice(), "notify /alive 1");
}

/// Subscribes, some at a time, until one is refused. Gives how many were not, and why.
fn subscribe_all(session: &mut Raw, patterns: impl Iterator<Item = String>) -> (usize, String) {
    let (mut asks, mut served) = (patterns.map(|pattern| subscribe(1, pattern)), 0);
    loop {
        let some: Vec<_> = asks.by_ref().take(128).collect();
        session.0.send_bytes(&some.concat()).unwrap();
        let told = std::iter::from_fn(|| session.next::<ToSubscriber>().unwrap().tell);
        let answer = |tell| if let Tell::Subscribed(answer) = tell { Some(answer) } else { None };
        let refusals: Vec<_> =
            told.filter_map(answer).take(some.len()).filter_map(|answer| answer.refusal).collect();
        served += some.len() - refusals.len();
        if some.is_empty() || !refusals.is_empty() {
            return (served, refusals.first().map_or(String::new(), ToString::to_string));
        }
    }
}

/// A publisher of `/knob` at the edge.
fn feed_with_knob(site: &Site, edge: &Node) -> Raw {
    let mut feed = Raw::feed(site, &edge.address, 0);
    feed.0.send_bytes(&announced(1, "/knob", ())).unwrap();
    eventually("it is published", || site.run("ls /knob").code == Some(0));
    feed
}

#[test]
fn a_path_past_max_paths_is_refused() {
    within(size(256, 14_000), || {
        let limit = size(1 << 10, 1 << 24);
        let (site, _control) = site(&format!("edge.max_paths = {limit}"));
        let edge = site.edge("--config limits.toml");
        let mut feed = Raw::feed(&site, &edge.address, 0);
        for start in (1..=limit).step_by(1024) {
            let some =
                (start..start + 1024).flat_map(|id| announced(id, &format!("/p/{id:08}"), ()));
            feed.0.send_bytes(&some.collect::<Vec<_>>()).unwrap();
        }
        eventually("it is full", || {
            edge.process.metric("edge_published_paths") == u64::from(limit)
        });
        edge.client(&[]).fails("publish", json!({ "address": "/c", "data": 1 }), "as many paths");
        report("edge", Some(&edge.process));
        feed.0.send_bytes(&announced(limit + 1, "/c", ())).unwrap();
        feed.ends();
        assert_serves(&edge);
    });
}

#[test]
fn values_past_max_bytes_are_refused_and_those_that_do_not_grow_are_not() {
    within(256, || {
        let (site, _control) = site("edge.max_bytes = 16_777_216");
        let edge = site.edge("--config limits.toml");
        let large: fn(u32) -> Vec<u8> = |id| announced(id, &format!("/p/{id}"), vec![0u8; 1 << 20]);
        let growing =
            |id| [announced(id, &format!("/p/{id}"), ()), update(id, vec![0u8; 1 << 20])].concat();
        let long = |id| announced(id, &long_path("/p", id), ());
        for (items, count) in [(large, 512), (growing, 512), (long, 1 << 17)] {
            let mut feed = Raw::feed(&site, &edge.address, 0);
            assert!(feed.flood((1..=count).map(items)) < count as usize);
            feed.ends();
        }
        let (mut client, text) = (edge.client(&[]), "x".repeat(1 << 20));
        (0..15).for_each(|n| client.publish(&format!("/p/{n}"), &*text));
        client.fails("publish", json!({ "address": "/p/last", "data": text }), "edge.max_bytes");
        client.publish("/p/0", &*text);
        drop(client);
        eventually("they are gone", || edge.process.metric("edge_published_paths") == 0);

        // Each earlier publisher of an address has its last value kept.
        let mut clients: Vec<_> = (0..20).map(|_| edge.client(&[])).collect();
        let payload = json!({ "address": "/shared", "data": text });
        let answers = clients.iter_mut().map(|one| one.ask("publish", json!({}), payload.clone()));
        assert_eq!(answers.filter(|answer| answer["status"] == 1).count(), 15);
        drop(clients);

        // Even a short value makes the edge keep a copy of the long one that it displaces.
        let (mut first, mut second) = (edge.client(&[]), edge.client(&[]));
        eventually("they are gone", || edge.process.metric("edge_published_bytes") == 0);
        for address in (0..15).map(|n| format!("/p/{n}")) {
            second.publish(&address, 1);
            first.publish(&address, &*text);
        }
        second.fails("publish", json!({ "address": "/p/0", "data": 2 }), "edge.max_bytes");
        drop(second);
        eventually("it has left", || edge.process.metric("edge_clients") == 1);
        assert!(edge.process.metric("edge_published_bytes") < 16 << 20);
        drop(first);
        eventually("all is gone", || edge.process.metric("edge_published_bytes") == 0);
    });
}

#[test]
fn a_native_client_is_refused_past_the_memory_of_its_patterns() {
    within(size(256, 2048), || {
        let ((site, _control), tried) = (site(""), size(128, 4096));
        let edge = site.edge("");
        let mut greedy = Raw::edge(&site, &edge.address, Purpose::Mirror);
        let (served, reason) = subscribe_all(&mut greedy, (0..tried).map(deep_wildcard));
        assert_eq!(served, tried.min(4064), "{reason}");
        assert_serves(&edge);
        report("edge", Some(&edge.process));
    });
}

/// A node tells another of all its patterns in one message.
#[test]
fn the_patterns_of_all_clients_stay_few_enough_for_a_new_node_to_link() {
    within(size(256, 4096), || {
        let ((site, _control), tried) = (site("edge.node_timeout = '1m'"), size(128, 25_000));
        let edge = site.edge("--config limits.toml");
        let mut clients = [(); 3].map(|()| Raw::edge(&site, &edge.address, Purpose::Mirror));
        let served = clients.iter_mut().zip(["/a", "/b", "/c"]).map(|(client, root)| {
            subscribe_all(client, (0..tried).map(|n| long_path(root, format!("{n:05}")))).0
        });
        assert_eq!(served.sum::<usize>(), (3 * tried).min((240 << 20) / (4078 + 4)));
        let late = site.edge("--config limits.toml");
        eventually("they are linked", || late.process.metric("edge_table_entries") >= 384);
        let mut publisher = late.client(&[]);
        publisher.publish(&long_path("/a", "00000"), 1);
        let mut told = std::iter::from_fn(|| clients[0].next::<ToSubscriber>()?.tell);
        assert!(told.any(|tell| matches!(tell, Tell::Announce(_))));
        report("edge", Some(&edge.process));
    });
}

#[test]
fn publishers_are_not_read_while_the_cluster_does_not_acknowledge() {
    within(128, || {
        let (site, _control) = site("edge.node_timeout = '1h'");
        let [edge, search] =
            site.edges(["--config limits.toml --role edge", "--config limits.toml --role search"]);
        let mut feed = feed_with_knob(&site, &edge);
        search.process.signal(Signal::STOP);
        assert!(feed.fill(repeat_n(update(1, vec![0u8; 1 << 16]), 4096)) < 1024);
        search.process.signal(Signal::CONT);
        assert_serves(&edge);
    });
}

#[test]
fn writes_to_a_publisher_that_does_not_read_are_refused() {
    within(640, || {
        let (site, _control) = site("");
        let edge = site.edge("");
        let (mut feed, mut writer) = (feed_with_knob(&site, &edge), session(&site, "", "/knob"));
        let beating = |_: &Vec<u8>| feed.0.send_bytes(&told(Tell::Heartbeat(Empty {}))).unwrap();
        writer.flood(repeat_n(write("/knob", 1 << 20), 300).inspect(beating));
        assert_holds(refusal(&mut writer), "too many writes");
        assert_serves(&edge);

        // It leaves, and keeps its connection open without reading.
        feed.send(&ToSubscriber::from(Tell::Goodbye(Empty {})));
        eventually("the writes are dropped", || feed.0.socket().take_error().unwrap().is_some());
    });
}

/// A writer may leave before its answer, so the limit for each writer does not bound these.
#[test]
fn writes_to_a_publisher_that_does_not_answer_are_refused() {
    within(256, || {
        let ((site, _control), tried) = (site(""), size(2, 17));
        let (edge, accept) = (site.edge(""), pose_as_publisher(&site, "/direct"));
        let (mut feed, mut direct) = (Some(feed_with_knob(&site, &edge)), None);
        for round in 0..tried {
            let mirror = Raw::edge(&site, &edge.address, Purpose::Mirror);
            for (mut writer, path, publisher) in [
                (session(&site, "", "/knob"), "/knob", &mut feed),
                (mirror, "/direct", &mut direct),
            ] {
                writer.0.send_bytes(&write(path, 0).repeat(4096)).unwrap();
                if round == 16 {
                    assert_holds(refusal(&mut writer), "too many writes");
                    continue;
                }
                let publisher = publisher.get_or_insert_with(&accept);
                publisher.send(&ToSubscriber::from(Tell::Heartbeat(Empty {})));
                let asks = std::iter::from_fn(|| publisher.next::<ToPublisher>()?.ask);
                let is_write = |ask: &_| matches!(ask, Ask::Write(_));
                assert_eq!(asks.filter(is_write).take(4096).count(), 4096);
            }
        }
        assert_serves(&edge);
        report("edge", Some(&edge.process));
    });
}

#[test]
fn addresses_that_have_come_and_gone_are_not_all_remembered() {
    within(size(256, 512), || {
        let (site, _control) = site("");
        let edge = site.edge("");
        let (mut watcher, mut feed) = (edge.client(&[]), Raw::feed(&site, &edge.address, 0));
        // It reads nothing, and its edge keeps the values all the same.
        let mut stopped = Raw::edge(&site, &edge.address, Purpose::Mirror);
        stopped.send(&ToPublisher::from(Ask::Subscribe(Subscribe {
            request: 1,
            pattern: "/p/*".into(),
            conflate: true,
        })));
        watcher.succeeds("subscribe", json!({ "address": "/last" }));
        for n in 0..size(1 << 8, 1 << 18) {
            let items = [announced(1, &long_path("/p", n), ()), told(Tell::Unpublished(1))];
            feed.0.send_bytes(&items.concat()).unwrap();
        }
        feed.0.send_bytes(&announced(1, "/last", 1u8)).unwrap();
        assert_eq!(watcher.notice(), "notify /last 1");
        report("edge", Some(&edge.process));
    });
}
