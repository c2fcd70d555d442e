//! The library's interface, against a real control process.

use crate::harness::{PATIENCE, Site, events_until, eventually};
use std::time::Duration;
use tautline::{
    ErrorKind, Event, Idle, Options, Publisher, PublisherEvent, Reactor, Subscriber, Subscription,
    Value, ValueRef,
};

fn established(
    subscriber: &Subscriber,
    pattern: &str,
    options: Options,
) -> tautline::Result<Subscription> {
    let subscription = subscriber.subscribe_with(pattern, options)?;
    subscription.established().wait_timeout(PATIENCE).map(|()| subscription)
}

fn subscribe(subscriber: &Subscriber, pattern: &str) -> Subscription {
    established(subscriber, pattern, Options::default()).unwrap()
}

fn once(subscriber: &Subscriber, pattern: &str) -> tautline::Result<Subscription> {
    established(subscriber, pattern, Options::default().once(true))
}

/// Publishes, unpublishes and subscribes at random, and checks the subscriber's view against a model.
fn churn(site: &Site, seed: u64) {
    let (publisher, (subscriber, mut updates)) = (site.publisher(), site.subscriber());
    let (mut random, mut batch) = (fastrand::Rng::with_seed(seed), publisher.batch());
    let names: Vec<_> = (0..12).map(|n| format!("/{seed}/{}/{n}", n % 3)).collect();
    let mut paths: Vec<Option<(tautline::Published, u64)>> = names.iter().map(|_| None).collect();
    let (_all, mut others) = (subscriber.subscribe(format!("/{seed}/0/*")).unwrap(), Vec::new());
    let done = publisher.publish(format!("/{seed}/0/done"), false).unwrap();
    events_until(&mut updates, "subscribed");
    let mut expected = Vec::new();
    for step in 0..2000 {
        let at = random.usize(..names.len());
        let change = match (random.u8(..10), &mut paths[at]) {
            (0, _) if others.len() < 6 => {
                let pattern = [names[at].clone(), format!("/{seed}/*/{at}"), format!("/{seed}/**")]
                    [random.usize(..3)]
                .clone();
                others.push(
                    subscriber
                        .subscribe_with(pattern, Options::default().conflate(random.bool()))
                        .unwrap(),
                );
                continue;
            }
            (0, _) => (drop(others.swap_remove(random.usize(..6))), None).1,
            (1, place @ Some(_)) => (*place = None, Some(format!("unpublished {}", names[at]))).1,
            (_, Some((path, value))) => {
                *value = step;
                batch.update(path, step).and_then(|()| batch.flush()).unwrap();
                Some(format!("{} U64({step})", names[at]))
            }
            (_, place) => {
                (
                    *place = Some((publisher.publish(&names[at], step).unwrap(), step)),
                    Some(format!("{} U64({step})", names[at])),
                )
                    .1
            }
        };
        expected.extend(change.filter(|_| at % 3 == 0));
    }
    batch.update(&done, true).and_then(|()| batch.flush()).unwrap();
    let mut seen = events_until(&mut updates, "Bool(true)");
    seen.retain(|event| {
        event.contains(&format!("/{seed}/0/"))
            && !event.contains("done")
            && !event.starts_with("subscribed")
    });
    assert_eq!(seen, expected, "seed {seed}");
    for (name, path) in names.iter().zip(&paths) {
        let subscription = subscriber.subscribe(name).unwrap();
        eventually("the last value is right", || {
            subscription.last() == path.as_ref().map(|&(_, value)| Value::U64(value))
        });
    }
}

on_both_drivers_and_routes! {
    fn overlapping_patterns_deliver_a_change_once_over_one_connection(site) {
        let _control = site.start_control("");
        let (publisher, (subscriber, mut updates)) = (site.publisher(), site.subscriber());
        let (a, b) = (publisher.publish("/m/a", 1u8).unwrap(), publisher.publish("/m/b", "x").unwrap());
        let mut held: Vec<_> = ["/m/*", "/**", "/m/a", "/m/a"].map(|pattern| subscribe(&subscriber, pattern)).into();
        assert_eq!((a.subscribers(), b.subscribers()), (1, 1));
        let mut batch = publisher.batch();
        batch.update_if_changed(&a, 1u8).and_then(|()| batch.update_if_changed(&a, 2u8)).unwrap();
        batch.update_if_changed(&a, 2u8).and_then(|()| batch.update(&a, 2u8)).unwrap();
        batch.flush().unwrap();
        let late = publisher.publish("/m/c", 3.5).unwrap();
        batch.update(&late, 0.0).unwrap();
        drop(late);
        let _same_id = publisher.publish("/m/d", ()).unwrap();
        assert_eq!(batch.flush().unwrap().discarded, 1);
        let mut seen = events_until(&mut updates, "/m/d");
        seen.retain(|event| !event.starts_with("subscribed"));
        assert_eq!(seen, ["/m/a U8(1)", "/m/b String(\"x\")", "/m/a U8(2)", "/m/a U8(2)", "/m/c F64(3.5)", "unpublished /m/c", "/m/d Null"]);
        assert_eq!((held[2].last(), held[0].values().len()), (Some(Value::U8(2)), 3));
        held.drain(..3);
        eventually("only the last subscription counts", || (a.subscribers(), b.subscribers()) == (1, 0));
    }

    fn churn_keeps_every_change_in_order(site) {
        let _control = site.start_control("");
        (0..8).for_each(|seed| churn(&site, seed));
    }

    fn a_durable_subscription_waits_and_a_one_shot_one_does_not(site) {
        let _control = site.start_control("");
        let (subscriber, mut updates) = site.subscriber();
        assert_eq!(once(&subscriber, "/late").err().unwrap().kind(), ErrorKind::NotFound);
        let _durable = subscriber.subscribe("/late").unwrap();
        assert!(matches!(updates.recv_timeout(PATIENCE).unwrap().next(), Some(Event::Waiting { cause, .. }) if cause.kind() == ErrorKind::NotFound));
        for round in 0..3u8 {
            let publisher = site.publisher();
            for again in [0, 10] {
                let path = publisher.publish("/late", round + again).unwrap();
                assert_eq!(events_until(&mut updates, "subscribed"), [format!("/late U8({})", round + again), "subscribed /late".into()]);
                assert_eq!(publisher.publish("/late", ()).err().unwrap().kind(), ErrorKind::AlreadyPublished);
                drop(path);
                assert_eq!(events_until(&mut updates, "unpublished"), ["unpublished /late"]);
            }
        }
    }

    fn several_publishers_of_a_path_are_tried_in_random_order(site) {
        let _control = site.start_control("");
        let twins = [0u8, 1].map(|n| {
            let publisher = site.publisher();
            (publisher.publish("/twin", n).unwrap(), publisher.registered().wait().unwrap())
        });
        let mut seen = [false; 2];
        eventually("each has been chosen", || {
            let Some(Value::U8(n)) = once(&site.subscriber().0, "/twin").unwrap().last() else { panic!("no value") };
            seen[usize::from(n)] = true;
            seen == [true; 2]
        });
        drop(twins);
    }

    fn writes_are_answered_in_order_or_refused_with_the_cause(site) {
        let _control = site.start_control("");
        let (publisher, (subscriber, _)) = (site.publisher(), site.subscriber());
        let (open, _closed) = (publisher.publish("/open", ()).unwrap(), publisher.publish("/closed", ()).unwrap());
        open.accept_writes(true);
        publisher.registered().wait().unwrap();
        let replies: Vec<_> = (0..10_000u32).map(|n| subscriber.write("/open", n)).collect();
        for n in 0..10_000 {
            let PublisherEvent::Write(write) = publisher.recv_timeout(PATIENCE).unwrap() else { panic!("not a write") };
            assert_eq!((write.path().as_str(), write.value()), ("/open", ValueRef::U32(n)));
            if n > 0 {
                write.reply(n + 1).unwrap();
            }
        }
        let expected = (0..10_000).map(|n| if n == 0 { Value::Null } else { Value::U32(n + 1) });
        assert!(replies.into_iter().map(|reply| reply.wait().unwrap()).eq(expected));
        let refusal = |path| subscriber.write(path, 1u8).wait().unwrap_err().kind();
        assert_eq!(["/closed", "/absent", "bad"].map(refusal), [ErrorKind::Denied, ErrorKind::NotFound, ErrorKind::InvalidPath]);
        let unanswered = subscriber.write("/open", 1u8);
        let _held = publisher.recv_timeout(PATIENCE).unwrap();
        publisher.shutdown().wait().unwrap();
        assert!(unanswered.wait().unwrap_err().to_string().contains("may or may not"));
    }

    fn a_default_publisher_publishes_on_demand_and_hears_who_comes_and_goes(site) {
        let _control = site.start_control("");
        let (publisher, (subscriber, _)) = (site.publisher(), site.subscriber());
        let early = subscriber.subscribe("/db/row/1").unwrap();
        publisher.report_subscriptions(true);
        let _subtree = publisher.publish_default("/db").unwrap();
        let next = || publisher.recv_timeout(PATIENCE).unwrap();
        let PublisherEvent::Demand(demand) = next() else { panic!("not a demand") };
        let _row = publisher.publish(demand.path(), "first").unwrap();
        drop(demand);
        early.established().wait().unwrap();
        assert_eq!(early.last(), Some("first".into()));
        assert!(matches!(next(), PublisherEvent::Subscribed { path, .. } if &*path == "/db/row/1"));
        drop(early);
        assert!(matches!(next(), PublisherEvent::Unsubscribed { path, .. } if &*path == "/db/row/1"));

        let declined = subscriber.subscribe_with("/db/row/2", Options::default().once(true)).unwrap();
        assert!(matches!(next(), PublisherEvent::Demand(_)));
        assert_eq!(declined.established().wait().unwrap_err().kind(), ErrorKind::NotFound);
    }

    fn a_conflated_subscriber_that_does_not_read_slows_nobody_and_ends_with_the_latest(site) {
        let _control = site.start_control("");
        let publisher = Publisher::new(&site.config().backlog_bytes(64 << 10).flush_timeout(Duration::ZERO)).unwrap();
        let paths: Vec<_> = (0..100).map(|n| publisher.publish(format!("/c/{n}"), 0u32).unwrap()).collect();
        let (subscriber, mut updates) = site.subscriber();
        let subscription = established(&subscriber, "/c/*", Options::default().conflate(true)).unwrap();
        let mut batch = publisher.batch();
        for round in 1..=5000u32 {
            paths.iter().for_each(|path| batch.update(path, round).unwrap());
            assert_eq!(batch.flush().unwrap().evicted, 0);
        }
        let seen = events_until(&mut updates, "U32(5000)");
        assert!(seen.len() < 1000 && !seen.iter().any(|event| event.contains("gap")), "{}", seen.len());
        eventually("every path has its latest value", || {
            updates.try_recv().is_ok() && subscription.values().iter().all(|(_, value)| *value == Value::U32(5000))
        });
    }

    fn a_flush_waits_for_a_full_subscriber_and_a_zero_timeout_evicts_it(site) {
        let _control = site.start_control("");
        let publisher = Publisher::new(&site.config().backlog_bytes(256 << 10)).unwrap();
        let (path, mut batch, blob) = (publisher.publish("/blob", ()).unwrap(), publisher.batch(), vec![7u8; 100_000]);
        let (subscriber, mut updates) = site.subscriber();
        let _subscription = subscribe(&subscriber, "/blob");
        std::thread::scope(|scope| {
            scope.spawn(|| (0..500).for_each(|_| assert_eq!(batch.update(&path, &blob).and_then(|()| batch.flush_timeout(PATIENCE)).unwrap().evicted, 0)));
            let mut blobs = 0;
            while blobs < 500 {
                blobs += updates.recv_timeout(PATIENCE).unwrap().filter(|event| matches!(event, Event::Update(update) if update.value() == ValueRef::Bytes(&blob))).count();
            }
        });
        while batch.update(&path, &blob).and_then(|()| batch.flush_timeout(Duration::ZERO)).unwrap().evicted == 0 {}
        batch.update(&path, "current").and_then(|()| batch.flush()).unwrap();
        let mut gapped = false;
        eventually("the gap comes, then the current value", || updates.recv_timeout(PATIENCE).unwrap().any(|event| {
            gapped |= matches!(event, Event::Gap { .. });
            matches!(event, Event::Update(update) if gapped && update.value() == ValueRef::String("current"))
        }));
    }

    fn a_value_of_64_mib_travels_both_ways_and_a_larger_one_is_refused(site) {
        let _control = site.start_control("");
        let (publisher, (subscriber, _)) = (site.publisher(), site.subscriber());
        let mut blob = vec![0u8; 64 << 20];
        blob.chunks_mut(4093).zip(0..).for_each(|(piece, n): (_, u32)| piece[0] = n as u8);
        let path = publisher.publish("/large", &blob).unwrap();
        path.accept_writes(true);
        assert!(subscribe(&subscriber, "/large").last() == Some(Value::Bytes(blob.clone())));
        let reply = subscriber.write("/large", &blob);
        assert!(matches!(publisher.recv_timeout(PATIENCE).unwrap(), PublisherEvent::Write(write) if write.value() == ValueRef::Bytes(&blob)));
        assert_eq!(reply.wait().unwrap(), Value::Null);

        let mut batch = publisher.batch();
        let too_large = batch.update(&path, vec![0u8; (128 << 20) + 1]).unwrap_err();
        let too_deep = batch.update(&path, (0..40).fold(Value::Null, |inner, _| Value::Array(vec![inner]))).unwrap_err();
        assert!(too_large.to_string().contains("128 MiB") && too_deep.to_string().contains("32 levels") && batch.is_empty());
    }

    fn one_inline_core_serves_a_publisher_and_a_subscriber(site) {
        let _control = site.start_control("");
        for idle in [Idle::Sleep, Idle::Spin, Idle::SpinThenSleep(Duration::from_micros(50))] {
            let config = site.config().idle(idle);
            let reactor = Reactor::inline(&config).unwrap();
            let (publisher, (subscriber, mut updates)) = (Publisher::on(&reactor, &config).unwrap(), Subscriber::on(&reactor, &config).unwrap());
            let (path, mut batch) = (publisher.publish("/inline", 0u8).unwrap(), publisher.batch());
            let _subscription = subscribe(&subscriber, "/inline");
            batch.update(&path, 1u8).and_then(|()| batch.flush()).unwrap();
            assert_eq!(events_until(&mut updates, "U8(1)"), ["/inline U8(0)", "subscribed /inline", "/inline U8(1)"]);
            assert_eq!(updates.recv_timeout(Duration::from_millis(5)).err().unwrap().kind(), ErrorKind::TimedOut);
            assert!(std::thread::scope(|scope| scope.spawn(|| reactor.poll(Duration::ZERO)).join().unwrap()).is_err());
        }
    }

    fn everything_can_be_awaited(site) {
        let _control = site.start_control("");
        let config = site.config().cores(2).backlog_bytes(4096).flush_timeout(PATIENCE);
        let (publisher, (subscriber, mut updates)) = (Publisher::new(&config).unwrap(), Subscriber::new(&config).unwrap());
        tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
            let path = publisher.publish_async("/async", 0u32).await.unwrap();
            let subscription = subscriber.subscribe("/async").unwrap();
            subscription.established().await.unwrap();
            let sender = tokio::spawn(async move {
                let mut batch = publisher.batch();
                for n in 1..=200_000u32 {
                    batch.update(&path, n).unwrap();
                    if n % 1000 == 0 {
                        batch.flush_async().await.unwrap();
                    }
                }
                publisher.shutdown().await
            });
            let mut next = 0;
            while next <= 200_000 {
                for event in updates.recv_async().await.unwrap() {
                    if let Event::Update(update) = event {
                        assert_eq!(update.value(), ValueRef::U32(next));
                        next += 1;
                    }
                }
            }
            sender.await.unwrap().unwrap();
        });
    }

    fn many_names_can_be_listed_and_subscribed_to_before_anything_is_read(site) {
        let _control = site.start_control("");
        let (publisher, (subscriber, mut updates)) = (site.publisher(), site.subscriber());
        let mut names: Vec<_> = (0..30_000).map(|n| format!("/many/{}/{n}", n % 7)).collect();
        let paths: Vec<_> = names.iter().map(|name| publisher.publish(name, name).unwrap()).collect();
        publisher.registered().wait().unwrap();
        let subscriptions: Vec<_> = names.iter().map(|name| subscriber.subscribe(name).unwrap()).collect();
        subscriptions.iter().for_each(|subscription| subscription.established().wait().unwrap());
        assert_eq!(updates.recv().unwrap().filter(|event| matches!(event, Event::Update(_))).count(), names.len());
        names.sort();
        assert!(subscriber.list("/many/**").wait().unwrap().iter().map(|path| path.as_str()).eq(&names));
        assert_eq!(subscriber.list("/many").wait().unwrap().len(), 7);
        drop(paths);
        publisher.registered().wait().unwrap();
        assert_eq!(subscriber.list("/").wait().unwrap(), []);
    }
}

on_both_drivers! {
    fn a_session_is_clear_only_if_both_ends_ask(site) {
        site.route = Some(tautline::Route::Tcp);
        let _control = site.start_control("");
        for (offered, asked) in [(true, true), (true, false), (false, true)] {
            let publisher = Publisher::new(&site.config().clear(offered)).unwrap();
            let _path = publisher.publish("/clear", 1u8).unwrap();
            let (subscriber, _) = Subscriber::new(&site.config().clear(asked)).unwrap();
            let _subscription = subscribe(&subscriber, "/clear");
            assert_eq!(subscriber.publishers("/clear").wait().unwrap()[0].cipher.is_none(), offered && asked);
        }
    }
}
