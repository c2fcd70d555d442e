//! Cores that share nothing, and threads that flush side by side.

use crate::harness::{PATIENCE, Site, events_until, eventually};
use crate::records::each_update;
use parking_lot::Mutex;
use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::task::{Context, Wake, Waker};
use std::time::Duration;
use tautline::{Publisher, Subscriber, Subscription, Updates, ValueRef};

/// A waker that keeps the core which wakes it, until it is let go.
struct Trap {
    caught: mpsc::Sender<()>,
    release: Mutex<mpsc::Receiver<()>>,
}

impl Wake for Trap {
    fn wake(self: Arc<Self>) {
        let _ = self.caught.send(());
        let _ = self.release.lock().recv_timeout(PATIENCE);
    }
}

/// Has `cause` wake `future` on a core. That core stands still until the result is dropped.
fn hold_a_core(future: impl Future, cause: impl FnOnce()) -> mpsc::Sender<()> {
    let (caught, is_caught) = mpsc::channel();
    let (let_go, release) = mpsc::channel();
    let waker = Waker::from(Arc::new(Trap { caught, release: release.into() }));
    assert!(pin!(future).poll(&mut Context::from_waker(&waker)).is_pending());
    cause();
    is_caught.recv_timeout(PATIENCE).unwrap();
    let_go
}

fn subscribe(site: &Site, pattern: &str) -> (Subscriber, Subscription, Updates) {
    let (subscriber, mut updates) = site.subscriber();
    let subscription = subscriber.subscribe(pattern).unwrap();
    events_until(&mut updates, "subscribed");
    (subscriber, subscription, updates)
}

fn read_numbers(updates: &mut Updates, numbers: std::ops::RangeInclusive<u64>) {
    let mut expected = *numbers.start();
    each_update(updates, |update| {
        let ValueRef::Bytes(bytes) = update.value() else { panic!("{update:?}") };
        assert_eq!(bytes[..8], expected.to_le_bytes());
        expected += 1;
        expected > *numbers.end()
    });
}

fn flush_numbers(
    publisher: &Publisher,
    path: &tautline::Published,
    numbers: std::ops::RangeInclusive<u64>,
) -> usize {
    let mut batch = publisher.batch();
    let mut value = [0; 1000];
    let flush = |number: u64| {
        value[..8].copy_from_slice(&number.to_le_bytes());
        batch.update(path, &value[..]).and_then(|()| batch.flush()).unwrap().evicted
    };
    numbers.map(flush).sum()
}

on_both_drivers_and_routes! {
    fn one_core_of_a_publisher_held_still_stops_only_its_own_subscribers(site) {
        let _control = site.start_control("");
        for held in 0..2 {
            let publisher = Publisher::new(&site.config().cores(2)).unwrap();
            let path = publisher.publish("/n", ()).unwrap();
            path.accept_writes(true);
            // Sessions go to the cores in turn.
            let mut readers = vec![subscribe(&site, "/n"), subscribe(&site, "/n")];
            let (writer, _held_subscription, mut held_updates) = readers.remove(held);
            let (_, _subscription, updates) = &mut readers[0];

            // Within its backlog, the held core's subscriber loses nothing either.
            let hold = hold_a_core(publisher.recv_async(), || drop(writer.write("/n", ())));
            assert_eq!(flush_numbers(&publisher, &path, 1..=500), 0);
            read_numbers(updates, 1..=500);
            drop(hold);
            read_numbers(&mut held_updates, 1..=500);
            drop(publisher.recv_timeout(PATIENCE).unwrap());

            // Past it, that one alone is evicted.
            let hold = hold_a_core(publisher.recv_async(), || drop(writer.write("/n", ())));
            std::thread::scope(|scope| {
                scope.spawn(|| read_numbers(updates, 501..=50_000));
                assert_eq!(flush_numbers(&publisher, &path, 501..=50_000), 1);
            });
            assert_eq!(path.subscribers(), 1, "nothing more is queued for it");
            drop(hold);
            events_until(&mut held_updates, "gap /n");
        }
    }

    fn one_core_of_a_subscriber_held_still_stops_only_its_own_publishers(site) {
        let _control = site.start_control("");
        let (subscriber, mut updates) = Subscriber::new(&site.config().cores(2)).unwrap();
        // Its links go to the cores in turn too.
        let publishers = ["/a", "/b"].map(|name| {
            let publisher = site.publisher();
            let path = publisher.publish(name, ()).unwrap();
            let subscription = subscriber.subscribe(name).unwrap();
            events_until(&mut updates, "subscribed");
            (publisher, path, subscription)
        });
        let [(first, first_path, _), (second, second_path, _)] = &publishers;
        let hold = hold_a_core(updates.recv_async(), || assert_eq!(flush_numbers(first, first_path, 1..=1), 0));
        read_numbers(&mut updates, 1..=1);
        flush_numbers(second, second_path, 1..=500);
        read_numbers(&mut updates, 1..=500);
        drop(hold);
    }

    fn threads_that_flush_side_by_side_keep_their_own_order_and_agree_on_the_last_value(site) {
        const THREADS: u64 = 4;
        const EACH: u64 = 20_000;
        let _control = site.start_control("");
        let publisher = Publisher::new(&site.config().cores(2).flush_timeout(Duration::from_secs(60))).unwrap();
        let path = publisher.publish("/n", ()).unwrap();
        let readers = [(); 2].map(|()| subscribe(&site, "/n"));
        let orders = std::thread::scope(|scope| {
            for thread in 0..THREADS {
                let (publisher, path) = (&publisher, &path);
                scope.spawn(move || {
                    let mut batch = publisher.batch();
                    for number in 0..EACH {
                        batch.update(path, thread * EACH + number).unwrap();
                        if number % (thread * 5 + 1) == 0 || number == EACH - 1 {
                            batch.flush().unwrap();
                        }
                        if number % 1000 == 0 {
                            drop(publisher.publish(format!("/passing/{thread}"), number).unwrap());
                        }
                    }
                });
            }
            let read = readers.map(|(_, subscription, mut updates)| scope.spawn(move || {
                let _subscription = subscription;
                let mut order = Vec::new();
                each_update(&mut updates, |update| {
                    let ValueRef::U64(number) = update.value() else { panic!("{update:?}") };
                    order.push((number, update.position().unwrap()));
                    order.len() as u64 == THREADS * EACH
                });
                order
            }));
            read.map(|reader| reader.join().unwrap())
        });
        assert!(orders[0] == orders[1] && orders[0].is_sorted_by_key(|&(_, position)| position));
        for thread in 0..THREADS {
            let own = orders[0].iter().map(|&(number, _)| number).filter(|number| number / EACH == thread);
            assert!(own.eq(thread * EACH..(thread + 1) * EACH));
        }
        let (_, late, _updates) = subscribe(&site, "/n");
        eventually("the current value is the last in the log", || {
            late.last() == orders[0].last().map(|&(number, _)| number.into())
        });
    }
}
