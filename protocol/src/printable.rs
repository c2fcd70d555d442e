//! Makes other people's text safe to put in a log line or on a terminal.

use std::fmt::{self, Write};

/// Shows at most 300 characters of the text, with control characters escaped.
pub struct Printable<'a>(pub &'a str);

/// Whether a terminal or a line splitter would act on `c` rather than show it.
pub fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}')
}

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut chars = self.0.chars();
        for c in chars.by_ref().take(300) {
            if is_unprintable(c) {
                write!(f, "{}", c.escape_default())?;
            } else {
                f.write_char(c)?;
            }
        }
        if chars.next().is_some() { f.write_char('…') } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_and_shortens() {
        assert_eq!(Printable("a\x1b[2J\né").to_string(), "a\\u{1b}[2J\\né");
        assert_eq!(Printable(&"x".repeat(999)).to_string().chars().count(), 301);
    }
}
