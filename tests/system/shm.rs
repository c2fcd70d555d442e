//! The shared-memory route: when it is taken, and what a peer can and cannot do through it.

use crate::harness::{Counter, Process, Site, assert_flowing, eventually, numbers};
use rustix::process::Signal;
use std::os::unix::fs::FileExt;
use tautline::{Driver, Event, Idle, Reactor, Subscriber};

/// Where a process has mapped rings.
fn rings(process: &Process) -> Vec<(u64, u64)> {
    let maps = std::fs::read_to_string(format!("/proc/{}/maps", process.id())).unwrap();
    let number = |text| u64::from_str_radix(text, 16).unwrap();
    let ranges = maps
        .lines()
        .filter(|line| line.contains("memfd:tautline"))
        .filter_map(|line| line.split(' ').next()?.split_once('-'));
    ranges.map(|(start, end)| (number(start), number(end))).collect()
}

on_both_drivers! {
    fn it_is_the_default_on_one_host_and_leaves_nothing_behind(site) {
        let _control = site.start_control("");
        site.write("plain.toml", "publisher.shm = false");
        let (publisher, _plain) = (site.publish("", "/near|u8|1"), site.publish("--config plain.toml", "/plain|u8|1"));
        let descriptors = publisher.descriptors();
        assert!(site.run("route /near").succeeds()[3].contains("in use shm"));
        assert!(site.run("route /plain").succeeds()[2].contains("in use tcp"));
        let subscriber = site.spawn("sub /near");
        subscriber.prints("/near");
        assert_eq!(rings(&subscriber).len(), 1);
        subscriber.signal(Signal::KILL);
        eventually("the ring and the socket are gone", || rings(&publisher).is_empty() && publisher.descriptors() == descriptors);
    }

    #[ignore = "needs root: run `cargo xtask test`"]
    fn a_peer_that_scribbles_on_the_ring_ends_only_its_own_session(site) {
        let _control = site.start_control("");
        let mut publisher = site.publish("", "/count|u64|0");
        let _counter = Counter::start(&mut publisher, "/count");
        let (bystander, scribbler, mut random) = (site.spawn("sub /count"), site.spawn("sub /count"), fastrand::Rng::with_seed(1));
        let memory = std::fs::OpenOptions::new().write(true).open(format!("/proc/{}/mem", scribbler.id())).unwrap();
        for round in 1..=3 {
            let before = scribbler.out.lock().len();
            eventually("it gets values", || scribbler.out.lock().len() > before + 5);
            let (start, end) = rings(&scribbler)[0];
            let mut rubbish = vec![0; (end - start) as usize];
            random.fill(&mut rubbish);
            // With records unread, the next one cannot cover the damage before it is seen.
            scribbler.signal(Signal::STOP);
            assert_flowing(&bystander);
            memory.write_all_at(&rubbish, start).unwrap();
            scribbler.signal(Signal::CONT);
            eventually("it is told of the gap", || scribbler.err.lock().iter().filter(|line| line.contains("gap in")).count() >= round);
        }
        assert_flowing(&bystander);
    }

    #[ignore = "needs root: run `cargo xtask test`"]
    fn from_another_network_namespace_tcp_is_used(site) {
        let lan = crate::relay::Lan::new(&mut site, 2, "10.7.0.1");
        let _publisher = lan.spawn(&site, 1, "pub /far 1");
        assert_eq!(numbers(&lan.spawn(&site, 2, "sub /far --count 1").wait().succeeds()), [1]);
        assert!(lan.spawn(&site, 2, "route /far").wait().succeeds()[3].contains("in use tcp"));
        lan.spawn(&site, 2, "get /far --route shm").wait().fails(1, "another network namespace");
    }
}

#[test]
fn a_spinning_reader_makes_no_system_call() {
    use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
    let mut site = Site::new(Driver::Auto);
    // With a long lease, nothing is due at the control plane while the calls are forbidden.
    let _control = site.start_control("--lease 1h");
    let mut publisher = site.publish("", "/count|u64|0");
    let _counter = Counter::start(&mut publisher, "/count");
    let config = site.config().idle(Idle::Spin);
    let reader = std::thread::spawn(move || {
        let reactor = Reactor::inline(&config).unwrap();
        let (subscriber, mut updates) = Subscriber::on(&reactor, &config).unwrap();
        let subscription = subscriber.subscribe("/count").unwrap();
        let mut read = |count| {
            (0..count).try_for_each(|_| {
                updates.recv().map(|mut events| {
                    assert!(events.all(|event| !matches!(event, Event::Gap { .. })))
                })
            })
        };
        read(100).unwrap();
        let calls =
            [libc::SYS_io_uring_enter, libc::SYS_recvfrom, libc::SYS_sendto, libc::SYS_epoll_pwait]
                .map(|call| (call, vec![]));
        let filter = SeccompFilter::new(
            calls.into(),
            SeccompAction::Allow,
            SeccompAction::Errno(libc::EPERM as u32),
            std::env::consts::ARCH.try_into().unwrap(),
        );
        let is_uring = reactor.driver() == Driver::IoUring;
        if is_uring {
            seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
        }
        let outcome = read(200);
        drop(subscription);
        outcome
    });
    reader.join().unwrap().unwrap();
}
