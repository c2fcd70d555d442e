//! What a stream holds: which path each update is for, and its value.
//!
//! The peers in `benches/peers` compile this file too, so every system gets the same updates. A value
//! follows from the number of its update, and so a subscriber can check every one.

use super::{Decimal, Quote};
use anyhow::{Result, bail, ensure};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The number of an update takes this many bytes at the start of a long string or a blob.
const DIGITS: usize = 16;
const MAX_VALUE_BYTES: usize = 64 << 20;
/// A mix repeats after this many updates, which is too many for a branch predictor to learn.
const MIXED_STEPS: usize = 1 << 20;
/// In a mix, one path in this many is busy.
const PATHS_PER_BUSY_PATH: u32 = 100;
/// The share of a mix's updates that are for its busy paths.
const BUSY_PERCENT: u32 = 90;
const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

const MIXED: &[Kind] = &[Kind::F64, Kind::U32, Kind::Decimal, Kind::DateTime, Kind::ShortString];
const FEED: &[Kind] =
    &[Kind::F64, Kind::U32, Kind::Decimal, Kind::DateTime, Kind::ShortString, Kind::Record];

#[derive(clap::Args, Clone)]
pub struct Stream {
    /// What the paths hold
    #[arg(long, value_enum, default_value = "f64")]
    pub shape: Shape,
    /// Give every path this type: bool, u8, i8, u16, i16, u32, i32, u64, i64, f32, f64, decimal,
    /// datetime, duration, short-string (4 to 11 bytes), string:BYTES or bytes:BYTES
    #[arg(long, value_parser = Payload::parse, conflicts_with = "shape")]
    pub value: Option<Payload>,
    /// How many paths [default: 1000, or 100000 for the shapes mixed and feed]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    paths: Option<u32>,
    /// Updates for each flush
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    pub batch: u32,
}

#[derive(clap::ValueEnum, Clone, Copy, PartialEq)]
pub enum Shape {
    /// An f64 each, and they change in turn
    F64,
    /// An f64, a u32, a decimal, a datetime or a short string. They change in no order, and a few are busy
    Mixed,
    /// A record each, of two f64, two u32 and a u64, and they change in turn
    Record,
    /// As mixed, with records among them
    Feed,
}

/// The type of a path's values.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Kind {
    Bool,
    U8,
    I8,
    U16,
    I16,
    U32,
    I32,
    U64,
    I64,
    F32,
    F64,
    Decimal,
    DateTime,
    Duration,
    ShortString,
    Record,
    String,
    Bytes,
}

const NAMES: [(&str, Kind); 17] = [
    ("bool", Kind::Bool),
    ("u8", Kind::U8),
    ("i8", Kind::I8),
    ("u16", Kind::U16),
    ("i16", Kind::I16),
    ("u32", Kind::U32),
    ("i32", Kind::I32),
    ("u64", Kind::U64),
    ("i64", Kind::I64),
    ("f32", Kind::F32),
    ("f64", Kind::F64),
    ("decimal", Kind::Decimal),
    ("datetime", Kind::DateTime),
    ("duration", Kind::Duration),
    ("short-string", Kind::ShortString),
    ("string", Kind::String),
    ("bytes", Kind::Bytes),
];

/// What `--value` says.
#[derive(Clone, Copy)]
pub struct Payload {
    name: &'static str,
    kind: Kind,
    /// The size of a long string or a blob.
    bytes: Option<usize>,
}

impl Payload {
    fn parse(text: &str) -> Result<Self> {
        let (wanted, size) = match text.split_once(':') {
            Some((wanted, size)) => (wanted, size.parse()?),
            None => (text, DIGITS),
        };
        let Some(&(name, kind)) = NAMES.iter().find(|(name, _)| *name == wanted) else {
            bail!("use one of {}", NAMES.map(|(name, _)| name).join(", "));
        };
        if !matches!(kind, Kind::String | Kind::Bytes) {
            ensure!(text == name, "only string and bytes take a size");
            return Ok(Self { name, kind, bytes: None });
        }
        ensure!(
            (DIGITS..=MAX_VALUE_BYTES).contains(&size),
            "the size must be between {DIGITS} bytes and 64 MiB; for less, use short-string"
        );
        Ok(Self { name, kind, bytes: Some(size) })
    }
}

impl std::fmt::Display for Payload {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.bytes {
            Some(bytes) => write!(f, "{}:{bytes}", self.name),
            None => f.write_str(self.name),
        }
    }
}

impl Stream {
    pub fn paths(&self) -> u32 {
        let usual = match self.shape {
            Shape::F64 | Shape::Record => 1000,
            Shape::Mixed | Shape::Feed => 100_000,
        };
        self.paths.unwrap_or(usual)
    }

    /// The size of each value, if they are long strings or blobs.
    pub fn long_bytes(&self) -> Option<usize> {
        self.value?.bytes
    }

    /// The type of all its values, if they have only one.
    pub fn only_kind(&self) -> Option<Kind> {
        match self.shape {
            Shape::F64 => Some(self.value.map_or(Kind::F64, |value| value.kind)),
            Shape::Record => Some(Kind::Record),
            Shape::Mixed | Shape::Feed => None,
        }
    }

    /// The updates in order. After the last they start again.
    pub fn steps(&self) -> Vec<Step> {
        let paths = self.paths();
        match self.only_kind() {
            Some(kind) => in_turn(paths, kind),
            None if self.shape == Shape::Mixed => skewed(paths, MIXED),
            None => skewed(paths, FEED),
        }
    }
}

/// Evaluates `$work` with `$kind_of` as a function that gives a step's kind. A program whose values
/// all have one type does not ask for each what it is, so `$work` is compiled once for each such type.
macro_rules! with_kinds {
    ($only:expr, |$kind_of:ident| $work:expr) => {
        with_kinds!($only, $kind_of, $work, Bool U8 I8 U16 I16 U32 I32 U64 I64 F32 F64
            Decimal DateTime Duration ShortString Record String Bytes)
    };
    ($only:expr, $kind_of:ident, $work:expr, $($kind:ident)*) => {
        match $only {
            $(Some(Kind::$kind) => {
                let $kind_of = |_: Step| Kind::$kind;
                $work
            })*
            None => {
                let $kind_of = |step: Step| step.kind;
                $work
            }
        }
    };
}
pub(crate) use with_kinds;

#[derive(Clone, Copy)]
pub struct Step {
    pub path: u32,
    pub kind: Kind,
}

fn in_turn(paths: u32, kind: Kind) -> Vec<Step> {
    (0..paths).map(|path| Step { path, kind }).collect()
}

fn skewed(paths: u32, kinds: &[Kind]) -> Vec<Step> {
    let mut random = SplitMix(1);
    let busy_count = paths.div_ceil(PATHS_PER_BUSY_PATH);
    let busy: Vec<u32> = (0..busy_count).map(|_| random.below(paths)).collect();
    let mut steps = Vec::with_capacity(MIXED_STEPS);
    for _ in 0..MIXED_STEPS {
        let path = if random.below(100) < BUSY_PERCENT {
            busy[random.below(busy_count) as usize]
        } else {
            random.below(paths)
        };
        steps.push(Step { path, kind: kinds[path as usize % kinds.len()] });
    }
    steps
}

/// Written out, so that no new version of a library changes the workload.
struct SplitMix(u64);

impl SplitMix {
    fn below(&mut self, limit: u32) -> u32 {
        self.0 = self.0.wrapping_add(GOLDEN_RATIO);
        let mut bits = self.0;
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (((bits >> 32) * u64::from(limit)) >> 32) as u32
    }
}

/// A place in a stream that has no end.
#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    steps: &'a [Step],
    at: usize,
    /// The number of the latest update. The first is 1.
    pub number: u64,
}

impl<'a> Cursor<'a> {
    pub fn new(steps: &'a [Step]) -> Self {
        Self { steps, at: 0, number: 0 }
    }

    #[inline(always)]
    pub fn advance(&mut self) -> Step {
        if self.at >= self.steps.len() {
            self.at = 0;
        }
        let step = self.steps[self.at];
        self.at += 1;
        self.number += 1;
        step
    }
}

// An integer's value is the number of its update, cut to fit. The other types follow.

#[inline(always)]
pub fn flag(number: u64) -> bool {
    number.wrapping_mul(GOLDEN_RATIO) >> 63 == 1
}

#[inline(always)]
pub fn float(number: u64) -> f64 {
    // From a signed integer it takes one instruction.
    number as i64 as f64
}

#[inline(always)]
pub fn decimal(number: u64) -> Decimal {
    Decimal::from_parts(number as u32, 0, 0, false, 4)
}

/// Quicker than `==`, which allows for different scales.
#[inline(always)]
pub fn is_decimal(value: Decimal, number: u64) -> bool {
    let expected = decimal(number);
    value.mantissa() == expected.mantissa() && value.scale() == expected.scale()
}

#[inline(always)]
pub fn duration(number: u64) -> Duration {
    Duration::new(number >> 29, (number % (1 << 29)) as u32)
}

#[inline(always)]
pub fn datetime(number: u64) -> SystemTime {
    const SECONDS_UNTIL_2026: u64 = 1_767_225_600;
    UNIX_EPOCH + duration((SECONDS_UNTIL_2026 << 29) + number)
}

/// From 4 to 11 letters.
#[inline(always)]
pub fn short_string(number: u64) -> &'static str {
    const LETTERS: &str = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopq";
    // Squared, so that the lengths fall in no pattern.
    let bits = number.wrapping_mul(number).wrapping_mul(GOLDEN_RATIO);
    let start = (bits >> 59) as usize;
    let length = 4 + (bits >> 56) as usize % 8;
    &LETTERS[start..start + length]
}

#[inline(always)]
pub fn quote(number: u64) -> Quote {
    Quote {
        bid: float(number),
        ask: float(number) + 0.25,
        bid_size: number as u32,
        ask_size: !number as u32,
        sequence: number,
    }
}

/// The start of a long string or a blob. It has seven bits a byte, so that it is ASCII.
#[inline(always)]
pub fn digits(number: u64) -> [u8; DIGITS] {
    let low_bits = number & 0x7f7f_7f7f_7f7f_7f7f;
    let high_bits = (number >> 7) & 0x0101_0101_0101_0101;
    ((u128::from(high_bits) << 64) | u128::from(low_bits)).to_le_bytes()
}

/// Makes `bytes` the long string or the blob of this update.
#[inline(always)]
pub fn long_value(bytes: &mut [u8], number: u64) -> &[u8] {
    bytes[..DIGITS].copy_from_slice(&digits(number));
    bytes
}
