//! `taut ls`

use crate::options::{Global, Patience};
use crate::output;
use anyhow::{Context, Result};
use tautline::{Pattern, Subscriber};

#[derive(clap::Args)]
pub struct Args {
    #[arg(default_value = "/", value_name = "PATH_OR_PATTERN", value_parser = without_final_slash)]
    pattern: Pattern,
    #[command(flatten)]
    patience: Patience,
}

/// People write a folder as `/market/`.
fn without_final_slash(text: &str) -> Result<Pattern, tautline::PathError> {
    Pattern::new(text.strip_suffix('/').filter(|rest| !rest.is_empty()).unwrap_or(text))
}

pub fn run(global: &Global, args: &Args) -> Result<()> {
    let (subscriber, _) = Subscriber::new(&global.config()?)?;
    let paths = subscriber
        .list(&args.pattern)
        .wait_timeout(args.patience.timeout)
        .with_context(|| args.pattern.to_string())?;
    if paths.is_empty() {
        let nothing =
            if args.pattern.as_path().is_some() { "has no children" } else { "matches nothing" };
        output::note(format_args!("{} {nothing}", args.pattern));
    }
    output::print(&paths.iter().flat_map(|path| [path.as_str(), "\n"]).collect::<String>())
}
