//! Replicas compare their permissions, and notice peers that have died.

use super::{ALL_FOR_A, assert_finds};
use crate::harness::{Process, Site, eventually};
use rustix::process::Signal;
use serde_json::Value;
use std::collections::BTreeSet;
use std::time::{Duration, Instant};
use tautline::Driver;

/// A replica that reads the permissions in `NUMBER.toml`, which start as a copy of the site's.
fn start_replica(site: &Site, number: usize) -> Process {
    let host = &site.host;
    site.write(&format!("{number}.toml"), &site.read("permissions.toml"));
    let place = format!("--listen {host}:470{number} --seeds {host}:4700 --metrics {host}:0");
    site.serve(&format!("control --config control.toml --permissions {number}.toml {place}")).0
}

fn secure_site() -> Site {
    let mut site = Site::new(Driver::Auto);
    site.secure(&["a"], ALL_FOR_A);
    site.control = format!("{}:4700", site.host);
    site
}

fn differing(replica: &Process) -> u64 {
    replica.metric("control_replicas_with_other_permissions")
}

/// The fingerprint of each replica.
fn fingerprints(site: &Site) -> Vec<Option<String>> {
    let lines = site.run("members --json --config a.toml").succeeds();
    let members = lines.iter().map(|line| serde_json::from_str::<Value>(line).unwrap());
    members.map(|member| member["permissions"].as_str().map(Into::into)).collect()
}

#[test]
fn a_difference_in_permissions_shows_in_the_log_a_metric_members_and_doctor() {
    let site = secure_site();
    let mut replicas = vec![start_replica(&site, 0), start_replica(&site, 1)];
    site.set_rules(
        "# The same, in other words.\n\
         [[rule]]\npath = '/'\nwho = ['a']\nallow = 'write, list, subscribe'\n\
         [[rule]]\nallow = ['publish-default', 'publish']\nwho = 'a'\npath = '/'",
    );
    replicas.push(start_replica(&site, 2));
    eventually("all three are compared", || fingerprints(&site).iter().flatten().count() == 3);
    assert_eq!(BTreeSet::from_iter(fingerprints(&site)).len(), 1);
    assert_finds(site.run("doctor --config a.toml"), 0, "ok permissions");
    assert!(!replicas.iter().any(|replica| replica.has_said("differ")));

    site.set_rules("rule = [{ path = '/', who = 'a', allow = 'list' }]");
    let withdraw_at = |number: usize| {
        site.write(&format!("{number}.toml"), &site.read("permissions.toml"));
        replicas[number].signal(Signal::HUP);
    };
    withdraw_at(1);
    eventually("each counts the others", || replicas.iter().map(differing).eq([1, 2, 1]));
    let odd_one = format!("{}:4701", site.host);
    replicas[0].says(&format!("permissions differ from those of [{odd_one}]"));
    let listed = site.run("members --config a.toml").succeeds();
    assert!(listed.iter().all(|line| line.contains("permissions differ")), "{listed:?}");
    assert_finds(site.run("doctor --config a.toml"), 1, "FAIL permissions they differ");

    withdraw_at(0);
    withdraw_at(2);
    eventually("they agree", || replicas.iter().map(differing).eq([0, 0, 0]));
    replicas[0].says("the same permissions again");
    assert!(!site.run("members --config a.toml").succeeds().concat().contains("differ"));
}

#[test]
#[ignore = "needs the released binary"]
fn a_released_replica_joins_and_is_not_taken_to_differ() {
    let mut site = secure_site();
    let present = start_replica(&site, 0);
    let binary = std::mem::replace(&mut site.binary, xtask::released::binary());
    let released = start_replica(&site, 1);
    for replica in [&present, &released] {
        eventually("they have met", || replica.metric("control_replicas") == 2);
    }
    assert_eq!(site.run("members --config a.toml").succeeds().len(), 2);
    site.binary = binary;
    assert_eq!(differing(&present), 0);
    assert_finds(site.run("doctor --config a.toml"), 0, "too old to say");
}

#[test]
fn a_frozen_client_and_a_frozen_replica_are_noticed_and_logged() {
    let mut site = Site::new(Driver::Auto);
    let control = site.start_control(&format!("--metrics {}:0", site.host));
    let watcher = site.spawn("sub /a");
    watcher.says("waiting for /a");
    let (other, address) = site.serve(&format!("control --seeds {}", site.control));
    eventually("they have met", || control.metric("control_replicas") == 2);
    watcher.signal(Signal::STOP);
    other.signal(Signal::STOP);
    let frozen = Instant::now();
    control.says(&format!("the replica at {address} no longer answers"));
    control.says("dropped the client anonymous");
    // It takes 10 s at most. The rest is for a busy host.
    assert!(frozen.elapsed() < Duration::from_secs(20));
    assert_eq!(control.metric("control_watches"), 0);
}
