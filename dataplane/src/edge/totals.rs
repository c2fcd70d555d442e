//! What all of an edge's clients together may make it hold, and each principal's share of that.

use crate::{Error, ErrorKind, Result};
use tautline_identity::quota::{Hold, Quota};
use tautline_identity::settings::Settings;

/// What a connection may hold before it has logged in. A longer login draws on [`STRANGERS_BYTES`].
pub(super) const STRANGER_BYTES: usize = 4 << 10;
const STRANGERS_BYTES: usize = 32 << 20;
const LOGINS_BYTES: usize = 32 << 20;
/// Buffers are counted in whole steps, so that a small update takes no lock.
const STEP_BYTES: usize = 16 << 10;
const MAX_LISTINGS: usize = 4096;

/// One thing that is limited for the whole edge.
#[derive(Clone)]
pub(super) struct Total {
    quota: Quota,
    /// A power of two.
    step: usize,
    refusal: &'static str,
}

impl Total {
    /// Without a principal, only the total applies.
    pub fn meter(&self, principal: Option<&str>) -> Meter {
        let hold = self.quota.hold(principal);
        Meter { hold, amount: 0, step: self.step, refusal: self.refusal }
    }

    /// A meter that starts at `amount`.
    pub fn take(&self, principal: Option<&str>, amount: usize) -> Result<Meter> {
        let mut meter = self.meter(principal);
        meter.set(amount)?;
        Ok(meter)
    }

    pub fn used(&self) -> usize {
        self.quota.used()
    }
}

/// One client's part of a [`Total`]. Dropping it gives that back.
pub(super) struct Meter {
    hold: Hold,
    amount: usize,
    step: usize,
    refusal: &'static str,
}

impl Meter {
    pub fn amount(&self) -> usize {
        self.amount
    }

    /// Nothing changes if it fails, which it can only when it grows.
    #[inline]
    pub fn set(&mut self, amount: usize) -> Result<()> {
        let counted = amount & !(self.step - 1);
        if counted != self.hold.amount() {
            self.resize(counted)?;
        }
        self.amount = amount;
        Ok(())
    }

    #[cold]
    fn resize(&mut self, counted: usize) -> Result<()> {
        let resized = self.hold.resize(counted);
        resized.map_err(|cause| Error::new(ErrorKind::Limit, format!("{}: {cause}", self.refusal)))
    }

    /// Grows to `amount` if it is below that.
    #[inline]
    pub fn cover(&mut self, amount: usize) -> Result<()> {
        if amount <= self.amount { Ok(()) } else { self.set(amount) }
    }

    pub fn add(&mut self, more: usize) -> Result<()> {
        self.set(self.amount + more)
    }

    pub fn remove(&mut self, less: usize) {
        self.set(self.amount.saturating_sub(less)).expect("a meter can always shrink");
    }
}

#[derive(Clone)]
pub(super) struct Totals {
    /// Those that have logged in.
    pub clients: Total,
    /// The bytes of the connections that have not.
    pub strangers: Total,
    /// The logins that the control plane has yet to answer.
    pub logins: Total,
    /// Messages that have partly arrived, and requests that wait.
    pub incoming: Total,
    pub backlogs: Total,
    pub owed: Total,
    pub writes: Total,
    /// The part of those that one feed may leave unanswered, so that writes to the others go on.
    pub feed_writes: usize,
    pub listings: Total,
    pub subscriptions: Total,
    pub patterns: Total,
    pub paths: Total,
    pub published: Total,
}

impl Totals {
    pub fn new(settings: &Settings) -> Self {
        let total = |limit, step, refusal| Total {
            quota: Quota::new(limit, settings.principal_share),
            step,
            refusal,
        };
        let edge = &settings.edge;
        let buffers = |refusal| total(edge.max_buffer_bytes, STEP_BYTES, refusal);
        let subscriptions = "the edge holds as many subscriptions as it allows";
        Self {
            clients: total(edge.max_clients, 1, "the edge has as many clients as it allows"),
            strangers: total(STRANGERS_BYTES, STRANGER_BYTES, "too many long logins at once"),
            logins: total(LOGINS_BYTES, 1, "too many logins at once"),
            incoming: buffers("messages on their way in take more than edge.max_buffer_bytes"),
            backlogs: buffers("messages on their way out take more than edge.max_buffer_bytes"),
            owed: buffers("the changes that were left out take more than edge.max_buffer_bytes"),
            writes: total(edge.max_buffer_bytes, 1, "too many writes for edge.max_buffer_bytes"),
            feed_writes: edge.max_buffer_bytes / 8,
            listings: total(MAX_LISTINGS, 1, "too many listings at once"),
            subscriptions: total(edge.max_subscription_bytes, 1, subscriptions),
            patterns: total(super::interests::MAX_PATTERN_BYTES, 1, subscriptions),
            paths: total(edge.max_paths, 1, "the edge holds as many paths as it allows"),
            published: total(
                edge.max_bytes,
                STEP_BYTES,
                "paths and values would take more than edge.max_bytes",
            ),
        }
    }
}

/// What one client holds at the node.
pub(super) struct Account {
    pub seat: Meter,
    pub subscriptions: Meter,
    pub patterns: Meter,
    pub paths: Meter,
    pub published: Meter,
}

impl Account {
    pub fn new(totals: &Totals, principal: Option<&str>) -> Self {
        Self {
            seat: totals.clients.meter(principal),
            subscriptions: totals.subscriptions.meter(principal),
            patterns: totals.patterns.meter(principal),
            paths: totals.paths.meter(principal),
            published: totals.published.meter(principal),
        }
    }
}
