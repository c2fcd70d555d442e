//! `taut route`

use crate::options::{Global, Patience, Reach};
use crate::output;
use anyhow::{Context, Result};
use std::fmt::Write;
use std::time::{Duration, Instant};
use tautline::{Options, Pattern, PublisherInfo, Route, Subscriber};
use tautline_protocol::printable::Printable;

/// A relay route that has not changed for this long has tightened as far as it will.
const SETTLED: Duration = Duration::from_millis(2500);

#[derive(clap::Args)]
pub struct Args {
    path: Pattern,
    /// Keep showing each change of route
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    reach: Reach,
    #[command(flatten)]
    patience: Patience,
}

pub fn run(global: &Global, args: &Args) -> Result<()> {
    let (subscriber, _) = Subscriber::new(&args.reach.config(global)?)?;
    let subscription = subscriber
        .subscribe_with(&args.path, Options::default().once(!args.watch).conflate(true))?;
    let reached = subscription.established().wait_timeout(args.patience.timeout);
    let look = || {
        subscriber
            .publishers(&args.path)
            .wait_timeout(args.patience.timeout)
            .with_context(|| args.path.to_string())
    };
    let (mut shown, mut changed_at, mut is_waiting) = (Vec::new(), Instant::now(), false);
    output::exit_when_unread();
    loop {
        let publishers = match look() {
            Err(cause) if args.watch && !shown.is_empty() => {
                if !std::mem::replace(&mut is_waiting, true) {
                    output::note(format_args!("waiting: {cause:#}"));
                }
                std::thread::sleep(Duration::from_millis(500));
                continue;
            }
            found => found?,
        };
        is_waiting = false;
        for publisher in publishers.iter().filter(|publisher| !shown.contains(*publisher)) {
            let is_new = !shown.iter().any(|earlier: &PublisherInfo| {
                earlier.id == publisher.id && earlier.routes == publisher.routes
            });
            output::print(&describe(publisher, is_new)?)?;
            changed_at = Instant::now();
        }
        let may_tighten = publishers
            .iter()
            .any(|publisher| publisher.in_use == Some(Route::Relay) && publisher.hops.len() > 1);
        if !args.watch && (!may_tighten || changed_at.elapsed() > SETTLED) {
            return reached.with_context(|| args.path.to_string());
        }
        shown = publishers;
        std::thread::sleep(Duration::from_millis(50));
    }
}

fn describe(publisher: &PublisherInfo, with_offers: bool) -> Result<String> {
    let mut out = String::new();
    if with_offers {
        writeln!(out, "publisher {:016x}, key {}", publisher.id, publisher.key)?;
        publisher.routes.iter().try_for_each(|(route, address)| {
            writeln!(out, "  offers {route:<6} {}", Printable(address))
        })?;
    }
    if let Some(route) = publisher.in_use {
        let unsealed = if route == Route::Shm {
            "not sealed: only the two processes can map it"
        } else {
            "not sealed"
        };
        let sealing =
            publisher.cipher.map_or(unsealed.into(), |cipher| format!("sealed with {cipher}"));
        let hops: String =
            publisher.hops.iter().map(|hop| format!(" -> {}", Printable(hop))).collect();
        let is_direct =
            matches!(&publisher.hops[..], [only] if only.parse::<std::net::SocketAddr>().is_ok());
        let direct = if route == Route::Relay && is_direct { " (direct)" } else { "" };
        writeln!(out, "  in use {route:<6} here{hops}{direct}, {sealing}")?;
    }
    Ok(out)
}
