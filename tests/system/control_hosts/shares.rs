//! What strangers, and what one principal, can make the control plane hold.

use super::address_of;
use crate::harness::raw::{Raw, connect, control_terms, encoded};
use crate::harness::{Process, Site, eventually};
use std::io::{Read, Write};
use std::process::Command;
use tautline::Driver;
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::{Change, Changes, Patterns, Query};
use tautline_protocol::message::control::{Registration, Request, Response};
use tautline_protocol::message::hello::Step;

fn secure_site(settings: &str) -> Site {
    let site = Site::new(Driver::Auto);
    site.secure(&["a", "b"], "rule = [{ path = '/', who = 'authenticated', allow = 'all' }]");
    // A raw client renews nothing.
    site.append("control.toml", &format!("lease = '1h'\n{settings}"));
    site
}

fn start(settings: &str) -> (Site, Process) {
    let mut site = secure_site(settings);
    let control = site.start_control(&format!("--config control.toml --metrics {}:0", site.host));
    (site, control)
}

/// A client that has been given a place, or why not.
fn admit(site: &Site, client: &str) -> Result<Raw, String> {
    let mut raw = Raw::dial(&site.control, control_terms(site, client)).unwrap();
    raw.next::<Response>().unwrap().refusal.map_or(Ok(raw), |refusal| Err(refusal.reason))
}

#[test]
fn strangers_take_neither_the_places_nor_the_descriptors_of_known_clients() {
    let mut site = secure_site("max_clients = 8");
    let words = format!("control --config control.toml --cores 1 --listen {}:0", site.host);
    let mut limited = Command::new("prlimit");
    let control = Process::start(Site::wrap(limited.arg("--nofile=256"), &site.command(&words)));
    site.control = address_of(&control);
    let mut strangers = Vec::new();
    for _ in 0..10 {
        strangers.extend((0..40).map(|_| connect(&site.control)));
        admit(&site, "a").unwrap();
    }
    assert!(!control.has_said("cannot accept"));
}

#[test]
fn a_stranger_may_send_only_a_few_kib() {
    let mut site = secure_site("");
    let control = site.start_control("--config control.toml -v");
    let hello = encoded(&Step { terms: vec![0; 60_000], ..Step::default() });
    let mut stranger = connect(&site.control);
    stranger.write_all(&[b"TAUT", &hello[..8192]].concat()).unwrap();
    assert!(matches!(stranger.read(&mut [0]), Ok(0) | Err(_)));
    control.says("its handshake is longer than 4096 bytes");
}

#[test]
fn one_principal_gets_its_share_of_the_clients_and_health_fails_at_the_total() {
    let (site, control) = start("max_clients = 8");
    let mut held: Vec<_> = (0..6).map(|_| admit(&site, "a").unwrap()).collect();
    assert!(admit(&site, "a").err().unwrap().contains("share of 6 clients"));
    assert_eq!(control.health(), "ok");
    held.extend((0..2).map(|_| admit(&site, "b").unwrap()));
    assert!(admit(&site, "b").err().unwrap().contains("limit of 8 clients"));
    assert!(control.health().contains("limit of clients"));
    drop(held);
    eventually("there is room again", || control.health() == "ok" && admit(&site, "a").is_ok());
}

/// Publishes `count` names on a new connection, and gives it with the reasons for those refused.
fn publish(site: &Site, client: &str, root: &str, count: usize) -> (Raw, Vec<String>) {
    let mut raw = Raw::control(site, client);
    let publisher = fastrand::u64(..);
    raw.ask(Query::Register(Registration { publisher, routes: None, secret: vec![0; 32] }));
    let change = |n| Change { path: format!("{root}/{n}"), ..Change::default() };
    let answer = raw.ask(Query::Change(Changes { changes: (0..count).map(change).collect() }));
    let reasons = answer.rejected.into_iter().map(|name| name.refusal.unwrap().reason).collect();
    (raw, reasons)
}

#[test]
fn one_principal_gets_its_share_of_the_names_and_the_watches() {
    let (site, control) = start("max_names = 100\nmax_watches = 100");
    let (mut first, refused) = publish(&site, "a", "/first", 70);
    assert!(refused.is_empty());
    let (_second, refused) = publish(&site, "a", "/second", 6);
    assert!(refused.len() == 1 && refused[0].contains("share of 75 names"), "{refused:?}");
    let (_other, refused) = publish(&site, "b", "/other", 26);
    assert!(refused.len() == 1 && refused[0].contains("limit of 100 names"), "{refused:?}");
    first.ask(Query::Leave(Empty {}));
    eventually("the names are freed", || control.metric("control_publishers") == 2);
    assert_eq!(publish(&site, "a", "/third", 70).1, [""; 0]);

    let mut watchers = Vec::new();
    let mut watch = |client| {
        let mut raw = Raw::control(&site, client);
        let patterns = (0..25).map(|n| format!("/{n}")).collect();
        let refusal = raw.ask(Query::Watch(Patterns { patterns })).refusal;
        watchers.push(raw);
        refusal.map(|refusal| refusal.reason)
    };
    assert_eq!([watch("a"), watch("a"), watch("a")], [None, None, None]);
    assert!(watch("a").unwrap().contains("share of 75 watches"));
    assert_eq!(watch("b"), None);
}

#[test]
fn one_principal_gets_its_share_of_the_buffers() {
    let (site, control) = start("max_buffered_bytes = 8_000_000");
    let patterns = vec!["/a".repeat(100); 4000];
    let request = encoded(&Request { id: 1, query: Some(Query::Resolve(Patterns { patterns })) });
    let mut hoarders: Vec<_> = (0..12).map(|_| Raw::control(&site, "a")).collect();
    for hoarder in &mut hoarders {
        hoarder.flood([request[..request.len() - 1].to_vec()].into_iter());
    }
    control.says("share of 6000000 bytes");
    assert!(control.metric("control_buffered_bytes") <= 6_000_000);
    let patterns = vec!["/a".repeat(100); 2000];
    assert_eq!(Raw::control(&site, "b").ask(Query::Resolve(Patterns { patterns })).refusal, None);
    drop(hoarders);
    eventually("all is given back", || control.metric("control_buffered_bytes") == 0);
}
