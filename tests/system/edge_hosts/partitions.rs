//! An edge that is cut off from a search node.

use super::site;
use super::valve::Valve;
use crate::harness::web::{Node, WebClient};
use crate::harness::{Site, eventually};
use serde_json::json;

/// A publisher's edge, a search node, and an edge that only the search node reaches through the valve.
fn cluster(site: &Site, role: &str) -> (Valve, [Node; 3]) {
    // Of two nodes, the one whose address comes first as text dials.
    let valve = Valve::new();
    let near = site.edge(role);
    let far = site.edge(&format!("--role edge --advertise {}", valve.address));
    valve.lead_to(&far.address);
    let search = site.edge("--role search --listen 127.0.0.10:0");
    let nodes = [near, search, far];
    let is_linked = |node: &Node| node.process.metric("edge_nodes") == 3;
    eventually("the nodes are linked", || nodes.iter().all(is_linked));
    (valve, nodes)
}

fn warning(writer: &mut WebClient, address: &str, data: u32) -> Option<String> {
    let answer = writer.succeeds("publish", json!({ "address": address, "data": data }));
    answer["warning"].as_str().map(String::from)
}

#[test]
fn an_acknowledgement_names_the_edge_that_the_value_did_not_reach() {
    let (site, _control) = site();
    let (valve, [near, search, far]) = cluster(&site, "--role edge");
    let mut reader = far.client(&["/wanted"]);
    let mut writer = near.client(&[]);
    eventually("all is well", || far.process.health() == "ok" && near.process.health() == "ok");
    assert_eq!(warning(&mut writer, "/wanted", 1), None);
    assert_eq!(reader.notice(), "notify /wanted 1");

    valve.close(0);
    let expected = format!("the edge at {} is cut off, and may not have this value", valve.address);
    assert_eq!(warning(&mut writer, "/wanted", 2), Some(expected.clone()));
    assert_eq!(warning(&mut writer, "/wanted", 3), Some(expected));
    assert_eq!(warning(&mut writer, "/unwanted", 1), None);
    assert_eq!(reader.notice(), "gap /wanted");
    assert_eq!(far.process.health(), "the edge reaches no search node");
    search.process.says("lost the node");
    assert_eq!(near.process.health(), "ok");

    valve.open();
    while reader.notice() != "notify /wanted 3" {}
    assert_eq!(warning(&mut writer, "/wanted", 4), None);
    eventually("it is well again", || far.process.health() == "ok");
}

#[test]
fn publications_go_around_a_search_node_that_cannot_reach_an_edge() {
    let (site, _control) = site();
    let (valve, [near, _search, far]) = cluster(&site, "");
    eventually("both search", || near.process.metric("edge_ring_nodes") == 2);
    let mut reader = far.client(&["/n/*"]);
    let mut writer = near.client(&[]);

    valve.close(0);
    eventually("one is left out", || near.process.metric("edge_ring_nodes") == 1);
    for n in 0..20 {
        assert_eq!(warning(&mut writer, &format!("/n/{n}"), n), None);
        assert_eq!(reader.notice(), format!("notify /n/{n} {n}"));
    }
    eventually("it says so", || far.process.health().contains("a node that others reach"));
    assert_eq!(near.process.health(), "ok");
    valve.open();
    eventually("both search again", || near.process.metric("edge_ring_nodes") == 2);
}
