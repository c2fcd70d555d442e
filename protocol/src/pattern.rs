//! Patterns: paths in which `*` stands for one segment and a final `**` for one or more.

use crate::path::{self, Path, PathError, segments, text_traits};
use std::{borrow::Borrow, fmt, ops::Deref, str::FromStr, sync::Arc};

/// A set of paths, such as `/market/*/bid` or `/host/**`. A plain path matches only itself.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pattern(Arc<str>);

text_traits!(Pattern);

impl Pattern {
    /// Checks `text` against the rules for patterns.
    pub fn new(text: &str) -> Result<Self, PathError> {
        path::check(text, true).map(|()| Self(text.into()))
    }

    /// The pattern as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The one path that this matches, if it has no wildcard.
    pub fn as_path(&self) -> Option<Path> {
        is_exact(self).then(|| Path(self.0.clone()))
    }

    /// Whether `path` is in the set.
    pub fn matches(&self, path: &str) -> bool {
        let mut have = segments(path);
        for want in segments(self) {
            match (want, have.next()) {
                (_, None) => return false,
                ("**", _) => return true,
                (want, Some(have)) if want != "*" && want != have => return false,
                _ => {}
            }
        }
        have.next().is_none()
    }
}

impl From<Path> for Pattern {
    fn from(path: Path) -> Self {
        Self(path.0)
    }
}

/// Whether a valid pattern has no wildcard.
pub fn is_exact(pattern: &str) -> bool {
    !pattern.contains('*')
}

/// The deepest path that holds every match of a valid pattern.
pub fn stem(pattern: &str) -> &str {
    pattern.find("/*").map_or(pattern, |at| &pattern[..at.max(1)])
}

/// Whether some match of `pattern` is `root` or lies below it.
pub fn reaches_into(pattern: &str, root: &str) -> bool {
    let mut wanted = segments(pattern);
    for have in segments(root) {
        match wanted.next() {
            Some("**") => return true,
            Some(want) if want == "*" || want == have => {}
            _ => return false,
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn star_is_one_segment_and_double_star_is_one_or_more() {
        for (pattern, path, expected) in [
            ("/1/*", "/1/a", true),
            ("/1/*", "/1/a/2", false),
            ("/1/*/2", "/1/a", false),
            ("/*/b", "/a/b", true),
            ("/a/**", "/a", false),
            ("/a/**", "/a/b/c", true),
            ("/a/**", "/ab/c", false),
            ("/a", "/a", true),
            ("/", "/", true),
        ] {
            assert_eq!(Pattern::new(pattern).unwrap().matches(path), expected, "{pattern} {path}");
        }
        assert!(Pattern::new("/a/**/b").unwrap_err().to_string().contains("last segment"));
        assert!(Pattern::new("/a/b*").unwrap_err().to_string().contains("whole segment"));
    }

    #[test]
    fn stems_and_subtrees() {
        assert_eq!([stem("/a/*/c"), stem("/**"), stem("/a/b")], ["/a", "/", "/a/b"]);
        assert!(reaches_into("/*/b", "/x") && reaches_into("/**", "/x/y"));
        assert!(!reaches_into("/*", "/x/y") && !reaches_into("/a/**", "/b"));
    }
}
