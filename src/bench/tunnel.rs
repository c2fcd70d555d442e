//! The tunnel workload: what idle listeners cost a broker, and how fast it splices.
//!
//! The plain figures use bare sockets at both ends, as for any TCP proxy. The sealed ones go through
//! `taut connect` and `taut expose` as well, which is two more hops and the cipher.

use super::{Auth, Report, Rig, fields, machine, rounded};
use crate::child::Child;
use anyhow::{Context, Result, bail, ensure};
use hdrhistogram::Histogram;
use serde_json::json;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use tautline_identity::blocking::Connection;
use tautline_identity::settings::Settings;
use tautline_protocol::message::control::{
    Change, Changes, Patterns, Query, Registration, Routes, Ticket, TicketRequest,
};
use tautline_protocol::ticket::{self, CallId, SIGNAL_BYTES, Status, TICKET_BYTES};

const BULK: u8 = b'b';
const ECHO: u8 = b'e';
const BLOCK_BYTES: usize = 128 << 10;
const MESSAGE_BYTES: usize = 4096;
const ROUNDS: u32 = 3;

#[derive(clap::Args)]
pub struct Args {
    /// Memory is measured from a tenth of this many to all of them
    #[arg(long, value_name = "N", default_value_t = 15_000, value_parser = clap::value_parser!(u32).range(10..))]
    listeners: u32,
    /// How long to measure each rate
    #[arg(long, value_name = "N", default_value = "3", value_parser = super::seconds)]
    seconds: Duration,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

type Dial<'a> = &'a mut dyn FnMut() -> Result<TcpStream>;

pub fn run(settings: &Settings, args: &Args) -> Result<Report> {
    let rig = Rig::new(settings, Auth::Key, Vec::new())?;
    let (broker, _) = rig.serve(&["broker"], "publisher")?;
    let mut control = rig.connect("publisher")?;
    let mut report = idle_listeners(&mut control, broker.id(), args.listeners)?;

    let (service, call) = (TcpListener::bind("127.0.0.1:0")?, answer_calls(&mut control)?);
    let address = service.local_addr()?;
    std::thread::spawn(move || {
        service
            .incoming()
            .map_while(Result::ok)
            .for_each(|socket| drop(std::thread::spawn(|| serve(socket))))
    });
    let mut expose =
        rig.run(&["expose", "/bench/sealed", "--to", &address.to_string()], "publisher")?;
    expose.line()?;
    let (_connect, door) = rig.serve(&["connect", "/bench/sealed"], "subscriber")?;
    let proxy = HaProxy::start(address)?;

    let mut plain = || dial(&call(&mut control)?, [0; 16]);
    let mut sealed = || Ok(TcpStream::connect(&door)?);
    let (time, mut rates) = (args.seconds / ROUNDS, [const { Vec::new() }; 3]);
    for _ in 0..ROUNDS {
        rates[0].push(gigabits(&mut plain, time)?);
        rates[1].push(gigabits(&mut sealed, time)?);
        rates[2].extend(
            proxy
                .as_ref()
                .map(|proxy| gigabits(&mut || Ok(TcpStream::connect(proxy.address)?), time))
                .transpose()?,
        );
    }
    let [own, with_sealing, haproxy] = rates.map(|mut rates| {
        (rates.sort_by(f64::total_cmp), rates.get(1).map(|&median| rounded(median, 2))).1
    });
    report.extend(fields(json!({
        "gbit_per_second": own,
        "haproxy_gbit_per_second": haproxy,
        "sealed_gbit_per_second": with_sealing,
        "round_trip_4k_p50_ns": round_trip(&mut plain, time)?,
        "sealed_round_trip_4k_p50_ns": round_trip(&mut sealed, time)?,
        "tunnels_per_second": openings(&mut plain, time)?,
        "sealed_tunnels_per_second": openings(&mut sealed, time)?,
        "driver": tautline::Reactor::threaded(&settings.clone().into())?.driver().to_string(),
        "route": "broker",
    })));
    Ok(report)
}

fn dial(ticket: &Ticket, call: CallId) -> Result<TcpStream> {
    let (mut socket, mut status) =
        (TcpStream::connect(&ticket.broker).context("cannot connect to the broker")?, [0]);
    socket.write_all(&ticket::packet(&ticket.sealed, &ticket.key, call))?;
    socket.read_exact(&mut status)?;
    Ok(Status::check(status[0]).map(|()| socket)?)
}

/// Gives the idle connection, and the ticket to answer with.
fn listen(control: &mut Connection, name: &str) -> Result<(TcpStream, Ticket)> {
    let answer = control
        .ask(Query::Ticket(TicketRequest { tunnel: name.into(), ..TicketRequest::default() }))?;
    let mut ticket = answer.ticket.with_context(|| format!("no ticket: {:?}", answer.refusal))?;
    let mut socket = dial(&ticket, [0; 16])?;
    socket.read_exact(&mut ticket.sealed[..TICKET_BYTES])?;
    Ok((socket, ticket))
}

fn idle_listeners(control: &mut Connection, broker: u32, count: u32) -> Result<Report> {
    let mut sockets = Vec::new();
    let mut grow_to = |count: u32| -> Result<[f64; 2]> {
        for at in sockets.len()..count as usize {
            sockets.push(
                listen(control, &format!("/bench/idle/{at}"))
                    .context("each listener needs a descriptor; see `ulimit -n`")?
                    .0,
            );
        }
        Ok([machine::resident_bytes(broker)? as f64, machine::kernel_bytes()? as f64])
    };
    let (few, all) = (grow_to(count / 10)?, grow_to(count)?);
    let each = |at: usize| (all[at] - few[at]) / f64::from(count - count / 10);
    // Both ends of each connection are on this host.
    Ok(fields(
        json!({ "listeners": count, "bytes_per_idle_listener": rounded(each(0), 1), "kernel_bytes_per_socket": (each(1) / 2.0).round() }),
    ))
}

/// Serves calls to one name without sealing, and gives a way to get tickets for them.
fn answer_calls(
    control: &mut Connection,
) -> Result<impl Fn(&mut Connection) -> Result<Ticket> + use<>> {
    const NAME: &str = "/bench/plain";
    let (mut socket, ticket) = listen(control, NAME)?;
    let routes =
        Some(Routes { broker: ticket.broker.clone(), tunnel: NAME.into(), ..Routes::default() });
    let registration = Registration { publisher: 1, routes, secret: vec![0; 32] };
    std::thread::spawn(move || -> Result<()> {
        loop {
            let mut signal = [0; SIGNAL_BYTES];
            socket.read_exact(&mut signal)?;
            let ([_, call @ ..], ticket) = (signal, ticket.clone());
            std::thread::spawn(move || serve(dial(&ticket, call)?));
        }
    });
    control.ask(Query::Register(registration))?;
    control.ask(Query::Change(Changes {
        changes: vec![Change { path: NAME.into(), ..Change::default() }],
    }))?;
    Ok(|control: &mut Connection| {
        let offer =
            control.ask(Query::Resolve(Patterns { patterns: vec![NAME.into()] }))?.offers.pop();
        offer.and_then(|offer| offer.ticket).context("the resolver gave no ticket")
    })
}

/// The far end. Its first byte says whether to count what follows, or to echo it.
fn serve(mut socket: TcpStream) -> Result<()> {
    let (mut kind, mut total) = ([0], 0u64);
    socket.set_nodelay(true).and_then(|()| socket.read_exact(&mut kind))?;
    let mut buffer = vec![0; if kind == [BULK] { BLOCK_BYTES } else { MESSAGE_BYTES }];
    loop {
        match socket.read(&mut buffer)? {
            0 => return Ok(socket.write_all(&total.to_le_bytes())?),
            length if kind == [ECHO] => socket.write_all(&buffer[..length])?,
            length => total += length as u64,
        }
    }
}

fn begin(dial: Dial<'_>, kind: u8) -> Result<TcpStream> {
    let mut socket = dial()?;
    socket.set_read_timeout(Some(Duration::from_secs(30)))?;
    socket.set_nodelay(true).and_then(|()| socket.write_all(&[kind]))?;
    Ok(socket)
}

/// Half-closes, and checks the far end's count.
fn finish(mut socket: TcpStream, sent: u64) -> Result<()> {
    let mut count = [0; 8];
    socket.shutdown(Shutdown::Write).and_then(|()| socket.read_exact(&mut count))?;
    ensure!(u64::from_le_bytes(count) == sent, "bytes were lost in the tunnel");
    Ok(())
}

fn gigabits(dial: Dial<'_>, time: Duration) -> Result<f64> {
    let (mut socket, block, mut sent) = (begin(dial, BULK)?, vec![7; BLOCK_BYTES], 0);
    let start = Instant::now();
    while start.elapsed() < time {
        socket.write_all(&block)?;
        sent += BLOCK_BYTES as u64;
    }
    finish(socket, sent).map(|()| sent as f64 * 8e-9 / start.elapsed().as_secs_f64())
}

fn round_trip(dial: Dial<'_>, time: Duration) -> Result<u64> {
    let (mut socket, mut message, mut trips) =
        (begin(dial, ECHO)?, [7; MESSAGE_BYTES], Histogram::<u64>::new(3)?);
    let start = Instant::now();
    while start.elapsed() < time {
        let sent = Instant::now();
        socket.write_all(&message).and_then(|()| socket.read_exact(&mut message))?;
        trips.record(sent.elapsed().as_nanos() as u64)?;
    }
    Ok(trips.value_at_quantile(0.5))
}

/// Tunnels opened, used and closed each second, one after another.
fn openings(dial: Dial<'_>, time: Duration) -> Result<u64> {
    let (start, mut count) = (Instant::now(), 0.0);
    while start.elapsed() < time {
        finish(begin(dial, ECHO)?, 0)?;
        count += 1.0;
    }
    Ok((count / start.elapsed().as_secs_f64()) as u64)
}

/// HAProxy with splicing forced on, in front of the same service.
struct HaProxy {
    address: SocketAddr,
    _process: Child,
    _settings: tempfile::NamedTempFile,
}

impl HaProxy {
    /// `None` if it is not installed.
    fn start(service: SocketAddr) -> Result<Option<Self>> {
        let installed =
            |program: &&str| Command::new(program).arg("-v").stdout(Stdio::null()).status().is_ok();
        let Some(program) = ["haproxy", "/usr/sbin/haproxy"].into_iter().find(installed) else {
            return Ok(None);
        };
        let (address, mut settings) =
            (TcpListener::bind("127.0.0.1:0")?.local_addr()?, tempfile::NamedTempFile::new()?);
        writeln!(
            settings,
            "global\n maxconn 64\n tune.pipesize 1048576\ndefaults\n mode tcp\n option splice-request\n option splice-response"
        )?;
        writeln!(
            settings,
            " timeout connect 5s\n timeout client 1m\n timeout server 1m\nlisten bench\n bind {address}\n server far {service}"
        )?;
        let process =
            Child::foreign(Command::new(program).arg("-db").arg("-f").arg(settings.path()))?;
        for _ in 0..100 {
            if TcpStream::connect(address).is_ok() {
                return Ok(Some(Self { address, _process: process, _settings: settings }));
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        bail!("HAProxy did not start")
    }
}
