//! The groups that a token names, and the signs that it has not named them all.

use super::claims;
use crate::settings::OidcServer;
use serde_json::Value;
use tautline_protocol::handshake::UnknownGroups;

const DEFAULT_CLAIM: &str = "groups";

/// The groups that are certain, and what keeps that list from being whole.
pub(super) fn read(claims: &Value, settings: &OidcServer) -> (Vec<String>, Option<UnknownGroups>) {
    let claim = settings.groups_claim.as_deref().unwrap_or(DEFAULT_CLAIM);
    let value = claims::find(claims, claim);
    // Entra ID can put groups into another claim, and its signs still speak of `groups`.
    if is_held_back(claims, claim) || value.is_none() && is_held_back(claims, DEFAULT_CLAIM) {
        let reason = format!(
            "the issuer left `{claim}` out of the token, as Entra ID does above 200 groups (group \
             overage); have it send only the groups that are assigned to the application"
        );
        return (Vec::new(), Some(UnknownGroups::any(reason)));
    }
    match value {
        Some(value) => read_value(claim, value),
        None if settings.require_groups => {
            let reason = format!("the token has no `{claim}` claim");
            (Vec::new(), Some(UnknownGroups::any(reason)))
        }
        None => (Vec::new(), None),
    }
}

/// Whether the token says that this claim has to be fetched from elsewhere.
fn is_held_back(claims: &Value, claim: &str) -> bool {
    let outermost = claim.split('.').next().unwrap_or(claim);
    let is_distributed =
        [claim, outermost].iter().any(|name| claims["_claim_names"].get(name).is_some());
    let has_source = claims.get(format!("{claim}:src1")).is_some();
    let has_groups = claims.get("hasgroups").is_some_and(|flag| flag != false && flag != "false");
    is_distributed || has_source || has_groups && claim == DEFAULT_CLAIM
}

fn read_value(claim: &str, value: &Value) -> (Vec<String>, Option<UnknownGroups>) {
    let items = match value {
        Value::String(text) => return read_text(claim, text),
        Value::Array(items) => items,
        other => std::slice::from_ref(other),
    };
    let names: Vec<_> = items.iter().filter_map(claims::name).collect();
    let unknown = (names.len() < items.len())
        .then(|| UnknownGroups::any(format!("the token's `{claim}` is not a list of names")));
    (names, unknown)
}

/// One string is one group, unless its provider has joined several. Nothing tells the two apart.
fn read_text(claim: &str, text: &str) -> (Vec<String>, Option<UnknownGroups>) {
    let mut among = Vec::new();
    for separators in [&[',', ';'][..], &[',', ';', ' ']] {
        let pieces = text.split(separators).map(|piece| piece.trim_matches([' ', '[', ']', '"']));
        among.extend(pieces.filter(|&piece| piece != text).map(String::from));
    }
    let reason = format!("the token's `{claim}` is one string that may hold several; send a list");
    let unknown = (!among.is_empty()).then_some(UnknownGroups { reason, among });
    (vec![text.into()], unknown)
}
