//! The long checks: simulation, chaos, limits, fuzzing and a sanitizer.

use crate::install;
use anyhow::{Context, Result};
use xtask::shell::{self, command, read, run};

/// Each simulated replica leaks a little, so a process runs no more seeds than this.
const SEEDS_PER_PROCESS: u64 = 2000;

/// `seeds` is a count, or `FROM..TO`.
pub fn simulate(seeds: &str) -> Result<()> {
    let (from, to) = seeds.split_once("..").unwrap_or(("0", seeds));
    let (from, to): (u64, u64) = from
        .parse()
        .and_then(|from| Ok((from, to.parse()?)))
        .context("give a number of seeds, or FROM..TO")?;
    (from..to).step_by(SEEDS_PER_PROCESS as usize).try_for_each(|start| {
        run(command("cargo test --locked --test simulation -- --nocapture")
            .env("SEEDS", format!("{start}..{}", to.min(start + SEEDS_PER_PROCESS))))
    })
}

pub fn models() -> Result<()> {
    run(&mut command("cargo test --locked --package tautline-session --features loom --lib models"))
}

pub fn chaos(minutes: &str) -> Result<()> {
    let seconds = minutes.parse::<f64>().context("give a number of minutes")? * 60.0;
    crate::test(
        &["chaos", "--nocapture"].map(Into::into),
        Some(("TAUT_CHAOS_SECONDS", format!("{seconds:.0}").into())),
    )
}

/// One at a time, since some take most of a host's memory.
pub fn limits(filter: &str) -> Result<()> {
    run(command("cargo test --locked --profile limits --test system")
        .args(["--", "--test-threads=1", "--nocapture", &format!("limits::{filter}")])
        .env("TAUT_FULL_SIZE", "1"))
}

/// The values' decoder has `unsafe` code that a sanitizer can check. The other targets run faster without.
pub fn fuzz(seconds: &str, chosen: &[String]) -> Result<()> {
    install::packages(&["g++"])?;
    let tools = shell::target().join("tools");
    let cargo = |words: &str| {
        let mut cargo = command(&format!("cargo fuzz {words}"));
        cargo
            .env("PATH", format!("{}:{}", tools.join("bin").display(), shell::search_path()))
            .env("CARGO_TARGET_DIR", shell::target().join("fuzz"));
        cargo
    };
    if read(&mut cargo("--version")).is_err() {
        run(command("cargo install cargo-fuzz --locked --debug --root").arg(&tools))?;
    }
    let all = read(&mut cargo("list"))?;
    let targets: Vec<_> = if chosen.is_empty() {
        all.lines().collect()
    } else {
        chosen.iter().map(String::as_str).collect()
    };
    targets.into_iter().try_for_each(|target| {
        let sanitizer = if target == "values" { "address" } else { "none" };
        run(cargo(&format!("run --sanitizer {sanitizer} --codegen-units 16 {target} -- -max_total_time={seconds} -malloc_limit_mb=64 -timeout=10 -verbosity=0 -print_final_stats=1")).env("RUSTC_BOOTSTRAP", "1"))
    })
}

pub fn sanitize() -> Result<()> {
    let mut cargo = command(
        "cargo test --locked --package tautline --package tautline-session --lib --target host-tuple",
    );
    run(cargo
        .env("RUSTC_BOOTSTRAP", "1")
        .env("RUSTFLAGS", "-Zsanitizer=address")
        .env("CARGO_TARGET_DIR", shell::target().join("sanitized")))
}
