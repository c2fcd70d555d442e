//! How much memory there is, for the defaults that are a share of it.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

/// That of the host, or the lowest limit of this process's cgroup and those above it. Where none can
/// be read there is no bound.
pub fn bytes() -> usize {
    static BYTES: LazyLock<usize> = LazyLock::new(|| {
        let files = limit_files(&read("/proc/self/cgroup"), &read("/proc/self/mountinfo"));
        let limits: Vec<_> = files.iter().map(read).collect();
        least(&read("/proc/meminfo"), &limits.join("\n"))
    });
    *BYTES
}

fn read(file: impl AsRef<Path>) -> String {
    String::from_utf8_lossy(&std::fs::read(file).unwrap_or_default()).into()
}

fn least(meminfo: &str, cgroup_limits: &str) -> usize {
    let total = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:"));
    let kib = total.and_then(|rest| rest.split_whitespace().next()?.parse::<usize>().ok());
    let host = kib.map_or(usize::MAX, |kib| kib.saturating_mul(1024));
    cgroup_limits.lines().filter_map(|limit| limit.parse().ok()).fold(host, usize::min)
}

/// A mounted hierarchy of cgroups that can limit memory.
struct Hierarchy {
    /// Its name in `/proc/self/cgroup`, which is empty for version 2.
    controller: &'static str,
    limit_files: &'static [&'static str],
    /// The cgroup that is at the top of the mount.
    top: PathBuf,
    mount_point: PathBuf,
}

impl Hierarchy {
    fn from_mountinfo(line: &str) -> Option<Self> {
        let (mount, filesystem) = line.split_once(" - ")?;
        let (controller, limit_files): (_, &[_]) = match filesystem.split(' ').collect::<Vec<_>>()[..]
        {
            ["cgroup2", ..] => ("", &["memory.max", "memory.high"]),
            ["cgroup", _, options] if lists(options, "memory") => {
                ("memory", &["memory.limit_in_bytes"])
            }
            _ => return None,
        };
        let mut paths = mount.split(' ').skip(3).map(unescape);
        let top = paths.next()?;
        let mount_point = paths.next()?;
        Some(Self { controller, limit_files, top, mount_point })
    }

    /// The process's own cgroup, from the top of the mount. `None` if it is not below that.
    fn own_cgroup<'a>(&self, cgroups: &'a str) -> Option<&'a Path> {
        let own = cgroups.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            lists(controllers, self.controller).then_some(path)
        });
        Path::new(own?).strip_prefix(&self.top).ok().filter(|own| !own.starts_with(".."))
    }
}

fn lists(list: &str, name: &str) -> bool {
    list.split(',').any(|item| item == name)
}

fn unescape(path: &str) -> PathBuf {
    path.replace("\\040", " ").replace("\\134", "\\").into()
}

/// The files that can hold a limit on this process.
fn limit_files(cgroups: &str, mountinfo: &str) -> Vec<PathBuf> {
    // Some sandboxes list no mounts.
    let mut files = vec![PathBuf::from("/sys/fs/cgroup/memory.max")];
    for hierarchy in mountinfo.lines().filter_map(Hierarchy::from_mountinfo) {
        let own = hierarchy.own_cgroup(cgroups).unwrap_or(Path::new(""));
        for cgroup in own.ancestors() {
            let folder = hierarchy.mount_point.join(cgroup);
            files.extend(hierarchy.limit_files.iter().map(|name| folder.join(name)));
        }
    }
    files
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_smaller_of_the_host_and_the_container_counts() {
        let host = "MemTotal:        2048 kB\nMemFree:  1 kB\n";
        assert_eq!([least(host, "max\n"), least(host, "4096\n")], [2 << 20, 4096]);
        assert_eq!(least("", ""), usize::MAX);
        assert!((1 << 26..usize::MAX).contains(&bytes()));
    }
}
