//! Subscribers whose interests differ, against a model.

use crate::harness::{PATIENCE, Site};
use crate::records::{QUOTE, Quote, each_update};
use fastrand::Rng;
use std::collections::BTreeMap;
use std::time::SystemTime;
use tautline::{
    Batch, Driver, Options, Position, Published, Publisher, Reactor, Route, Subscriber,
    Subscription, Updates, Value, ValueRef,
};

const PATHS: usize = 300;
const END: &str = "/end";

#[derive(Clone, Debug, PartialEq)]
struct Seen {
    path: String,
    value: Value,
    time: SystemTime,
    position: Position,
}

struct Reader {
    paths: Vec<String>,
    conflates: bool,
    updates: Updates,
    _subscriptions: Vec<Subscription>,
}

impl Reader {
    /// It takes each path with a chance of one in `rarity`.
    fn new(site: &Site, rarity: u32, conflates: bool, random: &mut Rng) -> Self {
        let chosen = (0..PATHS).filter(|_| random.u32(..rarity) == 0);
        let paths: Vec<_> = chosen.map(|n| format!("/{n}")).chain([END.into()]).collect();
        let (subscriber, updates) = Subscriber::new(&site.config()).unwrap();
        let options = Options::default().conflate(conflates);
        let subscribe = |path| subscriber.subscribe_with(path, options).unwrap();
        let subscriptions: Vec<_> = paths.iter().map(subscribe).collect();
        for subscription in &subscriptions {
            subscription.established().wait_timeout(PATIENCE).unwrap();
        }
        Self { paths, conflates, updates, _subscriptions: subscriptions }
    }

    /// Every change up to the end.
    fn read(&mut self) -> Vec<Seen> {
        let mut seen = Vec::new();
        each_update(&mut self.updates, |update| {
            if update.value() == ValueRef::Null {
                return false;
            }
            seen.push(Seen {
                path: update.path().to_string(),
                value: update.value().to_value(),
                time: update.time().unwrap(),
                position: update.position().unwrap(),
            });
            **update.path() == *END
        });
        seen
    }
}

/// Every kind has another length, up to one that is not copied as a short update.
fn update(batch: &mut Batch, path: &Published, kind: usize, number: u64) {
    match kind {
        0 => batch.update(path, number),
        1 => batch.update(path, number as u8),
        2 => batch.update(path, &Quote { sequence: number, ..QUOTE }),
        3 => batch.update(path, format!("{number:040}")),
        _ => batch.update(path, format!("{number:0100}")),
    }
    .unwrap();
}

/// Gives the path of each update.
fn flush_at_random(publisher: &Publisher, paths: &[Published], random: &mut Rng) -> Vec<String> {
    let mut batch = publisher.batch();
    let mut order = Vec::new();
    for _ in 0..150 {
        let count = [1, 1, 3, 40, 600][random.usize(..5)];
        let kinds = random.usize(1..=5);
        for _ in 0..count {
            let path = random.usize(..PATHS);
            update(&mut batch, &paths[path], random.usize(..kinds), order.len() as u64);
            order.push(format!("/{path}"));
        }
        assert_eq!(batch.flush().unwrap().evicted, 0);
    }
    batch.update(&paths[PATHS], true).unwrap();
    batch.flush().unwrap();
    order.push(END.into());
    order
}

fn last_of_each_path(seen: &[Seen]) -> BTreeMap<&str, &Seen> {
    seen.iter().map(|one| (one.path.as_str(), one)).collect()
}

/// `interests` gives each reader's rarity, and whether it conflates.
fn each_gets_its_own_part(site: &Site, is_inline: bool, interests: &[(u32, bool)]) {
    let config = site.config();
    let reactor = if is_inline { Reactor::inline(&config) } else { Reactor::threaded(&config) };
    let reactor = reactor.unwrap();
    let publisher = Publisher::on(&reactor, &config).unwrap();
    let names = (0..PATHS).map(|n| format!("/{n}")).chain([END.into()]);
    let paths: Vec<_> = names.map(|name| publisher.publish(name, ()).unwrap()).collect();
    publisher.registered().wait_timeout(PATIENCE).unwrap();
    let mut random = Rng::with_seed(1);

    let mut readers = beside(&reactor, is_inline, || {
        let all = [(1, false)].iter().chain(interests);
        let new = |&(rarity, conflates)| Reader::new(site, rarity, conflates, &mut random);
        all.map(new).collect::<Vec<_>>()
    });
    let order = flush_at_random(&publisher, &paths, &mut random);
    let seen: Vec<_> =
        beside(&reactor, is_inline, || readers.iter_mut().map(Reader::read).collect());

    let whole = &seen[0];
    assert!(whole.iter().map(|one| &one.path).eq(&order));
    assert!(whole.is_sorted_by(|one, next| one.position.offset() + 1 == next.position.offset()));
    for (reader, seen) in readers.iter().zip(&seen) {
        let is_wanted = |one: &&Seen| reader.paths.contains(&one.path);
        let expected: Vec<_> = whole.iter().filter(is_wanted).cloned().collect();
        if reader.conflates {
            assert!(last_of_each_path(seen) == last_of_each_path(&expected));
        } else {
            assert!(*seen == expected);
        }
    }
}

/// Does `work` on another thread, while this one runs an inline reactor.
fn beside<T: Send>(reactor: &Reactor, is_inline: bool, work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| {
        let worker = scope.spawn(work);
        while is_inline && !worker.is_finished() {
            reactor.poll(std::time::Duration::from_millis(1)).unwrap();
        }
        worker.join().unwrap()
    })
}

const MANY: [(u32, bool); 6] =
    [(2, false), (10, false), (10, false), (150, false), (3, true), (20, true)];

on_both_drivers_and_routes! {
    fn subscribers_with_different_interests_get_their_own_updates_and_stamps(site) {
        let _control = site.start_control("");
        each_gets_its_own_part(&site, false, &MANY);
    }

    fn so_they_do_when_the_flushing_thread_sends(site) {
        let _control = site.start_control("");
        each_gets_its_own_part(&site, true, &[(2, false), (3, false)]);
    }
}

#[test]
fn so_they_do_through_an_edge() {
    let mut site = Site::new(Driver::Auto);
    let _control = site.start_control("");
    let _edge = site.serve("edge");
    site.route = Some(Route::Edge);
    each_gets_its_own_part(&site, false, &MANY[..4]);
}
