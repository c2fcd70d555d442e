//! The edge cluster: routing, counting, and nodes that come and go.

use crate::harness::web::{Node, WebClient};
use crate::harness::{Counter, assert_flowing, events_until, eventually, numbers};
use rustix::process::Signal;
use serde_json::json;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use tautline::{Route, Subscriber};

const ADDRESSES: u64 = 200;

/// Publishes 1, 2, 3 and so on over the addresses, many at a time, while `meanwhile` runs. Then it
/// checks that `reader` got each address's numbers once and in order.
fn under_a_stream(writer: &Node, mut reader: WebClient, meanwhile: impl FnOnce(&dyn Fn())) {
    let (mut writer, stop, received) =
        (writer.client(&[]), AtomicBool::new(false), AtomicU64::new(0));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in (0..).take_while(|_| !stop.load(Relaxed)) {
                for at in 0..ADDRESSES {
                    writer.send_text(&json!({ "action": "publish", "payload": { "address": format!("/n/{at}"), "data": round } }).to_string());
                }
                (0..ADDRESSES).for_each(|_| assert_eq!(writer.read().unwrap()["payload"]["status"], 1));
            }
            writer.publish("/n/end", true);
        });
        let checker = scope.spawn(|| {
            let mut next = [0; ADDRESSES as usize];
            for notice in std::iter::repeat_with(|| reader.notice())
                .take_while(|notice| notice != "notify /n/end true")
            {
                let at: usize = notice.split([' ', '/']).nth(3).unwrap().parse().unwrap();
                assert_eq!(notice, format!("notify /n/{at} {}", next[at]));
                next[at] += 1;
                received.fetch_add(1, Relaxed);
            }
            assert!(next.iter().all(|&count| count == next[0]));
        });
        let flows = || {
            let before = received.load(Relaxed);
            eventually("the stream flows", || {
                received.load(Relaxed) > before + 5 * ADDRESSES || checker.is_finished()
            });
        };
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            (flows(), meanwhile(&flows), flows())
        }));
        stop.store(true, Relaxed);
        outcome.unwrap();
    });
}

on_both_drivers! {
    fn wildcards_match_across_edges_and_an_acknowledged_subscription_misses_nothing(site) {
        let _control = site.start_control("");
        let [a, b, _search] = site.edges(["--role edge", "", "--role search"]);
        let (mut writer, mut reader) = (a.client(&[]), b.client(&["/1/*", "/deep/**"]));
        for address in ["/1", "/1/a/2", "/1/a", "/deep", "/deep/a/b/c"] {
            writer.publish(address, 1);
        }
        assert_eq!([reader.notice(), reader.notice()], ["notify /1/a 1", "notify /deep/a/b/c 1"]);
        for n in 0..50 {
            let address = format!("/fresh/{n}");
            reader.succeeds("subscribe", json!({ "address": address }));
            (1..=2).for_each(|data| writer.publish(&address, data));
            assert_eq!([reader.notice(), reader.notice()], [1, 2].map(|data| format!("notify {address} {data}")));
        }
        reader.succeeds("unsubscribe", json!({ "address": "/1/*" }));
        writer.publish("/1/a", 2);
        reader.succeeds("subscribe", json!({ "address": "/*/*/2" }));
        assert_eq!(reader.notice(), "notify /1/a/2 1", "the last value stays while its publisher is connected");
        drop(writer);
        while reader.notice() != "unpublished /1/a/2" {}
    }

    fn it_is_one_namespace(site) {
        let _control = site.start_control("");
        let [a, b, _c] = site.edges([""; 3]);
        let _direct = site.publish("", "WRITE|/direct\n/direct|u8|1");
        let _fed = site.publish("--via edge", "WRITE|/fed\n/fed|u8|2");
        let mut script = a.client(&[]);
        script.publish("/script", "three");
        eventually("all are listed", || site.run("ls /").out == ["/direct", "/fed", "/script"]);
        for route in ["", "--route edge"] {
            assert_eq!(site.run(&format!("get /* {route}")).succeeds(), ["/direct|u8|1", "/fed|u8|2", "/script|string|three"]);
        }
        let (subscriber, mut updates) = site.subscriber();
        let _script = subscriber.subscribe("/script").unwrap();
        events_until(&mut updates, "three");
        script.publish("/script", "four");
        events_until(&mut updates, "four");

        let mut other = b.client(&[]);
        assert_eq!(other.succeeds("list", json!({}))["addresses"], json!(["/direct", "/fed", "/script"]));
        for path in ["/direct", "/fed"] {
            assert_eq!(other.succeeds("write", json!({ "address": path, "data": "new" }))["data"], "new");
            assert_eq!(site.run(&format!("write {path} 7 --type u8 --route edge")).succeeds(), [format!("{path}|u8|7")]);
        }
        other.fails("write", json!({ "address": "/script", "data": 1 }), "does not accept writes");
    }

    fn a_thousand_equal_subscriptions_cause_one_broadcast_and_one_upstream_subscription(site) {
        let _control = site.start_control("");
        let [a, b, c] = site.edges([""; 3]);
        let publisher = site.publisher();
        let price = publisher.publish("/market/price", 1u8).unwrap();
        publisher.registered().wait().unwrap();
        let mut clients: Vec<_> = (0..250).map(|_| a.client(&["/market/*"; 4])).collect();
        let mut batch = publisher.batch();
        batch.update(&price, 2u8).and_then(|()| batch.flush()).unwrap();
        for client in &mut clients {
            assert_eq!([client.notice(), client.notice()], ["notify /market/price 1", "notify /market/price 2"]);
        }
        let entries = || [&a, &b, &c].map(|node| node.process.metric("edge_table_entries"));
        assert_eq!((a.process.metric("edge_broadcasts_total"), price.subscribers(), entries()), (1, 1, [1; 3]));
        let late = site.edge("");
        eventually("a node that joins has the table", || late.process.metric("edge_table_entries") == 1);
        clients.clear();
        eventually("the last one to leave is broadcast", || (a.process.metric("edge_broadcasts_total"), price.subscribers(), entries()) == (2, 0, [0; 3]));
    }

    fn nodes_join_leave_and_die_under_a_stream_that_loses_nothing(site) {
        let _control = site.start_control("");
        let [a, b, c] = site.edges([""; 3]);
        under_a_stream(&a, b.client(&["/n/*"]), |flows| {
            let d = site.edge("");
            eventually("the ring has grown", || a.process.metric("edge_ring_nodes") == 4);
            flows();
            let share = d.process.metric("edge_cached_addresses");
            assert!((ADDRESSES / 10..ADDRESSES * 2 / 5).contains(&share), "the fourth node has {share} of {ADDRESSES} addresses");
            c.process.signal(Signal::TERM);
            c.process.wait().succeeds();
            flows();
            // It only searches for this stream, and what it has not acknowledged is sent again.
            d.process.signal(Signal::KILL);
        });
    }

    fn clients_of_a_killed_edge_are_told_of_the_gap_and_fail_over(site) {
        let _control = site.start_control("");
        let [doomed] = site.edges([""]);
        let mut fed = site.publish("--via edge", "/fed|u64|0");
        let mut direct = site.publish("", "/direct|u64|0");
        let _counters = [Counter::start(&mut fed, "/fed"), Counter::start(&mut direct, "/direct")];
        let subscribers = ["/fed", "/direct"].map(|path| site.spawn(&format!("sub {path} --route edge")));
        subscribers.iter().for_each(assert_flowing);
        let mut script = doomed.client(&[]);
        script.publish("/script", 1);
        let (b, _c) = (site.edge(""), site.edge(""));
        eventually("the nodes are linked", || b.process.metric("edge_nodes") == 3);
        let mut watcher = b.client(&["/script"]);
        assert_eq!(watcher.notice(), "notify /script 1");
        assert!(site.run("route /direct --route edge").succeeds().concat().contains("in use edge"));
        let _held = doomed.client(&["/only/here"]);

        doomed.process.signal(Signal::KILL);
        assert_eq!(watcher.notice(), "gap /script");
        for subscriber in &subscribers {
            subscriber.says("gap in");
            let before = subscriber.out.lock().len();
            eventually("values flow again", || subscriber.out.lock().len() > before + 50);
            assert!(numbers(&subscriber.out.lock()).is_sorted());
        }
        assert!(!site.run("route /direct --route edge").succeeds().concat().contains(&format!("{} ->", doomed.address)));
        eventually("the dead edge's entries go", || b.process.metric("edge_table_entries") == 3);
    }

    fn a_stalled_client_delays_no_other_and_is_told_of_the_gap(site) {
        let _control = site.start_control("");
        let [a, b, _c] = site.edges([""; 3]);
        let (mut writer, mut stalled, mut reader) = (a.client(&[]), b.client(&["/big"]), b.client(&["/big"]));
        let (subscriber, mut unread) = Subscriber::new(&site.config().route(Route::Edge)).unwrap();
        let native = subscriber.subscribe("/big").unwrap();
        writer.publish("/big", 0);
        assert_eq!(reader.notice(), "notify /big 0");
        native.established().wait().unwrap();
        let (padding, before) = ("x".repeat(100_000), b.process.kib("RssAnon"));
        for n in 0..600 {
            writer.publish("/big", format!("{n} {padding}"));
            assert!(reader.notice().starts_with(&format!("notify /big \"{n} ")));
        }
        writer.publish("/big", "last");
        assert!(b.process.kib("RssAnon") < before + 48_000);
        while stalled.notice() != "gap /big" {}
        assert_eq!(stalled.notice(), "notify /big \"last\"");
        assert!(events_until(&mut unread, "last").contains(&"gap /big".into()));
    }
}
