//! Moving a tunnel's bytes from socket to socket through a pipe, without copying them.
//!
//! It calls `splice(2)` when the driver says that a socket is ready. io_uring's own splice always
//! runs on kernel threads, and costs twice the CPU time.

use crate::reactor::{Interest, Io, Token};
use rustix::io::Errno;
use rustix::net::{Shutdown, shutdown};
use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};
use std::os::fd::OwnedFd;
use std::time::Instant;

/// The most that an unprivileged process may ask for. Against the default it halves the cost.
const PIPE_BYTES: usize = 1 << 20;
/// Pipes that a core always has, so that tunnels still move when descriptors have run out.
const RESERVED_PIPES: usize = 2;
const SPARE_PIPES: usize = 16;
/// Splices for one direction in one turn, so that it cannot starve the others.
const SHARE: usize = 8;

struct Pipe {
    exit: OwnedFd,
    entry: OwnedFd,
}

/// Empty pipes. A tunnel holds one only while it has bytes in it.
#[derive(Default)]
pub(super) struct Pipes(Vec<Pipe>);

impl Pipes {
    fn make() -> Option<Pipe> {
        let (exit, entry) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK).ok()?;
        // Past the user's allowance the pipe stays small, and works the same.
        let _ = fcntl_setpipe_size(&entry, PIPE_BYTES);
        Some(Pipe { exit, entry })
    }

    /// Returns to just the reserve.
    pub fn reset(&mut self) {
        self.0.truncate(RESERVED_PIPES);
        self.0.extend(std::iter::from_fn(Self::make).take(RESERVED_PIPES - self.0.len()));
    }
}

/// One direction of a tunnel.
#[derive(Default)]
pub(super) struct Flow {
    /// The pipe, and the bytes in it.
    held: Option<(Pipe, usize)>,
    pub is_done: bool,
    /// Since when its reader has taken nothing.
    pub stalled_since: Option<Instant>,
}

pub(super) enum Moved {
    /// It is done, or waits for the driver.
    Settled,
    /// It has had its share of this turn.
    More,
    NoPipe,
    Broken,
}

impl Flow {
    pub fn pump(
        &mut self,
        io: &mut dyn Io,
        from: Token,
        to: Token,
        pipes: &mut Pipes,
        now: Instant,
    ) -> Moved {
        for _ in 0..SHARE {
            if self.is_done {
                return Moved::Settled;
            }
            if self.held.is_none()
                && let Some(moved) = self.fill(io, from, to, pipes)
            {
                return moved;
            }
            let Some((pipe, length)) = &mut self.held else { continue };
            match splice(&pipe.exit, None, io.fd(to), None, *length, SpliceFlags::NONBLOCK) {
                Ok(moved) => (*length, self.stalled_since) = (*length - moved, None),
                Err(Errno::INTR) => {}
                Err(Errno::AGAIN) => {
                    self.stalled_since.get_or_insert(now);
                    io.watch(to, Interest::Write);
                    return Moved::Settled;
                }
                // The reader has gone. What it sent before that still flows the other way.
                Err(_) => *self = Self { is_done: true, ..Self::default() },
            }
            if let Some((pipe, _)) = self.held.take_if(|(_, length)| *length == 0)
                && pipes.0.len() < SPARE_PIPES
            {
                pipes.0.push(pipe);
            }
        }
        Moved::More
    }

    /// Reads into a pipe, or says why pumping stops here.
    fn fill(
        &mut self,
        io: &mut dyn Io,
        from: Token,
        to: Token,
        pipes: &mut Pipes,
    ) -> Option<Moved> {
        let Some(pipe) = pipes.0.pop().or_else(Pipes::make) else { return Some(Moved::NoPipe) };
        let read = splice(io.fd(from), None, &pipe.entry, None, PIPE_BYTES, SpliceFlags::NONBLOCK);
        match read {
            Ok(length @ 1..) => {
                tautline_identity::metrics::SPLICED_BYTES.add(length);
                self.held = Some((pipe, length));
            }
            _ => pipes.0.push(pipe),
        }
        match read {
            Ok(0) => (self.is_done, _) = (true, shutdown(io.fd(to), Shutdown::Write)),
            Ok(_) | Err(Errno::INTR) => {}
            Err(Errno::AGAIN) => {
                io.watch(from, Interest::Read);
                return Some(Moved::Settled);
            }
            Err(_) => return Some(Moved::Broken),
        }
        None
    }
}
