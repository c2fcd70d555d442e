//! Two short cuts to [`measure_with`](super::measure_with), for a loop over many values.
//! Whatever they do not accept must still be measured in full.

use super::body::{LENGTHS, NANOS_PER_SECOND, NEGATIVE, check_fixed};
use super::{DATETIME_SECONDS, Decimal, Shapes, tag};

/// The longest encoding that [`measure_scalar`] accepts.
const SCALAR_BYTES: usize = 15;

/// What to check for one tag. Every check is made for every tag, so a mix of types costs no branch.
#[derive(Clone, Copy)]
struct Rule {
    /// With the tag, and without what a length byte counts.
    length: u8,
    /// All ones if the byte after the tag is a length.
    is_sized: u8,
    /// All ones if what it counts must be text.
    is_text: u8,
    most_scale: u8,
    most_nanos: u32,
    least_seconds: i64,
    seconds_span: u64,
}

const RULES: [Rule; tag::ERROR as usize + 1] = {
    let anything = Rule {
        length: 0,
        is_sized: 0,
        is_text: 0,
        most_scale: u8::MAX,
        most_nanos: u32::MAX,
        least_seconds: 0,
        seconds_span: u64::MAX,
    };
    let mut rules = [anything; _];
    let mut own = 0;
    while own < rules.len() {
        let fixed = Rule { length: LENGTHS[own], ..anything };
        let time = Rule { most_nanos: NANOS_PER_SECOND - 1, ..fixed };
        let sized = Rule { length: 2, is_sized: u8::MAX, ..anything };
        rules[own] = match own as u8 {
            tag::DECIMAL => Rule { most_scale: Decimal::MAX_SCALE as u8, ..fixed },
            tag::DURATION => time,
            tag::DATETIME => Rule {
                least_seconds: *DATETIME_SECONDS.start(),
                seconds_span: DATETIME_SECONDS.end().abs_diff(*DATETIME_SECONDS.start()),
                ..time
            },
            tag::STRING | tag::ERROR => Rule { is_text: u8::MAX, ..sized },
            tag::BYTES => sized,
            _ => fixed,
        };
        own += 1;
    }
    rules
};

/// By a string's length, the top bit of each of its bytes, as they lie after its tag and its length.
const TOP_BITS: [u128; 16] = {
    let mut masks = [0; _];
    let mut length = 1;
    while length < masks.len() {
        masks[length] = masks[length - 1] << 8 | 0x80 << 16;
        length += 1;
    }
    masks
};

/// The length of the value that `window` opens with, if it is a short scalar, valid, and any text in it ASCII.
#[inline(always)]
pub fn measure_scalar(window: &[u8; 16]) -> Option<usize> {
    let [tag, head, ..] = *window;
    let rule = RULES.get(usize::from(tag))?;
    let length = usize::from(rule.length) + usize::from(head & rule.is_sized);
    let seconds = i64::from_le_bytes(*window[1..].first_chunk()?);
    let nanos = u32::from_le_bytes(*window[9..].first_chunk()?);
    let top_bits = TOP_BITS[usize::from(head & rule.is_text) % TOP_BITS.len()];
    let is_valid = length <= SCALAR_BYTES
        && head & !NEGATIVE <= rule.most_scale
        && nanos <= rule.most_nanos
        && seconds.wrapping_sub(rule.least_seconds).cast_unsigned() <= rule.seconds_span
        && u128::from_le_bytes(*window) & top_bits == 0;
    is_valid.then_some(length)
}

/// The first bytes of a value, which tell its length: those of a scalar of fixed length, or of a
/// record of numbers.
#[derive(Clone, Copy)]
pub struct Opening {
    bits: u32,
    mask: u32,
    pub length: usize,
}

impl Opening {
    #[inline]
    pub fn of(head: [u8; 4], shapes: &Shapes) -> Option<Self> {
        let (mask, length) = match head {
            [tag @ ..=tag::DURATION, ..] => (0xff, LENGTHS[usize::from(tag)].into()),
            [tag::RECORD, length @ 1..0x80, shape @ ..0x80, _]
                if shapes.get(shape.into())?.is_numbers_of(usize::from(length) - 1) =>
            {
                (0xff_ffff, 2 + usize::from(length))
            }
            _ => return None,
        };
        Some(Self { bits: u32::from_le_bytes(head) & mask, mask, length })
    }

    #[inline(always)]
    pub fn is_record(self) -> bool {
        self.tag() == tag::RECORD
    }

    /// Whether some bodies are not valid, as for a decimal or a time.
    #[inline(always)]
    pub fn needs_check(self) -> bool {
        (tag::DECIMAL..=tag::DURATION).contains(&self.tag())
    }

    #[inline(always)]
    fn tag(self) -> u8 {
        self.bits as u8
    }

    /// For a scalar that needs no check: its length, if `window` opens with one of this type.
    #[inline(always)]
    pub fn measure_number(self, window: &[u8; 16]) -> Option<usize> {
        (window[0] == self.tag()).then_some(self.length)
    }

    /// The same for any scalar.
    #[inline(always)]
    pub fn measure_checked(self, window: &[u8; 16]) -> Option<usize> {
        self.measure_number(window).filter(|_| check_fixed(self.tag(), &window[1..]).is_ok())
    }

    /// The same for a record.
    #[inline(always)]
    pub fn measure_record(self, head: [u8; 4]) -> Option<usize> {
        (u32::from_le_bytes(head) & self.mask == self.bits).then_some(self.length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::value::{NO_SHAPES, measure};

    #[test]
    fn the_short_cuts_agree_with_the_full_check() {
        let mut random = fastrand::Rng::with_seed(1);
        let bounds = [*DATETIME_SECONDS.start(), *DATETIME_SECONDS.end(), 0];
        let mut accepted = [0; RULES.len()];
        for _ in 0..200_000 {
            let most = if random.bool() { 0x7f } else { 0xff };
            let mut window = [0; 16].map(|_| random.u8(..=most));
            window[0] = random.u8(..32);
            if random.bool() {
                window[1] = random.u8(..32) | random.u8(..2) << 7;
            } else {
                let seconds = bounds[random.usize(..3)] + random.i64(-1..=1);
                let nanos = NANOS_PER_SECOND - random.u32(..2);
                window[1..9].copy_from_slice(&seconds.to_le_bytes());
                window[9..13].copy_from_slice(&nanos.to_le_bytes());
            }
            let full = measure(&window).ok().flatten();
            let quick = measure_scalar(&window);
            if quick.is_some() || window[0] <= tag::DURATION {
                assert_eq!(quick, full, "{window:02x?}");
            }
            if quick.is_some() {
                accepted[usize::from(window[0])] += 1;
            }
            if let Some(opening) = Opening::of(*window.first_chunk().unwrap(), &NO_SHAPES) {
                assert_eq!(opening.measure_checked(&window), full, "{window:02x?}");
                assert!(opening.needs_check() || opening.measure_number(&window) == full);
            }
        }
        assert!(accepted.iter().all(|&count| count > 100), "{accepted:?}");
    }
}
