//! `taut route`

use crate::options::{Global, Patience, Reach};
use crate::output;
use anyhow::{Context, Result};
use std::fmt::Write;
use tautline::{Options, Pattern, Subscriber};
use tautline_protocol::printable::Printable;

#[derive(clap::Args)]
pub struct Args {
    path: Pattern,
    #[command(flatten)]
    reach: Reach,
    #[command(flatten)]
    patience: Patience,
}

pub fn run(global: &Global, args: &Args) -> Result<()> {
    let (subscriber, _) = Subscriber::new(&args.reach.config(global)?)?;
    let subscription =
        subscriber.subscribe_with(&args.path, Options::default().once(true).conflate(true))?;
    let reached = subscription.established().wait_timeout(args.patience.timeout);
    let publishers = subscriber.publishers(&args.path).wait_timeout(args.patience.timeout);
    let mut out = String::new();
    for publisher in publishers.with_context(|| args.path.to_string())? {
        writeln!(out, "publisher {:016x}, key {}", publisher.id, publisher.key)?;
        for (route, address) in &publisher.routes {
            writeln!(out, "  offers {route:<6} {}", Printable(address))?;
        }
        if let Some((route, address)) =
            publisher.routes.iter().find(|(route, _)| Some(*route) == publisher.in_use)
        {
            let sealing = publisher
                .cipher
                .map_or("not sealed".into(), |cipher| format!("sealed with {cipher}"));
            let beyond = if *route == tautline::Route::Broker { " <- publisher" } else { "" };
            writeln!(out, "  in use {route:<6} here -> {}{beyond}, {sealing}", Printable(address))?;
        }
    }
    output::print(&out)?;
    reached.with_context(|| args.path.to_string())
}
