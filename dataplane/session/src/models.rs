//! The lock-free code under loom, which tries every order of its atomic operations that the memory
//! model allows, up to three preemptions. Segments hold two entries here, so that appends also roll.

use crate::batch::Flush;
use crate::generations::Generations;
use crate::log::{Departure, Entry, Log, Naming, Reader, Writer};
use crate::stack::{Linked, Stack};
use crate::sync::{AtomicU64, sequential};
use crate::table::Table;
use loom::thread::spawn;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use tautline_protocol::path::Path;
use tautline_protocol::stamp::Stamp;

fn check(model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(3);
    builder.check(model);
}

fn append(writer: &mut Writer, log: &Log, id: u32) {
    writer.append(log, &[Entry { id, generation: 0, length: 8 }], &[id as u8; 8]);
}

/// The ids of what is committed, whose bytes must be whole.
fn read(reader: &mut Reader) -> Vec<u32> {
    let mut ids = Vec::new();
    while let Some(span) = reader.read(u64::MAX).unwrap() {
        for (entry, bytes) in span.entries.iter().zip(span.bytes.chunks(8)) {
            assert_eq!(bytes, [entry.id as u8; 8]);
            ids.push(entry.id);
        }
    }
    ids
}

#[test]
fn two_writers_lose_nothing_and_a_reader_sees_only_whole_appends() {
    check(|| {
        let (log, _start, mut reader) = Log::new();
        let log = Arc::new(log);
        let writers = [&[1, 2][..], &[3]].map(|ids| {
            let (log, mut writer) = (log.clone(), log.writer());
            spawn(move || ids.iter().for_each(|&id| append(&mut writer, &log, id)))
        });
        let mut ids = read(&mut reader);
        writers.into_iter().for_each(|writer| writer.join().unwrap());
        ids.extend(read(&mut reader));
        assert!([[1, 2, 3], [1, 3, 2], [3, 1, 2]].iter().any(|order| ids == order), "{ids:?}");
    });
}

#[test]
fn a_reader_never_rests_unseen_beside_an_append() {
    for earlier in [0, 2] {
        check(move || {
            let (log, _start, mut reader) = Log::new();
            let log = Arc::new(log);
            let mut writer = log.writer();
            (0..earlier).for_each(|_| append(&mut writer, &log, 1));
            read(&mut reader);
            let shared = log.clone();
            let flusher = spawn(move || {
                append(&mut writer, &shared, 2);
                shared.idle_readers() != 0
            });
            let has_read = !read(&mut reader).is_empty();
            let rests = log.rest(0, &reader);
            let is_woken = flusher.join().unwrap();
            assert!(has_read || !rests || is_woken);
        });
    }
}

#[test]
fn trimming_beside_a_stale_writer_never_forks_the_log() {
    check(|| {
        let (log, mut start, mut reader) = Log::new();
        let log = Arc::new(log);
        let mut writer = log.writer();
        (0..2).for_each(|_| append(&mut writer, &log, 1));
        let (shared, mut stale) = (log.clone(), log.writer());
        let other = spawn(move || append(&mut stale, &shared, 3));
        append(&mut writer, &log, 2);
        let mut ids = read(&mut reader);
        start.trim(&log, reader.offset());
        other.join().unwrap();
        ids.extend(read(&mut reader));
        ids.sort_unstable();
        assert_eq!(ids, [1, 1, 2, 3]);
    });
}

#[test]
fn an_update_never_lands_after_its_path_was_unpublished() {
    check(|| {
        let (mut table, log) = Table::new(Stamp::default());
        let shared = Arc::new((log, Generations::default()));
        let (log, generations) = &*shared;
        let key = table.publish(&Path::new("/a").unwrap(), &[0], None, (log, generations)).unwrap();
        let mut reader = table.follower().reader.clone();
        let mut flush = Flush::default();
        flush.drop_unpublished(generations.epoch(), generations);
        assert!(flush.push(key, &1u8, 100).is_ok());
        let (theirs, mut writer) = (shared.clone(), log.writer());
        let flusher = spawn(move || {
            let (log, generations) = &*theirs;
            while !flush.is_empty() && flush.append(0, &mut writer, log, generations).is_none() {
                flush.drop_unpublished(generations.epoch(), generations);
            }
            !flush.is_empty()
        });
        table.unpublish(key.id, Departure::Unpublished, (log, generations));
        let was_appended = flusher.join().unwrap();
        let mut updates = 0;
        let mut is_gone = false;
        while let Some(span) = reader.read(u64::MAX).unwrap() {
            let mut rest = span.bytes;
            for entry in span.entries {
                let (item, after) = rest.split_at(entry.length as usize);
                rest = after;
                is_gone |= !entry.is_update()
                    && !entry.is_stamp()
                    && matches!(Naming::read(item), Naming::Unpublish { .. });
                assert!(!(is_gone && entry.id == key.id));
                updates += usize::from(entry.id == key.id);
            }
        }
        assert_eq!(updates, usize::from(was_appended));
    });
}

#[test]
fn a_stack_keeps_each_threads_order_and_never_hides_an_item_from_a_waiter() {
    check(|| {
        let shared = Arc::new((Stack::<u32>::default(), AtomicU64::new(0)));
        let pushers = [&[1, 2][..], &[3]].map(|numbers| {
            let shared = shared.clone();
            spawn(move || {
                let (stack, is_waiting) = &*shared;
                for &number in numbers {
                    let mut item = Linked::default();
                    *item = number;
                    stack.push(item);
                }
                is_waiting.load(SeqCst) != 0
            })
        });
        let (stack, is_waiting) = &*shared;
        let mut taken = Vec::new();
        stack.take_all(&mut taken);
        is_waiting.store(1, SeqCst);
        sequential();
        let sleeps = stack.is_empty();
        let wakes = pushers.map(|pusher| pusher.join().unwrap());
        assert!(taken.len() == 3 || !sleeps || wakes.contains(&true));
        stack.take_all(&mut taken);
        let numbers: Vec<u32> = taken.iter().map(|item| **item).collect();
        assert!([[1, 2, 3], [1, 3, 2], [3, 1, 2]].iter().any(|order| numbers == order));
    });
}
