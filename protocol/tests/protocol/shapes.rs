//! Shapes from a peer: their limits, and that no definition or record can cause a panic.

use crate::seeded;
use proptest::prelude::*;
use tautline_protocol::leb128;
use tautline_protocol::limits::{
    FIELD_NAME_BYTES, FIELD_NESTING, RECORD_ELEMENTS, RECORD_FIELDS, SHAPE_DEFINITION_BYTES, SHAPES,
};
use tautline_protocol::value::{self, Shapes};

const OPTION: u8 = 0;
const U8: u8 = 3;
const ARRAY: u8 = 19;
const RECORD: u8 = 21;

fn definition<N: AsRef<str>>(names: impl IntoIterator<Item = N>, kind: &[u8]) -> Vec<u8> {
    let names: Vec<N> = names.into_iter().collect();
    let mut bytes = Vec::new();
    leb128::put(&mut bytes, names.len() as u32);
    for name in &names {
        leb128::put(&mut bytes, name.as_ref().len() as u32);
        bytes.extend(name.as_ref().bytes());
        bytes.extend(kind);
    }
    bytes
}

fn array_of_bytes(length: usize) -> Vec<u8> {
    let mut kind = vec![ARRAY];
    leb128::put(&mut kind, length as u32);
    kind.push(U8);
    kind
}

fn is_accepted(definition: &[u8]) -> bool {
    Shapes::default().define(0, definition).is_ok()
}

#[allow(unsafe_code)]
pub fn assert_refused_or_sound(bytes: &[u8], shapes: &Shapes) {
    if let Ok(unchecked) = value::decode_with(bytes, shapes) {
        unchecked.to_value();
    }
    let Ok(Some(length)) = value::measure_with(bytes, shapes) else { return };
    let bytes = &bytes[..length];
    let mut expected = Vec::new();
    value::encode(&mut expected, &value::decode_with(bytes, shapes).unwrap()).unwrap();
    value::decode_exact(&expected).unwrap();

    // SAFETY: they have just been measured.
    let trusted = unsafe { value::decode_checked(bytes, || shapes) };
    let mut again = Vec::new();
    value::encode(&mut again, &trusted).unwrap();
    assert_eq!(again, expected);
}

#[test]
fn a_definition_is_accepted_up_to_each_limit() {
    let fields = |count| definition((0..count).map(|n| format!("{n:04}")), &[U8]);
    let name = |length| definition(["a".repeat(length)], &[U8]);
    let nesting = |depth| definition(["a"], &[[ARRAY, 1].repeat(depth), vec![U8]].concat());
    let elements = |count: usize| definition(["a"], &array_of_bytes(count - 1));
    let check = |make: &dyn Fn(usize) -> Vec<u8>, limit| {
        assert!(is_accepted(&make(limit)));
        assert!(!is_accepted(&make(limit + 1)));
    };
    check(&fields, RECORD_FIELDS);
    check(&name, FIELD_NAME_BYTES);
    check(&nesting, FIELD_NESTING);
    check(&elements, RECORD_ELEMENTS);
}

#[test]
fn a_definition_that_breaks_a_rule_is_refused() {
    let huge = [[ARRAY, 0xff, 0xff, 0xff, 0xff, 0x0f].repeat(FIELD_NESTING), vec![U8]].concat();
    let broken = [
        vec![],
        vec![1, 1, 0xff, U8],
        definition(["b", "a"], &[U8]),
        definition(["a", "a"], &[U8]),
        definition(["a"], &[U8, U8]),
        definition(["a"], &[RECORD]),
        definition(["a"], &[OPTION, OPTION, U8]),
        definition(["a"], &array_of_bytes(0)),
        definition(["a"], &huge),
    ];
    for definition in broken {
        assert!(!is_accepted(&definition), "{definition:?}");
    }
}

#[test]
fn a_table_is_bounded_and_takes_each_id_once() {
    let small = definition(["a"], &[U8]);
    let mut shapes = Shapes::default();
    assert!(shapes.define(SHAPES as u32, &small).is_err());
    assert!(shapes.define(SHAPES as u32 - 1, &small).is_ok());
    assert!(shapes.define(SHAPES as u32 - 1, &small).is_err());

    let large = definition((0..RECORD_FIELDS).map(|n| format!("{n:0200}")), &[U8]);
    let accepted = (0..100).take_while(|&id| shapes.define(id, &large).is_ok()).count();
    assert_eq!(accepted, SHAPE_DEFINITION_BYTES / large.len());
}

fn any_kind() -> impl Strategy<Value = Vec<u8>> {
    let layer = prop_oneof![Just(vec![OPTION]), (1..3u8).prop_map(|length| vec![ARRAY, length])];
    let layers = prop::collection::vec(layer, 0..4);
    (layers, 0..22u8).prop_map(|(layers, scalar)| [layers.concat(), vec![scalar]].concat())
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn noise_under_any_shape_is_refused_or_sound(
        kind in any_kind(),
        noise in prop::collection::vec(prop_oneof![4 => 0..2u8, 1 => any::<u8>()], 100),
    ) {
        let mut shapes = Shapes::default();
        let _ = shapes.define(0, &definition(["a", "b"], &kind));
        for length in 0..noise.len() {
            let record = [&[RECORD, length as u8 + 1, 0][..], &noise[..length]].concat();
            assert_refused_or_sound(&record, &shapes);
            let _ = shapes.define(1, &noise[..length]);
        }
    }
}
