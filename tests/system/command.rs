//! The `taut` command: its lines, its messages and its exit status.

use crate::harness::{Process, Site, eventually};
use rustix::process::Signal;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;
use tautline::Driver;

const EVERY_TYPE: &str = r#"/t/array|array|[1,"two",[null]]
/t/bool|bool|true
/t/bytes|bytes|AAH/
/t/datetime|datetime|2026-01-02T03:04:05.000000006Z
/t/decimal|decimal|-1.10
/t/duration|duration|1.5s
/t/error|error|no feed
/t/escaped|string|"a\n\u001b[2J"
/t/f32|f32|0.1
/t/f64|f64|1.0841
/t/i64|i64|-9223372036854775808
/t/map|map|{"a":{"b":1.5}}
/t/null|null|null
/t/string|string|a|b é
/t/u64|u64|18446744073709551615"#;

fn site() -> (Site, Process) {
    let mut site = Site::new(Driver::Auto);
    let control = site.start_control("");
    (site, control)
}

#[test]
fn the_output_of_get_is_input_for_pub_in_both_formats() {
    let (site, _control) = site();
    let first = site.publish("", EVERY_TYPE);
    let (bars, json) = (site.run("get /t/*").succeeds(), site.run("get /t/* --json").succeeds());
    assert_eq!(bars.join("\n"), EVERY_TYPE);
    first.signal(Signal::TERM);
    first.wait().succeeds();
    site.run("ls /t").fails(1, "nothing is published");
    let mut second = site.spawn("pub --json");
    second.send(&json.join("\n"));
    eventually("the same values are back", || site.run("get /t/*").out == bars);
}

#[test]
fn lines_as_people_save_them_give_the_same_result() {
    let (site, _control) = site();
    let untidy = "\u{feff}/p/a | F64 | 1.5 \r\n\r\n /p/b|String|é\r\n/p/c|v32|7";
    let utf16: Vec<u8> = untidy.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [untidy.as_bytes(), &utf16] {
        let subscriber = site.spawn("sub /p/* --count 3");
        subscriber.says("waiting for /p/*");
        let mut publisher = site.spawn("pub --exit");
        publisher.take_input().write_all(bytes).unwrap();
        publisher.wait().succeeds();
        assert_eq!(subscriber.wait().succeeds(), ["/p/a|f64|1.5", "/p/b|string|é", "/p/c|u32|7"]);
    }
}

#[test]
fn a_bad_line_is_reported_and_the_others_still_count() {
    let (site, _control) = site();
    let subscriber = site.spawn("sub /ok");
    subscriber.says("waiting");
    let mut publisher = site.spawn("pub --exit");
    publisher.send("/ok|u8|1\n/ok|u8|256\nok|u8|1\n/ok|float|1\nDROP|/absent\n/ok|u8|2\nDROP|/ok");
    let errors = publisher.wait().fails(1, "line 2: ").err;
    for cause in [
        "line 3: `ok` is not a valid path",
        "line 4: unknown type `float`",
        "line 5: /absent is not published",
    ] {
        assert!(errors.contains(cause), "{errors}");
    }
    subscriber.says("unpublished /ok");
    assert_eq!(*subscriber.out.lock(), ["/ok|u8|1", "/ok|u8|2"]);
}

#[test]
fn a_write_becomes_the_value_and_is_printed() {
    let (site, _control) = site();
    let publisher = site.publish("", "WRITE|/knob\n/knob|i8|0\n/fixed|i8|0");
    assert_eq!(site.run("write /knob -5 --type i8").succeeds(), ["/knob|i8|-5"]);
    publisher.prints("/knob|i8|-5");
    assert_eq!(site.run("get /knob").succeeds(), ["/knob|i8|-5"]);
    assert_eq!(site.run("write /knob -2e-9").succeeds(), ["/knob|f64|-2e-9"]);
    assert_eq!(site.run("write /knob -- --x").succeeds(), ["/knob|string|--x"]);
    site.run("write /knob --jsno").fails(2, "unknown option");
    site.run("write /fixed 1").fails(1, "does not accept writes");
    site.run("write /absent 1").fails(1, "nobody publishes it");
    let _single = site.spawn("pub /single 12.5 --type decimal");
    assert_eq!(site.run("sub /single --count 1").succeeds(), ["/single|decimal|12.5"]);
}

#[test]
fn mistakes_get_their_cause_and_the_right_status() {
    let site = Site::new(Driver::Auto);
    site.write("typo.toml", "[publisher]\nhartbeat = \"1s\"");
    for (words, code, cause) in [
        ("sub market", 2, "must start with `/`"),
        ("pub /a 300 --type u8", 2, "u8"),
        ("pub /a/* 1", 2, "for patterns"),
        ("ls --control nowhere", 2, "not a host:port"),
        ("ls --driver kqueue", 2, "unknown driver"),
        ("init --listen 127.0.0.1:0", 2, "fixed port"),
        ("edge --origin example.com", 2, "a scheme and a host"),
        ("edge --role search --websocket 127.0.0.1:0", 1, "holds no clients"),
        ("bench stream --value u32:4", 2, "only string and bytes take a size"),
        ("bench stream --shape mixed --value u32", 2, "cannot be used with"),
        ("get /a", 1, "Connection refused"),
        ("pub /a 1 --exit", 1, "Connection refused"),
        ("get /a --config typo.toml", 1, "typo.toml: line 2: unknown field `hartbeat`"),
        ("control --listen 0.0.0.0:0", 1, "--insecure"),
        ("pub /a 1 --listen 0.0.0.0:0", 1, "--insecure"),
    ] {
        assert!(site.run(words).fails(code, cause).out.is_empty());
    }
    site.spawn("sub /a").says("waiting for /a: the control plane at");
}

#[test]
fn a_closed_output_pipe_ends_a_command_quietly() {
    let (site, _control) = site();
    let _publisher = site.publish("", "/quiet|u8|1");
    let mut subscriber =
        site.command("sub /quiet").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    assert_eq!(
        BufReader::new(subscriber.stdout.take().unwrap()).lines().next().unwrap().unwrap(),
        "/quiet|u8|1"
    );
    let ended = subscriber.wait_with_output().unwrap();
    assert!(ended.status.success() && ended.stderr.is_empty());
}

#[test]
fn a_stream_of_each_type_arrives_whole() {
    let site = Site::new(Driver::Auto);
    let types = "bool u8 i8 u16 i16 u32 i32 u64 i64 f32 decimal datetime duration short-string";
    for value in types.split(' ').chain(["bytes:40"]) {
        let words = format!("bench stream --value {value} --paths 9 --seconds 0.01 --json");
        let line = site.run(&words).succeeds().concat();
        let report: serde_json::Value = serde_json::from_str(&line).unwrap();
        assert!(report["value"] == value && report["lost"] == 0, "{report}");
    }
}

on_both_drivers! {
    fn the_demo_shows_values_and_their_cost_and_leaves_nothing_running(site) {
        let shown = site.run("demo --seconds 0.5").succeeds().join("\n");
        for part in ["/host/cpu/busy_percent", "/host/network/sent_bytes", "ns per sealed update", " 0 lost", "driver ", "µs one way on shm", "µs one way on tcp"] {
            assert!(shown.contains(part), "{shown}");
        }
        let processes: Vec<_> = shown.split("process ").skip(1).map(|rest| rest.split(',').next().unwrap()).collect();
        assert!(processes.len() == 3 && processes.iter().all(|id| !std::path::Path::new("/proc").join(id).exists()));
    }

    fn each_benchmark_reports_its_figures(site) {
        for (words, figure, sealed) in [
            ("stream", "ns_per_update", true),
            ("stream --hold threaded --clear --value string:100 --batch 7 --paths 5", "ns_per_update", false),
            ("latency --hold threaded --rate 500", "p999_ns", true),
            ("flush --subscribers 3", "cpu_ns_per_batch", true),
            ("ping --rate 200", "p999_ns", true),
            ("fanout --subscribers 3 --interests different", "ns_per_delivery", true),
            ("names --count 5000", "subscribe_seconds", true),
        ] {
            let report: serde_json::Value = serde_json::from_str(&site.run(&format!("bench {words} --seconds 0.2 --json")).succeeds().concat()).unwrap();
            assert!(report[figure].as_f64().unwrap() > 0.0 && report["sealed"] == sealed && report["route"] == "tcp", "{report}");
            assert!(site.driver != Driver::Epoll || report["driver"] == "epoll");
            assert!(report.get("lost").is_none_or(|lost| lost == 0), "{report}");
        }
    }

    fn a_stream_of_each_shape_arrives_whole(site) {
        for shape in ["mixed", "record", "feed"] {
            let words = format!("bench stream --shape {shape} --paths 600 --seconds 0.05 --json");
            let report: serde_json::Value = serde_json::from_str(&site.run(&words).succeeds().concat()).unwrap();
            assert!(report["shape"] == shape && report["lost"] == 0 && report["updates"] != 0, "{report}");
        }
    }
}
