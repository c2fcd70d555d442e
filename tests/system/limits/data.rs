//! Paths, values, batches, lines and files.

use super::{assert_holds, session, site, within};
use crate::harness::raw::{Raw, encoded, told};
use std::io::Write as _;
use tautline::Value;
use tautline_protocol::leb128;
use tautline_protocol::message::session::{Ask, Laggard, Laggards, Tell, ToPublisher, Write};

#[test]
fn a_length_prefix_alone_allocates_nothing() {
    within(256, || {
        let (site, control) = site("");
        let (publisher, edge) = (site.publish("", "/a|u8|1"), site.edge(""));
        let processes = [&control, &publisher, &edge.process];
        let (before, data) =
            (processes.map(|process| process.kib("RssAnon")), edge.process.kib("VmData"));
        let claim = |mut raw: Raw, length: &[u8]| {
            raw.0.send_bytes(&[&[0], length, b"xx"].concat()).map(|()| raw).unwrap()
        };
        // 127 MiB, 1 MiB and 4 MiB, each within its limit.
        let (large, small) = ([0x80, 0x80, 0xc0, 0x3f], [0x80, 0x80, 0x3f]);
        let frame = [0x81, 0xff, 0, 0, 0, 0, 0, 0x3f, 0, 0, 0, 0, 0, 0, b'{'];
        let claims = |_| {
            (
                claim(session(&site, "", "/a"), &large),
                claim(Raw::feed(&site, &edge.address, 0), &large),
                claim(Raw::control(&site, ""), &small),
                edge.client(&[]).send_bytes(&frame),
            )
        };
        let _held: Vec<_> = (0..100).map(claims).collect();
        assert_eq!(site.run("get /a --route edge").succeeds(), ["/a|u8|1"]);
        assert!(edge.process.kib("VmData") < data + (128 << 10), "it reserved what was claimed");
        for (process, before) in processes.iter().zip(before) {
            assert!(process.kib("RssAnon") < before + 16_000);
        }
    });
}

#[test]
fn a_call_past_a_limit_fails_with_the_limit() {
    within(2560, || {
        let (site, _control) = site("");
        let publisher = site.publisher();
        let nested = |depth| (0..depth).fold(Value::Null, |inner, _| Value::Array(vec![inner]));
        drop(publisher.publish("/a".repeat(128), nested(32)).unwrap());
        drop(publisher.publish(format!("/{}", "a".repeat(4095)), ()).unwrap());
        for (path, value, limit) in [
            (format!("/{}", "a".repeat(4096)), Value::Null, "4096"),
            ("/a".repeat(129), Value::Null, "128"),
            ("/a".into(), nested(33), "32"),
            ("/a".into(), Value::Bytes(vec![0; (128 << 20) + 1]), "128 MiB"),
            ("/a".into(), Value::Array(vec![Value::Null; (1 << 24) + 1]), "16777216 elements"),
        ] {
            assert_holds(publisher.publish(path, value).err().unwrap(), limit);
        }
        let (path, large, mut batch) =
            (publisher.publish("/a", ()).unwrap(), vec![0u8; 120 << 20], publisher.batch());
        let refusal = std::iter::repeat_with(|| batch.update(&path, &large)).find_map(Result::err);
        assert_holds(refusal.unwrap(), "1 GiB");
        assert_eq!(batch.len(), 8);
    });
}

#[test]
fn a_value_past_a_limit_ends_its_session_and_no_other() {
    within(256, || {
        let (site, _control) = site("");
        let (_publisher, edge) = (site.publish("", "/a|u8|1").capped(160), site.edge(""));
        let array = |length: usize, body: &[u8]| {
            let mut bytes = vec![19];
            leb128::put(&mut bytes, length as u32);
            [&bytes, body].concat()
        };
        let (nested, nulls) =
            ((0..33).fold(vec![0], |inner, _| array(inner.len(), &inner)), vec![0; (1 << 24) + 1]);
        for value in [nested, array((128 << 20) + 1, &[]), array(nulls.len(), &nulls)] {
            let mut writer = session(&site, "", "/a");
            let write = Write { request: 1, path: "/a".into(), value };
            writer.0.send_bytes(&encoded(&ToPublisher::from(Ask::Write(write)))).unwrap();
            writer.ends();
        }
        assert_eq!(site.run("get /a").succeeds(), ["/a|u8|1"]);

        // Each element of this list takes two bytes on the wire, and 32 once decoded.
        let element = prost::Message::encode_to_vec(&Laggards {
            slowest: vec![Laggard::default()],
            limit: 0,
        });
        let mut body = told(Tell::Laggards(Laggards::default()))[2..3].to_vec();
        leb128::put(&mut body, 32 << 20);
        body.extend(element.repeat(16 << 20));
        let (mut feed, mut head) = (Raw::feed(&site, &edge.address, 0), vec![0]);
        leb128::put(&mut head, body.len() as u32);
        feed.flood([head, body].into_iter());
        feed.ends();
        assert_eq!(site.run("get /a --route edge").succeeds(), ["/a|u8|1"]);
    });
}

#[test]
fn an_endless_line_is_skipped_and_a_huge_file_is_refused() {
    within(640, || {
        let (site, _control) = site("");
        let mut publisher = site.spawn("pub --exit");
        let (mut input, piece) = (publisher.take_input(), vec![b'x'; 1 << 20]);
        (0..260).for_each(|_| input.write_all(&piece).unwrap());
        input.write_all(b"\nnonsense\n").unwrap();
        drop(input);
        assert_holds(publisher.wait().fails(1, "256 MiB").err, "line 2");

        std::fs::File::create(site.file("huge.toml")).unwrap().set_len(1 << 30).unwrap();
        site.run("config check huge.toml").fails(1, "64 MiB");
        site.secure(&["a"], "");
        std::fs::rename(site.file("huge.toml"), site.file("permissions.toml")).unwrap();
        site.run("control --config control.toml --listen 127.0.0.1:0").fails(1, "64 MiB");
    });
}
