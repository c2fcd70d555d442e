//! What clients can make a replica hold: the totals, and each principal's share of them.

use tautline_identity::quota::{Exceeded, Quota};
use tautline_identity::settings::Settings;
use tautline_protocol::message::{Code, Refusal};

const MAX_PUBLISHERS: usize = 1 << 18;
const MAX_NODES: usize = 1 << 18;
const MAX_MEMBERS: usize = 2048;

pub(super) struct Quotas {
    pub clients: Quota,
    /// A long name counts as several.
    pub names: Quota,
    pub watches: Quota,
    pub publishers: Quota,
    pub nodes: Quota,
    pub members: Quota,
    /// Of requests that are not yet served, and of responses and news that are not yet sent.
    pub buffered_bytes: Quota,
}

impl Quotas {
    pub fn new(settings: &Settings) -> Self {
        let quota = |total| Quota::new(total, settings.principal_share);
        let server = &settings.server;
        Self {
            clients: quota(server.max_clients),
            names: quota(server.max_names),
            watches: quota(server.max_watches),
            publishers: quota(MAX_PUBLISHERS),
            nodes: quota(MAX_NODES),
            members: quota(MAX_MEMBERS),
            buffered_bytes: quota(server.max_buffered_bytes),
        }
    }
}

/// Says that no more `things` can be held.
pub(crate) fn past_limit(exceeded: Exceeded, things: &str) -> Refusal {
    let reason = match exceeded {
        Exceeded::Total(total) => format!("the control plane holds its limit of {total} {things}"),
        Exceeded::Share(share) => {
            format!("this principal holds its share of {share} {things}; see principal_share")
        }
    };
    Refusal::new(Code::Limit, reason)
}

/// The same, for a limit that ends a connection. Its client waits and dials again.
pub(crate) fn past_limit_for_now(exceeded: Exceeded, things: &str) -> Refusal {
    let refusal = Refusal::new(Code::Other, past_limit(exceeded, things).reason);
    tracing::warn!("closed a connection: {refusal}");
    refusal
}
