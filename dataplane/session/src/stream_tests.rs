//! Seeded streams against a model, through the decoder's loops and through the table.

use crate::batch::Flush;
use crate::chunk::Chunk;
use crate::decoder::{Decoder, Mode, Stop, Take};
use crate::generations::Generations;
use crate::table::Table;
use fastrand::Rng;
use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};
use tautline_protocol::leb128;
use tautline_protocol::path::Path;
use tautline_protocol::stamp::Stamp;
use tautline_protocol::value::{self, Decimal, Value, tag};

/// Of every width, in the array of bindings and beyond it.
const IDS: [u32; 8] = [1, 2, 127, 128, 200, 16_384, 1 << 21, (1 << 26) - 1];
const IGNORED: u32 = 3;
/// Each shape is one array of this many bytes: short enough for a cell, for a block, and for neither.
const SHAPE_BYTES: [u8; 3] = [4, 32, 100];
const SCALAR_KINDS: usize = 8;

fn scalar(kind: usize, random: &mut Rng) -> Value {
    let text = |random: &mut Rng, most| (0..random.usize(..most)).map(|_| 'x').collect::<String>();
    match kind {
        0 => Value::F64(random.f64()),
        1 => Value::U8(random.u8(..)),
        2 => Value::Bool(random.bool()),
        3 => Value::Decimal(Decimal::new(random.i64(..), random.u32(..=28))),
        4 => Value::DateTime(UNIX_EPOCH + Duration::from_nanos(random.u64(..))),
        5 => Value::String(text(random, 16)),
        6 => Value::String(text(random, 80) + "é"),
        _ => Value::Bytes(text(random, 300).into()),
    }
}

fn encoded(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    value::encode(&mut bytes, value).unwrap();
    bytes
}

fn any_value(kind: usize, random: &mut Rng) -> Vec<u8> {
    let Some(shape) = kind.checked_sub(SCALAR_KINDS) else { return encoded(&scalar(kind, random)) };
    let mut record = vec![tag::RECORD, 1 + SHAPE_BYTES[shape], shape as u8];
    record.extend((0..SHAPE_BYTES[shape]).map(|_| random.u8(..)));
    record
}

fn next_stamp(stamp: Stamp, random: &mut Rng) -> Stamp {
    match random.u32(..1000) {
        0 => Stamp { incarnation: random.u64(1..), ..stamp },
        1..5 => Stamp { offset: random.u64(..), nanos: random.u64(..), ..stamp },
        5..20 => stamp.after(random.u64(..70_000)),
        20..120 => stamp.after(random.u64(..128)),
        120..220 => Stamp { nanos: random.u64(..), ..stamp },
        _ => stamp,
    }
}

/// An id, an encoded value and a stamp.
type Update = (u32, Vec<u8>, Stamp);

/// Stretches of one kind and of mixed kinds, and the updates that a subscriber should get of them.
fn stream(random: &mut Rng) -> (Vec<u8>, Vec<Update>) {
    let mut bytes = Vec::new();
    let mut updates = Vec::new();
    let mut stamp = Stamp { incarnation: 7, offset: u64::from(u32::MAX) - 500, nanos: 1 };
    Stamp::default().put_change(&stamp, &mut bytes);
    for _ in 0..8 {
        let first = random.usize(..SCALAR_KINDS + SHAPE_BYTES.len());
        let kinds = if random.bool() { first..=first } else { 0..=first };
        let ids = &IDS[..random.usize(1..=IDS.len())];
        for _ in 0..random.usize(..600) {
            let next = next_stamp(stamp, random);
            stamp.pass(next, &mut bytes);
            let id = if random.u8(..) == 0 { IGNORED } else { ids[random.usize(..ids.len())] };
            let value = any_value(random.usize(kinds.clone()), random);
            leb128::put(&mut bytes, id);
            bytes.extend_from_slice(&value);
            if id != IGNORED {
                updates.push((id, value, next));
            }
        }
    }
    (bytes, updates)
}

fn decoder() -> Decoder {
    let mut decoder = Decoder::default();
    for id in IDS {
        decoder.bind(id, id, Mode::Deliver);
    }
    decoder.bind(IGNORED, IGNORED, Mode::Ignore);
    for (shape, bytes) in (0..).zip(SHAPE_BYTES) {
        decoder.define_shape(shape, &[1, 1, b'a', tag::ARRAY, bytes, tag::U8]).unwrap();
    }
    decoder
}

/// Feeds it pieces of up to `most` bytes, until it stops. Also gives how many it has taken.
fn decode(decoder: &mut Decoder, bytes: &[u8], most: usize, random: &mut Rng) -> (Chunk, usize) {
    let mut chunk = Chunk::default();
    let mut taken = 0;
    let mut arrived = 0;
    let mut stop = Stop::Exhausted;
    while arrived < bytes.len() && stop == Stop::Exhausted {
        arrived = bytes.len().min(arrived + random.usize(1..=most));
        let length;
        (length, stop) = decoder.take(&bytes[taken..arrived], Take::All, &mut chunk);
        taken += length;
    }
    (chunk, taken)
}

fn updates_in(chunk: &Chunk) -> Vec<Update> {
    let events = chunk.events().iter();
    events.map(|event| (event.slot, chunk.value(event).to_vec(), chunk.stamp(event))).collect()
}

#[test]
#[allow(unsafe_code)]
fn a_stream_gives_its_updates_stamps_and_last_values_however_it_is_cut() {
    for seed in 0..60 {
        let mut random = Rng::with_seed(seed);
        let (bytes, expected) = stream(&mut random);
        let mut decoder = decoder();
        let most = [30, 3000, 300_000][seed as usize % 3];
        let (chunk, taken) = decode(&mut decoder, &bytes, most, &mut random);
        assert_eq!(taken, bytes.len(), "seed {seed}");
        assert!(updates_in(&chunk) == expected, "seed {seed}");
        let mut last = BTreeMap::new();
        for event in chunk.events() {
            // SAFETY: it is one of the chunk's updates.
            let value = unsafe { chunk.decode(event) };
            assert_eq!(Ok(value), value::decode_with(chunk.value(event), chunk.shapes()));
            last.insert(event.slot, (value, chunk.stamp(event)));
        }
        for id in IDS {
            assert_eq!(decoder.last(id), last.get(&id).copied(), "seed {seed}");
        }
    }
}

/// A byte at a time never reaches the loops.
#[test]
fn the_loops_take_no_more_of_a_damaged_stream_than_the_full_check_does() {
    let mut refusals = 0;
    for seed in 0..300 {
        let mut random = Rng::with_seed(seed);
        let (mut bytes, _) = stream(&mut random);
        bytes.truncate(3000);
        for _ in 0..3 {
            *random.choice(&mut bytes).unwrap() = random.u8(..);
        }
        let (slowly, taken) = decode(&mut decoder(), &bytes, 1, &mut random);
        let (quickly, taken_quickly) = decode(&mut decoder(), &bytes, 1 << 20, &mut random);
        assert_eq!(taken_quickly, taken, "seed {seed}");
        assert!(updates_in(&quickly) == updates_in(&slowly), "seed {seed}");
        refusals += usize::from(taken < 2500);
    }
    assert!(refusals > 50, "only {refusals} were refused");
}

#[test]
fn the_table_has_each_paths_last_update_and_its_stamp() {
    let mut random = Rng::with_seed(1);
    let mut stamp = Stamp { incarnation: 7, offset: 0, nanos: 0 };
    let (mut table, log) = Table::new(stamp);
    let generations = Generations::default();
    let mut model = Vec::new();
    for number in 0..200 {
        let path = Path::new(&format!("/{number}")).unwrap();
        let key = table.publish(&path, &[tag::NULL], None, (&log, &generations)).unwrap();
        model.push((key, vec![tag::NULL], stamp));
        stamp = stamp.after(1);
    }
    let mut writer = log.writer();
    let mut flush = Flush::default();
    flush.drop_unpublished(generations.epoch(), &generations);
    for nanos in 1..2000 {
        stamp.nanos = nanos;
        let count = if random.bool() { 1 } else { random.usize(1..100) };
        for _ in 0..count {
            let (key, last, last_stamp) = random.choice(&mut model).unwrap();
            let value = scalar(random.usize(..SCALAR_KINDS), &mut random);
            assert!(flush.push(*key, &value, usize::MAX).is_ok());
            *last = encoded(&value);
            *last_stamp = stamp;
            stamp = stamp.after(1);
        }
        let end = flush.append(nanos, &mut writer, &log, &generations).unwrap();
        flush.clear();
        if random.u8(..20) == 0 {
            table.follow(end);
            table.trim(&log, end);
            for (key, value, stamp) in &model {
                assert_eq!(
                    (table.last.get(key.id), table.last.stamp(key.id)),
                    (&value[..], *stamp)
                );
            }
        }
    }
}
