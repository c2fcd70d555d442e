//! What a client that breaks the rules can get from a publisher or a resolver: nothing.

use crate::harness::eventually;
use crate::harness::raw::Raw;
use crate::permissions::RULES;
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::{Change, Changes, Member, Query, Registration, Routes};
use tautline_protocol::message::session::{Ask, Grant, Subscribe, Tell, ToPublisher, ToSubscriber};

/// Presents the grant, subscribes, and gives the first thing that the publisher says.
fn first_answer(session: &mut Raw, grant: Option<Grant>, pattern: &str) -> String {
    grant.into_iter().for_each(|grant| session.send(&ToPublisher::from(Ask::Grant(grant))));
    session.send(&ToPublisher::from(Ask::Subscribe(Subscribe {
        request: 1,
        pattern: pattern.into(),
        conflate: false,
    })));
    format!("{:?}", session.next::<ToSubscriber>().unwrap().tell.unwrap())
}

on_both_drivers! {
    fn a_forged_expired_borrowed_or_other_path_grant_is_refused(site) {
        site.secure(&["feed", "reader", "thief"], RULES);
        site.append("control.toml", "grant_lifetime = \"3s\"");
        let _control = site.start_control("--config control.toml");
        let _other = site.publish("--config feed.toml", "/market/other|u8|0");
        let _feed = site.publish("--config feed.toml", "/market/dark/x|u8|1\n/market/a|u8|2");
        let mut control = Raw::control(&site, "reader");
        let [foreign, offer] = ["/market/other", "/market/a"].map(|path| control.resolve(path).offers.remove(0));
        let grant = offer.grant.clone().unwrap();
        let attempt = |client, grant, pattern| first_answer(&mut Raw::session(&site, client, &offer), grant, pattern);

        let mut lapsing = Raw::session(&site, "reader", &offer);
        assert!(first_answer(&mut lapsing, Some(grant.clone()), "/market/a").starts_with("Announce"));
        assert!(attempt("reader", Some(grant.clone()), "/market/dark/x").contains("denied"), "another path");
        assert!(attempt("reader", None, "/market/a").contains("denied"), "none");
        assert!(attempt("reader", None, "/**").starts_with("Subscribed"), "none, so nothing matches");
        for (why, client, grant) in [
            ("borrowed", "thief", grant.clone()),
            ("for another publisher", "reader", foreign.grant.unwrap()),
            ("prolonged", "reader", Grant { expires_ms: u64::MAX, ..grant.clone() }),
            ("renamed", "reader", Grant { principal: "feed".into(), ..grant.clone() }),
            ("forged", "reader", Grant { mac: vec![0; 64], ..grant.clone() }),
        ] {
            assert!(attempt(client, Some(grant), "/market/a").contains("not issued to this subscriber"), "{why}");
        }

        let ending = std::iter::from_fn(|| lapsing.next::<ToSubscriber>()?.tell).last();
        assert!(matches!(ending, Some(Tell::Refused(refusal)) if refusal.reason.contains("was not renewed")));
        eventually("it is refused as expired", || attempt("reader", Some(grant.clone()), "/market/a").contains("has expired"));
    }

    fn a_publisher_cannot_take_the_address_or_the_names_of_another(site) {
        site.secure(&["feed", "thief"], &RULES.replace(r#"who = "feed""#, r#"who = ["feed", "thief"]"#));
        let _control = site.start_control("--config control.toml");
        let _feed = site.publish("--config feed.toml", "/market/a|u8|1");
        let mut thief = Raw::control(&site, "thief");
        let victim = thief.resolve("/market/a").offers.remove(0);
        let mut register = |tcp: &str, service: &str| {
            let routes = Some(Routes { tcp: tcp.into(), service_principal: service.into(), ..Routes::default() });
            thief.ask(Query::Register(Registration { publisher: victim.publisher, routes, secret: vec![0; 32] })).refusal.map(|refusal| refusal.reason)
        };
        assert!(register(&victim.routes.as_ref().unwrap().tcp, "").unwrap().contains("registered by someone else"));
        assert!(register("192.0.2.1:80", "").unwrap().contains("may not advertise 192.0.2.1"));
        assert!(register("127.0.0.1:1", "bank/host@REALM").unwrap().contains("may not serve as"));
        assert_eq!(register("127.0.0.1:1", ""), None);
        let removal = Change { path: "/market/a".into(), remove: true, default: false };
        for query in [Query::Change(Changes { changes: vec![removal] }), Query::Synced(Empty {}), Query::Leave(Empty {})] {
            assert_eq!(thief.ask(query).refusal, None);
        }
        let joined = thief.ask(Query::Join(Member { role: "broker".into(), address: "127.0.0.1:1".into(), ..Member::default() }));
        assert!(joined.refusal.unwrap().reason.contains("members.broker"));
        assert_eq!(site.run("get /market/a --config feed.toml").succeeds(), ["/market/a|u8|1"]);
    }
}
