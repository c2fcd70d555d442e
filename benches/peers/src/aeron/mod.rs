//! Aeron's C client and media driver, with an exclusive publication and messages written in place.
//!
//! Over UDP each half turns a driver of its own, so that no thread waits for a CPU. Over IPC the
//! driver carries no messages, and it is a third process that mostly sleeps.

mod ffi;

use crate::measure::{Delays, Meter, ready};
use crate::schedule::{self, Cursor};
use crate::{Args, Half, Workload};
use anyhow::{Result, bail};
use ffi::{Client, Driver, Image, Message, Publication};
use std::time::Duration;

/// The largest that loopback carries. With the default, 1,408, a stream costs several times as much.
const STREAM_MTU: usize = 65_504;
/// A message takes this much of the log and of a datagram, with its header and padding.
const FRAME_BYTES: usize = 64;
const MOST_PER_POLL: usize = 1 << 16;
/// A client does its own chores once in this many turns of a loop.
const TURNS_PER_CHORE: u64 = 1 << 10;
/// An IPC reader that has caught up with a stream stands back for this many pause instructions.
/// Otherwise it takes each cache line from the writer while that is still being filled.
const PAUSES: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub enum Medium {
    Ipc,
    Udp,
}

pub fn run(args: &Args, medium: Medium) -> Result<()> {
    let root = format!("/dev/shm/tautline-peer-{}", args.port);
    std::fs::create_dir_all(&root)?;
    let is_subscriber = args.half == Half::Subscriber;
    let owner = if medium == Medium::Udp && is_subscriber { "subscriber" } else { "publisher" };
    let folder = format!("{root}/{owner}");
    if args.half == Half::Server {
        return serve(args, &Driver::start(&folder)?);
    }
    let driver = if medium == Medium::Udp { Some(Driver::start(&folder)?) } else { None };
    let client = Client::start(&folder, driver)?;
    let channel = channel(args, medium);
    if !is_subscriber {
        ready();
        let publication = client.publish(&channel)?;
        return match args.workload {
            Workload::Stream => send_stream(args, &client, &publication),
            Workload::Latency => send_probes(args, &client, &publication),
            _ => bail!("Aeron runs only stream and latency"),
        };
    }
    let image = client.subscribe(&channel)?;
    while image.poll(1, &mut |_| {})? == 0 {
        client.turn_all()?;
    }
    // Every process has mapped its files by now. Without their names, the memory goes with them.
    std::fs::remove_dir_all(root)?;
    if args.workload == Workload::Latency {
        receive_probes(args, &client, &image)
    } else {
        receive_stream(args, &client, &image)
    }
}

fn channel(args: &Args, medium: Medium) -> String {
    if medium == Medium::Ipc {
        return "aeron:ipc".into();
    }
    let channel = format!("aeron:udp?endpoint={}|interface=127.0.0.1", args.address());
    if args.workload == Workload::Stream { format!("{channel}|mtu={STREAM_MTU}") } else { channel }
}

fn serve(args: &Args, driver: &Driver) -> Result<()> {
    ready();
    loop {
        let work = driver.turn()?;
        if args.workload == Workload::Stream {
            // Often enough to keep the publisher's limit ahead of it.
            std::thread::sleep(Duration::from_millis(1));
        } else if work == 0 {
            // Each time that it wakes, it takes a CPU from one of the halves.
            std::thread::sleep(Duration::from_millis(100));
        }
    }
}

#[inline]
fn send(client: &Client, publication: &Publication, message: Message) -> Result<()> {
    while !publication.try_send(message)? {
        if client.has_driver() {
            client.turn_driver()?;
        } else {
            std::thread::yield_now();
        }
    }
    Ok(())
}

#[inline]
fn turn(client: &Client, turns: &mut u64) -> Result<()> {
    *turns += 1;
    if turns.is_multiple_of(TURNS_PER_CHORE) { client.turn_all() } else { client.turn_driver() }
}

fn send_stream(args: &Args, client: &Client, publication: &Publication) -> Result<()> {
    let steps = args.stream.steps();
    let mut cursor = Cursor::new(&steps);
    let mut turns = 0;
    loop {
        // The driver finds one full datagram each time.
        for _ in 0..STREAM_MTU / FRAME_BYTES {
            let path = cursor.advance().path;
            send(client, publication, [path.into(), schedule::float(cursor.number).to_bits()])?;
        }
        turn(client, &mut turns)?;
    }
}

fn receive_stream(args: &Args, client: &Client, image: &Image) -> Result<()> {
    let mut meter = Meter::new(args);
    let mut turns = 0;
    // The first has been taken already.
    let mut number = 1;
    let mut check = |[_path, value]: Message| {
        number += 1;
        assert!(value == schedule::float(number).to_bits(), "an update was lost");
    };
    loop {
        turn(client, &mut turns)?;
        let count = image.poll(MOST_PER_POLL, &mut check)?;
        meter.add(count as u64);
        if count < MOST_PER_POLL && !client.has_driver() {
            for _ in 0..PAUSES {
                std::hint::spin_loop();
            }
        }
    }
}

fn send_probes(args: &Args, client: &Client, publication: &Publication) -> Result<()> {
    let mut pacer = args.pacer();
    loop {
        send(client, publication, [0, pacer.next_probe()])?;
        client.turn_all()?;
    }
}

fn receive_probes(args: &Args, client: &Client, image: &Image) -> Result<()> {
    let mut delays = Delays::new(args);
    let mut arrivals = 0u64;
    loop {
        client.turn_driver()?;
        if image.poll(MOST_PER_POLL, &mut |[_path, probe]| delays.add(probe))? == 0 {
            continue;
        }
        // Just after an arrival, a chore delays nothing.
        arrivals += 1;
        if arrivals.is_multiple_of(TURNS_PER_CHORE) {
            client.turn_all()?;
        }
    }
}
