//! Web clients on an edge with two cores. Clients are given to the cores in turn, from the first.

use crate::harness::raw::{Raw, announced, update};
use crate::harness::{Process, eventually};
use serde_json::json;
use std::fs;

/// A thread of a child process, which stands still until this is dropped.
struct Held(libc::pid_t);

#[allow(unsafe_code, reason = "only ptrace stops one thread of a process")]
impl Held {
    /// Stops it while it is asleep, and so holds no lock.
    fn thread(process: &Process, name: &str) -> Self {
        let tasks = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
        let mut tasks = tasks.map(|task| task.unwrap().path());
        let is_named = |task: &std::path::PathBuf| {
            fs::read_to_string(task.join("comm")).is_ok_and(|own| own.trim() == name)
        };
        let task = tasks.find(is_named).unwrap();
        let is_in = |state| fs::read_to_string(task.join("stat")).unwrap().contains(state);
        let held = Self(task.file_name().unwrap().to_str().unwrap().parse().unwrap());
        held.trace(libc::PTRACE_SEIZE.into()).unwrap();
        eventually("the thread sleeps", || is_in(") S "));
        held.trace(libc::PTRACE_INTERRUPT.into()).unwrap();
        eventually("the thread has stopped", || is_in(") t "));
        held
    }

    fn trace(&self, request: libc::c_long) -> std::io::Result<()> {
        // SAFETY: none of the requests in this file reads or writes memory.
        let result = unsafe { libc::syscall(libc::SYS_ptrace, request, self.0, 0usize, 0usize) };
        if result == 0 { Ok(()) } else { Err(std::io::Error::last_os_error()) }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let _ = self.trace(libc::PTRACE_DETACH.into());
    }
}

on_both_drivers! {
    fn web_clients_on_both_cores_get_every_value_in_order(site) {
        // These fill a core's queue, and fit into a client's backlog.
        const VALUES: u32 = 12_000;
        let _control = site.start_control("");
        let edge = site.edge("--cores 2");
        let readers = [(); 4].map(|()| edge.client(&["/n/*"]));
        let mut feed = Raw::feed(&site, &edge.address, 0);
        let mut items = [announced(1, "/n/0", 0u32), announced(2, "/n/1", 1u32)].concat();
        items.extend((2..VALUES).flat_map(|n| update(1 + n % 2, n)));
        feed.0.send_bytes(&items).unwrap();
        for mut reader in readers {
            for n in 0..VALUES {
                assert_eq!(reader.notice(), format!("notify /n/{} {n}", n % 2));
            }
        }
    }

    fn requests_that_are_sent_together_are_served_in_order_on_each_core(site) {
        let _control = site.start_control("");
        let edge = site.edge("--cores 2");
        for address in ["/first", "/second"] {
            let mut client = edge.connect(None).unwrap();
            let large = "x".repeat(100_000);
            let asked = [
                client.request("authenticate", json!({}), json!(null)),
                client.request("unsubscribe", json!({}), json!({ "address": address })),
                client.request("dance", json!({}), json!({})),
                client.request("publish", json!({}), json!({ "address": address, "data": large })),
                client.request("publish", json!({ "merge": true }), json!({ "address": address, "data": { "a": 1 } })),
                client.request("publish", json!({}), json!({ "address": address, "data": "last" })),
            ];
            for (tx, status) in asked.into_iter().zip([1, 2, 2, 1, 1, 1]) {
                let answer = client.read().unwrap();
                assert!(answer["tx"] == tx && answer["payload"]["status"] == status, "{answer}");
            }
            client.succeeds("subscribe", json!({ "address": address }));
            assert_eq!(client.notice(), format!("notify {address} \"last\""));
        }
    }

    fn a_core_that_is_held_still_stops_no_other_and_its_clients_are_told_of_the_gap(site) {
        let _control = site.start_control("");
        let edge = site.edge("--cores 2");
        let mut reader = edge.client(&["/big"]);
        let mut stalled = edge.client(&["/big"]);
        let mut writer = edge.client(&[]);
        writer.publish("/big", 0);
        assert_eq!([reader.notice(), stalled.notice()], ["notify /big 0"; 2]);

        let held = Held::thread(&edge.process, "taut-core-1");
        let padding = "x".repeat(100_000);
        let before = edge.process.kib("RssAnon");
        for n in 0..300 {
            writer.publish("/big", format!("{n} {padding}"));
            assert!(reader.notice().starts_with(&format!("notify /big \"{n} ")));
        }
        writer.publish("/big", "last");
        assert!(edge.process.kib("RssAnon") < before + 15_000);
        for _ in 0..2 {
            assert!(edge.connect(None).is_ok(), "a new client goes to the core that runs");
        }

        drop(held);
        let mut received = 0;
        let mut notice = stalled.notice();
        while notice.starts_with(&format!("notify /big \"{received} ")) {
            received += 1;
            notice = stalled.notice();
        }
        assert!(received < 20);
        assert_eq!([notice, stalled.notice()], ["gap /big", "notify /big \"last\""]);
    }
}
