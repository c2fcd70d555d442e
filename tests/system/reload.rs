//! SIGHUP at a broker and at a relay.

use crate::broker::{converse, expose, greeted};
use rustix::process::Signal;

on_both_drivers! {
    fn a_broker_takes_new_limits_and_keeps_its_tunnels(site) {
        site.write("broker.toml", "broker.tunnels_per_identity = 1");
        let _control = site.start_control("");
        let (broker, _) = site.serve("broker --config broker.toml");
        let _exposed = expose(&site, "");
        let (_connector, door) = site.serve("connect /echo");
        let first = greeted(&door).unwrap();
        assert!(greeted(&door).is_err());

        site.write("broker.toml", "broker.tunnels_per_identity = many");
        broker.signal(Signal::HUP);
        assert!(broker.says("cannot reload").contains("line 1"));
        site.write("broker.toml", "broker.tunnels_per_identity = 2");
        broker.signal(Signal::HUP);
        broker.says("reloaded");
        converse(greeted(&door).unwrap(), "second");
        converse(first, "first");
        broker.signal(Signal::TERM);
        broker.wait().succeeds();
    }

    fn a_relay_takes_new_sponsors(site) {
        let _control = site.start_control("");
        let (_root, root) = site.serve("relay");
        site.write("relay.toml", &format!("relay.sponsor = '{}:1'", site.host));
        let (relay, _) = site.serve("relay --config relay.toml --metrics 127.0.0.1:0");
        relay.says("without a sponsor");
        assert_eq!(relay.health(), "the relay has no sponsor");

        site.write("relay.toml", "");
        relay.signal(Signal::HUP);
        assert!(relay.says("cannot reload").contains("restart"));
        site.write("relay.toml", &format!("relay.sponsor = '{root}'"));
        relay.signal(Signal::HUP);
        relay.says(&format!("sponsored by the relay at {root}"));
        crate::harness::eventually("it is healthy", || relay.health() == "ok");
    }
}
