//! Zenoh, peer to peer over TCP, with blocking congestion control and callbacks.
//!
//! Each key has a publisher and a subscriber that declare it. A message then carries only the key's
//! number, and neither end matches a pattern.

use crate::measure::{Delays, Meter, Trips, ready};
use crate::schedule::Cursor;
use crate::{Args, Half, Workload};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use zenoh::bytes::ZBytes;
use zenoh::pubsub::Publisher;
use zenoh::qos::CongestionControl;
use zenoh::sample::Sample;
use zenoh::{Config, Result, Session, Wait};

fn open(args: &Args) -> Result<Session> {
    let mut config = Config::default();
    let endpoints = format!(r#"["tcp/{}"]"#, args.address());
    let (listen, connect) =
        if args.half == Half::Subscriber { ("[]", &*endpoints) } else { (&*endpoints, "[]") };
    // The low-latency transport cannot split a large value.
    let low_latency =
        if args.alternative && args.value_bytes() < 60_000 { "true" } else { "false" };
    for (key, value) in [
        ("listen/endpoints", listen),
        ("connect/endpoints", connect),
        ("scouting/multicast/enabled", "false"),
        ("scouting/gossip/enabled", "false"),
        ("transport/unicast/qos/enabled", "false"),
        ("transport/unicast/lowlatency", low_latency),
    ] {
        config.insert_json5(key, value)?;
    }
    zenoh::open(config).wait()
}

fn publish(args: &Args, session: &Session, key: &str) -> Result<Publisher<'static>> {
    let is_urgent = matches!(args.workload, Workload::Ping | Workload::Latency);
    session
        .declare_publisher(key.to_owned())
        .congestion_control(CongestionControl::Block)
        .express(is_urgent)
        .wait()
}

fn await_subscriber(publisher: &Publisher<'_>) -> Result<()> {
    while !publisher.matching_status().wait()?.matching() {
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

fn subscribe(
    session: &Session,
    key: &str,
    each: impl Fn(Sample) + Send + Sync + 'static,
) -> Result<()> {
    let key = session.declare_keyexpr(key.to_owned()).wait()?;
    session.declare_subscriber(key).callback(each).background().wait()
}

pub fn run(args: &Args) -> Result<()> {
    let session = open(args)?;
    match (args.workload, args.half) {
        (Workload::Ping, Half::Subscriber) => ping(args, &session)?,
        (Workload::Ping, _) => {
            let back = publish(args, &session, "back")?;
            subscribe(&session, "there", move |sample| {
                back.put(sample.payload().clone()).wait().expect("the session is open");
            })?;
            ready();
        }
        (Workload::Latency, Half::Subscriber) => {
            let delays = Mutex::new(Delays::new(args));
            subscribe(&session, "probes", move |sample| {
                let probe = sample.payload().to_bytes()[..].try_into().expect("it has eight bytes");
                delays.lock().expect("no callback panics").add(u64::from_le_bytes(probe));
            })?;
        }
        (Workload::Latency, _) => send_probes(args, &session)?,
        (_, Half::Subscriber) => {
            let meter = Arc::new(Mutex::new(Meter::new(args)));
            for path in 0..args.paths() {
                let meter = meter.clone();
                subscribe(&session, &format!("m/{path}"), move |_| {
                    meter.lock().expect("no callback panics").add(1);
                })?;
            }
        }
        _ => send_stream(args, &session)?,
    }
    loop {
        std::thread::park();
    }
}

fn ping(args: &Args, session: &Session) -> Result<()> {
    let back = session.declare_subscriber("back").wait()?;
    let there = publish(args, session, "there")?;
    await_subscriber(&there)?;
    let payload = ZBytes::from(vec![b'x'; args.value_bytes()]);
    let mut trips = Trips::new(args);
    loop {
        trips.next();
        there.put(payload.clone()).wait()?;
        back.recv()?;
    }
}

fn send_probes(args: &Args, session: &Session) -> Result<()> {
    let publisher = publish(args, session, "probes")?;
    ready();
    await_subscriber(&publisher)?;
    let mut pacer = args.pacer();
    loop {
        publisher.put(pacer.next_probe().to_le_bytes()).wait()?;
    }
}

fn send_stream(args: &Args, session: &Session) -> Result<()> {
    let publishers = (0..args.paths())
        .map(|path| publish(args, session, &format!("m/{path}")))
        .collect::<Result<Vec<_>>>()?;
    ready();
    for publisher in &publishers {
        await_subscriber(publisher)?;
    }
    let payload = ZBytes::from(vec![b'x'; args.value_bytes()]);
    let steps = args.stream.steps();
    let mut cursor = Cursor::new(&steps);
    loop {
        publishers[cursor.advance().path as usize].put(payload.clone()).wait()?;
    }
}
