//! `taut broker`

use crate::options::Global;
use crate::server::{self, Place};
use anyhow::Result;
use std::time::{Duration, Instant};
use tautline::internal::Broker;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    place: Place,
}

pub fn run(global: &Global, args: &Args) -> Result<()> {
    let settings = args.place.settings(global)?;
    let mut drain_timeout = settings.broker.drain_timeout.0;
    let broker = Broker::start(&settings.into())?;
    let mut signals = server::Signals::catch()?;
    server::announce(broker.address());
    signals.wait_for_stop(|| {
        let settings = args.place.read_settings(global)?;
        drain_timeout = settings.broker.drain_timeout.0;
        broker.reload(&settings.into());
        Ok("the limits and timeouts of [broker]")
    });

    broker.drain();
    tracing::info!(
        "draining {} tunnels for up to {drain_timeout:?}; another signal cuts them",
        broker.tunnels()
    );
    let deadline = Instant::now() + drain_timeout;
    while broker.tunnels() > 0 && Instant::now() < deadline && !signals.is_stop_pending() {
        std::thread::sleep(Duration::from_millis(50));
    }
    if broker.tunnels() > 0 {
        tracing::warn!("cutting {} tunnels", broker.tunnels());
    }
    Ok(())
}
