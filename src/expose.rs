//! `taut expose`

use crate::options::Global;
use crate::output::{self, note};
use crate::server;
use anyhow::{Context, Result};
use std::time::Duration;
use tautline::internal::Exposed;
use tautline::{ErrorKind, Path};

#[derive(clap::Args)]
pub struct Args {
    /// The path under which callers find the service
    name: Path,
    /// The service
    #[arg(long, value_name = "HOST:PORT")]
    to: String,
    #[command(flatten)]
    metrics: crate::options::Metrics,
}

pub fn run(global: &Global, args: &Args) -> Result<()> {
    args.metrics.serve(None)?;
    tautline_identity::settings::check_address(&args.to)
        .unwrap_or_else(|cause| crate::options::wrong_usage(cause));
    let (exposed, mut reported) = (Exposed::start(&global.config()?, &args.name, &args.to)?, None);
    while let Err(cause) = exposed.reachable().wait() {
        if cause.kind() != ErrorKind::Unreachable {
            return Err(cause).with_context(|| format!("cannot expose {}", args.name));
        } else if reported.replace(cause.clone()).as_ref() != Some(&cause) {
            note(format_args!("waiting: {cause}"));
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    let mut signals = server::stop_signals()?;
    let _ = output::print(&format!("exposed {}\n", args.name));
    signals.forever().next();
    Ok(())
}
