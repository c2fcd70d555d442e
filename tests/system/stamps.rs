//! Each update's time and position.

use crate::harness::{PATIENCE, Site};
use crate::records::each_update;
use std::collections::BTreeMap;
use std::time::SystemTime;
use tautline::{
    Driver, Options, Position, Publisher, Route, Subscriber, Subscription, Updates, ValueRef,
};

type Stamps = BTreeMap<u64, (SystemTime, Position)>;

fn subscribe(site: &Site, patterns: &[&str], options: Options) -> (Vec<Subscription>, Updates) {
    let (subscriber, updates) = Subscriber::new(&site.config()).unwrap();
    let subscribe = |pattern| subscriber.subscribe_with(pattern, options).unwrap();
    let subscriptions: Vec<_> = patterns.iter().map(subscribe).collect();
    for subscription in &subscriptions {
        subscription.established().wait_timeout(PATIENCE).unwrap();
    }
    (subscriptions, updates)
}

/// The stamp of each numbered value up to `last`.
fn stamps(updates: &mut Updates, last: u64) -> Stamps {
    let mut stamps = Stamps::new();
    each_update(updates, |update| {
        let ValueRef::U64(number) = update.value() else { return false };
        stamps.insert(number, (update.time().unwrap(), update.position().unwrap()));
        number == last
    });
    stamps
}

fn every_reader_sees_the_same_stamps(site: &Site, publisher: &Publisher) {
    const LAST: u64 = 5000;
    let paths: Vec<_> = (0..8).map(|n| publisher.publish(format!("/s/{n}"), ()).unwrap()).collect();
    publisher.registered().wait_timeout(PATIENCE).unwrap();
    let (_all, mut all) = subscribe(site, &["/s/*"], Options::default());
    let (_some, mut some) = subscribe(site, &["/s/0", "/s/5"], Options::default());
    let (_conflated, mut conflated) = subscribe(site, &["/s/*"], Options::default().conflate(true));
    let mut random = fastrand::Rng::with_seed(1);
    let mut batch = publisher.batch();
    let mut flushes = Vec::new();
    for number in 1..=LAST {
        let path = if number == LAST { 0 } else { random.usize(..8) };
        batch.update(&paths[path], number).unwrap();
        if number == LAST || random.u8(..10) == 0 {
            let before = SystemTime::now();
            batch.flush().unwrap();
            flushes.push((number, before..=SystemTime::now()));
        }
    }
    let whole = stamps(&mut all, LAST);
    assert_eq!(whole.len() as u64, LAST);
    assert!(whole.values().is_sorted_by(|(_, earlier), (_, later)| earlier < later));
    for (number, (time, _)) in &whole {
        let (last, during) = flushes.iter().find(|(last, _)| last >= number).unwrap();
        assert!(
            during.contains(time) && *time == whole[last].0,
            "update {number} has its flush's time"
        );
    }
    let (late, mut late_updates) = subscribe(site, &["/s/*"], Options::default());
    for updates in [&mut some, &mut conflated, &mut late_updates] {
        assert!(stamps(updates, LAST).iter().all(|(number, stamp)| whole[number] == *stamp));
    }
    let current = &late[0].stamped_values()[0];
    assert_eq!(current.time.zip(current.position), Some(whole[&LAST]));
}

on_both_drivers_and_routes! {
    fn an_update_has_one_stamp_however_it_is_read(site) {
        let _control = site.start_control("");
        every_reader_sees_the_same_stamps(&site, &Publisher::new(&site.config().cores(2)).unwrap());
    }
}

#[test]
fn stamps_survive_an_edge() {
    for via in [Route::Tcp, Route::Edge] {
        let mut site = Site::new(Driver::Auto);
        let _control = site.start_control("");
        let _edge = site.serve("edge --cores 2");
        site.route = Some(Route::Edge);
        every_reader_sees_the_same_stamps(&site, &Publisher::new(&site.config().via(via)).unwrap());
    }
}

#[test]
fn the_command_shows_stamps_only_when_asked_and_reads_them_back() {
    let mut site = Site::new(Driver::Auto);
    let _control = site.start_control("");
    let before = jiff::Timestamp::now();
    let _publisher = site.publish("", "/a|u8|1");
    let after = jiff::Timestamp::now();
    assert_eq!(site.run("get /a --json").succeeds(), [r#"{"path":"/a","type":"u8","value":1}"#]);
    let line = site.run("get /a --json --stamps").succeeds().remove(0);
    assert_eq!(site.run("sub /a --json --stamps -n 1").succeeds(), [line.as_str()]);
    let object: serde_json::Value = serde_json::from_str(&line).unwrap();
    let time = object["time"].as_str().unwrap();
    assert!((before..after).contains(&time.parse().unwrap()) && time.len() == 30, "{time}");
    assert_eq!(object["position"], 1);
    assert_eq!(site.run("get /a --stamps").succeeds(), [format!("{time}|1|/a|u8|1")]);

    let copy = site.spawn("pub --json").sending(&line.replace("/a", "/copy"));
    assert_eq!(site.run("sub /copy -n 1").succeeds(), ["/copy|u8|1"]);
    assert!(copy.err.lock().iter().all(|said| !said.contains("unknown")));
}
