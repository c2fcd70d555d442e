//! Seeded property tests and worked examples of the protocol, in one binary.

mod collections;
mod handshake;
mod records;
mod scalars;
mod shapes;
mod text;
mod wire;

// The derive names the `tautline` crate, which is built on this one. These stand in for it.
extern crate self as tautline;
use tautline_protocol::value::{Encode, Record, RecordError, derived as __derived};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use std::time::{Duration, UNIX_EPOCH};
use tautline_protocol::value::{Decimal, Value};

fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(0x7a07),
        failure_persistence: None,
        ..Config::with_cases(256)
    }
}

fn any_value() -> impl Strategy<Value = Value> {
    let year_zero = UNIX_EPOCH - Duration::from_secs(62_167_219_200);
    let text = "(?s)[\"$|a ]?.{0,12}";
    let plain = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::Bool),
        any::<u8>().prop_map(Value::U8),
        any::<i8>().prop_map(Value::I8),
        any::<u16>().prop_map(Value::U16),
        any::<i16>().prop_map(Value::I16),
        any::<u32>().prop_map(Value::U32),
        any::<i32>().prop_map(Value::I32),
        any::<u64>().prop_map(Value::U64),
        any::<i64>().prop_map(Value::I64),
        any::<f32>().prop_map(Value::F32),
        (any::<f64>().boxed().prop_union(Just(f64::NEG_INFINITY).boxed())).prop_map(Value::F64),
        (any::<[u32; 3]>(), any::<bool>(), 0..=28u32)
            .prop_map(|([a, b, c], sign, scale)| Decimal::from_parts(a, b, c, sign, scale).into()),
        (0..315_569_426_400u64, 0..1_000_000_000u32)
            .prop_map(move |(s, n)| (year_zero + Duration::new(s, n)).into()),
        (any::<u64>(), 0..1_000_000_000u32).prop_map(|(s, n)| Duration::new(s, n).into()),
        text.prop_map(Value::String),
        text.prop_map(Value::Error),
        prop::collection::vec(any::<u8>(), 0..200).prop_map(Value::Bytes),
    ];
    plain.prop_recursive(3, 24, 4, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(Value::Array),
            prop::collection::btree_map("\\$u8|\\$map|.{0,3}", inner, 0..3).prop_map(Value::Map),
        ]
    })
}
