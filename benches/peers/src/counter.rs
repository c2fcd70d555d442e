//! Two processes that bounce a number through shared memory, on a cache line each way.

use crate::measure::{Trips, ready};
use crate::{Args, Half};
use anyhow::Result;
use std::sync::atomic::{AtomicU64, Ordering::*};

pub fn run(args: &Args) -> Result<()> {
    let (name, is_echo) =
        (format!("/dev/shm/tautline-peer-{}", args.port), args.half == Half::Publisher);
    let file = std::fs::File::options().read(true).write(true).create_new(is_echo).open(&name)?;
    file.set_len(4096)?;
    let memory = memmap2::MmapRaw::map_raw(&file)?;
    // SAFETY: both words are aligned and inside the mapping, which outlives them.
    let [there, back] =
        [0, 2048].map(|at| unsafe { AtomicU64::from_ptr(memory.as_mut_ptr().add(at).cast()) });
    if is_echo {
        ready();
        for number in 1.. {
            while there.load(Acquire) != number {}
            back.store(number, Release);
        }
    }
    std::fs::remove_file(name)?;
    let mut trips = Trips::new(args);
    for number in 1.. {
        trips.next();
        there.store(number, Release);
        while back.load(Acquire) != number {}
    }
    Ok(())
}
