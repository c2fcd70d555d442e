//! What is compared with what, and the target of each ratio.

use super::charts;
use super::grid::{BESIDE_A_STREAM, Bench, Grid, Named, ONCE, Targets};
use anyhow::Result;

type Section = fn(&mut Bench) -> Result<String>;

pub const ALL: [(&str, Section); 8] = [
    ("stream", stream),
    ("ping", ping),
    ("shm", shm),
    ("fanout", fanout),
    ("edge", edge),
    ("names", names),
    ("broker", broker),
    ("relay", relay),
];

const PEERS: [Named<'static>; 5] = [
    ("netidx, Kerberos", "netidx --kerberos"),
    ("netidx, clear", "netidx"),
    ("ZeroMQ, clear", "zeromq"),
    ("NATS, clear", "nats"),
    ("Zenoh, clear", "zenoh"),
];
const PERCENTILES: [Named<'static>; 5] = [
    ("p50", "p50_ns"),
    ("p90", "p90_ns"),
    ("p99", "p99_ns"),
    ("p99.9", "p999_ns"),
    ("p99.99", "p9999_ns"),
];

/// The lowest figure among the last rows, which are the peers.
fn best_peer(grid: &Grid<'_>, workload: usize, key: &str) -> f64 {
    (grid.systems.len() - PEERS.len()..grid.systems.len())
        .map(|system| grid.median(system, workload, key))
        .fold(f64::INFINITY, f64::min)
}

fn stream(bench: &mut Bench) -> Result<String> {
    const KEY: &str = "ns_per_update";
    let ours = [
        ("Bare socket, sealed", "bare"),
        ("Tautline, inline", "taut"),
        ("Tautline, threaded", "taut --hold threaded"),
        ("Tautline, Kerberos", "taut --auth kerberos"),
    ];
    let (all, fewer) = ([&ours[..], &PEERS].concat(), [&ours[..3], &PEERS].concat());
    let plain = bench.grid(&all, &[("Batches of 1,000", "stream")])?;
    let million = format!("stream --paths 1000000 {ONCE}");
    let shapes = [
        ("Batches of 1", "stream --batch 1"),
        ("Batches of 10", "stream --batch 10"),
        ("Batches of 100", "stream --batch 100"),
        ("100-byte strings", "stream --value string:100"),
        ("64 KiB blobs", "stream --value bytes:65536 --batch 10"),
        ("A million paths", &million),
    ];
    let (shaped, cost, mut targets) =
        (bench.grid(&fewer, &shapes)?, |system| plain.median(system, 0, KEY), Targets::default());
    targets.at_most("Inline, over the bare socket", cost(1) / cost(0), 1.0);
    targets.at_most("Threaded, over the bare socket", cost(2) / cost(0), 1.5);
    targets.at_least("netidx with Kerberos, over inline", cost(4) / cost(1), 10.0);
    for (at, (title, _)) in shapes.iter().enumerate() {
        targets.at_least(
            &format!("{title}: the best peer, over Tautline's better mode"),
            best_peer(&shaped, at, KEY) / shaped.median(1, at, KEY).min(shaped.median(2, at, KEY)),
            1.0,
        );
    }
    charts::bars(
        "cost",
        "Nanoseconds per update, over loopback TCP",
        &all.iter().zip(0..).map(|(&(name, _), at)| (name, cost(at))).collect::<Vec<_>>(),
    )?;
    Ok([
        plain.by_workload("ns per update", KEY, 1.0),
        shaped.by_workload("ns per update", KEY, 1.0),
        targets.finish(),
    ]
    .join("\n"))
}

fn ping(bench: &mut Bench) -> Result<String> {
    let ours = [
        ("Bare socket, spinning", "bare --idle spin"),
        ("Tautline, spinning", "taut --idle spin"),
        ("Bare socket, sleeping", "bare"),
        ("Tautline, sleeping", "taut"),
    ];
    let (all, paced, busy) = (
        [&ours[..], &PEERS].concat(),
        [&[ours[1], ours[3], ours[0]], &PEERS[..]].concat(),
        format!("ping --rate 10000 {BESIDE_A_STREAM}"),
    );
    let rates = [("10,000 a second", "ping --rate 10000"), ("The same, beside a stream", &busy)];
    let (plain, paced, mut targets) = (
        bench.grid(&all, &[("Round trip, µs", "ping")])?,
        bench.grid(&paced, &rates)?,
        Targets::default(),
    );
    for (mode, bare) in [("Spinning", 0), ("Sleeping", 2)] {
        for (name, key, target) in [("p50", "p50_ns", 1.15), ("p99", "p99_ns", 1.5)] {
            targets.at_most(
                &format!("{mode}: {name}, over the bare socket's"),
                plain.median(bare + 1, 0, key) / plain.median(bare, 0, key),
                target,
            );
        }
    }
    for (at, (title, _)) in rates.iter().enumerate() {
        for (row, mode) in ["spinning", "asleep"].into_iter().enumerate() {
            targets.at_least(
                &format!("{title}: the best peer's p99, over Tautline's {mode}"),
                best_peer(&paced, at, "p99_ns") / paced.median(row, at, "p99_ns"),
                1.0,
            );
        }
    }
    let series = all.iter().zip(0..).map(|(&(name, _), at)| {
        (name, PERCENTILES.map(|(_, key)| plain.median(at, 0, key) / 1e3).to_vec())
    });
    charts::lines(
        "latency",
        "Round trip in microseconds, by percentile",
        &PERCENTILES.map(|(name, _)| name),
        &series.collect::<Vec<_>>(),
    )?;
    let shown = [PERCENTILES[0], PERCENTILES[2], PERCENTILES[3]];
    Ok([
        plain.by_key(0, &shown, 1e3),
        paced.by_workload("p99, µs", "p99_ns", 1e3),
        targets.finish(),
    ]
    .join("\n"))
}

fn shm(bench: &mut Bench) -> Result<String> {
    let systems = [
        ("Bare counter", "counter"),
        ("iceoryx2", "iceoryx2"),
        ("Tautline, `shm`", "taut --route shm --idle spin"),
    ];
    let (pings, mut targets) =
        (bench.grid(&systems, &[("Round trip, spinning, ns", "ping")])?, Targets::default());
    let streams = bench.grid(
        &systems[2..],
        &[("Batches of 1,000", "stream"), ("Batches of 1", "stream --batch 1")],
    )?;
    let trip = |system| pings.median(system, 0, "p50_ns");
    targets.at_most("p50, over the bare counter's", trip(2) / trip(0), 2.0);
    targets.at_most("p50, over iceoryx2's", trip(2) / trip(1), 1.0);
    Ok([
        pings.by_key(0, &[PERCENTILES[0], PERCENTILES[2]], 1.0),
        streams.by_workload("ns per update", "ns_per_update", 1.0),
        targets.finish(),
    ]
    .join("\n"))
}

fn fanout(bench: &mut Bench) -> Result<String> {
    const KEY: &str = "ns_per_delivery";
    let shapes = ["equal", "different"].map(|interests| {
        [10, 100, 1000].map(|count| {
            (
                format!("{count}, {interests}"),
                format!("fanout --subscribers {count} --interests {interests}"),
            )
        })
    });
    let shapes: Vec<_> =
        shapes.iter().flatten().map(|(title, words)| (title.as_str(), words.as_str())).collect();
    let (grid, mut targets) =
        (bench.grid(&[("Tautline", "taut"), PEERS[1]], &shapes)?, Targets::default());
    for (at, (title, _)) in shapes.iter().enumerate() {
        targets.at_least(
            &format!("{title}: netidx, over Tautline"),
            grid.median(1, at, KEY) / grid.median(0, at, KEY),
            5.0,
        );
    }
    for (interests, first) in [("Equal", 0), ("Different", 3)] {
        targets.at_most(
            &format!("{interests} interests: 1,000 subscribers, over 10"),
            grid.median(0, first + 2, KEY) / grid.median(0, first, KEY),
            1.25,
        );
    }
    let drivers = bench.grid(
        &[("io_uring", "taut --driver io-uring"), ("epoll", "taut --driver epoll")],
        &[("1,000 connections", "fanout --subscribers 1000")],
    )?;
    targets.at_least(
        "epoll, over io_uring",
        drivers.median(1, 0, KEY) / drivers.median(0, 0, KEY),
        1.0,
    );
    let keys = [
        ("ns per delivery", KEY),
        ("Publisher's system calls per update", "publisher_calls_per_update"),
        ("Subscribers'", "subscriber_calls_per_update"),
    ];
    Ok([
        grid.by_workload("ns per delivery", KEY, 1.0),
        drivers.by_key(0, &keys, 1.0),
        targets.finish(),
    ]
    .join("\n"))
}

fn edge(bench: &mut Bench) -> Result<String> {
    const KEY: &str = "ns_per_delivery";
    let systems = [
        PEERS[3],
        ("Edge, publisher direct", "taut --route edge --idle-clients 0"),
        ("Edge, publisher at the edge", "taut --route edge --idle-clients 0 --via-edge"),
    ];
    let shapes = [
        ("1 subscriber", "fanout --subscribers 1"),
        ("100", "fanout --subscribers 100"),
        ("1, with 100,000 unrelated subscriptions", "fanout --subscribers 1 --unrelated 100000"),
    ];
    let (grid, mut targets) = (bench.grid(&systems, &shapes)?, Targets::default());
    for (system, (name, _)) in systems.iter().enumerate().skip(1) {
        (0..2).for_each(|at| {
            targets.at_least(
                &format!("{name}, {}: NATS, over it", shapes[at].0),
                grid.median(0, at, KEY) / grid.median(system, at, KEY),
                5.0,
            )
        });
        targets.at_most(
            &format!("{name}: with the unrelated subscriptions, over without"),
            grid.median(system, 2, KEY) / grid.median(system, 0, KEY),
            1.1,
        );
    }
    let idle = format!("fanout --subscribers 1 {ONCE}");
    let memory =
        bench.grid(&[("Edge", "taut --route edge")], &[("Idle clients", &idle)])?.listing(&[
            ("Bytes per idle native client", "bytes_per_idle_client", 1.0),
            ("Bytes per idle web client", "bytes_per_idle_web_client", 1.0),
        ]);
    Ok([grid.by_workload("ns per delivery", KEY, 1.0), memory, targets.finish()].join("\n"))
}

fn names(bench: &mut Bench) -> Result<String> {
    let keys = [
        ("Seconds to publish", "publish_seconds"),
        ("Seconds to subscribe", "subscribe_seconds"),
        ("Resolver's bytes per name", "resolver_bytes_per_name"),
        ("Resolutions per core-second", "resolutions_per_core_second"),
    ];
    let [one, ten] = [1_000_000, 10_000_000].map(|count| format!("names --count {count} {ONCE}"));
    let (systems, one, ten) =
        ([("Tautline", "taut"), PEERS[1]], [("A million names", &*one)], [("Ten million", &*ten)]);
    let (one, ten, mut targets) =
        (bench.grid(&systems, &one)?, bench.grid(&systems[..1], &ten)?, Targets::default());
    for ((title, key), target) in keys.into_iter().zip([4.0, 8.0]) {
        targets.at_least(
            &format!("{title}: netidx, over Tautline"),
            one.median(1, 0, key) / one.median(0, 0, key),
            target,
        );
        targets.at_most(
            &format!("{title}, per name: ten million, over one"),
            ten.median(0, 0, key) / 10.0 / one.median(0, 0, key),
            1.25,
        );
    }
    Ok([one.by_key(0, &keys, 1.0), ten.by_key(0, &keys, 1.0), targets.finish()].join("\n"))
}

fn broker(bench: &mut Bench) -> Result<String> {
    // It takes its own medians, in turn with HAProxy.
    let workload = [("Tunnels", &*format!("tunnel {ONCE}"))];
    let (grid, mut targets) = (bench.grid(&[("Broker", "taut")], &workload)?, Targets::default());
    targets.at_least(
        "Throughput, over HAProxy's",
        grid.median(0, 0, "gbit_per_second") / grid.median(0, 0, "haproxy_gbit_per_second"),
        1.0,
    );
    let figures = grid.listing(&[
        ("Gbit/s through the broker", "gbit_per_second", 1.0),
        ("Gbit/s through HAProxy with splice", "haproxy_gbit_per_second", 1.0),
        ("Gbit/s, sealed end to end by `expose` and `connect`", "sealed_gbit_per_second", 1.0),
        ("Round trip of 4 KiB, µs", "round_trip_4k_p50_ns", 1e3),
        ("The same, sealed", "sealed_round_trip_4k_p50_ns", 1e3),
        ("Tunnels opened a second, one at a time", "tunnels_per_second", 1.0),
        ("The same, sealed", "sealed_tunnels_per_second", 1.0),
        ("Broker's bytes per idle listener", "bytes_per_idle_listener", 1.0),
        ("Kernel's bytes per socket", "kernel_bytes_per_socket", 1.0),
    ]);
    Ok([figures, targets.finish()].join("\n"))
}

fn relay(bench: &mut Bench) -> Result<String> {
    if !xtask::shell::is_root() {
        return Ok("Not measured: it takes root.\n".into());
    }
    let workload = [("Relay", &*format!("relay {ONCE}"))];
    let (grid, mut targets) = (bench.grid(&[("Relay", "taut")], &workload)?, Targets::default());
    let cost = |key| grid.median(0, 0, key);
    targets.at_most("XDP's time, over 100 ns", cost("xdp_ns_per_packet") / 100.0, 1.0);
    targets.at_least(
        "User space, over XDP",
        cost("userspace_ns_per_packet") / cost("xdp_ns_per_packet"),
        10.0,
    );
    let figures = grid.listing(&[
        ("ns per forwarded packet in XDP, with 10,000 flows", "xdp_ns_per_packet", 1.0),
        ("ns per forwarded packet in user space", "userspace_ns_per_packet", 1.0),
        ("ns added to a foreign packet", "foreign_ns_per_packet", 1.0),
        ("Round trip across veth with XDP, µs", "xdp_round_trip_p50_ns", 1e3),
        ("The same through user space", "userspace_round_trip_p50_ns", 1e3),
        ("ns per update of a subscription, with XDP", "xdp_ns_per_update", 1.0),
        ("The same through user space", "userspace_ns_per_update", 1.0),
    ]);
    Ok([figures, targets.finish()].join("\n"))
}
