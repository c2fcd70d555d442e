//! What the servers of the data plane have in common: their options, first line and signals.

use crate::options::{Global, Metrics};
use crate::output;
use anyhow::Result;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::net::SocketAddr;
use tautline_identity::settings::Settings;

#[derive(clap::Args)]
pub struct Place {
    /// Where to listen; port 0 picks one [default: loopback, on the role's own port]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// The address at which others reach this server, if it is not the one listened on
    #[arg(long, value_name = "ADDR")]
    advertise: Option<SocketAddr>,
    #[command(flatten)]
    metrics: Metrics,
}

impl Place {
    /// The settings with these options on top. It starts serving metrics if they ask for that.
    pub fn settings(&self, global: &Global) -> Result<Settings> {
        let mut settings = global.settings()?;
        settings.server.listen = self.listen.or(settings.server.listen);
        settings.server.advertise = self.advertise.or(settings.server.advertise);
        self.metrics.serve(settings.metrics)?;
        Ok(settings)
    }
}

/// Tells systemd too. A server goes on whether or not anyone listens.
pub fn announce(address: SocketAddr) {
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
    let _ = output::print(&format!("listening on {address}\n"));
}

pub fn stop_signals() -> Result<Signals> {
    Ok(Signals::new([SIGINT, SIGTERM])?)
}
