//! What an edge's clients cost it while they hold one subscription and get nothing.

use super::{Report, Rig, fields, machine};
use anyhow::{Result, ensure};
use serde_json::json;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;
use tautline::{Reactor, Route, Subscriber};

const PATIENCE: Duration = Duration::from_secs(30);
const UPGRADE: &str = "GET / HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";

fn web_client(address: &str) -> Result<TcpStream> {
    let (mut socket, mut request, mut answers) =
        (TcpStream::connect(address)?, Vec::from(UPGRADE), String::new());
    for message in [
        r#"{"action":"authenticate"}"#,
        r#"{"action":"subscribe","payload":{"address":"/idle/*"}}"#,
    ] {
        // A short text frame, with a mask of zeros.
        request.extend(
            [0x81, 0x80 | message.len() as u8, 0, 0, 0, 0].into_iter().chain(message.bytes()),
        );
    }
    socket.set_read_timeout(Some(PATIENCE)).and_then(|()| socket.write_all(&request))?;
    while !answers.contains(r#""subscribe-ack","payload":{"status":1"#) {
        let mut piece = [0; 1024];
        let length = socket.read(&mut piece)?;
        answers += &String::from_utf8_lossy(&piece[..length]);
        ensure!(
            length > 0 && !answers.contains(r#""status":2"#),
            "the edge refused a web client: {answers:?}"
        );
    }
    Ok(socket)
}

/// The edge's resident growth for each of `count` clients, after as many others have warmed it up.
fn growth<T>(rig: &Rig, count: u32, connect: impl Fn() -> Result<T>) -> Result<(u64, [Vec<T>; 2])> {
    let (resident, clients) = (
        || machine::resident_bytes(rig.servers[0].id()),
        || (0..count).map(|_| connect()).collect::<Result<Vec<T>>>(),
    );
    let (first, before, second) = (clients()?, resident()?, clients()?);
    Ok((resident()?.saturating_sub(before) / u64::from(count), [first, second]))
}

pub fn measure(rig: &Rig, count: u32) -> Result<Report> {
    let config = rig.config("subscriber")?.route(Route::Edge);
    let reactor = Reactor::threaded(&config)?;
    let native = growth(rig, count, || {
        let subscription = Subscriber::on(&reactor, &config)?.0.subscribe("/idle/*")?;
        Ok(subscription.established().wait_timeout(PATIENCE).map(|()| subscription)?)
    })?;
    let web = growth(rig, count, || web_client(&rig.websocket))?;
    Ok(fields(json!({ "bytes_per_idle_client": native.0, "bytes_per_idle_web_client": web.0 })))
}
