//! The groups of the system's accounts. Looking them up may block.

use nix::errno::Errno;
use nix::libc;
use nix::unistd::{Gid, User, getgrouplist};
use std::ffi::{CStr, CString};
use std::io;
use std::mem::MaybeUninit;

/// For a group's entry, which lists all its members.
const MAX_ENTRY_BYTES: usize = 256 << 20;

/// The groups of the account with a principal's name, and none without such an account. The realm
/// is left out only if it is the server's own, so that `root@ELSEWHERE` is not `root`.
pub fn system_groups(principal: &str, service_principal: Option<&str>) -> io::Result<Vec<String>> {
    let own_realm =
        service_principal.and_then(|service| service.rfind('@').map(|at| &service[at..]));
    let in_own_realm = own_realm.and_then(|realm| principal.strip_suffix(realm));
    let user = match User::from_name(in_own_realm.unwrap_or(principal)) {
        // A name service that is not running gives these. Many hosts name one that they never start.
        Err(Errno::ENOENT | Errno::ESRCH) if in_own_realm.is_none() => None,
        other => other?,
    };
    let Some(user) = user else { return Ok(Vec::new()) };
    let mut names = Vec::new();
    for id in getgrouplist(&CString::new(user.name)?, user.gid)? {
        names.extend(group_name(id)?);
    }
    names.sort();
    names.dedup();
    Ok(names)
}

/// `nix` gives up at an entry of 1 MiB, which a group of a large company exceeds.
#[allow(unsafe_code)]
fn group_name(id: Gid) -> io::Result<Option<String>> {
    let mut buffer = vec![0; 16 << 10];
    let mut entry = MaybeUninit::<libc::group>::uninit();
    let mut found = std::ptr::null_mut();
    loop {
        let length = buffer.len();
        let start = buffer.as_mut_ptr();
        // SAFETY: it writes to `entry`, to `found`, and to at most `length` bytes of the buffer.
        match unsafe {
            libc::getgrgid_r(id.as_raw(), entry.as_mut_ptr(), start, length, &mut found)
        } {
            0 if found.is_null() => return Ok(None),
            0 => break,
            libc::ERANGE if length < MAX_ENTRY_BYTES => buffer = vec![0; 4 * length],
            code => return Err(io::Error::from_raw_os_error(code)),
        }
    }
    // SAFETY: `found` points to `entry`, whose name is a C string in the buffer.
    let name = unsafe { CStr::from_ptr((*found).gr_name) };
    Ok(Some(name.to_string_lossy().into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_servers_own_realm_maps_to_accounts() {
        let groups = |principal| system_groups(principal, Some("taut/host@HOME.TEST")).unwrap();
        assert!(!groups("root@HOME.TEST").is_empty());
        assert_eq!(groups("root"), groups("root@HOME.TEST"));
        assert!(groups("root@ELSEWHERE.TEST").is_empty());
    }
}
