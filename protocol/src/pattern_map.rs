//! A map keyed by patterns that finds those matching a path, at a cost independent of their number.

use crate::path::segments;
use crate::pattern::{Pattern, is_exact};
use ahash::AHashMap;
use std::ops::ControlFlow::{self, Break, Continue};

/// Plain paths sit in one hash table; only wildcards pay for a tree.
pub struct PatternMap<V> {
    exact: AHashMap<Pattern, V>,
    wild: Node<V>,
}

struct Node<V> {
    value: Option<V>,
    /// Boxed, since a table for one child has room for four.
    children: AHashMap<Box<str>, Box<Node<V>>>,
}

impl<V> Default for PatternMap<V> {
    fn default() -> Self {
        Self { exact: AHashMap::new(), wild: Node::default() }
    }
}

impl<V> Default for Node<V> {
    fn default() -> Self {
        Self { value: None, children: AHashMap::new() }
    }
}

impl<V> PatternMap<V> {
    pub fn get_mut(&mut self, pattern: &str) -> Option<&mut V> {
        if is_exact(pattern) {
            return self.exact.get_mut(pattern);
        }
        segments(pattern)
            .try_fold(&mut self.wild, |node, s| node.children.get_mut(s).map(Box::as_mut))?
            .value
            .as_mut()
    }

    pub fn get_or_insert_with(&mut self, pattern: &Pattern, make: impl FnOnce() -> V) -> &mut V {
        if is_exact(pattern) {
            return self.exact.entry(pattern.clone()).or_insert_with(make);
        }
        segments(pattern)
            .fold(&mut self.wild, |node, s| node.children.entry(s.into()).or_default())
            .value
            .get_or_insert_with(make)
    }

    pub fn remove(&mut self, pattern: &str) -> Option<V> {
        if is_exact(pattern) {
            self.exact.remove(pattern)
        } else {
            self.wild.remove(segments(pattern))
        }
    }

    /// Visits the value of every pattern that matches `path`.
    pub fn matching<'a>(&'a self, path: &str, mut visit: impl FnMut(&'a V)) {
        self.exact.get(path).into_iter().for_each(&mut visit);
        if !self.wild.children.is_empty() {
            let _ = self.wild.matching(segments(path), &mut |value| (visit(value), Continue(())).1);
        }
    }

    /// Whether any pattern matches `path`. It stops at the first.
    pub fn covers(&self, path: &str) -> bool {
        self.exact.contains_key(path)
            || self.wild.matching(segments(path), &mut |_| Break(())).is_break()
    }

    /// Visits every value.
    pub fn for_each(&self, mut visit: impl FnMut(&V)) {
        self.exact.values().for_each(&mut visit);
        let mut nodes = vec![&self.wild];
        while let Some(node) = nodes.pop() {
            node.value.iter().for_each(&mut visit);
            nodes.extend(node.children.values().map(Box::as_ref));
        }
    }

    /// The entries that have no wildcard.
    pub fn exact(&self) -> impl Iterator<Item = (&Pattern, &V)> {
        self.exact.iter()
    }
}

impl<V> Node<V> {
    fn remove<'p>(&mut self, mut rest: impl Iterator<Item = &'p str>) -> Option<V> {
        let Some(segment) = rest.next() else { return self.value.take() };
        let child = self.children.get_mut(segment)?;
        let removed = child.remove(rest);
        if child.value.is_none() && child.children.is_empty() {
            self.children.remove(segment);
        }
        removed
    }

    fn matching<'a, 'p>(
        &'a self,
        mut rest: impl Iterator<Item = &'p str> + Clone,
        visit: &mut impl FnMut(&'a V) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let Some(segment) = rest.next() else { return self.value.iter().try_for_each(visit) };
        if let Some(any_depth) = self.children.get("**") {
            any_depth.value.iter().try_for_each(&mut *visit)?;
        }
        let mut children = [segment, "*"].into_iter().filter_map(|key| self.children.get(key));
        children.try_for_each(|child| child.matching(rest.clone(), visit))
    }
}
