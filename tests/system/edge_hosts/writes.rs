//! A publisher that does not answer its writes.

use super::site;
use crate::harness::{PATIENCE, eventually};
use serde_json::json;
use tautline::{Publisher, PublisherEvent, Route, Subscriber, Value};

const WRITES: usize = 4200;

#[test]
fn unanswered_writes_to_one_publisher_hold_up_none_to_another() {
    let (site, _control) = site();
    let edge = site.edge("");
    let _healthy = site.publish("--via edge", "WRITE|/healthy\n/healthy|u8|0");
    let stuck = Publisher::new(&site.config().via(Route::Edge)).unwrap();
    let path = stuck.publish("/stuck", 0u8).unwrap();
    path.accept_writes(true);
    eventually("it is published", || site.run("ls /stuck").code == Some(0));

    let mut held = Vec::new();
    let mut hold_writes = || {
        for _ in 0..WRITES {
            let PublisherEvent::Write(write) = stuck.recv_timeout(PATIENCE).unwrap() else {
                panic!("only writes are expected")
            };
            held.push(write);
        }
    };
    let mut unanswered = Vec::new();
    let subscribers = [Route::Tcp, Route::Edge]
        .map(|route| Subscriber::new(&site.config().route(route)).unwrap());
    for (subscriber, _) in &subscribers {
        unanswered.extend((0..WRITES).map(|_| subscriber.write("/stuck", 1u8)));
        hold_writes();
        assert_eq!(subscriber.write("/healthy", 7u8).wait_timeout(PATIENCE), Ok(Value::U8(7)));
    }
    let mut web = edge.client(&[]);
    for _ in 0..WRITES {
        web.request("write", json!({}), json!({ "address": "/stuck", "data": 1 }));
    }
    hold_writes();
    assert_eq!(web.succeeds("write", json!({ "address": "/healthy", "data": 8 }))["data"], 8);

    for write in held {
        write.reply(2u8).unwrap();
    }
    for mut reply in unanswered {
        assert_eq!(reply.wait_timeout(PATIENCE), Ok(Value::U8(2)));
    }
    for _ in 0..WRITES {
        assert_eq!(web.read().unwrap()["payload"]["data"], 2);
    }
}

#[test]
fn large_unanswered_writes_to_one_publisher_leave_room_for_those_to_another() {
    let (site, _control) = site();
    site.write("edge.toml", "edge.max_buffer_bytes = 8_000_000");
    let edge = site.edge("--config edge.toml");
    let _healthy = site.publish("--via edge", "WRITE|/healthy\n/healthy|u8|0");
    let stuck = Publisher::new(&site.config().via(Route::Edge)).unwrap();
    let path = stuck.publish("/stuck", 0u8).unwrap();
    path.accept_writes(true);
    eventually("it is published", || site.run("ls /stuck").code == Some(0));

    let mut web = edge.client(&[]);
    let write = |address| json!({ "address": address, "data": "x".repeat(400_000) });
    let mut held = Vec::new();
    for _ in 0..3 {
        web.request("write", json!({}), write("/stuck"));
        held.push(stuck.recv_timeout(PATIENCE).unwrap());
    }
    for _ in 0..20 {
        web.fails("write", write("/stuck"), "too many writes");
    }
    web.succeeds("write", write("/healthy"));
}
