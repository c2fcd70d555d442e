//! Where a simulation puts its own network and scheduler under the production code.
//!
//! Without the `testing` feature there are never any surroundings, and every use of them compiles away.

use crate::Reactor;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;

/// What a thread's cores use in place of IP sockets and threads.
pub trait Surroundings {
    /// A listening socket, and the address that stands for it.
    fn listen(&self, address: SocketAddr) -> io::Result<(OwnedFd, SocketAddr)>;
    /// A connected socket.
    fn connect(&self, address: SocketAddr) -> io::Result<OwnedFd>;
    /// A descriptor that signals the arrival of datagrams, and its address.
    fn bind(&self, address: SocketAddr) -> io::Result<(OwnedFd, SocketAddr)>;
    /// Sends a datagram.
    fn send(&self, from: SocketAddr, to: SocketAddr, datagram: Vec<u8>);
    /// Takes a datagram, as a socket would.
    fn receive(&self, own: SocketAddr, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)>;
    /// Takes over the polling of a reactor that would have had threads.
    fn adopt(&self, reactor: Reactor);
    /// Lets everything run for a moment, while a caller blocks.
    fn wait(&self);
}

#[cfg(feature = "testing")]
thread_local! {
    /// This thread's surroundings.
    pub static SURROUNDINGS: std::cell::OnceCell<std::rc::Rc<dyn Surroundings>> = const { std::cell::OnceCell::new() };
}

/// What `act` gives, if this thread is in a simulation.
#[inline(always)]
pub(crate) fn simulated<T>(act: impl FnOnce(&dyn Surroundings) -> T) -> Option<T> {
    #[cfg(feature = "testing")]
    let own = SURROUNDINGS.try_with(|own| own.get().cloned()).ok().flatten();
    #[cfg(not(feature = "testing"))]
    let own: Option<std::rc::Rc<dyn Surroundings>> = None;
    own.map(|own| act(&*own))
}
