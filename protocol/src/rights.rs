//! What one principal may do, and where.

use crate::message::control::Rule;
use crate::path::{ancestors, is_within};
use std::collections::BTreeMap;
use std::ops::{BitAnd, BitOr, Not};

/// A set of rights. The bits are those on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rights(u32);

impl Rights {
    pub const NONE: Self = Self(0);
    pub const SUBSCRIBE: Self = Self(1);
    pub const WRITE: Self = Self(2);
    pub const LIST: Self = Self(4);
    pub const PUBLISH: Self = Self(8);
    pub const PUBLISH_DEFAULT: Self = Self(16);
    pub const ALL: Self = Self(31);

    /// Each right under its name in a permissions file.
    pub const NAMED: [(&'static str, Self); 5] = [
        ("subscribe", Self::SUBSCRIBE),
        ("write", Self::WRITE),
        ("list", Self::LIST),
        ("publish", Self::PUBLISH),
        ("publish-default", Self::PUBLISH_DEFAULT),
    ];

    /// Whether the two have a right in common.
    pub fn any_of(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

impl std::str::FromStr for Rights {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let known =
            Self::NAMED.into_iter().chain([("all", Self::ALL)]).find(|(name, _)| *name == text);
        known.map(|(_, rights)| rights).ok_or_else(|| {
            let names = Self::NAMED.map(|(name, _)| name).join(", ");
            format!("unknown right `{}`; use {names} or all", crate::printable::Printable(text))
        })
    }
}

impl BitOr for Rights {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Rights {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Not for Rights {
    type Output = Self;
    fn not(self) -> Self {
        Self(!self.0 & Self::ALL.0)
    }
}

/// Rights by subtree. The deepest entry at or above a path decides; with none there are no rights.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Access(BTreeMap<String, Rights>);

impl Access {
    /// All rights, everywhere.
    pub fn unrestricted() -> Self {
        [("/".to_owned(), Rights::ALL)].into_iter().collect()
    }

    pub fn at(&self, path: &str) -> Rights {
        // Few entries are the rule, and scanning them beats a look-up for each parent.
        if self.0.len() <= 8 {
            let deepest = self.0.iter().rev().find(|(root, _)| is_within(path, root));
            return deepest.map_or(Rights::NONE, |(_, &rights)| rights);
        }
        ancestors(path).find_map(|parent| self.0.get(parent).copied()).unwrap_or_default()
    }

    pub fn allows(&self, path: &str, any_of: Rights) -> bool {
        self.at(path).any_of(any_of)
    }

    /// Whether there is such a right at `root` or anywhere below it.
    pub fn allows_within(&self, root: &str, any_of: Rights) -> bool {
        self.allows(root, any_of)
            || self.entries().any(|(path, rights)| rights.any_of(any_of) && is_within(path, root))
    }

    /// At each path, what `merge` makes of the two sets of rights there.
    pub fn combine(&self, other: &Self, merge: impl Fn(Rights, Rights) -> Rights) -> Self {
        let roots = self.0.keys().chain(other.0.keys());
        roots.map(|root| (root.clone(), merge(self.at(root), other.at(root)))).collect()
    }

    /// Without the rights that are not in `kept`.
    pub fn only(&self, kept: Rights) -> Self {
        self.combine(&Self::default(), |rights, _| rights & kept)
    }

    /// The roots of the subtrees, parents first, each with its rights.
    pub fn entries(&self) -> impl Iterator<Item = (&str, Rights)> {
        self.0.iter().map(|(root, &rights)| (root.as_str(), rights))
    }

    pub fn to_rules(&self) -> Vec<Rule> {
        self.entries().map(|(path, rights)| Rule { path: path.into(), rights: rights.0 }).collect()
    }

    pub fn from_rules(rules: &[Rule]) -> Self {
        rules.iter().map(|rule| (rule.path.clone(), Rights(rule.rights))).collect()
    }
}

impl FromIterator<(String, Rights)> for Access {
    /// Leaves out the entries that only repeat what they inherit.
    fn from_iter<I: IntoIterator<Item = (String, Rights)>>(entries: I) -> Self {
        let mut access = Self::default();
        for (root, rights) in entries.into_iter().collect::<BTreeMap<_, _>>() {
            if access.at(&root) != rights {
                access.0.insert(root, rights);
            }
        }
        access
    }
}
