//! A short name for what a permissions file means, by which replicas compare theirs.

use super::{Permissions, Who, file};
use std::collections::{BTreeMap, BTreeSet};
use tautline_protocol::key;
use tautline_protocol::rights::Rights;

impl Permissions {
    /// Comments, order, repeats and the way in which rules are split up make no difference. It is
    /// made with the replicas' `secret`, so nobody else can try a guess at the file against it.
    pub fn fingerprint(&self, secret: &[u8]) -> String {
        let mut material = secret.to_vec();
        for fact in self.facts() {
            for word in fact {
                material.extend((word.len() as u64).to_le_bytes());
                material.extend(word.as_bytes());
            }
        }
        let digest = key::derive(&zeroize::Zeroizing::new(material), "permissions fingerprint");
        digest[..6].iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// All that the file says, as its smallest statements: a kind, a subject and an object.
    fn facts(&self) -> BTreeSet<[String; 3]> {
        let mut facts = BTreeSet::new();
        let mut add = |kind: &str, subject: &str, object: &str| {
            facts.insert([kind, subject, object].map(String::from));
        };
        for (key, name) in &self.holders {
            add("key", name, &key.to_string());
        }
        for (name, (hash, _)) in &self.passwords {
            add("password", name, hash);
        }
        for (name, groups) in &self.groups {
            for group in groups {
                add("group", name, group);
            }
        }
        for (who, entries) in &self.advertise {
            for entry in entries {
                let network = file::network(entry).map(|network| network.trunc().to_string());
                add("advertise", &who.to_string(), network.as_ref().unwrap_or(entry));
            }
        }
        for (role, members) in &self.members {
            for who in members {
                add("member", &who.to_string(), role);
            }
        }
        for ((path, who, right), is_denied) in self.verdicts() {
            let verdict = if is_denied { "deny" } else { "allow" };
            add(&format!("{verdict} {right}"), &who.to_string(), path);
        }
        facts
    }

    /// For each path, party and right that a rule names, whether any rule denies it.
    fn verdicts(&self) -> BTreeMap<(&str, &Who, &str), bool> {
        let mut verdicts = BTreeMap::new();
        for rule in &self.rules {
            for (name, right) in Rights::NAMED {
                if !(rule.allow | rule.deny).any_of(right) {
                    continue;
                }
                for who in &rule.who {
                    *verdicts.entry((&*rule.path, who, name)).or_default() |=
                        rule.deny.any_of(right);
                }
            }
        }
        verdicts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_change_of_meaning_or_of_the_secret_changes_it() {
        let of = |text: &str| Permissions::parse(text).unwrap().fingerprint(b"secret");
        let file = "groups.g = ['a', 'b']\nmembers.edge = 'a'\nadvertise.a = '10.0.0.1'\n\
                    rule = [{ path = '/x', who = ['a', 'group:g'], allow = ['list', 'write'] }]";
        let same = "# note\nadvertise.a = '10.0.0.1/32'\nmembers.edge = ['a', 'a']\ngroups.g = 'b, a'\n\
                    rule = [{ path = '/x', who = 'group:g', allow = 'write, list' },\
                    { path = '/x', who = 'a', allow = 'write' }, { path = '/x', who = 'a', allow = 'list' }]";
        assert_eq!(of(file), of(same));
        for (old, new) in [
            ("'b'", "'c'"),
            ("edge", "relay"),
            ("0.1", "0.2"),
            ("/x", "/y"),
            ("group:g", "g"),
            ("allow", "deny"),
            ("write", "subscribe"),
        ] {
            assert_ne!(of(file), of(&file.replace(old, new)), "{old}");
        }
        assert_ne!(of(file), Permissions::parse(file).unwrap().fingerprint(b"other"));
    }
}
