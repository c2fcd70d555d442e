//! What is compared with what, and the target of each ratio.

use super::grid::{Bench, Named, ONCE, Targets};
use super::speed;
use anyhow::Result;

type Section = fn(&mut Bench) -> Result<String>;

pub const SPEED: [(&str, Section); 6] = [
    ("latency", speed::latency),
    ("stream", speed::stream),
    ("scalars", speed::scalars),
    ("single", speed::single),
    ("reply", speed::reply),
    ("flush", speed::flush),
];

pub const OTHERS: [(&str, Section); 7] = [
    ("sizes", sizes),
    ("ping", ping),
    ("fanout", fanout),
    ("edge", edge),
    ("names", names),
    ("broker", broker),
    ("relay", relay),
];

pub const BARE: Named<'static> = ("Bare socket, sealed", "bare");
pub const INLINE: Named<'static> = ("Tautline, inline", "taut");
pub const THREADED: Named<'static> = ("Tautline, threaded", "taut --hold threaded");
pub const NETIDX: Named<'static> = ("netidx, clear", "netidx");
pub const ZEROMQ: Named<'static> = ("ZeroMQ, clear", "zeromq");
pub const NATS: Named<'static> = ("NATS, clear", "nats");
pub const ZENOH: Named<'static> = ("Zenoh, clear", "zenoh");
const OURS: Named<'static> = ("Tautline", "taut");

/// The percentiles of a table.
pub const TAIL: [Named<'static>; 3] = [("p50", "p50_ns"), ("p99", "p99_ns"), ("p99.9", "p999_ns")];

const DELIVERY: &str = "ns_per_delivery";
const DELIVERY_CPU: &str = "cpu_ns_per_delivery";

fn sizes(bench: &mut Bench) -> Result<String> {
    const KEY: &str = "ns_per_update";
    let mut targets = Targets::default();

    let million = format!("stream --paths 1000000 {ONCE}");
    let batches = [
        ("f64, batches of 10", "stream --batch 10"),
        ("f64, batches of 100", "stream --batch 100"),
        ("100-byte strings, batches of 1,000", "stream --value string:100"),
        ("64 KiB blobs, batches of 10", "stream --value bytes:65536 --batch 10"),
        ("A million paths, batches of 1,000", &million),
    ];
    let batched = bench.grid(&[BARE, INLINE, THREADED, NETIDX, NATS], &batches)?;
    for workload in batches {
        let cost = |system| batched.median(system, workload, KEY);
        let ratio = cost(NETIDX).min(cost(NATS)) / cost(INLINE).min(cost(THREADED));
        let what = format!("{}: the better peer, over Tautline's better mode", workload.0);
        targets.at_least(&what, ratio, 1.0);
    }

    let singles = [
        ("100-byte strings, one a send", "stream --value string:100 --batch 1"),
        ("64 KiB blobs, one a send", "stream --value bytes:65536 --batch 1"),
    ];
    let single = bench.grid(&[THREADED, ZEROMQ, ZENOH], &singles)?;
    for workload in singles {
        let cost = |system| single.median(system, workload, KEY);
        let ratio = cost(ZEROMQ).min(cost(ZENOH)) / cost(THREADED);
        targets.at_least(&format!("{}: the better peer, over Tautline", workload.0), ratio, 1.0);
    }

    let ours = ("Tautline, inline, Kerberos", "taut --auth kerberos");
    let theirs = ("netidx, Kerberos", "netidx --kerberos");
    let plain = ("f64, batches of 1,000", "stream");
    let kerberos = bench.grid(&[ours, theirs], &[plain])?;
    let ratio = kerberos.ratio(theirs, ours, plain, KEY);
    targets.at_least("With Kerberos: netidx, over Tautline", ratio, 10.0);

    Ok([
        batched.by_system("ns per update", KEY),
        single.by_system("ns per update", KEY),
        kerberos.by_system("ns per update", KEY),
        targets.finish(),
    ]
    .join("\n"))
}

fn ping(bench: &mut Bench) -> Result<String> {
    let spin = ("Spinning, µs", "ping --idle spin");
    let sleep = ("Asleep, µs", "ping");
    let spinning = bench.grid(&[INLINE, BARE], &[spin])?;
    let asleep = bench.grid(&[INLINE, BARE, NETIDX, ZEROMQ, NATS, ZENOH], &[sleep])?;
    let mut targets = Targets::default();
    for (mode, grid, workload) in [("Spinning", &spinning, spin), ("Asleep", &asleep, sleep)] {
        for (name, key, target) in [("p50", "p50_ns", 1.15), ("p99", "p99_ns", 1.5)] {
            let ratio = grid.ratio(INLINE, BARE, workload, key);
            targets.at_most(&format!("{mode}: {name}, over the bare socket's"), ratio, target);
        }
    }
    Ok([spinning.by_key(spin, &TAIL, 1e3), asleep.by_key(sleep, &TAIL, 1e3), targets.finish()]
        .join("\n"))
}

fn fanout(bench: &mut Bench) -> Result<String> {
    let equal = [
        ("10, equal", "fanout --subscribers 10"),
        ("100, equal", "fanout --subscribers 100"),
        ("1000, equal", "fanout --subscribers 1000"),
    ];
    let different = [
        ("10, different", "fanout --subscribers 10 --interests different"),
        ("100, different", "fanout --subscribers 100 --interests different"),
        ("1000, different", "fanout --subscribers 1000 --interests different"),
    ];
    let workloads = [equal, different].concat();
    let grid = bench.grid(&[OURS, NETIDX], &workloads)?;
    let mut targets = Targets::default();
    for workload in workloads {
        let ratio = grid.ratio(NETIDX, OURS, workload, DELIVERY);
        targets.at_least(&format!("{}: netidx, over Tautline", workload.0), ratio, 5.0);
    }
    for (interests, [few, _, many]) in [("Equal", equal), ("Different", different)] {
        let ratio = grid.median(OURS, many, DELIVERY) / grid.median(OURS, few, DELIVERY);
        targets.at_most(&format!("{interests} interests: 1,000 subscribers, over 10"), ratio, 1.25);
    }

    let uring = ("io_uring", "taut --driver io-uring");
    let epoll = ("epoll", "taut --driver epoll");
    let crowded = ("1,000 connections", "fanout --subscribers 1000");
    let drivers = bench.grid(&[uring, epoll], &[crowded])?;
    targets.at_least("epoll, over io_uring", drivers.ratio(epoll, uring, crowded, DELIVERY), 1.0);
    let keys = [
        ("ns per delivery", DELIVERY),
        ("Publisher's system calls per update", "publisher_calls_per_update"),
        ("Subscribers'", "subscriber_calls_per_update"),
    ];
    Ok([
        grid.by_workload("Wall ns per delivery", DELIVERY, 1.0),
        grid.by_workload("CPU ns per delivery", DELIVERY_CPU, 1.0),
        drivers.by_key(crowded, &keys, 1.0),
        targets.finish(),
    ]
    .join("\n"))
}

fn edge(bench: &mut Bench) -> Result<String> {
    let direct = ("Tautline, with no server", "taut");
    let edges = [
        ("Edge, publisher direct", "taut --route edge --idle-clients 0"),
        ("Edge, publisher at the edge", "taut --route edge --idle-clients 0 --via-edge"),
    ];
    let one = ("1 subscriber", "fanout --subscribers 1");
    let hundred = ("100 subscribers", "fanout --subscribers 100");
    let unrelated =
        ("1, with 100,000 unrelated subscriptions", "fanout --subscribers 1 --unrelated 100000");
    let systems = [direct, edges[0], edges[1], NATS];
    let grid = bench.some(&systems, &[one, hundred, unrelated], |system, workload| {
        system != direct || workload != unrelated
    })?;

    let mut targets = Targets::default();
    for edge in edges {
        let name = edge.0;
        for workload in [one, hundred] {
            let ratio = grid.ratio(NATS, edge, workload, DELIVERY_CPU);
            targets.at_least(
                &format!("{name}, {}: NATS's CPU time, over it", workload.0),
                ratio,
                5.0,
            );
        }
        let ratio =
            grid.median(edge, unrelated, DELIVERY_CPU) / grid.median(edge, one, DELIVERY_CPU);
        let what = format!("{name}: CPU time with the unrelated subscriptions, over without");
        targets.at_most(&what, ratio, 1.1);
    }

    let idle = format!("fanout --subscribers 1 {ONCE}");
    let memory = bench.grid(&[("Edge", "taut --route edge")], &[("Idle clients", &idle)])?;
    let memory = memory.listing(&[
        ("Bytes per idle native client", "bytes_per_idle_client", 1.0),
        ("Bytes per idle web client", "bytes_per_idle_web_client", 1.0),
    ]);
    Ok([grid.by_workload("CPU ns per delivery", DELIVERY_CPU, 1.0), memory, targets.finish()]
        .join("\n"))
}

fn names(bench: &mut Bench) -> Result<String> {
    let keys = [
        ("Seconds to publish", "publish_seconds"),
        ("Seconds to subscribe", "subscribe_seconds"),
        ("Resolver's bytes per name", "resolver_bytes_per_name"),
        ("Resolutions per core-second", "resolutions_per_core_second"),
    ];
    let [one, ten] = [1_000_000, 10_000_000].map(|count| format!("names --count {count} {ONCE}"));
    let one = ("A million names", one.as_str());
    let ten = ("Ten million", ten.as_str());
    let small = bench.grid(&[OURS, NETIDX], &[one])?;
    let large = bench.grid(&[OURS], &[ten])?;
    let mut targets = Targets::default();
    for ((title, key), target) in keys.into_iter().zip([4.0, 8.0]) {
        let ratio = small.ratio(NETIDX, OURS, one, key);
        targets.at_least(&format!("{title}: netidx, over Tautline"), ratio, target);
        let growth = large.only(key) / 10.0 / small.median(OURS, one, key);
        targets.at_most(&format!("{title}, per name: ten million, over one"), growth, 1.25);
    }
    Ok([small.by_key(one, &keys, 1.0), large.by_key(ten, &keys, 1.0), targets.finish()].join("\n"))
}

fn broker(bench: &mut Bench) -> Result<String> {
    // It takes its own medians, in turn with HAProxy.
    let workload = [("Tunnels", &*format!("tunnel {ONCE}"))];
    let grid = bench.grid(&[("Broker", "taut")], &workload)?;
    let mut targets = Targets::default();
    targets.at_least(
        "Throughput, over HAProxy's",
        grid.only("gbit_per_second") / grid.only("haproxy_gbit_per_second"),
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
    let grid = bench.grid(&[("Relay", "taut")], &workload)?;
    let mut targets = Targets::default();
    let cost = |key| grid.only(key);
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
