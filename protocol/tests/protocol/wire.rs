use crate::{any_value, seeded};
use proptest::prelude::*;
use tautline_protocol::item::{self, Item};
use tautline_protocol::limits::{NESTING, VALUE_BYTES};
use tautline_protocol::message::control::{Request, Response};
use tautline_protocol::message::session::{Announce, Tell, ToPublisher, ToSubscriber};
use tautline_protocol::record::{Cipher, Opener, Sealer};
use tautline_protocol::value::{self, Encode, Value, ValueError};
use tautline_protocol::{Malformed, leb128};

fn encoded(value: impl Encode) -> Result<Vec<u8>, ValueError> {
    let mut bytes = Vec::new();
    value::encode(&mut bytes, &value).map(|()| bytes)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_update_decodes_to_what_was_encoded_and_only_when_whole(id in 1..u32::MAX, value in any_value()) {
        let mut bytes = Vec::new();
        leb128::put(&mut bytes, id);
        let value_at = bytes.len();
        value::encode(&mut bytes, &value).unwrap();
        prop_assert_eq!(item::next(&bytes, 0), Ok(Some((Item::Update { id, value_at }, bytes.len()))));
        let borrowed = value::decode(&bytes[value_at..]).unwrap();
        prop_assert_eq!(borrowed.to_value(), value);
        prop_assert_eq!(&encoded(borrowed).unwrap(), &bytes[value_at..]);
        for cut in 0..bytes.len() {
            prop_assert_eq!(item::next(&bytes[..cut], 0), Ok(None));
        }
    }

    #[test]
    fn a_damaged_value_is_refused_or_still_sound(value in any_value(), at: usize, byte: u8) {
        let mut bytes = encoded(value).unwrap();
        let at = at % bytes.len();
        bytes[at] = byte;
        if let Ok(Some(length)) = value::measure(&bytes) {
            let owned = value::decode_exact(&bytes[..length]).unwrap().to_value();
            prop_assert!(encoded(owned).unwrap().len() <= length);
        }
    }

    #[test]
    fn noise_never_reads_past_its_bytes(bytes in prop::collection::vec(0..24u8, 0..40)) {
        let lengths = [
            item::next_message::<Request>(&bytes, 64).ok().flatten().map(|(_, n)| n),
            item::next_message::<Response>(&bytes, 64).ok().flatten().map(|(_, n)| n),
            item::next_message::<ToPublisher>(&bytes, 64).ok().flatten().map(|(_, n)| n),
            item::next(&bytes, 64).ok().flatten().map(|(_, n)| n),
        ];
        prop_assert!(lengths.into_iter().flatten().all(|length| length <= bytes.len()));
    }

    #[test]
    fn frames_open_however_they_are_split_but_not_if_changed(
        cipher in prop::sample::select(&[Cipher::Clear, Cipher::Aes256Gcm, Cipher::ChaCha20Poly1305][..]),
        frames in prop::collection::vec(prop::collection::vec(any::<u8>(), 1..60), 1..5),
        split in 1..50usize,
        flip: usize,
    ) {
        let (mut sealer, mut wire) = (Sealer::new(cipher, &[9; 32]), Vec::new());
        frames.iter().for_each(|frame| sealer.seal_onto(frame, &mut wire));
        let mut opener = Opener::new(cipher, &[9; 32]);
        wire.chunks(split).try_for_each(|piece| opener.feed(piece)).unwrap();
        prop_assert_eq!(opener.plaintext(), frames.concat());
        if cipher != Cipher::Clear {
            let flip = flip % wire.len();
            wire[flip] ^= 1;
            let mut opener = Opener::new(cipher, &[9; 32]);
            prop_assert!(opener.feed(&wire).is_err() || opener.is_mid_frame());
            prop_assert!(opener.plaintext().len() < frames.concat().len());
            prop_assert!(frames.concat().starts_with(opener.plaintext()));
        }
    }
}

#[test]
fn a_replayed_frame_does_not_open() {
    let mut wire = Vec::new();
    Sealer::new(Cipher::Aes256Gcm, &[1; 32]).seal_onto(b"buy", &mut wire);
    let mut opener = Opener::new(Cipher::Aes256Gcm, &[1; 32]);
    opener.feed(&wire).unwrap();
    assert!(opener.feed(&wire).is_err());
}

#[test]
fn the_documented_bytes_are_the_wire_format() {
    assert_eq!(encoded(1.5f64).unwrap(), [12, 0, 0, 0, 0, 0, 0, 0xf8, 0x3f]);
    assert_eq!(encoded("hi").unwrap(), [16, 2, b'h', b'i']);
    assert_eq!(encoded(Value::Array(vec![true.into(), 7u8.into()])).unwrap(), [19, 3, 2, 3, 7]);
    let mut bytes = Vec::new();
    let announce = Tell::Announce(Announce { request: 0, id: 1, path: "/a".into() });
    item::put_message(&mut bytes, &ToSubscriber::from(announce));
    assert_eq!(bytes, [0, 8, 0x0a, 6, 0x08, 1, 0x12, 2, b'/', b'a']);
}

#[test]
fn unknown_fields_and_messages_are_skipped() {
    let known: ToSubscriber = item::parse(&[0x0a, 4, 0x08, 1, 0x78, 9, 0xf8, 0x01, 5]).unwrap();
    assert_eq!(
        known.tell,
        Some(Tell::Announce(Announce { request: 0, id: 1, path: String::new() }))
    );
    assert_eq!(item::parse::<ToSubscriber>(&[0xfa, 0x01, 1, 0]).unwrap().tell, None);
}

#[test]
fn limits_are_refused_from_the_length_alone() {
    let mut claim = vec![1, 17];
    leb128::put(&mut claim, VALUE_BYTES as u32 + 1);
    assert_eq!(item::next(&claim, 0), Err(Malformed("a value is larger than the size limit")));
    assert_eq!(item::next(&[0, 65], 64), Err(Malformed("a message is larger than the size limit")));
    assert!(Opener::new(Cipher::Clear, &[0; 32]).feed(&[0xff; 5]).is_err());
    assert_eq!(encoded(vec![0u8; VALUE_BYTES + 1]), Err(ValueError::TooLarge));
}

#[test]
fn nesting_stops_at_the_limit_on_both_sides() {
    let deepest = (0..NESTING).fold(Value::Null, |inner, _| Value::Array(vec![inner]));
    let bytes = encoded(&deepest).unwrap();
    assert_eq!(value::decode_exact(&bytes).unwrap().to_value(), deepest);
    assert_eq!(encoded(Value::Array(vec![deepest])), Err(ValueError::TooDeep));
    let deeper = [&[19, bytes.len() as u8], &bytes[..]].concat();
    assert_eq!(value::measure(&deeper), Err(Malformed("a value nests deeper than the limit")));
}
