//! Text as people save it: UTF-8 or UTF-16, with or without a byte-order mark, with any line ending.

/// Bytes in one line: the largest value in base64, with room to spare.
const LINE_BYTES: usize = 256 << 20;

/// Why a line is not text.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum EncodingError {
    #[error("it is not valid UTF-8; if it is in a legacy code page, save it as UTF-8")]
    NotUtf8,
    #[error("it is not valid UTF-16")]
    NotUtf16,
    #[error("it is in UTF-32; save it as UTF-8")]
    Utf32,
    #[error("it is longer than the limit of {} MiB", LINE_BYTES >> 20)]
    TooLong,
}

#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    Utf8,
    Utf16 { big_endian: bool },
    Utf32,
}

impl Encoding {
    /// Every format starts with an ASCII character, so zero bytes give away unmarked UTF-16.
    fn detect(start: &[u8]) -> Option<Self> {
        match start {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => Some(Self::Utf32),
            [] | [_] | [0xff, 0xfe] | [0xff, 0xfe, _] | [_, 0] | [_, 0, _] => None,
            [0xff, 0xfe, ..] | [_, 0, ..] => Some(Self::Utf16 { big_endian: false }),
            [0xfe, 0xff, ..] | [0, ..] => Some(Self::Utf16 { big_endian: true }),
            _ => Some(Self::Utf8),
        }
    }
}

/// Splits a stream into numbered lines as its bytes arrive.
#[derive(Default)]
pub struct Lines {
    encoding: Option<Encoding>,
    /// The unfinished line, of which `scanned` bytes are known to hold no line ending.
    pending: Vec<u8>,
    scanned: usize,
    number: usize,
    after_cr: bool,
    /// The rest of this line is dropped, because it has been reported.
    skipping: bool,
}

impl Lines {
    /// Gives `each` the lines that `bytes` completes. Empty `bytes` mean the end of the stream.
    pub fn feed(&mut self, bytes: &[u8], mut each: impl FnMut(usize, Result<&str, EncodingError>)) {
        let end = bytes.is_empty();
        self.pending.extend_from_slice(bytes);
        self.encoding = self.encoding.or_else(|| Encoding::detect(&self.pending));
        let (cr, lf): (&[u8], &[u8]) = match self.encoding {
            None if !end => return,
            None if self.pending == [0xff, 0xfe] => return,
            None | Some(Encoding::Utf8) => (b"\r", b"\n"),
            Some(Encoding::Utf16 { big_endian: false }) => (b"\r\0", b"\n\0"),
            Some(Encoding::Utf16 { big_endian: true }) => (b"\0\r", b"\0\n"),
            Some(Encoding::Utf32) => {
                return self.skip(EncodingError::Utf32, self.pending.len(), each);
            }
        };
        let (unit, mut start) = (cr.len(), 0);
        loop {
            let rest = &self.pending[self.scanned..];
            let found = match unit {
                1 => rest.iter().position(|&byte| byte == b'\n' || byte == b'\r'),
                _ => rest.chunks_exact(2).position(|pair| pair == lf || pair == cr),
            };
            let Some(found) = found else {
                self.scanned += rest.len() - rest.len() % unit;
                break;
            };
            let at = self.scanned + found * unit;
            let is_cr = self.pending[at..].starts_with(cr);
            if !(self.after_cr && at == start && !is_cr) {
                self.finish(start..at, &mut each);
            }
            (self.after_cr, start, self.scanned) = (is_cr, at + unit, at + unit);
        }
        if end && start < self.pending.len() {
            self.finish(start..self.pending.len(), &mut each);
        }
        self.pending.drain(..start);
        self.scanned -= start;
        if self.pending.len() > LINE_BYTES {
            self.skip(EncodingError::TooLong, self.scanned, each);
        }
    }

    fn skip(
        &mut self,
        cause: EncodingError,
        bytes: usize,
        mut each: impl FnMut(usize, Result<&str, EncodingError>),
    ) {
        if !std::mem::replace(&mut self.skipping, true) {
            each(self.number + 1, Err(cause));
        }
        self.pending.drain(..bytes);
        (self.scanned, self.after_cr) = (0, false);
    }

    fn finish(
        &mut self,
        range: std::ops::Range<usize>,
        each: &mut impl FnMut(usize, Result<&str, EncodingError>),
    ) {
        self.number += 1;
        if std::mem::take(&mut self.skipping) {
            return;
        }
        let (bytes, widened) = (&self.pending[range], &mut String::new());
        let text = match self.encoding {
            Some(Encoding::Utf16 { big_endian }) => widen(bytes, big_endian, widened),
            _ => std::str::from_utf8(bytes).map_err(|_| EncodingError::NotUtf8),
        };
        // Joined files have a mark at the start of each part.
        each(self.number, text.map(|text| text.trim_start_matches('\u{feff}')));
    }
}

fn widen<'a>(
    bytes: &[u8],
    big_endian: bool,
    out: &'a mut String,
) -> Result<&'a str, EncodingError> {
    let (pairs, []) = bytes.as_chunks::<2>() else { return Err(EncodingError::NotUtf16) };
    let unit = if big_endian { u16::from_be_bytes } else { u16::from_le_bytes };
    for c in char::decode_utf16(pairs.iter().copied().map(unit)) {
        out.push(c.map_err(|_| EncodingError::NotUtf16)?);
    }
    Ok(out)
}

/// A whole file as UTF-8 with `\n` endings, or the number and fault of its first bad line.
pub fn decode_file(bytes: &[u8]) -> Result<String, (usize, EncodingError)> {
    let (mut lines, mut text, mut fault) = (Lines::default(), String::new(), None);
    for piece in [bytes, &[]] {
        lines.feed(piece, |number, line| match line {
            Ok(line) => text.extend([line, "\n"]),
            Err(cause) => fault = fault.or(Some((number, cause))),
        });
    }
    fault.map_or(Ok(text), Err)
}
