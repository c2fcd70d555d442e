//! Who else may read a file that holds a secret.

use rustix::fs::{StatVfsMountFlags, fstatfs, fstatvfs};
use rustix::process::{getegid, geteuid};
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Privacy {
    Public,
    Secret,
    /// A secret that expires, and that the platform hands out. Kubernetes mounts a pod's own token
    /// on a read-only tmpfs with mode 0644, which the pod cannot change.
    Token,
}

const TMPFS_MAGIC: u32 = 0x0102_1994;
const FOR_THE_OWNER: &str = "as its owner, run `chmod 440` on it and give it this process's group; \
     in Kubernetes, set `defaultMode: 0440` on the volume and `fsGroup` on the pod";

/// What to do about a secret that this process may not open.
pub(super) fn advice_when_denied() -> String {
    format!("this process is user {} in group {}; {FOR_THE_OWNER}", geteuid(), getegid())
}

pub(super) fn check(file: &File, privacy: Privacy) -> io::Result<()> {
    let metadata = file.metadata()?;
    let mode = metadata.mode() & 0o777;
    if privacy == Privacy::Public || mode & 0o077 == 0 {
        return Ok(());
    }
    let is_read_only =
        fstatvfs(file).is_ok_and(|mount| mount.f_flag.contains(StatVfsMountFlags::RDONLY));
    let is_own = metadata.uid() == geteuid().as_raw() && !is_read_only;
    // Root shares a file by choosing its group or its mode. Its own group and 0640 come from a umask.
    let is_shared_by_root =
        metadata.uid() == 0 && (mode & 0o200 == 0 || metadata.gid() != getegid().as_raw());
    let is_in_memory = fstatfs(file).is_ok_and(|mount| mount.f_type as u32 == TMPFS_MAGIC);
    // The group's bits also stand for the users of an ACL, which is how systemd passes credentials.
    let tolerated = if privacy == Privacy::Token && is_read_only && is_in_memory {
        0o044
    } else if !is_own || is_shared_by_root {
        0o040
    } else {
        0
    };
    let for_others = mode & 0o077;
    if for_others | tolerated == tolerated {
        return Ok(());
    }
    let advice = if is_own { "run `chmod 600` on it" } else { FOR_THE_OWNER };
    Err(io::Error::other(format!(
        "a secret is expected in it, but others may use it (mode {mode:o}); {advice}"
    )))
}
