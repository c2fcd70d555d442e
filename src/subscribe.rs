//! `taut sub`

use crate::options::{Global, Printing, Reach};
use crate::output::{self, Reported, note};
use ahash::AHashSet;
use anyhow::Result;
use tautline::{ErrorKind, Event, Options, Pattern, Subscriber};
use tautline_protocol::text::{self, Format};

#[derive(clap::Args)]
pub struct Args {
    /// Paths, in which * is one segment and a final ** is any depth
    #[arg(required = true, value_name = "PATTERN")]
    patterns: Vec<Pattern>,
    /// Exit after this many values
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<u64>,
    /// Skip to the latest value of each path when the output is slow, and never slow a publisher
    #[arg(long)]
    conflate: bool,
    #[command(flatten)]
    printing: Printing,
    #[command(flatten)]
    reach: Reach,
    #[command(flatten)]
    metrics: crate::options::Metrics,
}

pub fn run(global: &Global, args: &Args) -> Result<()> {
    args.metrics.serve(None)?;
    let (subscriber, mut updates) = Subscriber::new(&args.reach.config(global)?)?;
    let options = Options::default().conflate(args.conflate);
    let subscribed =
        args.patterns.iter().map(|pattern| subscriber.subscribe_with(pattern, options));
    let _subscriptions = subscribed.collect::<Result<Vec<_>, _>>()?;
    output::exit_when_unread();

    let (format, mut left, mut out) =
        (args.printing.format(), args.count.unwrap_or(u64::MAX), String::new());
    // If every pattern is refused from the start, waiting will not help.
    let mut hopeful: AHashSet<_> = args.patterns.iter().collect();
    let (mut has_worked, mut unmatched) = (false, hopeful.iter().copied().collect::<Vec<_>>());
    while left > 0 {
        for event in updates.recv()? {
            let (path, kind, message) = match event {
                _ if left == 0 => break,
                Event::Update(update) => {
                    let stamp = update.time().zip(update.position());
                    args.printing.write(&mut out, update.path(), &update.value().to_value(), stamp);
                    (left, has_worked) = (left - 1, true);
                    unmatched.retain(|pattern| !pattern.matches(update.path()));
                    continue;
                }
                Event::Gap { path, cause, .. } => (path, "gap", format!("gap in {path}: {cause}")),
                Event::Unpublished(path) => (path, "unpublished", format!("unpublished {path}")),
                Event::Waiting { pattern, cause, .. } => {
                    unmatched.retain(|other| *other != pattern);
                    let refused = matches!(
                        cause.kind(),
                        ErrorKind::Denied | ErrorKind::Unauthenticated | ErrorKind::Config
                    );
                    if refused && !has_worked && hopeful.remove(pattern) && hopeful.is_empty() {
                        note(format_args!("{pattern}: {cause}"));
                        return Err(Reported.into());
                    }
                    note(format_args!("waiting for {pattern}: {cause}"));
                    continue;
                }
                // An edge takes a pattern whether or not anything matches it.
                Event::Subscribed(pattern) => {
                    let waits = unmatched.extract_if(.., |other| *other == pattern);
                    waits.for_each(|pattern| {
                        note(format_args!("waiting for {pattern}: nobody publishes it"))
                    });
                    continue;
                }
                _ => continue,
            };
            if format == Format::Json {
                text::write_json_event(&mut out, path, kind);
            } else {
                // On a terminal the notice must stand between the right values.
                output::print(&std::mem::take(&mut out))?;
                note(message);
            }
        }
        output::print(&out)?;
        out.clear();
        out.shrink_to(1 << 20);
    }
    Ok(())
}
