//! Replicas, membership and delegation.

use crate::harness::raw::Raw;
use crate::harness::{Counter, Process, Site, assert_flowing, eventually};
use rustix::process::Signal;
use std::time::{Duration, Instant};
use tautline_protocol::message::control::{Member, Patterns, Query, Request, Response};

const LEASE: Duration = Duration::from_secs(4);

fn start_replica(site: &Site, number: usize) -> Process {
    let host = &site.host;
    site.serve(&format!("control --config control.toml --listen {host}:470{number} --seeds {host}:4700 --lease {LEASE:?}")).0
}

/// Three secure replicas. Clients are given all their addresses.
fn replicas(site: &mut Site) -> Vec<Process> {
    site.secure(&["a"], r#"rule = [{ path = "/", who = "a", allow = "all" }]"#);
    site.control = [0, 1, 2].map(|number| format!("{}:470{number}", site.host)).join(",");
    let replicas = (0..3).map(|number| start_replica(site, number)).collect();
    for address in site.control.split(',') {
        eventually("the replicas know each other", || {
            site.run(&format!("members --config a.toml --control {address}")).out.len() == 3
        });
    }
    replicas
}

/// A new publisher can be found and read, well inside the timeout for a hung replica.
fn assert_serving(site: &Site, path: &str) {
    let (start, _publisher) =
        (Instant::now(), site.spawn(&format!("pub --config a.toml {path} 1 --type u8")));
    assert_eq!(
        site.run(&format!("sub --config a.toml {path} --count 1")).succeeds(),
        [format!("{path}|u8|1")]
    );
    assert!(site.run("get --config a.toml /count").succeeds()[0].starts_with("/count"));
    assert!(start.elapsed() < Duration::from_secs(14));
}

/// Writes the settings of one cluster of a tree, and starts it.
fn start_cluster(
    site: &Site,
    port: u16,
    root: &str,
    parent: Option<u16>,
    children: &[(&str, u16)],
) -> Process {
    let neighbour =
        |root: &str, port| format!(r#"{{ root = "{root}", addresses = "{}:{port}" }}"#, site.host);
    let parent = parent.map_or(String::new(), |port| format!("parent = {}", neighbour("/", port)));
    let children: Vec<_> = children.iter().map(|&(root, port)| neighbour(root, port)).collect();
    site.write(
        &format!("{port}.toml"),
        &format!(
            "[server]\nwarm_up = \"0s\"\nroot = \"{root}\"\nchildren = [{}]\n{parent}",
            children.join(",")
        ),
    );
    site.serve(&format!("control --config {port}.toml --listen {}:{port}", site.host)).0
}

on_both_drivers! {
    fn killing_or_freezing_any_two_of_three_replicas_stops_nothing(site) {
        let mut replicas = replicas(&mut site);
        let mut publisher = site.publish("--config a.toml", "/count|u64|0");
        let _counter = Counter::start(&mut publisher, "/count");
        let subscriber = site.spawn("sub --config a.toml /count");
        let (reader, _) = tautline::Subscriber::new(&site.config_of("a")).unwrap();
        for survivor in 0..3 {
            let others = [(survivor + 1) % 3, (survivor + 2) % 3];
            others.iter().for_each(|&other| replicas[other].signal(Signal::STOP));
            for _ in 0..6 {
                // It has connections to the frozen two, and must not sit out their timeout.
                assert_eq!(reader.publishers("/count").wait_timeout(Duration::from_secs(10)).unwrap().len(), 1);
            }
            assert_serving(&site, &format!("/frozen/{survivor}"));
            others.iter().for_each(|&other| replicas[other].signal(Signal::KILL));
            assert_serving(&site, &format!("/killed/{survivor}"));
            others.iter().for_each(|&other| replicas[other] = start_replica(&site, other));
            assert_flowing(&subscriber);
        }
    }

    fn a_client_learns_the_replicas_and_all_three_heal_within_half_a_lease(site) {
        let replicas = replicas(&mut site);
        let addresses: Vec<String> = site.control.split(',').map(Into::into).collect();
        let _publisher = site.publish(&format!("--config a.toml --control {}", addresses[0]), "/kept|u8|1");
        let get = |address: &String| site.run(&format!("get --config a.toml /kept --control {address}"));
        let holds = |address: &String| !Raw::replica(&site, "a", address).resolve("/kept").offers.is_empty();
        eventually("every replica has the name", || addresses.iter().all(holds));
        drop(replicas);
        get(&addresses[0]).fails(1, "Connection refused");

        let _replicas: Vec<_> = (0..3).map(|number| start_replica(&site, number)).collect();
        let returned = Instant::now();
        // A replica that answered before it was refilled would say that the name is gone.
        addresses.iter().for_each(|address| assert_eq!(get(address).succeeds(), ["/kept|u8|1"]));
        eventually("every replica has the name again", || addresses.iter().all(holds));
        // The allowance is for starting the processes that check it, on a busy host.
        assert!(returned.elapsed() < LEASE / 2 + Duration::from_secs(2));
    }

    fn a_dead_replica_leaves_the_list_and_one_with_another_key_never_joins(site) {
        let mut replicas = replicas(&mut site);
        site.run("init other").succeeds();
        let (_stranger, _) = site.serve(&format!("control --config other/control.toml --seeds {}:4700", site.host));
        replicas[0].says("ignored gossip");
        drop(replicas.pop());
        let expected = [0, 1].map(|number| format!("{}:470{number}", site.host));
        eventually("two are left", || site.run("members --config a.toml").out.iter().map(|line| line.split_whitespace().nth(1).unwrap()).eq(&expected));
    }

    fn members_hold_leases_and_are_pushed_the_list(site) {
        let _control = site.start_control("--lease 2s");
        let join = |role: &str, port| {
            let mut member = Raw::control(&site, "");
            let query = Query::Join(Member { role: role.into(), address: format!("127.0.0.1:{port}"), ..Member::default() });
            assert_eq!(member.ask(query).refusal, None);
            member
        };
        let (mut edge, _broker) = (join("edge", 1), join("broker", 2));
        let pushed = std::iter::from_fn(|| edge.next::<Response>()).find(|push| push.members.len() == 3).unwrap();
        assert!(pushed.members.iter().map(|member| &member.role).eq(["broker", "control", "edge"]));
        eventually("the silent one's lease ends", || {
            let members = edge.ask(Query::Members(tautline_protocol::message::Empty {})).members;
            members.iter().map(|member| &member.role).eq(["control", "edge"])
        });
    }

    fn a_subscription_crosses_a_root_and_two_child_clusters(site) {
        let _root = start_cluster(&site, 4700, "/", None, &[("/east", 4701), ("/west/coast", 4702)]);
        let _east = start_cluster(&site, 4701, "/east", Some(4700), &[]);
        let _west = start_cluster(&site, 4702, "/west/coast", Some(4700), &[]);
        site.control = format!("{}:4701", site.host);
        let subscriber = site.spawn("sub /**");
        subscriber.says("waiting for /**");
        let _everywhere = site.publish("", "/east/a|u8|1\n/top|u8|2\n/west/coast/b|u8|3");
        let _local = site.publish(&format!("--control {}:4702", site.host), "/west/coast/c|u8|4");
        let all = ["/east/a|u8|1", "/top|u8|2", "/west/coast/b|u8|3", "/west/coast/c|u8|4"];
        all.iter().for_each(|line| drop(subscriber.prints(line)));
        assert_eq!(subscriber.out.lock().len(), 4);
        for port in 4700..=4702 {
            site.control = format!("{}:{port}", site.host);
            assert_eq!(site.run("get /**").succeeds(), all);
            assert_eq!(site.run("get /west/coast/c /east/a").succeeds(), [all[3], all[0]]);
            assert_eq!(site.run("ls /").succeeds(), ["/east", "/top", "/west"]);
            assert_eq!(site.run("ls /*/*/b").succeeds(), ["/west/coast/b"]);
            assert_eq!(site.run("ls /west/coast").succeeds().len(), 2);
        }
        assert_eq!(Raw::control(&site, "").resolve("/top").offers, [], "a cluster holds only its own names");
    }

    fn a_batch_of_wildcards_is_answered_in_a_few_pieces(site) {
        let _control = site.start_control("");
        let _publisher = site.publish("", "/0/a|u8|1");
        let patterns = Patterns { patterns: (0..2000).map(|n| format!("/{n}/*")).collect() };
        for query in [Query::Resolve, Query::Watch] {
            let (mut raw, mut pieces) = (Raw::control(&site, ""), Vec::<Response>::new());
            raw.send(&Request { id: 1, query: Some(query(patterns.clone())) });
            while pieces.last().is_none_or(|piece| piece.more) {
                pieces.extend(Some(raw.next::<Response>().unwrap()).filter(|piece| piece.id == 1));
            }
            assert!((2..10).contains(&pieces.len()), "{} pieces", pieces.len());
            assert_eq!(pieces.iter().map(|piece| piece.offers.len()).sum::<usize>(), 1);
        }
    }

    fn a_referral_loop_is_reported(site) {
        let _first = start_cluster(&site, 4700, "/", None, &[("/loop", 4701)]);
        let _second = start_cluster(&site, 4701, "/", None, &[("/loop", 4700)]);
        site.control = format!("{}:4700", site.host);
        for words in ["get /loop/x", "ls /loop/*", "pub /loop/x 1 --exit"] {
            site.run(words).fails(1, "referral loop");
        }
    }
}
