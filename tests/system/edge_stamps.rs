//! Stamps on their way through an edge cluster to web clients.

use crate::harness::raw::{Raw, announced, told, update};
use crate::harness::web::WebClient;
use serde_json::{Value, json};
use tautline_protocol::message::session::Tell;
use tautline_protocol::stamp::Stamp;

const FIRST: Stamp = Stamp { incarnation: 0xab, offset: 40, nanos: 1_790_000_000_000_000_500 };
const FIRST_TIME: &str = "2026-09-21T14:13:20.000000500Z";

fn change(from: Stamp, to: Stamp) -> Vec<u8> {
    let mut items = Vec::new();
    from.put_change(&to, &mut items);
    items
}

/// The data and the stamp of the next `notify`.
fn next(client: &mut WebClient) -> Value {
    let mut messages = std::iter::repeat_with(|| client.read().unwrap());
    let notice = messages.find(|message| message["action"] == "notify").unwrap();
    assert!(notice["time"].is_u64());
    let keys = ["data", "time", "position", "incarnation"];
    keys.iter().filter_map(|key| notice["payload"].get(key).cloned()).collect()
}

on_both_drivers! {
    fn a_feeds_stamps_reach_live_current_and_conflated_values(site) {
        let _control = site.start_control("");
        let [a, b, _search] = site.edges(["--role edge", "--role edge", "--role search"]);
        let mut live = b.client(&["/x"]);
        let mut feed = Raw::feed(&site, &a.address, 0);
        let later = Stamp { offset: 50, nanos: 1_790_000_001_000_000_000, ..FIRST };
        let items = [
            change(Stamp::default(), FIRST),
            announced(1, "/x", 1u8),
            // The length of this announcement is the tag of a stamp item.
            announced(2, &format!("/{}", "y".repeat(58)), 0u8),
            update(1, 2u8),
            change(FIRST.after(3), later),
            update(1, 3u8),
        ];
        assert!(tautline_protocol::stamp::is_stamp_tag(items[2][1]));
        for byte in items.concat() {
            feed.0.send_bytes(&[byte]).unwrap();
        }
        let third = json!([3, "2026-09-21T14:13:21.000000000Z", 50, "00000000000000ab"]);
        assert_eq!(next(&mut live), json!([1, FIRST_TIME, 40, "00000000000000ab"]));
        assert_eq!(next(&mut live), json!([2, FIRST_TIME, 42, "00000000000000ab"]));
        assert_eq!(next(&mut live), third);
        assert_eq!(next(&mut b.client(&["/x"])), third, "from the mirror");

        let mut conflating = a.client(&[]);
        conflating.ask("subscribe", json!({ "conflate": true }), json!({ "address": "/x" }));
        assert_eq!(next(&mut conflating), third, "from the origin");
        feed.0.send_bytes(&update(1, 4u8)).unwrap();
        assert_eq!(next(&mut conflating), json!([4, third[1], 51, third[3]]));
    }

    fn a_value_that_is_current_again_has_its_own_stamp_and_none_is_invented(site) {
        let _control = site.start_control("");
        let [a, b] = site.edges([""; 2]);
        for (address, second_edge) in [("/same", &a), ("/other", &b)] {
            let mut reader = b.client(&[address]);
            let mut stamped = Raw::feed(&site, &a.address, 0);
            stamped.0.send_bytes(&[change(Stamp::default(), FIRST), announced(1, address, 1u8)].concat()).unwrap();
            let first = json!([1, FIRST_TIME, 40, "00000000000000ab"]);
            assert_eq!(next(&mut reader), first);
            let mut older = Raw::feed(&site, &second_edge.address, 0);
            older.0.send_bytes(&announced(1, address, 2u8)).unwrap();
            assert_eq!(next(&mut reader), json!([2]));
            older.0.send_bytes(&told(Tell::Unpublished(1))).unwrap();
            assert_eq!(next(&mut reader), first);
        }
    }

    fn an_edge_stamps_what_its_web_clients_publish(site) {
        let _control = site.start_control("");
        let [a, b] = site.edges([""; 2]);
        let mut reader = b.client(&["/w/*"]);
        let mut writers = [a.client(&[]), a.client(&[]), b.client(&[])];
        let before = jiff::Timestamp::now();
        for (n, writer) in writers.iter_mut().enumerate() {
            writer.publish(&format!("/w/{n}"), n);
        }
        let [first, second, elsewhere] = [(); 3].map(|()| next(&mut reader));
        let time: jiff::Timestamp = first[1].as_str().unwrap().parse().unwrap();
        assert!(before <= time && time <= jiff::Timestamp::now());
        assert_eq!(second[2], first[2].as_u64().unwrap() + 1);
        assert!(first[3] == second[3] && first[3] != elsewhere[3]);
    }
}
