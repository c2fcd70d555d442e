//! Host names that are missing at first or move later, and hosts whose address changes.

use crate::broker::start_echo;
use crate::harness::hosts::on;
use crate::harness::{Process, Site, eventually};
use crate::relay::Lan;
use std::time::{Duration, Instant};
use tautline::Driver;

/// A LAN whose control plane is known as `ctl`, once a test gives that name an address.
struct Named {
    site: Site,
    lan: Lan,
}

impl Named {
    fn new(hosts: usize) -> Self {
        let mut site = Site::new(Driver::Auto);
        let lan = Lan::new(&mut site, hosts, "0.0.0.0");
        site.control = site.control.replace("0.0.0.0", "ctl");
        site.set_names("");
        Self { site, lan }
    }

    fn spawn(&self, n: usize, words: &str) -> Process {
        self.site.spawn_with_names(Some(self.lan.host(n)), &format!("{words} --config a.toml"))
    }

    #[track_caller]
    fn gets(&self, n: usize, path: &str) {
        self.spawn(n, &format!("sub {path} --count 1")).wait().succeeds();
    }

    #[track_caller]
    fn lists_member(&self, n: usize, role: &str, address: &str) {
        eventually(&format!("the {role} is listed at {address}"), || {
            let members = self.spawn(n, "members").wait().out;
            members.iter().any(|line| line.contains(role) && line.contains(address))
        });
    }

    /// Starts the broker and the relay on host `n`, and a publisher for each way to be reached on `m`.
    fn start_everything(&self, n: usize, m: usize) -> Vec<Process> {
        vec![
            self.spawn(n, "broker --listen 0.0.0.0:4748"),
            self.spawn(n, "relay --listen 0.0.0.0:4749"),
            self.spawn(n, "pub /default 1"),
            self.spawn(n, "pub /any 1 --listen 0.0.0.0:7000"),
            self.spawn(m, "pub /brokered 1 --via broker"),
            self.spawn(m, "pub /relayed 1 --via relay"),
        ]
    }

    #[track_caller]
    fn gets_everything(&self, n: usize) {
        for path in ["/default", "/any", "/brokered", "/relayed"] {
            self.gets(n, path);
        }
    }
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn every_role_waits_for_the_name_of_its_control_plane() {
    let named = Named::new(3);
    let roles = named.start_everything(2, 3);
    let subscriber = named.spawn(1, "sub /default");
    for role in roles.iter().chain([&subscriber]) {
        role.says("`ctl:");
    }
    named.site.set_names("10.7.0.1 ctl");
    subscriber.prints("/default");
    named.gets_everything(1);
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn a_name_server_that_does_not_answer_holds_up_no_start() {
    let mut named = Named::new(2);
    // Opening a pipe that has no writer blocks, and so does each look-up.
    std::fs::remove_file(named.site.file("etc-hosts")).unwrap();
    named.lan.host(2).run(&format!("mkfifo {}", named.site.file("etc-hosts").display())).unwrap();
    let numeric = named.site.control.replace("ctl", "10.7.0.1");
    named.site.control = format!("{},{numeric}", named.site.control);
    let _publisher = named.spawn(2, "pub /a 1");
    named.spawn(2, "broker --listen 0.0.0.0:4748").prints("listening on");
    named.gets(1, "/a");
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn a_control_plane_is_followed_to_its_new_address() {
    let named = Named::new(3);
    named.site.set_names("10.7.0.1 ctl");
    let publisher = named.spawn(2, "pub /a 1");
    let subscriber = named.spawn(3, "sub /*");
    subscriber.prints("/a");
    named.lan.renumber(1, 101);
    named.site.set_names("10.7.0.101 ctl");
    let _later = named.spawn(2, "pub /b 1");
    subscriber.prints("/b");
    publisher.says("lost the control plane");
    named.gets(3, "/a");
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn every_role_is_registered_anew_when_its_hosts_address_changes() {
    let named = Named::new(3);
    named.site.set_names("10.7.0.1 ctl");
    let _roles = named.start_everything(2, 3);
    let moving = named.spawn(2, "pub /moving 1 --via broker");
    named.gets_everything(1);
    named.gets(1, "/moving");
    // Only the relay's new address leads to the publisher behind it.
    named.lan.drop_at(1, "ip saddr 10.7.0.3 ip protocol udp drop");
    named.lan.renumber(2, 102);
    named.lists_member(1, "broker", "10.7.0.102:4748");
    named.lists_member(1, "relay", "10.7.0.102:4749");
    named.gets_everything(1);
    moving.says("this host's address has changed");
    named.gets(1, "/moving");
    let listening = named.lan.host(2).run("ss -Hltn").unwrap();
    assert!(!listening.contains("10.7.0.2:"), "{listening}");
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn on_the_control_planes_own_debian_host_nobody_advertises_loopback() {
    let mut named = Named::new(3);
    named.site.set_names("127.0.1.1 ctl");
    let mut roles = named.start_everything(1, 1);
    roles.push(named.spawn(1, "pub /named 1 --listen 0.0.0.0:7001 --advertise ctl"));
    named.site.control = named.site.control.replace("ctl", "10.7.0.1");
    named.gets_everything(2);
    named.gets(2, "/named");

    // Their connections to the control plane are on loopback, and notice nothing.
    named.lan.renumber(1, 101);
    named.site.control = named.site.control.replace("10.7.0.1", "10.7.0.101");
    named.lists_member(2, "broker", "10.7.0.101:4748");
    for path in ["/default", "/any", "/named", "/relayed"] {
        named.gets(2, path);
    }
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn an_address_that_swallows_packets_does_not_hold_up_the_others_of_its_name() {
    let named = Named::new(2);
    named
        .lan
        .host(1)
        .run("for n in 101 102 103; do ip address add 10.7.0.$n/24 dev eth0; done")
        .unwrap();
    named.lan.drop_at(1, "ip daddr 10.7.0.101-10.7.0.103 drop");
    named.lan.host(1).run("ip address add 10.7.0.104/24 dev eth0").unwrap();
    named.site.set_names("10.7.0.101 ctl\n10.7.0.102 ctl\n10.7.0.103 ctl\n10.7.0.104 ctl");
    let start = Instant::now();
    named.spawn(2, "members").wait().succeeds();
    assert!(start.elapsed() < Duration::from_secs(10), "one after another, they would take 15 s");
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn the_names_of_a_publisher_a_sponsor_and_a_service_can_come_late_and_move() {
    let named = Named::new(4);
    named.site.set_names("10.7.0.1 ctl");
    let _broker = named.spawn(1, "broker --listen 10.7.0.1:4748");
    let first_relay = named.spawn(3, "relay --listen 10.7.0.3:4749");
    let _second_relay = named.spawn(4, "relay --listen 10.7.0.4:4749");
    let direct = named.spawn(2, "pub /direct 1 --listen 0.0.0.0:7000 --advertise feed");
    let relayed = named.spawn(2, "-v pub /relayed 1 --via relay --sponsor hub:4749");
    let service = on(named.lan.host(2), start_echo).replace("127.0.0.1", "echo");
    let exposed = named.spawn(2, &format!("expose /echo --to {service}"));
    direct.says("cannot advertise");
    relayed.says("`hub:4749`");
    exposed.prints("exposed");
    named.spawn(1, "connect /echo").wait().fails(1, "cannot reach its service");

    named.site.set_names("10.7.0.1 ctl\n10.7.0.2 feed\n10.7.0.3 hub\n127.0.0.1 echo");
    named.gets(1, "/direct");
    relayed.says("sponsored by the relay at 10.7.0.3");
    named.spawn(1, "connect /echo").wait().succeeds();

    named.lan.renumber(2, 102);
    drop(first_relay);
    named.site.set_names("10.7.0.1 ctl\n10.7.0.102 feed\n10.7.0.4 hub");
    relayed.says("sponsored by the relay at 10.7.0.4");
    named.gets(1, "/direct");
    named.gets(1, "/relayed");
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn a_publisher_without_an_identity_does_not_follow_a_late_name_beyond_loopback() {
    let mut named = Named::new(2);
    let open = named.site.serve_on(named.lan.host(1), "control --insecure --listen 10.7.0.1:4747");
    named.site.control = open.1.replace("10.7.0.1", "ctl");
    let publisher = named.site.spawn_with_names(Some(named.lan.host(2)), "pub /a 1");
    publisher.says("`ctl:");
    named.site.set_names("10.7.0.1 ctl");
    publisher.says("--insecure");
    assert!(!named.lan.host(2).run("ss -Hltn").unwrap().contains("10.7.0.2"));
    let listed = named.site.spawn_with_names(Some(named.lan.host(2)), "ls /a").wait();
    listed.fails(1, "nothing is published");
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn a_relay_behind_nat_follows_its_private_address() {
    let named = Named::new(2);
    named.site.set_names("10.7.0.1 ctl");
    named.site.append("permissions.toml", "[advertise]\na = '203.0.113.0/24'");
    named.lan.control.signal(rustix::process::Signal::HUP);
    named.lan.control.says("reloaded");
    let relay = named.spawn(2, "relay --listen 0.0.0.0:4749 --advertise 203.0.113.1:4749");
    relay.prints("listening on 10.7.0.2:4749");
    named.lan.renumber(2, 102);
    eventually("it listens on the new address", || {
        named.lan.host(2).run("ss -Hlun").unwrap().contains("10.7.0.102:4749")
    });
    named.lists_member(1, "relay", "203.0.113.1:4749");
}
