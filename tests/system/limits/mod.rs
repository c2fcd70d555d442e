//! The limits of `docs/limits.md`, each tried under a cap on memory and time.
//!
//! The largest take minutes and gigabytes to reach. Their tests go all the way with
//! `TAUT_FULL_SIZE`, which `cargo xtask limits` sets, and otherwise part of it or to a lower setting.

mod broker;
mod control;
mod data;
mod edge;
mod edge_web;
mod publisher;
mod relay;
mod shares;
mod subscriber;

use crate::harness::raw::{Raw, encoded};
use crate::harness::{PATIENCE, Process, Site};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::io::Read;
use std::process::Command;
use std::time::{Duration, Instant};
use tautline::{Driver, Options, Subscriber, Subscription};
use tautline_protocol::message::session::{Ask, Subscribe, Tell, ToPublisher, ToSubscriber, Write};

const CAPPED: &str = "TAUT_TEST_CAPPED";

fn size<T>(short: T, full: T) -> T {
    if std::env::var_os("TAUT_FULL_SIZE").is_some() { full } else { short }
}

/// Runs the calling test in a process of its own, so that the library is under the cap too. Each
/// process that it starts gets as much, unless it is [capped](Process::capped) anew.
fn within(mib: u64, test: impl FnOnce()) {
    let set = |resource, current: Option<u64>| {
        let maximum = getrlimit(resource).maximum;
        setrlimit(resource, Rlimit { current: current.or(maximum), maximum }).unwrap();
    };
    if std::env::var_os(CAPPED).is_some() {
        set(Resource::Data, Some(mib << 20));
        set(Resource::Nofile, None);
        return test();
    }
    let name = std::thread::current().name().unwrap().to_owned();
    let (start, allowed) = (Instant::now(), Duration::from_secs(size(180, 600)));
    let mut command = Command::new(std::env::current_exe().unwrap());
    let child = Process::start(command.args([&name, "--exact", "--nocapture"]).env(CAPPED, "1"));
    let ended = child.wait_for(allowed);
    assert!(ended.out.concat().contains(" 1 passed"), "{}", ended.err);
    println!("{:.1?} {}", start.elapsed(), ended.err);
}

/// Prints the most memory that a process has held, or without one this process.
fn report(who: &str, process: Option<&Process>) {
    let id = process.map_or(std::process::id(), Process::id);
    eprint!("{who} {} MiB; ", crate::harness::kib(id, "VmHWM") >> 10);
}

/// `settings` are in `limits.toml`, and the control plane has them.
fn site(settings: &str) -> (Site, Process) {
    let mut site = Site::new(Driver::Auto);
    site.write("limits.toml", settings);
    // A raw client renews nothing.
    let control = site.start_control("--config limits.toml --lease 1h");
    (site, control)
}

fn once(subscriber: &Subscriber, pattern: &str) -> tautline::Result<Subscription> {
    let subscription = subscriber.subscribe_with(pattern, Options::default().once(true))?;
    subscription.established().wait_timeout(PATIENCE).map(|()| subscription)
}

fn session(site: &Site, client: &str, path: &str) -> Raw {
    Raw::session(site, client, &Raw::control(site, client).resolve(path).offers[0])
}

fn subscribe(request: u64, pattern: String) -> Vec<u8> {
    encoded(&ToPublisher::from(Ask::Subscribe(Subscribe { request, pattern, conflate: false })))
}

/// A write of `length` bytes.
fn write(path: &str, length: usize) -> Vec<u8> {
    let mut value = Vec::new();
    tautline_protocol::value::encode(&mut value, &vec![0u8; length]).unwrap();
    encoded(&ToPublisher::from(Ask::Write(Write { request: 1, path: path.into(), value })))
}

/// The reason of the next refusal, be it of a request or of the session.
fn refusal(session: &mut Raw) -> String {
    let refusal = |message: ToSubscriber| match message.tell? {
        Tell::Subscribed(answer) | Tell::Reply(answer) => answer.refusal,
        Tell::Refused(refusal) => Some(refusal),
        _ => None,
    };
    let deadline = Instant::now() + PATIENCE;
    let mut messages = std::iter::from_fn(|| session.next().filter(|_| Instant::now() < deadline));
    messages.find_map(refusal).expect("nothing was refused").reason
}

/// A path of nearly the greatest length.
fn long_path(root: &str, number: impl std::fmt::Display) -> String {
    format!("{root}/{number}{}", "x".repeat(4070))
}

/// The wildcard that takes the most memory for its length.
fn deep_wildcard(number: impl std::fmt::Display) -> String {
    format!("/{number}{}", "/*".repeat(127))
}

#[track_caller]
fn assert_is_closed(mut socket: &std::net::TcpStream) {
    let ending = socket.read_to_end(&mut Vec::new());
    assert!(!ending.is_err_and(|cause| cause.kind() == std::io::ErrorKind::WouldBlock));
}

#[track_caller]
fn assert_holds(text: impl ToString, part: &str) {
    assert!(text.to_string().contains(part), "no `{part}` in `{}`", text.to_string());
}
