//! Subscribers and publishers that move from one edge to another.

use super::site;
use super::valve::Valve;
use crate::harness::raw::{Raw, announced};
use crate::harness::{eventually, numbers};
use std::net::TcpListener;

#[test]
fn a_value_does_not_go_backwards_at_an_edge_that_is_behind() {
    move_to_an_edge_that_is_behind(false);
}

#[test]
fn nor_does_it_when_the_gap_comes_before_the_move() {
    move_to_an_edge_that_is_behind(true);
}

fn move_to_an_edge_that_is_behind(has_gap_first: bool) {
    let (site, _control) = site();
    site.write("impatient.toml", "subscriber.silence = '3s'");
    let valve = Valve::new();
    let listen = TcpListener::bind((&*site.host, 0)).unwrap().local_addr().unwrap();
    valve.lead_to(&listen.to_string());
    site.write("remote.toml", "publisher.shm = false");
    let options = format!("--listen {listen} --advertise {} --config remote.toml", valve.address);
    let mut publisher = site.spawn(&format!("pub {options}")).sending("/a|u8|1\n/z|u8|0");
    let ahead = site.edge(if has_gap_first { "--config impatient.toml" } else { "" });
    let subscriber = site.spawn("sub /* --route edge");
    subscriber.prints("/z|u8|0");
    let behind = site.edge("");
    let mut watcher = behind.client(&["/*"]);
    while watcher.notice() != "notify /z 0" {}

    valve.close(1);
    publisher.send("/a|u8|2\n/a|u8|3");
    subscriber.prints("/a|u8|3");
    assert_eq!(behind.client(&["/*"]).notice(), "notify /a 1");
    if has_gap_first {
        valve.close(0);
        subscriber.says("gap in /a");
    }
    drop(ahead);
    let lines_of = |path: &str| {
        let lines = subscriber.out.lock();
        lines.iter().filter(|line| line.starts_with(path)).cloned().collect::<Vec<_>>()
    };
    eventually("it has moved", || lines_of("/z").len() == 2);
    valve.open();
    publisher.send("/a|u8|4");
    subscriber.prints("/a|u8|4");
    assert_eq!(numbers(&lines_of("/a")), [1, 2, 3, 3, 4]);
}

#[test]
fn the_gap_comes_at_once_when_one_of_several_publishers_moves() {
    let (site, _control) = site();
    let [a, b] = site.edges([""; 2]);
    let mut reader = b.client(&["/x"]);
    let mut connections = Vec::new();
    let mut publish = |address: &str, feeder: u64, number: u8| {
        let mut feed = Raw::feed(&site, address, feeder);
        feed.0.send_bytes(&announced(1, "/x", number)).unwrap();
        connections.push(feed);
    };
    publish(&a.address, 7 << 16 | 1, 1);
    assert_eq!(reader.notice(), "notify /x 1");
    publish(&a.address, 8 << 16 | 1, 2);
    assert_eq!(reader.notice(), "notify /x 2");
    publish(&b.address, 7 << 16 | 2, 9);
    assert_eq!([reader.notice(), reader.notice()], ["gap /x", "notify /x 9"]);
}
