//! The shared-memory route: naming a publisher's Unix socket, and passing a ring over it.
//!
//! The handshake runs on that socket, which then carries only wake-ups and the news of a close.
//! The ring is not sealed, so nobody may stand in between. A subscriber therefore dials only names
//! of its own kernel and network namespace, which a live publisher holds alone, and the handshake
//! is bound to the name, so that whoever takes a dead one's place cannot pass it on to a twin.

mod carry;
mod pacing;
mod ring;

pub(super) use carry::Shared;
pub(crate) use ring::Ring;
pub(super) use ring::{RingReader, RingWriter};

use rustix::io::Errno;
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketAddrUnix, SocketFlags, SocketType,
};
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use tautline_protocol::key;

/// The byte that carries the descriptor: the version of the ring's layout.
const LAYOUT: u8 = 1;

/// What the names of this kernel and network namespace start with.
pub(crate) fn locality() -> io::Result<String> {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
    Ok(format!("taut/{}/{}/", boot.trim(), std::fs::metadata("/proc/thread-self/ns/net")?.ino()))
}

fn socket() -> io::Result<OwnedFd> {
    Ok(net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC | SocketFlags::NONBLOCK,
        None,
    )?)
}

/// A listening socket and its name, which is abstract and so leaves no file behind.
pub(crate) fn listen() -> io::Result<(OwnedFd, String)> {
    let (socket, name) =
        (socket()?, format!("{}{:016x}", locality()?, u64::from_le_bytes(key::random())));
    net::bind(&socket, &SocketAddrUnix::new_abstract_name(name.as_bytes())?)?;
    net::listen(&socket, i32::MAX)?;
    Ok((socket, name))
}

/// Connects, and passes a new ring.
pub(super) fn connect(name: &str) -> io::Result<(OwnedFd, Ring)> {
    let socket = socket()?;
    net::connect(&socket, &SocketAddrUnix::new_abstract_name(name.as_bytes())?)?;
    let ((ring, file), mut space) =
        (Ring::create()?, [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let (files, mut control) = ([file.as_fd()], SendAncillaryBuffer::new(&mut space));
    control.push(SendAncillaryMessage::ScmRights(&files));
    net::sendmsg(&socket, &[IoSlice::new(&[LAYOUT])], &mut control, SendFlags::NOSIGNAL)?;
    Ok((socket, ring))
}

/// The ring of an accepted socket, or `None` if it has yet to arrive.
pub(super) fn take_ring(socket: BorrowedFd<'_>) -> io::Result<Option<Ring>> {
    let (mut layout, mut space) = ([0], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let mut control = RecvAncillaryBuffer::new(&mut space);
    match net::recvmsg(
        socket,
        &mut [IoSliceMut::new(&mut layout)],
        &mut control,
        RecvFlags::CMSG_CLOEXEC,
    ) {
        Err(Errno::AGAIN) => return Ok(None),
        received => received?,
    };
    let file = control.drain().find_map(|message| {
        if let RecvAncillaryMessage::ScmRights(mut files) = message { files.next() } else { None }
    });
    Ring::attach(
        &file
            .filter(|_| layout == [LAYOUT])
            .ok_or_else(|| io::Error::other("it passed no ring that this version knows"))?,
    )
    .map(Some)
}

/// A socket that is full will wake its reader anyway, and one that is broken will be seen to end.
pub(super) fn wake_peer(socket: BorrowedFd<'_>) {
    let _ = net::send(socket, &[0], SendFlags::NOSIGNAL | SendFlags::DONTWAIT);
}

/// Whether this process may do all that the route needs.
pub fn check() -> io::Result<()> {
    listen().and_then(|(_listener, name)| connect(&name)).map(drop)
}
