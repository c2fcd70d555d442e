//! `cargo xtask compare`: Tautline and its peers in turn, and the tables and charts of the manual.

mod charts;
mod grid;
mod runs;
mod sections;

use crate::install;
use anyhow::{Context, Result, ensure};
use grid::Bench;
use xtask::shell::{self, command, run};

const PAGE: &str = "docs/performance.md";

/// `words` are the sections to run, or none for all, and `--rounds N` and `--seconds N`.
pub fn run_all(mut words: &[String]) -> Result<()> {
    let (mut rounds, mut seconds, mut chosen) = (3, 1.0, Vec::new());
    while let Some((word, rest)) = words.split_first() {
        let value = || rest.first().with_context(|| format!("{word} needs a number"));
        match word.as_str() {
            "--rounds" => {
                rounds = value()?.parse::<std::num::NonZero<usize>>().context("--rounds")?.get()
            }
            "--seconds" => seconds = value()?.parse().context("--seconds")?,
            name => chosen.push(name),
        }
        words = &rest[usize::from(word.starts_with("--")).min(rest.len())..];
    }
    let names = sections::ALL.map(|(name, _)| name);
    ensure!(
        chosen.iter().all(|name| names.contains(name)),
        "the sections are: {}",
        names.join(" ")
    );

    install::packages(
        &[install::KERBEROS, &["g++", "haproxy", "nats-server", "iproute2", "ethtool"]].concat(),
    )?;
    run(&mut command("cargo build --locked --release --features kerberos"))?;
    run(&mut peers("build --release --locked"))?;
    let mut bench = Bench::new(rounds, seconds)?;
    for (name, section) in
        sections::ALL.into_iter().filter(|(name, _)| chosen.is_empty() || chosen.contains(name))
    {
        let text = section(&mut bench).with_context(|| format!("in the section `{name}`"))?;
        println!("\n## {name}\n\n{text}");
        write_section(name, &text)?;
    }
    write_section(
        "machine",
        &format!(
            "{}. Each figure is the median of {rounds} runs of {seconds} s, with their range.\n",
            bench.machine
        ),
    )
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
    let (file, marks) =
        (shell::project().join(PAGE), [format!("<!-- {name} -->\n"), format!("<!-- /{name} -->")]);
    let page = std::fs::read_to_string(&file).context(PAGE)?;
    let parts = page
        .split_once(&marks[0])
        .and_then(|(before, rest)| Some((before, rest.split_once(&marks[1])?.1)));
    let (before, after) = parts.with_context(|| format!("{PAGE} has no marks for `{name}`"))?;
    Ok(std::fs::write(file, format!("{before}{}{text}{}{after}", marks[0], marks[1]))?)
}
