//! A TCP socket with nothing on top. Each batch is sealed with AES-256-GCM and written once.
//!
//! An update is a path's number in LEB128, a tag and a value. A record is its five numbers, packed.
//! Both ends keep each path's last value, and the subscriber checks every update. It takes a string
//! for its bytes, and does not check that they are UTF-8.

use crate::measure::{Delays, Meter, Trips, ready};
use crate::schedule::{self, Cursor, Kind, Step, with_kinds};
use crate::{Args, Decimal, Half, Quote, Workload};
use anyhow::{Context, Result, bail, ensure};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, UNIX_EPOCH};

/// A batch of large values is written in pieces of about this size, which stay in the cache.
const FRAME_BYTES: usize = 128 << 10;
const LENGTH_BYTES: usize = 4;
const SEAL_BYTES: usize = 16;
/// Room for any update but a long string or a blob.
const UPDATE_BYTES: usize = 64;

/// A path's last value. Of a long string or a blob, only the start is kept.
type Slot = [u8; 32];

pub fn run(args: &Args) -> Result<()> {
    let mut link = Link::open(args)?;
    match (args.workload, args.half) {
        (Workload::Ping, Half::Subscriber) => {
            let mut trips = Trips::new(args);
            loop {
                trips.next();
                link.send_number(1)?;
                link.receive_number()?;
            }
        }
        (Workload::Ping, _) => loop {
            let number = link.receive_number()?;
            link.send_number(number)?;
        },
        (Workload::Latency, Half::Subscriber) => {
            let mut delays = Delays::new(args);
            loop {
                delays.add(link.receive_number()?);
            }
        }
        (Workload::Latency, _) => {
            let mut pacer = args.pacer();
            loop {
                link.send_number(pacer.next_probe())?;
            }
        }
        (_, Half::Subscriber) => {
            with_kinds!(args.stream.only_kind(), |kind_of| receive(args, link, kind_of))
        }
        _ => with_kinds!(args.stream.only_kind(), |kind_of| send(args, link, kind_of)),
    }
}

/// Sealed frames, each after its length.
struct Link {
    socket: TcpStream,
    key: LessSafeKey,
    sent: u64,
    received: u64,
    inbox: Vec<u8>,
    /// The part of the inbox that has come and has not been opened.
    unread: std::ops::Range<usize>,
}

fn nonce(count: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[..8].copy_from_slice(&count.to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}

fn largest_frame(args: &Args) -> usize {
    FRAME_BYTES + args.value_bytes() + UPDATE_BYTES + SEAL_BYTES
}

impl Link {
    fn open(args: &Args) -> Result<Self> {
        let socket = if args.half == Half::Subscriber {
            TcpStream::connect(args.address())?
        } else {
            let listener = TcpListener::bind(args.address())?;
            ready();
            listener.accept()?.0
        };
        socket.set_nodelay(true)?;
        // A sender with a rate or a stream only writes, and may block.
        let reads = args.half == Half::Subscriber || args.workload == Workload::Ping;
        socket.set_nonblocking(reads && args.spins())?;
        let key = UnboundKey::new(&AES_256_GCM, &[1; 32]).ok().context("the key is refused")?;
        let inbox = vec![0; 2 * largest_frame(args)];
        Ok(Self { socket, key: LessSafeKey::new(key), sent: 0, received: 0, inbox, unread: 0..0 })
    }

    /// Sends `frame[LENGTH_BYTES..end]`. The length and the seal go around it, in place.
    fn send(&mut self, frame: &mut [u8], end: usize) -> Result<()> {
        self.sent += 1;
        let body = &mut frame[LENGTH_BYTES..end];
        let length = (body.len() + SEAL_BYTES) as u32;
        let seal = self.key.seal_in_place_separate_tag(nonce(self.sent), Aad::empty(), body);
        let seal = seal.ok().context("sealing failed")?;
        frame[..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
        frame[end..end + SEAL_BYTES].copy_from_slice(seal.as_ref());
        Ok(self.socket.write_all(&frame[..end + SEAL_BYTES])?)
    }

    fn receive(&mut self) -> Result<&[u8]> {
        self.fill(LENGTH_BYTES)?;
        let length = u32::from_le_bytes(Reader(&self.inbox[self.unread.clone()]).take()) as usize;
        self.fill(LENGTH_BYTES + length)?;
        let start = self.unread.start + LENGTH_BYTES;
        self.unread.start = start + length;
        self.received += 1;
        let sealed = &mut self.inbox[start..start + length];
        let opened = self.key.open_in_place(nonce(self.received), Aad::empty(), sealed);
        Ok(opened.ok().context("opening failed")?)
    }

    /// Reads until this many bytes are unread.
    fn fill(&mut self, wanted: usize) -> Result<()> {
        while self.unread.len() < wanted {
            if self.unread.start > 0 {
                self.inbox.copy_within(self.unread.clone(), 0);
                self.unread = 0..self.unread.len();
            }
            match self.socket.read(&mut self.inbox[self.unread.end..]) {
                Ok(0) => bail!("the other half has gone"),
                Ok(count) => self.unread.end += count,
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => {}
                Err(cause) => return Err(cause.into()),
            }
        }
        Ok(())
    }

    fn send_number(&mut self, number: u64) -> Result<()> {
        let mut frame = [0; UPDATE_BYTES];
        let mut writer = Writer { frame: &mut frame, end: LENGTH_BYTES };
        writer.head(0, Kind::U64);
        writer.put(&number.to_le_bytes());
        let end = writer.end;
        self.send(&mut frame, end)
    }

    fn receive_number(&mut self) -> Result<u64> {
        let mut reader = Reader(self.receive()?);
        reader.path();
        let [_tag] = reader.take();
        Ok(u64::from_le_bytes(reader.take()))
    }
}

struct Writer<'a> {
    frame: &'a mut [u8],
    end: usize,
}

impl Writer<'_> {
    #[inline(always)]
    fn put(&mut self, bytes: &[u8]) {
        self.frame[self.end..][..bytes.len()].copy_from_slice(bytes);
        self.end += bytes.len();
    }

    #[inline(always)]
    fn head(&mut self, mut path: u32, kind: Kind) {
        while path >= 0x80 {
            self.put(&[path as u8 | 0x80]);
            path >>= 7;
        }
        self.put(&[path as u8, kind as u8]);
    }

    #[inline(always)]
    fn keep(&mut self, last: &mut Slot, bytes: &[u8]) {
        self.put(bytes);
        last[..bytes.len()].copy_from_slice(bytes);
    }

    #[inline(always)]
    fn value(&mut self, kind: Kind, number: u64, last: &mut Slot, long: &mut [u8]) {
        match kind {
            Kind::Bool => self.keep(last, &[u8::from(schedule::flag(number))]),
            Kind::U8 | Kind::I8 => self.keep(last, &[number as u8]),
            Kind::U16 | Kind::I16 => self.keep(last, &(number as u16).to_le_bytes()),
            Kind::U32 | Kind::I32 => self.keep(last, &(number as u32).to_le_bytes()),
            Kind::U64 | Kind::I64 => self.keep(last, &number.to_le_bytes()),
            Kind::F32 => self.keep(last, &(schedule::float(number) as f32).to_le_bytes()),
            Kind::F64 => self.keep(last, &schedule::float(number).to_le_bytes()),
            Kind::Decimal => self.keep(last, &pack_decimal(schedule::decimal(number))),
            Kind::DateTime => {
                let since = schedule::datetime(number).duration_since(UNIX_EPOCH);
                self.keep(last, &pack_time(since.unwrap_or_default()));
            }
            Kind::Duration => self.keep(last, &pack_time(schedule::duration(number))),
            Kind::ShortString => {
                let text = schedule::short_string(number);
                self.put(&[text.len() as u8]);
                self.keep(last, text.as_bytes());
            }
            Kind::Record => self.keep(last, &pack_quote(&schedule::quote(number))),
            Kind::String | Kind::Bytes => {
                self.put(&(long.len() as u32).to_le_bytes());
                self.put(schedule::long_value(long, number));
                last[..8].copy_from_slice(&number.to_le_bytes());
            }
        }
    }
}

#[inline(always)]
fn pack_decimal(decimal: Decimal) -> [u8; 14] {
    let mut bytes = [0; 14];
    bytes[..12].copy_from_slice(&decimal.mantissa().unsigned_abs().to_le_bytes()[..12]);
    bytes[12] = decimal.is_sign_negative().into();
    bytes[13] = decimal.scale() as u8;
    bytes
}

#[inline(always)]
fn unpack_decimal(bytes: [u8; 14]) -> Decimal {
    let mut reader = Reader(&bytes);
    let low = u32::from_le_bytes(reader.take());
    let middle = u32::from_le_bytes(reader.take());
    let high = u32::from_le_bytes(reader.take());
    let [sign, scale] = reader.take();
    Decimal::from_parts(low, middle, high, sign != 0, scale.into())
}

#[inline(always)]
fn pack_time(time: Duration) -> [u8; 12] {
    let mut bytes = [0; 12];
    bytes[..8].copy_from_slice(&time.as_secs().to_le_bytes());
    bytes[8..].copy_from_slice(&time.subsec_nanos().to_le_bytes());
    bytes
}

#[inline(always)]
fn unpack_time(bytes: [u8; 12]) -> Duration {
    let mut reader = Reader(&bytes);
    let seconds = u64::from_le_bytes(reader.take());
    let nanos = u32::from_le_bytes(reader.take());
    Duration::new(seconds, nanos)
}

#[inline(always)]
fn pack_quote(quote: &Quote) -> [u8; 32] {
    let mut bytes = [0; 32];
    let mut writer = Writer { frame: &mut bytes, end: 0 };
    writer.put(&quote.bid.to_le_bytes());
    writer.put(&quote.ask.to_le_bytes());
    writer.put(&quote.bid_size.to_le_bytes());
    writer.put(&quote.ask_size.to_le_bytes());
    writer.put(&quote.sequence.to_le_bytes());
    bytes
}

#[inline(always)]
fn unpack_quote(bytes: [u8; 32]) -> Quote {
    let mut reader = Reader(&bytes);
    let bid = f64::from_le_bytes(reader.take());
    let ask = f64::from_le_bytes(reader.take());
    let bid_size = u32::from_le_bytes(reader.take());
    let ask_size = u32::from_le_bytes(reader.take());
    let sequence = u64::from_le_bytes(reader.take());
    Quote { bid, ask, bid_size, ask_size, sequence }
}

/// It panics at a frame that is cut short. A `Result` around each field would double a record's cost.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    #[inline(always)]
    fn take<const N: usize>(&mut self) -> [u8; N] {
        let (bytes, rest) = self.0.split_first_chunk().expect("the frame is whole");
        self.0 = rest;
        *bytes
    }

    #[inline(always)]
    fn slice(&mut self, length: usize) -> &'a [u8] {
        let (bytes, rest) = self.0.split_at(length);
        self.0 = rest;
        bytes
    }

    #[inline(always)]
    fn path(&mut self) -> u32 {
        let mut path = 0;
        let mut shift = 0;
        loop {
            let [byte] = self.take();
            path |= u32::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return path;
            }
            shift += 7;
        }
    }

    #[inline(always)]
    fn keep<const N: usize>(&mut self, last: &mut Slot) -> [u8; N] {
        let bytes = self.take();
        last[..N].copy_from_slice(&bytes);
        bytes
    }

    /// Reads a value, and gives whether it is that of the update with this number.
    #[inline(always)]
    fn check(&mut self, kind: Kind, number: u64, last: &mut Slot) -> bool {
        match kind {
            Kind::Bool => self.keep(last) == [u8::from(schedule::flag(number))],
            Kind::U8 | Kind::I8 => self.keep(last) == [number as u8],
            Kind::U16 | Kind::I16 => u16::from_le_bytes(self.keep(last)) == number as u16,
            Kind::U32 | Kind::I32 => u32::from_le_bytes(self.keep(last)) == number as u32,
            Kind::U64 | Kind::I64 => u64::from_le_bytes(self.keep(last)) == number,
            Kind::F32 => f32::from_le_bytes(self.keep(last)) == schedule::float(number) as f32,
            Kind::F64 => f64::from_le_bytes(self.keep(last)) == schedule::float(number),
            Kind::Decimal => schedule::is_decimal(unpack_decimal(self.keep(last)), number),
            Kind::DateTime => {
                UNIX_EPOCH + unpack_time(self.keep(last)) == schedule::datetime(number)
            }
            Kind::Duration => unpack_time(self.keep(last)) == schedule::duration(number),
            Kind::ShortString => {
                let [length] = self.take();
                let bytes = self.slice(length.into());
                last[..bytes.len()].copy_from_slice(bytes);
                bytes == schedule::short_string(number).as_bytes()
            }
            Kind::Record => unpack_quote(self.keep(last)) == schedule::quote(number),
            Kind::String | Kind::Bytes => {
                let length = u32::from_le_bytes(self.take());
                let mut value = Reader(self.slice(length as usize));
                value.keep(last) == schedule::digits(number)
            }
        }
    }
}

#[inline(never)]
fn send(args: &Args, mut link: Link, kind_of: impl Fn(Step) -> Kind) -> Result<()> {
    let steps = args.stream.steps();
    let mut cursor = Cursor::new(&steps);
    let mut last = vec![Slot::default(); args.paths()];
    let mut long = vec![b'x'; args.value_bytes()];
    let mut frame = vec![0; largest_frame(args)];
    loop {
        let mut left = args.stream.batch;
        while left > 0 {
            let mut writer = Writer { frame: &mut frame, end: LENGTH_BYTES };
            while left > 0 && writer.end < FRAME_BYTES {
                let step = cursor.advance();
                let kind = kind_of(step);
                writer.head(step.path, kind);
                writer.value(kind, cursor.number, &mut last[step.path as usize], &mut long);
                left -= 1;
            }
            let end = writer.end;
            link.send(&mut frame, end)?;
        }
        std::hint::black_box(&mut last);
    }
}

#[inline(never)]
fn receive(args: &Args, mut link: Link, kind_of: impl Fn(Step) -> Kind) -> Result<()> {
    let steps = args.stream.steps();
    let mut cursor = Cursor::new(&steps);
    let mut last = vec![Slot::default(); args.paths()];
    let mut meter = Meter::new(args);
    loop {
        let mut reader = Reader(link.receive()?);
        let before = cursor.number;
        while !reader.0.is_empty() {
            let step = cursor.advance();
            let kind = kind_of(step);
            let path = reader.path();
            let [tag] = reader.take();
            ensure!(path == step.path && tag == kind as u8, "an update is out of place");
            let is_right = reader.check(kind, cursor.number, &mut last[path as usize]);
            ensure!(is_right, "an update has the wrong value");
        }
        std::hint::black_box(&mut last);
        meter.add(cursor.number - before);
    }
}
