//! A compact, ordered map from paths to 32-bit values, for tens of millions of names.
//!
//! Parents are not stored: they exist while something sorts below them. Walks keep their place as
//! a key, so they can pause and go on after the map has changed.

use crate::path::segments;
use crate::pattern::{is_exact, stem};
use std::cmp::Ordering;

const LEAF_ENTRIES: usize = 128;
/// Tiny in a debug build, so that tests split and remove branches too.
const BRANCH_LEAVES: usize = if cfg!(debug_assertions) { 4 } else { 256 };

/// Sorted leaves of packed keys: about 14 bytes a name beside its text, with no allocation of its own.
///
/// It is a tree of three levels, each searched by bisection, which takes the fewest comparisons.
pub struct PathMap {
    branches: Vec<Bounded<Vec<Bounded<Leaf>>>>,
    len: usize,
}

/// A node under the lowest key that it may hold. The first of its siblings also takes lower keys.
#[derive(Default)]
struct Bounded<T> {
    bound: Box<str>,
    node: T,
}

/// The node that holds `key`.
#[inline]
fn place<T>(nodes: &[Bounded<T>], key: &str) -> usize {
    bisect(&nodes[1..], key, |later| later.bound.as_bytes())
        .map_or_else(|before| before, |at| at + 1)
}

/// A binary search that compares words in line, and skips the prefix that the candidates on both
/// sides are known to share with `key`. Neighbouring paths share most of their text.
#[inline(always)]
fn bisect<'a, T>(
    items: &'a [T],
    key: &str,
    text: impl Fn(&'a T) -> &'a [u8],
) -> Result<usize, usize> {
    let (key, mut low, mut high, mut shared) = (key.as_bytes(), 0, items.len(), [0; 2]);
    while low < high {
        let middle = low + (high - low) / 2;
        let (other, mut at) = (text(&items[middle]), shared[0].min(shared[1]));
        let order = loop {
            match (other[at..].first_chunk::<8>(), key[at..].first_chunk::<8>()) {
                (Some(a), Some(b)) if a == b => at += 8,
                (Some(a), Some(b)) => break u64::from_be_bytes(*a).cmp(&u64::from_be_bytes(*b)),
                _ => break other[at..].iter().cmp(&key[at..]),
            }
        };
        match order {
            Ordering::Less => (low, shared[0]) = (middle + 1, at),
            Ordering::Greater => (high, shared[1]) = (middle, at),
            Ordering::Equal => return Ok(middle),
        }
    }
    Err(low)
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
        bisect(&self.entries, key, |entry| &self.text.as_bytes()[entry.range()])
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
        Self {
            branches: vec![Bounded { bound: "".into(), node: vec![Bounded::default()] }],
            len: 0,
        }
    }
}

impl PathMap {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The branch and the leaf that hold `key`.
    fn locate(&self, key: &str) -> (usize, usize) {
        let branch = place(&self.branches, key);
        (branch, place(&self.branches[branch].node, key))
    }

    pub fn get(&self, key: &str) -> Option<u32> {
        let (branch, leaf) = self.locate(key);
        let leaf = &self.branches[branch].node[leaf].node;
        leaf.search(key).ok().map(|at| leaf.entries[at].value)
    }

    /// Replaces the value of a valid path with what `change` makes of it. `None` stands for no entry.
    pub fn update(&mut self, key: &str, change: impl FnOnce(Option<u32>) -> Option<u32>) {
        assert!(key.len() <= crate::limits::PATH_BYTES);
        let (branch, nth) = self.locate(key);
        let leaf = &mut self.branches[branch].node[nth].node;
        let place = leaf.search(key);
        match (place, change(place.ok().map(|at| leaf.entries[at].value))) {
            (Err(_), None) => {}
            (Ok(at), Some(value)) => leaf.entries[at].value = value,
            (Ok(at), None) => {
                leaf.remove(at);
                self.len -= 1;
                if leaf.entries.is_empty() && self.len > 0 {
                    self.remove_leaf(branch, nth);
                }
            }
            (Err(at), Some(value)) => {
                leaf.insert(at, key, value);
                self.len += 1;
                if leaf.entries.len() == LEAF_ENTRIES {
                    self.split(branch, nth);
                }
            }
        }
    }

    fn remove_leaf(&mut self, branch: usize, nth: usize) {
        self.branches[branch].node.remove(nth);
        if self.branches[branch].node.is_empty() {
            self.branches.remove(branch);
        }
    }

    fn split(&mut self, branch: usize, nth: usize) {
        let leaves = &mut self.branches[branch].node;
        let leaf = &mut leaves[nth].node;
        let (low, high) = leaf.entries.split_at(LEAF_ENTRIES / 2);
        let (low, high) = (leaf.repack(low), leaf.repack(high));
        *leaf = low;
        leaves.insert(nth + 1, Bounded { bound: high.key(high.entries[0]).into(), node: high });
        if leaves.len() == BRANCH_LEAVES {
            let high = leaves.split_off(BRANCH_LEAVES / 2);
            self.branches.insert(branch + 1, Bounded { bound: high[0].bound.clone(), node: high });
        }
    }

    /// The entries from `start` on, in byte order.
    pub fn from(&self, start: &str) -> impl Iterator<Item = (&str, u32)> + use<'_> {
        let (branch, nth) = self.locate(start);
        let siblings = &self.branches[branch].node;
        let first = &siblings[nth].node;
        let later = siblings[nth + 1..]
            .iter()
            .chain(self.branches[branch + 1..].iter().flat_map(|branch| &branch.node));
        std::iter::once((first, first.search(start).unwrap_or_else(|at| at)))
            .chain(later.map(|leaf| (&leaf.node, 0)))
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

    /// Looks at up to `budget` keys, shows the matching ones to `visit`, and says how many it looked at.
    pub fn advance(
        &mut self,
        map: &PathMap,
        budget: usize,
        mut visit: impl FnMut(&str, u32) -> Then,
    ) -> usize {
        let mut looked = 0;
        'seek: while let Some(start) = self.next.take() {
            for (key, value) in map.from(&start) {
                if looked == budget {
                    self.next = Some(key.to_owned());
                    break 'seek;
                }
                looked += 1;
                let then = match compare(&self.pattern, key) {
                    Verdict::Match => visit(key, value),
                    Verdict::Miss => Then::Continue,
                    Verdict::SkipTo(later) => Then::Seek(later),
                    Verdict::End => break 'seek,
                };
                match then {
                    Then::Continue => {}
                    Then::Pause => {
                        self.next = Some(format!("{key}\0"));
                        break 'seek;
                    }
                    Then::Seek(later) => {
                        self.next = Some(later);
                        continue 'seek;
                    }
                }
            }
        }
        looked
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
