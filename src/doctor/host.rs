//! What this host allows. Each check tries the thing itself where it can.

use super::Findings;
use rustix::process::{Resource, getrlimit};
use rustix::thread::CapabilitySet;
use tautline::internal::{Forwarder, check_shared_memory};
use tautline::{Config, Driver, Reactor};
use tautline_identity::settings::{self, Relay};
use tautline_protocol::record::Cipher;

fn read(file: &str) -> String {
    std::fs::read_to_string(file).unwrap_or_default().trim().into()
}

pub(super) fn check(findings: &Findings) {
    findings.ok("kernel", rustix::system::uname().release().to_string_lossy());
    match Reactor::inline(&Config::default().driver(Driver::IoUring)) {
        Ok(_) => findings.ok("io_uring", "with deferred task work, registered files and a buffer ring"),
        Err(cause) => findings.advise(false, "io_uring", cause, "epoll is used instead. On Linux 6.1 or later, set kernel.io_uring_disabled to 0 and let the seccomp profile allow io_uring_*."),
    }
    match check_shared_memory() {
        Ok(()) => findings.ok("shm", "rings can be sealed and passed"),
        Err(cause) => findings.advise(
            false,
            "shm",
            cause,
            "TCP is used instead. Allow Unix sockets and memfd_create, and mount /proc whole.",
        ),
    }
    check_xdp(findings);

    let memory = settings::memory_bytes() >> 20;
    findings.ok("memory", format_args!("{memory} MiB, by the host and the limits of its cgroups"));

    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    findings.advise(
        files >= 16_384,
        "descriptors",
        format!("up to {files}"),
        "Each connection takes one. For a server, raise `ulimit -Hn` or LimitNOFILE.",
    );
    for (name, least, remedy) in [
        ("somaxconn", 4096, "for clients that reconnect together"),
        ("rmem_max", 4 << 20, "for the relay route at speed"),
    ] {
        let value = read(&format!("/proc/sys/net/core/{name}")).parse::<u64>().ok();
        if let Some(value) = value {
            let remedy = format!("Run `sysctl -w net.core.{name}={least}`, {remedy}.");
            findings.advise(value >= least, name, value, &remedy);
        }
    }
    let cipher = Cipher::sealed()[0];
    findings.advise(cipher == Cipher::Aes256Gcm, "cipher", cipher.name(), "The processor shows no AES instructions. In a virtual machine, pass the host's CPU flags through.");
    let source = read("/sys/devices/system/clocksource/clocksource0/current_clocksource");
    let is_slow = ["hpet", "acpi_pm", "jiffies"].contains(&source.as_str());
    findings.advise(!is_slow, "clock", format!("read from {}", if source.is_empty() { "an unknown source" } else { &source }), "Each reading takes a system call. Boot with clocksource=tsc if the processor has a stable one.");
}

/// Loads the program, and attaches it nowhere.
fn check_xdp(findings: &Findings) {
    let held =
        rustix::thread::capabilities(None).map_or(CapabilitySet::empty(), |sets| sets.effective);
    let needed = [(CapabilitySet::BPF, "CAP_BPF"), (CapabilitySet::NET_ADMIN, "CAP_NET_ADMIN")];
    let missing: Vec<_> = needed
        .into_iter()
        .filter(|&(capability, _)| !held.contains(capability))
        .map(|(_, name)| name)
        .collect();
    let remedy = "Only a relay needs it, and forwards in user space without. Give it CAP_BPF and CAP_NET_ADMIN, as its systemd unit does.";
    match Forwarder::load(
        &Relay { neighbours: 1, pending: 1, ..Relay::default() },
        ([127, 0, 0, 1], 1).into(),
        1,
    ) {
        _ if !missing.is_empty() => findings.advise(
            false,
            "XDP",
            format!("this process lacks {}", missing.join(" and ")),
            remedy,
        ),
        Ok(_) => findings.ok("XDP", "the kernel accepts the forwarder"),
        Err(cause) => findings.advise(false, "XDP", cause, remedy),
    }
}
