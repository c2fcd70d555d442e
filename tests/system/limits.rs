//! The limits of `docs/limits.md`. Every server here has a cap on its memory, and every wait one on its time.

use crate::harness::raw::{Raw, connect};
use crate::harness::{PATIENCE, Process, Site, eventually};
use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};
use serde_json::json;
use std::io::{Read, Write};
use std::time::Duration;
use tautline::{Driver, ErrorKind, Event, Options, Route, Subscriber, Value};
use tautline_protocol::message::control::{Patterns, Query, Request, Response};
use tautline_protocol::message::session::{self, Ask, Subscribe, Tell, ToPublisher, ToSubscriber};

/// Caps the memory that it may add from now on, whether or not it touches it.
fn capped(process: Process, mib: u64) -> Process {
    let bytes = Some((process.kib("VmData") << 10) + (mib << 20));
    prlimit(
        Pid::from_raw(process.id() as i32),
        Resource::Data,
        Rlimit { current: bytes, maximum: bytes },
    )
    .unwrap();
    process
}

/// `settings` are in `limits.toml`, and the control plane has them.
fn site(settings: &str) -> (Site, Process) {
    let mut site = Site::new(Driver::Auto);
    site.write("limits.toml", settings);
    let control = site.start_control("--config limits.toml");
    (site, capped(control, 256))
}

fn once(subscriber: &Subscriber, pattern: &str) -> tautline::Result<tautline::Subscription> {
    let subscription = subscriber.subscribe_with(pattern, Options::default().once(true))?;
    subscription.established().wait_timeout(PATIENCE).map(|()| subscription)
}

fn session(site: &Site, client: &str, path: &str) -> Raw {
    Raw::session(site, client, &Raw::control(site, client).resolve(path).offers[0])
}

#[track_caller]
fn assert_is_closed(mut socket: std::net::TcpStream) {
    assert!(
        !socket
            .read_to_end(&mut Vec::new())
            .is_err_and(|cause| cause.kind() == std::io::ErrorKind::WouldBlock)
    );
}

#[test]
fn a_length_prefix_alone_allocates_nothing() {
    let (site, control) = site("");
    let (publisher, edge) = (capped(site.publish("", "/a|u8|1"), 128), site.edge(""));
    let edge_process = &edge.process;
    let before = [&control, &publisher, edge_process].map(|process| process.kib("RssAnon"));
    let claim = |mut raw: Raw, length: &[u8]| {
        (raw.0.send_bytes(&[&[0], length, b"xx"].concat()).unwrap(), raw).1
    };
    // 127 MiB, 1 MiB and 4 MiB, each within its limit.
    let _sessions: Vec<_> =
        (0..100).map(|_| claim(session(&site, "", "/a"), &[0x80, 0x80, 0xc0, 0x3f])).collect();
    let _requests: Vec<_> =
        (0..100).map(|_| claim(Raw::control(&site, ""), &[0x80, 0x80, 0x3f])).collect();
    let data = edge_process.kib("VmData");
    let _messages: Vec<_> = (0..100)
        .map(|_| {
            edge.client(&[]).send_bytes(&[0x81, 0xff, 0, 0, 0, 0, 0, 0x3f, 0, 0, 0, 0, 0, 0, b'{'])
        })
        .collect();
    assert_eq!(site.run("get /a --route edge").succeeds(), ["/a|u8|1"]);
    assert!(
        edge_process.kib("VmData") < data + (128 << 10),
        "the edge has reserved what was only claimed"
    );
    assert!(
        [&control, &publisher, edge_process]
            .iter()
            .zip(before)
            .all(|(process, before)| process.kib("RssAnon") < before + 16_000)
    );
}

#[test]
fn data_past_a_limit_is_refused_with_the_limit() {
    let (site, _control) = site("");
    let publisher = site.publisher();
    let refusal = |path: &str, value: &Value| {
        publisher.publish(path, value).err().map_or(String::new(), |cause| cause.to_string())
    };
    let nested = |depth| (0..depth).fold(Value::Null, |inner, _| Value::Array(vec![inner]));
    assert_eq!(
        [
            refusal(&"/a".repeat(128), &nested(32)),
            refusal(&format!("/{}", "a".repeat(4095)), &Value::Null)
        ],
        ["", ""]
    );
    for (path, value, limit) in [
        (format!("/{}", "a".repeat(4096)), Value::Null, "4096"),
        ("/a".repeat(129), Value::Null, "128"),
        ("/a".into(), nested(33), "32"),
        ("/a".into(), Value::Bytes(vec![0; (128 << 20) + 1]), "128 MiB"),
    ] {
        assert!(refusal(&path, &value).contains(limit), "{}", refusal(&path, &value));
    }
    let (path, large, mut batch) =
        (publisher.publish("/a", ()).unwrap(), vec![0u8; 120 << 20], publisher.batch());
    assert!(
        std::iter::repeat_with(|| batch.update(&path, &large))
            .find_map(Result::err)
            .unwrap()
            .to_string()
            .contains("1 GiB")
    );
    assert_eq!(batch.len(), 8);
    std::fs::File::create(site.file("huge.toml")).unwrap().set_len(1 << 30).unwrap();
    site.run("config check huge.toml").fails(1, "64 MiB");
}

#[test]
fn a_publisher_refuses_what_is_past_its_limits_and_serves_the_rest() {
    let (site, _control) = site(
        "publisher = { max_subscribers = 2, max_subscriptions = 2 }\nsubscriber.max_paths = 2",
    );
    let _publisher =
        capped(site.publish("--config limits.toml", "/p/a|u8|1\n/p/b|u8|1\n/p/c|u8|1"), 64);
    site.run("get /p/* --config limits.toml").fails(1, "max_paths");
    let [first, second, third] = [(); 3].map(|()| site.subscriber().0);
    let _held = [once(&first, "/p/a"), once(&first, "/p/b")].map(Result::unwrap);
    assert_eq!(once(&first, "/p/c").err().unwrap().kind(), ErrorKind::Limit);
    eventually("the failed command's session is gone", || {
        once(&second, "/p/c").map(std::mem::forget).is_ok()
    });
    assert!(once(&third, "/p/c").err().unwrap().to_string().contains("as many subscribers"));
}

#[test]
fn floods_of_wildcards_writes_and_requests_are_bounded() {
    let (site, _control) = site("");
    let process = capped(site.publish("", "/a|u8|1"), 192);
    let mut greedy = session(&site, "", "/a");
    let refusal = (0..5000).find_map(|request| {
        greedy.send(&ToPublisher::from(Ask::Subscribe(Subscribe {
            request,
            pattern: format!("/{request}{}", "/*".repeat(127)),
            conflate: false,
        })));
        let Some(Tell::Subscribed(answer)) = greedy.next::<ToSubscriber>().unwrap().tell else {
            return None;
        };
        answer.refusal
    });
    assert!(refusal.unwrap().reason.contains("as many subscriptions"));

    // Nobody takes this publisher's writes, and nobody reads its answers.
    let publisher = site.publisher();
    let knob = publisher.publish("/knob", ()).unwrap();
    knob.accept_writes(true);
    publisher.registered().wait().unwrap();
    let write = |value: Vec<u8>| {
        ToPublisher::from(Ask::Write(session::Write { request: 1, path: "/knob".into(), value }))
    };
    let mut writers: Vec<_> = (0..9).map(|_| session(&site, "", "/knob")).collect();
    writers.iter_mut().for_each(|writer| (0..4000).for_each(|_| writer.send(&write(vec![0]))));
    let subscriber = site.subscriber().0;
    eventually("writes are refused", || {
        subscriber
            .write("/knob", 1)
            .wait_timeout(Duration::from_millis(200))
            .is_err_and(|cause| cause.kind() == ErrorKind::Limit)
    });

    let _held = once(&subscriber, "/a").unwrap();
    process.signal(Signal::STOP);
    let megabyte = vec![0u8; 1 << 20];
    assert!(
        (0..200)
            .find_map(|_| subscriber
                .write("/a", &megabyte)
                .wait_timeout(Duration::ZERO)
                .err()
                .filter(|cause| cause.kind() == ErrorKind::Limit))
            .is_some()
    );
    process.signal(Signal::CONT);
    assert_eq!(site.run("get /a").succeeds(), ["/a|u8|1"]);
}

#[test]
fn an_answer_that_is_stuck_behind_unread_updates_fails() {
    let (site, _control) = site("");
    let (publisher, (subscriber, mut updates)) = (site.publisher(), site.subscriber());
    let (path, mut batch) = (publisher.publish("/a", ()).unwrap(), publisher.batch());
    subscriber
        .subscribe("/a")
        .map(|subscription| {
            (subscription.established().wait().unwrap(), std::mem::forget(subscription))
        })
        .unwrap();
    (0..40).for_each(|_| batch.update(&path, vec![0u8; 100_000]).unwrap());
    batch.flush().unwrap();
    assert!(
        subscriber
            .write("/a", 1)
            .wait_timeout(PATIENCE)
            .unwrap_err()
            .to_string()
            .contains("unread updates")
    );
    assert!(updates.recv().unwrap().all(|event| !matches!(event, Event::Gap { .. })));
}

#[test]
fn the_control_plane_refuses_what_is_past_its_limits() {
    let (site, control) = site("server = { max_names = 3, max_watches = 8, max_clients = 40 }");
    site.spawn("pub --exit").sending("/a|u8|1\n/b|u8|1\n/c|u8|1\n/d|u8|1").wait().fails(1, "names");
    site.spawn("sub /a /b /c /d").says("noticed only every");
    let mut client = Raw::control(&site, "");
    client.send(&Request {
        id: 1,
        query: Some(Query::Resolve(Patterns { patterns: vec!["/a".repeat(100); 6000] })),
    });
    while let Some(response) = client.next::<Response>() {
        assert_eq!(response.id, 0, "a request of over 1 MiB is not answered");
    }
    let silent: Vec<_> = (0..50).map(|_| connect(&site.control)).collect();
    control.says("max_clients");
    silent.into_iter().for_each(assert_is_closed);
    eventually("there is room again", || site.run("members").code == Some(0));
}

#[test]
fn a_session_without_a_handshake_or_a_grant_is_closed() {
    let mut site = Site::new(Driver::Auto);
    site.secure(&["a"], "rule = [{ path = '/', who = 'a', allow = 'all' }]");
    let (_control, listen) =
        (site.start_control("--config control.toml"), format!("{}:4100", site.host));
    let _publisher =
        capped(site.publish(&format!("--listen {listen} --config a.toml"), "/a|u8|1"), 64);
    let (silent, mut long, mut idle) =
        (connect(&listen), connect(&listen), session(&site, "a", "/a"));
    long.write_all(b"TAUT\0\x81\x80\x04").unwrap();
    [long, silent].into_iter().for_each(assert_is_closed);
    assert!(
        std::iter::from_fn(|| idle.next::<ToSubscriber>())
            .any(|message| matches!(message.tell, Some(Tell::Refused(_))))
    );
}

#[test]
fn an_edge_refuses_what_is_past_its_limits() {
    let (site, _control) = site("edge = { max_clients = 6, max_paths = 2 }");
    let mut edge = site.edge("--config limits.toml");
    edge.process = capped(edge.process, 256);
    let (mut lingering, mut client) = (edge.connect(None).unwrap(), edge.client(&[]));
    ["/a", "/b"].into_iter().for_each(|path| client.publish(path, 1));
    client.fails("publish", json!({ "address": "/c", "data": 1 }), "as many paths");
    for (mut other, bytes) in [(edge.connect(None).unwrap(), 64 << 10), (edge.client(&[]), 4 << 20)]
    {
        other.try_send_text(&" ".repeat(bytes + 1));
        assert!(other.read().is_none());
    }
    let mut long = connect(edge.url.split('/').nth(2).unwrap());
    let _ = long.write_all(format!("GET /{}", "a".repeat(20_000)).as_bytes());
    assert_is_closed(long);

    let mut hurried: Vec<_> = (0..4).map(|_| edge.connect(None).unwrap()).collect();
    assert!(edge.connect(None).is_err());
    let password = json!({ "user": "a", "password": "b" });
    assert!((0..2000).any(|_| {
        hurried[0].ask("authenticate", json!({}), password.clone())["reason"]
            .as_str()
            .unwrap()
            .contains("too many logins")
    }));
    assert!(lingering.read().is_none(), "it never logged in");
    let subscriber = Subscriber::new(&site.config().route(Route::Edge)).unwrap().0;
    assert_eq!(once(&subscriber, "/*").unwrap().values().len(), 2);
}
