//! The issuer's replies: how they are spelt, and what becomes of a refresh token when one is slow.

use super::provider::{OPEN_RULES, cluster, run_as};
use crate::control_hosts::spawn_after;
use crate::harness::eventually;
use rustix::process::Signal;
use serde_json::json;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::time::UNIX_EPOCH;

#[test]
#[ignore = "needs Node.js: run `cargo xtask test`"]
fn the_spellings_of_real_providers_are_understood() {
    let (site, provider, _control) = cluster(OPEN_RULES);
    for reply in [
        json!({ "expires_in": "3599" }),
        json!({ "expires_in": 3599.5 }),
        json!({ "expires_in": null, "refresh_token": null }),
        json!({ "expires_in": -1 }),
        json!({ "error": null }),
        json!({ "error": "" }),
        json!({ "access_token": "ya29.opaque" }),
    ] {
        site.write("reply.json", &reply.to_string());
        run_as(&site, &json!({}), "members").succeeds();
    }
    let now = UNIX_EPOCH.elapsed().unwrap().as_secs();
    for claims in [
        json!({ "exp": (now + 600).to_string(), "nbf": now.to_string() }),
        json!({ "sub": 42 }),
        json!({ "groups": vec!["0e129f4b-6b0a-4944-982d-f776000632af"; 1000] }),
        json!({ "aud": ["account", "urn:tautline"] }),
        json!({ "iss": format!("{}/", provider.url) }),
    ] {
        run_as(&site, &claims, "members").succeeds();
    }
    for (claims, cause) in [
        (json!({ "exp": (now - 600).to_string() }), "has expired"),
        (json!({ "nbf": (now + 600).to_string() }), "not valid yet"),
        (json!({ "exp": "soon" }), "`exp` is not a time"),
        (json!({ "exp": null }), "no `exp`"),
    ] {
        run_as(&site, &claims, "members").fails(1, cause);
    }
}

#[test]
#[ignore = "needs Node.js: run `cargo xtask test`"]
fn a_reply_that_outlasts_the_handshake_keeps_the_refresh_token() {
    let (site, _provider, _control) = cluster(OPEN_RULES);
    site.write("reply.json", r#"{ "delay": 5.5 }"#);
    site.run("members --config refresh.toml").succeeds();
    site.write("reply.json", "");
    site.run("members --config refresh.toml").succeeds();
}

#[test]
#[ignore = "needs Node.js: run `cargo xtask test`"]
fn a_refresh_token_outlives_an_exit_a_bad_reply_and_sharing() {
    let (site, provider, _control) = cluster(OPEN_RULES);
    site.write("reply.json", r#"{ "delay": 3 }"#);
    let printed = || provider.process.out.lock().len();
    // On a busy host it can give up before it has asked.
    eventually("one gives up on a reply", || {
        let ended = site.run("members --config refresh.toml --timeout 2s");
        ended.code == Some(1) && printed() > 1
    });
    site.write("reply.json", r#"{ "delay": 1 }"#);
    for command in ["sub /a", "pub /a 1", "expose /b --to 127.0.0.1:1", "connect /b"] {
        let before = printed();
        let interrupted = site.spawn(&format!("{command} --config refresh.toml"));
        eventually("another token is spent", || printed() > before);
        interrupted.signal(Signal::TERM);
        let code = interrupted.wait().code;
        assert!(code.is_none() || !command.starts_with("sub"), "{code:?}");
    }
    site.write("reply.json", r#"{ "access_token": 7, "id_token": null }"#);
    site.run("members --config refresh.toml").fails(1, "no `access_token`");

    site.write("reply.json", r#"{ "delay": 0.2 }"#);
    std::fs::create_dir(site.file("elsewhere")).unwrap();
    symlink("../refresh", site.file("elsewhere/refresh")).unwrap();
    site.write("elsewhere/refresh.toml", &site.read("refresh.toml"));
    let files = ["refresh.toml", "elsewhere/refresh.toml"].repeat(2);
    let sharers: Vec<_> =
        files.iter().map(|file| site.spawn(&format!("members --config {file}"))).collect();
    for sharer in sharers {
        sharer.wait().succeeds();
    }
    assert!(site.file("elsewhere/refresh").is_symlink());
}

#[test]
#[ignore = "needs Node.js and root: run `cargo xtask test`"]
fn a_refresh_token_is_kept_where_its_file_cannot_be_replaced() {
    let (site, provider, _control) = cluster(OPEN_RULES);
    let members = "members --config refresh.toml";
    spawn_after(&site, "mount --bind refresh refresh", "", members).wait().succeeds();
    site.run(members).succeeds();

    site.write("reply.json", r#"{ "expires_in": 1 }"#);
    let words = "pub /a 1 --config refresh.toml";
    let publisher = spawn_after(&site, "mount --bind -o ro refresh refresh", "", words);
    publisher.says("cannot be saved");
    // The URL, the two runs above, and two of this one.
    eventually("the unsaved token is used", || provider.process.out.lock().len() >= 5);
    assert!(!publisher.has_said("invalid_grant"));
}

#[test]
#[ignore = "needs Node.js and root: run `cargo xtask test`"]
fn a_service_account_token_is_read_again_when_it_rotates() {
    let (site, mut provider, _control) = cluster(
        "rule = [{ path = '/', who = ['a', 'oidc:system:serviceaccount:prod:feed'], allow = 'all' },\
                 { path = '/later', who = 'group:late', deny = 'all' }]",
    );
    let key = site.run("key show control.key").succeeds().concat();
    site.write("pod.toml", &format!("trust.key = '{key}'\nidentity.oidc.token_file = 'pod/token'"));
    let in_memory = tempfile::tempdir_in("/dev/shm").unwrap();
    symlink(in_memory.path(), site.file("pod")).unwrap();
    symlink("..data/token", site.file("pod/token")).unwrap();
    // As the kubelet does it: a new folder, and then the link to it is replaced.
    let mut project = |version: &str, groups: &[&str]| {
        let claims = json!({ "sub": "system:serviceaccount:prod:feed", "groups": groups });
        std::fs::create_dir(site.file(&format!("pod/{version}"))).unwrap();
        let token = site.file(&format!("pod/{version}/token"));
        std::fs::write(&token, provider.mint(&claims)).unwrap();
        std::fs::set_permissions(token, PermissionsExt::from_mode(0o644)).unwrap();
        symlink(version, site.file("pod/..next")).unwrap();
        std::fs::rename(site.file("pod/..next"), site.file("pod/..data")).unwrap();
    };
    project("1", &[]);
    site.run("members --config pod.toml").fails(1, "others may use it");

    let mut publisher =
        spawn_after(&site, "mount --bind -o ro pod/ pod/", "", "pub --config pod.toml");
    publisher.send("/later|u8|1\n/kept|u8|1");
    let listed = || site.run("ls / --config a.toml").out;
    eventually("both are published", || listed() == ["/kept", "/later"]);
    project("2", &["late"]);
    assert!(publisher.says("denied").contains("/later"), "the new token's groups count");
}
