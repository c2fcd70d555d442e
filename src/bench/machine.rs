//! The host and its processes, as the kernel reports them.

use anyhow::{Context, Result};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use std::fs::read_to_string;
use std::time::Duration;

pub fn describe() -> String {
    let processors = read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model =
        processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    let (count, system) = (
        processors.lines().filter(|line| line.starts_with("processor")).count(),
        rustix::system::uname(),
    );
    let model = model.map_or(system.machine().to_string_lossy(), |(_, name)| name.trim().into());
    format!("{model}, {count} CPUs, Linux {}", system.release().to_string_lossy())
}

/// The CPUs that this process may use.
pub fn cpus() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(None)?;
    Ok((0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect())
}

/// Confines this thread, and all that it starts, to one CPU.
pub fn pin(cpu: usize) -> Result<()> {
    anyhow::ensure!(cpus()?.contains(&cpu), "this process may not use CPU {cpu}");
    let mut only = CpuSet::new();
    only.set(cpu);
    Ok(sched_setaffinity(None, &only)?)
}

pub fn resident_bytes(process: u32) -> Result<u64> {
    // Unlike VmRSS, this total is exact.
    let totals = read_to_string(format!("/proc/{process}/smaps_rollup"))?;
    let kib = totals
        .lines()
        .find_map(|line| line.strip_prefix("Rss:")?.split_whitespace().next()?.parse::<u64>().ok());
    Ok(kib.context("the kernel does not report resident memory")? * 1024)
}

/// The memory of the kernel's own objects, for the whole host.
pub fn kernel_bytes() -> Result<u64> {
    let memory = read_to_string("/proc/meminfo")?;
    let kib = memory.lines().find_map(|line| {
        line.strip_prefix("Slab:")?.split_whitespace().next()?.parse::<u64>().ok()
    });
    Ok(kib.unwrap_or_default() * 1024)
}

/// The time that the live threads of a process have run.
pub fn cpu_time(process: u32) -> Result<Duration> {
    let threads = std::fs::read_dir(format!("/proc/{process}/task"))?;
    let nanos = threads.filter_map(|thread| {
        read_to_string(thread.ok()?.path().join("schedstat"))
            .ok()?
            .split(' ')
            .next()?
            .parse::<u64>()
            .ok()
    });
    Ok(Duration::from_nanos(nanos.sum()))
}
