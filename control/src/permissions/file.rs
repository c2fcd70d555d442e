//! Reading a permissions file. Every fault is reported with its line.

use super::{Permissions, Rule, USER, Who};
use ipnet::IpNet;
use serde::Deserialize;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::str::FromStr;
use tautline_identity::settings::{List, Parsed};
use tautline_identity::{SettingsError, files};
use tautline_protocol::key::PublicKey;
use tautline_protocol::path::{Path, segments};
use tautline_protocol::printable::Printable;
use tautline_protocol::rights::Rights;
use toml::Spanned;

const ROLES: [&str; 3] = ["edge", "broker", "relay"];

type Table<T> = BTreeMap<Spanned<String>, T>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    keys: Table<List<PublicKey>>,
    passwords: Table<String>,
    groups: Table<List<Who>>,
    advertise: Table<List<String>>,
    members: Table<List<Who>>,
    rule: Vec<Spanned<FileRule>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FileRule {
    path: Parsed<Path>,
    who: List<Who>,
    #[serde(default)]
    allow: List<Rights>,
    #[serde(default)]
    deny: List<Rights>,
}

impl FromStr for Who {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        Ok(match (text, text.strip_prefix("group:")) {
            ("anonymous", _) => Self::Anonymous,
            ("authenticated", _) => Self::Authenticated,
            ("everyone", _) => Self::Everyone,
            ("" | "*" | "group:", _) => {
                return Err(
                    "name a principal, `group:NAME`, `authenticated`, `anonymous` or `everyone`"
                        .into(),
                );
            }
            (_, Some(group)) => Self::Group(group.trim().into()),
            (name, None) => match mistyped_keyword(name) {
                Some(keyword) => {
                    return Err(format!("`{name}` would name nobody; did you mean `{keyword}`?"));
                }
                None => Self::Principal(name.into()),
            },
        })
    }
}

/// Taken as a principal, a slip such as `Everyone` would leave a denial without effect.
fn mistyped_keyword(name: &str) -> Option<&'static str> {
    let narrow = |c: char| {
        if ('！'..='～').contains(&c) { char::from((c as u32 - 0xfee0) as u8) } else { c }
    };
    let plain = name.chars().map(narrow).collect::<String>().to_lowercase();
    let word = plain.trim_matches(|c: char| !c.is_alphanumeric());
    let is_group =
        plain.starts_with("group:") || plain.starts_with("groups:") || plain.starts_with("group :");
    ["anonymous", "authenticated", "everyone"]
        .into_iter()
        .find(|&keyword| keyword == word)
        .or(is_group.then_some("group:NAME"))
}

/// An address or a network.
pub(super) fn network(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}

impl Permissions {
    pub fn from_file(path: &std::path::Path) -> Result<Self, SettingsError> {
        let permissions =
            Self::parse(&files::read_text(path)?).map_err(|cause| files::in_file(path, cause))?;
        permissions
            .doubts()
            .into_iter()
            .for_each(|doubt| tracing::warn!("{}", files::in_file(path, doubt)));
        Ok(permissions)
    }

    /// The first few names in rules that seem to stand for nobody. They are no faults, because
    /// taking out a key must always work, and groups can come from elsewhere.
    fn doubts(&self) -> Vec<String> {
        let groups: BTreeSet<_> = self.groups.values().flatten().map(String::as_str).collect();
        let holders: BTreeSet<_> = self.holders.values().chain(self.passwords.keys()).collect();
        // Bounded, so that a file with many groups from elsewhere still loads quickly.
        let meant = |name: &str| files::closest(name, groups.iter().copied().take(256));
        let doubt = |who: &Who| match who {
            Who::Principal(name) if check_key_name(name).is_ok() && !holders.contains(name) => {
                Some(match groups.contains(name.as_str()) {
                    true => {
                        format!("`{name}` has no key or password; did you mean `group:{name}`?")
                    }
                    false => format!("`{name}` has no key or password, so it names nobody"),
                })
            }
            Who::Group(name) if !groups.contains(name.as_str()) => meant(name).map(|meant| {
                format!("the group `{name}` is not in this file; did you mean `group:{meant}`?")
            }),
            _ => None,
        };
        let named = self.rules.iter().flat_map(|rule| rule.who.iter().map(|who| (rule.line, who)));
        named
            .filter_map(|(line, who)| Some(format!("line {line}: {}", Printable(&doubt(who)?))))
            .take(16)
            .collect()
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let file: File = files::parse_toml(text)?;
        let starts: Vec<_> = text.match_indices('\n').map(|(at, _)| at).collect();
        let line = |span: std::ops::Range<usize>| 1 + starts.partition_point(|&at| at < span.start);
        let fault = |span, cause: &str| format!("line {}: {}", line(span), Printable(cause));
        let mut permissions = Self::default();
        for (name, keys) in file.keys {
            permissions
                .add_holder(name.get_ref(), &keys.0)
                .map_err(|cause| fault(name.span(), &cause))?;
        }
        for (name, hash) in file.passwords {
            check_key_name(name.get_ref()).map_err(|cause| fault(name.span(), &cause))?;
            let fingerprint = PublicKey::from_bytes(&*tautline_protocol::key::derive(
                hash.as_bytes(),
                "password fingerprint",
            ));
            let fingerprint = fingerprint.filter(|_| crate::login::is_password_hash(&hash));
            let fingerprint = fingerprint.ok_or_else(|| {
                fault(name.span(), "that is not an Argon2 hash; `taut key password` makes one")
            })?;
            permissions.passwords.insert(name.into_inner(), (hash, fingerprint));
        }
        for (group, members) in file.groups {
            for member in members.0 {
                let Who::Principal(name) = member else {
                    return Err(fault(group.span(), "a group holds only principals"));
                };
                permissions.groups.entry(name).or_default().push(group.get_ref().clone());
            }
        }
        for (who, allowed) in file.advertise {
            if let Some(odd) =
                allowed.0.iter().find(|entry| network(entry).is_none() && !entry.contains('@'))
            {
                return Err(fault(
                    who.span(),
                    &format!("`{odd}` is not an address, a network or a Kerberos principal"),
                ));
            }
            permissions.advertise.push((
                who.get_ref().parse().map_err(|cause: String| fault(who.span(), &cause))?,
                allowed.0,
            ));
        }
        for (role, who) in file.members {
            if !ROLES.contains(&role.get_ref().as_str()) {
                return Err(fault(
                    role.span(),
                    &format!("unknown role `{}`; use edge, broker or relay", role.get_ref()),
                ));
            }
            permissions.members.insert(role.into_inner(), who.0);
        }
        for rule in file.rule {
            let span = rule.span();
            permissions.rules.push(
                check_rule(rule.into_inner(), line(span.clone()))
                    .map_err(|cause| fault(span, cause))?,
            );
        }
        Ok(permissions)
    }

    fn add_holder(&mut self, name: &str, keys: &[PublicKey]) -> Result<(), String> {
        check_key_name(name)?;
        match keys.iter().find_map(|&key| self.holders.insert(key, name.into())) {
            Some(other) => Err(format!("`{name}` has the same key as `{other}`")),
            None => Ok(()),
        }
    }
}

/// Keeps a key's holder from passing for a Kerberos or OIDC principal, or for a class of callers.
pub fn check_key_name(name: &str) -> Result<(), String> {
    let plain = name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
    match name.parse() {
        Ok(Who::Principal(_)) if plain => Ok(()),
        _ => Err(format!(
            "`{}` cannot name a key: use letters, digits, `-`, `_` and `.`, and no reserved word",
            Printable(name)
        )),
    }
}

fn check_rule(rule: FileRule, line: usize) -> Result<Rule, &'static str> {
    let [allow, deny] = [rule.allow, rule.deny]
        .map(|rights| rights.0.into_iter().fold(Rights::NONE, |all, right| all | right));
    if allow | deny == Rights::NONE {
        Err("the rule neither allows nor denies anything")
    } else if rule.who.0.is_empty() {
        Err("the rule is for nobody")
    } else if segments(&rule.path.0).any(|segment| {
        segment != USER && segment.contains('$') && segment.to_lowercase().contains("user")
    }) {
        Err("`$user` must be a whole segment, spelled just so")
    } else {
        Ok(Rule { line, path: rule.path.0.to_string(), who: rule.who.0, allow, deny })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_is_reported_with_its_line() {
        let key = tautline_protocol::key::SecretKey::generate().public();
        for (text, expected) in [
            (
                "\n[[rule]]\npath = \"/a\"\nwho = \"x\"\nallow = \"read\"",
                "line 5: unknown right `read`",
            ),
            (
                "[[rule]]\npath = \"/a/*\"\nwho = \"x\"\nallow = \"all\"",
                "line 2: `/a/*` is not a valid path",
            ),
            ("\n\n[[rule]]\npath = \"/a\"\nwho = \"x\"", "line 3: the rule neither"),
            (
                "[[rule]]\nwho = 'Everyone.'",
                "line 2: `Everyone.` would name nobody; did you mean `everyone`?",
            ),
            (
                "[[rule]]\nwho = ['ｅveryone']",
                "line 2: `ｅveryone` would name nobody; did you mean `everyone`?",
            ),
            ("[[rule]]\nwho = 'Group:a'", "line 2: `Group:a` would name nobody"),
            ("\nkeys\u{a0}= {}", "line 2: it has a no-break space"),
            ("```toml", "line 1: it has a Markdown fence"),
            (
                "[[rule]]\npath = \"/a/$USER\"\nwho = \"x\"\ndeny = \"all\"",
                "line 1: `$user` must be",
            ),
            ("[[rules]]", "line 1: unknown field `rules`"),
            (&format!("[keys]\n\"root@R\" = \"{key}\""), "line 2: `root@R` cannot name a key"),
            (&format!("[keys]\na = \"{key}\"\nb = \"{key}\""), "line 3: `b` has the same key"),
            ("[advertise]\na = \"10.0.0/8\"", "line 2: `10.0.0/8` is not an address"),
            ("[members]\nrouter = \"a\"", "line 2: unknown role"),
        ] {
            let message = Permissions::parse(text).unwrap_err();
            assert!(message.starts_with(expected), "{message}");
        }
    }
}
