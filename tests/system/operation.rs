//! What an operator uses: metrics, logs, systemd, `config check`, `doctor`, `top` and the demo of the routes.

use crate::harness::raw::{Raw, control_terms};
use crate::harness::web::fetch;
use crate::harness::{Counter, Process, Site, assert_flowing, eventually};
use rustix::process::Signal;
use std::os::unix::net::UnixDatagram;
use tautline::Driver;
use xtask::shell::{command, project, read};

fn site() -> (Site, Process) {
    let mut site = Site::new(Driver::Auto);
    let control = site.start_control("--metrics 127.0.0.1:0");
    (site, control)
}

#[test]
#[ignore = "needs promtool: run `cargo xtask test`"]
fn every_role_serves_metrics_that_prometheus_accepts() {
    let (site, control) = site();
    let servers = ["broker", "relay", "edge"]
        .map(|role| site.serve(&format!("{role} --metrics 127.0.0.1:0")).0);
    let mut publisher = site.publish("--metrics 127.0.0.1:0", "/count|u64|0");
    let _counter = Counter::start(&mut publisher, "/count");
    let subscriber = site.spawn("sub /count --metrics 127.0.0.1:0");
    assert_flowing(&subscriber);
    site.run("write /count 1").fails(1, "does not accept writes");
    for (process, names) in [
        (
            &publisher,
            &[
                "updates_flushed_total",
                "sent_bytes_total",
                r#"subscribers{route="shm"}"#,
                r#"refusals_total{reason="denied"}"#,
                "turn_seconds_count",
            ][..],
        ),
        (
            &subscriber,
            &[
                "updates_delivered_total",
                "received_bytes_total",
                r#"publishers{route="shm"}"#,
                "handshakes_total",
            ],
        ),
        (&control, &["control_names", "control_clients", "handshakes_total"]),
    ] {
        names.iter().for_each(|name| assert!(process.metric(name) > 0, "{name}"));
    }
    for process in servers.iter().chain([&control, &subscriber]) {
        assert_eq!(fetch(process.says("metrics on").split('/').nth(2).unwrap(), "/health"), "ok\n");
    }
    drop(publisher);
    eventually("the gap is counted", || subscriber.metric("gaps_total") == 1);
    for process in servers.iter().chain([&control, &subscriber]) {
        Process::start(&mut command("promtool check metrics"))
            .sending(process.metrics().trim_end())
            .wait()
            .succeeds();
    }
}

#[test]
fn servers_tell_systemd_when_they_are_ready_and_end_well_on_sigterm() {
    let (site, _control) = site();
    let (systemd, mut message) = (UnixDatagram::bind(site.file("notify")).unwrap(), [0; 64]);
    systemd.set_read_timeout(Some(crate::harness::PATIENCE)).unwrap();
    for role in ["control", "edge", "broker", "relay"] {
        let mut server = site.command(&format!("{role} --listen {}:0 --config", site.host));
        let server = Process::start(
            server
                .arg(project().join(format!("packaging/{role}.toml")))
                .env("NOTIFY_SOCKET", site.file("notify")),
        );
        let length = systemd.recv(&mut message).unwrap();
        assert_eq!(message[..length].trim_ascii(), b"READY=1");
        server.signal(Signal::TERM);
        server.wait().succeeds();
    }
}

#[test]
fn logs_can_be_json_and_a_flood_is_muted() {
    let mut site = Site::new(Driver::Auto);
    site.secure(&["a"], "");
    let control = Process::start(
        site.command(&format!("control --config control.toml --listen {}:0", site.host))
            .env("TAUT_LOG_FORMAT", "json"),
    );
    site.control = control.prints("listening on ").replace("listening on ", "");
    (0..100).for_each(|_| {
        Raw::dial(&site.control, control_terms(&site, "")).into_iter().for_each(|mut raw| {
            while raw.next::<tautline_protocol::message::control::Response>().is_some() {}
        })
    });
    let line: serde_json::Value = serde_json::from_str(&control.says("muted_for")).unwrap();
    assert!(
        line["level"] == "INFO" && line["peer"].is_string() && line["time"].is_string(),
        "{line}"
    );
    assert!(control.err.lock().len() <= 60);
}

#[test]
fn config_check_gives_the_line_and_a_suggestion() {
    let site = Site::new(Driver::Auto);
    site.secure(&["a"], "");
    for file in ["a.toml", "control.toml"] {
        assert_eq!(
            site.run(&format!("config check {file}")).succeeds(),
            [format!("{file} is fine")]
        );
    }
    for (text, cause) in [
        ("\n[publsher]", "line 2: unknown field `publsher`; did you mean `publisher`?"),
        (
            "[edge]\nMax-Clients = 5",
            "line 2: unknown field `Max-Clients`; did you mean `max_clients`?",
        ),
        ("[publisher]\nbacklog_bytes = '16MB'", "expected a whole number without quotes or a unit"),
        ("[reactor]\n\ncores = 0", "line 3: reactor.cores must be from 1 to 64"),
        ("\ncontrol = 'somewhere'", "line 2: control must be one or more host:port"),
        ("metrics = 'localhost'", "use an IP address and a port"),
        ("identity.key_file = 'absent.key'", "absent.key: No such file"),
        ("identity.key_file = 'a.key'", "trust.key"),
        ("reactor.cores = 100", "line 1: reactor.cores must be from 1 to 64"),
        ("publisher.advertise = 'a b:c'", "must be a host or host:port"),
        ("resolver.timeout = '0s'", "must be at least 1ms"),
        ("edge.origins = 'example.com'", "a scheme and a host"),
        ("relay.xdp_object = 'none.o'", "none.o: No such file"),
    ] {
        site.write("bad.toml", text);
        site.run("config check bad.toml").fails(1, cause);
    }
    site.set_rules("[[rule]]\npaht = '/'");
    site.run("config check --config control.toml")
        .fails(1, "permissions.toml: line 2: unknown field `paht`; did you mean `path`?");
    site.set_rules("[groups]\ndesk = 'a'\n[[rule]]\npath = '/'\nwho = ['desk', 'group:dsek', 'b', 'a', 'b@REALM', 'group:ldap']\ndeny = 'all'");
    let checked = site.run("config check control.toml");
    let doubts: Vec<_> = checked
        .err
        .lines()
        .filter_map(|line| line.split_once("line 3: "))
        .map(|(_, doubt)| doubt)
        .collect();
    assert_eq!(
        doubts,
        [
            "`desk` has no key or password; did you mean `group:desk`?",
            "the group `dsek` is not in this file; did you mean `group:desk`?",
            "`b` has no key or password, so it names nobody",
        ]
    );
}

#[test]
fn flags_go_over_the_environment_and_that_over_the_file() {
    let site = Site::new(Driver::Auto);
    site.write("file.toml", &format!("control = '{}:3'", site.host));
    Process::start(site.command("ls --config file.toml").env_remove("TAUT_CONTROL"))
        .wait()
        .fails(1, ":3: ");
    site.run("ls --config file.toml").fails(1, ":1: ");
    site.run(&format!("ls --config file.toml --control {}:2", site.host)).fails(1, ":2: ");
}

#[test]
fn the_doctor_follows_a_path_and_gives_remedies() {
    let mut site = Site::new(Driver::Auto);
    let report = |site: &Site, words: &str, code| {
        let ended = site.run(&format!("doctor {words}"));
        assert_eq!(ended.code, Some(code), "{ended:?}");
        ended
            .out
            .iter()
            .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n")
            .collect::<String>()
    };
    assert!(
        report(&site, "", 1).contains("Connection refused (os error 111)\nStart `taut control`")
    );
    site.secure(&["a", "b"], "rule = [{ path = '/', who = 'a', allow = 'all' }]");
    let _control = site.start_control("--config control.toml");
    let _publisher = site.publish("--advertise 127.0.0.1:1 --config a.toml", "/a|u8|1");
    let found = report(&site, "/a --config a.toml", 0);
    assert!(
        ["is secure", "ok clock 0.", "ok shm connected", "warn tcp", "--advertise"]
            .iter()
            .all(|part| found.contains(part)),
        "{found}"
    );
    assert!(report(&site, "/a --config b.toml", 1).contains("taut permissions check"));
    assert!(report(&site, "/b --config a.toml", 1).contains("FAIL resolve"));
    assert!(report(&site, "", 1).contains("`taut init` writes them"));
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn the_doctor_says_what_an_unprivileged_process_lacks() {
    let (site, _control) = site();
    let confined = Process::start(Site::wrap(
        &mut command("setpriv --bounding-set -all --inh-caps -all"),
        &site.command("doctor"),
    ));
    assert!(confined.wait().succeeds().concat().contains("lacks CAP_BPF and CAP_NET_ADMIN"));
    assert!(site.run("doctor").succeeds().concat().contains("the kernel accepts the forwarder"));
}

#[test]
#[ignore = "needs tmux: run `cargo xtask test`"]
fn top_shows_values_members_and_slow_subscribers_and_searches() {
    let (site, _control) = site();
    let mut feed = site.publish("", "/site/note|string|\"\\u001b[2Jhi\"\n/feed/count|u64|0");
    let _counter = Counter::start(&mut feed, "/feed/count");
    let (mut bulk, frozen) = (site.publish("", "/bulk|u8|0"), site.spawn("sub /bulk"));
    frozen.prints("/bulk");
    frozen.signal(Signal::STOP);
    (0..80).for_each(|_| bulk.send(&format!("/bulk|string|{}", "x".repeat(100_000))));

    let tmux =
        |words: &str| read(command("tmux -u -S").arg(site.file("tmux")).args(words.split(' ')));
    // It ends by itself if the test fails first.
    tmux(&format!(
        "new-session -d -x 110 -y 24 timeout --foreground 120 {} top --control {}",
        env!("CARGO_BIN_EXE_taut"),
        site.control
    ))
    .unwrap();
    let shows = |parts: &[&str]| {
        tmux("capture-pane -p").is_ok_and(|screen| parts.iter().all(|part| screen.contains(part)))
    };
    eventually("everything is shown", || {
        shows(&[
            "/feed/count",
            "█",
            r#""\u001b[2Jhi""#,
            "3 of 3 paths",
            &site.control,
            "% full anonymous on this",
        ])
    });
    tmux("send-keys / F E E D Enter").unwrap();
    eventually("only the match is shown", || {
        shows(&["1 of 3 paths", "search: FEED"]) && !shows(&["/site/note"])
    });
    tmux("send-keys q").unwrap();
    eventually("it has ended", || tmux("has-session").is_err());
    site.run("top").fails(1, "needs a terminal");
}

#[test]
fn the_demo_shows_one_value_on_every_route_and_a_relay_route_tightening() {
    let shown = Site::new(Driver::Auto).run("demo --routes --seconds 2").succeeds();
    let values: Vec<_> = shown
        .iter()
        .filter(|line| line.contains(" µs "))
        .map(|line| line.split_whitespace().nth(1).unwrap())
        .collect();
    assert!(values.len() == 5 && values.iter().all(|value| *value == values[0]), "{shown:#?}");
    assert!(
        shown.concat().contains("relay -> publisher") && shown.concat().contains("(direct)"),
        "{shown:#?}"
    );
    assert!(!shown.concat().contains("forwarded 0 packets"), "{shown:#?}");
}
