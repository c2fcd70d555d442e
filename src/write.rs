//! `taut write`

use crate::options::{self, Global, Lines, Patience, Reach};
use crate::output::{self, Reported};
use anyhow::{Context, Result};
use tautline::{Path, Subscriber, Value};
use tautline_protocol::text::Type;

#[derive(clap::Args)]
pub struct Args {
    path: Path,
    #[arg(allow_hyphen_values = true)]
    value: String,
    /// The type of VALUE. Without it, VALUE is read as JSON or else as a string
    #[arg(long = "type", value_name = "TYPE")]
    kind: Option<Type>,
    #[command(flatten)]
    lines: Lines,
    #[command(flatten)]
    reach: Reach,
    #[command(flatten)]
    patience: Patience,
}

pub fn run(global: &Global, args: &Args) -> Result<()> {
    let (value, mut line) = (options::value(&args.value, args.kind), String::new());
    let (subscriber, _) = Subscriber::new(&args.reach.config(global)?)?;
    let reply = subscriber.write(&args.path, value).wait_timeout(args.patience.timeout);
    let reply = reply.with_context(|| format!("cannot write to {}", args.path))?;
    args.lines.format().write_value(&mut line, &args.path, &reply);
    output::print(&line)?;
    if let Value::Error(_) = reply { Err(Reported.into()) } else { Ok(()) }
}
