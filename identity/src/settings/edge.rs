//! The edge's table.

use super::{EdgeRole, List, Parsed, Span, memory, millis};
use serde::Deserialize;
use std::net::SocketAddr;
use std::path::PathBuf;

tables! {
    Edge {
        role: Parsed<EdgeRole>,
        websocket: Option<SocketAddr>,
        certificate: Option<PathBuf>,
        private_key: Option<PathBuf>,
        origins: List<String>,
        flush_timeout: Span = millis(250),
        node_timeout: Span = millis(3_000),
        client_silence: Span = millis(12_000),
        client_backlog_bytes: usize = 4 << 20,
        max_clients: usize = 16_384,
        max_paths: usize = 1 << 24,
        max_bytes: usize = memory::bytes() / 4,
        max_buffer_bytes: usize = (memory::bytes() / 16).max(512 << 20),
        max_subscription_bytes: usize = (memory::bytes() / 4).max(512 << 20),
    }
}
