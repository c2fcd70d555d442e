//! What the servers of the data plane have in common: their options, first line and signals.

use crate::options::Global;
use crate::output;
use anyhow::{Context, Result};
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
    /// Serve /metrics, for Prometheus, and /health here
    #[arg(long, value_name = "ADDR")]
    metrics: Option<SocketAddr>,
}

impl Place {
    /// The settings with these options on top. It starts serving metrics if they ask for that.
    pub fn settings(&self, global: &Global) -> Result<Settings> {
        let mut settings = global.settings()?;
        settings.server.listen = self.listen.or(settings.server.listen);
        settings.server.advertise = self.advertise.or(settings.server.advertise);
        if let Some(address) = self.metrics.or(settings.metrics) {
            let bound = tautline_identity::metrics::serve(address)
                .with_context(|| format!("cannot serve metrics on {address}"))?;
            tracing::info!("metrics on http://{bound}/metrics");
        }
        Ok(settings)
    }
}

/// A server goes on whether or not anyone reads its first line.
pub fn announce(address: SocketAddr) {
    let _ = output::print(&format!("listening on {address}\n"));
}

pub fn stop_signals() -> Result<Signals> {
    Ok(Signals::new([SIGINT, SIGTERM])?)
}
