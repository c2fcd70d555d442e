//! `cargo xtask`: the tasks that need more than one cargo command.

mod api;
mod checks;
mod compare;
mod ebpf;
mod install;
mod kernels;
mod package;

use anyhow::{Context, Result};
use std::process::{Command, ExitCode};
use xtask::realm::Realm;
use xtask::shell::{command, run};

const USAGE: &str = "usage: cargo xtask TASK

  test [FILTER…]   install what the tests need, and run them all
  kernels [FILTER…]
                   run the tests that depend on the kernel on Linux 6.1 and 6.12, in QEMU
  lint             check formatting, clippy, the documentation, the JavaScript and the Python
  lint extras      the same for the peers, whose libraries take minutes
  prepare          install what a build with Kerberos needs
  compare [SECTION…] [--rounds N] [--seconds N]
                   measure Tautline beside its peers, and write those sections of
                   docs/performance.md; `speed` stands for the first six
  simulate SEEDS   run the simulation for a number of seeds, or for FROM..TO
  chaos [MINUTES]  kill, freeze and partition a real cluster under a stream
  limits [FILTER]  try every limit at its full size, which takes 10 GiB of memory
  fuzz SECONDS [TARGET…]
                   fuzz each decoder for that long
  models           check the lock-free code under loom
  sanitize         run the library's unit tests under AddressSanitizer
  package          build a .deb
  api              record additions to the public interface
  ebpf             rebuild the committed XDP object
  ebpf test        run the XDP tests on a fresh build, and leave the committed object alone
  realm COMMAND…   run a command with a ticket and a keytab from a throw-away Kerberos realm";

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let result = match arguments.split_first().map(|(task, rest)| (task.as_str(), rest)) {
        Some(("test", filters)) => test(filters, None),
        Some(("kernels", filters)) => kernels::test(filters),
        Some(("ebpf", [])) => ebpf::commit(),
        Some(("ebpf", [word])) if word == "test" => ebpf::build().and_then(|object| {
            test(&["xdp".into()], Some(("TAUT_TEST_XDP_OBJECT", object.into())))
        }),
        Some(("lint", [])) => lint(),
        Some(("lint", [word])) if word == "extras" => lint_extras(),
        Some(("prepare", [])) => prepare(),
        Some(("simulate", [seeds])) => checks::simulate(seeds),
        Some(("chaos", words @ ([] | [_]))) => {
            checks::chaos(words.first().map_or("1", String::as_str))
        }
        Some(("limits", words @ ([] | [_]))) => {
            checks::limits(words.first().map_or("", String::as_str))
        }
        Some(("fuzz", [seconds, targets @ ..])) => checks::fuzz(seconds, targets),
        Some(("models", [])) => checks::models(),
        Some(("sanitize", [])) => checks::sanitize(),
        Some(("package", [])) => package::build(),
        Some(("api", [])) => api::record(),
        Some(("compare", words)) => compare::run_all(words),
        Some(("realm", words @ [_, ..])) => in_realm(words),
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    if let Err(cause) = result {
        eprintln!("xtask: {cause:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

/// The tests that need more than Rust are marked `ignore`, so that plain `cargo test` passes anywhere.
fn test(filters: &[String], variable: Option<(&str, std::ffi::OsString)>) -> Result<()> {
    install::packages(
        &[
            install::KERBEROS,
            &["libfaketime", "iproute2", "nftables", "conntrack", "tcpdump", "curl", "ethtool"],
            &["chromium", "openssl", "prometheus", "python3-websockets", "tmux"],
            &["acl", "nginx-light", "tinyproxy-bin", "util-linux"],
        ]
        .concat(),
    )?;
    install::node_modules()?;
    xtask::released::build()?;
    if filters.is_empty() {
        checks::models()?;
    }
    // Cargo stops at the first test program that fails, so the failure's report ends the log.
    let mut cargo = command("cargo test --locked --workspace --features kerberos");
    cargo.envs(variable);
    if !xtask::shell::is_root() {
        // Only the test programs run as root, for their network namespaces. The build does not.
        cargo.args(["--config", "target.'cfg(unix)'.runner = ['sudo', '-E']"]);
    }
    // Most tests wait rather than compute.
    run(cargo.args(["--", "--include-ignored", "--test-threads=4"]).args(filters))
}

fn lint() -> Result<()> {
    install::packages(&[install::KERBEROS, &["flake8", "mypy", "python3-websockets"]].concat())?;
    let tools = install::node_modules()?;
    run(&mut command("cargo fmt --all --check"))?;
    ebpf::lint()?;
    run(&mut command("cargo check --locked --package tautline"))?;
    run(&mut command("cargo check --locked --workspace"))?;
    run(&mut command(
        "cargo clippy --locked --workspace --all-targets --features kerberos -- -D warnings",
    ))?;
    run(&mut command(
        "cargo clippy --locked --package tautline-session --all-targets --features loom -- -D warnings",
    ))?;
    run(&mut command("cargo fmt --check --manifest-path fuzz/Cargo.toml"))?;
    // It reuses the checks above. Nothing is linked, so libFuzzer's C++ need not be built.
    run(command("cargo clippy --locked --manifest-path fuzz/Cargo.toml -- -D warnings")
        .env("CUSTOM_LIBFUZZER_PATH", "./libunused.a")
        .env("CARGO_TARGET_DIR", xtask::shell::target()))?;
    api::check()?;
    for tool in ["eslint", "tsc"] {
        run(Command::new(tools.join(tool)).current_dir(xtask::shell::project()))?;
    }
    // Debian's Python is the one that has Debian's packages.
    run(&mut command("/usr/bin/python3 -m flake8 --max-line-length 100 examples"))?;
    run(&mut command("/usr/bin/python3 -m mypy --strict --cache-dir /dev/null examples"))
}

fn prepare() -> Result<()> {
    install::packages(install::KERBEROS)
}

fn lint_extras() -> Result<()> {
    prepare()?;
    run(&mut compare::peers("fmt --check"))?;
    // A check links nothing, so ZeroMQ's C++ and Aeron need not be built.
    let no_zmq = format!("target.{}.zmq.rustc-link-lib=[]", install::host()?);
    run(compare::peers(
        "clippy --locked --features aeron --config profile.dev.debug=false --config",
    )
    .args([&no_zmq, "--", "-D", "warnings"]))
}

fn in_realm(words: &[String]) -> Result<()> {
    install::packages(install::KERBEROS)?;
    let realm = Realm::start(&["user"], &["taut/localhost"]).context("cannot start the realm")?;
    run(command(&words[0])
        .args(&words[1..])
        .current_dir(std::env::current_dir()?)
        .envs(realm.environment("user")))
}
