//! An edge whose host gets another address.

use crate::harness::hosts::Host;
use crate::harness::{Site, eventually};
use tautline::Driver;

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn an_edge_joins_and_is_reached_under_its_hosts_new_address() {
    let fixed = Host::new().unwrap();
    let moving = Host::new().unwrap();
    fixed.wire("lan 10.0.0.5/24", &moving, "lan 10.0.0.2/24").unwrap();
    let mut site = Site::new(Driver::Auto);
    let (_control, control) = site.serve_on(&fixed, "control --listen 10.0.0.5:0 --insecure");
    site.control = control;
    let (search, _) = site.serve_on(&fixed, "edge --role search --listen 10.0.0.5:4750 --insecure");
    let (_edge, _) = site.serve_on(&moving, "edge --role edge --listen 0.0.0.0:4750 --insecure");
    search.says("linked to the node at 10.0.0.2:4750");
    let mut publisher = site.spawn_on(&fixed, "pub --via edge").sending("/n|u8|1");
    let subscribers = ["sub /n", "sub /n --route edge"].map(|words| site.spawn_on(&fixed, words));
    for subscriber in &subscribers {
        subscriber.prints("/n|u8|1");
    }

    moving.run("ip address flush dev lan; ip address add 10.0.0.9/24 dev lan").unwrap();
    publisher.send("/n|u8|2");
    search.says("linked to the node at 10.0.0.9:4750");
    for subscriber in &subscribers {
        subscriber.prints("/n|u8|2");
    }
    eventually("only the new address is listed", || {
        let members = site.spawn_on(&fixed, "members").wait().succeeds().concat();
        members.contains("10.0.0.9:4750") && !members.contains("10.0.0.2")
    });
}
