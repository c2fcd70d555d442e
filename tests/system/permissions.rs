//! Keys and permissions, through the command.

use crate::harness::proxy::Proxy;
use crate::harness::raw::Raw;
use crate::harness::{Counter, Site, assert_flowing, eventually};
use rustix::process::Signal;
use std::os::unix::fs::PermissionsExt;
use tautline::Driver;

pub const RULES: &str = r#"groups.readers = ["reader"]
rule = [
    { path = "/", who = "feed", allow = "all" },
    { path = "/market", who = "group:readers", allow = ["subscribe", "list"] },
    { path = "/market/dark", who = "group:readers", deny = "all" },
    { path = "/home/$user", who = "authenticated", allow = "all" },
]"#;

#[test]
fn init_writes_a_set_up_that_works_as_it_is() {
    let mut site = Site::new(Driver::Auto);
    let advice = site.run(&format!("init --listen {}:4747", site.host)).succeeds();
    let commands: Vec<_> =
        advice.iter().filter_map(|line| line.trim().strip_prefix("taut ")).collect();
    site.control = String::new();
    let running: Vec<_> = commands
        .iter()
        .map(|words| {
            let process = site.spawn(words);
            words.starts_with("control").then(|| process.prints("listening on"));
            process
        })
        .collect();
    running[2].prints("/hello|string|world");

    assert_eq!(
        site.file("tautline/client.key").metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );
    let public = site.run("key show --config tautline/client.toml").succeeds().concat();
    assert!(site.read("tautline/permissions.toml").contains(&public));
    site.run("init").fails(1, "exists already");
    assert_eq!(site.run("key new other.key").succeeds(), site.run("key show other.key").succeeds());
    site.run("key new other.key").fails(1, "exists");
}

#[test]
fn check_says_which_rule_decided() {
    let site = Site::new(Driver::Auto);
    site.secure(&["feed", "reader"], RULES);
    let check = |words| site.run(&format!("permissions check --config control.toml {words}"));
    assert_eq!(
        check("reader /market/a subscribe").succeeds(),
        ["subscribe        allowed by the rule for /market on line 4"]
    );
    assert_eq!(
        check("reader /market/dark/a list").fails(1, "").out,
        ["list             denied by the rule for /market/dark on line 5"]
    );
    assert_eq!(
        check("anonymous /market")
            .succeeds()
            .iter()
            .filter(|line| line.ends_with("no rule allows it"))
            .count(),
        5
    );
    assert!(check("oidc:x /market --group readers").succeeds()[0].contains("allowed"));
}

on_both_drivers! {
    fn nothing_reveals_or_delivers_a_denied_path(site) {
        site.secure(&["feed", "reader"], RULES);
        let _control = site.start_control("--config control.toml");
        let mut feed = site.publish("--config feed.toml", "WRITE|/market/a\n/market/dark/x|u8|1\n/private/y|u8|2\n/market/a|u8|3");
        let reader = |words| site.run(&format!("{words} --config reader.toml"));
        assert_eq!(reader("ls /").succeeds(), ["/market"]);
        assert_eq!(reader("ls /market").succeeds(), ["/market/a"]);
        assert_eq!(reader("ls /**").succeeds(), ["/market/a"]);
        assert_eq!(reader("get /**").succeeds(), ["/market/a|u8|3"]);
        for command in ["get", "ls", "sub", "route"] {
            let [real, made_up] = ["x", "z"].map(|name| site.run(&format!("{command} /market/dark/{name} --config reader.toml")).fails(1, "denied").err);
            assert_eq!(real.replace("/x", "/z"), made_up);
        }
        let answer = format!("{:?}", Raw::control(&site, "reader").resolve("/**"));
        assert!(answer.contains("/market") && !answer.contains("dark") && !answer.contains("private"), "{answer}");

        let subscriber = site.spawn("sub /** --config reader.toml");
        subscriber.prints("/market/a");
        feed.send("/market/dark/new|u8|4\n/market/dark/x|u8|5\n/market/b|u8|6");
        subscriber.prints("/market/b");
        assert_eq!(*subscriber.out.lock(), ["/market/a|u8|3", "/market/b|u8|6"]);

        reader("write /market/a 1").fails(1, "permission to write is denied");
        reader("pub /market/fake 1").fails(1, "permission to publish is denied");
        reader("pub /home/feed/x 1").fails(1, "permission to publish is denied");
        reader("pub /home/reader/x 1 --exit").succeeds();
        let mut mixed = site.spawn("pub --config reader.toml").sending("/market/fake|u8|1\n/home/reader/y|u8|2");
        drop(mixed.take_input());
        mixed.says("cannot publish /market/fake");
        assert_eq!(reader("sub /home/reader/y --count 1").succeeds(), ["/home/reader/y|u8|2"]);
        mixed.signal(Signal::TERM);
        mixed.wait().fails(1, "permission to publish is denied");
    }

    fn nobody_is_downgraded_to_anonymous_or_clear(site) {
        site.secure(&["feed", "reader"], RULES);
        let (_open, open_address) = site.serve("control");
        let control = site.start_control("--config control.toml");
        site.run("init other").succeeds();
        site.write("unknown.toml", &site.read("reader.toml").replace("reader.key", "other/client.key"));
        site.write("trusting.toml", "identity.key_file = \"reader.key\"");
        for (words, cause) in [
            ("ls", "admits no anonymous clients"),
            ("ls --config unknown.toml", "is not in the permissions file"),
            ("ls --config other/client.toml", "not the expected"),
            ("ls --config trusting.toml", "needs the control plane's key"),
            ("ls --config reader.toml --clear", "clear sessions cannot be used"),
            (&format!("pub /a 1 --config feed.toml --control {open_address}"), "not the expected"),
        ] {
            site.run(words).fails(1, cause);
        }

        // An anonymous publisher that offers clear sessions still gets none where there are permissions.
        site.set_rules(r#"rule = [{ path = "/open", who = "everyone", allow = "all" }]"#);
        control.signal(Signal::HUP);
        control.says("reloaded");
        let _publisher = site.publish("--clear", "/open/a|u8|1");
        assert!(site.run("route /open/a --clear --route tcp").succeeds()[3].contains("sealed with"));
        site.run("get /closed").fails(1, "denied");
    }

    fn a_capture_of_a_secure_session_holds_no_path_or_value(site) {
        site.route = Some(tautline::Route::Tcp);
        site.secure(&["feed", "reader"], RULES);
        let _control = site.start_control("--config control.toml");
        let (listen, names) = (format!("{}:4100", site.host), Proxy::to(&site.control));
        let values = Proxy::to(&listen);
        site.control = names.address.clone();
        let _feed = site.publish(&format!("--config feed.toml --listen {listen} --advertise {}", values.address), "/market/confidential|string|top-secret");
        assert_eq!(site.run("get /market/* --config reader.toml").succeeds(), ["/market/confidential|string|top-secret"]);
        for capture in [names, values] {
            assert!(capture.has_seen("TAUT"));
            assert!(!["market", "confidential", "top-secret", "reader"].iter().any(|text| capture.has_seen(text)));
        }
    }

    fn a_reload_ends_what_it_withdraws_and_a_bad_file_changes_nothing(site) {
        site.secure(&["feed", "reader", "leaver"], &RULES.replace(r#"["reader"]"#, r#"["reader", "leaver"]"#));
        site.append("control.toml", "grant_lifetime = \"3s\"");
        let control = site.start_control("--config control.toml");
        let mut feed = site.publish("--config feed.toml", "/market/count|u64|0");
        let _counter = Counter::start(&mut feed, "/market/count");
        let [own, reader, leaver] = ["feed", "reader", "leaver"].map(|name| site.spawn(&format!("sub /market/* --config {name}.toml")));
        let reload = |text: &str| {
            site.write("permissions.toml", text);
            control.signal(Signal::HUP);
        };
        let good = site.read("permissions.toml");
        reload(&good.replace(r#"allow = ["subscribe", "list"]"#, r#"allow = "reed""#));
        assert!(control.says("old permissions stay").contains("line 4: unknown right `reed`"));
        eventually("several grants have been renewed", || leaver.out.lock().len() > 2000);
        [&own, &reader, &leaver].into_iter().for_each(assert_flowing);

        reload(&good.replace("\"leaver\" =", "# \"leaver\" ="));
        assert!(leaver.says("gap in /market/count").contains("expired"));
        leaver.says("not in the permissions file");
        assert_flowing(&reader);

        reload(&good.replace("/market/dark", "/market/count"));
        assert!(reader.says("gap in /market/count").contains("withdrawn"));
        assert_flowing(&own);
        let stopped_at = reader.out.lock().len();
        reload(&good);
        eventually("the right is back", || reader.out.lock().len() > stopped_at + 20);

        reload(&good.replace("\"feed\" =", "# \"feed\" ="));
        eventually("a withdrawn publisher is no longer believed", || reader.err.lock().iter().filter(|line| line.contains("gap in")).count() == 2);
        site.run("get /market/count --config reader.toml").fails(1, "nobody publishes it");
    }
}
