//! The broker's own rules, on loopback.

use crate::harness::raw::{Raw, connect, try_connect};
use crate::harness::{Process, Site, eventually};
use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};
use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::{Duration, Instant};
use tautline_protocol::message::control::{Query, Ticket, TicketRequest};
use tautline_protocol::ticket::{self, Status};

/// A service that greets, echoes, and after the caller's half-close says how much it got.
pub fn start_echo() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let serve = |socket: TcpStream| {
        (&socket).write_all(b"hello ")?;
        let count = std::io::copy(&mut &socket, &mut &socket)?;
        write!(&socket, " got {count}")
    };
    std::thread::spawn(move || {
        listener
            .incoming()
            .map_while(Result::ok)
            .for_each(|socket| drop(std::thread::spawn(move || serve(socket))))
    });
    address
}

/// Connects to [`start_echo`], and waits for its greeting.
pub fn greeted(door: &str) -> std::io::Result<TcpStream> {
    let (mut socket, mut greeting) = (try_connect(door)?, [0; 6]);
    socket.read_exact(&mut greeting)?;
    assert_eq!(&greeting, b"hello ");
    Ok(socket)
}

pub fn converse(mut socket: TcpStream, text: &str) {
    socket.write_all(text.as_bytes()).and_then(|()| socket.shutdown(Shutdown::Write)).unwrap();
    assert_eq!(std::io::read_to_string(socket).unwrap(), format!("{text} got {}", text.len()));
}

pub fn expose(site: &Site, options: &str) -> Process {
    let exposed = site.spawn(&format!("expose /echo --to {} {options}", start_echo()));
    exposed.prints("exposed /echo");
    exposed
}

pub fn present(broker: &str, packet: &[u8]) -> (TcpStream, u8) {
    let (mut socket, mut status) = (connect(broker), [0]);
    socket.write_all(packet).and_then(|()| socket.read_exact(&mut status)).unwrap();
    (socket, status[0])
}

pub fn fresh(ticket: &Ticket) -> Vec<u8> {
    ticket::packet(&ticket.sealed, &ticket.key, [0; 16])
}

on_both_drivers! {
    fn packets_are_checked_and_each_ticket_does_one_thing(site) {
        site.write("broker.toml", "[broker]\nlisteners_per_identity = 2\ntunnels_per_identity = 1");
        let _control = site.start_control("");
        let (_broker, address) = site.serve("broker --config broker.toml");
        let (exposed, mut control) = (expose(&site, ""), Raw::control(&site, ""));
        let call = control.resolve("/echo").offers.remove(0).ticket.unwrap();
        let mut listen = |name: &str| control.ask(Query::Ticket(TicketRequest { tunnel: name.into(), ..TicketRequest::default() })).ticket.unwrap();
        let status = |packet: &[u8]| present(&address, packet).1;

        let packet = fresh(&call);
        let (_tunnel, accepted) = present(&address, &packet);
        assert_eq!([accepted, status(&packet), status(&fresh(&call))], [Status::Accepted, Status::Replayed, Status::OverLimit].map(|status| status as u8));
        assert_eq!(status(&fresh(&Ticket { key: vec![0; 32], ..call.clone() })), Status::BadTicket as u8);

        // What a listener holds can only listen, and answer calls that were made to it.
        let own = listen("/own");
        let (mut listener, _) = present(&address, &fresh(&own));
        let mut answering = own.clone();
        listener.read_exact(&mut answering.sealed).unwrap();
        assert_eq!(status(&fresh(&answering)), Status::NoAnswer as u8);
        assert_eq!(status(&fresh(&listen("/third"))), Status::OverLimit as u8);
        let (_replacement, accepted) = present(&address, &fresh(&own));
        assert_eq!((accepted, std::io::BufReader::new(listener).bytes().next().unwrap().unwrap()), (Status::Accepted as u8, ticket::Signal::Replaced as u8));

        drop(exposed);
        eventually("the listener is gone", || status(&fresh(&call)) == Status::NoSuchListener as u8);
        site.run("connect /echo").fails(1, "no such listener");
        site.run("connect /unknown").fails(1, "no such listener");
    }

    fn silent_connections_are_closed_and_lock_nobody_out(site) {
        let _control = site.start_control("");
        let (_broker, address) = site.serve("broker --cores 1");
        let _exposed = expose(&site, "");
        let (start, mut slow) = (Instant::now(), connect(&address));
        slow.write_all(b"TAB1").unwrap();
        assert_eq!(slow.read(&mut [0]).unwrap(), 0);
        assert!((Duration::from_millis(900)..Duration::from_secs(5)).contains(&start.elapsed()));

        let _silent: Vec<_> = (0..800).map(|_| connect(&address)).collect();
        let mut caller = site.spawn("connect /echo");
        caller.send("there");
        assert_eq!(caller.wait().succeeds(), ["hello there", " got 6"]);
    }

    fn identities_and_path_permissions_apply(site) {
        site.secure(&["broker", "owner", "caller", "reader"], r#"members.broker = "broker"
            rule = [
                { path = "/echo", who = "owner", allow = "publish" },
                { path = "/echo", who = "caller", allow = ["subscribe", "write"] },
                { path = "/echo", who = "reader", allow = "subscribe" },
            ]"#);
        site.append("broker.toml", "[broker]\nsecret_lifetime = \"1s\"");
        let _control = site.start_control("--config control.toml");
        site.run("broker --config owner.toml --listen 127.0.0.1:0").fails(1, "members.broker");
        let (_broker, address) = site.serve("broker --config broker.toml");
        let _exposed = expose(&site, "--config owner.toml");
        site.run("expose /other --to 127.0.0.1:1 --config owner.toml").fails(1, "denied");
        site.run("connect /echo --config reader.toml").fails(1, "permission to subscribe and to write");
        site.run("connect /echo --config owner.toml").fails(1, "denied");
        site.run("get /echo --config caller.toml").fails(1, "it is a tunnel");

        let old = Raw::control(&site, "caller").resolve("/echo").offers.remove(0).ticket.unwrap();
        eventually("the broker has changed its secret twice", || present(&address, &fresh(&old)).1 == Status::BadTicket as u8);
        assert_eq!(site.run("connect /echo --config caller.toml").succeeds(), ["hello  got 0"]);
    }

    fn a_restarted_listener_takes_its_place_at_once(site) {
        let _control = site.start_control("--lease 60s");
        let (_broker, _) = site.serve("broker");
        let stale = expose(&site, "");
        stale.signal(Signal::STOP);
        let _restarted = expose(&site, "");
        (0..4).for_each(|_| assert_eq!(site.run("connect /echo").succeeds(), ["hello  got 0"]));
        let unserved = site.spawn("expose /unserved --to 127.0.0.1:1");
        unserved.prints("exposed");
        site.run("connect /unserved").fails(1, "cannot reach its service");
    }

    fn sigterm_drains_and_a_cut_tunnel_is_a_reset(site) {
        let _control = site.start_control("");
        let (first, _) = site.serve("broker");
        let _exposed = expose(&site, "");
        let ((second, _), (_connect, door)) = (site.serve("broker"), site.serve("connect /echo"));
        let open = greeted(&door).unwrap();
        first.signal(Signal::TERM);
        first.says("draining 1 tunnels");
        eventually("the listener has moved", || greeted(&door).is_ok());
        converse(open, "still here");
        first.wait().succeeds();

        let mut doomed = greeted(&door).unwrap();
        drop(second);
        assert_eq!(doomed.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
    }

    fn back_pressure_passes_through_and_the_write_timeout_ends_it(site) {
        site.write("broker.toml", "broker.write_timeout = \"4s\"");
        let _control = site.start_control("");
        let (broker, _) = site.serve("broker --config broker.toml");
        let (exposed, (connector, door)) = (expose(&site, ""), site.serve("connect /echo"));
        let fill = |mut socket: &TcpStream| {
            socket.set_write_timeout(Some(Duration::from_millis(700))).unwrap();
            std::iter::from_fn(|| socket.write(&[b'x'; 1 << 16]).ok()).take(10_000).sum::<usize>()
        };
        let paused = greeted(&door).unwrap();
        let sent = fill(&paused);
        let memory = [&broker, &exposed, &connector].map(|process| process.kib("RssAnon"));
        assert!(sent < 300 << 20 && memory.iter().all(|&kib| kib < 24 << 10), "{sent} bytes sent, {memory:?} KiB");
        converse(greeted(&door).unwrap(), "another call is not blocked");
        paused.shutdown(Shutdown::Write).unwrap();
        assert!(std::io::read_to_string(paused).unwrap() == format!("{} got {sent}", "x".repeat(sent)));

        let stuck = greeted(&door).unwrap();
        fill(&stuck);
        broker.says("took nothing for 4s");
    }

    fn running_out_of_descriptors_is_survived_and_reported(site) {
        let _control = site.start_control("");
        let (broker, _) = site.serve("broker --cores 1");
        let (_exposed, (_connect, door)) = (expose(&site, ""), site.serve("connect /echo"));
        let early = greeted(&door).unwrap();
        let limit = Some(broker.descriptors() as u64 + 20);
        prlimit(Pid::from_raw(broker.id() as i32), Resource::Nofile, Rlimit { current: limit, maximum: limit }).unwrap();
        let crowd: Vec<_> = (0..40).map(|_| connect(&door)).collect();
        broker.says("Too many open files");
        converse(early, "an open tunnel still moves");
        drop(crowd);
        eventually("new tunnels work again", || greeted(&door).is_ok());
    }

    fn the_benchmark_reports_its_figures(site) {
        let report = site.run("bench tunnel --listeners 100 --seconds 0.3 --json").succeeds().concat();
        let report: serde_json::Value = serde_json::from_str(&report).unwrap();
        assert!(report["bytes_per_idle_listener"].is_number());
        assert!(["gbit_per_second", "sealed_gbit_per_second", "tunnels_per_second"].iter().all(|key| report[key].as_f64().unwrap() > 0.0), "{report}");
    }
}
