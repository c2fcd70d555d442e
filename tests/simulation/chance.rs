//! A thread's own clock, randomness and count of heap bytes.
//!
//! The C library's functions are replaced for this whole program, so the code under test and every
//! library below it use these without knowing. Threads that have not been seeded get the real ones.

#![allow(unsafe_code)]

use libc::{c_int, c_long, c_uint, c_void, clockid_t, timespec};
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::time::Duration;

thread_local! {
    static NOW: Cell<Option<Duration>> = const { Cell::new(None) };
    /// How far the wall clock is ahead of the monotonic one.
    pub static WALL_CLOCK: Cell<Duration> = const { Cell::new(Duration::from_secs(1_800_000_000)) };
    static RANDOM: Cell<Option<u64>> = const { Cell::new(None) };
    /// The bytes in use, and the most that there have been.
    pub static HEAP: Cell<(isize, isize)> = const { Cell::new((0, 0)) };
}

pub fn seed_this_thread(seed: u64) {
    struct Seeded;
    impl ahash::random_state::RandomSource for Seeded {
        fn gen_hasher_seed(&self) -> usize {
            fastrand::usize(..)
        }
    }
    let _ = ahash::random_state::set_random_source(Seeded);
    fastrand::seed(seed);
    RANDOM.set(Some(!seed));
    NOW.set(Some(Duration::from_secs(1000)));
}

pub fn now() -> Duration {
    NOW.get().unwrap()
}

pub fn pass(time: Duration) {
    NOW.set(Some(now() + time));
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
    let Some(now) = NOW.get() else {
        // SAFETY: the caller's arguments go to the kernel unchanged.
        return unsafe { syscall(libc::SYS_clock_gettime, clock.into(), time as c_long, 0, 0, 0, 0) }
            as c_int;
    };
    let now = now + if clock == libc::CLOCK_REALTIME { WALL_CLOCK.get() } else { Duration::ZERO };
    // SAFETY: the caller gives a place for one `timespec`.
    unsafe {
        time.write(timespec { tv_sec: now.as_secs() as _, tv_nsec: now.subsec_nanos().into() })
    };
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, length: usize, flags: c_uint) -> isize {
    // SAFETY: the caller's arguments are passed on unchanged.
    unsafe {
        syscall(libc::SYS_getrandom, buffer as c_long, length as c_long, flags.into(), 0, 0, 0)
            as isize
    }
}

/// Linux passes a variadic function's integers as it does a fixed one's.
#[unsafe(no_mangle)]
unsafe extern "C" fn syscall(
    number: c_long,
    a: c_long,
    b: c_long,
    c: c_long,
    d: c_long,
    e: c_long,
    f: c_long,
) -> c_long {
    if let (libc::SYS_getrandom, Some(state), 1..) = (number, RANDOM.get(), b) {
        let mut random = fastrand::Rng::with_seed(state);
        // SAFETY: the caller of getrandom gives a buffer of this length.
        random.fill(unsafe { std::slice::from_raw_parts_mut(a as *mut u8, b as usize) });
        RANDOM.set(Some(random.get_seed()));
        return b;
    }
    // SAFETY: the next `syscall` is the C library's, which has this type.
    unsafe {
        let real: unsafe extern "C" fn(c_long, ...) -> c_long =
            std::mem::transmute(libc::dlsym(libc::RTLD_NEXT, c"syscall".as_ptr()));
        real(number, a, b, c, d, e, f)
    }
}

struct Counting;

fn count(bytes: isize) {
    let (held, most) = HEAP.get();
    HEAP.set((held + bytes, most.max(held + bytes)));
}

// SAFETY: every call goes straight to the system's allocator. The other methods default to these two.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;
