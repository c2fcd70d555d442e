//! Building the XDP program, and checking that the committed object is not stale.

use crate::install;
use anyhow::{Context, Result, ensure};
use std::path::PathBuf;
use std::process::Command;
use xtask::shell::{self, command, read, run};

const LINKER: &str =
    "bpf-linker --version 0.13.0 --locked --debug --no-default-features --features llvm-22";
const STAMP: &str = "ebpf-programs/forwarder.sources";

/// A digest of each file that goes into the object.
fn sources() -> Result<String> {
    let files =
        "find src forwarder/src forwarder/Cargo.toml -type f | LC_ALL=C sort | xargs sha256sum";
    read(command("sh -ec").arg(files).current_dir(shell::project().join("ebpf-programs")))
}

/// A cargo that can build `core`: rustup's nightly if it has the source, or else Debian's.
fn cargo() -> Result<Command> {
    let tools = shell::target().join("tools");
    let has_nightly = read(&mut command("rustup +nightly component list --installed"))
        .is_ok_and(|list| list.contains("rust-src"));
    if !has_nightly {
        install::packages(&["rustc-web", "cargo-web", "rust-web-src", "rust-web-clippy"])?;
    }
    let path = std::env::var("PATH")?;
    if !tools.join("bin/bpf-linker").exists() && !shell::has_program("bpf-linker") {
        install::packages(&["llvm-22-dev"])?;
        let llvm = read(&mut command("llvm-config-22 --bindir"))?;
        run(command(&format!("cargo install {LINKER} --root"))
            .arg(&tools)
            .env("PATH", format!("{}:{path}", llvm.trim())))?;
    }
    let mut cargo =
        command(if has_nightly { "rustup run nightly cargo" } else { "/usr/bin/cargo" });
    cargo.env(
        "PATH",
        format!(
            "{}:{}{path}",
            tools.join("bin").display(),
            if has_nightly { "" } else { "/usr/bin:" }
        ),
    );
    cargo
        .env("RUSTC_BOOTSTRAP", "1")
        .env("CARGO_TARGET_DIR", shell::target().join("ebpf"))
        .env_remove("RUSTC")
        .env_remove("CARGO");
    cargo.current_dir(shell::project().join("ebpf-programs/forwarder"));
    Ok(cargo)
}

const FOR_BPF: [&str; 5] =
    ["--release", "--locked", "--target=bpfel-unknown-none", "-Z", "build-std=core"];

/// Gives the new object, which is not yet the committed one.
pub fn build() -> Result<PathBuf> {
    run(cargo()?.arg("build").args(FOR_BPF))?;
    Ok(shell::target().join("ebpf/bpfel-unknown-none/release/forwarder"))
}

pub fn commit() -> Result<()> {
    std::fs::write(shell::project().join("ebpf-programs/forwarder.o"), std::fs::read(build()?)?)?;
    Ok(std::fs::write(shell::project().join(STAMP), sources()?)?)
}

pub fn lint() -> Result<()> {
    let stamp = std::fs::read_to_string(shell::project().join(STAMP)).context(STAMP)?;
    ensure!(
        stamp == sources()?,
        "ebpf-programs/forwarder.o is stale; run `cargo xtask ebpf` and commit the result"
    );
    run(&mut command("cargo fmt --check --manifest-path ebpf-programs/forwarder/Cargo.toml"))?;
    run(cargo()?.arg("clippy").args(FOR_BPF).args(["--", "-D", "warnings"]))
}
