//! One web connection without sockets: TLS if there is any, one HTTP request, then WebSocket frames.

use super::closing::Closing;
use super::http::{self, Rules, Verdict};
use crate::route::{LinkId, Links};
use rustls::ServerConnection;
use std::collections::VecDeque;
use std::io::{self, Read, Write};
use tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tungstenite::{Message, WebSocket};

const MESSAGE_BYTES: usize = 4 << 20;
/// Before it has logged in. It has room for the longest token that the control plane takes.
const FIRST_MESSAGE_BYTES: usize = 64 << 10;
/// The parser keeps the buffer of its longest frame, so it is replaced after a message of this size.
const LONG_MESSAGE_BYTES: usize = 16 << 10;
/// A client's ping or pong, without its payload.
const CONTROL_FRAME_BYTES: usize = 6;

/// Plaintext on its way in and out.
#[derive(Default)]
struct Pipe {
    input: VecDeque<u8>,
    output: Vec<u8>,
    /// What is left of the frame that is being read.
    frame_left: usize,
    frame_limit: usize,
    /// What the parser has taken of a message that is not whole yet.
    parsed: usize,
}

impl Pipe {
    /// The length of the next frame, once all of it is here. The parser reserves what a header claims,
    /// so it sees none sooner, unless it is going to refuse it.
    fn whole_frame(&self) -> Option<usize> {
        let short = self.input.get(1)?;
        let width = match short & 0x7f {
            126 => 2,
            127 => 8,
            _ => 0,
        };
        let claimed = (2..2 + width)
            .try_fold(if width == 0 { usize::from(short & 0x7f) } else { 0 }, |length, at| {
                Some(length << 8 | usize::from(*self.input.get(at)?))
            })?;
        let length = claimed.saturating_add(2 + width + 4 * usize::from(short >> 7));
        (length <= self.input.len() || claimed > self.frame_limit).then_some(length)
    }
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.frame_left == 0 {
            self.frame_left = self.whole_frame().unwrap_or(0);
        }
        let length = self.frame_left.min(buffer.len());
        let taken = self.input.read(&mut buffer[..length])?;
        if taken == 0 {
            self.input.shrink_to(2 * self.input.len());
            return Err(io::ErrorKind::WouldBlock.into());
        }
        self.frame_left -= taken;
        self.parsed += taken;
        Ok(taken)
    }
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.output.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) struct Socket {
    link: LinkId,
    tls: Option<Box<ServerConnection>>,
    frames: WebSocket<Pipe>,
    is_upgraded: bool,
    /// The bytes of all the messages that it was sent, and of those that its pongs show it to have read.
    sent: u64,
    confirmed: u64,
    /// How many messages it has read.
    pub messages: u64,
}

fn parser(pipe: Pipe) -> WebSocket<Pipe> {
    let limits = WebSocketConfig::default()
        .read_buffer_size(1024)
        .write_buffer_size(0)
        .max_message_size(Some(pipe.frame_limit))
        .max_frame_size(Some(pipe.frame_limit));
    WebSocket::from_raw_socket(pipe, Role::Server, Some(limits))
}

impl Socket {
    pub fn new(link: LinkId, tls: Option<ServerConnection>) -> Self {
        Self {
            link,
            tls: tls.map(Box::new),
            frames: parser(Pipe { frame_limit: FIRST_MESSAGE_BYTES, ..Pipe::default() }),
            is_upgraded: false,
            sent: 0,
            confirmed: 0,
            messages: 0,
        }
    }

    pub fn allow_large_messages(&mut self) {
        self.frames.get_mut().frame_limit = MESSAGE_BYTES;
        self.frames.set_config(|limits| {
            limits.max_message_size = Some(MESSAGE_BYTES);
            limits.max_frame_size = Some(MESSAGE_BYTES);
        });
    }

    pub fn is_upgraded(&self) -> bool {
        self.is_upgraded
    }

    pub fn sent(&self) -> u64 {
        self.sent
    }

    pub fn confirmed(&self) -> u64 {
        self.confirmed
    }

    /// What has arrived, and has not been given out as a message.
    pub fn held_bytes(&self) -> usize {
        let pipe = self.frames.get_ref();
        pipe.input.len() + pipe.parsed
    }

    /// Takes bytes from the connection. A plain request is answered, and ends it.
    pub fn feed(
        &mut self,
        bytes: &[u8],
        rules: &Rules<'_>,
        links: &mut Links,
    ) -> Result<(), Closing> {
        self.decrypt(bytes)?;
        if !self.is_upgraded {
            self.answer_request(rules)?;
        }
        self.flush(links);
        Ok(())
    }

    fn decrypt(&mut self, mut bytes: &[u8]) -> Result<(), Closing> {
        let input = &mut self.frames.get_mut().input;
        let Some(tls) = &mut self.tls else {
            input.extend(bytes);
            return Ok(());
        };
        while !bytes.is_empty() {
            if tls.read_tls(&mut bytes).map_err(Closing::protocol)? == 0 {
                return Err(Closing::normal("it has ended TLS"));
            }
            let state = tls.process_new_packets().map_err(Closing::protocol)?;
            let ready = state.plaintext_bytes_to_read() as u64;
            io::copy(&mut tls.reader().take(ready), input).map_err(Closing::protocol)?;
        }
        Ok(())
    }

    fn answer_request(&mut self, rules: &Rules<'_>) -> Result<(), Closing> {
        let Pipe { input, output, .. } = self.frames.get_mut();
        let Some(response) = http::answer(input.make_contiguous(), rules) else { return Ok(()) };
        output.extend_from_slice(response.text.as_bytes());
        match response.verdict {
            Verdict::Upgraded(length) => {
                input.drain(..length);
                self.is_upgraded = true;
                Ok(())
            }
            Verdict::Served => Err(Closing::normal("it was a plain request")),
            Verdict::Refused(reason) => Err(Closing::policy(reason)),
        }
    }

    /// The next whole message. Pings are answered on the way.
    pub fn next(&mut self, links: &mut Links) -> Result<Option<bytes::Bytes>, Closing> {
        if !self.is_upgraded {
            return Ok(None);
        }
        let read = self.read_message();
        self.flush(links);
        if let Ok(Some(message)) = &read {
            self.messages += 1;
            self.frames.get_mut().parsed = 0;
            if message.len() >= LONG_MESSAGE_BYTES {
                self.frames = parser(std::mem::take(self.frames.get_mut()));
            }
        }
        read
    }

    fn read_message(&mut self) -> Result<Option<bytes::Bytes>, Closing> {
        loop {
            let payload = match self.frames.read() {
                Ok(Message::Text(text)) => return Ok(Some(text.into())),
                Ok(Message::Binary(bytes)) if str::from_utf8(&bytes).is_ok() => {
                    return Ok(Some(bytes));
                }
                Ok(Message::Binary(_) | Message::Frame(_)) => return Err(Closing::not_text()),
                // The parser echoes its code.
                Ok(Message::Close(_)) => return Err(Closing::normal("it has closed")),
                Ok(Message::Ping(payload)) => payload,
                Ok(Message::Pong(payload)) => {
                    if let Ok(place) = payload[..].try_into() {
                        self.confirmed = u64::from_be_bytes(place);
                    }
                    payload
                }
                Err(tungstenite::Error::Io(_)) => return Ok(None),
                Err(cause) => return Err(cause.into()),
            };
            let pipe = self.frames.get_mut();
            pipe.parsed = pipe.parsed.saturating_sub(CONTROL_FRAME_BYTES + payload.len());
        }
    }

    /// Sends one text message. The frame is made here, since a server's needs no mask and so no copy.
    pub fn send(&mut self, text: &str, links: &mut Links) {
        let output = &mut self.frames.get_mut().output;
        match text.len() {
            length @ ..126 => output.extend([0x81, length as u8]),
            length @ ..65_536 => {
                output.extend([0x81, 126].into_iter().chain((length as u16).to_be_bytes()))
            }
            length => output.extend([0x81, 127].into_iter().chain((length as u64).to_be_bytes())),
        }
        self.sent += text.len() as u64;
        self.flush_with(text.as_bytes(), links);
    }

    /// Its payload is its place in the stream.
    pub fn ping(&mut self, links: &mut Links) {
        if self.is_upgraded {
            let place = self.sent.to_be_bytes();
            self.frames.get_mut().output.extend([0x89, place.len() as u8]);
            self.flush_with(&place, links);
        }
    }

    pub fn close(&mut self, closing: &Closing, links: &mut Links) {
        if self.is_upgraded {
            let reason = closing.reason[..closing.reason.floor_char_boundary(120)].into();
            let _ = self.frames.close(Some(CloseFrame { code: closing.code, reason }));
        }
        self.flush(links);
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
            self.flush(links);
        }
    }

    fn flush(&mut self, links: &mut Links) {
        self.flush_with(&[], links);
    }

    fn flush_with(&mut self, more: &[u8], links: &mut Links) {
        let output = &mut self.frames.get_mut().output;
        if let Some(tls) = &mut self.tls {
            output.extend_from_slice(more);
            // With no limit on its buffer, TLS takes everything.
            let _ = tls.writer().write_all(output);
            output.clear();
            while tls.wants_write() && tls.write_tls(output).is_ok() {}
            links.send_bytes(self.link, output);
        } else {
            for part in [output, more].into_iter().filter(|part| !part.is_empty()) {
                links.send_bytes(self.link, part);
            }
        }
        output.clear();
        output.shrink_to(256);
    }
}
