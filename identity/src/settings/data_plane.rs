//! The tables of the library, the broker and the relay.

use super::{Driver, Idle, List, Parsed, Route, Span, XdpChoice, memory, millis};
use serde::Deserialize;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

tables! {
    Reactor {
        driver: Parsed<Driver>,
        cores: Option<usize>,
        pin: Vec<usize>,
        idle: Parsed<Idle>,
    }
    Publisher {
        listen: Option<SocketAddr>,
        advertise: Option<String>,
        via: Option<Parsed<Route>>,
        shm: bool = true,
        heartbeat: Span = millis(5_000),
        flush_timeout: Span = millis(1_000),
        shutdown_timeout: Span = millis(5_000),
        backlog_bytes: usize = 16 << 20,
        max_subscribers: usize = 16_384,
        max_subscriptions: usize = 1 << 24,
        max_bytes: usize = memory::bytes() / 4,
    }
    Subscriber {
        route: Option<Parsed<Route>>,
        silence: Span = millis(12_000),
        queue_bytes: usize = 1 << 20,
        max_paths: usize = 1 << 24,
        max_bytes: usize = memory::bytes() / 2,
    }
    Resolver {
        timeout: Span = millis(8_000),
        timeout_per_read: Span = Span(Duration::from_micros(6)),
        timeout_per_write: Span = Span(Duration::from_micros(12)),
        hedge_after: Span = millis(250),
    }
    Broker {
        keepalive: Span = millis(25_000),
        silence: Span = millis(12_000),
        write_timeout: Span = millis(3_600_000),
        drain_timeout: Span = millis(30_000),
        secret_lifetime: Span = millis(600_000),
        max_connections: Option<usize>,
        listeners_per_identity: u32 = 65_536,
        tunnels_per_identity: u32 = 4_096,
    }
    Relay {
        sponsor: List<String>,
        silence: Span = millis(12_000),
        direct: bool = true,
        xdp: Parsed<XdpChoice>,
        xdp_object: Option<PathBuf>,
        interfaces: List<String>,
        neighbours: u32 = 65_536,
        pending: u32 = 65_536,
    }
}
