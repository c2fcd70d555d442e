//! Records, from one program's struct to another's.

use crate::harness::proxy::Proxy;
use crate::harness::{PATIENCE, Site, events_until};
use tautline::{
    Driver, Event, Options, Publisher, PublisherEvent, Record, Route, Subscriber, Updates, Value,
};

#[derive(Clone, Debug, PartialEq, Record)]
pub struct Quote {
    pub bid: f64,
    pub ask: f64,
    pub bid_size: u32,
    pub ask_size: u32,
    pub sequence: u64,
}

pub const QUOTE: Quote = Quote { bid: 1.5, ask: 1.75, bid_size: 10, ask_size: 20, sequence: 0 };
pub const QUOTE_LINE: &str = r#"/quote|map|{"ask":1.75,"ask_size":{"$u32":20},"bid":1.5,"bid_size":{"$u32":10},"sequence":{"$u64":0}}"#;

/// Another program's idea of a quote: fewer fields, in another order, and one more that may be absent.
#[derive(Debug, PartialEq, Record)]
struct Brief {
    sequence: u64,
    bid: f64,
    venue: Option<String>,
}

#[derive(Debug, PartialEq, Record)]
struct Trade<'a> {
    venue: &'a str,
    levels: [f32; 2],
    note: Option<&'a [u8]>,
}

#[derive(Debug, Record)]
struct Mistaken {
    bid: String,
}

/// Calls `each` with every update, until it says that it has seen enough.
pub fn each_update(updates: &mut Updates, mut each: impl FnMut(tautline::Update<'_>) -> bool) {
    let mut is_done = false;
    while !is_done {
        for event in updates.recv_timeout(PATIENCE).unwrap() {
            match event {
                Event::Update(update) => is_done |= each(update),
                Event::Gap { path, cause, .. } => panic!("a gap in {path}: {cause}"),
                _ => {}
            }
        }
    }
}

fn records_arrive(site: &Site, publisher: &Publisher) {
    let quotes = publisher.publish("/quote", &QUOTE).unwrap();
    let trades = publisher.publish("/trade", ()).unwrap();
    publisher.registered().wait_timeout(PATIENCE).unwrap();
    assert_eq!(site.run("get /quote").succeeds(), [QUOTE_LINE]);
    let (subscriber, mut updates) = site.subscriber();
    let subscription = subscriber.subscribe("/*").unwrap();
    subscription.established().wait_timeout(PATIENCE).unwrap();
    let trade = Trade { venue: "XLON", levels: [0.5, 2.0], note: Some(b"odd lot") };
    let mut batch = publisher.batch();
    for sequence in 1..=3000 {
        batch.update(&trades, &trade).unwrap();
        batch.update(&quotes, &Quote { sequence, ..QUOTE }).unwrap();
        if sequence % 7 == 0 {
            batch.flush().unwrap();
        }
    }
    batch.flush().unwrap();
    let mut next = 0;
    each_update(&mut updates, |update| {
        let value = update.value();
        if update.path().as_str() == "/trade" {
            assert!(
                value == tautline::ValueRef::Null || value.to_record::<Trade>().unwrap() == trade
            );
            return false;
        }
        assert_eq!(value.to_record::<Quote>().unwrap(), Quote { sequence: next, ..QUOTE });
        assert_eq!(
            value.to_record::<Brief>().unwrap(),
            Brief { sequence: next, bid: 1.5, venue: None }
        );
        assert!(value.to_record::<Mistaken>().unwrap_err().to_string().contains("bid"));
        next += 1;
        next > 3000
    });
    let (_, Value::Map(last)) = &subscription.values()[0] else { panic!("a record is a map") };
    assert_eq!(last["sequence"], Value::U64(3000));
}

on_both_drivers_and_routes! {
    fn a_record_is_read_by_field_name_and_is_a_map_to_everything_else(site) {
        let _control = site.start_control("");
        records_arrive(&site, &site.publisher());
    }

    fn a_record_can_be_conflated_written_and_replied(site) {
        let _control = site.start_control("");
        let publisher = site.publisher();
        let quotes = publisher.publish("/quote", ()).unwrap();
        quotes.accept_writes(true);
        let (subscriber, mut updates) = site.subscriber();
        let subscription = subscriber.subscribe_with("/quote", Options::default().conflate(true)).unwrap();
        subscription.established().wait_timeout(PATIENCE).unwrap();
        let mut reply = subscriber.write("/quote", &QUOTE);
        let PublisherEvent::Write(write) = publisher.recv_timeout(PATIENCE).unwrap() else { panic!() };
        let answer = Quote { sequence: 9, ..write.value().to_record().unwrap() };
        let mut batch = publisher.batch();
        batch.update(&quotes, &answer).and_then(|()| batch.flush()).unwrap();
        write.reply(&answer).unwrap();
        assert_eq!(reply.wait_timeout(PATIENCE).unwrap().to_record::<Quote>().unwrap(), answer);
        each_update(&mut updates, |update| update.value().to_record::<Quote>().is_ok_and(|quote| quote == answer));
    }
}

#[test]
fn records_pass_through_an_edge() {
    for via in [Route::Tcp, Route::Edge] {
        let mut site = Site::new(Driver::Auto);
        let _control = site.start_control("");
        let _edge = site.serve("edge --cores 2");
        site.route = Some(Route::Edge);
        records_arrive(&site, &Publisher::new(&site.config().via(via)).unwrap());
    }
}

/// The session is left unencrypted, so that what crosses it can be read.
#[test]
fn field_names_cross_a_connection_once_and_only_with_their_records() {
    let mut site = Site::new(Driver::Auto);
    let _control = site.start_control("");
    site.route = Some(Route::Tcp);
    let config = site.config().clear(true);
    let readers = [("/quote", 4100, 1), ("/other", 4101, 0)];
    for (pattern, port, expected) in readers {
        let listen = format!("{}:{port}", site.host);
        let proxy = Proxy::to(&listen);
        let reachable = config.clone().listen(listen.parse().unwrap()).advertise(&proxy.address);
        let publisher = Publisher::new(&reachable).unwrap();
        let quotes = publisher.publish("/quote", &QUOTE).unwrap();
        let other = publisher.publish("/other", ()).unwrap();
        let (subscriber, mut updates) = Subscriber::new(&config).unwrap();
        let subscriptions =
            [pattern, "/other"].map(|pattern| subscriber.subscribe(pattern).unwrap());
        for subscription in &subscriptions {
            subscription.established().wait_timeout(PATIENCE).unwrap();
        }
        let mut batch = publisher.batch();
        for _ in 0..100 {
            batch.update(&quotes, &QUOTE).and_then(|()| batch.flush()).unwrap();
        }
        batch.update(&other, true).and_then(|()| batch.flush()).unwrap();
        events_until(&mut updates, "Bool(true)");
        assert_eq!(proxy.times_seen("bid_size"), expected);
    }
}
