//! A worker's sending of values. A client that cannot take more is owed the current value instead, so
//! it never delays another.
//!
//! What is owed is fetched from the node. Its answer comes in order with its notices, so it holds
//! every change that was left out before it, and none that comes after.

use super::closing::Closing;
use super::exchange::{Change, Debt, MAX_OWED, Report, Subscription, WebId};
use super::messages::Outgoing;
use super::worker::Worker;
use crate::edge::stamped::Stamped;
use crate::{Path, Pattern};
use ahash::{AHashMap, AHashSet};
use std::collections::VecDeque;
use std::time::{Duration, Instant};
use tautline_protocol::value;

/// How often a conflating client is sent what has changed. Socket buffers would hide a slow browser.
const CONFLATION_INTERVAL: Duration = Duration::from_millis(50);
/// What is owed is fetched only while the backlog is below this.
const LOW_WATER_BYTES: usize = 64 << 10;
/// Debts in one fetch.
const MAX_FETCHED: usize = 512;
/// About the memory of a debt.
const DEBT_BYTES: usize = 128;

/// A worker's subscriptions to one pattern.
pub(super) struct Recipients {
    pattern: Pattern,
    /// Each with whether it conflates.
    clients: AHashSet<(WebId, bool)>,
}

#[derive(Default)]
pub(super) struct Owed {
    /// The debts that are not being fetched.
    order: VecDeque<Debt>,
    /// All debts, with whether changes were left out that the client must be told of.
    gaps: AHashMap<Debt, bool>,
    is_fetching: bool,
    /// The edge's total had no room for a value, so the next is fetched only after a while.
    pub is_starved: bool,
}

impl Owed {
    fn add(&mut self, debt: Debt, is_gap: bool) {
        if let Some(has_gap) = self.gaps.get_mut(&debt) {
            *has_gap |= is_gap;
        } else {
            self.order.push_back(debt.clone());
            self.gaps.insert(debt, is_gap);
        }
    }
}

/// Gives each notice a `tx` that no other notice of the node has.
pub(super) struct NoticeIds {
    node: u32,
    next: u64,
    step: u64,
}

impl NoticeIds {
    pub fn new(node: u64, core: usize, cores: usize) -> Self {
        Self { node: node as u32, next: core as u64 + 1, step: cores as u64 }
    }

    fn format(&mut self, path: &Path, pattern: &Pattern, change: &Change) -> String {
        let tx = format!("\"{:x}-{}\"", self.node, self.next);
        self.next += self.step;
        let action = match change {
            Change::Value(_) => "notify",
            Change::Gap | Change::LeftOut { .. } => "gap",
            Change::Unpublished => "unpublished",
        };
        let mut message =
            Outgoing::new(&tx, action).text("address", path).text("subscription", pattern);
        if let Change::Value(stamped) = change
            && let Ok(value) = value::decode(&stamped.value)
        {
            message = message.value(&value.to_value()).stamp(stamped.stamp);
        }
        message.finish()
    }
}

impl Worker {
    pub fn start(&mut self, id: WebId, subscription: Subscription) {
        let Some(client) = self.clients.get_mut(id) else { return };
        let pattern = &subscription.pattern;
        let recipients = self.recipients.get_or_insert_with(pattern, || Recipients {
            pattern: pattern.clone(),
            clients: AHashSet::new(),
        });
        recipients.clients.insert((id, subscription.conflate));
        client.subscriptions.insert(subscription);
    }

    pub fn stop(&mut self, id: WebId, subscription: &Subscription) {
        if let Some(client) = self.clients.get_mut(id) {
            client.subscriptions.remove(subscription);
        }
        let Some(recipients) = self.recipients.get_mut(&subscription.pattern) else { return };
        recipients.clients.remove(&(id, subscription.conflate));
        if recipients.clients.is_empty() {
            self.recipients.remove(&subscription.pattern);
        }
    }

    /// Formats a change once for each pattern that matches it, whatever the number of clients.
    pub fn notify(&mut self, path: &Path, change: &Change) {
        let is_left_out = matches!(change, Change::LeftOut { .. });
        let is_gap = matches!(change, Change::Gap | Change::LeftOut { had_gap: true });
        self.recipients.matching(path, |Recipients { pattern, clients }| {
            let mut text = None;
            for &(id, conflate) in clients {
                let client = &mut self.clients[id];
                if !client.identity.may_subscribe(path) {
                    continue;
                }
                let debt = || Debt {
                    path: path.clone(),
                    subscription: Subscription { pattern: pattern.clone(), conflate },
                };
                let must_wait = conflate
                    || is_left_out
                    || self.links.backlog(client.link) >= self.settings.client_backlog_bytes
                    || !client.owed.gaps.is_empty() && client.owed.gaps.contains_key(&debt());
                let is_sent = !must_wait && {
                    let text =
                        text.get_or_insert_with(|| self.notice_ids.format(path, pattern, change));
                    client.try_send(text, &mut self.links).is_ok()
                };
                if !is_sent {
                    client.owed.add(debt(), is_gap || !conflate);
                    self.owing.insert(id);
                }
            }
        });
    }

    /// Sends a first value of a subscription, or notes it as owed.
    pub fn send_first(&mut self, id: WebId, debt: Debt, value: Option<Stamped>) {
        let Some(client) = self.clients.get_mut(id) else { return };
        if let Some(value) = value
            && self.links.backlog(client.link) < self.settings.client_backlog_bytes
            && !client.owed.gaps.contains_key(&debt)
        {
            let change = Change::Value(value);
            let text = self.notice_ids.format(&debt.path, &debt.subscription.pattern, &change);
            if client.try_send(&text, &mut self.links).is_ok() {
                return;
            }
        }
        client.owed.add(debt, false);
        self.owing.insert(id);
    }

    /// Fetches some of what is owed, if there is room. Conflated values go only with `on_time`.
    pub fn repay(&mut self, id: WebId, on_time: bool) {
        let Some(client) = self.clients.get_mut(id) else { return };
        let owed = &mut client.owed;
        if owed.gaps.len() > MAX_OWED {
            return self.close(id, &Closing::too_far_behind(), Report::CutOff);
        } else if let Err(cause) = client.meters.owed.set(owed.gaps.len() * DEBT_BYTES) {
            return self.close(id, &Closing::overload(cause), Report::CutOff);
        } else if owed.is_fetching
            || owed.is_starved
            || self.links.backlog(client.link) >= LOW_WATER_BYTES
        {
            return;
        }
        let mut debts = Vec::new();
        while debts.len() < MAX_FETCHED
            && let Some(debt) =
                owed.order.pop_front_if(|debt| on_time || !debt.subscription.conflate)
        {
            if client.subscriptions.contains(&debt.subscription) {
                debts.push(debt);
            } else {
                owed.gaps.remove(&debt);
            }
        }
        if !debts.is_empty() {
            owed.is_fetching = true;
            self.reports.push((id, Report::Fetch(debts)));
        } else if owed.order.is_empty() && self.owing.remove(&id) {
            *owed = Owed::default();
            client.meters.owed.remove(usize::MAX);
        }
    }

    pub fn fetched(&mut self, id: WebId, paid: Vec<(Debt, Option<Stamped>)>, unpaid: Vec<Debt>) {
        let Some(client) = self.clients.get_mut(id) else { return };
        for (debt, value) in paid {
            if client.owed.is_starved {
                client.owed.order.push_front(debt);
                continue;
            }
            let has_gap = client.owed.gaps.remove(&debt).unwrap_or_default();
            if !client.subscriptions.contains(&debt.subscription) {
                continue;
            }
            let mut format =
                |change| self.notice_ids.format(&debt.path, &debt.subscription.pattern, &change);
            if has_gap {
                client.socket.send(&format(Change::Gap), &mut self.links);
            }
            let text = format(value.map_or(Change::Unpublished, Change::Value));
            if client.try_send(&text, &mut self.links).is_err() {
                client.owed.add(debt, false);
                client.owed.is_starved = true;
            }
        }
        for debt in unpaid.into_iter().rev() {
            client.owed.order.push_front(debt);
        }
        client.owed.is_fetching = false;
        self.repay(id, false);
    }

    pub fn repay_conflated(&mut self, now: Instant) {
        if self.repay_at.take_if(|at| *at <= now).is_some() {
            let owing: Vec<_> = self.owing.iter().copied().collect();
            for id in owing {
                self.repay(id, true);
            }
        }
        if !self.owing.is_empty() {
            self.links.tick_at(*self.repay_at.get_or_insert(now + CONFLATION_INTERVAL));
        }
    }
}
