//! Limits, secrets and accounts as containers and systemd give them.

use super::{address_of, assert_finds, spawn_after};
use crate::harness::Site;
use crate::harness::raw::Raw;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter, SeccompRule};
use seccompiler::{SeccompCmpArgLen, SeccompCmpOp, SeccompCondition};
use std::os::unix::fs::PermissionsExt;
use tautline::Driver;
use tautline_protocol::message::control::{Credential, Login, Query};
use tautline_protocol::message::{Code, Empty};

const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --groups 4242";

/// Connections go to the cores in turn.
fn assert_every_core_serves(site: &Site, cores: usize) {
    for _ in 0..cores {
        assert_eq!(Raw::control(site, "").resolve("/a").refusal, None);
    }
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn every_core_serves_under_a_low_limit_on_locked_memory() {
    let mut site = Site::new(Driver::Auto);
    let unprivileged = "setpriv --bounding-set -ipc_lock --inh-caps -ipc_lock";
    for (kib, cores) in [(64, 2), (8192, 96)] {
        let words = format!("control --listen {}:0 --cores {cores}", site.host);
        let control = spawn_after(&site, &format!("ulimit -l {kib}"), unprivileged, &words);
        site.control = address_of(&control);
        assert_every_core_serves(&site, cores);
    }
}

/// Only some kernels count rings as locked memory. The filter makes any kernel answer as those do.
#[test]
fn a_core_whose_ring_does_not_fit_uses_epoll_and_names_the_limit() {
    // The filter is inherited by this thread's children, and by nothing else.
    let confined = std::thread::spawn(|| {
        let is_large = SeccompCondition::new(0, SeccompCmpArgLen::Dword, SeccompCmpOp::Gt, 64);
        let rule = SeccompRule::new(vec![is_large.unwrap()]).unwrap();
        let filter = SeccompFilter::new(
            [(libc::SYS_io_uring_setup, vec![rule])].into(),
            SeccompAction::Allow,
            SeccompAction::Errno(libc::ENOMEM as u32),
            std::env::consts::ARCH.try_into().unwrap(),
        );
        seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
        let mut site = Site::new(Driver::Auto);
        let control = site.start_control("--cores 3");
        assert!(control.says("epoll driver on 3 of 3 cores").contains("`ulimit -l`"));
        assert_every_core_serves(&site, 3);
        site.run(&format!("control --driver io-uring --listen {}:0", site.host))
            .fails(1, "`ulimit -l`");
    });
    confined.join().unwrap();
}

#[test]
#[ignore = "needs root and setfacl: run `cargo xtask test`"]
fn a_secret_may_be_roots_and_shared_with_a_group_but_not_with_everyone() {
    let mut site = Site::new(Driver::Auto);
    std::fs::set_permissions(site.file(""), PermissionsExt::from_mode(0o755)).unwrap();
    // Another user may not be able to reach the build's folder.
    site.write("taut", "");
    let reach = format!("mount --bind {} taut", site.binary.display());
    let public = site.run("key new key").succeeds();
    site.binary = site.file("taut");
    let show = |runner: &str, script: &str| {
        let fresh = "rm -rf s; mkdir -m 755 s s/..data; cp key s/..data; ln -s ..data/key s/key";
        spawn_after(&site, &format!("{reach}; {fresh}; {script}"), runner, "key show s/key").wait()
    };
    for (runner, script) in [
        ("", "chmod 440 s/key"),
        ("", "chown :4242 s/key; chmod 640 s/key"),
        (AS_NOBODY, "chown :4242 s/key; chmod 440 s/key"),
        (AS_NOBODY, "chown :4242 s/key; chmod 640 s/key"),
        (AS_NOBODY, "chmod 400 s/key; setfacl -m u:65534:r s/key"),
        (AS_NOBODY, "chown 65534:65534 s/key; chmod 640 s/key; mount --bind -o ro s s"),
    ] {
        assert_eq!(show(runner, script).succeeds(), public, "{script}");
    }
    for (runner, script, advice) in [
        ("", "chmod 444 s/key", "chmod 600"),
        (AS_NOBODY, "chown 65534:4242 s/key; chmod 640 s/key", "chmod 600"),
        (AS_NOBODY, "chmod 644 s/key", "chmod 440"),
        (AS_NOBODY, "chown :4242 s/key; chmod 660 s/key", "chmod 440"),
        ("", "chmod 644 s/key; mount --bind -o ro s s", "defaultMode: 0440"),
        (AS_NOBODY, "chmod 440 s/key", "user 65534 in group 65534"),
    ] {
        show(runner, script).fails(1, advice);
    }
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn the_memory_is_the_lowest_limit_of_the_cgroup_and_those_above_it() {
    let mut site = Site::new(Driver::Auto);
    let _control = site.start_control("");
    std::fs::create_dir_all(site.file("groups/slice/service")).unwrap();
    let groups = site.file("groups").display().to_string();
    let limit =
        |file: &str, mib: u64| site.write(&format!("groups/{file}"), &format!("{}\n", mib << 20));
    site.write("groups/slice/service/memory.max", "max\n");
    limit("slice/memory.max", 96);
    limit("slice/service/memory.limit_in_bytes", 80);
    limit("memory.limit_in_bytes", 112);
    for (cgroup, top, filesystem, mib) in [
        ("0::/slice/service", "/", "cgroup2 cgroup2 rw", 96),
        ("3:cpu:/other\n2:memory:/slice/service", "/", "cgroup cgroup rw,memory", 80),
        ("2:cpu,memory:/docker/1", "/docker/1", "cgroup cgroup rw,cpu,memory", 112),
    ] {
        site.write("cgroup", cgroup);
        site.write("mountinfo", &format!("30 20 0:25 {top} {groups} rw shared:9 - {filesystem}"));
        let script =
            "mount --bind cgroup /proc/$$/cgroup; mount --bind mountinfo /proc/$$/mountinfo";
        let doctor = spawn_after(&site, script, "", "doctor").wait();
        assert_finds(doctor, 0, &format!("memory {mib} MiB"));
    }
}

#[test]
#[ignore = "needs root: run `cargo xtask test`"]
fn a_denial_for_a_system_group_holds_with_many_groups_and_when_the_look_up_fails() {
    let mut site = Site::new(Driver::Auto);
    site.secure(
        &["a"],
        "members.edge = 'a'\n\
         rule = [{ path = '/', who = 'a', allow = 'all' },\
                 { path = '/dark', who = 'group:g1100', deny = 'all' }]",
    );
    site.append("control.toml", "system_groups = true");
    site.write("nsswitch.conf", "passwd: files\ngroup: files\n");
    site.write("passwd", "a:x:5000:5000::/:/bin/false\n");
    let groups: String = (1..=1100).map(|n| format!("g{n}:x:{}:a\n", 5000 + n)).collect();
    let crowd: String = (0..200_000).map(|n| format!("user{n},")).collect();
    site.write("group", &format!("{groups}everybody:x:7000:{crowd}a\n"));
    let script = "for f in nsswitch.conf passwd group; do mount --bind $f /etc/$f; done";
    let obeys_modes = "setpriv --bounding-set -dac_override,-dac_read_search --inh-caps -all";
    let words = format!("control --config control.toml --listen {}:0", site.host);
    let control = spawn_after(&site, script, obeys_modes, &words);
    site.control = address_of(&control);
    site.run("pub /light 1 --exit --config a.toml").succeeds();
    site.run("pub /dark 1 --exit --config a.toml").fails(1, "denied");
    let mut earlier = Raw::control(&site, "a");
    let own = Login { credential: Some(Credential::Own(Empty {})) };
    let token = earlier.ask(Query::Login(own)).login.unwrap().token;

    for file in ["group", "passwd"] {
        std::fs::set_permissions(site.file(file), PermissionsExt::from_mode(0o000)).unwrap();
        site.run("ls /dark --config a.toml").fails(1, "cannot look up the account's groups");
    }
    // An edge lets a client keep its rights through an outage, so this must not pass for one.
    let renewal = Login { credential: Some(Credential::Token(token)) };
    assert_eq!(earlier.ask(Query::Login(renewal)).refusal.unwrap().code(), Code::Denied);
}
