//! What callers can make a broker and a listener hold.

use super::control::join;
use super::{assert_is_closed, site, within};
use crate::broker::{expose, fresh, greeted, present};
use crate::harness::eventually;
use crate::harness::raw::{Raw, connect};
use rustix::process::Signal;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::time::{Duration, Instant};
use tautline_protocol::message::control::{Query, TicketRequest};
use tautline_protocol::ticket::{self, PACKET_BYTES, SIGNAL_BYTES, Status, TICKET_BYTES};

#[test]
fn silent_connections_unanswered_calls_and_stuck_tunnels_end() {
    within(128, || {
        let (site, _control) = site("broker.write_timeout = '2s'");
        let (broker, address) = site.serve("broker --cores 1 --config limits.toml");
        let (exposed, before) = (expose(&site, ""), broker.descriptors());
        // It wakes to find them all in its backlog.
        broker.signal(Signal::STOP);
        let silent: Vec<_> = (0..2000).map(|_| connect(&address)).collect();
        broker.signal(Signal::CONT);
        let held = |_| broker.descriptors().saturating_sub(before);
        let most = silent.iter().map(assert_is_closed).map(held).max().unwrap();
        // A socket that it has closed keeps its descriptor until the driver's next turn.
        assert!(most < 512 + 256, "it held {most}");

        let (_connector, door) = site.serve("connect /echo");
        let mut stuck = greeted(&door).unwrap();
        assert!((0..1 << 14).any(|_| stuck.write_all(&[0; 1 << 16]).is_err()));
        broker.says("took nothing for 2s");

        exposed.signal(Signal::STOP);
        let call = Raw::control(&site, "").resolve("/echo").offers.remove(0).ticket.unwrap();
        let start = Instant::now();
        assert_eq!(present(&address, &fresh(&call)).1, Status::NoAnswer as u8);
        assert!(start.elapsed() > Duration::from_millis(3900));
    });
}

#[test]
fn an_identity_has_only_so_many_listeners_and_tunnels() {
    within(256, || {
        let (site, _control) =
            site("broker = { listeners_per_identity = 50, tunnels_per_identity = 20 }");
        let (_broker, address) = site.serve("broker --config limits.toml");
        let (_exposed, mut control) = (expose(&site, ""), Raw::control(&site, ""));
        let call = control.resolve("/echo").offers.remove(0).ticket.unwrap();
        let listen = |n| {
            let request = TicketRequest { tunnel: format!("/{n}"), ..TicketRequest::default() };
            control.ask(Query::Ticket(request)).ticket.unwrap()
        };
        for (tickets, room) in [((0..50).map(listen).collect(), 49), (vec![call; 21], 20)] {
            let held: Vec<_> = tickets.iter().map(|one| present(&address, &fresh(one))).collect();
            assert!(held[..room].iter().all(|&(_, status)| status == Status::Accepted as u8));
            assert_eq!(held[room].1, Status::OverLimit as u8);
        }
    });
}

#[test]
fn a_listener_answers_only_so_many_calls_at_once() {
    within(256, || {
        let (site, _control) = site("");
        let broker = TcpListener::bind((&*site.host, 0)).unwrap();
        let mut member = Raw::control(&site, "");
        member.ask(join("broker", broker.local_addr().unwrap().to_string()));
        let exposed = site.spawn("expose /echo --to 127.0.0.1:1");
        let mut listener = broker.accept().unwrap().0;
        listener.read_exact(&mut [0; PACKET_BYTES]).unwrap();
        listener.write_all(&[&[Status::Accepted as u8][..], &[0; TICKET_BYTES]].concat()).unwrap();
        exposed.prints("exposed");

        let before = exposed.descriptors();
        listener.write_all(&[ticket::Signal::Call as u8; SIGNAL_BYTES].repeat(10_000)).unwrap();
        let mut busy_counts = Vec::new();
        eventually("the answers have been given up", || {
            let held = exposed.descriptors().saturating_sub(before);
            if held > 2048 {
                busy_counts.push(held);
            }
            !busy_counts.is_empty() && held == 0
        });
        // A socket that it has closed keeps its descriptor until the driver's next turn, and the
        // next call may be dialled before that. So for a moment there can be twice as many.
        busy_counts.sort_unstable();
        let median = busy_counts[busy_counts.len() / 2];
        assert!(median <= 4096, "it held {median}");
        let peak = busy_counts[busy_counts.len() - 1];
        assert!(peak <= 2 * 4096, "it held {peak} at once");
    });
}
