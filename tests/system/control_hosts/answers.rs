//! What the metrics, the doctor and `top` say of a cluster.

use super::assert_finds;
use crate::harness::raw::{Raw, encoded};
use crate::harness::{Process, Site, eventually};
use rustix::process::Signal;
use std::net::TcpListener;
use tautline::{Driver, Subscriber};
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::{Change, Changes, Query, Registration};
use tautline_protocol::message::control::{Request, Response, Routes};

/// A cluster as `taut init` writes it.
fn fresh_cluster() -> (Site, Process) {
    let mut site = Site::new(Driver::Auto);
    site.run("init . --client a").succeeds();
    let control = site.start_control(&format!("--config control.toml --metrics {}:0", site.host));
    (site, control)
}

#[test]
fn the_metrics_follow_what_is_published_and_watched() {
    let (site, control) = fresh_cluster();
    let names = ["names", "publishers", "watches", "clients", "replicas"];
    let figures = || names.map(|name| control.metric(&format!("control_{name}")));
    assert_eq!(figures(), [0, 0, 0, 0, 1]);
    let mut publisher = site.publish("--config a.toml", "/a|u8|1\n/b|u8|1\n/c|u8|1");
    let _twin = site.spawn("pub /c 1 --config a.toml");
    let _watcher = site.spawn("sub /absent --config a.toml");
    eventually("all are counted", || figures() == [3, 2, 1, 3, 1]);
    publisher.send("/d|u8|1");
    eventually("the new name is counted", || figures()[0] == 4);
    publisher.signal(Signal::TERM);
    eventually("its names are not", || figures() == [1, 1, 1, 2, 1]);
}

#[test]
fn the_doctor_opens_a_tunnel_as_far_as_its_service() {
    let (site, _control) = fresh_cluster();
    let _broker = site.serve("broker --config a.toml");
    let service = TcpListener::bind((&*site.host, 0)).unwrap();
    let address = service.local_addr().unwrap();
    let _exposed = site.spawn(&format!("expose /ssh --to {address} --config a.toml"));
    eventually("it is listed", || site.run("ls /ssh --config a.toml").code == Some(0));
    assert_finds(site.run("doctor /ssh --config a.toml"), 0, "ok tunnel /ssh was opened");
    drop(service);
    assert_finds(site.run("doctor /ssh --config a.toml"), 1, "cannot reach its service");
}

#[test]
#[ignore = "needs tmux: run `cargo xtask test`"]
fn top_names_slow_subscribers_to_an_administrator_of_a_fresh_cluster() {
    let (site, _control) = fresh_cluster();
    let mut bulk = site.publish("--config a.toml", "/bulk|u8|0");
    let frozen = site.spawn("sub /bulk --config a.toml");
    frozen.prints("/bulk");
    frozen.signal(Signal::STOP);
    for _ in 0..80 {
        bulk.send(&format!("/bulk|string|{}", "x".repeat(100_000)));
    }
    let tmux = |words: &str| {
        let mut tmux = xtask::shell::command("tmux -u -S");
        xtask::shell::read(tmux.arg(site.file("tmux")).args(words.split(' ')))
    };
    // It ends by itself if the test fails first.
    let session = "new-session -d -x 110 -y 24 timeout --foreground 120";
    let top = format!("{} top --control {}", site.binary.display(), site.control);
    tmux(&format!("{session} {top} --config {}", site.file("a.toml").display())).unwrap();
    eventually("it is named", || {
        tmux("capture-pane -p").is_ok_and(|screen| screen.contains("% full a on this"))
    });
    tmux("send-keys q").unwrap();
}

/// Registers publishers that each own the same two names, and gives the processor time that took.
fn add_owners(control: &Process, client: &mut Raw, publishers: std::ops::Range<u64>) -> u64 {
    let before = control.cpu_ticks();
    let change = |path: &str| Change { path: path.into(), ..Change::default() };
    for some in publishers.collect::<Vec<_>>().chunks(100) {
        let mut requests = Vec::new();
        for &publisher in some {
            let routes =
                Some(Routes { tcp: format!("127.0.0.1:{publisher}"), ..Routes::default() });
            for query in [
                Query::Register(Registration { publisher, routes, secret: vec![0; 32] }),
                Query::Change(Changes { changes: vec![change("/x"), change("/y")] }),
            ] {
                requests.extend(encoded(&Request { id: 2, query: Some(query) }));
            }
        }
        client.0.send_bytes(&requests).unwrap();
        assert_eq!(
            client.ask(Query::Renew(Default::default())),
            Response { id: 1, ..Response::default() }
        );
    }
    control.cpu_ticks() - before
}

#[test]
fn the_last_owners_of_a_name_cost_about_as_much_as_the_first() {
    let mut site = Site::new(Driver::Auto);
    site.secure(&["a"], super::ALL_FOR_A);
    let options = format!("--config control.toml --lease 1h --metrics {}:0", site.host);
    let control = site.start_control(&options);
    let mut client = Raw::control(&site, "a");
    let first = add_owners(&control, &mut client, 1..2001);
    add_owners(&control, &mut client, 2001..18_001);
    let last = add_owners(&control, &mut client, 18_001..20_001);
    // With a cost that grows with the owners, it would be 19 times as much.
    assert!(last < 5 * first.max(5), "{first} ticks, then {last}");

    client.ask(Query::Leave(Empty {}));
    let (subscriber, _) = Subscriber::new(&site.config_of("a")).unwrap();
    let owners = subscriber.publishers("/x").wait_timeout(crate::harness::PATIENCE).unwrap();
    assert_eq!(owners.len(), 19_999);
}
