//! A secure cluster with all five routes, whose processes are killed, frozen and cut off in turn.
//!
//! `TAUT_CHAOS_SECONDS` is how long that goes on. Without it, each role has one fault.

use crate::harness::{Process, Site, eventually};
use crate::relay::Lan;
use rustix::process::Signal;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const SETTINGS: &str = "[subscriber]\nsilence = '2s'\n[resolver]\ntimeout = '2s'\n[relay]\ndirect = false\nsilence = '6s'\n[broker]\nkeepalive = '1s'";

/// Each role's host and words. A publisher counts on the path named after its route.
const ROLES: [(usize, &str); 18] = [
    (2, "control --listen 10.7.0.2:4747 --seeds 10.7.0.3:4747"),
    (3, "control --listen 10.7.0.3:4747 --seeds 10.7.0.2:4747"),
    (4, "broker --listen 10.7.0.4:4748"),
    (5, "broker --listen 10.7.0.5:4748"),
    (4, "relay --listen 10.7.0.4:4749"),
    (5, "relay --listen 10.7.0.5:4749 --sponsor 10.7.0.4:4749"),
    (4, "edge --listen 10.7.0.4:4750"),
    (5, "edge --listen 10.7.0.5:4750"),
    (6, "pub --via tcp"),
    (6, "pub --via broker"),
    (6, "pub --via relay"),
    (6, "pub --via edge"),
    (6, "sub /tcp --json --route shm"),
    (7, "sub /tcp --json --route tcp"),
    (7, "sub /broker --json --route broker"),
    (7, "sub /relay --json --route relay"),
    (7, "sub /edge --json --route edge"),
    (7, "sub /tcp --json --route edge"),
];

struct Role {
    host: usize,
    words: &'static str,
    process: Process,
    /// The last number that a subscriber has printed, unless a gap has come since.
    last: Option<u64>,
    newest: u64,
}

struct Cluster {
    roles: Vec<Role>,
    lan: Lan,
    site: Site,
    /// Every publisher counts along with this, so a stream that flows has a recent number.
    clock: Arc<AtomicU64>,
    checked: u64,
    gaps: u64,
}

impl Cluster {
    fn start(&self, (host, words): (usize, &'static str)) -> Role {
        let config = if words.starts_with("control") { "control" } else { "a" };
        let mut process =
            self.site.spawn_on(self.lan.host(host), &format!("{words} --config {config}.toml"));
        if let Some(path) = words.strip_prefix("pub --via ") {
            let (mut input, clock) = (process.take_input(), Arc::downgrade(&self.clock));
            std::thread::spawn(move || {
                (clock.upgrade()?.load(Relaxed)..).try_for_each(|n| {
                    while clock.upgrade()?.load(Relaxed) < n {
                        std::thread::sleep(Duration::from_millis(10));
                    }
                    input.write_all(format!("/{path}|u64|{n}\n").as_bytes()).ok()
                })
            });
        } else if words.contains("--listen") {
            process.prints("listening on");
        }
        Role { host, words, process, last: None, newest: 0 }
    }

    fn check(&mut self) {
        for role in self.roles.iter_mut().filter(|role| role.words.starts_with("sub")) {
            role.process.err.lock().truncate(100);
            for line in std::mem::take(&mut *role.process.out.lock()) {
                let Some((_, number)) = line.split_once(r#""value":"#) else {
                    assert!(
                        line.contains(r#""gap""#),
                        "nothing was unpublished, but `{}` printed {line}",
                        role.words
                    );
                    (role.last, self.gaps) = (None, self.gaps + 1);
                    continue;
                };
                role.newest = number.trim_end_matches('}').parse().unwrap();
                assert!(
                    role.last.is_none_or(|last| role.newest == last + 1),
                    "silent loss at `{}`: {} after {:?}",
                    role.words,
                    role.newest,
                    role.last
                );
                (role.last, self.checked) = (Some(role.newest), self.checked + 1);
            }
        }
    }

    fn await_flow(&mut self, after: &str) {
        let wanted = self.clock.load(Relaxed) + 200;
        eventually(&format!("every route flows after {after}"), || {
            self.check();
            self.roles.iter().all(|role| role.newest >= wanted || !role.words.starts_with("sub"))
        });
    }

    fn strike(&mut self, at: usize, fault: &str, time: Duration) {
        let Role { host, words, process, .. } = &self.roles[at];
        match fault {
            "kill" => process.signal(Signal::KILL),
            "freeze" => process.signal(Signal::STOP),
            _ => self.lan.drop_at(*host, "iifname eth0 drop"),
        }
        std::thread::sleep(time);
        match fault {
            "kill" => self.roles[at] = self.start((*host, words)),
            "freeze" => process.signal(Signal::CONT),
            _ => self.lan.drop_at(*host, "accept"),
        }
        self.await_flow(&format!("the {fault} of `{}`", ROLES[at].1));
    }

    fn levels(&self) -> Vec<(u64, usize)> {
        self.roles
            .iter()
            .map(|role| (role.process.kib("RssAnon"), role.process.descriptors()))
            .collect()
    }
}

#[test]
#[ignore = "needs root: run `cargo xtask chaos`"]
fn nothing_is_lost_silently() {
    let time = std::env::var("TAUT_CHAOS_SECONDS")
        .map(|seconds| Duration::from_secs(seconds.parse().unwrap()))
        .ok();
    let mut site = Site::new(tautline::Driver::Auto);
    let lan = Lan::new(&mut site, 7, "10.7.0.1");
    site.set_rules("members = { relay = 'a', broker = 'a', edge = 'a' }\nrule = [{ path = '/', who = 'a', allow = 'all' }]");
    site.append("a.toml", SETTINGS);
    site.control = "10.7.0.2:4747,10.7.0.3:4747".into();
    let (clock, start) = (Arc::new(AtomicU64::new(0)), Instant::now());
    let ticking = Arc::downgrade(&clock);
    std::thread::spawn(move || {
        while ticking
            .upgrade()
            .map(|clock| clock.store(start.elapsed().as_millis() as u64, Relaxed))
            .is_some()
        {
            std::thread::sleep(Duration::from_millis(5))
        }
    });
    let mut cluster = Cluster { roles: Vec::new(), lan, site, clock, checked: 0, gaps: 0 };
    cluster.roles = ROLES.map(|role| cluster.start(role)).into();
    cluster.await_flow("the start");

    let (before, mut random, mut faults) = (cluster.levels(), fastrand::Rng::with_seed(1), 0);
    while time.map_or(faults < ROLES.len(), |time| start.elapsed() < time) {
        // Nobody is killed in the last third, so that whatever a process leaks has time to show.
        let may_kill = time.is_none_or(|time| start.elapsed() < time * 2 / 3);
        let fault = ["freeze", "partition", "kill"]
            [(faults + faults / ROLES.len()) % (2 + usize::from(may_kill))];
        cluster.strike(faults % ROLES.len(), fault, Duration::from_millis(random.u64(200..4000)));
        faults += 1;
    }
    let is_level = |cluster: &Cluster| {
        before
            .iter()
            .zip(cluster.levels())
            .all(|(before, after)| after.0 < before.0 + 12_000 && after.1 <= before.1 + 12)
    };
    eventually("memory and descriptors are near their first levels", || {
        (cluster.check(), is_level(&cluster)).1
    });
    println!(
        "{:.0?}: {faults} faults survived, {} updates checked, {} gaps told, no silent loss",
        start.elapsed(),
        cluster.checked,
        cluster.gaps
    );
    for ((_, words), (before, after)) in ROLES.iter().zip(before.iter().zip(cluster.levels())) {
        println!(
            "{:>6} -> {:>6} KiB {:>4} -> {:>4} descriptors  {words}",
            before.0, after.0, before.1, after.1
        );
    }
}
