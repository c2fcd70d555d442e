//! Several publishers of one address at edges, and one publisher on several connections.

use crate::harness::Site;
use crate::harness::raw::{Raw, settings};
use crate::harness::web::Node;
use tautline_identity::credentials::Credentials;
use tautline_protocol::key::PublicKey;
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::{Credential, Login, Patterns, Query};
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::message::session::{Announce, Ask, Tell, ToPublisher, ToSubscriber};
use tautline_protocol::value;

/// A publisher's connection that stays open whatever it does next, as a half-open one would.
struct Feed(Raw);

impl Feed {
    fn dial(site: &Site, edge: &Node, connection: u64) -> Self {
        let mut control = Raw::control(site, "");
        let login = Query::Login(Login { credential: Some(Credential::Own(Empty {})) });
        let token = control.ask(login).login.unwrap().token;
        let offers = control.ask(Query::Edges(Patterns::default())).offers;
        let offer = offers.iter().find(|offer| offer.routes.as_ref().unwrap().edge == edge.address);
        let key = PublicKey::from_bytes(&offer.unwrap().key).unwrap();
        let terms =
            Credentials::load(&settings(site, "")).unwrap().peer_terms(Purpose::Feed, key, "");
        let mut raw = Raw::dial(&edge.address, terms()).unwrap();
        raw.send(&ToSubscriber::from(Tell::Feeder(7 << 16 | connection)));
        raw.send(&ToSubscriber::from(Tell::Token(token)));
        while !matches!(raw.next::<ToPublisher>().unwrap().ask, Some(Ask::Subscribe(_))) {}
        Self(raw)
    }

    fn announce(&mut self, id: u8, path: &str, number: u8) {
        let announce = Announce { id: id.into(), request: 0, path: path.into() };
        self.0.send(&ToSubscriber::from(Tell::Announce(announce)));
        self.update(id, number);
    }

    fn update(&mut self, id: u8, number: u8) {
        let mut update = vec![id];
        value::encode(&mut update, &number).unwrap();
        self.0.0.send_bytes(&update).unwrap();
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
        while second.0.next::<ToPublisher>().is_some() {}
        a.client(&[]).publish("/x", 10);
        assert_eq!(reader.notice(), "notify /x 10");
    }
}
