use crate::{any_value, seeded};
use proptest::prelude::*;
use std::time::Duration;
use tautline_protocol::encoding::{EncodingError, Lines, decode_file};
use tautline_protocol::path::Path;
use tautline_protocol::text::{Format, Line, guess_value};
use tautline_protocol::value::Value;

fn publish(value: impl Into<Value>) -> Line {
    Line::Publish(Path::new("/a").unwrap(), value.into())
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn every_line_written_reads_back_as_the_same_value(value in any_value()) {
        for format in [Format::Bars, Format::Json] {
            let mut line = String::new();
            format.write_value(&mut line, "/a", &value);
            let line = line.strip_suffix('\n').unwrap();
            prop_assert!(!line.contains(char::is_control), "{line:?}");
            prop_assert_eq!(format.parse(line), Ok(publish(value.clone())), "{}", line);
        }
    }

    #[test]
    fn a_refusal_never_echoes_a_control_character(
        line in "(/a\\|(u8|f32|map|array|decimal|duration|datetime|bytes|string)\\||\\{\")?[\\[\\]{}\":,e.0-9\\x1b-]{0,12}",
    ) {
        for format in [Format::Bars, Format::Json] {
            prop_assert!(!format.parse(&line).is_err_and(|error| error.to_string().contains('\x1b')));
        }
    }

    #[test]
    fn encodings_endings_and_read_sizes_do_not_change_the_lines(
        lines in prop::collection::vec("/[a-zé😀\u{a0d} ]{2,5}", 1..5),
        ending in "\n|\r\n|\r",
        mark in "\u{feff}?",
        encoding in 0..3,
        read in 1..9usize,
    ) {
        let text = mark + &lines.join(&ending);
        let bytes: Vec<u8> = match encoding {
            0 => text.into_bytes(),
            1 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            _ => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        };
        let (mut splitter, mut found) = (Lines::default(), Vec::new());
        for piece in bytes.chunks(read).chain([&[][..]]) {
            splitter.feed(piece, |number, line| found.push((number, line.unwrap().to_owned())));
        }
        prop_assert_eq!(found, (1..).zip(lines).collect::<Vec<_>>());
    }
}

#[test]
fn untidy_lines_read_like_tidy_ones() {
    for (line, expected) in [
        ("  /a | F64 | 1.5 ", publish(1.5)),
        ("/a | string | two words ", publish("two words")),
        ("/a|string| kept | as is ", publish(" kept | as is ")),
        ("/a|string|\"a\\nb\"", publish("a\nb")),
        ("/a|z32|-4", publish(-4i32)),
        ("/a|bool|TRUE", publish(true)),
        ("/a|null", publish(Value::Null)),
        ("/a|duration|250ms", publish(Duration::from_millis(250))),
        ("/a|decimal|1.5e3", publish(tautline_protocol::value::Decimal::from(1500))),
        (" drop | /a ", Line::Drop(Path::new("/a").unwrap())),
        (" \t", Line::Nothing),
    ] {
        assert_eq!(Format::Bars.parse(line), Ok(expected), "{line}");
    }
    assert_eq!(
        ["7", "7.0", "007"].map(guess_value),
        [7i64.into(), 7.0.into(), "007".into()].map(Ok)
    );
}

#[test]
fn a_number_with_more_digits_than_a_float_keeps_is_a_decimal_or_is_refused() {
    for (text, kind) in [
        ("0.30000000000000004", Some("f64")),
        ("0.10000000000000000555", Some("f64")),
        ("1.50000000000000000000e300", Some("f64")),
        ("9007199254740993.0", Some("decimal")),
        ("0.1234567890123456789012345", Some("decimal")),
        ("1.234567890123456789012345e300", None),
    ] {
        assert_eq!(guess_value(text).ok().map(|value| value.type_name()), kind, "{text}");
    }
}

#[test]
fn a_decimal_keeps_its_sign_and_its_places() {
    for text in ["-0.00", "0.00", "-1.50"] {
        let (line, mut again) = (format!("/a|decimal|{text}"), String::new());
        let Ok(Line::Publish(path, value)) = Format::Bars.parse(&line) else { panic!("{line}") };
        Format::Bars.write_value(&mut again, &path, &value);
        assert_eq!(again.trim_end(), line);
    }
}

#[test]
fn nothing_is_rounded_or_dropped_without_a_message() {
    let deep = format!("/a|array|{}{}", "[".repeat(33), "]".repeat(33));
    for (line, cause) in [
        ("/a|u8|256", "too large"),
        ("/a|f32|1e39", "outside the range"),
        ("/a|f64|1e-999", "outside the range"),
        ("/a|f64|1,5", "not a valid f64"),
        ("/a|decimal|0.00000000000000000000000000000001", "not a valid decimal"),
        ("/a|datetime|2026-01-02 03:04", "2026-01-31T09:30:00Z"),
        ("/a|map|{\"k\":1,\"k\":2}", "comes twice"),
        ("/a|float|1", "unknown type"),
        ("/a,u8,1", "expected `path|type|value`"),
        ("{\"path\":\"/a\"}", "--json"),
        (&deep, "nests deeper"),
    ] {
        let message = Format::Bars.parse(line).unwrap_err().to_string();
        assert!(message.contains(cause), "{line}: {message}");
    }
    assert_eq!(decode_file(b"ok\ncaf\xe9\n"), Err((2, EncodingError::NotUtf8)));
    assert_eq!(decode_file(b"\xff\xfe\0\0/\0\0\0"), Err((1, EncodingError::Utf32)));
}
