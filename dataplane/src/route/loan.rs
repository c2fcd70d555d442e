//! Lending a connection's receiving half to the thread that waits for what it brings.
//!
//! Waking a core, which then wakes the application, costs two wake-ups where a bare socket has one.
//! So once a connection keeps waking a blocked thread, its core stops reading it and lends it to that
//! thread. The core takes it back when the thread has been away for a while, and the thread gives it
//! back when the connection goes quiet or anything unusual happens.

use super::carrier::Carrier;
use super::connection::Stage;
use super::receiver::{Reading, Receiver};
use super::{Hub, Role};
use crate::reactor::{Io, Signal, Token};
use crate::{Error, Idle};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::{Arc, OnceLock};
use std::task::Waker;
use std::time::{Duration, Instant};
use tautline_identity::metrics::DRIVER_CALLS;

/// The wake-ups in a row after which a connection is lent.
const STREAK: u32 = 8;
/// A longer silence ends a streak, or a loan.
const QUIET: Duration = Duration::from_millis(25);
/// How often a core looks whether the borrower still comes. What arrives while it does not waits up to twice this.
const CHECK: Duration = Duration::from_millis(4);
const BUFFER_BYTES: usize = 128 << 10;
/// Looks at a ring between two readings of the clock.
const SPINS: usize = 256;

const FREE: u8 = 0;
/// A core is waiting for its driver to let go of the socket.
const PREPARED: u8 = 1;
const LENT: u8 = 2;
const RECALLED: u8 = 3;

/// A hub's one loan.
#[derive(Default)]
pub(super) struct Loan {
    state: AtomicU8,
    /// The borrower holds this lock while it reads or waits. A core only ever tries it.
    lent: Mutex<Option<Lent>>,
    /// Ends the borrower's wait.
    bell: OnceLock<Arc<Signal>>,
}

struct Lent {
    receiver: Box<Receiver>,
    /// A duplicate, so that the core can close its own at any time.
    socket: OwnedFd,
    core: usize,
    buffer: Vec<u8>,
    spare: Vec<u8>,
    /// It has been read since the core last looked.
    was_used: bool,
    /// The latest read filled the buffer, so the next need not wait.
    has_more: bool,
    failure: Option<Error>,
}

/// What a borrower waits for, besides the connection.
pub(crate) trait Borrower {
    fn has_events(&self) -> bool;

    /// Asks to be woken by events from elsewhere, or with `None` no longer.
    fn watch(&self, waker: Option<&Waker>);
}

impl<R: Role> Hub<R> {
    #[inline]
    pub fn has_loan(&self) -> bool {
        self.loan.state.load(Acquire) == LENT
    }

    /// Has the core read the connection again, because somebody else is about to wait for it.
    #[inline]
    pub fn recall_loan(&self) {
        if self.has_loan()
            && self.loan.state.compare_exchange(LENT, RECALLED, SeqCst, Relaxed).is_ok()
        {
            self.loan.ring_bell();
            self.alert_cores(u64::MAX >> (64 - self.doorbells.len()), 0);
        }
    }

    /// The cores are stopping.
    pub(super) fn end_loan_for_good(&self) {
        self.loan.state.store(RECALLED, SeqCst);
        self.loan.ring_bell();
        // A borrower that is reading now finds the hub stopped when it is done.
        if let Some(mut place) = self.loan.lent.try_lock() {
            *place = None;
        }
    }

    /// Reads the lent connection, at least once, until `borrower` has events, `deadline` has passed
    /// or the loan is over.
    pub fn read_loan(&self, borrower: &impl Borrower, idle: Idle, deadline: Option<Instant>) {
        let mut held = self.loan.lent.lock();
        let Some(lent) = held.as_mut() else { return };
        lent.was_used = true;
        let start = Instant::now();
        let until = deadline.map_or(start + QUIET, |deadline| deadline.min(start + QUIET));
        let spin_until = match idle {
            Idle::Spin => until,
            Idle::SpinThenSleep(time) => start + time.min(QUIET),
            _ => start,
        };
        let mut now = start;
        let mut goes_on = true;
        while goes_on && self.has_loan() {
            let sleep = (spin_until <= now).then(|| until.saturating_duration_since(now));
            goes_on = self.read_once(lent, borrower, sleep, now).unwrap_or_else(|cause| {
                lent.failure = Some(cause);
                false
            });
            if borrower.has_events() {
                break;
            }
            now = Instant::now();
            goes_on &= now < start + QUIET;
            if until <= now {
                break;
            }
        }
        let core = lent.core;
        if !goes_on {
            self.loan.state.store(RECALLED, SeqCst);
        }
        if self.is_stopped() {
            *held = None;
        }
        drop(held);
        if self.loan.state.load(SeqCst) == RECALLED {
            self.alert_cores(1 << core, 0);
        }
    }

    /// Says whether the connection goes on. Its end is for the core to find.
    fn read_once(
        &self,
        lent: &mut Lent,
        borrower: &impl Borrower,
        sleep: Option<Duration>,
        now: Instant,
    ) -> Result<bool, Error> {
        if lent.receiver.ring.is_some() {
            return self.read_ring_once(lent, borrower, sleep, now);
        }
        if let Some(timeout) = sleep.filter(|timeout| !timeout.is_zero() && !lent.has_more)
            && !self.loan.wait(&lent.socket, borrower, timeout)
        {
            return Ok(true);
        }
        DRIVER_CALLS.add(1);
        let received = recv(&lent.socket, &mut lent.buffer[..], RecvFlags::DONTWAIT);
        lent.has_more = matches!(received, Ok((BUFFER_BYTES, _)));
        match received {
            Ok((length @ 1.., _)) => {
                let reading = Reading { hub: self, awake: 0, spare: &mut lent.spare, now };
                lent.receiver.deliver(&lent.buffer[..length], reading)?;
                Ok(true)
            }
            Err(Errno::AGAIN | Errno::INTR) => Ok(true),
            _ => Ok(false),
        }
    }

    fn read_ring_once(
        &self,
        lent: &mut Lent,
        borrower: &impl Borrower,
        sleep: Option<Duration>,
        now: Instant,
    ) -> Result<bool, Error> {
        let Some(ring) = &lent.receiver.ring else { return Ok(false) };
        let mut goes_on = true;
        match sleep {
            None => ring.spin(SPINS),
            Some(timeout) if !timeout.is_zero() && !ring.has_data() => {
                ring.wishes().wake_me_for(true, false);
                if !ring.has_data() && self.loan.wait(&lent.socket, borrower, timeout) {
                    let woken = recv(&lent.socket, &mut lent.buffer[..], RecvFlags::DONTWAIT);
                    goes_on = matches!(woken, Ok((1.., _)) | Err(Errno::AGAIN | Errno::INTR));
                }
                ring.wishes().wake_me_for(false, false);
            }
            Some(_) => {}
        }
        if ring.has_data() {
            lent.receiver.read_ring(Reading {
                hub: self,
                awake: 0,
                spare: &mut lent.spare,
                now,
            })?;
            lent.receiver.wake_peer(lent.socket.as_fd());
        }
        Ok(goes_on)
    }
}

impl Loan {
    fn ring_bell(&self) {
        if let Some(bell) = self.bell.get() {
            bell.set();
        }
    }

    /// Says whether the socket has become readable.
    fn wait(&self, socket: &OwnedFd, borrower: &impl Borrower, timeout: Duration) -> bool {
        let Some(bell) = self.bell.get() else { return true };
        borrower.watch(Some(&Waker::from(bell.clone())));
        let mut watched = [PollFd::new(socket, PollFlags::IN), PollFd::new(&**bell, PollFlags::IN)];
        if !borrower.has_events() && self.state.load(SeqCst) == LENT {
            DRIVER_CALLS.add(1);
            // After an interruption nothing is ready, and the caller comes again.
            let _ = poll(&mut watched, Timespec::try_from(timeout).ok().as_ref());
        }
        borrower.watch(None);
        if !watched[1].revents().is_empty() {
            bell.clear();
        }
        !watched[0].revents().is_empty()
    }
}

/// A core's side of the loan.
#[derive(Default)]
pub(super) struct Lending {
    /// The connection that has last woken a reader, when, and how often in a row.
    streak: Option<(Token, Instant, u32)>,
    /// The connection that is lent, or is about to be.
    token: Option<Token>,
    pub check_at: Option<Instant>,
}

impl Lending {
    pub fn note_wake_up(&mut self, token: Token, now: Instant) {
        let earlier = self.streak.filter(|&(own, at, _)| own == token && now < at + QUIET);
        self.streak = Some((token, now, earlier.map_or(1, |(.., count)| count.saturating_add(1))));
    }

    #[inline]
    pub fn is_active(&self) -> bool {
        self.token.is_some() || self.streak.is_some_and(|(.., count)| count >= STREAK)
    }

    /// The core must not read this connection's socket.
    pub fn has_taken(&self, token: Token) -> bool {
        self.token == Some(token)
    }
}

impl<R: Role> Carrier<R> {
    pub(super) fn tend_loan(&mut self, io: &mut dyn Io, now: Instant) {
        let streak = self.lending.streak.take_if(|(.., count)| *count >= STREAK);
        if let (None, Some((token, ..))) = (self.lending.token, streak)
            && self.may_be_lent(token)
            && self.hub.loan.state.compare_exchange(FREE, PREPARED, SeqCst, Relaxed).is_ok()
        {
            self.lending.token = Some(token);
            io.receive(token, false);
        }
        let Some(token) = self.lending.token else { return };
        if self.hub.loan.state.load(SeqCst) != PREPARED {
            return self.check_loan(io, token, now);
        }
        if !self.may_be_lent(token) {
            self.end_loan(io, token);
        } else if io.is_receiving(token) {
            self.lending.check_at = Some(now);
        } else if self.lend(io, token).is_some() {
            self.lending.check_at = Some(now + CHECK);
        } else {
            self.end_loan(io, token);
        }
    }

    fn may_be_lent(&self, token: Token) -> bool {
        self.connections.get(token).is_some_and(|connection| {
            let is_plain = matches!(&connection.stage, Stage::Open(open) if !open.waits_for_room());
            let has_ended = connection.shared.as_ref().is_some_and(|shared| shared.ended.is_some());
            is_plain && !has_ended && !connection.is_paused && !connection.half_over
        })
    }

    fn lend(&mut self, io: &mut dyn Io, token: Token) -> Option<()> {
        let loan = &self.hub.loan;
        if loan.bell.get().is_none() {
            let bell = Signal::new().ok()?;
            loan.bell.get_or_init(|| bell);
        }
        let mut place = loan.lent.try_lock()?;
        let socket = io.fd(token).try_clone_to_owned().ok()?;
        let Stage::Open(open) = &mut self.connections[token].stage else { return None };
        let receiver = open.receiver.take()?;
        let sink = receiver.sink.clone();
        *place = Some(Lent {
            receiver,
            socket,
            core: self.core,
            buffer: vec![0; BUFFER_BYTES],
            spare: Vec::new(),
            was_used: true,
            has_more: false,
            failure: None,
        });
        drop(place);
        loan.state.store(LENT, SeqCst);
        sink?.wake_reader();
        Some(())
    }

    fn check_loan(&mut self, io: &mut dyn Io, token: Token, now: Instant) {
        let loan = &self.hub.loan;
        if !self.may_be_lent(token) && loan.state.swap(RECALLED, SeqCst) == LENT {
            loan.ring_bell();
        }
        let is_recalled = loan.state.load(SeqCst) == RECALLED;
        if !is_recalled && self.lending.check_at.is_some_and(|at| now < at) {
            return;
        }
        self.lending.check_at = Some(now + CHECK);
        let Some(mut place) = loan.lent.try_lock() else { return };
        let is_over = |lent: &mut Lent| is_recalled || !std::mem::take(&mut lent.was_used);
        let Some(Lent { receiver, failure, .. }) = place.take_if(is_over) else { return };
        loan.state.store(PREPARED, SeqCst);
        drop(place);
        if let Some(Stage::Open(open)) = self.connections.get_mut(token).map(|own| &mut own.stage) {
            open.receiver = Some(receiver);
            if let Some(cause) = failure {
                self.break_off(token, cause);
            }
        }
        self.end_loan(io, token);
    }

    fn end_loan(&mut self, io: &mut dyn Io, token: Token) {
        self.lending = Lending::default();
        self.hub.loan.state.store(FREE, SeqCst);
        if self.connections.contains_key(token) {
            self.adjust_reading(io, token);
        }
    }
}
