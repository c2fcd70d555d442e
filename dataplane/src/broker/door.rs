//! A broker's listening socket on one core.
//!
//! It accepts by itself, because a multishot accept takes the kernel's whole backlog before it can
//! be stopped.

use crate::reactor::{ACCEPT_REST, Interest, Io, Token};
use rustix::io::Errno;
use rustix::net::{SocketFlags, accept_with};
use std::os::fd::OwnedFd;
use std::time::Instant;

pub(super) struct Door {
    pub token: Token,
    /// When to accept again, unless the driver is watching the socket.
    pub due: Option<Instant>,
}

impl Door {
    /// The next connection, if it is time to try and one waits.
    pub fn accept(&mut self, io: &mut dyn Io, now: Instant) -> Result<Option<OwnedFd>, Errno> {
        if self.due.is_none_or(|due| now < due) {
            return Ok(None);
        }
        match accept_with(io.fd(self.token), SocketFlags::CLOEXEC | SocketFlags::NONBLOCK) {
            Ok(socket) => return Ok(Some(socket)),
            Err(Errno::INTR) => {}
            Err(Errno::AGAIN) => {
                self.due = None;
                io.watch(self.token, Interest::Read);
            }
            Err(cause) => {
                self.due = Some(now + ACCEPT_REST);
                return Err(cause);
            }
        }
        Ok(None)
    }
}
