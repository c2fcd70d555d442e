//! Dialling a host name: looking it up, and finding the first of its addresses that answers.

use super::{Way, tcp};
use crate::{Error, Result};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_identity::settings;

/// The start that each address has over the next, as in RFC 8305.
const HEAD_START: Duration = Duration::from_millis(250);

/// A way for each address of `named`, with the one that has answered first. It blocks.
pub(super) fn ways_to(named: &Way, timeout: Duration) -> Result<Vec<Way>> {
    let mut addresses = settings::resolve(&named.address).map_err(tcp::broken)?;
    let numeric = |address: &SocketAddr| Way { address: address.to_string(), ..named.clone() };
    if addresses.len() < 2 {
        return Ok(addresses.iter().map(numeric).collect());
    }
    let (winner, socket) = race(&addresses, timeout)?;
    addresses.retain(|&address| address != winner);
    let socket = Mutex::new(Some(socket));
    let take_socket = move || socket.lock().take().map_or_else(|| tcp::connect(winner), Ok);
    let first = Way { socket: Some(Arc::new(take_socket)), ..numeric(&winner) };
    Ok(std::iter::once(first).chain(addresses.iter().map(numeric)).collect())
}

fn race(addresses: &[SocketAddr], timeout: Duration) -> Result<(SocketAddr, OwnedFd)> {
    let deadline = Instant::now() + timeout;
    let mut untried = addresses.iter().copied().peekable();
    let mut connecting = Vec::new();
    let mut failure: Option<Error> = None;
    while let Some(left) = deadline.checked_duration_since(Instant::now()) {
        match untried.next().map(|address| (address, tcp::connect(address))) {
            Some((address, Ok(socket))) => connecting.push((address, socket)),
            Some((_, Err(cause))) => {
                failure = Some(tcp::broken(cause));
                continue;
            }
            None if connecting.is_empty() => break,
            None => {}
        }
        let wait = if untried.peek().is_some() { left.min(HEAD_START) } else { left };
        if let Some(at) = first_writable(&connecting, wait) {
            let (address, socket) = connecting.remove(at);
            match tcp::connected(socket.as_fd()) {
                Ok(()) => return Ok((address, socket)),
                Err(cause) => failure = Some(tcp::broken(cause)),
            }
        }
    }
    let silent = || tcp::broken(format!("none of its addresses answers within {timeout:?}"));
    Err(failure.filter(|_| connecting.is_empty()).unwrap_or_else(silent))
}

fn first_writable(sockets: &[(SocketAddr, OwnedFd)], wait: Duration) -> Option<usize> {
    let mut polled: Vec<_> =
        sockets.iter().map(|(_, socket)| PollFd::new(socket, PollFlags::OUT)).collect();
    poll(&mut polled, Timespec::try_from(wait).ok().as_ref()).ok()?;
    polled.iter().position(|socket| !socket.revents().is_empty())
}
