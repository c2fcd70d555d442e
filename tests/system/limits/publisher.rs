//! What subscribers can make a publisher hold.

use super::{assert_holds, assert_is_closed, deep_wildcard, long_path, once, refusal, report};
use super::{session, site, size, subscribe, within, write};
use crate::harness::raw::{Raw, connect};
use crate::harness::{PATIENCE, Site, eventually};
use rustix::process::Signal;
use std::io::Write;
use std::iter::repeat_n;
use std::time::Duration;
use tautline::{Config, Driver, ErrorKind, Published, Publisher, PublisherEvent, Subscriber};
use tautline_protocol::message::session::{Tell, ToSubscriber};

/// A publisher in this process, whose `/knob` accepts writes.
pub fn with_knob(config: &Config) -> (Publisher, Published) {
    let publisher = Publisher::new(config).unwrap();
    let knob = publisher.publish("/knob", ()).unwrap();
    knob.accept_writes(true);
    publisher.registered().wait().unwrap();
    (publisher, knob)
}

/// Takes events until none has come for a moment, once there are `at_least`.
pub fn take_events(publisher: &Publisher, at_least: usize) -> Vec<PublisherEvent> {
    let wait = |count| if count < at_least { PATIENCE } else { Duration::from_millis(500) };
    (0..).map_while(|count| publisher.recv_timeout(wait(count)).ok()).collect()
}

/// Publishes `/p/…` for good, until it has that many paths or is refused, and counts them.
pub fn publish_many(publisher: &Publisher, count: usize) -> usize {
    let publish = |n: usize| publisher.publish(format!("/p/{n:08}"), ()).map(std::mem::forget);
    let refused = |cause: &tautline::Error| assert_eq!(cause.kind(), ErrorKind::Limit);
    let published = (0..count).take_while(|&n| publish(n).inspect_err(refused).is_ok()).count();
    publisher.registered().wait().unwrap();
    published
}

#[test]
fn paths_end_where_the_ids_do() {
    within(size(256, 14_000), || {
        let ((site, control), tried) = (site(""), size(1 << 12, 1 << 26));
        let publisher = site.publisher();
        assert_eq!(publish_many(&publisher, tried), tried.min((1 << 26) - 1));
        let last = format!("/p/{:08}", tried - 2);
        assert_eq!(site.run(&format!("get {last}")).succeeds().len(), 1);
        report("publisher", None);
        report("control", Some(&control));
    });
}

#[test]
fn a_replica_that_falls_behind_is_refilled_instead() {
    within(256, || {
        let (site, control) = site("resolver.timeout = '1h'");
        let (publisher, _knob) = with_knob(&site.config_of("limits"));
        control.signal(Signal::STOP);
        let path = long_path("/p", 0);
        (0..size(20_000, 1 << 18)).for_each(|_| drop(publisher.publish(&path, ()).unwrap()));
        let _last = publisher.publish("/p/last", ()).unwrap();
        control.signal(Signal::CONT);
        eventually("it is refilled", || site.run("ls /p").out == ["/p/last"]);
        report("publisher", None);
    });
}

#[test]
fn a_subscriber_that_does_not_read_is_evicted() {
    within(128, || {
        let (site, _control) = site("");
        let (publisher, knob) = with_knob(&site.config());
        let mut stopped = session(&site, "", "/knob");
        stopped.0.send_bytes(&subscribe(1, "/knob".into())).unwrap();
        eventually("it has subscribed", || knob.subscribers() == 1);
        let (mut batch, megabyte) = (publisher.batch(), vec![0u8; 1 << 20]);
        (0..512)
            .for_each(|_| _ = batch.update(&knob, &megabyte).and_then(|()| batch.flush()).unwrap());
        assert_eq!(knob.subscribers(), 0);
        stopped.ends();
    });
}

#[test]
fn a_session_past_max_subscribers_is_refused() {
    within(size(256, 1024), || {
        let limit = size(20, 16_384);
        let (site, _control) = site(&format!("publisher.max_subscribers = {limit}"));
        let publisher = site.publish("--config limits.toml", "/a|u8|1");
        let offer = Raw::control(&site, "").resolve("/a").offers.remove(0);
        let subscribed = |_| {
            let mut session = Raw::session(&site, "", &offer);
            session.0.send_bytes(&subscribe(1, "/a".into())).unwrap();
            assert!(matches!(
                session.next::<ToSubscriber>().unwrap().tell,
                Some(Tell::Announce(_))
            ));
            session
        };
        let held: Vec<_> = (0..limit).map(subscribed).collect();
        site.run("get /a").fails(1, "as many subscribers");
        report("publisher", Some(&publisher));
        drop(held);
        eventually("there is room again", || site.run("get /a").code == Some(0));
    });
}

#[test]
fn a_subscription_past_max_subscriptions_is_refused() {
    within(size(256, 4096), || {
        let limit = size(1 << 10, 1 << 24);
        let (site, _control) = site(&format!("publisher.max_subscriptions = {limit}"));
        let publisher = Publisher::new(&site.config_of("limits")).unwrap();
        publish_many(&publisher, limit + 1);
        let mut greedy = session(&site, "", "/p/00000000");
        let ask = |n: usize| subscribe(n as u64 + 1, format!("/p/{n:08}"));
        for start in (0..limit).step_by(1024) {
            greedy.0.send_bytes(&(start..start + 1024).flat_map(ask).collect::<Vec<_>>()).unwrap();
            let answers = std::iter::from_fn(|| greedy.next::<ToSubscriber>()?.tell);
            let is_granted =
                |tell: &Tell| matches!(tell, Tell::Subscribed(answer) if answer.refusal.is_none());
            assert_eq!(answers.filter(is_granted).take(1024).count(), 1024);
        }
        greedy.0.send_bytes(&ask(limit)).unwrap();
        assert_holds(refusal(&mut greedy), "as many subscriptions");
        drop(once(&site.subscriber().0, "/p/00000000").unwrap());
    });
}

#[test]
fn wildcards_and_unmet_demands_are_refused_past_their_memory() {
    within(384, || {
        let (site, _control) = site("");
        let (publisher, _knob) = with_knob(&site.config());
        let _lazy = publisher.publish_default("/lazy").unwrap();
        let [mut wild, mut demanding] = [(); 2].map(|()| session(&site, "", "/knob"));
        wild.flood((1..1100).map(|n| subscribe(n, deep_wildcard(n))));
        assert_holds(refusal(&mut wild), "as many subscriptions");
        demanding.flood((1..7500).map(|n| subscribe(n, long_path("/lazy", n))));
        assert_holds(refusal(&mut demanding), "wait to be published");
        drop(once(&site.subscriber().0, "/knob").unwrap());
        report("publisher", None);
    });
}

#[test]
fn a_writer_is_not_read_while_too_many_of_its_writes_are_unanswered() {
    within(256, || {
        let (site, _control) = site("");
        let (publisher, _knob) = with_knob(&site.config());
        let mut writer = session(&site, "", "/knob");
        let sent = writer.fill(repeat_n(write("/knob", 4096), 30_000));
        let held = take_events(&publisher, 4096);
        assert!(
            (4096..5120).contains(&held.len()) && held.len() < sent,
            "{} of {sent}",
            held.len()
        );
        let rest = sent - held.len();
        drop(held);
        (0..rest).for_each(|_| drop(publisher.recv_timeout(PATIENCE).unwrap()));
    });
}

#[test]
fn writes_that_the_application_has_not_taken_are_refused_by_count_and_by_size() {
    within(512, || {
        let (site, _control) = site("");
        let (publisher, _knob) = with_knob(&site.config());
        let mut writer = session(&site, "", "/knob");
        writer.flood(repeat_n(write("/knob", 1 << 20), 256));
        assert_holds(refusal(&mut writer), "too many writes");
        assert_eq!(take_events(&publisher, 255).len(), 255);

        let mut writers = [(); 8].map(|()| session(&site, "", "/knob"));
        for writer in &mut writers {
            writer.0.send_bytes(&write("/knob", 0).repeat(4096)).unwrap();
        }
        let (subscriber, short) = (site.subscriber().0, Duration::from_millis(200));
        eventually("writes are refused", || {
            let written = subscriber.write("/knob", 1).wait_timeout(short);
            written.is_err_and(|cause| cause.kind() == ErrorKind::Limit)
        });
        drop(once(&subscriber, "/knob").unwrap());
    });
}

#[test]
fn subscriptions_wait_while_the_application_takes_no_events() {
    within(256, || {
        let (site, _control) = site("");
        let publisher = site.publisher();
        publisher.report_subscriptions(true);
        publish_many(&publisher, 66_000);
        let last = publisher.publish("/p/last", ()).unwrap();
        let subscriber = Subscriber::new(&site.config()).unwrap().0;
        let all = subscriber.subscribe("/p/*").unwrap();
        eventually("the events are at their limit", || {
            std::thread::sleep(Duration::from_millis(200));
            all.values().len() >= 65_536
        });
        let waited = all.established().wait_timeout(Duration::from_millis(500));
        assert_eq!((waited.unwrap_err().kind(), last.subscribers()), (ErrorKind::TimedOut, 0));
        assert_eq!(take_events(&publisher, 66_001).len(), 66_001);
        all.established().wait_timeout(PATIENCE).unwrap();
    });
}

#[test]
fn writes_that_have_partly_arrived_share_one_limit() {
    within(256, || {
        let (site, _control) = site("");
        let publisher = site.publish("", "/a|u8|1").capped(1024);
        let start_writing = || {
            let (mut writer, head) = (session(&site, "", "/a"), vec![0, 0x80, 0x80, 0xc0, 0x3f]);
            writer.flood([head].into_iter().chain(repeat_n(vec![0; 1 << 20], 120)));
            writer
        };
        let _held = [(); 4].map(|()| start_writing());
        eventually("they have arrived", || publisher.kib("RssAnon") > 480 << 10);
        start_writing().ends();
        assert_eq!(site.run("get /a").succeeds(), ["/a|u8|1"]);
        report("publisher", Some(&publisher));
    });
}

#[test]
fn the_oldest_handshakes_give_way_at_a_publisher_and_at_an_edge() {
    within(256, || {
        let (site, _control) = site("");
        let listen = format!("{}:4100", site.host);
        let publisher = site.publish(&format!("--listen {listen}"), "/a|u8|1");
        let edge = site.edge("--cores 1");
        for (process, address, route) in
            [(&publisher, &listen, "tcp"), (&edge.process, &edge.address, "edge")]
        {
            let before = process.descriptors();
            let silent: Vec<_> = (0..2500).map(|_| connect(address)).collect();
            assert_eq!(site.run(&format!("get /a --route {route}")).succeeds(), ["/a|u8|1"]);
            assert!(process.descriptors() < before + 2048 + 16);
            assert_is_closed(&silent[0]);
        }
    });
}

#[test]
fn a_session_without_a_handshake_or_a_grant_is_closed() {
    within(128, || {
        let mut site = Site::new(Driver::Auto);
        site.secure(&["a"], "rule = [{ path = '/', who = 'a', allow = 'all' }]");
        let (_control, listen) =
            (site.start_control("--config control.toml"), format!("{}:4100", site.host));
        let _publisher = site.publish(&format!("--listen {listen} --config a.toml"), "/a|u8|1");
        let (silent, mut long, mut idle) =
            (connect(&listen), connect(&listen), session(&site, "a", "/a"));
        long.write_all(b"TAUT\0\x81\x80\x04").unwrap();
        [long, silent].iter().for_each(assert_is_closed);
        assert_holds(refusal(&mut idle), "grant");
    });
}
