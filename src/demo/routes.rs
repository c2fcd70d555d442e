//! `taut demo --routes`: one value over all five routes.

use crate::bench::host::Host;
use crate::child::Child;
use crate::options::Global;
use crate::output::print;
use anyhow::{Context, Result};
use std::io::{Read, Write};
use std::time::{Duration, Instant, SystemTime};
use tautline::internal::Forwarder;
use tautline::{Config, Driver, Event, Publisher, Route, Subscriber, ValueRef};

const INTERVAL: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(20);
/// It is free, since it is used only in the demo's own network namespace.
const METRICS: &str = "127.0.0.1:9100";
/// Each route, the path that it reads, and what the value crosses.
const ROUTES: [(Route, &str, &str); 5] = [
    (Route::Shm, "/clock/open", "a ring in shared memory"),
    (Route::Tcp, "/clock/open", "a direct connection"),
    (Route::Edge, "/clock/open", "an edge, which subscribes once and fans out"),
    (Route::Broker, "/clock/hidden", "a tunnel that the broker splices"),
    (Route::Relay, "/clock/far", "UDP, tightened until it is direct"),
];

/// Publishes the time through three publishers, each reached in its own way.
pub fn publish(global: &Global) -> Result<()> {
    let (config, sponsor) = (
        global.config()?,
        Subscriber::new(&global.config()?)?
            .0
            .members()
            .wait()?
            .into_iter()
            .rfind(|member| member.address.starts_with("127.0.0.3:")),
    );
    let config = config.sponsor(&sponsor.context("the lowest relay has not joined")?.address);
    let start = |(via, path): (Route, &str)| {
        let publisher = Publisher::new(&config.clone().via(via))?;
        anyhow::Ok((publisher.publish(path, ())?, publisher.batch()))
    };
    let mut clocks =
        [(Route::Tcp, ROUTES[0].1), (Route::Broker, ROUTES[3].1), (Route::Relay, ROUTES[4].1)]
            .map(start)
            .into_iter()
            .collect::<Result<Vec<_>>>()?;
    loop {
        std::thread::sleep(INTERVAL);
        let now = SystemTime::now();
        clocks.iter_mut().try_for_each(|(path, batch)| {
            batch.update(path, now).and_then(|()| batch.flush()).map(drop)
        })?;
    }
}

/// XDP on the host's own loopback would touch other programs' packets, so it gets a namespace.
fn enter_a_host_for_xdp() -> Result<Host> {
    Forwarder::load(&Default::default(), ([127, 0, 0, 1], 1).into(), 1)?;
    let host = Host::new()?;
    host.run(
        "for key in route_localnet accept_local; do echo 1 > /proc/sys/net/ipv4/conf/lo/$key; done",
    )?;
    host.enter().map(|()| host)
}

pub fn show(driver: Driver, time: Duration) -> Result<()> {
    let host = rustix::process::geteuid().is_root().then(enter_a_host_for_xdp).and_then(Result::ok);
    let (_control, control) = Child::serve(driver, &["control"])?;
    let serve = |words: &str| {
        Child::serve(driver, &format!("{words} --control {control}").split(' ').collect::<Vec<_>>())
    };
    let xdp = if host.is_some() {
        format!("--interface lo --metrics {METRICS}")
    } else {
        "--xdp off".into()
    };
    let (_root, root) = serve(&format!("relay --listen 127.0.0.1:0 {xdp}"))?;
    let (_middle, middle) = serve(&format!("relay --listen 127.0.0.2:0 --sponsor {root}"))?;
    let _others = [
        serve(&format!("relay --listen 127.0.0.3:0 --sponsor {middle}"))?,
        serve("broker")?,
        serve("edge")?,
    ];
    let _publisher =
        Child::start(driver, &["demo", "--routes", "--publish", "--control", &control])?;
    print(
        "Started a control plane, three relays, a broker, an edge, and a publisher of the time.\n\nThe relay route tightens while it carries values:\n",
    )?;

    let config = Config::default().control(&control).driver(driver);
    show_tightening(&config)?;
    match host {
        Some(_) => print(&format!(
            "  The first relay forwarded {} packets in XDP.\n",
            forwarded_in_xdp()?
        ))?,
        None => print("  The relays forwarded in user space; as root, the first uses XDP.\n")?,
    }
    let until = SystemTime::now() + time;
    let arrivals = std::thread::scope(|scope| {
        ROUTES
            .map(|(route, path, _)| (route, path, config.clone()))
            .map(|(route, path, config)| {
                scope.spawn(move || listen(&config.route(route), path, until))
            })
            .map(|reader| reader.join())
    });
    print(&format!(
        "\n  {:<7} {:<16} {:>12}  through\n",
        "route", "the same value", "median delay"
    ))?;
    for ((route, _, through), arrived) in ROUTES.into_iter().zip(arrivals) {
        let (last, delay) =
            arrived.ok().context("a reader failed")?.with_context(|| format!("over {route}"))?;
        print(&format!(
            "  {route:<7} {:<16} {:>9} µs  {through}\n",
            jiff::Timestamp::try_from(last)?.strftime("%H:%M:%S%.6f").to_string(),
            delay.as_micros()
        ))?;
    }
    print(
        "\nEvery process here sleeps between values, so the delays are mostly wake-ups. `taut bench ping` measures more finely.\n",
    )
}

fn show_tightening(config: &Config) -> Result<()> {
    let (subscriber, _) = Subscriber::new(config)?;
    let subscription = subscriber.subscribe(ROUTES[4].1)?;
    subscription.established().wait_timeout(PATIENCE).context("the relay route did not open")?;
    let (start, mut shown) = (Instant::now(), 0);
    while shown != 1 && start.elapsed() < PATIENCE {
        let hops = subscriber
            .publishers(ROUTES[4].1)
            .wait()?
            .pop()
            .map_or(Vec::new(), |publisher| publisher.hops);
        if std::mem::replace(&mut shown, hops.len()) != shown {
            let relays = "relay -> ".repeat(shown.saturating_sub(1));
            print(&format!(
                "  {:>4} ms  here -> {relays}publisher{}\n",
                start.elapsed().as_millis(),
                if shown == 1 { " (direct)" } else { "" }
            ))?;
        }
        std::thread::sleep(INTERVAL);
    }
    Ok(())
}

/// Gives the first value after `until`, which is the same on every route, and the median delay.
fn listen(config: &Config, path: &str, until: SystemTime) -> Result<(SystemTime, Duration)> {
    let ((subscriber, mut updates), mut delays) = (Subscriber::new(config)?, Vec::new());
    let _subscription = subscriber.subscribe(path)?;
    loop {
        for event in updates.recv_timeout(PATIENCE)? {
            let Event::Update(update) = event else { continue };
            let ValueRef::DateTime(sent) = update.value() else { continue };
            delays.push(sent.elapsed().unwrap_or_default());
            if sent >= until {
                delays.sort();
                return Ok((sent, delays[delays.len() / 2]));
            }
        }
    }
}

fn forwarded_in_xdp() -> Result<String> {
    let (mut socket, mut page) = (std::net::TcpStream::connect(METRICS)?, String::new());
    socket
        .write_all(b"GET /metrics HTTP/1.0\r\n\r\n")
        .and_then(|()| socket.read_to_string(&mut page))?;
    let line = page.lines().find(|line| {
        line.starts_with("taut_relay_xdp_packets_total") && line.contains(r#"reason="forwarded""#)
    });
    Ok(line.and_then(|line| line.rsplit(' ').next()).unwrap_or("no").into())
}
