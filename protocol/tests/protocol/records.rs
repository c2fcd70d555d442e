//! Derived records: written, read back, read by name, and seen as maps.

use crate::seeded;
use proptest::prelude::*;
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use tautline_protocol::leb128::Short;
use tautline_protocol::limits::RECORD_BYTES;
use tautline_protocol::value::{
    self, Decimal, Encode, Record, Shapes, Value, ValueError, ValueRef,
};

/// A packed record, and the table of the peer that receives it.
struct Sent {
    bytes: Vec<u8>,
    shapes: Shapes,
    id: u32,
}

impl Sent {
    fn new(record: impl Encode) -> Self {
        let mut bytes = Vec::new();
        value::encode_packed(&mut bytes, &record).unwrap();
        let id = value::shape_id(&bytes).unwrap();
        assert!((id as usize) < value::local_shape_count());
        let mut shapes = Shapes::default();
        shapes.define(id, value::local_shape(id).definition()).unwrap();
        assert_eq!(value::measure_with(&bytes, &shapes), Ok(Some(bytes.len())));
        Self { bytes, shapes, id }
    }

    fn value(&self) -> ValueRef<'_> {
        value::decode_with(&self.bytes, &self.shapes).unwrap()
    }
}

fn plain(value: impl Encode) -> Vec<u8> {
    let mut bytes = Vec::new();
    value::encode(&mut bytes, &value).unwrap();
    bytes
}

fn map<const N: usize>(entries: [(&str, Value); N]) -> Value {
    Value::Map(entries.into_iter().map(|(key, value)| (key.into(), value)).collect())
}

#[derive(Record, Clone, Copy, Debug, PartialEq)]
struct Quote {
    bid: f64,
    ask: f64,
    size: u32,
}

const QUOTE: Quote = Quote { bid: 1.25, ask: 1.5, size: 300 };

#[derive(Record, Clone, Debug, PartialEq)]
struct Everything {
    r#type: bool,
    #[record(rename = "Ü first")]
    tiny: u8,
    a: i8,
    b: u16,
    c: i16,
    d: u32,
    e: i32,
    f: u64,
    g: i64,
    single: f32,
    double: f64,
    price: Decimal,
    at: SystemTime,
    took: Duration,
    text: String,
    blob: Vec<u8>,
    digest: [u8; 20],
    maybe: Option<String>,
    levels: Option<[[u32; 2]; 30]>,
    holes: [Option<[u8; 3]>; 3],
    names: [String; 2],
}

prop_compose! {
    fn everything()(
        n: u64,
        float in -1e9..1e9f64,
        seconds in 0..315_569_426_400u64,
        nanos in 0..1_000_000_000u32,
        text in ".{0,50}",
        blob in prop::collection::vec(any::<u8>(), 0..200),
        digest: [u8; 20],
        maybe in prop::option::of("[a-z]{0,18}"),
        levels: Option<[[u32; 2]; 30]>,
        holes: [Option<[u8; 3]>; 3],
        names: [String; 2],
    ) -> Everything {
        let year_zero = UNIX_EPOCH - Duration::from_secs(62_167_219_200);
        Everything {
            r#type: n.is_multiple_of(2),
            tiny: n as u8,
            a: (n >> 1) as i8,
            b: (n >> 2) as u16,
            c: (n >> 3) as i16,
            d: (n >> 4) as u32,
            e: (n >> 5) as i32,
            f: n,
            g: !n as i64,
            single: float as f32,
            double: float,
            price: Decimal::new(n as i64, nanos % 29),
            at: year_zero + Duration::new(seconds, nanos),
            took: Duration::new(n, nanos),
            text, blob, digest, maybe, levels, holes, names,
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_record_reads_back_from_every_form(record in everything()) {
        let sent = Sent::new(&record);
        let portable = plain(&record);
        prop_assert_eq!(&sent.value().to_record::<Everything>()?, &record);
        prop_assert_eq!(&value::decode_exact(&portable)?.to_record::<Everything>()?, &record);
        prop_assert_eq!(&sent.value().to_value().to_record::<Everything>()?, &record);
    }

    #[test]
    fn a_packed_record_is_its_plain_map(record in everything()) {
        let sent = Sent::new(&record);
        let portable = plain(&record);
        let as_map = value::decode_exact(&portable)?;
        let mut expanded = Vec::new();
        value::expand(&sent.bytes, sent.shapes.get(sent.id).unwrap(), &mut expanded);
        prop_assert_eq!(&expanded, &portable);
        prop_assert_eq!(&plain(sent.value()), &portable);
        prop_assert_eq!(&plain(sent.value().to_value()), &portable);
        prop_assert_eq!(sent.value(), as_map);
        prop_assert_eq!(format!("{:?}", sent.value()), format!("{as_map:?}"));
        let other = Sent::new(QUOTE);
        prop_assert_ne!(sent.value(), other.value());
    }

    #[test]
    fn an_update_is_its_id_and_the_packed_record(id in 1..1u32 << 28, shift in 0..28, record in everything()) {
        let id = id >> shift;
        let mut update = Vec::new();
        value::encode_update(&mut update, Short::new(id), &record)?;
        let (found, width) = tautline_protocol::leb128::get(&update)?.unwrap();
        prop_assert_eq!(found, id);
        prop_assert_eq!(&update[width..], Sent::new(&record).bytes);
    }

    #[test]
    fn a_record_is_measured_only_when_whole(record in everything()) {
        let sent = Sent::new(&record);
        for cut in 0..sent.bytes.len() {
            prop_assert_eq!(value::measure_with(&sent.bytes[..cut], &sent.shapes), Ok(None));
        }
    }

    #[test]
    fn a_damaged_record_is_refused_or_still_sound(record in everything(), changes: [(usize, u8); 16]) {
        let sent = Sent::new(&record);
        for (at, byte) in changes {
            let mut bytes = sent.bytes.clone();
            bytes[at % sent.bytes.len()] = byte;
            crate::shapes::assert_refused_or_sound(&bytes, &sent.shapes);
            if let Ok(unchecked) = value::decode_with(&bytes, &sent.shapes) {
                let _ = unchecked.to_record::<Everything>();
            }
        }
    }
}

#[test]
fn the_wire_holds_the_fields_in_order_of_name_without_tags() {
    let sent = Sent::new(QUOTE);
    let header = [21, 21, sent.id as u8];
    let expected = [&header[..], &1.5f64.to_le_bytes(), &1.25f64.to_le_bytes(), &[44, 1, 0, 0]];
    assert_eq!(sent.bytes, expected.concat());
    assert_eq!(value::local_shape(sent.id).definition(), b"\x03\x03ask\x0c\x03bid\x0c\x04size\x07");
}

#[test]
fn a_packed_record_is_refused_without_its_shape_and_inside_another_value() {
    let sent = Sent::new(QUOTE);
    assert!(value::measure(&sent.bytes[..1]).is_err());
    assert!(value::decode(&sent.bytes).is_err());
    assert!(value::measure_with(&sent.bytes, &Shapes::default()).is_err());
    let array = [&[19, sent.bytes.len() as u8][..], &sent.bytes].concat();
    assert!(value::measure_with(&array, &sent.shapes).is_err());
}

#[test]
fn fields_are_matched_by_name() {
    #[derive(Record, Debug, PartialEq)]
    struct Other {
        venue: Option<String>,
        size: Option<u32>,
        #[record(rename = "bid")]
        price: f64,
    }
    let sent = Sent::new(QUOTE);
    for _ in 0..2 {
        assert_eq!(sent.value().to_record(), Ok(QUOTE));
        assert_eq!(
            sent.value().to_record(),
            Ok(Other { venue: None, size: Some(300), price: 1.25 })
        );
    }
}

#[test]
fn strings_and_bytes_are_borrowed() {
    #[derive(Record, Debug, PartialEq)]
    struct Borrowing<'a, 'b> {
        text: &'a str,
        more: [Option<&'b str>; 1],
        blob: &'b [u8],
    }
    #[derive(Record)]
    struct Constant {
        text: &'static str,
    }
    #[derive(Record, Debug, PartialEq)]
    struct Empty {}

    let record = Borrowing { text: "XLON", more: [Some("é")], blob: &[1, 2] };
    let sent = Sent::new(&record);
    let read: Borrowing = sent.value().to_record().unwrap();
    assert_eq!(read, record);
    assert!(sent.bytes.as_ptr_range().contains(&read.text.as_ptr()));
    assert_eq!(sent.value().to_value().to_record(), Ok(record));
    assert_eq!(Sent::new(Constant { text: "a" }).value().to_value(), map([("text", "a".into())]));
    assert_eq!(Sent::new(Empty {}).value().to_record(), Ok(Empty {}));
}

#[test]
fn the_map_has_null_for_none_and_bytes_for_an_array_of_u8() {
    #[derive(Record)]
    struct Mixed {
        r#in: Option<u8>,
        digest: [u8; 2],
        pair: [i8; 2],
    }
    let sent = Sent::new(Mixed { r#in: None, digest: [1, 2], pair: [3, 4] });
    let ValueRef::Map(view) = sent.value() else { panic!("a record is a map") };
    assert_eq!(view.get("in"), Some(ValueRef::Null));
    assert_eq!(view.get("digest"), Some(ValueRef::Bytes(&[1, 2])));
    assert_eq!(view.get("pair").unwrap().to_value(), Value::Array(vec![3i8.into(), 4i8.into()]));
    assert_eq!(view.get("e"), None);
}

#[test]
fn an_error_names_the_field_and_both_types() {
    #[derive(Record, Debug)]
    struct Wider {
        size: u64,
    }
    #[derive(Record, Debug)]
    struct Deep {
        levels: [Option<f64>; 2],
    }
    let sent = Sent::new(QUOTE);
    let levels = |items: &[Value]| map([("levels", Value::Array(items.into()))]);
    let errors = [
        sent.value().to_record::<Wider>().unwrap_err(),
        sent.value().to_record::<Deep>().unwrap_err(),
        ValueRef::U8(1).to_record::<Deep>().unwrap_err(),
        levels(&[Value::Null]).to_record::<Deep>().unwrap_err(),
        levels(&[Value::Null, "a".into()]).to_record::<Deep>().unwrap_err(),
    ];
    let expected = [
        "the field `size` has the wrong type: expected u64, found u32",
        "the field `levels` is missing: expected [optional f64; 2]",
        "expected a record or a map, found u8",
        "the field `levels` has the wrong type: expected [optional f64; 2], found array of length 1",
        "the field `levels` has the wrong type: expected [optional f64; 2], found array with string at index 1",
    ];
    assert_eq!(errors.map(|error| error.to_string()), expected);
}

#[test]
fn a_wide_number_in_a_plain_map_converts_only_if_exact() {
    #[derive(Record, Debug, PartialEq)]
    struct Narrow {
        count: u8,
        ratio: f32,
    }
    #[derive(Record)]
    struct Wide {
        count: i64,
        ratio: f32,
    }
    let read = |count: Value, ratio: Value| {
        map([("count", count), ("ratio", ratio)]).to_record::<Narrow>().ok()
    };
    assert_eq!(read(7i64.into(), 0.5.into()), Some(Narrow { count: 7, ratio: 0.5 }));
    assert_eq!(read(7u64.into(), 3i64.into()), Some(Narrow { count: 7, ratio: 3.0 }));
    assert_eq!(read(256i64.into(), 0.5.into()), None);
    assert_eq!(read((-1i64).into(), 0.5.into()), None);
    assert_eq!(read(7.0.into(), 0.5.into()), None);
    assert_eq!(read(7i64.into(), 0.1.into()), None);
    assert_eq!(read(7i64.into(), u64::MAX.into()), None);
    assert!(Sent::new(Wide { count: 7, ratio: 0.5 }).value().to_record::<Narrow>().is_err());
}

#[test]
fn a_record_past_a_limit_is_refused_in_both_forms() {
    #[derive(Record)]
    struct Limited<'a> {
        at: SystemTime,
        blob: &'a [u8],
    }
    let far = UNIX_EPOCH + Duration::from_secs(1 << 40);
    let large = vec![0; RECORD_BYTES];
    let cases = [
        (Limited { at: far, blob: &[] }, ValueError::DateOutOfRange),
        (Limited { at: UNIX_EPOCH, blob: &large }, ValueError::RecordTooLarge),
    ];
    for (record, error) in cases {
        assert_eq!(value::encode(&mut Vec::new(), &record), Err(error));
        assert_eq!(value::encode_packed(&mut Vec::new(), &record), Err(error));
    }
}
