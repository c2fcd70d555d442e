//! The cluster's servers: whether they can be reached where they say, and agree on the permissions.

use super::{Findings, dial};
use anyhow::Result;
use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;
use tautline_protocol::message::control::Member;
use tautline_protocol::printable::Printable;

const DIALS_AT_ONCE: usize = 64;
/// How long a relay's host has to say that nothing listens there.
const REFUSAL_TIME: Duration = Duration::from_millis(250);
const ADDRESS_REMEDY: &str =
    "Give it --listen or --advertise with an address that the other hosts can reach.";

/// What the replicas that the doctor has reached say of the cluster.
#[derive(Default)]
pub(super) struct Roll {
    /// Each role with its address.
    servers: BTreeSet<(String, SocketAddr)>,
    /// The replicas that have each fingerprint.
    permissions: BTreeMap<String, BTreeSet<SocketAddr>>,
    has_remote_replica: bool,
}

fn is_on_this_host(address: SocketAddr) -> bool {
    UdpSocket::bind((address.ip(), 0)).is_ok()
}

impl Roll {
    pub fn add(&mut self, replica: SocketAddr, members: Vec<Member>) {
        self.has_remote_replica |= !is_on_this_host(replica);
        for member in members {
            let Ok(address) = member.address.parse() else { continue };
            if !member.permissions.is_empty() {
                self.permissions.entry(member.permissions).or_default().insert(address);
            }
            self.servers.insert((Printable(&member.role).to_string(), address));
        }
    }

    pub fn check(&self, findings: &mut Findings) {
        if !self.servers.is_empty() {
            self.check_addresses(findings);
            self.check_permissions(findings);
        }
    }

    fn check_addresses(&self, findings: &mut Findings) {
        let spans_hosts = self.has_remote_replica
            || self.servers.iter().any(|&(_, address)| !is_on_this_host(address));
        let servers: Vec<_> = self.servers.iter().collect();
        let mut are_sound = true;
        for some in servers.chunks(DIALS_AT_ONCE) {
            let faults: Vec<_> = std::thread::scope(|scope| {
                let tries: Vec<_> = some
                    .iter()
                    .map(|(role, address)| scope.spawn(move || fault(role, *address, spans_hosts)))
                    .collect();
                tries.into_iter().filter_map(|tried| tried.join().ok()?).collect()
            });
            for (found, remedy) in faults {
                are_sound = false;
                findings.fail("members", found, remedy);
            }
        }
        if are_sound {
            findings
                .ok("members", format_args!("{} at the addresses that they give", servers.len()));
        }
    }

    fn check_permissions(&self, findings: &mut Findings) {
        let describe = |(fingerprint, replicas): (&String, &BTreeSet<SocketAddr>)| {
            let replicas: Vec<_> = replicas.iter().map(ToString::to_string).collect();
            format!("{} at {}", Printable(fingerprint), replicas.join(", "))
        };
        let versions: Vec<_> = self.permissions.iter().map(describe).collect();
        let replicas = self.servers.iter().filter(|(role, _)| role == "control").count();
        let compared: usize = self.permissions.values().map(BTreeSet::len).sum();
        match &versions[..] {
            [] => {}
            [only] => findings.advise(
                compared >= replicas,
                "permissions",
                only,
                "The other replicas are too old to say which they have. Upgrade them.",
            ),
            _ => findings.fail(
                "permissions",
                format_args!("they differ between replicas: {}", versions.join("; ")),
                "Give every replica the same permissions file, and send each SIGHUP.",
            ),
        }
    }
}

/// What is wrong with a server's address, and the remedy.
fn fault(role: &str, address: SocketAddr, spans_hosts: bool) -> Option<(String, &'static str)> {
    let ip = address.ip().to_canonical();
    if spans_hosts && (ip.is_loopback() || ip.is_unspecified()) {
        let found = format!("the {role} advertises {address}, which is loopback on every host");
        return Some((found, ADDRESS_REMEDY));
    }
    let reached = if role == "relay" {
        knock(address)
    } else {
        dial::connect(&address.to_string()).map(drop)
    };
    let cause = reached.err()?;
    let found = format!("the {role} advertises {address}, which cannot be reached: {cause}");
    Some((found, "Open that port in the firewall, or give it --advertise with the right address."))
}

/// A relay answers no stranger, so only a missing route or a closed port can be seen.
fn knock(address: SocketAddr) -> Result<()> {
    let socket = if address.is_ipv4() {
        UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?
    } else {
        UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?
    };
    socket.connect(address)?;
    socket.set_read_timeout(Some(REFUSAL_TIME))?;
    socket.send(&[0])?;
    match socket.recv(&mut [0]) {
        Err(cause) if cause.kind() != ErrorKind::WouldBlock => Err(cause.into()),
        _ => Ok(()),
    }
}
