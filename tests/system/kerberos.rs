//! Kerberos, against a real MIT KDC.

use crate::harness::{Process, Site};
use xtask::realm::{NAME, Realm};

fn spawn(site: &Site, realm: &Realm, user: &str, words: &str) -> Process {
    Process::start(site.command(words).envs(realm.environment(user)))
}

/// The library that shifts a process's clock.
fn libfaketime() -> String {
    let files = xtask::shell::read(&mut xtask::shell::command("dpkg -L libfaketime")).unwrap();
    files.lines().find(|file| file.ends_with("libfaketimeMT.so.1")).unwrap().into()
}

on_both_drivers! {
    #[ignore = "needs a KDC: run `cargo xtask test`"]
    fn the_whole_flow_works_and_each_failure_says_why(site) {
        let realm = Realm::start(&["feed", "reader"], &["control/host", "feed/host"]).unwrap();
        site.run("key new control.key").succeeds();
        site.write("permissions.toml", &format!(r#"
            advertise."feed@{NAME}" = "feed/host@{NAME}"
            rule = [
                {{ path = "/", who = "feed@{NAME}", allow = "all" }},
                {{ path = "/market", who = "reader@{NAME}", allow = ["subscribe", "write"] }},
            ]"#));
        site.write("control.toml", &format!("server.permissions = 'permissions.toml'\n[identity]\nkey_file = 'control.key'\nservice_principal = 'control/host@{NAME}'"));
        let client = format!("trust.service_principal = 'control/host@{NAME}'\nidentity.kerberos = true");
        site.write("reader.toml", &client);
        site.write("feed.toml", &format!("{client}\nidentity.service_principal = 'feed/host@{NAME}'"));
        site.write("unknown.toml", &client.replace("control/host", "nobody/host"));
        site.write("mistaken.toml", &client.replace("control/host", "feed/host"));

        let control = spawn(&site, &realm, "", &format!("control --config control.toml --listen {}:0", site.host));
        site.control = control.prints("listening on ").replace("listening on ", "");
        let mut feed = spawn(&site, &realm, "feed", "pub --config feed.toml");
        feed.send("WRITE|/market/a\n/private|u8|0\n/market/a|u8|1");
        let run = |user, words| spawn(&site, &realm, user, words).wait();
        assert_eq!(run("reader", "sub /** --count 1 --config reader.toml").succeeds(), ["/market/a|u8|1"]);
        assert_eq!(run("reader", "write /market/a 2 --type u8 --config reader.toml").succeeds(), ["/market/a|u8|2"]);
        let tickets = xtask::shell::read(xtask::shell::command("klist").envs(realm.environment("reader"))).unwrap();
        assert!(tickets.contains("feed/host@"), "the resolver hands out the publisher's service principal");

        run("reader", "get /private --config reader.toml").fails(1, "denied");
        run("nobody", "get /market/a --config reader.toml").fails(1, "no ticket; run `kinit`");
        run("reader", "get /market/a --config unknown.toml").fails(1, "wrong principal");
        run("reader", "get /market/a --config mistaken.toml").fails(1, "wrong principal");
        run("reader", "get /market/a").fails(1, "no anonymous clients");
        let mut skewed = site.command("get /market/a --config reader.toml");
        skewed.envs(realm.environment("reader")).envs([("LD_PRELOAD", &*libfaketime()), ("FAKETIME", "+20m"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")]);
        Process::start(&mut skewed).wait().fails(1, "clock skew");

        let report = run("feed", "bench stream --auth kerberos --seconds 0.2 --json").succeeds().concat();
        assert!(report.contains(r#""auth":"kerberos""#) && report.contains(r#""lost":0"#), "{report}");
    }
}
