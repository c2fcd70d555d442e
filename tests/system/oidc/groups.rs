//! A denial for a group holds however a token names its groups, or fails to.

use super::provider::{cluster, reload, run_as};
use crate::harness::raw::Raw;
use serde_json::{Value, json};
use tautline_protocol::message::control::{Credential, Login, Query};

const RULES: &str = "members.edge = 'a'\n\
    rule = [{ path = '/', who = 'authenticated', allow = 'all' },\
            { path = '/dark', who = 'group:temps', deny = 'all' }]";
const WITHOUT_GROUPS: &str = "members = { edge = 'a', broker = 'group:servers' }\n\
    rule = [{ path = '/', who = 'authenticated', allow = 'all' }]";

fn overage() -> Value {
    json!({ "_claim_names": { "groups": "src1" }, "_claim_sources": { "src1": {} } })
}

#[test]
#[ignore = "needs Node.js: run `cargo xtask test`"]
fn a_token_that_does_not_name_all_its_groups_is_refused_with_the_reason() {
    let (site, _provider, control) = cluster(RULES);
    let _publisher = site.publish("--config a.toml", "/dark/x|u8|1");
    let get = |claims: Value| run_as(&site, &claims, "get /dark/x");
    for (claims, cause) in [
        (overage(), "group overage"),
        (json!({ "hasgroups": true }), "group overage"),
        (json!({ "hasgroups": "true" }), "group overage"),
        (json!({ "groups:src1": "elsewhere" }), "group overage"),
        (json!({ "groups": ["staff"], "_claim_names": { "groups": "src1" } }), "group overage"),
        (json!({ "groups": [{ "name": "temps" }] }), "not a list of names"),
        (json!({ "groups": { "temps": {} } }), "not a list of names"),
        (json!({ "groups": "staff,temps" }), "may hold several"),
        (json!({ "groups": "staff temps" }), "may hold several"),
        (json!({ "groups": r#"["temps"]"# }), "may hold several"),
        (json!({ "groups": "temps" }), "denied"),
        (json!({ "groups": [7, "temps"] }), "denied"),
    ] {
        get(claims).fails(1, cause);
    }
    control.says("group overage");
    for claims in [
        json!({}),
        json!({ "groups": "Domain Users" }),
        json!({ "hasgroups": false, "_claim_names": { "address": "src1" } }),
    ] {
        assert_eq!(get(claims).succeeds(), ["/dark/x|u8|1"]);
    }

    site.append("control.toml", "groups_claim = 'realm_access.roles'\nrequire_groups = true");
    reload(&control);
    get(json!({ "realm_access": { "roles": ["temps"] } })).fails(1, "denied");
    get(json!({ "realm_access.roles": ["temps"] })).fails(1, "denied");
    get(json!({})).fails(1, "no `realm_access.roles` claim");
    get(json!({ "realm_access": { "roles": [] } })).succeeds();
}

#[test]
#[ignore = "needs Node.js: run `cargo xtask test`"]
fn unknown_groups_matter_only_where_a_group_could_decide() {
    let (site, mut provider, control) = cluster(WITHOUT_GROUPS);
    run_as(&site, &overage(), "pub /dark/x 1 --exit").succeeds();
    run_as(&site, &overage(), "broker --listen 127.0.0.1:0").fails(1, "group overage");
    let edge = site.edge("--config a.toml");
    let token = provider.mint(&overage());
    let log_in = |credential| {
        Raw::control(&site, "a").ask(Query::Login(Login { credential: Some(credential) }))
    };
    let login = log_in(Credential::Oidc(token.clone())).login.unwrap();

    site.set_rules(RULES);
    reload(&control);
    let again = log_in(Credential::Token(login.token)).refusal.unwrap();
    assert!(again.reason.contains("group overage"), "{again}");
    let mut web = edge.connect(None).unwrap();
    let answer = web.ask("authenticate", json!({ "type": "oidc" }), json!({ "token": token }));
    assert!(answer.to_string().contains("group overage"), "{answer}");
}
