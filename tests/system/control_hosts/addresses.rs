//! Names that are missing or move, and the addresses that replicas tell each other.

use super::{address_of, assert_finds};
use crate::harness::hosts::Host;
use crate::harness::{Site, eventually};
use rustix::process::Signal;
use std::time::{Duration, Instant};
use tautline::Driver;

/// Two hosts on one wire, with no default route.
fn two_hosts() -> [Host; 2] {
    let hosts = [Host::new().unwrap(), Host::new().unwrap()];
    hosts[0].wire("eth0 10.9.0.1/24", &hosts[1], "eth0 10.9.0.2/24").unwrap();
    hosts
}

/// Waits until the replica on `host` lists just these.
#[track_caller]
fn await_members(site: &Site, host: &Host, expected: &[&str]) {
    eventually("the members are right", || {
        let lines = site.spawn_on(host, "members --control 127.0.0.1:5001").wait().out;
        lines
            .iter()
            .map(|line| line.split_whitespace().nth(1).unwrap())
            .eq(expected.iter().copied())
    });
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn replicas_tell_their_real_addresses_on_debian_and_follow_changes() {
    let hosts = two_hosts();
    let sites = [Site::new(Driver::Auto), Site::new(Driver::Auto)];
    sites[0].set_names("127.0.1.1 ctl1");
    sites[1].set_names("127.0.1.1 ctl2");
    let words = "control --insecure --listen 0.0.0.0:5001 --seeds ctl1:5001,ctl2:5001";
    let replicas = [0, 1].map(|n| sites[n].spawn_with_names(Some(&hosts[n]), words));
    let site = &sites[0];
    replicas[0].says("cannot look up a seed");
    await_members(site, &hosts[0], &["10.9.0.1:5001"]);

    let appeared = Instant::now();
    site.set_names("127.0.1.1 ctl1\n10.9.0.2 ctl2");
    for host in &hosts {
        await_members(site, host, &["10.9.0.1:5001", "10.9.0.2:5001"]);
    }
    assert!(appeared.elapsed() < Duration::from_secs(30));
    let doctor = || site.spawn_on(&hosts[1], "doctor --control 10.9.0.2:5001").wait();
    assert_finds(doctor(), 0, "ok members 2");

    hosts[0].run("ip address flush eth0; ip address add 10.9.0.7/24 dev eth0").unwrap();
    for host in &hosts {
        await_members(site, host, &["10.9.0.2:5001", "10.9.0.7:5001"]);
    }
    replicas[1].says("the replica at 10.9.0.1:5001 no longer answers");
    assert!(!replicas.iter().any(|replica| replica.has_said("127.0.")));
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn the_doctor_fails_a_member_that_others_cannot_reach() {
    let [near, far] = two_hosts();
    let mut site = Site::new(Driver::Auto);
    site.control = "10.9.0.2:5001".into();
    let _control = site.serve_on(&far, "control --insecure --listen 0.0.0.0:5001");
    for (role, address, finding) in [
        ("broker", "127.0.0.1:6000", "which is loopback"),
        ("edge", "10.8.0.1:6001", "which cannot be reached"),
        ("relay --xdp off", "10.9.0.2:6002", "which cannot be reached"),
    ] {
        let words = format!("{role} --insecure --listen 10.9.0.2:0 --advertise {address}");
        let _server = site.serve_on(&far, &words);
        let doctor = site.spawn_on(&near, "doctor").wait();
        assert_finds(doctor, 1, &format!("advertises {address}, {finding}"));
    }
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn the_doctor_does_not_wait_for_an_address_that_swallows_packets() {
    let [near, far] = two_hosts();
    far.run("ip address add 10.9.0.200/24 dev eth0").unwrap();
    let site = Site::new(Driver::Auto);
    let _control = site.serve_on(&far, "control --insecure --listen 10.9.0.200:5001");
    let mut names = String::new();
    // Six of them, so that waiting for each would take far longer than a busy host does.
    for n in 10..16 {
        near.run(&format!("ip neighbour add 10.9.0.{n} lladdr 02:00:00:00:00:01 dev eth0"))
            .unwrap();
        names += &format!("10.9.0.{n} ctl\n");
    }
    site.set_names(&format!("{names}10.9.0.200 ctl"));
    let start = Instant::now();
    let doctor = site.spawn_with_names(Some(&near), "doctor --control ctl:5001").wait();
    assert_finds(doctor, 0, "ok control ctl:5001");
    assert!(start.elapsed() < Duration::from_secs(15), "{:?}", start.elapsed());
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn the_name_of_a_child_cluster_can_come_late() {
    let mut site = Site::new(Driver::Auto);
    site.set_names("");
    site.write("child.toml", "server.root = '/east'");
    let (_child, child) = site.serve("control --config child.toml");
    let (host, port) = child.split_once(':').unwrap();
    site.write(
        "root.toml",
        &format!("server.children = [{{ root = '/east', addresses = 'east:{port}' }}]"),
    );
    let root =
        site.spawn_with_names(None, &format!("control --config root.toml --listen {host}:0"));
    site.control = address_of(&root);
    let _publisher = site.spawn(&format!("pub /east/a 1 --control {child}"));
    let subscriber = site.spawn_with_names(None, "sub /east/a");
    subscriber.says(&format!("east:{port}"));
    site.set_names(&format!("{host} east"));
    subscriber.prints("/east/a");
}

#[test]
fn sighup_takes_new_seeds() {
    let mut site = Site::new(Driver::Auto);
    let (_first, first) = site.serve("control");
    site.write("second.toml", "");
    let second = site.start_control("--config second.toml");
    site.write("second.toml", "server.seeds = 7");
    second.signal(Signal::HUP);
    second.says("the old settings stay in force");
    site.write("second.toml", &format!("server.seeds = '{first}'"));
    second.signal(Signal::HUP);
    eventually("they have met", || site.run("members").out.len() == 2);
}
