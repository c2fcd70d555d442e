//! A compact, ordered map from paths to 32-bit values, for tens of millions of names.
//!
//! Parents are not stored: they exist while something sorts below them. Walks keep their place as
//! a key, so they can pause and go on after the map has changed.

use crate::path::segments;
use crate::pattern::{is_exact, stem};
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

const LEAF_ENTRIES: usize = 128;

/// Sorted leaves of packed keys: about 14 bytes a name beside its text, with no allocation of its own.
pub struct PathMap {
    /// Each leaf under the lowest key that it may hold. The first is under the empty key.
    leaves: BTreeMap<Box<str>, Leaf>,
    len: usize,
}

#[derive(Default)]
struct Leaf {
    /// The keys, in the order of their insertion.
    text: String,
    /// Sorted by key.
    entries: Vec<Entry>,
}

#[derive(Clone, Copy)]
struct Entry {
    /// The key's offset in the leaf's text, above 13 bits of length.
    span: u32,
    value: u32,
}

// A leaf is split when full, so no key starts beyond this.
const _: () = assert!((LEAF_ENTRIES - 1) * crate::limits::PATH_BYTES < 1 << 19);

impl Entry {
    fn range(self) -> std::ops::Range<usize> {
        let start = (self.span >> 13) as usize;
        start..start + (self.span & 0x1fff) as usize
    }
}

impl Leaf {
    fn key(&self, entry: Entry) -> &str {
        &self.text[entry.range()]
    }

    fn search(&self, key: &str) -> Result<usize, usize> {
        self.entries.binary_search_by(|e| self.text.as_bytes()[e.range()].cmp(key.as_bytes()))
    }

    fn insert(&mut self, at: usize, key: &str, value: u32) {
        // Doubling would waste a quarter of the map on average.
        if self.text.capacity() - self.text.len() < key.len() {
            self.text.reserve_exact(key.len() + self.text.len() / 4);
        }
        if self.entries.len() == self.entries.capacity() {
            self.entries.reserve_exact(32);
        }
        let span = (self.text.len() << 13 | key.len()) as u32;
        self.text.push_str(key);
        self.entries.insert(at, Entry { span, value });
    }

    fn remove(&mut self, at: usize) -> u32 {
        let gone = self.entries.remove(at);
        self.text.replace_range(gone.range(), "");
        for entry in self.entries.iter_mut().filter(|entry| entry.span > gone.span) {
            entry.span -= (gone.range().len() as u32) << 13;
        }
        if self.entries.len() * 4 < self.entries.capacity() {
            self.entries.shrink_to_fit();
            self.text.shrink_to_fit();
        }
        gone.value
    }

    fn repack(&self, entries: &[Entry]) -> Self {
        let mut leaf = Self {
            text: String::with_capacity(entries.iter().map(|e| e.range().len()).sum()),
            entries: Vec::with_capacity(entries.len()),
        };
        for (at, &entry) in entries.iter().enumerate() {
            leaf.insert(at, self.key(entry), entry.value);
        }
        leaf
    }
}

impl Default for PathMap {
    fn default() -> Self {
        Self { leaves: BTreeMap::from([("".into(), Leaf::default())]), len: 0 }
    }
}

impl PathMap {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn leaf(&self, key: &str) -> &Leaf {
        let mut below = self.leaves.range::<str, _>((Unbounded, Included(key)));
        below.next_back().expect("the first leaf is never removed").1
    }

    pub fn get(&self, key: &str) -> Option<u32> {
        let leaf = self.leaf(key);
        leaf.search(key).ok().map(|at| leaf.entries[at].value)
    }

    /// Replaces the value of a valid path with what `change` makes of it. `None` stands for no entry.
    pub fn update(&mut self, key: &str, change: impl FnOnce(Option<u32>) -> Option<u32>) {
        assert!(key.len() <= crate::limits::PATH_BYTES);
        let mut below = self.leaves.range_mut::<str, _>((Unbounded, Included(key)));
        let (bound, leaf) = below.next_back().expect("the first leaf is never removed");
        let place = leaf.search(key);
        match (place, change(place.ok().map(|at| leaf.entries[at].value))) {
            (Err(_), None) => {}
            (Ok(at), Some(value)) => leaf.entries[at].value = value,
            (Ok(at), None) => {
                leaf.remove(at);
                self.len -= 1;
                if leaf.entries.is_empty() && !bound.is_empty() {
                    let bound = bound.clone();
                    self.leaves.remove(&bound);
                }
            }
            (Err(at), Some(value)) => {
                leaf.insert(at, key, value);
                self.len += 1;
                if leaf.entries.len() == LEAF_ENTRIES {
                    let (low, high) = leaf.entries.split_at(LEAF_ENTRIES / 2);
                    let (low, high) = (leaf.repack(low), leaf.repack(high));
                    *leaf = low;
                    self.leaves.insert(high.key(high.entries[0]).into(), high);
                }
            }
        }
    }

    /// The entries from `start` on, in byte order.
    pub fn from(&self, start: &str) -> impl Iterator<Item = (&str, u32)> + use<'_> {
        let first = self.leaf(start);
        let skip = first.search(start).unwrap_or_else(|at| at);
        let later = self.leaves.range::<str, _>((Excluded(start), Unbounded));
        std::iter::once((first, skip))
            .chain(later.map(|(_, leaf)| (leaf, 0)))
            .flat_map(|(leaf, skip)| leaf.entries[skip..].iter().map(|&e| (leaf.key(e), e.value)))
    }
}

/// A walk over the keys that match a pattern. It jumps over subtrees that cannot match.
pub struct Walk {
    pattern: Box<str>,
    /// The lowest key not yet looked at, or `None` at the end.
    next: Option<String>,
}

/// What a walk does after showing a key to its visitor.
pub enum Then {
    Continue,
    /// Return to the caller, who may go on later.
    Pause,
    /// Go on from this later key.
    Seek(String),
}

impl Walk {
    pub fn new(pattern: &str) -> Self {
        Self { pattern: pattern.into(), next: Some(stem(pattern).to_owned()) }
    }

    pub fn is_done(&self) -> bool {
        self.next.is_none()
    }

    /// Looks at up to `budget` keys, and shows the matching ones to `visit`.
    pub fn advance(
        &mut self,
        map: &PathMap,
        mut budget: usize,
        mut visit: impl FnMut(&str, u32) -> Then,
    ) {
        'seek: while let Some(start) = self.next.take() {
            for (key, value) in map.from(&start) {
                if budget == 0 {
                    self.next = Some(key.to_owned());
                    return;
                }
                budget -= 1;
                let then = match compare(&self.pattern, key) {
                    Verdict::Match => visit(key, value),
                    Verdict::Miss => Then::Continue,
                    Verdict::SkipTo(later) => Then::Seek(later),
                    Verdict::End => return,
                };
                match then {
                    Then::Continue => {}
                    Then::Pause => return self.next = Some(format!("{key}\0")),
                    Then::Seek(later) => {
                        self.next = Some(later);
                        continue 'seek;
                    }
                }
            }
        }
    }
}

/// The lowest key after everything below `path`: `0` is the character after `/`.
pub fn past_subtree(path: &str) -> String {
    format!("{path}0")
}

enum Verdict {
    Match,
    Miss,
    SkipTo(String),
    End,
}

fn compare(pattern: &str, key: &str) -> Verdict {
    if is_exact(pattern) {
        return if pattern == key { Verdict::Match } else { Verdict::End };
    }
    let (mut have, mut matched) = (segments(key), 0);
    let mut wild = false;
    for want in segments(pattern) {
        let Some(segment) = have.next() else { return Verdict::Miss };
        if want == "**" {
            return Verdict::Match;
        }
        wild |= want == "*";
        if want != "*" && want != segment {
            // Keys such as `/a-b` sort between `/a` and `/a/x`, so there are two places to try.
            let parent = &key[..matched];
            return match [format!("{parent}/{want}"), format!("{parent}/{want}/")] {
                [own, _] if key < own.as_str() => Verdict::SkipTo(own),
                [_, below] if key < below.as_str() => Verdict::SkipTo(below),
                _ if wild => Verdict::SkipTo(past_subtree(parent)),
                _ => Verdict::End,
            };
        }
        matched += 1 + segment.len();
    }
    match have.next() {
        None => Verdict::Match,
        Some(_) => Verdict::SkipTo(past_subtree(&key[..matched])),
    }
}
