//! OAuth 2 and OIDC, against a real issuer: npm's `oidc-provider`.

mod groups;
mod networks;
mod provider;
mod replies;

use crate::harness::raw::{Raw, control_terms};
use crate::harness::{Counter, Process, Site, assert_flowing, eventually};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use tautline_identity::files;
use tautline_protocol::handshake::{Dial, Prover};
use tautline_protocol::message::Refusal;
use tautline_protocol::message::hello::Mechanism;

pub fn start_issuer(token_seconds: u32) -> (Process, String) {
    let issuer = Process::start(
        xtask::shell::command("node tests/node/issuer.js").arg(token_seconds.to_string()),
    );
    let url = issuer.prints("http://");
    (issuer, url)
}

/// Starts a control plane that trusts the issuer, and writes the settings of its clients.
pub fn start_control(site: &mut Site, issuer: &str) -> Process {
    let key = site.run("key new control.key").succeeds().concat();
    site.write(
        "permissions.toml",
        r#"rule = [{ path = "/market", who = "group:traders", allow = "all" }]"#,
    );
    site.write("control.toml", &format!(
        "identity.key_file = 'control.key'\n[server]\npermissions = 'permissions.toml'\ngrant_lifetime = '3s'\n\
         oidc = {{ issuer = '{issuer}', audience = 'urn:tautline' }}"
    ));
    for client in ["feed", "guest", "desk"] {
        files::create(
            &site.file(&format!("{client}.secret")),
            &format!("{client} secret+/%"),
            true,
        )
        .unwrap();
        site.write(&format!("{client}.toml"), &format!(
            "trust.key = '{key}'\n[identity.oidc]\nissuer = '{issuer}'\nresource = 'urn:tautline'\n\
             client_id = '{client}'\nclient_secret_file = '{client}.secret'"
        ));
    }
    site.start_control("--config control.toml")
}

struct Token(String);

impl Prover for Token {
    fn mechanism(&self) -> Mechanism {
        Mechanism::Token
    }

    fn step(&mut self, _: &[u8], _: &[u8]) -> Result<Vec<u8>, Refusal> {
        Ok(self.0.clone().into_bytes())
    }
}

pub fn fetch_token(site: &Site, client: &str) -> String {
    String::from_utf8(control_terms(site, client).prover.step(&[], &[]).unwrap()).unwrap()
}

on_both_drivers! {
    #[ignore = "needs Node.js: run `cargo xtask test`"]
    fn tokens_are_fetched_refreshed_and_survive_a_new_signing_key(site) {
        let (mut issuer, url) = start_issuer(3);
        let control = start_control(&mut site, &url);
        issuer.send("refresh-token");
        eventually("the token is printed", || issuer.out.lock().len() == 2);
        let first = issuer.out.lock()[1].clone();
        files::create(&site.file("desk.refresh"), &first, true).unwrap();
        site.append("desk.toml", "refresh_token_file = 'desk.refresh'");

        let mut feed = site.publish("--config feed.toml", "/market/count|u64|0");
        let _counter = Counter::start(&mut feed, "/market/count");
        let desk = site.spawn("sub /market/count --config desk.toml");
        site.run("get /market/count --config guest.toml").fails(1, "denied");
        let expiring = fetch_token(&site, "feed");
        let present = |token: &str| Raw::dial(&site.control, Dial { prover: Box::new(Token(token.into())), ..control_terms(&site, "feed") }).err();
        assert_eq!(present(&expiring), None);
        eventually("the first tokens expire", || present(&expiring).is_some_and(|refusal| refusal.reason.contains("has expired")));
        assert_flowing(&desk);
        assert_ne!(site.read("desk.refresh").trim(), first, "a rotated refresh token is saved");

        issuer.send("rotate");
        issuer.prints("rotated");
        eventually("the new key is fetched", || site.run("get /market/count --config feed.toml").code == Some(0));
        for log in [&control, &feed, &desk] {
            assert!(!log.has_said("eyJ") && !log.has_said("secret+"), "secrets are never logged");
        }
    }

    #[ignore = "needs Node.js: run `cargo xtask test`"]
    fn a_token_is_checked_and_is_shown_only_to_the_right_server(site) {
        let ((_issuer, url), (_other, other_url)) = (start_issuer(600), start_issuer(600));
        let _control = start_control(&mut site, &url);
        site.write("audience.toml", &site.read("feed.toml").replace("urn:tautline", "urn:elsewhere"));
        site.write("issuer.toml", &site.read("feed.toml").replace(&url, &other_url));
        site.write("secret.toml", &site.read("feed.toml").replace("feed.secret", "guest.secret"));
        site.write("plain.toml", &site.read("feed.toml").replace("127.0.0.1", "192.0.2.1"));
        for (client, cause) in [("audience", "audience is not urn:tautline"), ("issuer", "does not list"), ("secret", "invalid_client"), ("plain", "must use https")] {
            site.run(&format!("ls /market --config {client}.toml")).fails(1, cause);
        }
        let (own, guest) = (fetch_token(&site, "feed"), fetch_token(&site, "guest"));
        let ([_, claims, _], [header, _, signature]) = (parts(&own), parts(&guest));
        let with_algorithm = |name| format!("{}.{claims}.{signature}", BASE64_URL_SAFE_NO_PAD.encode(format!(r#"{{"alg":"{name}"}}"#)));
        for (token, cause) in [(format!("{header}.{claims}.{signature}"), "signature"), (with_algorithm("HS256"), "algorithm"), (with_algorithm("none"), "not a signed JWT")] {
            let refusal = Raw::dial(&site.control, Dial { prover: Box::new(Token(token)), ..control_terms(&site, "feed") }).err().unwrap();
            assert!(refusal.reason.contains(cause), "{refusal}");
        }

        struct Unused;
        impl Prover for Unused {
            fn mechanism(&self) -> Mechanism {
                Mechanism::Token
            }

            fn step(&mut self, _: &[u8], _: &[u8]) -> Result<Vec<u8>, Refusal> {
                panic!("a token was fetched for a server that had not proved who it is")
            }
        }
        let (_impostor, address) = site.serve("control");
        assert!(Raw::dial(&address, Dial { prover: Box::new(Unused), ..control_terms(&site, "feed") }).err().unwrap().reason.contains("not the expected"));
    }
}

fn parts(token: &str) -> [&str; 3] {
    token.split('.').collect::<Vec<_>>().try_into().unwrap()
}
