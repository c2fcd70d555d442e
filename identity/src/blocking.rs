//! A connection on a blocking socket, for tools that speak the wire protocol themselves.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use tautline_protocol::handshake::{Established, Handshake};
use tautline_protocol::item::{self, Item};
use tautline_protocol::limits::SESSION_MESSAGE_BYTES;
use tautline_protocol::message::control::{Query, Request, Response};

pub struct Connection {
    socket: TcpStream,
    link: Established,
}

impl Connection {
    pub fn open(mut socket: TcpStream, mut handshake: impl Handshake) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        let (mut buffer, mut length) = ([0; 4096], 0);
        loop {
            let mut output = Vec::new();
            let step = handshake.advance(&buffer[..length], &mut output);
            socket.write_all(&output)?;
            if let Some(link) = step.map_err(io::Error::other)? {
                return Ok(Self { socket, link });
            }
            length = socket.read(&mut buffer)?;
            if length == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }

    pub fn socket(&self) -> &TcpStream {
        &self.socket
    }

    pub fn send(&mut self, message: &impl prost::Message) -> io::Result<()> {
        let mut plaintext = Vec::new();
        item::put_message(&mut plaintext, message);
        self.send_bytes(&plaintext)
    }

    /// Sends encoded items, or part of one.
    pub fn send_bytes(&mut self, plaintext: &[u8]) -> io::Result<()> {
        let mut sealed = Vec::new();
        self.link.sealer.seal_onto(plaintext, &mut sealed);
        self.socket.write_all(&sealed)
    }

    /// The next message. Updates are skipped.
    pub fn receive<M: prost::Message + Default>(&mut self) -> io::Result<M> {
        let (opener, mut buffer) = (&mut self.link.opener, [0; 4096]);
        loop {
            let Some((item, length)) =
                item::next(opener.plaintext(), SESSION_MESSAGE_BYTES).map_err(io::Error::other)?
            else {
                match self.socket.read(&mut buffer)? {
                    0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                    length => opener.feed(&buffer[..length]).map_err(io::Error::other)?,
                }
                continue;
            };
            let message =
                if let Item::Message(body) = item { Some(item::parse(body)) } else { None };
            opener.consume(length);
            if let Some(message) = message {
                return message.map_err(io::Error::other);
            }
        }
    }

    /// Asks a control plane, and gives the last piece of its answer.
    pub fn ask(&mut self, query: Query) -> io::Result<Response> {
        self.send(&Request { id: 1, query: Some(query) })?;
        loop {
            match self.receive()? {
                response @ Response { id: 1, more: false, .. } => return Ok(response),
                Response { id: 0, refusal: Some(refusal), .. } => {
                    return Err(io::Error::other(refusal));
                }
                _ => {}
            }
        }
    }
}
