//! Each end of an edge's connections notices that the other has died, and takes no slow one for dead.

use super::site;
use crate::edge_web::browse;
use crate::harness::hosts::{Host, on};
use crate::harness::web::Node;
use crate::harness::{Counter, Process, Site, eventually};
use rustix::process::Signal;
use serde_json::json;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tautline::{Driver, Publisher, Route};
use xtask::shell::command;

/// Within which a death is noticed.
const PROMISED: Duration = Duration::from_secs(15);
/// With time for a busy host, where the log gives the limit itself.
const ALLOWED: Duration = Duration::from_secs(35);

#[test]
fn idle_busy_and_blocked_publishers_move_on_from_a_stopped_edge() {
    let (site, _control) = site();
    let first = site.edge("");
    let options = format!("-v --via edge --metrics {}:0", site.host);
    let idle = site.publish(&options, "/idle|u8|1");
    let mut busy = site.publish(&options, "/busy|u64|0");
    let _counter = Counter::start(&mut busy, "/busy");
    let blocked = Publisher::new(&site.config().via(Route::Edge)).unwrap();
    let bulk = blocked.publish("/bulk", ()).unwrap();
    blocked.registered().wait().unwrap();
    let second = site.edge("");
    assert_eq!(idle.health(), "ok");

    first.process.signal(Signal::STOP);
    let start = Instant::now();
    let flusher = std::thread::spawn(move || {
        let mut batch = blocked.batch();
        for _ in 0..48 {
            batch.update(&bulk, vec![0u8; 1 << 20]).unwrap();
            batch.flush_timeout(Duration::from_secs(3600)).unwrap();
        }
        batch.update(&bulk, "last").unwrap();
        batch.flush().unwrap();
        (blocked, bulk)
    });
    for publisher in [&idle, &busy] {
        publisher.says(&format!("lost the edge at {}: it was silent for 10s", first.address));
    }
    assert!(start.elapsed() < ALLOWED);
    eventually("the flush goes on", || flusher.is_finished());
    eventually("all have moved", || second.process.metric("edge_published_paths") == 3);
    idle.says(&format!("publishing through the edge at {}", second.address));
    assert_eq!(second.client(&["/idle"]).notice(), "notify /idle 1");
    assert_eq!(idle.health(), "ok");
    assert_eq!(second.process.health(), "ok");

    drop(second);
    eventually("it fails", || {
        idle.health().contains("the publisher has no edge to publish through")
    });
}

#[test]
fn an_edge_gives_up_dead_clients_and_keeps_idle_slow_and_stalled_ones() {
    let (site, _control) = site();
    let edge = site.edge("");
    let idle_publisher = site.publish("--via edge", "/idle|u8|1");
    let dead_publisher = site.publish("--via edge", "/dead|u8|1");
    let mut writer = edge.client(&[]);
    let mut slow = edge.client(&["/bulk/*"]);
    let mut stalled = edge.client(&["/bulk/*"]);
    let mut idle = edge.client(&["/end"]);
    let mut occasional = edge.client(&[]);
    let mut dead = edge.client(&[]);
    dead.answer_pings();
    let start = Instant::now();
    dead_publisher.signal(Signal::STOP);
    for n in 0..200 {
        writer.publish(&format!("/bulk/{n}"), "x".repeat(1000));
    }

    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let idle = scope.spawn(|| idle.notice());
        scope.spawn(|| {
            for n in 0..200 {
                assert!(slow.notice().starts_with(&format!("notify /bulk/{n} ")));
                if !is_over.load(Relaxed) {
                    std::thread::sleep(Duration::from_millis(500));
                }
            }
        });
        assert!(edge.process.says("closed the web client").contains("answered no ping for 12s"));
        assert!(edge.process.says("lost the publisher").contains("silent for 12s"));
        assert!(start.elapsed() < ALLOWED);
        std::thread::sleep(PROMISED.saturating_sub(start.elapsed()));
        is_over.store(true, Relaxed);
        writer.publish("/end", 1);
        assert_eq!(idle.join().unwrap(), "notify /end 1");
    });
    slow.succeeds("ping", json!(null));
    stalled.succeeds("ping", json!(null));
    occasional.succeeds("ping", json!(null));
    assert!(!idle_publisher.has_said("lost the edge"));
    assert_eq!(edge.process.metric("edge_clients"), 6);
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn a_web_client_whose_link_dies_under_a_stream_is_given_up() {
    let server = Host::new().unwrap();
    let laptop = Host::new().unwrap();
    server.wire("lan 10.0.0.1/24", &laptop, "lan 10.0.0.2/24").unwrap();
    let mut site = Site::new(Driver::Auto);
    let (_control, control) = site.serve_on(&server, "control --listen 127.0.0.1:0");
    site.control = control;
    let words = "edge --listen 127.0.0.1:0 --websocket 10.0.0.1:80 --insecure";
    let (process, address) = site.serve_on(&server, words);
    let edge = Node { process, address, url: "ws://10.0.0.1:80/".into() };
    let mut writer = on(&server, || edge.client(&[]));
    let _reader = on(&laptop, || edge.client(&["/bulk"]));

    laptop.run("ip address flush dev lan").unwrap();
    let start = Instant::now();
    eventually("it is given up", || {
        writer.publish("/bulk", "x".repeat(1000));
        edge.process.has_said("closed the web client anonymous at 10.0.0.2")
    });
    assert!(start.elapsed() < PROMISED);
}

#[test]
#[ignore = "needs the released binary"]
fn an_idle_publisher_stays_with_a_released_edge_which_has_no_heartbeats() {
    let (mut site, _control) = site();
    let present = std::mem::replace(&mut site.binary, xtask::released::binary());
    let edge = site.edge("");
    site.binary = present;
    let mut publisher = site.publish("--via edge", "/idle|u8|1");
    let mut reader = edge.client(&["/idle"]);
    assert_eq!(reader.notice(), "notify /idle 1");
    std::thread::sleep(Duration::from_secs(12));
    publisher.send("/idle|u8|2");
    assert_eq!(reader.notice(), "notify /idle 2");
    assert!(!publisher.has_said("lost the edge"));
}

#[test]
#[ignore = "needs Chromium: run `cargo xtask test`"]
fn the_page_notices_a_stopped_edge_and_connects_again() {
    let (site, _control) = site();
    let edge = site.edge("");
    let url = edge.url.replace("ws:", "http:");
    let mut browser = Process::start(command("node tests/node/page.js").arg(url));
    eventually("it is live", || browse(&mut browser, "text #state") == "live");
    edge.process.signal(Signal::STOP);
    let start = Instant::now();
    eventually("it notices", || browse(&mut browser, "text #state") == "reconnecting");
    assert!(start.elapsed() < PROMISED);
    edge.process.signal(Signal::CONT);
    eventually("it is live again", || browse(&mut browser, "text #state") == "live");
    assert!(!browser.has_said("page error"));
    browser.wait().succeeds();
}
