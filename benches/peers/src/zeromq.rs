//! ZeroMQ: PUSH and PULL one way, since they never drop and match no topics, and PAIR for a ping.

use crate::measure::{Delays, Meter, Trips, ready};
use crate::schedule::Cursor;
use crate::{Args, Half, Workload};
use anyhow::Result;

pub fn run(args: &Args) -> Result<()> {
    let context = zmq::Context::new();
    let socket = context.socket(match (args.workload, args.half) {
        (Workload::Ping, _) => zmq::PAIR,
        (_, Half::Subscriber) => zmq::PULL,
        _ => zmq::PUSH,
    })?;
    let mut message = vec![b'x'; 4 + args.value_bytes()];
    let high_water = ((16 << 20) / message.len()).min(100_000) as i32;
    socket.set_sndhwm(high_water)?;
    socket.set_rcvhwm(high_water)?;
    let endpoint = format!("tcp://{}", args.address());
    if args.half == Half::Subscriber {
        socket.connect(&endpoint)?;
    } else {
        socket.bind(&endpoint)?;
        ready();
    }
    match (args.workload, args.half) {
        (Workload::Ping, Half::Subscriber) => {
            let mut trips = Trips::new(args);
            loop {
                trips.next();
                socket.send(&message, 0)?;
                socket.recv_into(&mut message, 0)?;
            }
        }
        (Workload::Ping, _) => loop {
            socket.recv_into(&mut message, 0)?;
            socket.send(&message, 0)?;
        },
        (Workload::Latency, Half::Subscriber) => {
            let mut delays = Delays::new(args);
            let mut probe = [0; 8];
            loop {
                socket.recv_into(&mut probe, 0)?;
                delays.add(u64::from_le_bytes(probe));
            }
        }
        (Workload::Latency, _) => {
            let mut pacer = args.pacer();
            loop {
                socket.send(&pacer.next_probe().to_le_bytes()[..], 0)?;
            }
        }
        (_, Half::Subscriber) => {
            let mut meter = Meter::new(args);
            let mut message = zmq::Message::new();
            loop {
                socket.recv(&mut message, 0)?;
                meter.add(1);
            }
        }
        _ => {
            let steps = args.stream.steps();
            let mut cursor = Cursor::new(&steps);
            loop {
                message[..4].copy_from_slice(&cursor.advance().path.to_le_bytes());
                socket.send(&message, 0)?;
            }
        }
    }
}
