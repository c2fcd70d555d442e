//! `taut control`

use crate::options::{self, Global};
use crate::server::{self, Place};
use anyhow::Result;
use std::path::PathBuf;
use std::time::Duration;
use tautline_identity::settings::{self, List, Span};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    place: Place,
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
    let mut settings = args.place.settings(global)?;
    let server = &mut settings.server;
    server.seeds = args.seeds.unwrap_or(std::mem::take(&mut server.seeds));
    server.permissions = args.permissions.or(server.permissions.take());
    server.lease = args.lease.map_or(server.lease, Span);
    tautline_control::run(&settings, server::announce)
}
