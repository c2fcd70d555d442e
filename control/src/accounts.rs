//! The groups of the system's accounts. Looking them up may block.

use nix::errno::Errno;
use nix::unistd::{Group, User, getgrouplist};
use std::ffi::CString;
use std::io;

/// The groups of the account with a principal's name, and none without such an account. The realm
/// is left out only if it is the server's own, so that `root@ELSEWHERE` is not `root`.
pub fn system_groups(principal: &str, service_principal: Option<&str>) -> io::Result<Vec<String>> {
    let own_realm =
        service_principal.and_then(|service| service.rfind('@').map(|at| &service[at..]));
    let account = own_realm.and_then(|realm| principal.strip_suffix(realm)).unwrap_or(principal);
    let Some(user) = found(User::from_name(account))? else { return Ok(Vec::new()) };
    let mut names = Vec::new();
    for id in getgrouplist(&CString::new(user.name)?, user.gid)? {
        if let Some(group) = found(Group::from_gid(id))? {
            names.push(group.name);
        }
    }
    names.sort();
    names.dedup();
    Ok(names)
}

/// Some name services give an error for a name that they merely do not have.
fn found<T>(answer: nix::Result<Option<T>>) -> nix::Result<Option<T>> {
    match answer {
        Err(Errno::ENOENT | Errno::ESRCH) => Ok(None),
        other => other,
    }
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
