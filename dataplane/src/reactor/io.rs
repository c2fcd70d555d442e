//! The completion-style interface that both drivers offer.

use super::{epoll::Epoll, uring::Uring};
use crate::{Driver, Error, Result};
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;

/// How long accepting rests after an error, such as running out of descriptors.
pub(crate) const ACCEPT_REST: Duration = Duration::from_millis(250);

slotmap::new_key_type! {
    /// A descriptor that a driver holds. It carries a generation, so a stale one names nothing.
    pub(crate) struct Token;
}

/// The place of a key in its slot map, without the generation.
#[inline(always)]
pub(crate) fn slot_index(key: impl slotmap::Key) -> u32 {
    key.data().as_ffi() as u32
}

/// The service that gets a descriptor's completions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Owner(pub u16);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Interest {
    Read,
    Write,
}

pub(crate) enum Completion<'a> {
    /// After an error, accepting is off until it is asked for again.
    Accepted(io::Result<OwnedFd>),
    /// The bytes are the driver's again when the callback returns.
    Received(&'a [u8]),
    /// Nothing more will be received: the stream has ended or broken.
    Ended(io::Result<()>),
    /// The whole buffer has been sent, or never will be.
    Sent(Vec<u8>, io::Result<()>),
    /// A watched descriptor may be ready.
    Ready(Interest),
}

pub(crate) type Sink<'a> = dyn FnMut(Owner, Token, Completion<'_>) + 'a;

/// Operations are queued here and take effect by the next [`Io::wait`]. All descriptors are non-blocking.
pub(crate) trait Io {
    fn driver(&self) -> Driver;

    /// Says that most waits will have a timeout of zero, so a system call each turn costs nothing.
    fn expect_spinning(&mut self) {}

    fn add(&mut self, fd: OwnedFd, owner: Owner) -> io::Result<Token>;

    fn fd(&self, token: Token) -> BorrowedFd<'_>;

    /// Starts or stops accepting. Connections already on their way still complete.
    fn accept(&mut self, token: Token, on: bool);

    /// Starts or stops receiving. Bytes already on their way still complete.
    fn receive(&mut self, token: Token, on: bool);

    /// Whether bytes can still complete, after receiving has been stopped.
    fn is_receiving(&self, _token: Token) -> bool {
        false
    }

    /// Sends all of `buffer`. Only one send may be in flight, since two could be reordered.
    fn send(&mut self, token: Token, buffer: Vec<u8>);

    /// Completes once, when the descriptor is ready. Ask only after it has said that it would block.
    fn watch(&mut self, token: Token, interest: Interest);

    /// Cancels what is in flight and closes. No further completion names the token.
    fn close(&mut self, token: Token);

    /// Whether [`Io::wait`] has operations to submit or completions to hand over.
    fn has_work(&mut self) -> bool;

    /// Submits, then waits up to `timeout` for a completion or the doorbell.
    fn wait(&mut self, timeout: Option<Duration>) -> io::Result<()>;

    /// A descriptor that becomes readable when a wait would end, after [`Io::expect_outside_wait`].
    fn descriptor(&mut self) -> io::Result<BorrowedFd<'_>>;

    /// The caller's own event loop is about to wait. Says whether there is work that it would not be told of.
    fn expect_outside_wait(&mut self) -> bool {
        self.has_work()
    }

    /// Hands over the completions.
    fn drain(&mut self, sink: &mut Sink<'_>);
}

/// Starts the chosen driver. `doorbell` is an eventfd that ends a wait whenever it is written to.
pub(super) fn open(
    choice: Driver,
    doorbell: BorrowedFd<'_>,
    announce: bool,
) -> Result<Box<dyn Io>> {
    if choice == Driver::Epoll {
        tracing::debug!("using the epoll driver, as configured");
    } else {
        match Uring::new(doorbell) {
            Ok(uring) => {
                tracing::debug!("using the io_uring driver");
                return Ok(Box::new(uring));
            }
            Err(cause) => {
                let why = Driver::why_unavailable(&cause);
                if choice == Driver::IoUring {
                    return Err(Error::io(why, cause));
                } else if announce {
                    tracing::warn!("{why}: {cause}; using the epoll driver");
                }
            }
        }
    }
    Ok(Box::new(Epoll::new(doorbell).map_err(|cause| Error::io("cannot start epoll", cause))?))
}
