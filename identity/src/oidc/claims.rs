//! Reading claims, however the provider spells them.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::Value;

/// A number of seconds, which some providers put in quotes.
pub(super) fn seconds(value: &Value) -> Option<f64> {
    let number = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
    number.filter(|number| number.is_finite())
}

/// The claims of a JWT, without any check. `None` for a token of another kind.
pub(super) fn unverified(token: &str) -> Option<Value> {
    let payload = BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?;
    serde_json::from_slice(&payload).ok().filter(Value::is_object)
}

/// The claim with this name, or else the one that it leads to, as Keycloak's `realm_access.roles`
/// does. A name can have dots of its own, as Auth0's `https://example.com/roles` has.
#[cfg(feature = "oidc-server")]
pub(super) fn find<'a>(claims: &'a Value, name: &str) -> Option<&'a Value> {
    let nested = || {
        let mut dots = name.match_indices('.');
        dots.find_map(|(at, _)| find(claims.get(&name[..at])?, &name[at + 1..]))
    };
    claims.get(name).or_else(nested).filter(|value| !value.is_null())
}

/// A name, which some providers give as a number.
#[cfg(feature = "oidc-server")]
pub(super) fn name(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}
