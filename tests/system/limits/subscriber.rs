//! What publishers and control planes can make a subscriber hold.

use super::control::add;
use super::publisher::publish_many;
use super::{assert_holds, long_path, once, report, site, size, within};
use crate::harness::raw::{Raw, announced, control_terms, encoded, told, update};
use crate::harness::{PATIENCE, Site, eventually};
use rustix::process::Signal;
use std::iter::repeat_n;
use std::net::TcpListener;
use std::time::Duration;
use tautline::{Driver, ErrorKind, Event, Subscriber};
use tautline_protocol::key::SecretKey;
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::{Group, Offer, Query, Registration};
use tautline_protocol::message::control::{Request, Response, Routes, Welcome};
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::message::session::Tell;

fn listen(site: &Site) -> (TcpListener, String) {
    let listener = TcpListener::bind((&*site.host, 0)).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

/// Registers as the publisher of `path`, and gives a function that waits for a subscriber.
pub fn pose_as_publisher(site: &Site, path: &str) -> impl Fn() -> Raw + use<> {
    let ((listener, tcp), terms) = (listen(site), control_terms(site, ""));
    let (key, mut control) = (terms.key.clone(), Raw::dial(&site.control, terms).unwrap());
    let routes = Some(Routes { tcp, ..Routes::default() });
    control.ask(Query::Register(Registration { publisher: 1, routes, secret: vec![0; 32] }));
    control.ask(add([path.into()]));
    move || Raw::accept(&listener, Purpose::Session, key.clone())
}

/// Welcomes the next client, and gives the id of its first request.
fn pose_as_control(listener: &TcpListener) -> (Raw, u64) {
    let mut control = Raw::accept(listener, Purpose::Control, SecretKey::generate());
    let welcome = Welcome { root: "/".into(), lease_ms: 3_600_000, ..Welcome::default() };
    control.send(&Response { welcome: Some(welcome), ..Response::default() });
    let id = control.next::<Request>().unwrap().id;
    (control, id)
}

/// `items` go to a subscriber that reads nothing and whose subscription is never answered.
fn assert_flood_stalls(count: usize, items: impl Fn() -> Vec<u8>) {
    let (site, _control) = site("");
    let (accept, (subscriber, _updates)) = (pose_as_publisher(&site, "/p/a"), site.subscriber());
    let _all = subscriber.subscribe("/p/*").unwrap();
    let mut publisher = accept();
    publisher.0.send_bytes(&announced(1, "/p/a", ())).unwrap();
    assert!(publisher.fill(repeat_n(items(), count)) < count);
    report("subscriber", None);
}

#[test]
fn unread_values_stop_the_reading() {
    within(768, || assert_flood_stalls(1024, || update(1, vec![0u8; 1 << 20])));
}

#[test]
fn unread_paths_that_come_and_go_stop_the_reading() {
    within(512, || {
        assert_flood_stalls(1 << 18, || {
            [announced(2, &long_path("/p", 0), ()), told(Tell::Unpublished(2))].concat()
        })
    });
}

#[test]
fn a_publisher_that_reads_no_request_is_dropped() {
    within(size(128, 1536), || {
        let ((site, _control), pieces) = (site(""), size(16, 1 << 14));
        let accept = pose_as_publisher(&site, "/p/a");
        let subscriber = Subscriber::new(&site.config()).unwrap().0;
        let _all = subscriber.subscribe("/p/*").unwrap();
        // Each mark is answered with four bytes.
        let sent = accept().flood(repeat_n(told(Tell::Mark(Empty {})).repeat(1 << 15), pieces));
        assert!((pieces.min(1 << 13)..=pieces.min(9000)).contains(&sent), "{sent}");
        report("subscriber", None);
    });
}

#[test]
fn an_answer_that_is_stuck_behind_unread_updates_fails() {
    within(128, || {
        let (site, _control) = site("");
        let (publisher, (subscriber, mut updates)) = (site.publisher(), site.subscriber());
        let (path, mut batch) = (publisher.publish("/a", ()).unwrap(), publisher.batch());
        let subscription = subscriber.subscribe("/a").unwrap();
        subscription.established().wait().unwrap();
        (0..40).for_each(|_| batch.update(&path, vec![0u8; 100_000]).unwrap());
        batch.flush().unwrap();
        let written = subscriber.write("/a", 1).wait_timeout(PATIENCE);
        assert_holds(written.unwrap_err(), "unread updates");
        assert!(updates.recv().unwrap().all(|event| !matches!(event, Event::Gap { .. })));
    });
}

#[test]
fn a_path_past_max_paths_ends_its_session() {
    within(size(256, 8192), || {
        let limit = size(1 << 10, 1 << 24);
        let (site, _control) = site(&format!("subscriber.max_paths = {limit}"));
        let publisher = site.publisher();
        publish_many(&publisher, limit + 1);
        let subscriber = Subscriber::new(&site.config_of("limits")).unwrap().0;
        assert_holds(once(&subscriber, "/p/*").err().unwrap(), "max_paths");
        drop(once(&subscriber, "/p/00000000").unwrap());
        report("publisher and subscriber", None);
    });
}

#[test]
fn last_values_past_max_bytes_end_their_session() {
    within(256, || {
        let (site, _control) = site("subscriber.max_bytes = 33_554_432");
        let accept = pose_as_publisher(&site, "/p/a");
        let _other = site.publish("", "/other|u8|1");
        let subscriber = Subscriber::new(&site.config_of("limits")).unwrap().0;
        let large: fn(u32) -> Vec<u8> = |id| announced(id, &format!("/p/{id}"), vec![0u8; 1 << 20]);
        let long = |id| announced(id, &long_path("/p", id), ());
        for (items, count) in [(large, 512), (long, 1 << 17)] {
            std::thread::scope(|scope| {
                let publisher = scope.spawn(|| accept().flood((1..=count).map(items)));
                assert_holds(once(&subscriber, "/p/*").err().unwrap(), "max_bytes");
                assert!(publisher.join().unwrap() < count as usize);
            });
            drop(once(&subscriber, "/other").unwrap());
        }
    });
}

#[test]
fn a_write_fails_while_too_many_are_unsent() {
    within(256, || {
        let (site, _control) = site("");
        let (publisher, subscriber) = (site.publish("", "/a|u8|1"), site.subscriber().0);
        let (_held, megabyte) = (once(&subscriber, "/a").unwrap(), vec![0u8; 1 << 20]);
        publisher.signal(Signal::STOP);
        assert!((0..200).any(|_| {
            let written = subscriber.write("/a", &megabyte).wait_timeout(Duration::ZERO);
            written.is_err_and(|cause| cause.kind() == ErrorKind::Limit)
        }));
        publisher.signal(Signal::CONT);
        assert_eq!(site.run("get /a").succeeds(), ["/a|u8|1"]);
    });
}

#[test]
fn an_endless_answer_fails() {
    within(256, || {
        let mut site = Site::new(Driver::Auto);
        let (listener, address) = listen(&site);
        site.control = address;
        let names = Response { names: vec![long_path("", 0); 200], ..Response::default() };
        // These take two bytes on the wire, and hundreds once decoded.
        let offers = Response { offers: vec![Offer::default(); 4096], ..Response::default() };
        let (wire, decoded) = ((names, 1536, "1 GiB"), (offers, 5120, "4 GiB"));
        for (piece, cap, limit) in size(vec![wire.clone()], vec![wire, decoded]) {
            let client = site.spawn("ls /").capped(cap);
            let (mut control, id) = pose_as_control(&listener);
            control.flood(repeat_n(encoded(&Response { id, more: true, ..piece }), 8192));
            client.wait().fails(1, limit);
        }

        // One short piece, whose outcomes each stand for a long list of offers.
        let client = site.spawn("get /a");
        let (mut control, id) = pose_as_control(&listener);
        let offers = vec![Offer { key: vec![1; 32], ..Offer::default() }];
        let groups = vec![Group { offers: vec![0; 100_000], continues: true, ..Group::default() }];
        control.send(&Response {
            id,
            offers,
            groups,
            outcomes: vec![0; 100_000],
            ..Response::default()
        });
        client.wait().fails(1, "control plane");
    });
}

#[test]
fn only_so_many_clusters_and_replicas_are_used() {
    within(256, || {
        let child = |n| format!("{{ root = '/c{n}', addresses = '127.0.0.1:1' }},");
        let children: String = (0..1024).map(child).collect();
        let (mut site, _control) = site(&format!("server.children = [{children}]"));
        site.run("ls /*/*").fails(1, "at most 1024 referrals");

        let (listeners, addresses): (Vec<_>, Vec<_>) = (0..20).map(|_| listen(&site)).unzip();
        site.control = addresses.join(",");
        listeners.iter().for_each(|listener| listener.set_nonblocking(true).unwrap());
        let _subscriber = site.subscriber();
        let is_dialled = |listener: &TcpListener| listener.accept().is_ok();
        listeners[..16].iter().for_each(|one| eventually("it is dialled", || is_dialled(one)));
        assert!(!listeners[16..].iter().any(is_dialled));
    });
}
