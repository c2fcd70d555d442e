//! The way to the issuer: a private CA, a proxy, an issuer that is down, and a name that comes late.

use super::provider::{OPEN_RULES, Provider, cluster, configure};
use crate::harness::raw::Raw;
use crate::harness::{Process, Site, eventually};
use serde_json::json;
use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, Instant};
use tautline::Driver;
use tautline_identity::files;
use tautline_protocol::message::control::{Credential, Login, Query};
use xtask::shell::{command, read};

/// Writes `ca.crt`, and a certificate from it for the site's address and for `issuer.test`.
fn certify(site: &Site) {
    let request = "openssl req -x509 -nodes -days 1 -newkey ec -pkeyopt ec_paramgen_curve:P-256";
    let leaf = format!(
        "-subj /CN=issuer -keyout issuer.key -out issuer.crt -CA ca.crt -CAkey ca.key \
         -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:{},DNS:issuer.test",
        site.host
    );
    for options in ["-subj /CN=ca -keyout ca.key -out ca.crt", &leaf] {
        read(command(&format!("{request} {options}")).current_dir(site.file(""))).unwrap();
    }
}

/// `taut` with no proxy or CA in its environment but these.
fn with_variables(site: &Site, words: &str, variables: &[(&str, &str)]) -> Command {
    let mut command = site.command(words);
    for name in ["HTTPS_PROXY", "HTTP_PROXY", "ALL_PROXY", "NO_PROXY", "SSL_CERT_FILE"] {
        command.env_remove(name).env_remove(name.to_lowercase());
    }
    command.envs(variables.iter().copied());
    command
}

fn start_control(site: &mut Site, variables: &[(&str, &str)]) -> Process {
    let host = &site.host;
    let words = format!("control --config control.toml --listen {host}:0 --metrics {host}:0");
    let control = Process::start(&mut with_variables(site, &words, variables));
    site.control = control.prints("listening on ").replace("listening on ", "");
    control
}

#[test]
#[ignore = "needs Node.js, openssl and tinyproxy: run `cargo xtask test`"]
fn the_issuer_is_reached_through_a_proxy_and_known_by_a_private_ca() {
    let mut site = Site::new(Driver::Auto);
    certify(&site);
    let host = site.host.clone();
    let provider = Provider::start(&site, &format!("{host} 0"));
    configure(&site, &provider.url, OPEN_RULES);
    site.write("proxy.conf", &format!("Listen {host}\nPort 3128\nBasicAuth ann hunter2\n"));
    let proxy = Process::start(command("stdbuf -oL tinyproxy -d -c").arg(site.file("proxy.conf")));
    eventually("the proxy listens", || TcpStream::connect((&*host, 3128)).is_ok());
    let through = format!("http://ann:hunter2@{host}:3128");
    let variables = [("https_proxy", &*through), ("SSL_CERT_FILE", "ca.crt")];
    let _control = start_control(&mut site, &variables);
    proxy.prints(&format!("CONNECT {host}"));

    let members = |variables: &[(&str, &str)]| {
        Process::start(&mut with_variables(&site, "members --config secret.toml", variables)).wait()
    };
    members(&[]).fails(1, "name a private CA");
    members(&variables).succeeds();
    site.append("secret.toml", "ca_file = 'ca.crt'");
    members(&[("HTTPS_PROXY", &through), ("ALL_PROXY", "socks5://127.0.0.1:1")]).succeeds();
    let wrong = through.replace("hunter2", "hunter3");
    let refused = members(&[("HTTPS_PROXY", &wrong)]).fails(1, "through the proxy");
    assert!(!refused.err.contains("hunter"), "{}", refused.err);
    members(&[("HTTPS_PROXY", &wrong), ("NO_PROXY", "localhost, 127.0.0.0/8")]).succeeds();
}

#[test]
#[ignore = "needs Node.js and openssl: run `cargo xtask test`"]
fn keys_are_fetched_as_from_kubernetes_with_a_ca_a_bearer_token_and_another_address() {
    let mut site = Site::new(Driver::Auto);
    certify(&site);
    let mut provider = Provider::start(&site, &format!("{} 0", site.host));
    let issuer = "https://kubernetes.default.svc.cluster.local";
    configure(&site, issuer, OPEN_RULES);
    let settings = "ca_file = 'ca.crt'\nbearer_token_file = 'own-token'";
    site.append("control.toml", &format!("jwks_uri = '{}/keys'\n{settings}", provider.url));
    files::create(&site.file("own-token"), "stale", true).unwrap();
    site.write("bearer", "rotated");
    let control = start_control(&mut site, &[]);
    control.says("403 Forbidden");

    site.write("own-token", "rotated");
    control.says("fetched the OIDC keys");
    let token = provider.mint(&json!({ "iss": issuer, "aud": ["urn:tautline"] }));
    files::create(&site.file("token"), &token, true).unwrap();
    let key = site.run("key show control.key").succeeds().concat();
    site.write("pod.toml", &format!("trust.key = '{key}'\nidentity.oidc.token_file = 'token'"));
    site.run("pub /a 1 --exit --config pod.toml").succeeds();
}

#[test]
#[ignore = "needs Node.js, openssl and root: run `cargo xtask test`"]
fn an_issuer_whose_name_is_missing_and_that_is_down_is_waited_for() {
    let mut site = Site::new(Driver::Auto);
    certify(&site);
    configure(&site, "https://issuer.test:8443", OPEN_RULES);
    site.append("control.toml", "ca_file = 'ca.crt'");
    site.append("secret.toml", "ca_file = 'ca.crt'");
    site.set_names("");
    let host = site.host.clone();
    let words = format!("control --config control.toml --listen {host}:0 --metrics {host}:0");
    let control = site.spawn_with_names(None, &words);
    site.control = control.prints("listening on ").replace("listening on ", "");
    let publisher = site.spawn_with_names(None, "pub /a 1 --config secret.toml");
    publisher.says("issuer.test");
    control.says("cannot fetch the OIDC keys");
    assert!(control.health().contains("OIDC"));
    site.run("members --config a.toml").succeeds();

    site.set_names(&format!("{host} issuer.test"));
    control.says("Connection refused");
    let _provider = Provider::start(&site, &format!("{host} 8443 issuer.test"));
    eventually("it is published", || site.run("get /a --config a.toml").code == Some(0));
    assert_eq!(control.health(), "ok");
}

#[test]
#[ignore = "needs Node.js: run `cargo xtask test`"]
fn logins_with_unknown_keys_do_not_queue_up_behind_the_issuer() {
    let (site, _provider, _control) = cluster(&format!("members.edge = 'a'\n{OPEN_RULES}"));
    let token = Provider::start(&site, &format!("{} 0", site.host)).mint(&json!({}));
    let mut edge = Raw::control(&site, "a");
    let start = Instant::now();
    for _ in 0..40 {
        let login = Login { credential: Some(Credential::Oidc(token.clone())) };
        assert!(edge.ask(Query::Login(login)).refusal.unwrap().reason.contains("key"));
    }
    // Waiting for a fetch each time would take 40 s.
    assert!(start.elapsed() < Duration::from_secs(20), "{:?}", start.elapsed());
}
