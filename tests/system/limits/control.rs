//! What clients can make the control plane hold.

use super::{assert_holds, assert_is_closed, deep_wildcard, report, site, size, within};
use crate::harness::raw::{Raw, connect, encoded};
use crate::harness::{Site, eventually};
use std::time::{Duration, Instant};
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::{Attachment, Change, Changes, Member, Patterns, Query};
use tautline_protocol::message::control::{Registration, Request, Response};

fn request(query: Query) -> Vec<u8> {
    encoded(&Request { id: 1, query: Some(query) })
}

pub fn register(publisher: u64) -> Query {
    Query::Register(Registration { publisher, routes: None, secret: vec![0; 32] })
}

pub fn add(paths: impl IntoIterator<Item = String>) -> Query {
    let changes = paths.into_iter().map(|path| Change { path, ..Change::default() }).collect();
    Query::Change(Changes { changes })
}

pub fn join(role: &str, address: String) -> Query {
    Query::Join(Member { role: role.into(), address, secret: vec![0; 32], ..Member::default() })
}

/// Asks all of these, some at a time, until one is refused. Gives how many were not, and why.
fn ask_all(client: &mut Raw, mut queries: impl Iterator<Item = Query>) -> (usize, String) {
    let mut served = 0;
    loop {
        let some: Vec<_> = queries.by_ref().take(32).map(request).collect();
        client.0.send_bytes(&some.concat()).unwrap();
        let mut left = some.len();
        while left > 0 {
            let Response { id, more, refusal, mut rejected, .. } = client.next().unwrap();
            if let Some(refusal) = refusal.or_else(|| rejected.pop()?.refusal) {
                return (served, refusal.reason);
            } else if id != 0 && !more {
                left -= 1;
                served += 1;
            }
        }
        if some.is_empty() {
            return (served, String::new());
        }
    }
}

/// Asks each query on a connection of its own, which leaves it to its lease. Counts those not refused.
fn count_leases(site: &Site, count: usize, query: fn(usize) -> Query, limit: &str) -> usize {
    let is_held = |&n: &usize| {
        let refusal = Raw::control(site, "").ask(query(n)).refusal;
        refusal.inspect(|refusal| assert_holds(refusal, limit)).is_none()
    };
    std::thread::scope(|scope| {
        let share = |first| scope.spawn(move || (first..count).step_by(4).filter(is_held).count());
        [0, 1, 2, 3].map(share).into_iter().map(|thread| thread.join().unwrap()).sum()
    })
}

#[test]
fn a_name_past_max_names_is_refused() {
    within(size(256, 8192), || {
        let limit = size(4000, 100_000_000);
        let (site, control) = site(&format!("server.max_names = {limit}"));
        let mut client = Raw::control(&site, "");
        client.ask(register(1));
        let thousand = |n: usize| add((0..1000).map(|m| format!("/p/{n:06}/{m:03}")));
        let (served, reason) = ask_all(&mut client, (0..=limit / 1000).map(thousand));
        assert_eq!(served, limit / 1000);
        assert_holds(reason, &format!("{limit} names"));
        site.spawn("pub --exit").sending("/a|u8|1").wait().fails(1, "names");
        assert_eq!(site.run("ls /p/000003").succeeds().len(), 1000);
        report("control", Some(&control));
    });
}

#[test]
fn a_watch_past_max_watches_is_refused() {
    within(size(256, 4096), || {
        let limit = size(1 << 12, 1 << 23);
        let (site, control) = site(&format!("server.max_watches = {limit}"));
        // A deep wildcard counts as 131, and a short path as one.
        let watch = |patterns| Query::Watch(Patterns { patterns });
        let mut clients = [(); 5].map(|()| Raw::control(&site, ""));
        let share = limit / 4 / 131;
        for (client, n) in clients.iter_mut().zip(0..4) {
            let wildcards = (0..=share).map(|m| watch(vec![deep_wildcard(format!("{n}-{m:06}"))]));
            let (served, reason) = ask_all(client, wildcards);
            assert_eq!(served, share);
            assert_holds(reason, "a quarter");
        }
        let paths = (0..1000).map(|n| watch(vec![format!("/{n}")]));
        assert_eq!(ask_all(&mut clients[4], paths).0, limit - 4 * share * 131);
        site.spawn("sub /a").says("noticed only every");
        report("control", Some(&control));
    });
}

#[test]
fn a_watcher_that_falls_too_far_behind_must_connect_again() {
    within(size(128, 768), || {
        let ((site, control), (watches, claims)) = (site(""), size((1 << 10, 8), (1 << 16, 512)));
        let (mut watcher, mut owner) = (Raw::control(&site, ""), Raw::control(&site, ""));
        let paths = |n| (0..1024).map(move |m| format!("/{n}/{m}")).collect();
        ask_all(
            &mut watcher,
            (0..watches / 1024).map(|n| Query::Watch(Patterns { patterns: paths(n) })),
        );
        // Each registration that claims the root is news for every watch.
        let claim = Change { path: "/".into(), default: true, remove: false };
        for publisher in 0..claims {
            owner.ask(register(publisher));
            owner.ask(Query::Change(Changes { changes: vec![claim.clone()] }));
        }
        report("control", Some(&control));
        let (mut found, mut pushes) = (0, std::iter::from_fn(|| watcher.next::<Response>()));
        let last = pushes.find(|push| {
            found += push.found.len() as u64;
            push.refusal.is_some() || found == watches * claims
        });
        assert_eq!(last.unwrap().refusal.is_some(), watches * claims > 1 << 22);
    });
}

#[test]
fn a_connection_past_max_clients_is_closed() {
    within(size(256, 1024), || {
        let limit = size(40, 16_384);
        let (site, control) = site(&format!("server.max_clients = {limit}"));
        let held: Vec<_> = (0..limit).map(|_| Raw::control(&site, "")).collect();
        site.run("members").fails(1, "control plane");
        control.says("max_clients");
        report("control", Some(&control));
        drop(held);
        eventually("there is room again", || site.run("members").code == Some(0));
    });
}

/// They share one id, and a quarter of them one name, which costs the most to keep and to clear away.
#[test]
fn a_publisher_past_the_limit_is_refused_and_all_are_cleared_away_in_good_time() {
    within(size(256, 1024), || {
        let (mut site, tried) = (Site::new(tautline::Driver::Auto), size(1 << 11, (1 << 18) + 1));
        let control = site.start_control(&format!("--lease 1h --metrics {}:0", site.host));
        let mut client = Raw::control(&site, "");
        let name = |n: usize| if n.is_multiple_of(4) { "/a".into() } else { format!("/{n}") };
        let queries = (0..tried).flat_map(|n| [register(1), add([name(n)])]);
        let (served, reason) = ask_all(&mut client, queries);
        assert_eq!(served / 2, tried.min(1 << 18), "{reason}");
        report("control", Some(&control));

        let start = Instant::now();
        ask_all(&mut client, [Query::Synced(Empty {}), Query::Leave(Empty {})].into_iter());
        eventually("they are gone", || control.metric("control_publishers") == 0);
        assert!(start.elapsed() < Duration::from_secs(10), "{:?}", start.elapsed());
        site.run("pub /a 1 --exit").succeeds();
    });
}

#[test]
fn a_member_past_the_limit_is_refused() {
    within(256, || {
        let ((site, control), tried) = (site(""), size(40, 2049));
        let member = |n| join("broker", format!("127.0.0.1:{}", n + 1));
        assert_eq!(count_leases(&site, tried, member, "2048 members"), tried.min(2048));
        assert!(site.run("members").succeeds().len() > tried.min(2048));
        report("control", Some(&control));
    });
}

#[test]
fn a_node_past_the_limit_is_refused() {
    within(256, || {
        let ((site, control), tried) = (site(""), size(40, (1 << 18) + 1));
        let attach = |_| Query::Attach(Attachment { nonce: 1, secret: vec![0; 32], sponsor: 0 });
        assert_eq!(count_leases(&site, tried, attach, "262144 nodes"), tried.min(1 << 18));
        report("control", Some(&control));
    });
}

#[test]
fn a_long_request_a_slow_handshake_and_an_unread_response_end_the_connection() {
    within(256, || {
        let mut site = Site::new(tautline::Driver::Auto);
        let control = site.start_control(&format!("--lease 1h --metrics {}:0", site.host));
        let (silent, mut long) = (connect(&site.control), Raw::control(&site, ""));
        let patterns = vec!["/a".repeat(100); 6000];
        long.flood([request(Query::Resolve(Patterns { patterns }))].into_iter());
        while let Some(response) = long.next::<Response>() {
            assert_eq!(response.id, 0, "a request of over 1 MiB is not answered");
        }
        let mut stopped = Raw::control(&site, "");
        stopped.ask(register(1));
        stopped.ask(add((0..200).map(|n| super::long_path("", n))));
        stopped.fill(std::iter::repeat_n(request(Query::List("/".into())), 1000));
        assert_is_closed(&silent);
        assert_eq!(control.metric("control_clients"), 1);
        eventually("the client is dropped", || control.metric("control_clients") == 0);
    });
}
