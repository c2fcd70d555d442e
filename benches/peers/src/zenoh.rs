//! Zenoh, peer to peer over TCP, with declared publishers, blocking congestion control and callbacks.

use crate::measure::{Meter, Trips, ready};
use crate::{Args, Half, Workload};
use zenoh::bytes::ZBytes;
use zenoh::qos::CongestionControl;
use zenoh::{Config, Result, Session, Wait};

/// Beyond this many paths, declaring each publisher takes longer than the run.
const MOST_DECLARED: usize = 10_000;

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

pub fn run(args: &Args) -> Result<()> {
    let (session, is_ping) = (open(args)?, args.workload == Workload::Ping);
    let declare = |key: String| {
        session
            .declare_publisher(key)
            .congestion_control(CongestionControl::Block)
            .express(is_ping)
            .wait()
    };
    let payload = ZBytes::from(vec![b'x'; args.value_bytes()]);
    match (is_ping, args.half) {
        (true, Half::Subscriber) => {
            let (back, there, mut trips) = (
                session.declare_subscriber("back").wait()?,
                declare("there".into())?,
                Trips::new(args),
            );
            while !there.matching_status().wait()?.matching() {
                std::thread::yield_now();
            }
            loop {
                trips.next();
                there.put(payload.clone()).wait()?;
                back.recv()?;
            }
        }
        (true, _) => {
            let back = declare("back".into())?;
            let echo = move |sample: zenoh::sample::Sample| {
                drop(back.put(sample.payload().clone()).wait())
            };
            session
                .declare_subscriber("there")
                .callback(echo)
                .background()
                .wait()
                .map(|()| ready())?;
        }
        (false, Half::Subscriber) => {
            let mut meter = Meter::new(args);
            session
                .declare_subscriber("m/*")
                .callback_mut(move |_| meter.add(1))
                .background()
                .wait()?;
        }
        (false, _) => {
            let declared = if args.paths > MOST_DECLARED { 1 } else { args.paths };
            let publishers = (0..declared)
                .map(|path| declare(format!("m/{path}")))
                .collect::<Result<Vec<_>>>()
                .inspect(|_| ready())?;
            while !publishers[0].matching_status().wait()?.matching() {
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
            for path in args.batches().flatten() {
                match publishers.get(path) {
                    Some(publisher) => publisher.put(payload.clone()).wait()?,
                    None => session
                        .put(format!("m/{path}"), payload.clone())
                        .congestion_control(CongestionControl::Block)
                        .wait()?,
                }
            }
        }
    }
    loop {
        std::thread::park();
    }
}
