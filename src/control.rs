//! `taut control`

use crate::options::{self, Global};
use crate::server::{self, Place};
use anyhow::Result;
use std::path::PathBuf;
use std::time::Duration;
use tautline_identity::settings::{self, List, Settings, Span};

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

impl Args {
    fn apply_to(&self, mut settings: Settings) -> Settings {
        let server = &mut settings.server;
        if let Some(seeds) = &self.seeds {
            server.seeds = seeds.clone();
        }
        server.permissions = self.permissions.clone().or(server.permissions.take());
        server.lease = self.lease.map_or(server.lease, Span);
        settings
    }
}

pub fn run(global: &Global, args: Args) -> Result<()> {
    let settings = args.apply_to(args.place.settings(global)?);
    let read_again = || Ok(args.apply_to(args.place.read_settings(global)?));
    tautline_control::run(settings, read_again, server::announce)
}
