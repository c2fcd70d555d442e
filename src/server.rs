//! What the servers of the data plane have in common: their options, first line and signals.

use crate::options::{Global, Metrics};
use crate::{interrupt, output};
use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use tautline_identity::settings::Settings;

#[derive(clap::Args)]
pub struct Place {
    /// Where to listen; port 0 picks one [default: loopback, on the role's own port]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// The IP address and port at which others reach this server, behind NAT
    #[arg(long, value_name = "ADDR", value_parser = numeric_address)]
    advertise: Option<SocketAddr>,
    #[command(flatten)]
    metrics: Metrics,
}

fn numeric_address(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse().or(Err("a server advertises an IP address and a port, such as 10.0.0.1:4747; \
         without this option it follows its host's address"))
}

impl Place {
    /// The settings with these options on top. It starts serving metrics if they ask for that.
    pub fn settings(&self, global: &Global) -> Result<Settings> {
        // Until the server is up there is nothing to reload, and no reason to die of the request.
        signal_hook::flag::register(SIGHUP, Arc::new(AtomicBool::new(false)))?;
        let settings = self.read_settings(global)?;
        self.metrics.serve(settings.metrics)?;
        Ok(settings)
    }

    /// The settings as the file has them now, with these options on top.
    pub fn read_settings(&self, global: &Global) -> Result<Settings> {
        let mut settings = global.settings()?;
        settings.server.listen = self.listen.or(settings.server.listen);
        settings.server.advertise = self.advertise.or(settings.server.advertise);
        Ok(settings)
    }
}

/// Tells systemd too. A server goes on whether or not anyone listens.
pub fn announce(address: SocketAddr) {
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
    let _ = output::print(&format!("listening on {address}\n"));
}

/// The signals that stop a server, and SIGHUP, which has it reload.
pub struct Signals(signal_hook::iterator::Signals);

impl Signals {
    pub fn catch() -> Result<Self> {
        Ok(Self(interrupt::take_over(&[SIGHUP, SIGINT, SIGTERM])?))
    }

    /// Returns when the server should stop. `reload` gives the names of what it has reloaded.
    pub fn wait_for_stop(&mut self, mut reload: impl FnMut() -> Result<&'static str>) {
        for _ in self.0.forever().take_while(|&signal| signal == SIGHUP) {
            match reload() {
                Ok(reloaded) => tracing::info!("reloaded {reloaded}; the rest needs a restart"),
                Err(cause) => tracing::error!("cannot reload, so nothing has changed: {cause:#}"),
            }
        }
    }

    /// Whether another signal to stop has come.
    pub fn is_stop_pending(&mut self) -> bool {
        self.0.pending().any(|signal| signal != SIGHUP)
    }
}

/// For the commands that have nothing to reload, and that end with their terminal.
pub fn stop_signals() -> Result<signal_hook::iterator::Signals> {
    Ok(interrupt::take_over(&[SIGINT, SIGTERM])?)
}
