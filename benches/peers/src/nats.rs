//! NATS, spoken on a raw socket so that no client library holds the server back.

use crate::measure::{Meter, Trips, ready};
use crate::{Args, Half, Workload};
use anyhow::{Result, ensure};
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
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

/// Reads up to the end of one message. The server's own pings are too rare to need an answer.
fn await_message(socket: &mut BufReader<TcpStream>) -> Result<()> {
    let mut line = String::new();
    while line != "12345678\r\n" {
        line.clear();
        ensure!(socket.read_line(&mut line)? > 0, "the server has gone");
    }
    Ok(())
}

pub fn run(args: &Args) -> Result<()> {
    match (args.workload, args.half) {
        (Workload::Ping, Half::Subscriber) => {
            let (mut socket, mut trips) =
                (BufReader::new(connect(args, "SUB back 1\r\n")?), Trips::new(args));
            loop {
                trips.next();
                socket.get_mut().write_all(b"PUB there 8\r\n12345678\r\n")?;
                await_message(&mut socket)?;
            }
        }
        (Workload::Ping, _) => {
            let mut socket = BufReader::new(connect(args, "SUB there 1\r\n").inspect(|_| ready())?);
            loop {
                await_message(&mut socket)?;
                socket.get_mut().write_all(b"PUB back 8\r\n12345678\r\n")?;
            }
        }
        (_, Half::Subscriber) => receive(args),
        _ => send(args),
    }
}

fn digits(args: &Args) -> usize {
    (args.paths - 1).to_string().len()
}

fn send(args: &Args) -> Result<()> {
    let (size, digits) = (args.value_bytes(), digits(args));
    let all: String = (0..args.paths)
        .map(|path| format!("PUB m.{path:0digits$} {size}\r\n{}\r\n", "x".repeat(size)))
        .collect();
    let mut socket = BufReader::new(connect(args, "SUB back 1\r\n").inspect(|_| ready())?);
    await_message(&mut socket)?;
    for batch in all.as_bytes().chunks(all.len() / args.paths * args.batch).cycle() {
        socket.get_mut().write_all(batch)?;
    }
    Ok(())
}

/// Every message has the same length, so counting bytes counts them.
fn receive(args: &Args) -> Result<()> {
    let unrelated: String =
        (0..args.unrelated).map(|at| format!("SUB unrelated.{at}.* {at}\r\n")).collect();
    let mut starter = connect(args, &unrelated)?;
    let mut sockets = (0..args.subscribers)
        .map(|_| connect(args, "SUB m.* 1\r\n"))
        .collect::<Result<Vec<_>>>()?;
    sockets.iter().try_for_each(|socket| socket.set_nonblocking(args.subscribers > 1))?;
    starter.write_all(b"PUB back 8\r\n12345678\r\n")?;
    let length = format!("MSG m. 1 {}\r\n\r\n", args.value_bytes()).len()
        + digits(args)
        + args.value_bytes();
    let (mut meter, mut buffer, mut bytes) = (Meter::new(args), vec![0; 256 << 10], 0);
    loop {
        let mut any = false;
        for socket in &mut sockets {
            match socket.read(&mut buffer) {
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => continue,
                Ok(0) => anyhow::bail!("the server has dropped a subscriber"),
                read => (bytes, any) = (bytes + read?, true),
            }
            meter.add(bytes / length);
            bytes %= length;
        }
        // It leaves the CPU to the server.
        if !any {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    }
}
