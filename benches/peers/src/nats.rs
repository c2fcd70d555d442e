//! NATS, spoken on a raw socket so that no client library holds the server back.

use crate::measure::{Delays, Meter, Trips, ready};
use crate::{Args, Half, Workload};
use anyhow::{Result, ensure};
use rustix::buffer::spare_capacity;
use rustix::event::epoll;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

/// Returns once the server has taken `commands`.
fn connect(args: &Args, commands: &str) -> Result<TcpStream> {
    let mut socket = TcpStream::connect(args.address())?;
    socket.set_nodelay(true)?;
    socket.write_all(
        format!("CONNECT {{\"verbose\":false,\"pedantic\":false}}\r\n{commands}PING\r\n")
            .as_bytes(),
    )?;
    BufReader::with_capacity(1, &socket).lines().map_while(Result::ok).find(|line| line == "PONG");
    Ok(socket)
}

/// Reads one message of eight bytes. The server's own pings are too rare to need an answer.
fn receive_number(socket: &mut BufReader<TcpStream>) -> Result<u64> {
    let mut line = String::new();
    while !line.starts_with("MSG") {
        line.clear();
        ensure!(socket.read_line(&mut line)? > 0, "the server has gone");
    }
    let mut number = [0; 8];
    socket.read_exact(&mut number)?;
    socket.read_exact(&mut [0; b"\r\n".len()])?;
    Ok(u64::from_le_bytes(number))
}

fn send_number(mut socket: &TcpStream, subject: &str, number: u64) -> Result<()> {
    let parts: [&[u8]; 5] =
        [b"PUB ", subject.as_bytes(), b" 8\r\n", &number.to_le_bytes(), b"\r\n"];
    Ok(socket.write_all(&parts.concat())?)
}

pub fn run(args: &Args) -> Result<()> {
    if args.half == Half::Subscriber {
        return match args.workload {
            Workload::Ping => ping(args),
            Workload::Latency => receive_probes(args),
            _ => receive(args),
        };
    }
    let mut socket = BufReader::new(connect(args, "SUB there 1\r\n")?);
    ready();
    // The first message starts the run.
    let mut number = receive_number(&mut socket)?;
    match args.workload {
        Workload::Ping => loop {
            send_number(socket.get_ref(), "back", number)?;
            number = receive_number(&mut socket)?;
        },
        Workload::Latency => {
            let mut pacer = args.pacer();
            loop {
                send_number(socket.get_ref(), "back", pacer.next_probe())?;
            }
        }
        _ => send(args, socket.get_mut()),
    }
}

fn ping(args: &Args) -> Result<()> {
    let mut socket = BufReader::new(connect(args, "SUB back 1\r\n")?);
    let mut trips = Trips::new(args);
    loop {
        trips.next();
        send_number(socket.get_ref(), "there", 1)?;
        receive_number(&mut socket)?;
    }
}

fn receive_probes(args: &Args) -> Result<()> {
    let mut socket = BufReader::new(connect(args, "SUB back 1\r\n")?);
    let mut delays = Delays::new(args);
    send_number(socket.get_ref(), "there", 1)?;
    loop {
        delays.add(receive_number(&mut socket)?);
    }
}

fn digits(args: &Args) -> usize {
    (args.paths() - 1).to_string().len()
}

fn send(args: &Args, socket: &mut TcpStream) -> Result<()> {
    let size = args.value_bytes();
    let digits = digits(args);
    let all: String = (0..args.paths())
        .map(|path| format!("PUB m.{path:0digits$} {size}\r\n{}\r\n", "x".repeat(size)))
        .collect();
    let batch_bytes = all.len() / args.paths() * args.stream.batch as usize;
    for batch in all.as_bytes().chunks(batch_bytes).cycle() {
        socket.write_all(batch)?;
    }
    Ok(())
}

/// Every message has the same length, so counting bytes counts them.
fn receive(args: &Args) -> Result<()> {
    let unrelated: String =
        (0..args.unrelated).map(|at| format!("SUB unrelated.{at}.* {at}\r\n")).collect();
    let starter = connect(args, &unrelated)?;
    let poller = epoll::create(epoll::CreateFlags::CLOEXEC)?;
    let mut sockets = Vec::new();
    for at in 0..args.subscribers {
        let socket = connect(args, "SUB m.* 1\r\n")?;
        epoll::add(&poller, &socket, epoll::EventData::new_u64(at as u64), epoll::EventFlags::IN)?;
        sockets.push(socket);
    }
    send_number(&starter, "there", 1)?;

    let size = args.value_bytes();
    let length = format!("MSG m. 1 {size}\r\n\r\n").len() + digits(args) + size;
    let mut meter = Meter::new(args);
    let mut buffer = vec![0; 256 << 10];
    let mut bytes = 0;
    let mut read = |mut socket: &TcpStream| {
        let count = socket.read(&mut buffer)?;
        ensure!(count > 0, "the server has dropped a subscriber");
        bytes += count;
        meter.add((bytes / length) as u64);
        bytes %= length;
        Ok(())
    };
    if let [only] = &sockets[..] {
        loop {
            read(only)?;
        }
    }
    let mut events = Vec::with_capacity(sockets.len());
    loop {
        epoll::wait(&poller, spare_capacity(&mut events), None)?;
        for event in events.drain(..) {
            read(&sockets[event.data.u64() as usize])?;
        }
    }
}
