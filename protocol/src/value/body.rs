//! The bodies of scalars. They are the same after a tag and in a packed record.

#![allow(unsafe_code)]

use super::writer::Writer;
use super::{DATETIME_SECONDS, Decimal, ValueError, tag};
use crate::{Malformed, leb128};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub const CUT_SHORT: Malformed = Malformed("a value is cut short");
pub const UNKNOWN_TAG: Malformed = Malformed("a value has an unknown type tag");

/// The longest string that is copied and checked without a call.
pub const SHORT_BYTES: usize = 16;

pub const NANOS_PER_SECOND: u32 = 1_000_000_000;
/// The sign of a decimal, in the byte that holds its scale.
pub const NEGATIVE: u8 = 0x80;

/// A scalar whose body always has the same length.
pub trait FixedBody: Sized {
    const TAG: u8;
    const BYTES: usize;

    fn write(&self, writer: &mut Writer<'_>) -> Result<(), ValueError>;

    /// Reads the body at the front of `bytes`.
    fn read(bytes: &[u8]) -> Result<Self, Malformed>;
}

macro_rules! numbers {
    ($($type:ty => $tag:ident),*) => {$(
        impl FixedBody for $type {
            const TAG: u8 = tag::$tag;
            const BYTES: usize = size_of::<$type>();

            #[inline(always)]
            fn write(&self, writer: &mut Writer<'_>) -> Result<(), ValueError> {
                writer.put(self.to_le_bytes());
                Ok(())
            }

            #[inline(always)]
            fn read(bytes: &[u8]) -> Result<Self, Malformed> {
                Ok(Self::from_le_bytes(*bytes.first_chunk().ok_or(CUT_SHORT)?))
            }
        }
    )*};
}

numbers!(u8 => U8, i8 => I8, u16 => U16, i16 => I16, u32 => U32, i32 => I32, u64 => U64, i64 => I64);
numbers!(f32 => F32, f64 => F64);

/// Only a packed record has this body. Elsewhere the tag holds the truth.
impl FixedBody for bool {
    const TAG: u8 = tag::TRUE;
    const BYTES: usize = 1;

    #[inline(always)]
    fn write(&self, writer: &mut Writer<'_>) -> Result<(), ValueError> {
        writer.put([u8::from(*self)]);
        Ok(())
    }

    #[inline(always)]
    fn read(bytes: &[u8]) -> Result<Self, Malformed> {
        let byte = u8::read(bytes)?;
        if byte > 1 {
            return Err(Malformed("a flag in a record is neither 0 nor 1"));
        }
        Ok(byte == 1)
    }
}

impl FixedBody for Decimal {
    const TAG: u8 = tag::DECIMAL;
    const BYTES: usize = 13;

    #[inline(always)]
    fn write(&self, writer: &mut Writer<'_>) -> Result<(), ValueError> {
        let parts = self.unpack();
        let sign = if parts.negative { NEGATIVE } else { 0 };
        writer.put([parts.scale as u8 | sign]);
        writer.put(parts.lo.to_le_bytes());
        writer.put(parts.mid.to_le_bytes());
        writer.put(parts.hi.to_le_bytes());
        Ok(())
    }

    #[inline(always)]
    fn read(bytes: &[u8]) -> Result<Self, Malformed> {
        let body = bytes.get(..Self::BYTES).ok_or(CUT_SHORT)?;
        decimal_scale(body[0])?;
        Ok(decimal_of(body.first_chunk().ok_or(CUT_SHORT)?))
    }
}

/// For a body that has been checked. A `Result` around it would keep it out of the registers.
#[inline(always)]
pub fn decimal_of(body: &[u8; <Decimal as FixedBody>::BYTES]) -> Decimal {
    let word = |at: usize| u32::from_le_bytes([body[at], body[at + 1], body[at + 2], body[at + 3]]);
    let scale = u32::from(body[0] & !NEGATIVE).min(Decimal::MAX_SCALE);
    let mut decimal = Decimal::from_parts(word(1), word(5), word(9), false, scale);
    // `from_parts` would drop the sign of a negative zero.
    decimal.set_sign_negative(body[0] & NEGATIVE != 0);
    decimal
}

#[inline(always)]
fn decimal_scale(head: u8) -> Result<u32, Malformed> {
    let scale = u32::from(head & !NEGATIVE);
    if scale > Decimal::MAX_SCALE {
        return Err(Malformed("a decimal has more than 28 places"));
    }
    Ok(scale)
}

impl FixedBody for Duration {
    const TAG: u8 = tag::DURATION;
    const BYTES: usize = 12;

    #[inline(always)]
    fn write(&self, writer: &mut Writer<'_>) -> Result<(), ValueError> {
        writer.put(self.as_secs().to_le_bytes());
        writer.put(self.subsec_nanos().to_le_bytes());
        Ok(())
    }

    #[inline(always)]
    fn read(bytes: &[u8]) -> Result<Self, Malformed> {
        let body = bytes.get(..Self::BYTES).ok_or(CUT_SHORT)?;
        let nanos = u32::read(&body[8..])?;
        if nanos >= NANOS_PER_SECOND {
            return Err(Malformed("a time has more than a second of nanoseconds"));
        }
        Ok(Self::new(u64::read(body)?, nanos))
    }
}

/// A datetime as the wire has it: whole seconds since 1970, rounded down, and the rest.
struct UnixTime {
    seconds: i64,
    nanos: u32,
}

impl UnixTime {
    #[inline(always)]
    fn read(bytes: &[u8]) -> Result<Self, Malformed> {
        let raw = Duration::read(bytes)?;
        let seconds = raw.as_secs().cast_signed();
        if !DATETIME_SECONDS.contains(&seconds) {
            return Err(Malformed("a datetime is out of range"));
        }
        Ok(Self { seconds, nanos: raw.subsec_nanos() })
    }

    /// Seconds that do not fit are clamped, which is still out of range.
    #[inline(always)]
    fn after_1970(span: Duration) -> Self {
        let seconds = i64::try_from(span.as_secs()).unwrap_or(i64::MAX);
        Self { seconds, nanos: span.subsec_nanos() }
    }

    #[cold]
    fn before_1970(span: Duration) -> Self {
        let Self { seconds, nanos } = Self::after_1970(span);
        if nanos == 0 {
            Self { seconds: -seconds, nanos }
        } else {
            Self { seconds: -seconds - 1, nanos: NANOS_PER_SECOND - nanos }
        }
    }
}

impl FixedBody for SystemTime {
    const TAG: u8 = tag::DATETIME;
    const BYTES: usize = 12;

    #[inline(always)]
    fn write(&self, writer: &mut Writer<'_>) -> Result<(), ValueError> {
        let time = match self.duration_since(UNIX_EPOCH) {
            Ok(after) => UnixTime::after_1970(after),
            Err(before) => UnixTime::before_1970(before.duration()),
        };
        if !DATETIME_SECONDS.contains(&time.seconds) {
            return Err(ValueError::DateOutOfRange);
        }
        writer.put(time.seconds.to_le_bytes());
        writer.put(time.nanos.to_le_bytes());
        Ok(())
    }

    #[inline(always)]
    fn read(bytes: &[u8]) -> Result<Self, Malformed> {
        let time = UnixTime::read(bytes)?;
        let seconds = time.seconds.unsigned_abs();
        if time.seconds >= 0 {
            Ok(UNIX_EPOCH + Duration::new(seconds, time.nanos))
        } else {
            Ok(UNIX_EPOCH - Duration::from_secs(seconds) + Duration::new(0, time.nanos))
        }
    }
}

/// By tag, the length of a value with its tag, or zero if the tag does not tell.
pub const LENGTHS: [u8; 256] = {
    let mut lengths = [0; 256];
    let mut tag = 0;
    while tag <= tag::DURATION {
        lengths[tag as usize] = match tag {
            tag::NULL | tag::FALSE | tag::TRUE => 1,
            tag::U8 | tag::I8 => 2,
            tag::U16 | tag::I16 => 3,
            tag::U32 | tag::I32 | tag::F32 => 5,
            tag::U64 | tag::I64 | tag::F64 => 9,
            tag::DATETIME | tag::DURATION => 13,
            tag::DECIMAL => 14,
            _ => 0,
        };
        tag += 1;
    }
    lengths
};

/// Checks a body of fixed length without building its value. A number is any bytes.
#[inline(always)]
pub fn check_fixed(tag: u8, body: &[u8]) -> Result<(), Malformed> {
    if tag < tag::DECIMAL {
        return Ok(());
    }
    if tag == tag::DECIMAL {
        decimal_scale(u8::read(body)?)?;
    } else if tag == tag::DATETIME {
        UnixTime::read(body)?;
    } else {
        Duration::read(body)?;
    }
    Ok(())
}

/// By length, the top bit of each byte of a short string.
const TOP_BITS: [u128; SHORT_BYTES + 1] = {
    let mut masks = [0; SHORT_BYTES + 1];
    let mut length = 1;
    while length <= SHORT_BYTES {
        masks[length] = masks[length - 1] << 8 | 0x80;
        length += 1;
    }
    masks
};

/// Whether one masked load shows that `bytes` opens with `length` bytes of ASCII. It cannot if the
/// string is long, or if too few bytes follow it.
#[inline(always)]
pub fn is_short_ascii(bytes: &[u8], length: usize) -> bool {
    if let Some(window) = bytes.first_chunk::<SHORT_BYTES>()
        && let Some(mask) = TOP_BITS.get(length)
    {
        return u128::from_le_bytes(*window) & mask == 0;
    }
    false
}

#[inline(always)]
pub fn take_bytes<'a>(rest: &mut &'a [u8], length: usize) -> Result<&'a [u8], Malformed> {
    rest.split_off(..length).ok_or(CUT_SHORT)
}

#[inline(always)]
pub fn take_fixed<T: FixedBody>(rest: &mut &[u8]) -> Result<T, Malformed> {
    T::read(take_bytes(rest, T::BYTES)?)
}

/// Takes a LEB128 number.
#[inline(always)]
pub fn take_number(rest: &mut &[u8]) -> Result<u32, Malformed> {
    let (number, width) = leb128::get(rest)?.ok_or(CUT_SHORT)?;
    take_bytes(rest, width)?;
    Ok(number)
}

/// Takes a LEB128 length and that many bytes.
#[inline(always)]
pub fn take_sized<'a>(rest: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
    let length = take_number(rest)?;
    take_bytes(rest, length as usize)
}

/// Takes a LEB128 length and that many bytes of UTF-8.
#[inline(always)]
pub fn take_text<'a>(rest: &mut &'a [u8]) -> Result<&'a str, Malformed> {
    let length = take_number(rest)? as usize;
    let is_known_ascii = is_short_ascii(rest, length);
    let body = take_bytes(rest, length)?;
    if is_known_ascii || (length <= SHORT_BYTES && body.is_ascii()) {
        // SAFETY: ASCII is UTF-8.
        return Ok(unsafe { str::from_utf8_unchecked(body) });
    }
    str::from_utf8(body).map_err(|_| Malformed("a string is not UTF-8"))
}
