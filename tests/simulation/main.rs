//! The production code on a seeded clock and network, checked against a model of the promises.
//!
//! `SEEDS=FROM..TO` chooses the seeds, and `TAUT_LOG=info` or `debug` tells the story of each.

mod chance;
mod model;
mod network;
mod replica;
mod scenario;
mod world;

use scenario::Scenario;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tautline_identity::files;
use tautline_identity::settings::Settings;
use tautline_protocol::key::SecretKey;

const CLIENT: &str = r#"
control = "127.0.0.1:4741,127.0.0.1:4742"
reactor.driver = "epoll"
publisher = { shm = false, backlog_bytes = 65536, heartbeat = "1s", flush_timeout = "200ms" }
subscriber = { silence = "5s", queue_bytes = 16384 }
resolver.timeout = "3s"
relay = { xdp = "off", silence = "8s" }
"#;
const REPLICA: &str = "[server]\nlease = '4s'\ngrant_lifetime = '6s'\n";

/// The settings of a replica and of a client: for an open cluster, and for a secure one.
fn settings(folder: &std::path::Path) -> [[Settings; 2]; 2] {
    let [control, client] = ["control", "client"].map(|name| {
        let key = SecretKey::generate();
        files::create(&folder.join(name), &key.to_text(), true).map(|()| key.public()).unwrap()
    });
    let rules =
        "members = { edge = 'a', relay = 'a' }\nrule = [{ path = '/', who = 'a', allow = 'all' }]";
    std::fs::write(folder.join("permissions"), format!("keys.a = '{client}'\n{rules}")).unwrap();
    let secure = [
        format!("identity.key_file = 'control'\n{REPLICA}permissions = 'permissions'"),
        format!("{CLIENT}identity.key_file = 'client'\ntrust.key = '{control}'"),
    ];
    let read = |text: String| {
        std::fs::write(folder.join("settings"), text)
            .map(|()| Settings::from_file(&folder.join("settings")).unwrap())
            .unwrap()
    };
    [[REPLICA.into(), CLIENT.into()].map(read), secure.map(read)]
}

/// On a thread of its own, since libraries keep random state for each thread.
fn seeded<T: Send>(seed: u64, work: impl FnOnce() -> T + Send) -> Option<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name(format!("seed {seed}"));
        thread
            .spawn_scoped(scope, || (chance::seed_this_thread(seed), work()).1)
            .unwrap()
            .join()
            .ok()
    })
}

#[test]
fn the_promises_hold_under_every_seed() {
    let (folder, range) =
        (tempfile::tempdir().unwrap(), std::env::var("SEEDS").unwrap_or("0..200".into()));
    let [from, to] = <[_; 2]>::from(range.split_once("..").expect("SEEDS is FROM..TO"))
        .map(|seed| seed.parse::<u64>().unwrap());
    let settings = seeded(0, || settings(folder.path())).unwrap();
    // The updates, the gaps, the faults, and the time at the end, which any difference would move.
    let play = |seed: u64| {
        seeded(seed, || {
            let mut scenario = Scenario::new(seed, &settings[(seed % 2) as usize]);
            let [updates, gaps] = scenario.play(seed % 17 == 16);
            [updates, gaps, scenario.faults, chance::now().as_micros() as u64]
        })
    };
    // These also use up the randomness that libraries draw once for the process.
    let [_, first, again] = [(); 3].map(|()| [0, 1, 2].map(play));
    assert_eq!(first, again, "a seed must replay exactly");
    if let Ok(level) = std::env::var("TAUT_LOG") {
        tracing_subscriber::fmt()
            .with_max_level(level.parse::<tracing::Level>().unwrap())
            .with_target(false)
            .init();
    }

    let (next, totals, failed) = (
        AtomicU64::new(from),
        [const { AtomicU64::new(0) }; 3],
        parking_lot::Mutex::new(Vec::new()),
    );
    let work = || {
        for seed in
            std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&seed| seed < to)
        {
            match play(seed) {
                Some(figures) => totals
                    .iter()
                    .zip(figures)
                    .for_each(|(total, figure)| _ = total.fetch_add(figure, Relaxed)),
                None => failed.lock().push(seed),
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().unwrap().get())
            .for_each(|_| drop(scope.spawn(work)))
    });
    let ([updates, gaps, faults], failed) =
        (totals.map(AtomicU64::into_inner), failed.into_inner());
    println!("seeds {range}: {faults} faults, {updates} updates checked, {gaps} gaps told");
    assert!(
        failed.is_empty(),
        "these seeds failed: {failed:?}. Replay one with `TAUT_LOG=info cargo xtask simulate {}..{}`",
        failed[0],
        failed[0] + 1
    );
}
