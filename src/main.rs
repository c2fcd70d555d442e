//! The `taut` command.

mod bench;
mod broker;
mod child;
mod config;
mod connect;
mod control;
mod demo;
mod doctor;
mod edge;
mod expose;
mod get;
mod init;
mod interrupt;
mod key;
mod log;
mod ls;
mod manual;
mod members;
mod options;
mod output;
mod permissions;
mod publish;
mod relay;
mod route;
mod server;
mod subscribe;
mod top;
mod write;

use clap::{Parser, Subcommand};
use options::Global;
use std::process::ExitCode;

/// Publish values under paths, and subscribe to them from anywhere.
#[derive(Parser)]
#[command(name = "taut", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

#[derive(Subcommand)]
enum Command {
    /// Show values flowing, and what they cost. It starts all that it needs and ends by itself
    Demo(demo::Args),
    /// Publish the lines of standard input, or one value
    Pub(publish::Args),
    /// Print every change of some paths
    Sub(subscribe::Args),
    /// Print current values and exit
    Get(get::Args),
    /// Write a value to a path's publisher, and print its reply
    Write(write::Args),
    /// List the children of a path, or the matches of a pattern
    Ls(ls::Args),
    /// Show a path's publishers, the routes that they offer, and the one in use
    Route(route::Args),
    /// Watch the namespace, the members and slow subscribers in the terminal
    Top(top::Args),
    /// Check this host, the control plane and the way to a path, and say how to mend what fails
    Doctor(doctor::Args),
    /// List the servers of the cluster
    Members(members::Args),
    /// Run the control plane, which holds names, permissions and membership
    Control(control::Args),
    /// Run an edge, which fans values out and lets scripts and browsers in
    Edge(edge::Args),
    /// Run a broker, which joins callers to listeners behind NAT
    Broker(broker::Args),
    /// Run a relay, which forwards UDP between nodes that cannot yet reach each other
    Relay(relay::Args),
    /// Offer a local TCP service through a broker
    Expose(expose::Args),
    /// Reach an exposed service, on standard input and output or on a local port
    Connect(connect::Args),
    /// Write a secure set-up: keys, settings and permissions
    Init(init::Args),
    /// Make and show keys
    #[command(subcommand)]
    Key(key::Command),
    /// Examine a settings file
    #[command(subcommand)]
    Config(config::Command),
    /// Examine a permissions file
    #[command(subcommand)]
    Permissions(permissions::Command),
    /// Measure a workload
    #[command(subcommand)]
    Bench(bench::Workload),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    #[command(hide = true)]
    Manual { folder: std::path::PathBuf },
}

fn main() -> ExitCode {
    let Cli { command, global } = Cli::parse();
    interrupt::spare_refresh_tokens();
    let result = global
        .prepare_process(matches!(
            command,
            Command::Control(_) | Command::Broker(_) | Command::Relay(_) | Command::Edge(_)
        ))
        .and_then(|()| match command {
            Command::Demo(args) => demo::run(&global, &args),
            Command::Pub(args) => publish::run(&global, args),
            Command::Sub(args) => subscribe::run(&global, &args),
            Command::Get(args) => get::run(&global, &args),
            Command::Write(args) => write::run(&global, &args),
            Command::Ls(args) => ls::run(&global, &args),
            Command::Route(args) => route::run(&global, &args),
            Command::Members(args) => members::run(&global, &args),
            Command::Control(args) => control::run(&global, args),
            Command::Edge(args) => edge::run(&global, args),
            Command::Broker(args) => broker::run(&global, &args),
            Command::Relay(args) => relay::run(&global, args),
            Command::Expose(args) => expose::run(&global, &args),
            Command::Connect(args) => connect::run(&global, &args),
            Command::Top(args) => top::run(&global, &args),
            Command::Doctor(args) => doctor::run(&global, &args),
            Command::Config(command) => config::run(&global, &command),
            Command::Completions { shell } => manual::print_completions(shell),
            Command::Manual { folder } => manual::write_pages(&folder),
            Command::Init(args) => init::run(&args),
            Command::Key(command) => key::run(&global, &command),
            Command::Permissions(command) => permissions::run(&global, &command),
            Command::Bench(workload) => bench::run(&global, &workload),
        });
    output::exit_code(result)
}
