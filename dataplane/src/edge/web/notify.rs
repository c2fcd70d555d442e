//! Sending values to web clients. One that cannot take more is owed the current value instead, so
//! it never delays another.

use super::messages::Outgoing;
use crate::edge::interests::Session;
use crate::edge::node::Node;
use crate::route::LinkId;
use crate::{Path, Pattern};
use ahash::AHashMap;
use smallvec::SmallVec;
use std::collections::VecDeque;
use std::time::{Duration, Instant};
use tautline_protocol::rights::Rights;
use tautline_protocol::value;

/// How often a conflating client is sent what has changed. Socket buffers would hide a slow browser.
const CONFLATION_INTERVAL: Duration = Duration::from_millis(50);
/// What is owed is paid only while the backlog is below this.
const LOW_WATER_BYTES: usize = 64 << 10;
const MAX_OWED: usize = 1 << 20;

/// A path under one subscription.
type Debt = (Path, Pattern, bool);

#[derive(Default)]
pub(super) struct Owed {
    order: VecDeque<Debt>,
    /// Whether changes were left out that the client must be told of.
    gaps: AHashMap<Debt, bool>,
}

impl Node {
    fn notice(
        &mut self,
        action: &str,
        path: &Path,
        pattern: &Pattern,
        encoded: Option<&[u8]>,
    ) -> String {
        self.web.notices += 1;
        let message = Outgoing::new(
            &format!("\"{:x}-{}\"", self.peers.own().node as u32, self.web.notices),
            action,
        );
        let message = message.text("address", path).text("subscription", pattern);
        encoded
            .and_then(|encoded| value::decode(encoded).ok())
            .into_iter()
            .fold(message, |message, value| message.value(&value.to_value()))
            .finish()
    }

    /// A path has a new value or, without one, has gone or has a gap.
    pub(in crate::edge) fn notify_web(&mut self, path: &Path, encoded: Option<&[u8]>, lost: bool) {
        let mut audiences = SmallVec::<[(Pattern, Vec<(LinkId, bool)>); 2]>::new();
        self.interests.table.matching(path, |interest| {
            let web = interest.served.iter().filter_map(|session| {
                if let Session::Web(link, conflate) = *session {
                    Some((link, conflate))
                } else {
                    None
                }
            });
            audiences.push((interest.pattern.clone(), web.collect()));
        });
        let action = if encoded.is_some() {
            "notify"
        } else if lost {
            "gap"
        } else {
            "unpublished"
        };
        for (pattern, sessions) in
            audiences.into_iter().filter(|(_, sessions)| !sessions.is_empty())
        {
            let mut text = None;
            for (link, conflate) in sessions {
                if self.is_due_now(link, (path, &pattern, conflate), conflate, lost || !conflate) {
                    let text =
                        text.get_or_insert_with(|| self.notice(action, path, &pattern, encoded));
                    self.web.clients[link].socket.send(text, &mut self.links);
                }
            }
        }
    }

    /// Whether to send a client an event now. If it is only late, it is noted as owed.
    fn is_due_now(
        &mut self,
        link: LinkId,
        (path, pattern, conflate): (&Path, &Pattern, bool),
        defer: bool,
        is_loss: bool,
    ) -> bool {
        let Some(client) = self
            .web
            .clients
            .get_mut(link)
            .filter(|client| client.standing.may(Rights::SUBSCRIBE, path))
        else {
            return false;
        };
        let debt = || (path.clone(), pattern.clone(), conflate);
        let is_owed = !client.owed.gaps.is_empty() && client.owed.gaps.contains_key(&debt());
        if !is_owed && !defer && self.links.backlog(link) < self.settings.client_backlog_bytes {
            return true;
        } else if !is_owed {
            client.owed.order.push_back(debt());
            self.web.owing.insert(link);
        }
        *client.owed.gaps.entry(debt()).or_default() |= is_loss;
        false
    }

    /// The edge has caught up with a pattern: acknowledges it, then sends its current values.
    pub(in crate::edge) fn web_subscribed(
        &mut self,
        link: LinkId,
        pattern: &Pattern,
        conflate: bool,
    ) {
        let held = self
            .web
            .clients
            .get_mut(link)
            .and_then(|client| client.subscriptions.get_mut(&(pattern.clone(), conflate)));
        let waiting = held.map(|held| std::mem::take(&mut held.waiting)).unwrap_or_default();
        waiting.iter().for_each(|tx| {
            self.answer_late(link, Outgoing::acknowledging(tx, "subscribe", &Ok(())))
        });
        for path in self.mirror.outlet.matches(pattern) {
            if self.is_due_now(link, (&path, pattern, conflate), false, false) {
                self.send_current(link, &path, pattern, false);
            }
        }
    }

    fn send_current(&mut self, link: LinkId, path: &Path, pattern: &Pattern, after_gap: bool) {
        let current = self.mirror.value(path);
        let gap = after_gap.then(|| self.notice("gap", path, pattern, None));
        let now = self.notice(
            if current.is_some() { "notify" } else { "unpublished" },
            path,
            pattern,
            current.as_deref(),
        );
        gap.iter()
            .chain([&now])
            .for_each(|text| self.web.clients[link].socket.send(text, &mut self.links));
    }

    /// Pays what is owed while there is room. Conflated values go only with `on_time`.
    fn repay(&mut self, link: LinkId, on_time: bool) {
        while let Some(client) = self.web.clients.get_mut(link) {
            if client.owed.order.len() > MAX_OWED {
                return self.end_web(link, "it has fallen too far behind");
            } else if self.links.backlog(link) >= LOW_WATER_BYTES {
                return;
            }
            let Some(debt) = client.owed.order.pop_front_if(|(.., conflate)| on_time || !*conflate)
            else {
                if client.owed.order.is_empty() {
                    client.owed = Owed::default();
                    self.web.owing.remove(&link);
                }
                return;
            };
            let (after_gap, (path, pattern, conflate)) =
                (client.owed.gaps.remove(&debt).unwrap_or_default(), debt);
            if client.subscriptions.contains_key(&(pattern.clone(), conflate)) {
                self.send_current(link, &path, &pattern, after_gap);
            }
        }
    }

    pub(in crate::edge) fn web_drained(&mut self, link: LinkId) {
        if self.web.clients.contains_key(link) {
            self.repay(link, false);
            if self.links.is_paused(link) {
                self.web.resume(link);
            }
        }
    }

    pub(super) fn repay_conflated(&mut self, now: Instant) {
        if self.web.repay_at.take_if(|at| *at <= now).is_some() {
            self.web
                .owing
                .iter()
                .copied()
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|link| self.repay(link, true));
        }
        if !self.web.owing.is_empty() {
            self.links.tick_at(*self.web.repay_at.get_or_insert(now + CONFLATION_INTERVAL));
        }
    }
}
