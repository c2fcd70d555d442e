//! Passing changes and current values to the workers whose clients want them.

use super::exchange::{
    Action, Change, Command, Debt, MAX_OWED, Outcome, Subscription, WebId, value_bytes,
};
use super::{Closing, Subscribed};
use crate::edge::interests::Session;
use crate::edge::node::Node;
use crate::{Path, Pattern};
use smallvec::SmallVec;
use tautline_protocol::rights::Rights;

/// The answer to a fetch takes no more values once it is this large.
const FETCH_BYTES: usize = 64 << 10;

/// How many web subscriptions to a pattern are being served on each core.
#[derive(Default)]
pub(in crate::edge) struct Audience {
    counts: SmallVec<[u32; 4]>,
    /// A bit for each core that has any.
    cores: u64,
}

impl Audience {
    fn add(&mut self, core: usize) {
        if self.counts.len() <= core {
            self.counts.resize(core + 1, 0);
        }
        self.counts[core] += 1;
        self.cores |= 1 << core;
    }

    fn remove(&mut self, core: usize) {
        self.counts[core] -= 1;
        if self.counts[core] == 0 {
            self.cores &= !(1 << core);
        }
    }
}

/// The first values of a client's subscriptions that may still be in its worker's queue.
#[derive(Default)]
pub(super) struct Snapshots {
    bytes: usize,
    /// The paths that went without their values.
    owed: usize,
    /// The queue's position after the last of them.
    end: u64,
}

impl Node {
    /// Tells each core that wants the path, once. `change` is called only if there is one.
    pub(in crate::edge) fn notify_web(&mut self, path: &Path, change: impl FnOnce() -> Change) {
        let mut cores = 0;
        self.interests.table.matching(path, |interest| cores |= interest.audience.cores);
        if cores == 0 {
            return;
        }
        let change = change();
        for (core, queue) in self.web.queues.iter_mut().enumerate() {
            if cores & 1 << core != 0 {
                queue.notify(path, &change);
            }
        }
    }

    /// The edge has caught up with a pattern: acknowledges it, then sends its current values.
    pub(in crate::edge) fn web_subscribed(&mut self, id: WebId, pattern: &Pattern, conflate: bool) {
        let subscription = Subscription { pattern: pattern.clone(), conflate };
        let Some(client) = self.web.clients.get_mut(id) else { return };
        let Some(held) = client.holdings.subscriptions.get_mut(&subscription) else { return };
        let Some(interest) = self.interests.table.get_mut(pattern) else { return };
        interest.audience.add(client.core);
        for tx in std::mem::take(&mut held.waiting) {
            self.answer(id, tx, Action::Subscribe, Outcome::Done);
        }
        self.web.command(id, Command::Start(subscription.clone()));
        self.send_snapshot_to_web(id, &subscription);
    }

    /// Values are copied for a client only up to its backlog. It is owed the rest.
    fn send_snapshot_to_web(&mut self, id: WebId, subscription: &Subscription) {
        let client = &mut self.web.clients[id];
        let queue = &mut self.web.queues[client.core];
        let snapshots = &mut client.snapshots;
        if queue.has_taken(snapshots.end) {
            *snapshots = Snapshots::default();
        }
        for path in self.mirror.outlet.matches(&subscription.pattern) {
            if snapshots.owed > MAX_OWED {
                // That is more than its worker would hold. The node forgets it when the worker has.
                queue.command(id, Command::Close(Closing::too_far_behind()));
                break;
            } else if !client.standing.may(Rights::SUBSCRIBE, &path) {
                continue;
            }
            let has_room = snapshots.bytes < self.settings.client_backlog_bytes;
            let value = if has_room { self.mirror.value(&path) } else { None };
            if value.is_some() {
                snapshots.bytes += value_bytes(&path, value.as_ref());
            } else {
                snapshots.owed += 1;
            }
            let debt = Debt { path, subscription: subscription.clone() };
            queue.command(id, Command::Current(debt, value));
            snapshots.end = queue.end();
        }
    }

    /// Drops a subscription that has been taken from its client.
    pub(super) fn end_subscription(
        &mut self,
        id: WebId,
        core: usize,
        subscription: &Subscription,
        held: &Subscribed,
    ) {
        if held.waiting.is_empty()
            && let Some(interest) = self.interests.table.get_mut(&subscription.pattern)
        {
            interest.audience.remove(core);
        }
        self.web.subscriptions -= 1;
        self.drop_interest(Session::Web(id, subscription.conflate), &subscription.pattern);
    }

    pub(super) fn fetch(&mut self, id: WebId, debts: Vec<Debt>) {
        let mut debts = debts.into_iter();
        let mut paid = Vec::new();
        let mut bytes = 0;
        while bytes < FETCH_BYTES
            && let Some(debt) = debts.next()
        {
            let value = self.mirror.value(&debt.path);
            bytes += value_bytes(&debt.path, value.as_ref());
            paid.push((debt, value));
        }
        self.web.command(id, Command::Fetched { paid, unpaid: debts.collect() });
    }
}
