//! ZeroMQ: PUSH and PULL for a stream, since they never drop and match no topics, and PAIR for a ping.

use crate::measure::{Meter, Trips, ready};
use crate::{Args, Half, Workload};
use anyhow::Result;

pub fn run(args: &Args) -> Result<()> {
    let (context, endpoint) = (zmq::Context::new(), format!("tcp://{}", args.address()));
    let (is_ping, is_subscriber) = (args.workload == Workload::Ping, args.half == Half::Subscriber);
    let socket = context.socket(if is_ping {
        zmq::PAIR
    } else if is_subscriber {
        zmq::PULL
    } else {
        zmq::PUSH
    })?;
    let mut message = vec![b'x'; 4 + args.value_bytes()];
    let high_water = ((16 << 20) / message.len()).min(100_000) as i32;
    socket.set_sndhwm(high_water).and_then(|()| socket.set_rcvhwm(high_water))?;
    if is_subscriber {
        socket.connect(&endpoint)?
    } else {
        socket.bind(&endpoint).map(|()| ready())?
    }
    let (mut meter, mut trips) = (Meter::new(args), Trips::new(args));
    match (is_ping, is_subscriber) {
        (true, true) => loop {
            trips.next();
            socket.send(&message, 0)?;
            socket.recv_into(&mut message, 0)?;
        },
        (true, false) => loop {
            socket.recv_into(&mut message, 0)?;
            socket.send(&message, 0)?;
        },
        (false, true) => {
            let mut message = zmq::Message::new();
            loop {
                socket.recv(&mut message, 0).map(|()| meter.add(1))?;
            }
        }
        (false, false) => args.batches().flatten().try_for_each(|path| {
            message[..4].copy_from_slice(&(path as u32).to_le_bytes());
            Ok(socket.send(&message, 0)?)
        }),
    }
}
