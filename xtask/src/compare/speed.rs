//! The sections on what one update costs and how long it takes, beside a bare socket and the fastest peers.

use super::charts;
use super::grid::{BRIEF, Bench, Named, Targets};
use super::sections::{BARE, INLINE, NATS, NETIDX, TAIL, THREADED, ZENOH, ZEROMQ};
use anyhow::Result;

const COST: &str = "ns_per_update";
const MEDIAN: &str = "p50_ns";

pub fn latency(bench: &mut Bench) -> Result<String> {
    let ours_shm = ("Tautline, `shm`", "taut --route shm");
    let aeron_ipc = ("Aeron IPC", "aeron-ipc");
    let iceoryx = ("iceoryx2", "iceoryx2");
    let ours_tcp = ("Tautline, `tcp`", "taut");
    let spinners =
        [ours_shm, aeron_ipc, iceoryx, ours_tcp, BARE, ("Aeron UDP, clear", "aeron-udp")];
    let fast = ("Spinning, 20,000 a second, ns", "latency --idle spin --rate 20000");
    let spinning = bench.grid(&spinners, &[fast])?;

    let sleepers = [THREADED, BARE, NETIDX, ZEROMQ, NATS, ZENOH];
    let slow = ("Asleep, 2,000 a second, µs", "latency --rate 2000");
    let asleep = bench.grid(&sleepers, &[slow])?;

    let mut targets = Targets::default();
    let over = |system, other| spinning.ratio(system, other, fast, MEDIAN);
    targets.at_most("Spinning, `shm`: p50, over Aeron IPC's", over(ours_shm, aeron_ipc), 2.0);
    targets.at_most("Spinning, `shm`: p50, over iceoryx2's", over(ours_shm, iceoryx), 1.0);
    targets.at_most("Spinning, `tcp`: p50, over the bare socket's", over(ours_tcp, BARE), 1.1);
    let ratio = asleep.ratio(THREADED, BARE, slow, MEDIAN);
    targets.at_most("Asleep, `tcp`: p50, over the bare socket's", ratio, 1.15);

    let mut series = Vec::new();
    let shown = [TAIL[0], ("p90", "p90_ns"), TAIL[1], TAIL[2]];
    for system in spinners {
        let micros = shown.iter().map(|(_, key)| spinning.median(system, fast, key) / 1e3);
        series.push((system.0.replace('`', ""), micros.collect()));
    }
    let steps: Vec<_> = shown.iter().map(|(name, _)| *name).collect();
    charts::lines("latency", "One way in microseconds, spinning, by percentile", &steps, &series)?;
    Ok([spinning.by_key(fast, &TAIL, 1.0), asleep.by_key(slow, &TAIL, 1e3), targets.finish()]
        .join("\n"))
}

pub fn stream(bench: &mut Bench) -> Result<String> {
    let floats = ("f64", "stream");
    let mixed = ("Mixed", "stream --shape mixed");
    let records = ("Records", "stream --shape record");
    let feed = ("Mixed, with records", "stream --shape feed");
    let systems = [BARE, THREADED, INLINE, NETIDX];
    let grid = bench.some(&systems, &[floats, mixed, records, feed], |system, workload| {
        if system == INLINE {
            return workload == floats;
        }
        // netidx takes seconds to set up 100,000 paths, so it does that for one shape only.
        system != NETIDX || workload != feed
    })?;

    let mut targets = Targets::default();
    for (name, system, workload, target) in [
        ("f64, threaded", THREADED, floats, 1.1),
        ("f64, inline", INLINE, floats, 1.15),
        ("Mixed, threaded", THREADED, mixed, 1.5),
        ("Records, threaded", THREADED, records, 1.5),
        ("Mixed, with records, threaded", THREADED, feed, 1.5),
    ] {
        let ratio = grid.ratio(system, BARE, workload, COST);
        targets.at_most(&format!("{name}, over the bare socket"), ratio, target);
    }

    let mut bars = Vec::new();
    for workload in [floats, mixed, records] {
        for (name, system) in [("Bare socket", BARE), ("Tautline", THREADED), ("netidx", NETIDX)] {
            let label = format!("{name}, {}", workload.0.to_lowercase());
            bars.push((label, grid.median(system, workload, COST)));
        }
    }
    charts::bars("cost", "Nanoseconds per update in batches of 1,000, over TCP", &bars)?;
    Ok([grid.by_workload("ns per update", COST, 1.0), targets.finish()].join("\n"))
}

pub fn scalars(bench: &mut Bench) -> Result<String> {
    const COMMON: [&str; 4] = ["u32", "decimal", "datetime", "short-string"];
    const OTHERS: [&str; 10] =
        ["bool", "u8", "i8", "u16", "i16", "i32", "u64", "i64", "f32", "duration"];
    let names = [&COMMON[..], &OTHERS].concat();
    let words: Vec<_> = names.iter().map(|name| format!("stream --value {name} {BRIEF}")).collect();
    let workloads: Vec<Named<'_>> =
        names.iter().zip(&words).map(|(name, words)| (*name, words.as_str())).collect();
    let grid = bench.some(&[BARE, THREADED, NETIDX], &workloads, |system, (name, _)| {
        system != NETIDX || COMMON.contains(&name)
    })?;

    let mut targets = Targets::default();
    for workload in workloads {
        let ratio = grid.ratio(THREADED, BARE, workload, COST);
        targets.at_most(&format!("{}, over the bare socket", workload.0), ratio, 1.25);
    }
    Ok([grid.by_system("ns per update", COST), targets.finish()].join("\n"))
}

pub fn single(bench: &mut Bench) -> Result<String> {
    let shm_inline = ("Tautline, `shm`, inline", "taut --route shm");
    let shm_threaded = ("Tautline, `shm`, threaded", "taut --route shm --hold threaded");
    let aeron_ipc = ("Aeron IPC", "aeron-ipc");
    let tcp = ("Tautline, `tcp`, threaded", THREADED.1);
    let aeron_udp = ("Aeron UDP, clear", "aeron-udp");
    let workload = ("One f64 a send", "stream --batch 1");
    let systems = [shm_inline, shm_threaded, aeron_ipc, tcp, aeron_udp, ZEROMQ, ZENOH];
    let grid = bench.grid(&systems, &[workload])?;

    let mut targets = Targets::default();
    let over = |system, other| grid.ratio(system, other, workload, COST);
    targets.at_most("`shm`, inline, over Aeron IPC", over(shm_inline, aeron_ipc), 3.0);
    targets.at_most("`shm`, threaded, over Aeron IPC", over(shm_threaded, aeron_ipc), 3.0);
    targets.at_most("`tcp`, threaded, over Aeron UDP", over(tcp, aeron_udp), 1.25);
    Ok([grid.by_workload("ns per update", COST, 1.0), targets.finish()].join("\n"))
}

pub fn reply(bench: &mut Bench) -> Result<String> {
    let ours = ("Tautline, `shm`", "taut --route shm --idle spin");
    let topics = ("iceoryx2, two topics", "iceoryx2");
    let requests = ("iceoryx2, request and response", "iceoryx2 --alternative");
    let workload = ("Round trip, spinning, ns", "ping");
    let grid = bench.grid(&[ours, topics, requests, ("Bare counter", "counter")], &[workload])?;

    let trip = |system| grid.median(system, workload, MEDIAN);
    let mut targets = Targets::default();
    let ratio = trip(ours) / trip(topics).min(trip(requests));
    targets.at_most("p50, over that of iceoryx2's faster way", ratio, 1.0);
    Ok([grid.by_key(workload, &TAIL, 1.0), targets.finish()].join("\n"))
}

pub fn flush(bench: &mut Bench) -> Result<String> {
    let one = ("1 subscriber", "taut --subscribers 1");
    let many = ("1,000 subscribers", "taut --subscribers 1000");
    let workload = ("The flushing thread's CPU time, µs", "flush");
    let grid = bench.grid(&[one, many], &[workload])?;

    let mut targets = Targets::default();
    let ratio = grid.ratio(many, one, workload, "cpu_ns_per_batch");
    targets.at_most("The whole batch: 1,000 subscribers, over 1", ratio, 1.5);
    let keys = [("The whole batch", "cpu_ns_per_batch"), ("Its flush alone", "cpu_ns_per_flush")];
    Ok([grid.by_key(workload, &keys, 1e3), targets.finish()].join("\n"))
}
