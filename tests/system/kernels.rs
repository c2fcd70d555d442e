//! What differs between kernels. `cargo xtask kernels` also runs these on older ones.

use crate::harness::{Process, Site, eventually};
use rustix::process::Signal;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::Command;

/// The sockets of a site that their peers have closed, and that their owners have not.
fn half_closed_sockets(site: &Site) -> usize {
    let mut ss = Command::new("ss");
    let listed = ss.args(["-Htn", "state", "close-wait", "src", &site.host]).output().unwrap();
    assert!(listed.status.success(), "{listed:?}");
    String::from_utf8_lossy(&listed.stdout).lines().count()
}

/// Serves each connection by sending back what it has sent.
fn echo_service(site: &Site) -> String {
    let listener = TcpListener::bind((site.host.as_str(), 0)).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            let mut bytes = Vec::new();
            let _ = socket.read_to_end(&mut bytes).and_then(|_| socket.write_all(&bytes));
        }
    });
    address
}

/// Gives the publisher of `/bulk`, and its subscriber, which is still stopped.
pub fn evict_a_frozen_subscriber(site: &Site, options: &str) -> (Process, Process) {
    site.write("small.toml", "publisher = { backlog_bytes = 65536, flush_timeout = '100ms' }");
    let mut publisher =
        site.publish(&format!("--config small.toml {options}"), "/bulk|string|first");
    let subscriber = site.spawn("sub /bulk");
    subscriber.prints("first");
    subscriber.signal(Signal::STOP);
    let line = format!("/bulk|string|{}", "x".repeat(50_000));
    eventually("it is evicted", || {
        publisher.send(&line);
        publisher.has_said("evicted")
    });
    (publisher, subscriber)
}

on_both_drivers! {
    #[ignore = "needs ss: run `cargo xtask test`"]
    fn no_server_keeps_a_socket_that_it_has_closed(site) {
        let _control = site.start_control("");
        let _servers = [site.serve("broker"), site.serve("edge")];
        let _publisher = site.publish(&format!("--listen {}:4100", site.host), "/a|u8|1");
        let exposed = site.spawn(&format!("expose /echo --to {}", echo_service(&site)));
        exposed.prints("exposed");
        for _ in 0..2 {
            for route in ["shm", "tcp", "edge"] {
                assert_eq!(site.run(&format!("get /a --route {route}")).succeeds(), ["/a|u8|1"]);
            }
            assert_eq!(site.spawn("connect /echo").sending("hello").wait().succeeds(), ["hello"]);
        }
        eventually("every closed socket is gone", || half_closed_sockets(&site) == 0);
    }

    fn cores_that_exceed_the_locked_memory_fall_back_and_name_the_limit(site) {
        let _control = site.start_control("");
        let taut = site.command("pub /a 1 --cores 48");
        let mut limited = Command::new("prlimit");
        limited.arg("--memlock=262144");
        if rustix::process::geteuid().is_root() {
            limited.args(["setpriv", "--inh-caps=-all", "--bounding-set=-ipc_lock"]);
        }
        let publisher = Process::start(Site::wrap(&mut limited, &taut));
        let subscribers = [(); 3].map(|()| site.spawn("sub /a --count 1"));
        for subscriber in subscribers {
            assert_eq!(subscriber.wait().succeeds(), ["/a|i64|1"]);
        }
        // Older kernels do not count a ring's memory.
        let warnings = publisher.err.lock().clone();
        assert!(warnings.len() <= 1 && warnings.iter().all(|line| line.contains("ulimit -l")), "{warnings:?}");
        let rings = std::fs::read_dir(format!("/proc/{}/fd", publisher.id())).unwrap().flatten()
            .filter(|entry| std::fs::read_link(entry.path()).is_ok_and(|file| file.ends_with("anon_inode:[io_uring]")))
            .count();
        assert!(site.driver == tautline::Driver::Epoll || rings == 48 || warnings.len() == 1, "{rings} rings");
    }
}

on_both_drivers_and_routes! {
    fn an_evicted_subscriber_is_told_and_served_again(site) {
        let _control = site.start_control("");
        let (mut publisher, subscriber) = evict_a_frozen_subscriber(&site, "");
        publisher.send("/bulk|string|last");
        subscriber.signal(Signal::CONT);
        subscriber.says("gap in /bulk");
        subscriber.prints("/bulk|string|last");
        assert!(!subscriber.has_said("silent"), "the connection ended at once");
    }
}
