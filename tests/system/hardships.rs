//! Faults that other messaging systems and tunnels have been reported to have.

use crate::harness::proxy::Proxy;
use crate::harness::raw::connect;
use crate::harness::{Counter, PATIENCE, assert_flowing, events_until, eventually};
use crate::relay::{Lan, takes};
use rustix::process::{Resource, getrlimit, setrlimit};
use std::io::{Read, Write};
use std::sync::Arc;
use std::task::{Context, Wake};
use std::time::Duration;
use tautline::{Event, Reactor, Route, Subscriber};
use tautline_identity::credentials::{Credentials, ServerName};
use tautline_protocol::handshake::{Client, Dial, Handshake};
use tautline_protocol::message::hello::Purpose;

struct Explosive;

impl Wake for Explosive {
    fn wake(self: Arc<Self>) {
        panic!("the application's waker panics");
    }
}

on_both_drivers! {
    fn memory_and_descriptors_do_not_grow_with_reconnects(site) {
        let control = site.start_control("");
        let publisher = site.publish("", &(0..200).map(|n| format!("/p/{n}|u8|1\n")).collect::<String>());
        let reactor = Reactor::threaded(&site.config()).unwrap();
        let visit = |count| for route in [Route::Shm, Route::Tcp].into_iter().cycle().take(count) {
            Subscriber::on(&reactor, &site.config().route(route)).unwrap().0.subscribe("/p/*").unwrap().established().wait().unwrap();
        };
        let levels = || [&control, &publisher].map(|process| (process.descriptors(), process.kib("RssAnon")));
        visit(100);
        let before = levels();
        visit(400);
        eventually("the levels are back", || levels().iter().zip(before).all(|(now, before)| now.0 <= before.0 && now.1 <= before.1 + 512));
    }

    fn two_thousand_handshakes_at_once_do_not_starve_a_stream(site) {
        let limit = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, rustix::process::Rlimit { current: limit.maximum, ..limit }).unwrap();
        let _control = site.start_control("");
        let listen = format!("{}:4100", site.host);
        let mut publisher = site.publish(&format!("--listen {listen}"), "/count|u64|0");
        let _counter = Counter::start(&mut publisher, "/count");
        site.write("impatient.toml", "subscriber.silence = '2s'");
        let subscriber = site.spawn("sub /count --config impatient.toml");
        assert_flowing(&subscriber);
        let terms = Credentials::load(&Default::default()).unwrap().control_terms(&ServerName::default()).unwrap();
        for (address, purpose) in [(&listen, Purpose::Session), (&site.control, Purpose::Control)] {
            let mut hello = Vec::new();
            Client::new(Dial { purpose, ..terms() }).advance(&[], &mut hello).unwrap();
            let mut crowd: Vec<_> = (0..2000).map(|_| connect(address)).collect();
            crowd.iter_mut().for_each(|socket| _ = socket.write_all(&hello));
            assert_flowing(&subscriber);
            assert!(crowd.iter_mut().filter_map(|socket| socket.read_exact(&mut [0; 4]).ok()).count() > 0);
        }
        assert_flowing(&subscriber);
        assert_eq!(site.run("get /count").succeeds().len(), 1);
    }

    fn a_large_value_on_a_slow_link_is_no_silence(site) {
        let _control = site.start_control("");
        let listen = format!("{}:4100", site.host);
        let proxy = Proxy::to(&listen);
        proxy.limit_rate(4 << 20);
        let publisher = tautline::Publisher::new(&site.config().listen(listen.parse().unwrap()).advertise(&proxy.address)).unwrap();
        let _large = publisher.publish("/large", vec![1u8; 16 << 20]).unwrap();
        let (subscriber, mut updates) = Subscriber::new(&site.config().route(Route::Tcp).silence(Duration::from_secs(1))).unwrap();
        let subscription = subscriber.subscribe("/large").unwrap();
        subscription.established().wait_timeout(PATIENCE).unwrap();
        assert!(updates.recv().unwrap().all(|event| !matches!(event, Event::Gap { .. })) && proxy.connections() == 1);
    }

    fn a_panic_in_the_applications_waker_does_not_end_the_core(site) {
        let _control = site.start_control("");
        let (subscriber, mut updates) = site.subscriber();
        assert!(std::pin::pin!(updates.recv_async()).poll(&mut Context::from_waker(&Arc::new(Explosive).into())).is_pending());
        let (subscription, mut publisher) = (subscriber.subscribe("/a").unwrap(), site.publish("", "/a|u8|1"));
        subscription.established().wait_timeout(PATIENCE).unwrap();
        publisher.send("/a|u8|2");
        events_until(&mut updates, "U8(2)");
    }

    fn an_inline_publisher_that_only_flushes_takes_new_subscribers(site) {
        let _control = site.start_control("");
        let publisher = tautline::Publisher::on(&Reactor::inline(&site.config()).unwrap(), &site.config()).unwrap();
        let (path, mut batch) = (publisher.publish("/busy", 1u8).unwrap(), publisher.batch());
        publisher.registered().wait().unwrap();
        let subscriber = site.spawn("sub /busy");
        eventually("it is served", || batch.update(&path, 1u8).and_then(|()| batch.flush()).is_ok() && subscriber.out.lock().len() > 3);
    }

    fn every_server_restarts_in_its_place_after_sigkill(site) {
        let mut control = site.start_control("--lease 2s");
        for role in ["broker", "relay", "edge"] {
            let (server, address) = site.serve(role);
            let publisher = site.spawn(&format!("pub /{role} 1 --via {role}"));
            site.run(&format!("sub /{role} --count 1")).succeeds();
            drop((server, publisher, control));
            control = site.start_control(&format!("--lease 2s --listen {}", site.control));
            let _again = (site.serve(&format!("{role} --listen {address}")), site.spawn(&format!("pub /{role} 2 --via {role}")));
            assert_eq!(site.run(&format!("sub /{role} --count 1")).succeeds(), [format!("/{role}|i64|2")]);
        }
    }

    fn a_port_can_be_taken_again_the_moment_that_its_server_has_gone(site) {
        let _control = site.start_control("");
        for role in ["control", "broker", "relay", "edge"] {
            let (mut server, address) = site.serve(role);
            for _ in 0..3 {
                drop(server);
                server = site.serve(&format!("{role} --listen {address}")).0;
            }
            site.run(&format!("{role} --listen {address}")).fails(1, "Address already in use");
        }
    }

    fn a_wrong_address_port_or_path_gets_a_message(site) {
        let _control = site.start_control("");
        let ((_edge, edge), (_broker, broker)) = (site.serve("edge"), site.serve("broker"));
        let _lost = site.publish(&format!("--advertise {}:1", site.host), "/lost|u8|1");
        for (words, cause) in [
            (format!("get /a --control {edge}"), "not a control plane"),
            (format!("get /a --control {broker}"), "the control plane at"),
            ("get /lost --route tcp".into(), "Connection refused"),
            ("get /typo".into(), "nobody publishes it"),
            ("get /typo/*".into(), "nobody publishes it"),
            ("get /typo --route edge".into(), "/typo"),
            ("ls /typo".into(), "nothing is published"),
            ("connect /typo".into(), "no such listener"),
        ] {
            assert!(site.run(&words).fails(1, cause).out.is_empty());
        }
        site.spawn("sub /typo").says("waiting for /typo");
        site.spawn("sub /typo --route edge").says("waiting for /typo");
        site.spawn("sub /typo/* --route edge").says("waiting for /typo/*");
    }

    #[ignore = "needs root: run `cargo xtask test`"]
    fn half_open_links_to_a_publisher_and_to_the_control_plane_are_noticed(site) {
        let lan = Lan::new(&mut site, 3, "10.7.0.1");
        site.append("a.toml", "[subscriber]\nsilence = '1s'\n[resolver]\ntimeout = '1s'");
        let mut first = lan.spawn(&site, 2, "pub");
        let _counter = Counter::start(&mut first, "/n/first");
        let subscriber = lan.spawn(&site, 3, "sub /n/*");
        assert_flowing(&subscriber);
        let swallow = |peer: &str| {
            let port = lan.host(3).run(&format!("ss -Htn state established dst {peer} | awk '{{ sub(/.*:/, \"\", $3); print $3 }}'")).unwrap();
            lan.drop_at(3, &format!("tcp dport {} drop", port.trim()));
        };
        swallow("10.7.0.1");
        let _second = lan.spawn(&site, 1, "pub /n/second 0");
        subscriber.prints("/n/second");
        assert!(!subscriber.has_said("gap"));
        swallow("10.7.0.2");
        assert!(subscriber.says("gap in /n/first").contains("silent"));
        let before = subscriber.out.lock().len();
        eventually("it flows again", || subscriber.out.lock().len() > before + 20);
    }

    #[ignore = "needs root: run `cargo xtask test`"]
    fn defaults_work_without_ipv6_and_a_second_address_answers_as_itself(site) {
        let lan = Lan::new(&mut site, 3, "10.7.0.1");
        lan.host(2).run("echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6; ip address add 10.7.0.102/24 dev eth0").unwrap();
        let control = std::mem::take(&mut site.control);
        let _defaults = ["control --lease 1s", "broker", "relay", "edge"].map(|role| site.serve_on(lan.host(2), role));
        let _local = site.spawn_on(lan.host(2), "pub /local 1 --via relay");
        site.spawn_on(lan.host(2), "sub /local --count 1").wait().succeeds();

        site.control = control;
        site.append("permissions.toml", "[advertise]\na = '10.7.0.102/32'");
        let (_control, address) = site.serve_on(lan.host(1), "control --config control.toml --listen 10.7.0.1:0");
        site.control = address;
        site.append("a.toml", "[relay]\ndirect = false");
        let _relay = lan.relay(&site, 2, "--listen 0.0.0.0:4759 --advertise 10.7.0.102:4759");
        let _far = lan.spawn(&site, 1, "pub /far 1 --via relay");
        lan.spawn(&site, 3, "sub /far --count 1").wait().succeeds();
    }

    #[ignore = "needs root: run `cargo xtask test`"]
    fn a_path_that_swallows_large_packets_is_never_taken(site) {
        let lan = Lan::new(&mut site, 3, "10.7.0.1");
        let _relay = lan.relay(&site, 1, "");
        let mut publisher = lan.spawn(&site, 2, "pub --via relay");
        publisher.send("/big|u8|0");
        for (host, from) in [(2, 3), (3, 2)] {
            lan.drop_at(host, &format!("ip saddr 10.7.0.{from} meta length > 1000 counter drop"));
            let (subscriber, route) = (lan.spawn(&site, 3, "sub /big"), lan.spawn(&site, 3, "route /big --watch"));
            eventually("the direct way has been tried", || !lan.host(host).run("nft list ruleset").unwrap().contains("packets 0"));
            takes(&route, "10.7.0.1:4749 ->");
            publisher.send(&format!("/big|string|{}{host}", "x".repeat(50_000)));
            subscriber.prints(&format!("x{host}"));
            assert!(!subscriber.has_said("gap") && !route.out.lock().concat().contains("(direct)"));
            lan.drop_at(host, "accept");
        }
    }
}
