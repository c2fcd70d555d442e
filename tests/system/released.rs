//! The released binary and this one, together: in both directions, on all five routes, and under
//! each other's control plane and servers.

use crate::harness::{Counter, PATIENCE, Process, Site, assert_flowing};
use crate::records::{QUOTE, QUOTE_LINE};
use std::path::PathBuf;
use tautline::{Driver, Event, Publisher, PublisherEvent, Route};

#[derive(Clone, Copy, PartialEq)]
enum Build {
    Released,
    Present,
}

impl Build {
    fn binary(self) -> PathBuf {
        match self {
            Self::Released => xtask::released::binary(),
            Self::Present => env!("CARGO_BIN_EXE_taut").into(),
        }
    }
}

/// A secure cluster whose control plane and servers are of one build.
fn cluster(route: Route, build: Build) -> (Site, Vec<Process>) {
    assert!(xtask::released::binary().is_file(), "`cargo xtask test` builds the released binary");
    let mut site = Site::new(Driver::Auto);
    site.binary = build.binary();
    let rule = r#"rule = [{ path = "/", who = "a", allow = "all" }]"#;
    let members = r#"members = { broker = "a", relay = "a", edge = "a" }"#;
    site.secure(&["a"], &format!("{rule}\n{members}"));
    let mut servers = vec![site.start_control("--config control.toml")];
    if !matches!(route, Route::Tcp | Route::Shm) {
        servers.push(site.serve(&format!("{route} --config a.toml")).0);
    }
    site.route = Some(route);
    (site, servers)
}

fn stream(site: &mut Site, publishing: Build, subscribing: Build, via: &str) {
    site.binary = publishing.binary();
    let lines = "/d|decimal|-1.50\n/s|string|héllo\nWRITE|/s\n/n|u64|0";
    let mut publisher = site.publish(&format!("--config a.toml {via}"), lines);
    site.binary = subscribing.binary();
    let subscriber = site.spawn("sub /n --config a.toml");
    subscriber.prints("/n|u64|0");
    let counter = Counter::start(&mut publisher, "/n");
    assert_flowing(&subscriber);
    assert_eq!(
        site.run("get /d /s --config a.toml").succeeds(),
        ["/d|decimal|-1.50", "/s|string|héllo"]
    );
    site.run("write /s written --config a.toml").succeeds();
    publisher.prints("written");
    if subscribing == Build::Present && publishing == Build::Released {
        let stamped = site.run("get /d --json --stamps --config a.toml").succeeds();
        let absent = r#"{"path":"/d","type":"decimal","value":"-1.50","time":null,"position":null,"incarnation":null}"#;
        assert_eq!(stamped, [absent], "no stamp is invented");
    }
    drop(counter);
}

/// This build's library, whose records the release reads as maps.
fn record_and_write(site: &mut Site, via: Option<Route>) {
    let config = via.into_iter().fold(site.config_of("a"), tautline::Config::via);
    let publisher = Publisher::new(&config).unwrap();
    let quote = publisher.publish("/quote", &QUOTE).unwrap();
    quote.accept_writes(true);
    publisher.registered().wait_timeout(PATIENCE).unwrap();
    site.binary = Build::Released.binary();
    let subscriber = site.spawn("sub /quote --config a.toml --count 3");
    subscriber.prints("/quote");
    let writer = site.spawn("write /quote ping --config a.toml");
    let PublisherEvent::Write(write) = publisher.recv_timeout(PATIENCE).unwrap() else { panic!() };
    write.reply("pong").unwrap();
    assert!(writer.wait().succeeds()[0].contains("pong"));
    let mut batch = publisher.batch();
    batch.update(&quote, &QUOTE).and_then(|()| batch.update(&quote, 7u8)).unwrap();
    batch.flush().unwrap();
    assert_eq!(subscriber.wait().succeeds(), [QUOTE_LINE, QUOTE_LINE, "/quote|u8|7"]);
}

fn both_ways(route: Route, via: Option<Route>) {
    let option = via.map_or(String::new(), |via| format!("--via {via}"));
    for servers in [Build::Released, Build::Present] {
        for (publishing, subscribing) in
            [(Build::Released, Build::Present), (Build::Present, Build::Released)]
        {
            let (mut site, _servers) = cluster(route, servers);
            stream(&mut site, publishing, subscribing, &option);
        }
        let (mut site, _servers) = cluster(route, servers);
        record_and_write(&mut site, via);
    }
}

macro_rules! routes {
    ($($name:ident: $route:ident, $via:expr;)*) => {$(
        #[test]
        #[ignore = "needs the released binary"]
        fn $name() {
            both_ways(Route::$route, $via);
        }
    )*};
}

routes! {
    work_together_on_shm: Shm, None;
    work_together_on_tcp: Tcp, None;
    work_together_through_a_broker: Broker, Some(Route::Broker);
    work_together_through_a_relay: Relay, Some(Route::Relay);
    work_together_through_an_edge: Edge, None;
    work_together_when_publishing_at_an_edge: Edge, Some(Route::Edge);
}

#[test]
#[ignore = "needs the released binary"]
fn the_library_gives_no_stamp_for_a_released_publisher() {
    let (site, _servers) = cluster(Route::Tcp, Build::Released);
    let _publisher = site.publish("--config a.toml", "/old|u8|1");
    let (subscriber, mut updates) = tautline::Subscriber::new(&site.config_of("a")).unwrap();
    let subscription = subscriber.subscribe("/old").unwrap();
    subscription.established().wait_timeout(PATIENCE).unwrap();
    let stamps = updates.recv().unwrap().find_map(|event| match event {
        Event::Update(update) => Some((update.time(), update.position())),
        _ => None,
    });
    assert_eq!(stamps, Some((None, None)));
}
