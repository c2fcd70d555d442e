//! `cargo xtask compare`: Tautline and its peers in turn, and the tables and charts of the manual.

mod aeron;
mod charts;
mod grid;
mod runs;
mod sections;
mod speed;

use crate::install;
use anyhow::{Context, Result, ensure};
use grid::Bench;
use std::num::NonZero;
use std::time::Instant;
use xtask::shell::{self, command, run};

const PAGE: &str = "docs/performance.md";

/// `words` are the sections to run, or none for all, and `--rounds N` and `--seconds N`.
pub fn run_all(words: &[String]) -> Result<()> {
    let mut rounds = 3;
    let mut seconds = 1.0;
    let mut chosen = Vec::new();
    let mut words = words.iter();
    while let Some(word) = words.next() {
        let mut value = || words.next().with_context(|| format!("{word} needs a number"));
        match word.as_str() {
            "--rounds" => rounds = value()?.parse::<NonZero<usize>>().context("--rounds")?.get(),
            "--seconds" => seconds = value()?.parse().context("--seconds")?,
            "speed" => chosen.extend(sections::SPEED.map(|(name, _)| name)),
            name => chosen.push(name),
        }
    }
    let mut sections = [&sections::SPEED[..], &sections::OTHERS].concat();
    let names: Vec<_> = sections.iter().map(|(name, _)| *name).collect();
    ensure!(
        chosen.iter().all(|name| names.contains(name)),
        "the sections are: {}; `speed` stands for the first six",
        names.join(" ")
    );
    sections.retain(|(name, _)| chosen.is_empty() || chosen.contains(name));

    build()?;
    let mut bench = Bench::new(rounds, seconds)?;
    for (name, section) in sections {
        let start = Instant::now();
        let tables = section(&mut bench).with_context(|| format!("in the section `{name}`"))?;
        // Sections can be run apart, so each says how it was measured.
        let text = format!(
            "{tables}\n`cargo xtask compare {name} --rounds {rounds} --seconds {seconds}` on {}.\n",
            bench.machine
        );
        println!("\n## {name}, in {} s\n\n{text}", start.elapsed().as_secs());
        write_section(name, &text)?;
    }
    Ok(())
}

fn build() -> Result<()> {
    let others = ["g++", "haproxy", "nats-server", "iproute2", "ethtool", "uuid-dev"];
    install::packages(&[install::KERBEROS, &others].concat())?;
    run(peers("rustc --release --locked --features aeron -- -L").arg(aeron::library()?))?;
    run(&mut command("cargo build --locked --release --features kerberos"))
}

/// Cargo, for the peers' own workspace.
pub fn peers(words: &str) -> std::process::Command {
    let mut cargo = command(&format!("cargo {words}"));
    cargo
        .current_dir(shell::project().join("benches/peers"))
        .env("CARGO_TARGET_DIR", shell::target().join("peers"));
    cargo
}

/// Replaces what lies between a section's two marks.
fn write_section(name: &str, text: &str) -> Result<()> {
    let file = shell::project().join(PAGE);
    let marks = [format!("<!-- {name} -->\n"), format!("<!-- /{name} -->")];
    let page = std::fs::read_to_string(&file).context(PAGE)?;
    let parts = page
        .split_once(&marks[0])
        .and_then(|(before, rest)| Some((before, rest.split_once(&marks[1])?.1)));
    let (before, after) = parts.with_context(|| format!("{PAGE} has no marks for `{name}`"))?;
    Ok(std::fs::write(file, format!("{before}{}{text}{}{after}", marks[0], marks[1]))?)
}
