//! A blocking TCP socket with nothing on top. A stream is sealed with AES-256-GCM and written once
//! for each batch, and both ends keep each path's last number. A ping is 16 clear bytes.

use crate::measure::{Meter, Trips, ready};
use crate::{Args, Half, Workload};
use anyhow::{Context, Result};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use std::io::{BufReader, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};

/// A batch of large values is written in pieces of about this size, which stay in the cache.
const FRAME_BYTES: usize = 128 << 10;

pub fn run(args: &Args) -> Result<()> {
    let mut socket = match args.half {
        Half::Subscriber => TcpStream::connect(args.address())?,
        _ => TcpListener::bind(args.address()).inspect(|_| ready())?.accept()?.0,
    };
    socket.set_nodelay(true).and_then(|()| socket.set_nonblocking(args.idle == "spin"))?;
    let key = LessSafeKey::new(
        UnboundKey::new(&AES_256_GCM, &[1; 32]).ok().context("the key is refused")?,
    );
    match (args.workload, args.half) {
        (Workload::Ping, Half::Subscriber) => {
            let mut trips = Trips::new(args);
            loop {
                trips.next();
                socket.write_all(&[0; 16])?;
                await_ping(&mut socket)?;
            }
        }
        (Workload::Ping, _) => loop {
            await_ping(&mut socket)?;
            socket.write_all(&[0; 16])?;
        },
        (_, Half::Subscriber) => receive(args, socket, &key),
        _ => send(args, socket, &key),
    }
}

fn await_ping(socket: &mut TcpStream) -> Result<()> {
    loop {
        match socket.read(&mut [0; 16]) {
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => {}
            length => return (length? == 16).then_some(()).context("the other half has gone"),
        }
    }
}

fn nonces() -> impl FnMut() -> Nonce {
    let mut count = 0u128;
    move || {
        count += 1;
        Nonce::assume_unique_for_key(std::array::from_fn(|at| count.to_le_bytes()[at]))
    }
}

fn send(args: &Args, mut socket: TcpStream, key: &LessSafeKey) -> Result<()> {
    let (mut frame, mut nonce, padding) =
        (vec![0; 4], nonces(), vec![b'x'; args.value_bytes() - 8]);
    let mut write = |frame: &mut Vec<u8>| {
        let tag = key
            .seal_in_place_separate_tag(nonce(), Aad::empty(), &mut frame[4..])
            .ok()
            .context("sealing failed")?;
        frame.extend_from_slice(tag.as_ref());
        let length = frame.len() as u32 - 4;
        frame[..4].copy_from_slice(&length.to_le_bytes());
        socket.write_all(frame)?;
        frame.truncate(4);
        anyhow::Ok(())
    };
    let (mut last, mut number, mut path) = (vec![0.0; args.paths], 0.0f64, 0);
    loop {
        for _ in 0..args.batch {
            if frame.len() >= FRAME_BYTES {
                write(&mut frame)?;
            }
            number += 1.0;
            last[path] = number;
            let mut id = path;
            while id >= 0x80 {
                frame.push(id as u8 | 0x80);
                id >>= 7;
            }
            frame.extend_from_slice(&[id as u8, 12]);
            frame.extend_from_slice(&number.to_le_bytes());
            if !padding.is_empty() {
                frame.extend_from_slice(&padding);
            }
            path = if path + 1 == args.paths { 0 } else { path + 1 };
        }
        std::hint::black_box(&last);
        write(&mut frame)?;
    }
}

fn receive(args: &Args, socket: TcpStream, key: &LessSafeKey) -> Result<()> {
    let (mut socket, mut frame, mut nonce) =
        (BufReader::with_capacity(256 << 10, socket), Vec::new(), nonces());
    let (mut last, mut meter, size) = (vec![0.0; args.paths], Meter::new(args), args.value_bytes());
    loop {
        let mut length = [0; 4];
        socket.read_exact(&mut length)?;
        frame.resize(u32::from_le_bytes(length) as usize, 0);
        socket.read_exact(&mut frame)?;
        let (mut rest, mut count) = (
            &*key
                .open_in_place(nonce(), Aad::empty(), &mut frame)
                .ok()
                .context("opening failed")?,
            0,
        );
        while !rest.is_empty() {
            let (mut path, mut width) = (usize::from(rest[0] & 0x7f), 1);
            while rest[width - 1] >= 0x80 {
                (path, width) = (path | usize::from(rest[width] & 0x7f) << (7 * width), width + 1);
            }
            last[path] = f64::from_le_bytes(rest[width + 1..width + 9].try_into()?);
            (rest, count) = (&rest[width + 1 + size..], count + 1);
        }
        std::hint::black_box(&last);
        meter.add(count);
    }
}
