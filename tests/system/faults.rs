//! The promises, while processes freeze, die and are lied to.

use crate::harness::proxy::Proxy;
use crate::harness::{Counter, Site, assert_flowing, eventually, numbers};
use rustix::process::Signal;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use std::io::{Read, Write};
use tautline::{Driver, Reactor};

on_both_drivers_and_routes! {
    fn a_frozen_subscriber_is_evicted_and_told_of_the_gap(site) {
        let _control = site.start_control("");
        let mut publisher = site.publish("--flush-timeout 2s", "/bulk|string|\n/count|u64|0");
        let (frozen, healthy) = (site.spawn("sub /bulk /count --json"), site.spawn("sub /count"));
        let witness = site.spawn("sub /bulk --conflate");
        frozen.prints("/bulk");
        frozen.prints("/count");
        healthy.prints("/count");
        witness.prints("/bulk");
        [&frozen, &witness].iter().for_each(|subscriber| subscriber.signal(Signal::STOP));

        let bulk = "x".repeat(50_000);
        (1..=4000).for_each(|n| publisher.send(&format!("/bulk|string|{bulk}\n/count|u64|{n}")));
        healthy.prints("/count|u64|4000");
        assert!(numbers(&healthy.out.lock()).into_iter().eq(0..=4000));
        assert!(publisher.kib("VmHWM") < 80 << 10, "200 MB went by, and the backlog is 16 MiB");
        publisher.says("evicted");
        assert_eq!(publisher.err.lock().iter().filter(|line| line.contains("evicted")).count(), 1, "conflation is never evicted");
        eventually("the backlog's memory is given back", || publisher.kib("RssAnon") < 8 << 10);

        frozen.signal(Signal::CONT);
        frozen.prints(r#""value":4000"#);
        let counts: Vec<_> = frozen.out.lock().iter().filter(|line| line.contains("/count")).cloned().collect();
        let [before @ .., gap, current] = &counts[..] else { panic!("{counts:?}") };
        assert!(before.iter().zip(0..).all(|(line, n)| line.ends_with(&format!(":{n}}}"))));
        assert_eq!([gap, current], [r#"{"path":"/count","event":"gap"}"#, r#"{"path":"/count","type":"u64","value":4000}"#]);
    }

    fn a_killed_publisher_is_replaced_by_its_twin(site) {
        let _control = site.start_control("");
        for pattern in ["/plain", "/wild/*"] {
            let path = pattern.replace('*', "x");
            let mut twins = vec![site.publish("", &format!("{path}|u8|0")), site.publish("", &format!("{path}|u8|1"))];
            eventually("both are registered", || site.run(&format!("route {path}")).out.iter().filter(|line| line.starts_with("publisher")).count() == 2);
            let subscriber = site.spawn(&format!("sub {pattern} --json"));
            let first = usize::from(subscriber.prints(&path).ends_with("1}"));
            drop(twins.remove(first));
            let line = |n| format!(r#"{{"path":"{path}","type":"u8","value":{n}}}"#);
            subscriber.prints(&line(1 - first));
            twins[0].send(&format!("{path}|u8|7"));
            subscriber.prints(&line(7));
            assert_eq!(*subscriber.out.lock(), [line(first), format!(r#"{{"path":"{path}","event":"gap"}}"#), line(1 - first), line(7)]);
        }
    }

    fn a_killed_and_restarted_control_process_interrupts_no_stream(site) {
        site.secure(&["a"], r#"rule = [{ path = "/", who = "a", allow = "all" }]"#);
        site.append("control.toml", "lease = \"2s\"\ngrant_lifetime = \"2s\"");
        let control = site.start_control("--config control.toml");
        let mut publisher = site.publish("--config a.toml", "/count|u64|0");
        let _counter = Counter::start(&mut publisher, "/count");
        let subscriber = site.spawn("sub /* --config a.toml");
        let flows_for = |values| eventually("time passes", { let until = subscriber.out.lock().len() + values; let out = subscriber.out.clone(); move || out.lock().len() > until });
        flows_for(1200);

        drop(control);
        site.run("get /count --config a.toml").fails(1, "the control plane at");
        flows_for(1500);
        let _control = site.start_control(&format!("--config control.toml --listen {}", site.control));
        assert_eq!(site.run("ls / --config a.toml").succeeds(), ["/count"], "it must not answer before it is refilled");
        flows_for(1500);
        assert_flowing(&subscriber);
    }

    fn a_silent_publisher_is_given_up_and_a_quiet_one_is_not(site) {
        let _control = site.start_control("");
        site.write("impatient.toml", "subscriber.silence = \"1s\"");
        let (frozen, _quiet) = (site.publish("", "/frozen|u8|1"), site.publish("", "/quiet|u8|1"));
        let subscriber = site.spawn("sub /quiet /frozen --config impatient.toml");
        eventually("both values arrive", || subscriber.out.lock().len() == 2);
        for round in 1..=2 {
            frozen.signal(Signal::STOP);
            eventually("it is given up", || subscriber.err.lock().iter().filter(|line| line.contains("gap in /frozen") && line.contains("silent")).count() == round);
            frozen.signal(Signal::CONT);
            eventually("the current value comes again", || subscriber.out.lock().len() == 2 + round);
        }
        assert!(!subscriber.has_said("/quiet"));
    }

    fn names_expire_with_their_lease(site) {
        let _control = site.start_control("--lease 2s");
        let (killed, frozen) = (site.publish("", "/a/killed|u8|1"), site.publish("", "/b/c/frozen|u8|1"));
        let _alive = site.publish("", "/alive|u8|1");
        assert_eq!(site.run("ls").succeeds(), ["/a", "/alive", "/b"]);
        drop(killed);
        frozen.signal(Signal::STOP);
        eventually("the names and their parents go", || site.run("ls").out == ["/alive"]);
        frozen.signal(Signal::CONT);
        eventually("the thawed publisher is back", || site.run("ls").out == ["/alive", "/b"]);
    }

    fn rubbish_and_silence_on_a_port_disturb_nobody(site) {
        let _control = site.start_control("");
        let listen = format!("{}:4100", site.host);
        let _publisher = site.publish(&format!("--listen {listen}"), "/up|u8|1");
        let mut random = fastrand::Rng::with_seed(7);
        for address in [&site.control, &listen] {
            let _silent: Vec<_> = (0..200).map(|_| std::net::TcpStream::connect(address).unwrap()).collect();
            for round in 0..100 {
                let mut bytes = [&b""[..], b"TAUT", b"TAUT\0", b"TAUT\0\xff\xff\xff\xff\x0f"][round % 4].to_vec();
                bytes.extend(std::iter::repeat_with(|| random.u8(..)).take(300));
                let mut socket = std::net::TcpStream::connect(address).unwrap();
                let _ = socket.write_all(&bytes).and_then(|()| socket.shutdown(std::net::Shutdown::Write));
                let _ = socket.read_to_end(&mut Vec::new());
            }
            assert_eq!(site.run("get /up").succeeds(), ["/up|u8|1"]);
        }
        site.run(&format!("ls --control {listen}")).fails(1, "is a publisher, not a control plane");
    }
}

#[test]
fn with_io_uring_forbidden_by_seccomp_the_fallback_starts_and_says_why() {
    // The filter is inherited by this thread's children, and by nothing else.
    let confined = std::thread::spawn(|| {
        let (allow, refuse) = (SeccompAction::Allow, SeccompAction::Errno(libc::EPERM as u32));
        let filter = SeccompFilter::new(
            [(libc::SYS_io_uring_setup, vec![])].into(),
            allow,
            refuse,
            std::env::consts::ARCH.try_into().unwrap(),
        );
        seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
        let mut site = Site::new(Driver::Auto);
        let control = site.start_control("");
        let publisher = site.publish("", "/a|u8|1");
        assert_eq!(site.run("get /a").succeeds(), ["/a|u8|1"]);
        for process in [&control, &publisher] {
            assert!(process.says("using the epoll driver").contains("seccomp"));
        }
        site.run("get /a --driver io-uring").fails(1, "seccomp");
        assert!(
            site.run("doctor /a").succeeds().concat().contains("let the seccomp profile allow")
        );
    });
    confined.join().unwrap();
}

#[test]
fn io_uring_is_chosen_where_the_host_allows_it() {
    let forced = Reactor::threaded(&tautline::Config::default().driver(Driver::IoUring));
    assert!(forced.is_ok() || std::env::var_os("CI").is_none(), "CI must test io_uring");
    let chosen = Reactor::threaded(&tautline::Config::default()).unwrap().driver();
    assert_eq!(chosen, if forced.is_ok() { Driver::IoUring } else { Driver::Epoll });
}

on_both_drivers! {
    fn a_tampered_frame_ends_the_session(site) {
        site.route = Some(tautline::Route::Tcp);
        let _control = site.start_control("");
        let listen = format!("{}:4100", site.host);
        let proxy = Proxy::to(&listen);
        let mut publisher = site.publish(&format!("--listen {listen} --advertise {}", proxy.address), "/price|u64|1");
        let subscriber = site.spawn("sub /price");
        subscriber.prints("/price|u64|1");
        publisher.send("/price|u64|2");
        subscriber.prints("/price|u64|2");
        proxy.corrupt_next();
        publisher.send("/price|u64|3");
        assert!(subscriber.says("gap in /price").contains("failed authentication"));
        subscriber.prints("/price|u64|3");
        assert_eq!(numbers(&subscriber.out.lock()), [1, 2, 3]);
    }
}
