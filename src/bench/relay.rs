//! The relay workload: what a forwarded packet costs in XDP and in user space. It needs root.

use super::host::Host;
use super::{Auth, Half, Report, Rig, fields, frames, machine, rounded};
use anyhow::{Context, Result, ensure};
use serde_json::json;
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;
use tautline::internal::{self, Forwarder};
use tautline_ebpf::packet::{Head, kind};
use tautline_ebpf::rule::{self, Outcome, Pending, Side, Tables};
use tautline_identity::settings::Settings;

const ROUNDS: u32 = 5;
const PACKETS: u32 = 1_000_000;
/// The interface of a test run.
const LOOPBACK: u64 = 1;

#[derive(clap::Args)]
pub struct Args {
    /// Live flows in the relay's table
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=60_000))]
    flows: u32,
    /// How long to measure each end-to-end figure
    #[arg(long, value_name = "N", default_value = "2", value_parser = super::seconds)]
    seconds: Duration,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

pub fn run(settings: &Settings, args: &Args) -> Result<Report> {
    let mut report = program_time(settings, args.flows)?;
    let (ends, middle) = (Host::new()?, Host::new()?);
    ends.wire("ends 10.8.0.2/24", &middle, "middle 10.8.0.1/24")?;
    // A veth takes frames back from driver mode only when its other end is set up like this.
    let mode = if ends.run("ethtool -K ends gro on tso off tx off").is_ok() {
        "driver"
    } else {
        "generic"
    };
    for (name, xdp) in [("xdp", mode), ("userspace", "off")] {
        report.extend(end_to_end(settings, [&ends, &middle], name, xdp, args.seconds)?);
    }
    report.extend(fields(json!({ "xdp_mode": mode, "route": "relay" })));
    Ok(report)
}

/// A request and a response of each flow, in an order that no cache could follow.
fn live_flows(book: &mut internal::Book, own: SocketAddr, flows: u32) -> Result<Vec<Vec<u8>>> {
    let mut frames = Vec::new();
    for flow in 0..flows {
        let address = |end: u8| SocketAddr::from(([10, end, (flow >> 8) as u8, flow as u8], 5000));
        let side = |end: u8| {
            let [id, k0, k1] =
                std::array::from_fn(|_| u64::from_le_bytes(tautline_protocol::key::random()));
            Side {
                id,
                key: [k0, k1],
                address: internal::address(address(end)),
                link: [1, LOOPBACK << 32],
            }
        };
        let from = side(1);
        let to = side(2);
        for (kind, sender, end) in [(kind::REQUEST, from, 1), (kind::RESPONSE, to, 2)] {
            let head = Head::new(kind, from.id, to.id, 1, flow).tagged(&sender.key);
            let pending = Pending {
                key: rule::pending_key(&head),
                expires: internal::clock_ms() / 1000 + rule::PENDING_SECONDS,
                lineage: 0,
                from,
                to,
            };
            ensure!(book.record(&pending), "relay.pending is too small for that many flows");
            frames.push((
                head.tag,
                frames::udp([2; 12], address(end), own, &[head.bytes(), &[7; 1200]].concat()),
            ));
        }
    }
    frames.sort();
    Ok(frames.into_iter().map(|(_, frame)| frame).collect())
}

fn program_time(settings: &Settings, flows: u32) -> Result<Report> {
    let own = SocketAddr::from(([10, 0, 0, 1], 4749));
    let (mut forwarder, mut book) = Forwarder::load(&settings.relay, own, 2 * flows)?;
    let frames = live_flows(&mut book, own, flows)?;
    let foreign =
        [frames::udp([2; 12], ([10, 0, 0, 2], 5000).into(), (own.ip(), 53).into(), &[7; 100])];
    let mut times = [const { Vec::new() }; 4];
    for _ in 0..ROUNDS {
        times[0].push(forwarder.rehearse(&frames, true, PACKETS)?);
        times[1].push(forwarder.rehearse(&frames, false, PACKETS)?);
        times[2].push(forwarder.rehearse(&foreign, true, PACKETS)?);
        times[3].push(forwarder.rehearse(&foreign, false, PACKETS)?);
    }
    let tally = forwarder.tally()?;
    // One checksum in 65,536 looks unfinished, which shows only after the whole rule has run.
    let unfinished = tally[Outcome::Unfinished as usize];
    let total = u64::from(ROUNDS * PACKETS);
    ensure!(
        tally[Outcome::Forwarded as usize] + unfinished == total && unfinished <= total / 100,
        "not every timed packet was forwarded: {tally:?}"
    );
    let [with, without, foreign, bare] = times.map(|mut times| {
        times.sort();
        times[times.len() / 2].as_nanos() as u64
    });
    Ok(fields(
        json!({ "xdp_ns_per_packet": with.saturating_sub(without), "harness_ns_per_packet": without, "foreign_ns_per_packet": foreign.saturating_sub(bare), "flows": flows }),
    ))
}

/// A publisher and a subscriber on one host, and their relay across a veth pair.
fn end_to_end(
    settings: &Settings,
    [ends, middle]: [&Host; 2],
    name: &str,
    xdp: &str,
    time: Duration,
) -> Result<Report> {
    ends.enter()?;
    let mut rig = Rig::on("10.8.0.2", settings, Auth::Key, Vec::new())?;
    rig.configure("publisher", "[relay]\ndirect = false")?;
    middle.enter()?;
    let mut relay = rig.run(
        &["relay", "--listen", "10.8.0.1:0", "--metrics", "10.8.0.1:9100", "--xdp", xdp],
        "publisher",
    )?;
    relay.line().and_then(|_| ends.enter())?;
    let mut measure = |workload: &str| {
        rig.arguments =
            ["bench", workload, "--route", "relay", "--seconds", &time.as_secs_f64().to_string()]
                .map(Into::into)
                .into();
        let _publisher = rig.start(Half::Publisher)?;
        anyhow::Ok(rig.start(Half::Subscriber)?.1)
    };
    let (before, stream) = (machine::cpu_time(relay.id())?, measure("stream")?);
    let (spent, [in_kernel, in_user_space]) =
        (machine::cpu_time(relay.id())?.saturating_sub(before), forwarded()?);
    ensure!(
        (in_kernel > in_user_space) == (xdp != "off"),
        "the packets did not take the {name} path"
    );
    let mut report = fields(
        json!({ format!("{name}_round_trip_p50_ns"): measure("ping")?["p50_ns"], format!("{name}_ns_per_update"): stream["ns_per_update"] }),
    );
    if xdp == "off" {
        report.insert(
            "userspace_ns_per_packet".into(),
            rounded(spent.as_nanos() as f64 / in_user_space, 0).into(),
        );
        report.insert("driver".into(), stream["driver"].clone());
    }
    Ok(report)
}

/// The packets that the relay has forwarded in XDP, and in user space.
fn forwarded() -> Result<[f64; 2]> {
    let mut socket = TcpStream::connect("10.8.0.1:9100")?;
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    let page = std::io::read_to_string(socket)?;
    let count = |family| {
        let line = page
            .lines()
            .find(|line| line.starts_with(family) && line.contains(r#"reason="forwarded""#));
        line.and_then(|line| line.rsplit(' ').next()?.parse().ok())
            .context("the relay's metrics lack a counter")
    };
    Ok([count("taut_relay_xdp")?, count("taut_relay_user")?])
}
