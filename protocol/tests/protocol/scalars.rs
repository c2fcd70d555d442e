//! The fast paths of scalars, at the edges where they hand over to the general ones.

use crate::shapes::assert_refused_or_sound;
use crate::{any_value, seeded};
use proptest::prelude::*;
use std::time::{Duration, UNIX_EPOCH};
use tautline_protocol::leb128;
use tautline_protocol::value::{self, Decimal, Encode, NO_SHAPES, ValueError, ValueRef};

fn encoded(value: impl Encode) -> Result<Vec<u8>, ValueError> {
    let mut bytes = Vec::new();
    value::encode(&mut bytes, &value)?;
    Ok(bytes)
}

#[test]
fn a_string_of_any_length_is_copied_whole_and_checked_to_its_last_byte() {
    for length in 0..40 {
        let text: String = ('A'..).take(length).collect();
        let bytes = encoded(&text).unwrap();
        assert_eq!(bytes, [&[16, length as u8], text.as_bytes()].concat());
        for following in 0..18 {
            let bytes = [bytes.clone(), vec![0xff; following]].concat();
            assert_eq!(value::measure(&bytes), Ok(Some(2 + length)));
            assert_eq!(value::decode(&bytes), Ok(ValueRef::String(&text)));
            for at in 0..length {
                let mut broken = bytes.clone();
                broken[2 + at] = 0x80;
                assert!(value::measure(&broken).is_err());
                assert!(value::decode(&broken).is_err());
            }
        }
    }
}

#[test]
fn a_datetime_is_accepted_to_the_nanosecond_at_both_ends() {
    let nanosecond = Duration::from_nanos(1);
    let first = UNIX_EPOCH - Duration::from_secs(62_167_219_200);
    let last = UNIX_EPOCH + Duration::new(253_402_207_199, 999_999_999);
    for time in [first, UNIX_EPOCH - nanosecond, UNIX_EPOCH, last] {
        assert_eq!(value::decode_exact(&encoded(time).unwrap()), Ok(ValueRef::DateTime(time)));
    }
    assert_eq!(encoded(first - nanosecond), Err(ValueError::DateOutOfRange));
    assert_eq!(encoded(last + nanosecond), Err(ValueError::DateOutOfRange));
}

#[test]
fn a_negative_zero_keeps_its_sign_and_its_places() {
    let mut zero = Decimal::new(0, 2);
    zero.set_sign_negative(true);
    let bytes = encoded(zero).unwrap();
    assert_eq!(bytes[1], 0x82);
    assert_eq!(encoded(value::decode_exact(&bytes).unwrap()).unwrap(), bytes);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_update_is_its_id_and_its_value(id in 0..1u32 << 28, shift in 0..28, value in any_value()) {
        let mut expected = vec![9];
        leb128::put(&mut expected, id >> shift);
        value::encode(&mut expected, &value)?;
        let mut update = vec![9];
        value::encode_update(&mut update, leb128::Short::new(id >> shift), &value)?;
        prop_assert_eq!(update, expected);
    }

    #[test]
    fn whatever_is_measured_decodes_without_checks(
        body in prop::collection::vec(prop_oneof![3 => 0..2u8, 1 => any::<u8>()], 0..24),
    ) {
        for tag in 0..=u8::MAX {
            assert_refused_or_sound(&[&[tag][..], &body].concat(), &NO_SHAPES);
        }
    }
}
