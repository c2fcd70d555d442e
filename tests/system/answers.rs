//! Calls and commands that must not hang, poll, or claim what is not so.

use crate::harness::raw::Raw;
use crate::harness::{PATIENCE, Site, events_until, eventually};
use crate::kernels::evict_a_frozen_subscriber;
use rustix::process::Signal;
use std::time::{Duration, Instant};
use tautline::{Driver, ErrorKind, Event, Publisher, Route, Subscriber};
use tautline_protocol::message::session::{Ask, Subscribe, Tell, ToPublisher, ToSubscriber};

/// `feed` may do everything, and `reader` everything at `path`.
fn rules(path: &str) -> String {
    let feed = r#"{ path = "/", who = "feed", allow = "all" }"#;
    format!(r#"rule = [{feed}, {{ path = "{path}", who = "reader", allow = "all" }}]"#)
}

on_both_drivers! {
    fn pub_with_exit_fails_after_it_has_evicted_a_subscriber(site) {
        let _control = site.start_control("");
        let (publisher, _subscriber) = evict_a_frozen_subscriber(&site, "--exit");
        publisher.wait().fails(1, "not everything was delivered: 1 of the subscribers");
    }

    fn a_pending_that_has_given_its_result_says_so(site) {
        let _control = site.start_control("");
        let publisher = site.publisher();
        let mut registered = publisher.registered();
        registered.wait_timeout(PATIENCE).unwrap();
        assert_eq!(registered.wait_timeout(PATIENCE).unwrap_err().kind(), ErrorKind::Closed);
        assert!(registered.wait().unwrap_err().to_string().contains("already given"));
    }

    fn a_slow_subscriber_is_not_evicted_by_several_flushing_threads(site) {
        site.route = Some(Route::Tcp);
        let _control = site.start_control("");
        let config = site.config().flush_timeout(Duration::from_secs(2));
        let publisher = Publisher::new(&config).unwrap();
        let paths = ["/a", "/b", "/c", "/d"].map(|path| publisher.publish(path, ()).unwrap());
        let (subscriber, mut updates) = Subscriber::new(&config).unwrap();
        let subscription = subscriber.subscribe("/*").unwrap();
        subscription.established().wait_timeout(PATIENCE).unwrap();
        let until = Instant::now() + Duration::from_secs(5);
        std::thread::scope(|scope| {
            let flushers = paths.each_ref().map(|path| {
                let mut batch = publisher.batch();
                scope.spawn(move || while Instant::now() < until {
                    batch.update(path, &[0u8; 60_000][..]).and_then(|()| batch.flush()).unwrap();
                })
            });
            while !flushers.iter().all(|flusher| flusher.is_finished()) {
                for event in updates.recv_timeout(Duration::from_millis(100)).into_iter().flatten() {
                    assert!(!matches!(event, Event::Gap { .. }));
                    std::thread::sleep(Duration::from_millis(15));
                }
            }
        });
        assert_eq!(publisher.evictions(), 0);
        drop((subscription, subscriber, updates));
    }
}

#[test]
fn a_subscription_that_nobody_serves_waits_without_asking_again() {
    let mut site = Site::new(Driver::Auto);
    site.write("control.toml", "server.warm_up = '0s'");
    let _control = site.start_control("--config control.toml");
    let _edge = site.serve("edge");
    let path = format!("/{}", "x".repeat(3000));
    let subscribers = ["", "--route edge"]
        .map(|route| site.spawn(&format!("sub {path} {path}/* {route} --metrics 127.0.0.1:0")));
    let sent = || subscribers.each_ref().map(|subscriber| subscriber.metric("sent_bytes_total"));
    for subscriber in &subscribers {
        subscriber.says("/*: nobody publishes it");
        assert_eq!(subscriber.health(), "ok");
    }
    let start = Instant::now();
    eventually("two seconds pass without the patterns being sent", || {
        assert!(start.elapsed() < Duration::from_secs(6), "polls would be that far apart by now");
        let before = sent();
        std::thread::sleep(Duration::from_secs(2));
        sent().iter().zip(before).all(|(after, before)| after - before < 3000)
    });
    let _publisher = site.publish("", &format!("{path}|u8|1\n{path}/below|u8|2"));
    for subscriber in &subscribers {
        subscriber.prints("x|u8|1");
        subscriber.prints("/below|u8|2");
    }
}

#[test]
fn a_right_is_revoked_although_an_unsubscribe_still_waits_behind_a_backlog() {
    let mut site = Site::new(Driver::Auto);
    site.secure(&["feed", "reader"], &rules("/"));
    let control = site.start_control("--config control.toml");
    let publisher = Publisher::new(&site.config_of("feed")).unwrap();
    let [secret, public] = ["/secret", "/public"].map(|path| publisher.publish(path, ()).unwrap());
    publisher.registered().wait().unwrap();
    let offer = |path| Raw::control(&site, "reader").resolve(path).offers.pop();
    let first = offer("/secret").unwrap();
    let mut session = Raw::session(&site, "reader", &first);
    let ask = |session: &mut Raw, ask| session.send(&ToPublisher::from(ask));
    ask(&mut session, Ask::Grant(first.grant.clone().unwrap()));
    ask(
        &mut session,
        Ask::Subscribe(Subscribe { request: 1, pattern: "/*".into(), conflate: false }),
    );
    eventually("it is subscribed", || secret.subscribers() == 1);

    let mut batch = publisher.batch();
    for _ in 0..12 {
        batch.update(&public, vec![0u8; 1 << 20]).and_then(|()| batch.flush()).unwrap();
    }
    assert_eq!(public.subscribers(), 1);
    ask(&mut session, Ask::Unsubscribe("/*".into()));
    site.set_rules(&rules("/public"));
    control.signal(Signal::HUP);
    eventually("the right is withdrawn", || offer("/secret").is_none());
    ask(&mut session, Ask::Grant(offer("/public").unwrap().grant.unwrap()));
    eventually("it no longer gets the secret", || secret.subscribers() == 0);
    assert_eq!(public.subscribers(), 1, "the unsubscribe still waits");
    let mut told = std::iter::from_fn(|| session.next::<ToSubscriber>()?.tell);
    assert!(told.any(|tell| matches!(tell, Tell::Revoked(_))));
}

#[test]
fn a_publisher_whose_name_is_refused_says_so_and_fails_its_health_check() {
    let mut site = Site::new(Driver::Auto);
    let rules = |path| format!("members.edge = 'feed'\n{}", rules(path));
    site.secure(&["feed", "reader"], &rules("/"));
    let control = site.start_control("--config control.toml");
    let _edge = site.serve("edge --config feed.toml");
    let publishers = ["tcp", "edge"].map(|via| {
        let options = format!("--config reader.toml --metrics 127.0.0.1:0 --via {via}");
        site.publish(&options, &format!("/{via}|u8|1"))
    });
    for (path, health) in [("/other", "the control plane refuses some of its names"), ("/", "ok")] {
        site.set_rules(&rules(path));
        control.signal(Signal::HUP);
        for publisher in &publishers {
            eventually(health, || publisher.health() == health);
            publisher.says("permission to publish is denied");
        }
    }
}

#[test]
fn an_edge_that_cannot_reach_a_publisher_says_so_and_its_subscriber_is_unhealthy() {
    let mut site = Site::new(Driver::Auto);
    let _control = site.start_control("");
    let (edge, _) = site.serve("edge");
    let publisher = site.publish("", "/a|u8|1");
    let subscriber = site.spawn("sub /a --route edge --metrics 127.0.0.1:0");
    subscriber.prints("/a|u8|1");
    drop(publisher);
    edge.says("its clients miss values of /a");
    subscriber.says("or the edge cannot reach its publisher");
    assert_eq!(subscriber.health(), "a subscription cannot get at its publisher");
    let _again = site.publish("", "/a|u8|2");
    eventually("it is healthy again", || subscriber.health() == "ok");
}

#[test]
fn a_right_that_is_granted_later_serves_a_subscription_that_was_waiting() {
    let mut site = Site::new(Driver::Auto);
    site.secure(&["feed", "reader"], &rules("/m/other"));
    let control = site.start_control("--config control.toml");
    let _publisher = site.publish("--config feed.toml", "/m/a|u8|1");
    let (subscriber, mut updates) = Subscriber::new(&site.config_of("reader")).unwrap();
    let _subscription = subscriber.subscribe("/m/*").unwrap();
    eventually("it has settled", || {
        let mut events = updates.recv_timeout(PATIENCE).unwrap();
        events.any(|event| matches!(event, Event::Waiting { .. }))
    });
    site.set_rules(&rules("/m"));
    control.signal(Signal::HUP);
    events_until(&mut updates, "/m/a U8(1)");
}
