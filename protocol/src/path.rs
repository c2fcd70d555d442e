//! Paths: the names of values.

use crate::limits::{PATH_BYTES, PATH_DEPTH};
use crate::printable::{Printable, is_unprintable};
use std::{borrow::Borrow, fmt, ops::Deref, str::FromStr, sync::Arc};

/// The name of a value, such as `/market/venue3/bid`. Cheap to clone.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path(pub(crate) Arc<str>);

/// Why some text is not a path or a pattern.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("`{text}` is not a valid path: {cause}")]
pub struct PathError {
    text: String,
    cause: String,
}

impl Path {
    /// Checks `text` against the rules for paths.
    pub fn new(text: &str) -> Result<Self, PathError> {
        check(text, false).map(|()| Self(text.into()))
    }

    /// Whether the two are clones of one, which is quicker to tell than whether they are equal.
    #[doc(hidden)]
    #[inline]
    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// The path as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

const SLASH: u8 = 1;
/// A byte that calls for a closer look at its path.
const UNUSUAL: u8 = 2;
const CLASSES: [u8; 256] = {
    let (mut classes, mut byte) = ([UNUSUAL; 256], b'!');
    while byte <= b'~' {
        classes[byte as usize] = match byte {
            b'/' => SLASH,
            b'*' | b'|' => UNUSUAL,
            _ => 0,
        };
        byte += 1;
    }
    classes
};

/// Checks a path or, with `wildcards`, a pattern.
pub fn check(text: &str, wildcards: bool) -> Result<(), PathError> {
    let refuse =
        |cause: &str| Err(PathError { text: Printable(text).to_string(), cause: cause.to_owned() });
    if text.len() > PATH_BYTES {
        return refuse(&format!("it has {} bytes, and the limit is {PATH_BYTES}", text.len()));
    }
    if !text.starts_with('/') {
        return refuse("it must start with `/`");
    }
    if text == "/" {
        return Ok(());
    }
    let (mut depth, mut classes, mut doubled, mut previous) = (0, 0, 0, 0);
    for &byte in text.as_bytes() {
        let class = CLASSES[usize::from(byte)];
        depth += usize::from(class & SLASH);
        (classes, doubled, previous) = (classes | class, doubled | class & previous, class);
    }
    if doubled & SLASH != 0 {
        return refuse("it has an empty segment (`//`)");
    }
    if previous == SLASH {
        return refuse("it must not end with `/`");
    }
    if depth > PATH_DEPTH {
        return refuse(&format!("it has {depth} segments, and the limit is {PATH_DEPTH}"));
    }
    if classes & UNUSUAL == 0 {
        return Ok(());
    }
    if text.contains(is_unprintable) {
        return refuse("it holds a control character");
    }
    if text.contains('|') {
        return refuse("it holds `|`, which separates the fields of a line");
    }
    if text.ends_with(char::is_whitespace) {
        return refuse("it ends with white space");
    }
    for (i, segment) in segments(text).enumerate() {
        match segment {
            _ if !segment.contains('*') => {}
            _ if !wildcards => return refuse("`*` is for patterns, and this must name one value"),
            "*" => {}
            "**" if i + 1 == depth => {}
            "**" => return refuse("`**` can only be the last segment"),
            _ => return refuse("`*` must be a whole segment"),
        }
    }
    Ok(())
}

/// The segments of a valid path or pattern. The root has none.
pub fn segments(path: &str) -> impl Iterator<Item = &str> + Clone {
    path.split('/').filter(|segment| !segment.is_empty())
}

/// Whether `path` is `root` or lies below it.
pub fn is_within(path: &str, root: &str) -> bool {
    root == "/" || path.strip_prefix(root).is_some_and(|r| r.is_empty() || r.starts_with('/'))
}

/// A valid path, then each of its parents up to the root.
pub fn ancestors(path: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(path), |path| match path.rfind('/') {
        _ if path.len() <= 1 => None,
        at => Some(&path[..at?.max(1)]),
    })
}

/// Lets a checked `Arc<str>` newtype be read, shown, parsed and looked up as text.
macro_rules! text_traits {
    ($name:ident) => {
        impl Deref for $name {
            type Target = str;
            fn deref(&self) -> &str {
                &self.0
            }
        }
        impl AsRef<str> for $name {
            fn as_ref(&self) -> &str {
                &self.0
            }
        }
        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }
        impl FromStr for $name {
            type Err = PathError;
            fn from_str(text: &str) -> Result<Self, PathError> {
                Self::new(text)
            }
        }
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Debug::fmt(&*self.0, f)
            }
        }
    };
}
pub(crate) use text_traits;
text_traits!(Path);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refusals_name_the_cause() {
        let long = format!("/{}", "x".repeat(PATH_BYTES));
        let deep = "/x".repeat(PATH_DEPTH + 1);
        for (text, cause) in [
            ("", "start with"),
            ("a/b", "start with"),
            ("/a//b", "empty segment"),
            ("/a/", "must not end"),
            ("/a|b", "`|`"),
            ("/a\nb", "control character"),
            ("/a ", "white space"),
            ("/a/*", "for patterns"),
            (&long, "limit is 4096"),
            (&deep, "limit is 128"),
        ] {
            let message = Path::new(text).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
        for text in ["/", "/a b/é", &long[..PATH_BYTES], &deep[2..]] {
            assert_eq!(Path::new(text).unwrap().as_str(), text);
        }
    }

    #[test]
    fn a_subtree_ends_at_a_segment_boundary() {
        assert!(is_within("/a/b", "/a") && is_within("/a", "/a") && is_within("/a", "/"));
        assert!(!is_within("/ab", "/a") && !is_within("/", "/a"));
        assert_eq!(ancestors("/a/b").collect::<Vec<_>>(), ["/a/b", "/a", "/"]);
    }
}
