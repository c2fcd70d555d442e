//! An edge's JSON door: other languages' clients, logins, values and the page.

use crate::harness::{Counter, Process, eventually};
use crate::oidc;
use rustix::process::Signal;
use serde_json::{Value, json};
use xtask::shell::{command, read};

/// Gives a command to `tests/node/page.js`, and waits for its answer.
pub fn browse(browser: &mut Process, line: &str) -> String {
    let before = browser.out.lock().len();
    browser.send(line);
    eventually("the browser answers", || browser.out.lock().len() > before);
    browser.out.lock()[before].clone()
}

on_both_drivers! {
    #[ignore = "needs Python and Node.js: run `cargo xtask test`"]
    fn the_documented_clients_talk_across_edges_and_over_tls(site) {
        let _control = site.start_control("");
        let request = format!("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=edge -addext subjectAltName=IP:{}", site.host);
        read(command(&request).args(["-keyout", "edge.key", "-out", "edge.pem"]).current_dir(site.file(""))).unwrap();
        let [a, b, _c] = site.edges(["", "--certificate edge.pem --private-key edge.key", ""]);
        assert!(b.url.starts_with("wss://"));
        let listener = Process::start(command("node examples/edge/client.js").args([&b.url, "/test/*/*"]).env("NODE_EXTRA_CA_CERTS", site.file("edge.pem")));
        listener.says("subscribe-ack");
        let python = Process::start(command("/usr/bin/python3 examples/edge/client.py").arg(&a.url).env("no_proxy", "*"));
        assert_eq!(python.wait().succeeds(), [r#"/test/1/2 {"from": "Python"}"#]);
        listener.prints(r#"/test/1/2 {"from":"Python"}"#);
        site.run("edge --websocket 0.0.0.0:0 --listen 127.0.0.1:0").fails(1, "without TLS");
    }

    fn values_keep_their_precision_and_objects_merge(site) {
        let _control = site.start_control("");
        let [a, b] = site.edges([""; 2]);
        let (mut first, mut second) = (a.client(&[]), b.client(&[]));
        let _direct = site.publish("", "/v/big|u64|18446744073709551615\n/v/cash|decimal|0.10\n/v/nan|f64|NaN");
        let mut reader = b.client(&["/v/*"]);
        assert_eq!([(); 3].map(|()| reader.notice()), [r#"notify /v/big "18446744073709551615""#, r#"notify /v/cash "0.10""#, r#"notify /v/nan "NaN""#]);
        first.send_text(r#"{"tx":1,"action":"publish","payload":{"address":"/v/odd","data":9007199254740993}}"#);
        assert_eq!((reader.notice(), &first.read().unwrap()["tx"]), (r#"notify /v/odd "9007199254740993""#.into(), &json!(1)));
        first.fails("publish", json!({ "address": "/v/small", "type": "u8", "data": 256 }), "u8");

        first.publish("/v/user", json!({ "name": "a", "home": { "city": "x", "zip": 1 } }));
        reader.notice();
        let slip = second.ask("publish", json!({ "merg": true }), json!({ "address": "/v/user", "data": {} }));
        assert_eq!(slip["reason"], "unknown option `merg`; did you mean `merge`?");
        let merged = second.ask("publish", json!({ "merge": true }), json!({ "address": "/v/user", "data": { "home": { "zip": 2 } } }));
        assert_eq!((&merged["status"], reader.notice()), (&json!(1), r#"notify /v/user {"home":{"city":"x","zip":2},"name":"a"}"#.into()));

        for (text, reason) in [("{", "bad JSON"), (r#"{"action":"dance"}"#, "must be one of"), (r#"{"action":"subscribe","payload":{"address":"a"}}"#, "/")] {
            first.send_text(text);
            let answer = first.read().unwrap();
            assert!(answer["payload"]["status"] == 2 && answer["payload"]["reason"].as_str().unwrap().contains(reason), "{answer}");
        }
    }

    fn logins_tokens_origins_and_permissions_are_checked(site) {
        site.secure(&["edge", "ann"], "");
        let mut hasher = site.spawn("key password");
        hasher.send("open sesame");
        let hash = hasher.wait().succeeds().concat();
        let rules = |own: &str| format!(
            "members.edge = 'edge'\npasswords.bob = '{hash}'\nrule = [{{ path = '/', who = 'edge', allow = 'all' }},\
             {{ path = '/open', who = ['ann', 'bob'], allow = 'all' }}, {{ path = '/open/not', who = ['ann', 'bob'], deny = 'all' }}, {own}]"
        );
        site.set_rules(&rules("{ path = '/bob', who = 'bob', allow = 'all' }"));
        let control = site.start_control("--config control.toml");
        site.run("edge --config ann.toml --listen 127.0.0.1:0").fails(1, "edge");
        let [a, b] = site.edges(["--config edge.toml --origin https://app.example", "--config edge.toml"]);
        assert!(a.connect(Some("https://other.example")).err().unwrap().contains("403"));
        let mut bob = a.connect(Some("https://app.example")).unwrap();
        bob.fails("subscribe", json!({ "address": "/open/*" }), "authenticate first");
        bob.fails("authenticate", Value::Null, "anonymous");
        bob.fails("authenticate", json!({ "user": "bob", "password": "guess" }), "wrong");
        let login = bob.succeeds("authenticate", json!({ "user": "bob", "password": "open sesame" }));
        let mut again = b.connect(None).unwrap();
        again.fails("authenticate", json!({ "token": "AAAA" }), "not valid");
        assert_eq!(again.succeeds("authenticate", json!({ "token": login["token"] }))["user"], "bob");
        again.fails("list", json!({ "sessionId": login["sessionId"] }), "not this connection's");

        let _all = site.publish("--config edge.toml", "/closed|u8|1\n/open/not|u8|2\n/open/yes|u8|3");
        bob.succeeds("subscribe", json!({ "sessionId": login["sessionId"], "address": "/**" }));
        bob.publish("/bob/own", 4);
        assert_eq!([bob.notice(), bob.notice()], ["notify /open/yes 3", "notify /bob/own 4"]);
        assert_eq!(bob.succeeds("list", json!({ "address": "/open" }))["addresses"], json!(["/open/yes"]));
        ["subscribe", "publish", "write"].into_iter().for_each(|action| bob.fails(action, json!({ "address": "/closed", "data": 0 }), "denied"));
        assert_eq!(site.run("get /** --route edge --config ann.toml").succeeds(), ["/open/yes|u8|3"]);
        site.run("pub /closed/x 1 --via edge --config ann.toml").fails(1, "denied");

        let mut guesser = b.connect(None).unwrap();
        (0..5).for_each(|_| guesser.fails("authenticate", json!({ "user": "nobody", "password": "guess" }), "wrong"));
        guesser.fails("authenticate", json!({ "user": "nobody", "password": "guess" }), "too many");
        site.set_rules(&rules(""));
        control.signal(Signal::HUP);
        while bob.read().is_some() {}
        assert!([&control, &a.process, &b.process].iter().all(|log| !log.has_said("sesame")));
    }

    #[ignore = "needs Node.js: run `cargo xtask test`"]
    fn an_oidc_token_logs_a_web_client_in(site) {
        let (_issuer, url) = oidc::start_issuer(600);
        let control = oidc::start_control(&mut site, &url);
        site.append("permissions.toml", "members.edge = 'group:traders'");
        control.signal(Signal::HUP);
        control.says("reloaded");
        let edge = site.edge("--config feed.toml");
        let mut web = edge.connect(None).unwrap();
        assert_eq!(web.ask("authenticate", json!({ "type": "oidc" }), json!({ "token": "a.b.c" }))["status"], 2);
        assert_eq!(web.ask("authenticate", json!({ "type": "oidc" }), json!({ "token": oidc::fetch_token(&site, "feed") }))["user"], "oidc:feed");
        web.publish("/market/x", 1);
        web.fails("publish", json!({ "address": "/other", "data": 1 }), "denied");
    }

    #[ignore = "needs Chromium: run `cargo xtask test`"]
    fn the_page_shows_live_values_and_markup_as_text(site) {
        let _control = site.start_control("");
        let [a, _b, _c] = site.edges([""; 3]);
        let mut publisher = site.publish("", "/site/<b>/note|string|<script>document.title = 1</script>\n/feed/count|u64|0");
        let _counter = Counter::start(&mut publisher, "/feed/count");
        let mut browser = Process::start(command("node tests/node/page.js").arg(a.url.replace("ws:", "http:")));
        eventually("the markup is shown", || browse(&mut browser, "text .value").contains("<script>document.title = 1</script>"));
        assert_eq!(["count script,b", "text #state", "text title"].map(|line| browse(&mut browser, line)), ["1", "live", "Tautline"]);
        browse(&mut browser, "fill #pattern /feed/*");
        eventually("only the pattern is shown", || browse(&mut browser, "text .name") == "feed count");
        let before = browse(&mut browser, "text .value");
        eventually("the value moves", || browse(&mut browser, "text .value") != before);
        a.process.signal(Signal::KILL);
        eventually("the state is shown", || browse(&mut browser, "text #state") == "reconnecting");
        assert!(!browser.has_said("page error"));
        browser.wait().succeeds();
    }
}
