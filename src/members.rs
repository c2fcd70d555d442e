//! `taut members`

use crate::options::{Global, Patience};
use crate::output;
use anyhow::Result;
use tautline::{Member, Subscriber};
use tautline_protocol::printable::Printable;

#[derive(clap::Args)]
pub struct Args {
    /// One JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    patience: Patience,
}

pub fn run(global: &Global, args: &Args) -> Result<()> {
    let (subscriber, _) = Subscriber::new(&global.config()?)?;
    let line = |Member { role, address, key, .. }: Member| match args.json {
        true => {
            format!("{}\n", serde_json::json!({ "role": role, "address": address, "key": key }))
        }
        false => format!(
            "{}\n",
            format!(
                "{:<8} {:<22} {key}",
                Printable(&role).to_string(),
                Printable(&address).to_string()
            )
            .trim_end()
        ),
    };
    output::print(
        &subscriber
            .members()
            .wait_timeout(args.patience.timeout)?
            .into_iter()
            .map(line)
            .collect::<String>(),
    )
}
