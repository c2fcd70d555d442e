//! `taut completions`, and the man pages of a package.

use crate::{Cli, output};
use anyhow::{Context, Result};
use clap::CommandFactory;
use std::path::Path;

pub fn print_completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "taut", &mut script);
    output::print(&String::from_utf8(script)?)
}

pub fn write_pages(folder: &Path) -> Result<()> {
    clap_mangen::generate_to(Cli::command(), folder)
        .with_context(|| format!("cannot write to {}", folder.display()))
}
