//! Several publishers of one address at edges, and one publisher on several connections.

use crate::harness::Site;
use crate::harness::raw::{Raw, announced, update};
use crate::harness::web::Node;

/// A publisher's connection that stays open whatever it does next, as a half-open one would.
struct Feed(Raw);

impl Feed {
    fn dial(site: &Site, edge: &Node, connection: u64) -> Self {
        Self(Raw::feed(site, &edge.address, 7 << 16 | connection))
    }

    fn announce(&mut self, id: u32, path: &str, number: u8) {
        self.0.0.send_bytes(&announced(id, path, number)).unwrap();
    }

    fn update(&mut self, id: u32, number: u8) {
        self.0.0.send_bytes(&update(id, number)).unwrap();
    }
}

on_both_drivers! {
    fn when_the_later_of_two_publishers_leaves_there_is_a_gap_and_then_the_others_value(site) {
        let _control = site.start_control("");
        let [a, b] = site.edges([""; 2]);
        for (address, second_edge) in [("/same", &a), ("/other", &b)] {
            let (mut reader, mut first, mut second) = (b.client(&[address]), a.client(&[]), second_edge.client(&[]));
            second.publish(address, 1);
            first.publish(address, 2);
            second.publish(address, 3);
            drop(second);
            let expected = ["notify A 1", "notify A 2", "notify A 3", "gap A", "notify A 2"];
            assert_eq!([(); 5].map(|()| reader.notice().replace(address, "A")), expected);
            first.publish(address, 4);
            drop(first);
            assert_eq!([(); 2].map(|()| reader.notice().replace(address, "A")), ["notify A 4", "unpublished A"]);
        }
    }

    fn a_publisher_that_dials_again_shows_as_a_gap_and_its_old_connection_counts_no_more(site) {
        let _control = site.start_control("");
        let [a, b] = site.edges([""; 2]);
        let (mut reader, mut first) = (b.client(&["/**"]), Feed::dial(&site, &a, 1));
        first.announce(1, "/x", 1);
        assert_eq!(reader.notice(), "notify /x 1");

        let mut second = Feed::dial(&site, &a, 2);
        second.announce(1, "/x", 5);
        assert_eq!([reader.notice(), reader.notice()], ["gap /x", "notify /x 5"]);

        let mut third = Feed::dial(&site, &b, 3);
        third.announce(1, "/x", 9);
        assert_eq!([reader.notice(), reader.notice()], ["gap /x", "notify /x 9"]);

        // The edge ends a connection that uses an unknown id, and has then passed on all before it.
        second.update(1, 6);
        second.update(2, 0);
        second.0.ends();
        a.client(&[]).publish("/x", 10);
        assert_eq!(reader.notice(), "notify /x 10");
    }
}
