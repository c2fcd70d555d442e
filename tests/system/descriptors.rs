//! An application's own event loop, and the threads that read and send for their cores.

use crate::harness::{PATIENCE, Site, eventually};
use crate::records::each_update;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::os::fd::BorrowedFd;
use std::time::Duration;
use tautline::{
    ErrorKind, Event, Idle, Options, Publisher, PublisherEvent, Reactor, Subscriber, Value,
    ValueRef,
};

fn is_readable(descriptor: BorrowedFd<'_>, timeout: Duration) -> bool {
    let timeout = Timespec::try_from(timeout).unwrap();
    poll(&mut [PollFd::new(&descriptor, PollFlags::IN)], Some(&timeout)).unwrap() == 1
}

fn reactors(site: &Site) -> [Reactor; 3] {
    let config = site.config();
    let spinning = Reactor::inline(&config.clone().idle(Idle::Spin));
    [Reactor::threaded(&config), Reactor::inline(&config), spinning].map(Result::unwrap)
}

on_both_drivers_and_routes! {
    fn updates_can_be_read_from_a_poll_loop_alone(site) {
        let _control = site.start_control("");
        let mut publisher = site.publish("", "/n|u64|0");
        let mut number = 0;
        for reactor in reactors(&site) {
            let (subscriber, mut updates) = Subscriber::on(&reactor, &site.config()).unwrap();
            let subscription = subscriber.subscribe("/n").unwrap();
            for _ in 0..50 {
                let mut has_arrived = false;
                while !has_arrived {
                    assert!(is_readable(updates.descriptor().unwrap(), PATIENCE));
                    has_arrived = updates.try_recv().unwrap().any(|event| {
                        matches!(event, Event::Update(update) if update.value() == ValueRef::U64(number))
                    });
                }
                number += 1;
                publisher.send(&format!("/n|u64|{number}"));
            }
            assert!(is_readable(updates.descriptor().unwrap(), PATIENCE));
            assert!(is_readable(updates.descriptor().unwrap(), Duration::ZERO), "it is level-triggered");
            eventually("it is quiet once all has been read", || {
                updates.try_recv().unwrap();
                !is_readable(updates.descriptor().unwrap(), Duration::from_millis(50))
            });
            drop((subscription, subscriber));
            assert!(is_readable(updates.descriptor().unwrap(), PATIENCE));
            eventually("it says that it is closed", || {
                updates.try_recv().is_err_and(|cause| cause.kind() == ErrorKind::Closed)
            });
        }
    }

    fn a_poll_loop_that_falls_behind_goes_on_getting_conflated_updates(site) {
        let _control = site.start_control("");
        let publisher = site.publisher();
        let path = publisher.publish("/n", 0u64).unwrap();
        let (subscriber, mut updates) = site.subscriber();
        let subscription = subscriber.subscribe_with("/n", Options::default().conflate(true)).unwrap();
        subscription.established().wait_timeout(PATIENCE).unwrap();
        updates.descriptor().unwrap();
        let mut batch = publisher.batch();
        // Two rounds may be unread, so each read finds the publisher with none to spare.
        for number in 1..=20u64 {
            batch.update(&path, number).and_then(|()| batch.flush()).unwrap();
            eventually("the round arrives", || subscription.last() == Some(Value::U64(number)));
            if number % 2 == 0 {
                assert!(is_readable(updates.descriptor().unwrap(), PATIENCE));
                updates.try_recv().unwrap();
            }
        }
    }

    fn an_inline_subscriber_that_has_read_the_goodbye_holds_up_no_shutdown(site) {
        let _control = site.start_control("");
        let publisher = site.publisher();
        let _path = publisher.publish("/n", ()).unwrap();
        let reactor = Reactor::inline(&site.config()).unwrap();
        let (subscriber, mut updates) = Subscriber::on(&reactor, &site.config()).unwrap();
        let subscription = subscriber.subscribe("/n").unwrap();
        subscription.established().wait_timeout(PATIENCE).unwrap();
        let mut shutdown = publisher.shutdown();
        loop {
            assert!(is_readable(updates.descriptor().unwrap(), PATIENCE));
            if updates.try_recv().unwrap().any(|event| matches!(event, Event::Unpublished(_))) {
                break;
            }
        }
        shutdown.wait_timeout(PATIENCE).unwrap();
    }

    fn writes_can_be_served_from_a_poll_loop_alone(site) {
        let _control = site.start_control("");
        for reactor in reactors(&site) {
            let publisher = Publisher::on(&reactor, &site.config()).unwrap();
            let path = publisher.publish("/w", ()).unwrap();
            path.accept_writes(true);
            publisher.registered().wait_timeout(PATIENCE).unwrap();
            assert!(publisher.try_recv().unwrap().is_none());
            let (subscriber, _) = site.subscriber();
            let replies = [1u8, 2, 3].map(|number| subscriber.write("/w", number));
            for number in 1..=3 {
                let write = loop {
                    assert!(is_readable(publisher.descriptor().unwrap(), PATIENCE));
                    if let Some(PublisherEvent::Write(write)) = publisher.try_recv().unwrap() {
                        break write;
                    }
                };
                assert_eq!(write.value(), ValueRef::U8(number));
                write.reply(number * 2).unwrap();
            }
            assert_eq!(replies.map(|mut reply| reply.wait_timeout(PATIENCE).unwrap()), [2, 4, 6].map(Value::U8));
            eventually("it is quiet once all has been read", || {
                publisher.try_recv().unwrap();
                !is_readable(publisher.descriptor().unwrap(), Duration::from_millis(50))
            });
        }
    }

    /// A reader that keeps blocking is lent its connection. Nothing may depend on its coming back.
    fn a_reader_that_stops_reading_its_own_connection_misses_nothing(site) {
        let _control = site.start_control("");
        let publisher = site.publisher();
        let path = publisher.publish("/n", 0u64).unwrap();
        path.accept_writes(true);
        let (subscriber, mut updates) = site.subscriber();
        let subscription = subscriber.subscribe("/n").unwrap();
        subscription.established().wait_timeout(PATIENCE).unwrap();
        let mut batch = publisher.batch();
        let mut expected = 0;
        let mut read_up_to = |updates: &mut _, last| {
            each_update(updates, |update| {
                assert_eq!(update.value(), ValueRef::U64(expected));
                expected += 1;
                expected > last
            });
        };
        for round in 0..6 {
            let first = round * 100 + 1;
            std::thread::scope(|scope| {
                scope.spawn(|| read_up_to(&mut updates, first + 98));
                for number in first..first + 99 {
                    batch.update(&path, number).and_then(|()| batch.flush()).unwrap();
                    std::thread::sleep(Duration::from_micros(500));
                }
            });
            if round % 2 == 0 {
                let mut reply = subscriber.write("/n", ());
                drop(publisher.recv_timeout(PATIENCE).unwrap());
                assert_eq!(reply.wait_timeout(PATIENCE).unwrap(), Value::Null);
            }
            batch.update(&path, first + 99).and_then(|()| batch.flush()).unwrap();
            eventually("the core reads again", || subscription.last() == Some(Value::U64(first + 99)));
        }
        read_up_to(&mut updates, 600);
    }
}
