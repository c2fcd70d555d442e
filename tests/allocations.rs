//! A steady stream allocates nothing. This test has a program of its own, to count every thread.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use tautline::{Config, Driver, Event, Publisher, Reactor, Route, Subscriber};

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: every call goes straight to the system's allocator. The default `realloc` calls these two.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Relaxed);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The allocations during each of some stretches of 100 flushes of 1,000 numbers and strings.
fn stretches(reactor: &Reactor, config: &Config) -> Vec<usize> {
    let publisher = Publisher::on(reactor, config).unwrap();
    let paths: Vec<_> =
        (0..1000).map(|n| publisher.publish(format!("/steady/{n}"), ()).unwrap()).collect();
    let (subscriber, mut updates) = Subscriber::on(reactor, config).unwrap();
    let subscription = subscriber.subscribe("/steady/*").unwrap();
    subscription.established().wait().unwrap();
    updates.recv().unwrap();
    let mut batch = publisher.batch();
    let mut flush = |_| {
        for pair in paths.chunks(2) {
            batch
                .update(&pair[0], 1.5)
                .and_then(|()| batch.update(&pair[1], "a string of more than sixteen bytes"))
                .unwrap();
        }
        batch.flush().unwrap();
        let mut received = 0;
        while received < paths.len() {
            received +=
                updates.recv().unwrap().filter(|event| matches!(event, Event::Update(_))).count();
        }
    };
    let stretch = |_| {
        let before = ALLOCATIONS.load(Relaxed);
        (0..100).for_each(&mut flush);
        ALLOCATIONS.load(Relaxed) - before
    };
    (0..5).map(stretch).collect()
}

#[test]
fn a_steady_stream_allocates_nothing() {
    let arguments =
        ["control", "--listen", "127.0.0.1:0", "--die-with", &std::process::id().to_string()];
    let mut control = Command::new(env!("CARGO_BIN_EXE_taut"))
        .args(arguments)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let address = BufReader::new(control.stdout.take().unwrap())
        .lines()
        .next()
        .unwrap()
        .unwrap()
        .replace("listening on ", "");
    for (driver, route) in
        [(Driver::Auto, Route::Tcp), (Driver::Epoll, Route::Tcp), (Driver::Auto, Route::Shm)]
    {
        let config = Config::default().control(&address).driver(driver).route(route);
        for start in [Reactor::inline, Reactor::threaded] {
            // The first stretch grows the buffers, and a timer may fall into another.
            let counts = stretches(&start(&config).unwrap(), &config);
            assert!(
                counts[0] > 0 && counts.contains(&0) && counts[1..].iter().all(|&count| count < 50),
                "{driver}: {counts:?}"
            );
        }
    }
    control.kill().and_then(|()| control.wait()).unwrap();
}
