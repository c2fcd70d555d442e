//! Listing the children of a path, or the matches of a pattern.

use super::{Client, PIECE_BYTES, PIECE_KEYS};
use std::time::Instant;
use tautline_protocol::message::control::Response;
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::path::is_within;
use tautline_protocol::path_map::{Then, Walk, past_subtree};
use tautline_protocol::pattern::{Pattern, is_exact, stem};
use tautline_protocol::rights::Rights;

pub(super) struct Listing {
    asked: String,
    /// Over the names, then over the default roots. Empty before the first piece.
    walks: Vec<Walk>,
    any: bool,
}

impl Listing {
    pub fn new(asked: String) -> Self {
        Self { asked, walks: Vec::new(), any: false }
    }
}

/// The child of `parent` that `path` is, or lies below.
fn child_towards<'a>(parent: &str, path: &'a str) -> &'a str {
    let start = parent.trim_end_matches('/').len() + 1;
    path[start..].find('/').map_or(path, |length| &path[..start + length])
}

impl Client<'_> {
    /// Names may repeat, and are sorted only roughly.
    pub(super) fn list(&self, listing: &mut Listing, now: Instant) -> Result<Response, Refusal> {
        let (cluster, store, asked) =
            (&self.resolver.cluster, self.resolver.store.read(), listing.asked.as_str());
        let (mut response, children) = (Response::default(), is_exact(asked));
        if listing.walks.is_empty() {
            let pattern =
                Pattern::new(asked).map_err(|cause| Refusal::new(Code::Invalid, cause))?;
            response.referrals = cluster.referrals(&pattern, &self.access).cloned().collect();
            match (response.referrals.is_empty(), children) {
                (false, true) => return Ok(response),
                (true, _)
                    if !self.access.allows_within(stem(asked), Rights::LIST)
                        || children
                            && !cluster.holds(asked)
                            && !is_within(&cluster.root, asked) =>
                {
                    return Err(cluster.not_here(stem(asked), "permission to list is denied"));
                }
                _ => {}
            }
            let below =
                if children { format!("{}/**", asked.trim_end_matches('/')) } else { asked.into() };
            listing.walks = vec![Walk::new(&below), Walk::new(&below)];
            let mounts = cluster.children.iter().map(|child| child.root.as_str());
            let visible = mounts.filter(|root| {
                children
                    && *root != asked
                    && is_within(root, asked)
                    && self.access.allows_within(root, Rights::LIST)
            });
            response.names.extend(visible.map(|root| child_towards(asked, root).to_owned()));
        }
        response.unsure = store.is_unsure(cluster, now);
        if response.unsure {
            return Ok(response);
        }
        let shows = |path: &str, owners| {
            store.live(owners).next().is_some() && self.access.allows(path, Rights::LIST)
        };
        let mut bytes = 0;
        if let Some((walk, names)) =
            listing.walks.iter_mut().zip(&store.names).find(|(walk, _)| !walk.is_done())
        {
            walk.advance(names, PIECE_KEYS, |path, owners| {
                if !shows(path, owners) {
                    return Then::Continue;
                }
                let name = if children { child_towards(asked, path) } else { path };
                response.names.push(name.into());
                bytes += name.len() + 4;
                match name.len() < path.len() {
                    _ if bytes >= PIECE_BYTES => Then::Pause,
                    true => Then::Seek(past_subtree(name)),
                    false => Then::Continue,
                }
            });
        }
        listing.any |= !response.names.is_empty();
        response.more = listing.walks.iter().any(|walk| !walk.is_done());
        let exists = || {
            asked == cluster.root
                || store
                    .names
                    .iter()
                    .any(|names| names.get(asked).is_some_and(|owners| shows(asked, owners)))
        };
        if children && !response.more && !listing.any && !exists() {
            return Err(Refusal::new(Code::NotFound, "nothing is published at or below it"));
        }
        Ok(response)
    }
}
