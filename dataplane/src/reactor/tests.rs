//! Both drivers against real sockets, where they are pushed hardest.

use super::io::{self, Completion, Interest, Io, Owner, Token};
use super::*;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

fn on_both_drivers(test: impl Fn(&mut dyn Io)) {
    for driver in [Driver::Auto, Driver::Epoll] {
        let doorbell = Doorbell::new().unwrap();
        test(&mut *io::open(driver, doorbell.eventfd.as_fd(), false).unwrap());
    }
}

fn pair(io: &mut dyn Io) -> (Token, UnixStream) {
    let (ours, theirs) = UnixStream::pair().unwrap();
    ours.set_nonblocking(true).unwrap();
    theirs.set_write_timeout(Some(Duration::from_secs(30))).unwrap();
    (io.add(ours.into(), Owner(0)).unwrap(), theirs)
}

/// Turns the driver until `seen` says that it has seen enough.
fn until(io: &mut dyn Io, mut seen: impl FnMut(Token, Completion<'_>) -> bool) {
    let (deadline, mut done) = (Instant::now() + Duration::from_secs(30), false);
    while !done {
        assert!(Instant::now() < deadline, "timed out on {}", io.driver());
        io.wait(Some(Duration::from_millis(100))).unwrap();
        io.drain(&mut |_, token, completion| done |= seen(token, completion));
    }
}

#[test]
fn short_sends_and_an_exhausted_buffer_ring_lose_nothing() {
    on_both_drivers(|io| {
        let data: Vec<u8> = (0..8 << 20).map(|n: u32| (n % 251) as u8).collect();
        let (sender, theirs) = pair(io);
        theirs.set_nonblocking(true).unwrap();
        let receiver = io.add(theirs.into(), Owner(0)).unwrap();
        io.receive(receiver, true);
        io.send(sender, data.clone());
        let mut received = Vec::new();
        until(io, |_, completion| {
            if let Completion::Received(bytes) = completion {
                received.extend_from_slice(bytes);
            }
            received.len() == data.len()
        });
        assert!(received == data);
    });
}

#[test]
fn more_ready_sockets_than_buffers_are_all_served() {
    on_both_drivers(|io| {
        let mut peers: Vec<_> = (0..300).map(|_| pair(io)).collect();
        for (token, peer) in &mut peers {
            io.receive(*token, true);
            peer.write_all(b"x").unwrap();
        }
        let mut served = std::collections::HashSet::new();
        until(io, |token, _| served.insert(token) && served.len() == peers.len());
    });
}

#[test]
fn a_flood_that_is_paused_and_resumed_does_not_starve_a_quiet_socket() {
    on_both_drivers(|io| {
        // Each datagram takes a buffer of its own.
        let floods = [(); 2].map(|()| {
            let (ours, theirs) = std::os::unix::net::UnixDatagram::pair().unwrap();
            [&ours, &theirs].into_iter().for_each(|end| end.set_nonblocking(true).unwrap());
            (io.add(ours.into(), Owner(0)).unwrap(), theirs)
        });
        let ((quiet, mut peer), mut is_served) = (pair(io), false);
        peer.write_all(b"x").unwrap();
        for _ in 0..20 {
            for (token, sender) in &floods {
                while sender.send(b"x").is_ok() {}
                io.receive(*token, false);
                io.receive(*token, true);
            }
            io.receive(quiet, true);
            io.wait(Some(Duration::from_millis(100))).unwrap();
            io.drain(&mut |_, token, _| is_served |= token == quiet);
        }
        assert!(is_served, "on {}", io.driver());
    });
}

#[test]
fn a_spinning_core_keeps_the_order_as_its_favourite_comes_and_goes() {
    on_both_drivers(|io| {
        io.expect_spinning();
        let (mut random, mut peers) = (fastrand::Rng::with_seed(1), [pair(io), pair(io)]);
        let (mut sent, mut received) = ([vec![], vec![]], [vec![], vec![]]);
        let tokens = [peers[0].0, peers[1].0];
        let mut ended = 0;
        let mut take = |token, completion: Completion<'_>| {
            match completion {
                Completion::Received(bytes) => {
                    received[usize::from(token == tokens[1])].extend_from_slice(bytes)
                }
                other => ended += usize::from(matches!(other, Completion::Ended(Ok(())))),
            }
            ended == 2
        };
        let mut turn = |io: &mut dyn Io, timeout| {
            io.wait(Some(timeout)).unwrap();
            io.drain(&mut |_, token, completion| _ = take(token, completion));
        };
        for _ in 0..60 {
            let at = random.usize(..2);
            io.receive(tokens[at], true);
            for _ in 0..random.u32(..4 * favourite::STREAK) {
                let is_bulk = random.u8(..100) == 0;
                let bytes = vec![random.u8(..); 1 + usize::from(is_bulk) * favourite::SHORT_BYTES];
                peers[at].1.write_all(&bytes).unwrap();
                sent[at].extend(bytes);
                (0..random.u8(..3)).for_each(|_| turn(io, Duration::ZERO));
            }
            match random.u8(..4) {
                0 => turn(io, Duration::from_millis(1)),
                1 => (0..=favourite::QUIET_TURNS).for_each(|_| turn(io, Duration::ZERO)),
                2 => io.receive(tokens[at], false),
                _ => {}
            }
        }
        drop(peers);
        tokens.into_iter().for_each(|token| io.receive(token, true));
        until(io, take);
        assert!(received == sent);
    });
}

#[test]
fn bytes_that_arrive_while_paused_come_before_the_end() {
    on_both_drivers(|io| {
        let (token, mut peer) = pair(io);
        for on in [true, false, true, false] {
            io.receive(token, on);
        }
        io.wait(Some(Duration::ZERO)).unwrap();
        peer.write_all(b"last").unwrap();
        drop(peer);
        io.receive(token, true);
        let mut received = Vec::new();
        until(io, |_, completion| match completion {
            Completion::Received(bytes) => received.write_all(bytes).is_err(),
            other => matches!(other, Completion::Ended(Ok(()))),
        });
        assert_eq!(received, b"last");
    });
}

#[test]
fn closing_with_operations_in_flight_ends_them_and_spares_the_next_socket() {
    on_both_drivers(|io| {
        for round in 0..50 {
            let (old, mut old_peer) = pair(io);
            io.receive(old, true);
            io.watch(old, Interest::Write);
            io.send(old, vec![0; 4 << 20]);
            if round % 2 == 0 {
                io.wait(Some(Duration::ZERO)).unwrap();
            }
            io.close(old);
            let (new, mut new_peer) = pair(io);
            io.receive(new, true);
            new_peer.write_all(b"new").unwrap();
            until(io, |token, completion| {
                assert_eq!(token, new);
                matches!(completion, Completion::Received(b"new"))
            });
            io.close(new);
            old_peer.set_nonblocking(true).unwrap();
            let deadline = Instant::now() + Duration::from_secs(30);
            while old_peer.read_to_end(&mut Vec::new()).is_err() {
                assert!(Instant::now() < deadline, "the socket was never closed");
                io.wait(Some(Duration::ZERO)).unwrap();
                io.drain(&mut |_, _, _| panic!("a completion for a closed token"));
            }
        }
    });
}

#[test]
fn more_completions_than_the_queue_holds_are_all_handed_over() {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: limit.maximum, ..limit },
    )
    .unwrap();
    on_both_drivers(|io| {
        // Four completions each, and io_uring's queue holds 4,096.
        let mut peers: Vec<_> = (0..1500).map(|_| pair(io)).collect();
        for (token, peer) in &mut peers {
            peer.write_all(b"x").unwrap();
            [Interest::Read, Interest::Write]
                .into_iter()
                .for_each(|interest| io.watch(*token, interest));
            io.send(*token, vec![1]);
            io.receive(*token, true);
        }
        let mut left = 4 * peers.len();
        until(io, |_, _| (left -= 1, left == 0).1);
    });
}

#[test]
fn a_driver_can_be_dropped_with_operations_in_flight_and_while_unwinding() {
    for (driver, panics) in [(Driver::Auto, false), (Driver::Auto, true), (Driver::Epoll, true)] {
        let (doorbell, mut peers) = (Doorbell::new().unwrap(), Vec::new());
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            let mut io = io::open(driver, doorbell.eventfd.as_fd(), false).unwrap();
            for _ in 0..50 {
                let (token, mut peer) = pair(&mut *io);
                io.receive(token, true);
                io.send(token, vec![9; 1 << 20]);
                peer.write_all(b"x").unwrap();
                peers.push(peer);
            }
            until(&mut *io, |_, _| (assert!(!panics, "the callback panics"), true).1);
        }));
        assert_eq!(outcome.is_err(), panics);
        // Were a send still in flight, it would now carry these bytes.
        let _reused: Vec<_> = (0..50).map(|_| vec![0u8; 1 << 20]).collect();
        for mut peer in peers {
            let mut bytes = Vec::new();
            let _ = peer.read_to_end(&mut bytes);
            assert!(bytes.len() < 1 << 20 && bytes.iter().all(|&byte| byte == 9));
        }
    }
}

#[test]
fn random_operations_on_reused_descriptors_never_cross_streams() {
    on_both_drivers(|io| {
        // Each socket echoes only its own mark, and says whether a send is in flight.
        let (mut random, mut open) =
            (fastrand::Rng::with_seed(5), Vec::<(Token, UnixStream, u8, bool)>::new());
        let mut received = 0;
        for round in 0..20_000 {
            let at = random.usize(..open.len().max(1));
            match (random.u8(..12), open.get_mut(at)) {
                (0, _) | (_, None) => {
                    let (token, peer) = pair(io);
                    peer.set_nonblocking(true).unwrap();
                    open.push((token, peer, round as u8, false));
                }
                (1, _) => io.close(open.swap_remove(at).0),
                (2 | 3, Some((token, ..))) => io.receive(*token, random.u8(..4) > 0),
                (4, Some((token, ..))) => {
                    io.watch(*token, if random.bool() { Interest::Read } else { Interest::Write })
                }
                (5 | 6, Some((token, _, mark, is_sending @ false))) => {
                    (io.send(*token, vec![*mark; 1 << random.u8(..20)]), *is_sending = true).0
                }
                (7 | 8, Some((_, peer, mark, _))) => {
                    let mut bytes = Vec::new();
                    let _ = (peer.read_to_end(&mut bytes), peer.write(&bytes));
                    assert!(bytes == vec![*mark; bytes.len()]);
                }
                _ => {
                    io.wait(Some(Duration::ZERO)).unwrap();
                    io.drain(&mut |_, token, completion| {
                        let (.., mark, is_sending) =
                            open.iter_mut().find(|(own, ..)| *own == token).expect("it was closed");
                        match completion {
                            Completion::Received(bytes) => {
                                (
                                    assert!(bytes == vec![*mark; bytes.len()]),
                                    received += bytes.len(),
                                )
                                    .0
                            }
                            Completion::Sent(_, result) => {
                                assert!(result.is_ok() && std::mem::take(is_sending))
                            }
                            _ => {}
                        }
                    });
                }
            }
        }
        assert!(received > 1 << 20);
    });
}
