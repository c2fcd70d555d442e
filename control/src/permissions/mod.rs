//! Who may do what, and where.
//!
//! For each right, the deepest rule that names it and applies to the caller decides. At one depth
//! a denial wins. With no such rule the answer is no.

mod file;
mod fingerprint;

pub use file::check_key_name;

use ahash::AHashMap;
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::net::IpAddr;
use std::time::SystemTime;
use tautline_protocol::handshake::{Identity, UnknownGroups};
use tautline_protocol::key::PublicKey;
use tautline_protocol::message::hello::Mechanism;
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::path::{self, ancestors, is_within};
use tautline_protocol::printable::is_unprintable;
use tautline_protocol::rights::{Access, Rights};

/// The segment of a rule's path that stands for the caller's name.
const USER: &str = "$user";

/// A client whose credential has been checked.
#[derive(Clone, Debug)]
pub struct Caller {
    /// Empty for an anonymous client.
    pub principal: String,
    /// From its token or from the system. The file can add more.
    pub groups: Vec<String>,
    pub unknown_groups: Option<UnknownGroups>,
    pub expires: Option<SystemTime>,
    pub mechanism: Mechanism,
    pub key: Option<PublicKey>,
}

impl Caller {
    pub fn new(identity: Identity, mechanism: Mechanism, key: Option<PublicKey>) -> Self {
        let Identity { principal, groups, unknown_groups, expires } = identity;
        let unknown_groups = unknown_groups.map(|unknown| *unknown);
        Self { principal, groups, unknown_groups, expires, mechanism, key }
    }

    /// Refuses something that one of its unknown groups might have allowed, and says so.
    pub fn deny(&self, reason: impl Display) -> Refusal {
        match &self.unknown_groups {
            Some(unknown) => Refusal::new(
                Code::Denied,
                format!("{reason}, and its groups are not known: {}", unknown.reason),
            ),
            None => Refusal::new(Code::Denied, reason),
        }
    }
}

/// A checked permissions file.
#[derive(Debug, Default)]
pub struct Permissions {
    holders: AHashMap<PublicKey, String>,
    /// Each hash with its fingerprint, which stands where a key would in a [`Caller`].
    passwords: AHashMap<String, (String, PublicKey)>,
    /// The groups of each principal.
    groups: AHashMap<String, Vec<String>>,
    advertise: Vec<(Who, Vec<String>)>,
    /// Who may serve in each role.
    members: BTreeMap<String, Vec<Who>>,
    rules: Vec<Rule>,
}

#[derive(Debug)]
pub struct Rule {
    pub line: usize,
    pub path: String,
    who: Vec<Who>,
    allow: Rights,
    deny: Rights,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Who {
    Anonymous,
    Authenticated,
    Everyone,
    Group(String),
    Principal(String),
}

impl Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Anonymous => f.write_str("anonymous"),
            Self::Authenticated => f.write_str("authenticated"),
            Self::Everyone => f.write_str("everyone"),
            Self::Group(group) => write!(f, "group:{group}"),
            Self::Principal(name) => f.write_str(name),
        }
    }
}

impl Permissions {
    /// The name under which a key is listed.
    pub fn holder_of(&self, key: Option<PublicKey>) -> Result<&str, Refusal> {
        key.and_then(|key| self.holders.get(&key)).map(String::as_str).ok_or_else(|| {
            let key = key.map(|key| key.to_string()).unwrap_or_default();
            Refusal::new(
                Code::Unauthenticated,
                format!("the key {key} is not in the permissions file"),
            )
        })
    }

    pub fn password_of(&self, user: &str) -> Option<&(String, PublicKey)> {
        self.passwords.get(user)
    }

    pub fn admit_anonymous(&self) -> Result<(), Refusal> {
        let open = |rule: &Rule| {
            rule.allow != Rights::NONE
                && rule.who.iter().any(|who| matches!(who, Who::Anonymous | Who::Everyone))
        };
        let reason = "the control plane admits no anonymous clients; give this one an identity";
        if self.rules.iter().any(open) {
            Ok(())
        } else {
            Err(Refusal::new(Code::Unauthenticated, reason))
        }
    }

    /// What a caller may do. It is an error if the file does not admit it.
    pub fn access(&self, caller: &Caller) -> Result<Access, Refusal> {
        match caller.mechanism {
            Mechanism::Anonymous => self.admit_anonymous()?,
            Mechanism::Password
                if self.password_of(&caller.principal).map(|&(_, fingerprint)| fingerprint)
                    != caller.key =>
            {
                return Err(Refusal::new(
                    Code::Unauthenticated,
                    "the password has been changed or withdrawn",
                ));
            }
            Mechanism::Key if self.holder_of(caller.key)? != caller.principal => {
                return Err(Refusal::new(Code::Unauthenticated, "the key now has another name"));
            }
            _ => {}
        }
        self.check_groups(caller)?;
        let mut stated: BTreeMap<String, (Rights, Rights)> = BTreeMap::new();
        for (root, rule) in self.applicable(caller) {
            let (allow, deny) = stated.entry(root).or_default();
            *allow = *allow | rule.allow;
            *deny = *deny | rule.deny;
        }
        // A parent sorts before its children.
        let mut rights: BTreeMap<String, Rights> = BTreeMap::new();
        for (root, (allow, deny)) in stated {
            let inherited =
                ancestors(&root).find_map(|parent| rights.get(parent).copied()).unwrap_or_default();
            rights.insert(root, (inherited | allow) & !deny);
        }
        Ok(rights.into_iter().collect())
    }

    /// Refuses a caller to whom a rule may apply through a group that is not known. Taking it to be
    /// outside that group would let it past a denial.
    pub fn check_groups(&self, caller: &Caller) -> Result<(), Refusal> {
        let Some(unknown) = &caller.unknown_groups else { return Ok(()) };
        let may_be = |who: &Who| matches!(who, Who::Group(group) if unknown.may_include(group));
        let is_in_doubt = |rule: &Rule| {
            // A mere guess at some names, such as `Users` in `Domain Users`, matters only to a denial.
            let matters = unknown.among.is_empty() || rule.deny != Rights::NONE;
            let is_certain = rule.who.iter().any(|who| self.is(caller, who));
            matters && !is_certain && rule.who.iter().any(may_be)
        };
        if !self.rules.iter().any(is_in_doubt) {
            return Ok(());
        }
        // A token stays as it is, but the system's name service may come back.
        let code =
            if caller.mechanism == Mechanism::Token { Code::Unauthenticated } else { Code::Other };
        let reason = format!(
            "the permissions have rules for groups, and its groups are not known: {}",
            unknown.reason
        );
        Err(Refusal::new(code, reason))
    }

    /// The rule that decides one right, and whether it allows it.
    pub fn decide(&self, caller: &Caller, path: &str, right: Rights) -> Option<(&Rule, bool)> {
        let relevant = self
            .applicable(caller)
            .filter(|(root, rule)| is_within(path, root) && (rule.allow | rule.deny).any_of(right));
        let decisive = relevant.max_by_key(|(root, rule)| {
            (root.len(), rule.deny.any_of(right), std::cmp::Reverse(rule.line))
        });
        decisive.map(|(_, rule)| (rule, !rule.deny.any_of(right)))
    }

    /// The rules for a caller, each with the path that it has for that caller.
    fn applicable<'a>(&'a self, caller: &Caller) -> impl Iterator<Item = (String, &'a Rule)> {
        let user = segment_for(&caller.principal);
        let rules =
            self.rules.iter().filter(|rule| rule.who.iter().any(|who| self.is(caller, who)));
        rules.filter_map(move |rule| {
            let segments =
                rule.path.split('/').map(|segment| if segment == USER { &user } else { segment });
            let root = segments.collect::<Vec<_>>().join("/");
            (root == rule.path || !user.is_empty() && path::check(&root, false).is_ok())
                .then_some((root, rule))
        })
    }

    fn is(&self, caller: &Caller, who: &Who) -> bool {
        match who {
            Who::Everyone => true,
            Who::Anonymous => caller.principal.is_empty(),
            Who::Authenticated => !caller.principal.is_empty(),
            Who::Principal(name) => caller.principal == *name,
            Who::Group(group) => caller
                .groups
                .iter()
                .chain(self.groups.get(&caller.principal).into_iter().flatten())
                .any(|own| own == group),
        }
    }

    fn advertisable<'a>(&'a self, caller: &Caller) -> impl Iterator<Item = &'a String> {
        self.advertise
            .iter()
            .filter(|(who, _)| self.is(caller, who))
            .flat_map(|(_, allowed)| allowed)
    }

    pub fn may_advertise(&self, caller: &Caller, address: IpAddr) -> bool {
        self.advertisable(caller)
            .filter_map(|entry| file::network(entry))
            .any(|network: IpNet| network.contains(&address))
    }

    pub fn may_serve_as(&self, caller: &Caller, service_principal: &str) -> bool {
        caller.principal == service_principal
            || self.advertisable(caller).any(|entry| entry == service_principal)
    }

    pub fn may_join(&self, caller: &Caller, role: &str) -> bool {
        self.members.get(role).into_iter().flatten().any(|who| self.is(caller, who))
    }
}

/// A principal as one segment. Distinct names stay distinct, and none reaches into another's subtree.
fn segment_for(principal: &str) -> String {
    let mut segment = String::new();
    for c in principal.chars() {
        if "/%*|".contains(c) || c.is_whitespace() || is_unprintable(c) {
            segment.extend(c.to_string().bytes().map(|byte| format!("%{byte:02X}")));
        } else {
            segment.push(c);
        }
    }
    segment
}

#[cfg(test)]
mod tests {
    use super::*;

    fn caller(principal: &str, groups: &[&str]) -> Caller {
        let groups = groups.iter().map(|&group| group.into()).collect();
        let mechanism =
            if principal.is_empty() { Mechanism::Anonymous } else { Mechanism::Kerberos };
        let identity = Identity { principal: principal.into(), groups, ..Identity::default() };
        Caller::new(identity, mechanism, None)
    }

    const FILE: &str = r#"
        groups.traders = ["ann@R"]
        rule = [
            { path = "/", who = "everyone", allow = "list" },
            { path = "/market", who = "group:traders", allow = ["subscribe", "write"] },
            { path = "/market/dark", who = "everyone", deny = "all" },
            { path = "/market/dark", who = "ann@R", allow = "subscribe" },
            { path = "/market/dark/open", who = "ann@R", allow = "subscribe" },
            { path = "/home/$user", who = "everyone", allow = "all" },
        ]"#;

    #[test]
    fn the_deepest_rule_decides_and_a_denial_wins_a_tie() {
        let permissions = Permissions::parse(FILE).unwrap();
        let (ann, bob, claimed) =
            (caller("ann@R", &[]), caller("bob/x@R", &[]), caller("oidc:c", &["traders"]));
        for (who, path, right, expected) in [
            (&ann, "/market/x", Rights::WRITE, Some((5, true))),
            (&claimed, "/market/x", Rights::WRITE, Some((5, true))),
            (&bob, "/market/x", Rights::SUBSCRIBE, None),
            (&ann, "/marketing", Rights::SUBSCRIBE, None),
            (&ann, "/market/dark/x", Rights::SUBSCRIBE, Some((6, false))),
            (&ann, "/market/dark/open/x", Rights::SUBSCRIBE, Some((8, true))),
            (&ann, "/market/dark/open/x", Rights::LIST, Some((6, false))),
            (&ann, "/home/ann@R/x", Rights::PUBLISH, Some((9, true))),
            (&bob, "/home/ann@R/x", Rights::PUBLISH, None),
            (&bob, "/home/bob%2Fx@R", Rights::PUBLISH, Some((9, true))),
            (&bob, "/home/bob/x@R", Rights::PUBLISH, None),
            (&caller("", &[]), "/home/x", Rights::PUBLISH, None),
            (&caller("", &[]), "/home/x", Rights::LIST, Some((4, true))),
        ] {
            let decided =
                permissions.decide(who, path, right).map(|(rule, allowed)| (rule.line, allowed));
            assert_eq!(decided, expected, "{} {path}", who.principal);
            let allowed = permissions.access(who).unwrap().allows(path, right);
            assert_eq!(
                allowed,
                expected.is_some_and(|(_, allowed)| allowed),
                "{} {path}",
                who.principal
            );
        }
    }
}
