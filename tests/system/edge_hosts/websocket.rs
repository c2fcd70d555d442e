//! What the web port answers to requests, frames and keys that are wrong.

use super::site;
use crate::harness::raw::connect;
use crate::harness::web::Node;
use rustix::process::Signal;
use serde_json::json;
use std::io::{Read, Write};
use std::time::{Duration, Instant};

const OPENING: &str = "GET / HTTP/1.1\r\nHost: localhost\r\nUpgrade: WebSocket\r\n\
    Connection: keep-alive, Upgrade\r\nSec-WebSocket-Version: 13\r\n\
    Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n";

/// All that the edge sends until it closes.
fn exchange(edge: &Node, bytes: &[u8]) -> Vec<u8> {
    let mut socket = connect(edge.url.split('/').nth(2).unwrap());
    socket.write_all(bytes).unwrap();
    let mut answer = Vec::new();
    socket.read_to_end(&mut answer).unwrap();
    answer
}

/// A frame with a mask of zeros.
fn frame(first: u8, payload: &[u8]) -> Vec<u8> {
    let length = match payload.len() {
        length @ ..126 => vec![0x80 | length as u8],
        length @ ..65_536 => [&[0xfe][..], &(length as u16).to_be_bytes()].concat(),
        length => [&[0xff][..], &(length as u64).to_be_bytes()].concat(),
    };
    [&[first][..], &length, &[0; 4], payload].concat()
}

#[test]
fn only_a_proper_opening_handshake_is_answered_with_101() {
    let (site, _control) = site();
    let edge = site.edge("");
    for (right, wrong, status, hint) in [
        ("Version: 13", "Version: 8", 426, "\r\nSec-WebSocket-Version: 13\r\n"),
        ("Sec-WebSocket-Version: 13\r\n", "", 400, "no `Sec-WebSocket-Version`"),
        ("Upgrade: WebSocket\r\n", "", 400, "`Upgrade: websocket`"),
        ("Upgrade: WebSocket", "Upgrade: h2c", 400, "`Upgrade: websocket`"),
        ("keep-alive, Upgrade", "close", 400, "`Connection: Upgrade`"),
        ("dGhlIHNhbXBsZSBub25jZQ==", "c2hvcnQ=", 400, "16 bytes"),
        ("Sec-WebSocket-Key", "Key", 400, "Sec-WebSocket-Key"),
        ("Host: localhost\r\n", "", 400, "no `Host`"),
        ("HTTP/1.1", "HTTP/1.0", 400, "HTTP/1.1"),
        ("GET /", "\u{1}", 400, "not an HTTP request"),
        ("GET", "POST", 405, "\r\nAllow: GET\r\n"),
        ("Host: localhost\r\n", &"A: b\r\n".repeat(101), 431, "100 headers"),
    ] {
        let answer = String::from_utf8(exchange(&edge, OPENING.replace(right, wrong).as_bytes()));
        let answer = answer.unwrap();
        let is_right = answer.starts_with(&format!("HTTP/1.1 {status} ")) && answer.contains(hint);
        assert!(is_right, "`{wrong}` for `{right}`: {answer}");
    }
}

#[test]
fn behind_a_proxy_only_the_host_that_the_browser_asked_for_is_the_own_origin() {
    let (site, _control) = site();
    let edge = site.edge("");
    for (origin, forwarded, status) in [
        ("https://a.example", "X-Forwarded-Host: a.example\r\n", 101),
        ("https://b.example", "X-Forwarded-Host: a.example\r\n", 403),
        ("http://a.example", "X-Forwarded-Host: a.example\r\n", 403),
        ("https://a.example", "", 403),
    ] {
        let request =
            OPENING.replace("\r\n\r\n", &format!("\r\nOrigin: {origin}\r\n{forwarded}\r\n"));
        let answer = exchange(&edge, &[request.as_bytes(), &frame(0x88, b"")].concat());
        let answer = String::from_utf8_lossy(&answer);
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{answer}");
    }
}

on_both_drivers! {
    fn close_codes_are_those_of_the_rfc(site) {
        let _control = site.start_control("");
        let edge = site.edge("");
        for (what, frames, code) in [
            ("no mask", vec![0x81, 1, b'1'], 1002),
            ("a reserved bit", frame(0xc1, b"1"), 1002),
            ("a reserved opcode", frame(0x83, b"1"), 1002),
            ("a stray continuation", frame(0x80, b"1"), 1002),
            ("a ping in pieces", frame(0x09, b"1"), 1002),
            ("a long ping", frame(0x89, &[0; 126]), 1002),
            ("half a close code", frame(0x88, &[3]), 1002),
            ("a reserved close code", frame(0x88, &1005u16.to_be_bytes()), 1002),
            ("binary that is no text", frame(0x82, &[0xff]), 1003),
            ("text that is not UTF-8", frame(0x81, &[0xff]), 1007),
            ("a reason that is not UTF-8", frame(0x88, &[3, 0xe8, 0xff]), 1007),
            ("a long frame", frame(0x81, &vec![b' '; 8 << 20]), 1009),
            ("a long message", [frame(1, &[b' '; 40_000]), frame(0x80, &[b' '; 40_000])].concat(), 1009),
            ("a close", frame(0x88, &1000u16.to_be_bytes()), 1000),
            ("a close of its own", frame(0x88, &4321u16.to_be_bytes()), 4321),
        ] {
            let answer = exchange(&edge, &[OPENING.as_bytes(), &frames].concat());
            let head = answer.windows(4).position(|four| four == b"\r\n\r\n").unwrap();
            let &[0x88, _, high, low, ..] = &answer[head + 4..] else { panic!("{what}: {answer:?}") };
            assert_eq!(u16::from_be_bytes([high, low]), code, "{what}");
        }
        let client = edge.client(&[]);
        edge.process.signal(Signal::TERM);
        assert_eq!(client.close_code(), 1001);
    }
}

#[test]
fn a_client_that_breaks_a_rule_of_the_edge_is_closed_with_1008() {
    let (site, _control) = site();
    site.write("edge.toml", "edge.client_silence = '2s'");
    let edge = site.edge("--config edge.toml");
    let mut client = edge.client(&[]);
    client.answer_pings();
    let mut answer = Vec::new();
    client.socket().read_to_end(&mut answer).unwrap();
    let reason = b"\x03\xf0it answered no ping for 2s";
    assert!(answer.ends_with(reason), "{answer:?}");
}

#[test]
fn a_script_that_only_reads_its_acknowledgements_may_pause() {
    let (site, _control) = site();
    site.write("edge.toml", "edge.client_silence = '2s'");
    let edge = site.edge("--config edge.toml");
    let mut script = edge.client(&[]);
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(3) {
        script.publish("/a", 1);
    }
    std::thread::sleep(Duration::from_secs(4));
    script.publish("/a", 2);
}

#[test]
fn a_key_without_effect_gets_a_warning_with_the_likely_one() {
    let (site, _control) = site();
    let edge = site.edge("");
    let mut client = edge.client(&[]);
    let value = json!({ "address": "/a", "data": 1 });
    let long = "k".repeat(1000);
    for (message, warning) in [
        (
            json!({ "action": "publish", "time": 1, "options": { "merge": false }, "payload": value }),
            None,
        ),
        (
            json!({ "action": "publish", "payload": { "address": "/a", "data": 1, "typ": "u8" } }),
            Some("ignored `typ` in the payload; did you mean `type`?"),
        ),
        (
            json!({ "action": "publish", "option": {}, "payload": value }),
            Some("ignored `option` in the message; did you mean `options`?"),
        ),
        (
            json!({ "action": "subscribe", "payload": { "address": "/b", "conflate": true } }),
            Some("ignored `conflate` in the payload; it belongs in the options"),
        ),
        (
            json!({ "action": "subscribe", "options": { "merge": true }, "payload": { "address": "/b" } }),
            Some("ignored `merge` in the options"),
        ),
        (
            json!({ "action": "authenticate", "options": { "typ": "oidc" } }),
            Some("ignored `typ` in the options; did you mean `type`?"),
        ),
        (
            json!({ "action": "list", "payload": { "adress": "/b" } }),
            Some("ignored `adress` in the payload; did you mean `address`?"),
        ),
        (
            json!({ "action": "ping", long.clone(): 1 }),
            Some(&*format!("ignored `{}` in the message", &long[..40])),
        ),
    ] {
        client.send_text(&message.to_string());
        let answer = client.read().unwrap()["payload"].take();
        assert_eq!(answer["status"], 1, "{answer}");
        assert_eq!(answer["warning"].as_str(), warning);
    }
    let failed = client.ask("publish", json!({}), json!({ "address": "/a", "dat": 1 }));
    assert_eq!(failed["reason"], "the payload has no data");
    assert_eq!(failed["warning"], "ignored `dat` in the payload; did you mean `data`?");
}
