//! The `taut` of the last release, built from the project's history, for the tests of compatibility.

use crate::shell::{self, command, run};
use anyhow::{Context, Result};
use std::path::PathBuf;

/// Version 1 of the wire protocol.
const COMMIT: &str = "b4e7546";

pub fn binary() -> PathBuf {
    shell::target().join("released").join(format!("taut-{COMMIT}"))
}

/// Does nothing if it has been built before.
pub fn build() -> Result<()> {
    if binary().is_file() {
        return Ok(());
    }
    let source = tempfile::tempdir()?;
    let archive = source.path().join("source.tar");
    run(command(&format!("git archive {COMMIT} --output")).arg(&archive))
        .context("the release is built from the history, so this needs a full clone")?;
    run(command("tar -xf").arg(&archive).current_dir(source.path()))?;
    let target = source.path().join("target");
    run(command("cargo build --locked --bin taut --config profile.dev.debug=false")
        .current_dir(source.path())
        .env("CARGO_TARGET_DIR", &target))?;
    std::fs::create_dir_all(shell::target().join("released"))?;
    let partial = binary().with_extension("partial");
    std::fs::copy(target.join("debug/taut"), &partial)?;
    Ok(std::fs::rename(partial, binary())?)
}
