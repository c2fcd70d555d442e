//! `taut key`

use crate::options::Global;
use crate::output;
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};
use tautline_identity::files;
use tautline_protocol::key::{PublicKey, SecretKey};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a new key to a file that only its owner may use, and print its public half
    #[command(visible_alias = "generate")]
    New { file: PathBuf },
    /// Read a password from standard input, and print its hash for the permissions file
    Password,
    /// Print the public half of a key
    Show {
        /// [default: identity.key_file of the settings]
        file: Option<PathBuf>,
    },
}

pub fn run(global: &Global, command: &Command) -> Result<()> {
    let key = match command {
        Command::Password => return hash_password(),
        Command::New { file } => create(file)?,
        Command::Show { file: Some(file) } => files::read_key(file)?.public(),
        Command::Show { file: None } => {
            let file = global
                .settings()?
                .identity
                .key_file
                .context("name a key file, or settings that have one with --config")?;
            files::read_key(&file)?.public()
        }
    };
    output::print(&format!("{key}\n"))
}

pub fn create(file: &Path) -> Result<PublicKey> {
    let key = SecretKey::generate();
    files::create(file, &key.to_text(), true)?;
    Ok(key.public())
}

fn hash_password() -> Result<()> {
    let line = std::io::stdin().lines().next().transpose()?.filter(|line| !line.is_empty());
    output::print(&format!(
        "{}\n",
        tautline_control::hash_password(&line.context("no password came on standard input")?)?
    ))
}
