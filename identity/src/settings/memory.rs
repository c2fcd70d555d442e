//! How much memory there is, for the defaults that are a share of it.

use std::sync::LazyLock;

/// That of the host, or of the container if that is less. Where neither can be read there is no bound.
pub(super) fn bytes() -> usize {
    static BYTES: LazyLock<usize> = LazyLock::new(|| {
        let read = |file| std::fs::read_to_string(file).unwrap_or_default();
        least(&read("/proc/meminfo"), &read("/sys/fs/cgroup/memory.max"))
    });
    *BYTES
}

fn least(meminfo: &str, cgroup_limit: &str) -> usize {
    let total = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:"));
    let kib = total.and_then(|rest| rest.split_whitespace().next()?.parse::<usize>().ok());
    let known = [kib.map(|kib| kib.saturating_mul(1024)), cgroup_limit.trim().parse().ok()];
    known.into_iter().flatten().min().unwrap_or(usize::MAX)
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
