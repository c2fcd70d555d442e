//! The promises, while nothing goes wrong.

use crate::harness::{Counter, Process, assert_flowing, eventually, numbers};
use std::fmt::Write as _;
use std::io::Write as _;
use std::time::Duration;

on_both_drivers_and_routes! {
    fn a_million_updates_over_many_paths_arrive_complete_and_in_order(site) {
        const PATHS: u64 = 5000;
        const UPDATES: u64 = 1_000_000;
        site.secure(&["a"], r#"rule = [{ path = "/", who = "a", allow = "all" }]"#);
        let _control = site.start_control("--config control.toml");
        let mut publisher = site.publish("--config a.toml --exit --flush-timeout 60s", "/n/first|u64|0");
        let subscriber = site.spawn(&format!("sub /n/** --config a.toml --count {}", UPDATES + 1));
        subscriber.prints("/n/first");
        let lines = (1..=UPDATES).fold(String::new(), |mut lines, n| (writeln!(lines, "/n/{}|u64|{n}", n * 7 % PATHS), lines).1);
        publisher.take_input().write_all(lines.as_bytes()).unwrap();
        publisher.wait().succeeds();
        let received = subscriber.wait().succeeds();
        assert!(received[1..].iter().eq(lines.lines()));
    }

    fn a_subscriber_that_joins_mid_stream_sees_a_current_value_and_then_no_hole(site) {
        let _control = site.start_control("");
        let mut publisher = site.publish("--cores 2", "/count|u64|0");
        let _counter = Counter::start(&mut publisher, "/count");
        let mut subscribers: Vec<Process> = Vec::new();
        for pattern in ["/count", "/*", "/** /count"] {
            let current = subscribers.last().map_or(0, |earlier| *numbers(&earlier.out.lock()).last().unwrap());
            subscribers.push(site.spawn(&format!("sub {pattern}")));
            subscribers.iter().for_each(assert_flowing);
            assert!(numbers(&subscribers.last().unwrap().out.lock())[0] >= current);
        }
    }

    fn the_last_update_before_an_exit_arrives(site) {
        let _control = site.start_control("");
        let subscriber = site.spawn("sub /last --json");
        let conflated = site.spawn("sub /* --json --conflate");
        subscriber.says("waiting for /last");
        conflated.says("waiting for /*");
        let mut publisher = site.spawn("pub --exit");
        (1..=20_000).for_each(|n| publisher.send(&format!("/last|u32|{n}")));
        publisher.wait().succeeds();
        for subscriber in [&subscriber, &conflated] {
            subscriber.prints("unpublished");
            let ending = [r#"{"path":"/last","type":"u32","value":20000}"#, r#"{"path":"/last","event":"unpublished"}"#];
            assert_eq!(subscriber.out.lock().last_chunk().unwrap(), &ending);
        }
        assert_eq!(subscriber.out.lock().len(), 20_001, "a subscriber that was waiting gets every value");
        site.run("get /last").fails(1, "nobody publishes it");
    }

    fn idle_processes_use_no_measurable_cpu(site) {
        let control = site.start_control("");
        let publisher = site.publish("", "/quiet|u8|1");
        let subscriber = site.spawn("sub /quiet /absent/*");
        subscriber.prints("/quiet");
        let ticks = || [&control, &publisher, &subscriber].map(Process::cpu_ticks);
        eventually("two seconds pass with at most one tick of CPU time each", || {
            let before = ticks();
            std::thread::sleep(Duration::from_secs(2));
            ticks().iter().zip(before).all(|(after, before)| after - before <= 1)
        });
    }
}

on_both_drivers! {
    fn ipv6_and_host_names_work(site) {
        site.route = Some(tautline::Route::Tcp);
        let has_ipv6 = std::net::TcpListener::bind("[::1]:0").is_ok();
        assert!(has_ipv6 || std::env::var_os("CI").is_none(), "CI must have IPv6 on loopback");
        let host = if has_ipv6 { "[::1]" } else { "127.0.0.1" };
        let _control = site.start_control(&format!("--listen {host}:0"));
        let _publisher = site.publish("", "/six|u8|6");
        assert!(site.run("route /six").succeeds()[3].contains(&format!("here -> {host}:")));

        let _control = site.start_control("--listen 127.0.0.1:0");
        site.control = site.control.replace("127.0.0.1", "localhost");
        let _publisher = site.publish("", "/named|u8|4");
        assert_eq!(site.run("get /named").succeeds(), ["/named|u8|4"]);
    }
}
