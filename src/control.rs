//! `taut control`

use crate::options::{self, Global};
use crate::output;
use anyhow::Result;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;
use tautline_identity::settings::{self, List, Span};

#[derive(clap::Args)]
pub struct Args {
    /// Where to listen, on TCP and UDP; port 0 picks one [default: 127.0.0.1:4747]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// The address at which others reach this replica, if it is not the one listened on
    #[arg(long, value_name = "ADDR")]
    advertise: Option<SocketAddr>,
    /// Replicas to join
    #[arg(long, visible_alias = "seed", value_name = "ADDR[,ADDR…]", value_parser = options::addresses)]
    seeds: Option<List<String>>,
    /// The permissions file, which SIGHUP reloads
    #[arg(long, value_name = "FILE")]
    permissions: Option<PathBuf>,
    /// How long the names of a silent publisher last [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = settings::span)]
    lease: Option<Duration>,
}

pub fn run(global: &Global, args: Args) -> Result<()> {
    let mut settings = global.settings()?;
    let server = &mut settings.server;
    server.listen = args.listen.or(server.listen);
    server.advertise = args.advertise.or(server.advertise);
    server.seeds = args.seeds.unwrap_or(std::mem::take(&mut server.seeds));
    server.permissions = args.permissions.or(server.permissions.take());
    server.lease = args.lease.map_or(server.lease, Span);
    // A server goes on whether or not anyone reads its first line.
    tautline_control::run(&settings, |address| {
        drop(output::print(&format!("listening on {address}\n")))
    })
}
