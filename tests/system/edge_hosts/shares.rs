//! What strangers can take of an edge, and what one principal can take over all its connections.

use super::site;
use crate::harness::raw::{Raw, announced, told};
use crate::harness::web::{Node, WebClient};
use crate::harness::{PATIENCE, Process, Site, eventually};
use serde_json::{Value, json};
use tautline::{Driver, Options, Publisher, Route, Subscriber};
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::{Credential, Login, Query};
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::message::session::{Announce, Tell};
use xtask::shell::command;

const SHARE: &str = "this principal's share";

/// An edge with these settings, in a cluster where `ann` and `bob` may do everything.
struct Secure {
    edge: Node,
    _control: Process,
    site: Site,
}

impl Secure {
    fn new(settings: &str) -> Self {
        Self::with_share(0.75, settings)
    }

    fn with_share(share: f64, settings: &str) -> Self {
        let mut site = Site::new(Driver::Auto);
        let rules = "members.edge = 'edge'\n\
                     rule = [{ path = '/', who = ['edge', 'ann', 'bob'], allow = 'all' }]";
        site.secure(&["edge", "ann", "bob"], rules);
        let identity = site.read("edge.toml");
        site.write(
            "edge.toml",
            &format!("principal_share = {share}\n{identity}\n[edge]\n{settings}"),
        );
        let control = site.start_control("--config control.toml");
        Self { edge: site.edge("--config edge.toml"), _control: control, site }
    }

    fn login(&self, name: &str) -> Value {
        let query = Query::Login(Login { credential: Some(Credential::Own(Empty {})) });
        json!({ "token": Raw::control(&self.site, name).ask(query).login.unwrap().token })
    }

    fn client(&self, name: &str) -> WebClient {
        let mut client = self.edge.connect(None).unwrap();
        client.succeeds("authenticate", self.login(name));
        client
    }
}

#[test]
fn a_publisher_that_has_not_logged_in_can_make_the_edge_hold_next_to_nothing() {
    let (site, _control) = site();
    let edge = site.edge("");
    let before = edge.process.kib("VmHWM");
    let sparse = |page: u32| told(Tell::Announce(Announce::new(page << 8, "/a", 0)));
    let mut announcer = Raw::edge(&site, &edge.address, Purpose::Feed);
    announcer.flood((1..1 << 16).map(sparse));
    announcer.ends();
    for bytes in [announced(1, "/a", vec![0u8; 32 << 20]), told(Tell::Token("x".repeat(32 << 20)))]
    {
        let mut stranger = Raw::edge(&site, &edge.address, Purpose::Feed);
        stranger.flood([bytes].into_iter());
        stranger.ends();
    }
    assert!(edge.process.kib("VmHWM") < before + 16_000);

    let mut web = edge.connect(None).unwrap();
    web.fails("authenticate", json!({ "token": "x".repeat(60_000) }), "not valid");
    web.succeeds("authenticate", Value::Null);
}

#[test]
fn strangers_take_no_place_of_a_client_and_the_oldest_gives_way() {
    let (site, _control) = site();
    site.write("edge.toml", "edge.max_clients = 3");
    let host = &site.host;
    let words = format!(
        "edge --config edge.toml --listen {host}:0 --websocket {host}:0 --metrics {host}:0"
    );
    let mut limited = command("prlimit --nofile=512");
    let process = Process::start(Site::wrap(&mut limited, &site.command(&words)));
    let address = process.prints("listening on ").replace("listening on ", "");
    let url = process.prints("websocket on ").replace("websocket on ", "");
    let edge = Node { process, address, url };
    let mut early = edge.client(&[]);

    let _strangers: Vec<_> = (0..200).map(|_| edge.connect(None).unwrap()).collect();
    let _publisher = site.publish("--via edge", "/fed|u8|1");
    assert_eq!(edge.client(&["/fed"]).notice(), "notify /fed 1");
    assert!(edge.process.metric("edge_strangers") <= 512 / 4);
    early.publish("/early", 1);
}

#[test]
fn strangers_hold_long_logins_only_up_to_a_total() {
    let (site, _control) = site();
    let edge = site.edge("");
    let unfinished = [&[0x81, 0xfe, 0xff, 0xff, 0, 0, 0, 0][..], &[b' '; 65_000]].concat();
    // All must be there before the first one's time to log in is over.
    let some = || (0..20).map(|_| edge.connect(None).unwrap().send_bytes(&unfinished)).collect();
    let strangers: Vec<WebClient> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..30).map(|_| scope.spawn::<_, Vec<_>>(some)).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    edge.client(&[]).publish("/short/logins/work", 1);
    let mut codes = strangers.into_iter().rev().map(WebClient::close_code);
    assert!(codes.any(|code| code == 1013));
}

#[test]
fn a_principal_gets_its_share_of_clients_paths_bytes_and_subscriptions() {
    let secure = Secure::new(
        "max_clients = 8\nmax_paths = 8\nmax_bytes = 4_000_000\nmax_subscription_bytes = 8_400",
    );
    let mut anns: Vec<_> = (0..6).map(|_| secure.client("ann")).collect();
    secure.edge.connect(None).unwrap().fails("authenticate", secure.login("ann"), SHARE);
    let mut bob = secure.client("bob");

    for (n, ann) in anns.iter_mut().enumerate() {
        ann.publish(&format!("/ann/{n}"), "x".repeat(450_000));
        for kind in ["a", "b"] {
            ann.succeeds("subscribe", json!({ "address": format!("/{kind}/{n}") }));
        }
    }
    let large = json!({ "address": "/ann/0", "data": "x".repeat(900_000) });
    anns[0].fails("publish", large.clone(), "edge.max_bytes: this principal's share");
    anns[0].fails("publish", json!({ "address": "/ann/more", "data": 1 }), SHARE);
    anns[0].fails("subscribe", json!({ "address": "/c/0" }), SHARE);
    bob.publish("/bob", "x".repeat(900_000));
    bob.succeeds("subscribe", json!({ "address": "/c/0" }));

    anns.truncate(4);
    eventually("they have left", || secure.edge.process.metric("edge_published_paths") == 5);
    anns[0].succeeds("publish", large);
    anns[0].succeeds("subscribe", json!({ "address": "/c/0" }));
    let lines = "/f/1|u8|1\n/f/2|u8|1\n/f/3|u8|1";
    let feed = secure.site.spawn("pub --via edge --config ann.toml").sending(lines);
    assert!(secure.edge.process.says("lost the publisher ann").contains(SHARE));
    assert!(feed.says("lost the edge").contains(SHARE));
}

#[test]
fn a_principal_gets_its_share_of_partial_messages_and_of_writes() {
    let secure = Secure::new("max_buffer_bytes = 8_000_000");
    let header = [&[0x81, 0xff][..], &3_000_000u64.to_be_bytes(), &[0; 4]].concat();
    let unfinished = [header, vec![b' '; 2_500_000]].concat();
    let _held = [(); 2].map(|()| secure.client("ann").send_bytes(&unfinished));
    eventually("they are held", || secure.edge.process.metric("edge_incoming_bytes") > 4_900_000);
    assert_eq!(secure.client("ann").send_bytes(&unfinished).close_code(), 1013);
    let mut bob = secure.client("bob");
    bob.publish("/bob", "x".repeat(2_000_000));

    let publisher = Publisher::new(&secure.site.config_of("ann")).unwrap();
    let knob = publisher.publish("/knob", ()).unwrap();
    knob.accept_writes(true);
    publisher.registered().wait().unwrap();
    let write = json!({ "address": "/knob", "data": "x".repeat(900_000) });
    let mut unanswered = Vec::new();
    for _ in 0..6 {
        bob.request("write", json!({}), write.clone());
        unanswered.push(publisher.recv_timeout(PATIENCE).unwrap());
    }
    secure.client("bob").fails("write", write.clone(), SHARE);
    let mut ann = secure.client("ann");
    ann.request("write", json!({}), write);
    drop(publisher.recv_timeout(PATIENCE).unwrap());
    assert_eq!(ann.read().unwrap()["payload"]["status"], 1);
}

#[test]
fn the_backlogs_of_a_principals_clients_stay_within_its_share() {
    let secure = Secure::new("max_buffer_bytes = 4_000_000");
    let mut readers = ["ann", "ann", "ann", "ann", "bob"].map(|name| secure.client(name));
    for reader in &mut readers {
        reader.succeeds("subscribe", json!({ "address": "/bulk" }));
    }
    let [stalled @ .., bob] = &mut readers;
    let mut writer = secure.client("bob");
    let padding = "x".repeat(100_000);
    for n in 0..150 {
        writer.publish("/bulk", format!("{n} {padding}"));
        assert!(bob.notice().starts_with(&format!("notify /bulk \"{n} ")));
    }
    assert!(
        (2_000_000..=4_000_000).contains(&secure.edge.process.metric("edge_web_backlog_bytes"))
    );
    writer.publish("/bulk", "last");
    for ann in stalled {
        while ann.notice() != "gap /bulk" {}
        while ann.notice() != "notify /bulk \"last\"" {}
    }
}

#[test]
fn a_principals_native_clients_get_its_share_of_the_patterns() {
    // That is 25 KB of the 240 MiB.
    let secure = Secure::with_share(0.0001, "");
    let subscribe = |subscriber: &Subscriber, number: usize| {
        let pattern = format!("/{number}{}/*", "x".repeat(4000));
        let held = subscriber.subscribe_with(pattern, Options::default().once(true))?;
        held.established().wait_timeout(PATIENCE).map(|()| held)
    };
    let [(ann, _), (bob, _)] = ["ann", "bob"]
        .map(|name| Subscriber::new(&secure.site.config_of(name).route(Route::Edge)).unwrap());
    let mut held: Vec<_> = (0..6).map(|number| subscribe(&ann, number).unwrap()).collect();
    assert!(subscribe(&ann, 6).err().unwrap().to_string().contains(SHARE));
    let _bobs = subscribe(&bob, 6).unwrap();
    held.pop();
    eventually("there is room again", || subscribe(&ann, 7).is_ok());
}
