//! The io_uring driver.
//!
//! A slot lives until its last operation has completed, and so do its descriptor and its send
//! buffer. That is what keeps the kernel from touching freed memory or a reused descriptor.
//!
//! No file is registered with the ring. Before Linux 6.13, one long operation on a registered file,
//! such as a multishot accept, keeps open every registered file that is closed after it began.

#![allow(unsafe_code)]

use super::buffer_ring::{BUFFER_BYTES, BufferRing, GROUP};
use super::descriptor::Signal;
use super::favourite::Favourite;
use super::io::{Completion, Interest, Io, Owner, Sink, Token};
use crate::Driver;
use io_uring::{IoUring, cqueue, opcode, squeue, types};
use rustix::io::Errno;
use rustix::net::RecvFlags;
use slotmap::{Key, KeyData, SlotMap};
use std::collections::VecDeque;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

const SUBMISSIONS: u32 = 512;
const COMPLETIONS: u32 = 4096;
const RETRIED_AT_ONCE: usize = 16;

/// The kinds of operation, each a bit of [`Slot::in_flight`] and bits 28 to 31 of `user_data`.
#[derive(Clone, Copy, PartialEq)]
enum Op {
    Accept,
    Receive,
    Send,
    WatchRead,
    WatchWrite,
    Cancel,
    Doorbell,
}

impl Op {
    const ALL: [Self; 7] = [
        Self::Accept,
        Self::Receive,
        Self::Send,
        Self::WatchRead,
        Self::WatchWrite,
        Self::Cancel,
        Self::Doorbell,
    ];

    fn bit(self) -> u8 {
        1 << self as u8
    }

    fn user_data(self, token: Token) -> u64 {
        token.data().as_ffi() & !(0xf << 28) | (self as u64) << 28
    }

    fn of(user_data: u64) -> (Self, Token) {
        (
            Self::ALL[(user_data >> 28 & 0xf) as usize],
            KeyData::from_ffi(user_data & !(0xf << 28)).into(),
        )
    }
}

/// Kept small: a broker has one for each idle listener.
struct Slot {
    fd: OwnedFd,
    owner: Owner,
    in_flight: u8,
    /// The multishot operations to start again whenever they end.
    wanted: u8,
    closing: bool,
    /// It has received something since it last ran out of buffers.
    was_served: bool,
    /// An index into [`Uring::sends`] while a send is in flight.
    send: u32,
}

#[derive(Default)]
struct Sending {
    buffer: Vec<u8>,
    done: usize,
}

pub(super) struct Uring {
    ring: IoUring,
    buffers: ManuallyDrop<BufferRing>,
    slots: SlotMap<Token, Slot>,
    sends: Vec<Sending>,
    free_sends: Vec<u32>,
    /// Operations not yet in the submission queue.
    queued: VecDeque<squeue::Entry>,
    /// Sockets that found no buffer. Were all to try again at once, most would only fail again.
    starved: VecDeque<Token>,
    /// How many slots are closing.
    closing: usize,
    favourite: Favourite,
    /// What the favourite is read into. It is empty unless the core spins.
    direct: Vec<u8>,
    doorbell: OwnedFd,
    /// The kernel sets it at each completion, for an event loop that waits outside the ring.
    signal: Option<Arc<Signal>>,
}

impl Uring {
    /// Fails on kernels before 6.1, which reject these flags. Every other feature used is older.
    pub fn new(doorbell: BorrowedFd<'_>) -> io::Result<Self> {
        let doorbell = doorbell.try_clone_to_owned()?;
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS)
            .build(SUBMISSIONS)?;
        // SAFETY: `drop` frees the buffers only after every operation has completed.
        let buffers = ManuallyDrop::new(unsafe { BufferRing::register(&ring.submitter()) }?);
        let mut uring = Self {
            ring,
            buffers,
            slots: SlotMap::with_key(),
            sends: Vec::new(),
            free_sends: Vec::new(),
            queued: VecDeque::new(),
            starved: VecDeque::new(),
            closing: 0,
            favourite: Favourite::default(),
            direct: Vec::new(),
            doorbell,
            signal: None,
        };
        uring.arm_doorbell();
        // A filter may allow setting up a ring and still forbid entering it.
        uring.wait(Some(Duration::ZERO)).map(|()| uring)
    }

    /// The poll fires on each write, so the counter never needs reading.
    fn arm_doorbell(&mut self) {
        let poll = opcode::PollAdd::new(types::Fd(self.doorbell.as_raw_fd()), libc::POLLIN as u32);
        self.queued
            .push_back(poll.multi(true).build().user_data(Op::Doorbell.user_data(Token::null())));
    }

    fn start(&mut self, token: Token, op: Op) {
        let slot = &mut self.slots[token];
        if slot.in_flight & op.bit() != 0
            || op == Op::Receive && self.favourite.get() == Some(token)
        {
            return;
        }
        slot.in_flight |= op.bit();
        let file = types::Fd(slot.fd.as_raw_fd());
        let entry = match op {
            Op::Accept => {
                let flags = libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
                opcode::AcceptMulti::new(file).flags(flags).build()
            }
            Op::Receive => opcode::RecvMulti::new(file, GROUP).build(),
            Op::Send => {
                let Sending { buffer, done } = &self.sends[slot.send as usize];
                let rest = buffer[*done..].as_ptr();
                let length = (buffer.len() - done).min(1 << 30) as u32;
                opcode::Send::new(file, rest, length).flags(libc::MSG_NOSIGNAL).build()
            }
            Op::WatchRead => opcode::PollAdd::new(file, libc::POLLIN as u32).build(),
            Op::WatchWrite => opcode::PollAdd::new(file, libc::POLLOUT as u32).build(),
            Op::Cancel | Op::Doorbell => unreachable!("these belong to no slot"),
        };
        self.queued.push_back(entry.user_data(op.user_data(token)));
    }

    fn cancel(&mut self, token: Token, op: Op) {
        if self.slots[token].in_flight & op.bit() != 0 {
            let cancel = opcode::AsyncCancel::new(op.user_data(token)).build();
            self.queued.push_back(cancel.user_data(Op::Cancel.user_data(token)));
        }
    }

    fn want(&mut self, token: Token, op: Op, on: bool) {
        let slot = &mut self.slots[token];
        if (slot.wanted & op.bit() != 0) != on {
            slot.wanted ^= op.bit();
            if on { self.start(token, op) } else { self.cancel(token, op) }
        }
    }

    fn free_if_idle(&mut self, token: Token) {
        if self.slots[token].in_flight != 0 {
            return;
        }
        self.closing -= 1;
        self.slots.remove(token);
    }

    fn complete(&mut self, entry: &cqueue::Entry, sink: &mut Sink<'_>) {
        let (op, token) = Op::of(entry.user_data());
        let last = !cqueue::more(entry.flags());
        match op {
            Op::Doorbell if last => return self.arm_doorbell(),
            Op::Doorbell | Op::Cancel => return,
            _ => {}
        }
        let slot = &mut self.slots[token];
        if last {
            slot.in_flight &= !op.bit();
        }
        let owner = slot.owner;
        let closing = slot.closing;
        let mut emit = |completion: Completion<'_>| {
            if !closing {
                sink(owner, token, completion);
            }
        };
        let result = usize::try_from(entry.result())
            .map_err(|_| io::Error::from_raw_os_error(-entry.result()));
        let again =
            matches!(-entry.result(), libc::ECANCELED | libc::ENOBUFS | libc::EAGAIN | libc::EINTR);
        if let Some(id) = cqueue::buffer_select(entry.flags()) {
            let length = *result.as_ref().unwrap_or(&0);
            slot.was_served = true;
            self.buffers.take(id, length, |bytes| {
                if length > 0 {
                    emit(Completion::Received(bytes));
                }
            });
        }
        match (op, result) {
            (Op::Accept, Ok(fd)) => {
                // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
                emit(Completion::Accepted(Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) })));
            }
            (Op::Accept, Err(cause)) if !again => {
                slot.wanted &= !op.bit();
                emit(Completion::Accepted(Err(cause)));
            }
            (Op::Receive, result @ (Ok(0) | Err(_))) if !again => {
                slot.wanted &= !op.bit();
                emit(Completion::Ended(result.map(drop)));
            }
            (Op::Send, result) => {
                let sending = &mut self.sends[slot.send as usize];
                sending.done += *result.as_ref().unwrap_or(&0);
                if !closing && (result.is_ok() || again) && sending.done < sending.buffer.len() {
                    return self.start(token, Op::Send);
                }
                self.free_sends.push(slot.send);
                emit(Completion::Sent(std::mem::take(sending).buffer, result.map(drop)));
            }
            (Op::WatchRead, _) => emit(Completion::Ready(Interest::Read)),
            (Op::WatchWrite, _) => emit(Completion::Ready(Interest::Write)),
            _ => {}
        }
        if closing {
            self.free_if_idle(token);
        } else if last && slot.wanted & op.bit() != 0 {
            match (-entry.result(), std::mem::take(&mut slot.was_served)) {
                // A busy socket can empty the buffer ring, so those that got nothing go ahead of it.
                (libc::ENOBUFS, true) => self.starved.push_back(token),
                (libc::ENOBUFS, false) => self.starved.push_front(token),
                _ => self.start(token, op),
            }
        }
        let is_receipt = op == Op::Receive && entry.result() > 0 && !closing;
        if is_receipt
            && !self.direct.is_empty()
            && self.favourite.heard(token, entry.result() as usize)
        {
            self.cancel(token, Op::Receive);
        }
    }

    fn wants_input(&self, token: Token) -> bool {
        self.slots
            .get(token)
            .is_some_and(|slot| !slot.closing && slot.wanted & Op::Receive.bit() != 0)
    }

    /// Has the ring read the favourite again, if it has gone quiet or the core is to sleep.
    fn drop_favourite(&mut self, sleeps: bool) {
        if let Some(token) = self.favourite.turn(sleeps)
            && self.wants_input(token)
        {
            self.start(token, Op::Receive);
        }
    }

    /// It waits for the last completion of the ring's receive, which holds earlier bytes.
    fn read_favourite(&mut self, sink: &mut Sink<'_>) {
        let Some(token) = self.favourite.get().filter(|&token| self.wants_input(token)) else {
            return;
        };
        let slot = &mut self.slots[token];
        if slot.in_flight & Op::Receive.bit() != 0 {
            return;
        }
        tautline_identity::metrics::DRIVER_CALLS.add(1);
        match rustix::net::recv(&slot.fd, &mut self.direct[..], RecvFlags::DONTWAIT) {
            Ok((length @ 1.., _)) => {
                self.favourite.heard(token, length);
                sink(slot.owner, token, Completion::Received(&self.direct[..length]));
            }
            Err(Errno::AGAIN | Errno::INTR) => {}
            result => {
                slot.wanted &= !Op::Receive.bit();
                sink(slot.owner, token, Completion::Ended(result.map(drop).map_err(Into::into)));
            }
        }
    }
}

impl Io for Uring {
    fn driver(&self) -> Driver {
        Driver::IoUring
    }

    fn expect_spinning(&mut self) {
        self.direct = vec![0; BUFFER_BYTES];
    }

    fn add(&mut self, fd: OwnedFd, owner: Owner) -> io::Result<Token> {
        let slot =
            Slot { fd, owner, in_flight: 0, wanted: 0, closing: false, was_served: false, send: 0 };
        Ok(self.slots.insert(slot))
    }

    fn fd(&self, token: Token) -> BorrowedFd<'_> {
        self.slots[token].fd.as_fd()
    }

    fn accept(&mut self, token: Token, on: bool) {
        self.want(token, Op::Accept, on);
    }

    fn receive(&mut self, token: Token, on: bool) {
        self.want(token, Op::Receive, on);
    }

    fn is_receiving(&self, token: Token) -> bool {
        self.slots[token].in_flight & Op::Receive.bit() != 0
    }

    fn descriptor(&mut self) -> io::Result<BorrowedFd<'_>> {
        let signal = match self.signal.take() {
            Some(signal) => signal,
            None => {
                let signal = Signal::new()?;
                self.ring.submitter().register_eventfd(signal.as_fd().as_raw_fd())?;
                signal
            }
        };
        // Nothing would signal a socket that is polled.
        self.direct = Vec::new();
        self.drop_favourite(true);
        Ok((**self.signal.insert(signal)).as_fd())
    }

    fn expect_outside_wait(&mut self) -> bool {
        if let Some(signal) = &self.signal {
            signal.clear();
        }
        self.has_work() || !self.starved.is_empty() || self.ring.submission().taskrun()
    }

    fn send(&mut self, token: Token, buffer: Vec<u8>) {
        let slot = &mut self.slots[token];
        assert!(slot.in_flight & Op::Send.bit() == 0, "one send at a time");
        slot.send = self.free_sends.pop().unwrap_or_else(|| {
            self.sends.push(Sending::default());
            self.sends.len() as u32 - 1
        });
        self.sends[slot.send as usize] = Sending { buffer, done: 0 };
        self.start(token, Op::Send);
    }

    fn watch(&mut self, token: Token, interest: Interest) {
        self.start(token, if interest == Interest::Read { Op::WatchRead } else { Op::WatchWrite });
    }

    fn close(&mut self, token: Token) {
        let Some(slot) = self.slots.get_mut(token).filter(|slot| !slot.closing) else { return };
        slot.closing = true;
        self.closing += 1;
        Op::ALL.into_iter().for_each(|op| self.cancel(token, op));
        self.free_if_idle(token);
    }

    fn has_work(&mut self) -> bool {
        // A peer sees a close only once the cancellations before it have completed.
        let can_close = self.closing > 0 && self.ring.submission().taskrun();
        can_close || !self.queued.is_empty() || !self.ring.completion().is_empty()
    }

    fn wait(&mut self, mut timeout: Option<Duration>) -> io::Result<()> {
        self.drop_favourite(timeout != Some(Duration::ZERO));
        let others = self.queued.len();
        for _ in 0..self.starved.len().min(RETRIED_AT_ONCE) {
            if let Some(token) = self.starved.pop_front().filter(|&token| self.wants_input(token)) {
                self.start(token, Op::Receive);
            }
            timeout = Some(Duration::ZERO);
        }
        // They go first, or a busy socket that has just been resumed would take every buffer again.
        if self.queued.len() > others {
            self.queued.rotate_left(others);
        }
        loop {
            let mut submissions = self.ring.submission();
            while let Some(entry) = self.queued.front() {
                // SAFETY: an entry points only at its slot's descriptor and send buffer, and both
                // stay where they are until its completion has been seen.
                if unsafe { submissions.push(entry) }.is_err() {
                    break;
                }
                self.queued.pop_front();
            }
            // The kernel flags pending work in shared memory, so spinning needs no system call.
            let quiet =
                submissions.is_empty() && !submissions.taskrun() && !submissions.cq_overflow();
            drop(submissions);
            let hurry = timeout == Some(Duration::ZERO) || self.has_work();
            let entered = match timeout {
                _ if hurry && quiet => return Ok(()),
                _ if hurry => self.ring.submit(),
                None => self.ring.submit_and_wait(1),
                Some(timeout) => {
                    let timeout = types::Timespec::from(timeout);
                    self.ring
                        .submitter()
                        .submit_with_args(1, &types::SubmitArgs::new().timespec(&timeout))
                }
            };
            tautline_identity::metrics::DRIVER_CALLS.add(1);
            match entered {
                Ok(_) if !self.queued.is_empty() => {}
                Ok(_) => return Ok(()),
                Err(error) => {
                    let passing = [libc::ETIME, libc::EINTR, libc::EBUSY, libc::EAGAIN].map(Some);
                    return if passing.contains(&error.raw_os_error()) {
                        Ok(())
                    } else {
                        Err(error)
                    };
                }
            }
        }
    }

    fn drain(&mut self, sink: &mut Sink<'_>) {
        while let Some(entry) = { self.ring.completion().next() } {
            self.complete(&entry, sink);
        }
        self.read_favourite(sink);
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        for token in self.slots.keys().collect::<Vec<_>>() {
            self.close(token);
        }
        let give_up = Instant::now() + Duration::from_secs(2);
        while !self.slots.is_empty()
            && Instant::now() < give_up
            && self.wait(Some(Duration::from_millis(50))).is_ok()
        {
            self.drain(&mut |_, _, _| {});
        }
        if self.slots.is_empty() {
            // SAFETY: no operation is in flight, and the field is not used again.
            unsafe { ManuallyDrop::drop(&mut self.buffers) };
        } else {
            // The kernel may still use them.
            std::mem::forget(std::mem::take(&mut self.sends));
        }
    }
}
