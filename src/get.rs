//! `taut get`

use crate::options::{Global, Patience, Printing, Reach};
use crate::output::{self, Reported, note};
use ahash::AHashSet;
use anyhow::Result;
use std::time::Instant;
use tautline::{ErrorKind, Options, Pattern, Subscriber};

#[derive(clap::Args)]
pub struct Args {
    /// Paths, in which * is one segment and a final ** is any depth
    #[arg(required = true, value_name = "PATTERN")]
    patterns: Vec<Pattern>,
    #[command(flatten)]
    printing: Printing,
    #[command(flatten)]
    reach: Reach,
    #[command(flatten)]
    patience: Patience,
}

pub fn run(global: &Global, args: &Args) -> Result<()> {
    let (subscriber, _) = Subscriber::new(&args.reach.config(global)?)?;
    let (options, deadline) =
        (Options::default().once(true).conflate(true), Instant::now() + args.patience.timeout);
    let subscribed =
        args.patterns.iter().map(|pattern| subscriber.subscribe_with(pattern, options));
    let (mut printed, mut failed, mut out) = (AHashSet::new(), false, String::new());
    for (pattern, subscription) in
        args.patterns.iter().zip(subscribed.collect::<Result<Vec<_>, _>>()?)
    {
        let established = subscription
            .established()
            .wait_timeout(deadline.saturating_duration_since(Instant::now()));
        let values = subscription.stamped_values();
        match established {
            Ok(()) if values.is_empty() => note(format_args!("{pattern}: nobody publishes it")),
            Ok(()) => {}
            Err(cause) => {
                note(format_args!("{pattern}: {cause}"));
                failed |= cause.kind() != ErrorKind::NotFound;
            }
        }
        for last in values.into_iter().filter(|last| printed.insert(last.path.clone())) {
            args.printing.write(&mut out, &last.path, &last.value, last.time.zip(last.position));
        }
        output::print(&std::mem::take(&mut out))?;
    }
    if failed || printed.is_empty() { Err(Reported.into()) } else { Ok(()) }
}
