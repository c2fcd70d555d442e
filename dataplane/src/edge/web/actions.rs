//! Doing what web clients ask, once their workers have read it.

use super::exchange::{Action, Command, Operation, Outcome, Request, Subscription, Tx, WebId};
use super::{Closing, Listing};
use crate::edge::interests::{self, Session};
use crate::edge::node::{ClientId, Node};
use crate::edge::origin::Then;
use crate::edge::totals::Account;
use crate::edge::writes::Writer;
use crate::publisher::{MAX_GATED_BYTES, weight};
use crate::{Error, ErrorKind, Path, Pattern, Result, Value};
use std::task::Poll;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
use tautline_protocol::message::control::{Credential, LoggedIn};
use tautline_protocol::message::edge::Feeder;
use tautline_protocol::stamp::Stamp;
use tautline_protocol::value;

/// Hashing is slow on purpose, so an edge passes on twenty password logins a second.
const PASSWORD_INTERVAL: Duration = Duration::from_millis(50);
/// Subscriptions of one client, and as many paths that it merges into.
const MAX_SUBSCRIPTIONS: usize = 1 << 16;
/// A listing goes on when its client has left, so the limit for each client does not bound these.
const MAX_ABANDONED_LISTINGS: usize = 1024;
/// What a subscription counts as in the edge's total, beside its pattern.
const SUBSCRIPTION_BYTES: usize = 512;

/// A publish that the cluster has yet to acknowledge.
pub(in crate::edge) struct Receipt {
    client: WebId,
    tx: Tx,
    path: Path,
    /// A node that was out of reach when it was published.
    missed_by: Option<String>,
}

pub(super) struct Merge {
    tx: Tx,
    path: Path,
    change: Value,
}

fn too_many() -> Error {
    Error::new(ErrorKind::Limit, "this client holds as many subscriptions as the edge allows")
}

/// The number of subscriptions bounds the memory of plain paths, but a wildcard takes some for each segment.
fn wildcard_bytes(pattern: &Pattern) -> usize {
    if pattern.as_path().is_some() { 0 } else { weight(pattern) }
}

fn subscription_bytes(pattern: &Pattern) -> usize {
    SUBSCRIPTION_BYTES + wildcard_bytes(pattern).max(2 * pattern.len())
}

fn count_subscription(account: &mut Account, pattern: &Pattern) -> Result<()> {
    account.subscriptions.add(subscription_bytes(pattern))?;
    let counted = account.patterns.add(interests::wire_bytes(pattern));
    counted.inspect_err(|_| account.subscriptions.remove(subscription_bytes(pattern)))
}

fn discount_subscription(account: &mut Account, pattern: &Pattern) {
    account.subscriptions.remove(subscription_bytes(pattern));
    account.patterns.remove(interests::wire_bytes(pattern));
}

/// Objects merge key by key, at every depth. Anything else replaces what was there.
fn merge(current: Option<Value>, change: Value) -> Value {
    let (Some(Value::Map(mut merged)), Value::Map(changes)) = (current, &change) else {
        return change;
    };
    for (key, value) in changes.clone() {
        let earlier = merged.remove(&key);
        merged.insert(key, merge(earlier, value));
    }
    Value::Map(merged)
}

impl Node {
    pub(super) fn act(&mut self, id: WebId, request: Request, now: Instant) {
        let Request { tx, action, operation, .. } = request;
        let begun = operation.and_then(|operation| self.begin(id, &tx, operation, now));
        if let Err(cause) = begun {
            self.answer(id, tx, action, Outcome::Failed(cause));
        }
    }

    pub(super) fn answer(&mut self, id: WebId, tx: Tx, action: Action, outcome: Outcome) {
        self.web.command(id, Command::Answer(tx, action, outcome));
    }

    fn begin(&mut self, id: WebId, tx: &Tx, operation: Operation, now: Instant) -> Result<()> {
        match operation {
            Operation::Authenticate(credential) => self.authenticate(id, tx, credential, now),
            Operation::Subscribe(subscription) => self.subscribe(id, tx, &subscription),
            Operation::Unsubscribe(subscription) => self.unsubscribe(id, tx, &subscription),
            Operation::Publish(path, encoded) => self.publish(id, tx, &path, &encoded),
            Operation::Merge(path, change) => {
                self.begin_merge(id, Merge { tx: tx.clone(), path, change })
            }
            Operation::List(pattern) => self.list(id, tx, &pattern),
            Operation::Write(path, encoded) => {
                let principal = self.web.clients[id].standing.sharer().map(String::from);
                let writer = Writer::Web(id, tx.clone());
                self.pass_write_on(writer, principal.as_deref(), &path, encoded, now);
                Ok(())
            }
            Operation::Ping => {
                self.answer(id, tx.clone(), Action::Ping, Outcome::Done);
                Ok(())
            }
        }
    }

    fn authenticate(
        &mut self,
        id: WebId,
        tx: &Tx,
        credential: Credential,
        now: Instant,
    ) -> Result<()> {
        if let Credential::Password(_) = credential {
            let until = self.web.passwords_until.unwrap_or(now).max(now);
            if until > now + Duration::from_secs(1) {
                return Err(Error::new(ErrorKind::Limit, "too many logins at once; try again"));
            }
            self.web.passwords_until = Some(until + PASSWORD_INTERVAL);
        }
        self.web.clients[id].logging_in = Some(tx.clone());
        self.log_in(ClientId::Web(id), credential, true, now);
        Ok(())
    }

    pub(in crate::edge) fn web_logged_in(
        &mut self,
        id: WebId,
        is_asked: bool,
        answer: Result<LoggedIn>,
        now: Instant,
    ) {
        let Some(client) = self.web.clients.get_mut(id) else { return };
        let due = client.standing.due;
        let refused = answer.as_ref().err().cloned();
        let taken = client.standing.take(answer, &self.totals, now);
        if client.standing.login.is_some() {
            self.strangers.remove(ClientId::Web(id));
        }
        if let Some(tx) = client.logging_in.take_if(|_| is_asked) {
            let outcome = if let Some(cause) = refused.or(taken.clone().err()) {
                // Failures do not buy more time.
                client.standing.due = due.or(client.standing.due);
                Outcome::Failed(cause)
            } else {
                let login = client.standing.login.clone().expect("it has just been taken");
                Outcome::LoggedIn(Box::new(login))
            };
            self.answer(id, tx, Action::Authenticate, outcome);
        } else if let Err(cause) = &taken {
            self.end_web(id, Closing::policy(cause));
        }
        if taken == Ok(true) {
            self.end_web(id, Closing::policy("its permissions have changed; connect again"));
        }
    }

    fn subscribe(&mut self, id: WebId, tx: &Tx, subscription: &Subscription) -> Result<()> {
        let client = &mut self.web.clients[id];
        let holdings = &mut client.holdings;
        let bytes = wildcard_bytes(&subscription.pattern);
        if holdings.subscriptions.len() >= MAX_SUBSCRIPTIONS
            || bytes > 0 && holdings.wildcard_bytes >= MAX_GATED_BYTES
        {
            return Err(too_many());
        } else if !self.interests.has_room_for(&subscription.pattern) {
            return Err(interests::too_many());
        } else if !holdings.subscriptions.contains_key(subscription) {
            count_subscription(&mut client.standing.account, &subscription.pattern)?;
        }
        let held = holdings.subscriptions.entry(subscription.clone()).or_default();
        held.references += 1;
        if held.references > 1 && held.waiting.is_empty() {
            self.answer(id, tx.clone(), Action::Subscribe, Outcome::Done);
            return Ok(());
        }
        held.waiting.push(tx.clone());
        if held.references == 1 {
            holdings.wildcard_bytes += bytes;
            self.web.subscriptions += 1;
            self.add_interest(Session::Web(id, subscription.conflate), &subscription.pattern);
        }
        Ok(())
    }

    fn unsubscribe(&mut self, id: WebId, tx: &Tx, subscription: &Subscription) -> Result<()> {
        let client = &mut self.web.clients[id];
        let holdings = &mut client.holdings;
        let held = holdings.subscriptions.get_mut(subscription).ok_or_else(|| {
            Error::new(ErrorKind::NotFound, "it is not subscribed with these options")
        })?;
        held.references -= 1;
        if held.references == 0
            && let Some(held) = holdings.subscriptions.remove(subscription)
        {
            holdings.wildcard_bytes -= wildcard_bytes(&subscription.pattern);
            discount_subscription(&mut client.standing.account, &subscription.pattern);
            let core = client.core;
            self.web.command(id, Command::Stop(subscription.clone()));
            self.end_subscription(id, core, subscription, &held);
            for tx in held.waiting {
                let cause = Error::new(ErrorKind::Closed, "it was unsubscribed first");
                self.answer(id, tx, Action::Subscribe, Outcome::Failed(cause));
            }
        }
        self.answer(id, tx.clone(), Action::Unsubscribe, Outcome::Done);
        Ok(())
    }

    fn publish(&mut self, id: WebId, tx: &Tx, path: &Path, encoded: &[u8]) -> Result<()> {
        if self.peers.has_joined
            && self.origin.next_ring.as_ref().unwrap_or(&self.origin.ring).len() == 0
        {
            return Err(Error::new(ErrorKind::Unreachable, "the cluster has no search node"));
        }
        let client = ClientId::Web(id);
        self.check_bytes(self.origin.growth(client, path, encoded.len()), self.origin.bytes())?;
        self.hold_for_web(id, path, encoded)?;
        let missed_by = self.node_that_misses(path);
        let receipt = Receipt { client: id, tx: tx.clone(), path: path.clone(), missed_by };
        self.origin.when_acknowledged(Then::Acknowledge(Box::new(receipt)));
        Ok(())
    }

    /// Stamps a value and publishes it, within its client's share.
    fn hold_for_web(&mut self, id: WebId, path: &Path, encoded: &[u8]) -> Result<()> {
        let holder = ClientId::Web(id);
        let client = &mut self.web.clients[id];
        let Account { paths, published, .. } = &mut client.standing.account;
        let is_held = |index| client.holdings.published.contains(&index);
        let new_paths = usize::from(!self.origin.find(path).is_some_and(is_held));
        let most_growth = self.origin.claim(holder, path, encoded.len());
        paths.add(new_paths)?;
        published.add(most_growth).inspect_err(|_| paths.remove(new_paths))?;

        let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        self.web.stamp = Stamp { nanos: since_epoch.as_nanos() as u64, ..self.web.stamp.after(1) };
        let most_claimed = self.origin.claimed_bytes() + most_growth;
        let held = self.origin.hold(holder, Feeder::default(), path, encoded, self.web.stamp);
        published.remove(most_claimed - self.origin.claimed_bytes());
        let index = held.inspect_err(|_| paths.remove(new_paths))?;
        client.holdings.published.insert(index);
        Ok(())
    }

    /// The current value may have been published elsewhere, so the edge subscribes to it first.
    fn begin_merge(&mut self, id: WebId, merge: Merge) -> Result<()> {
        let client = &mut self.web.clients[id];
        let pattern = Pattern::from(merge.path.clone());
        if client.holdings.merging.len() >= MAX_SUBSCRIPTIONS {
            return Err(too_many());
        } else if !self.interests.has_room_for(&pattern) {
            return Err(interests::too_many());
        } else if !client.holdings.merging.contains(&merge.path) {
            count_subscription(&mut client.standing.account, &pattern)?;
        }
        let is_new = client.holdings.merging.insert(merge.path.clone());
        client.merge = Some(merge);
        if is_new {
            self.add_interest(Session::Merging(id), &pattern);
        }
        self.finish_merge(id);
        Ok(())
    }

    pub(super) fn finish_merge(&mut self, id: WebId) {
        let Some(client) = self.web.clients.get_mut(id) else { return };
        let is_served = |merge: &mut Merge| {
            let interest = self.interests.table.get_mut(&merge.path);
            interest.is_some_and(|interest| interest.served.contains(&Session::Merging(id)))
        };
        let Some(Merge { tx, path, change }) = client.merge.take_if(is_served) else { return };
        if let Err(cause) = self.publish_merged(id, &tx, &path, change) {
            self.answer(id, tx, Action::Publish, Outcome::Failed(cause));
        }
    }

    fn publish_merged(&mut self, id: WebId, tx: &Tx, path: &Path, change: Value) -> Result<()> {
        let current = self.origin.value_on_its_way(path).or_else(|| self.mirror.value(path));
        let current =
            current.and_then(|current| Some(value::decode(&current.value).ok()?.to_value()));
        let mut encoded = Vec::new();
        value::encode(&mut encoded, &merge(current, change))?;
        self.publish(id, tx, path, &encoded)
    }

    pub(in crate::edge) fn acknowledge_publish(&mut self, receipt: Receipt) {
        let Receipt { client, mut tx, path, missed_by } = receipt;
        if let Some(address) = self.node_that_misses(&path).or(missed_by) {
            let warning = format!("the edge at {address} is cut off, and may not have this value");
            tx.warnings.push(warning);
        }
        self.answer(client, tx, Action::Publish, Outcome::Done);
    }

    pub(in crate::edge) fn acknowledge_write(&mut self, id: WebId, tx: Tx, reply: Result<Value>) {
        self.answer(id, tx, Action::Write, reply.map_or_else(Outcome::Failed, Outcome::Reply));
    }

    fn list(&mut self, id: WebId, tx: &Tx, pattern: &Pattern) -> Result<()> {
        if self.web.abandoned_listings >= MAX_ABANDONED_LISTINGS {
            return Err(Error::new(ErrorKind::Limit, "too many listings at once; try again"));
        }
        let client = &mut self.web.clients[id];
        let meter = self.totals.listings.take(client.standing.sharer(), 1)?;
        client.listings += 1;
        let pending = self.upstream.list(pattern);
        self.web.listings.push(Listing { client: id, tx: tx.clone(), pending, _meter: meter });
        Ok(())
    }

    pub(in crate::edge) fn collect_listings(&mut self) {
        for listing in std::mem::take(&mut self.web.listings) {
            let Poll::Ready(listed) = listing.pending.poll_with(&self.waker) else {
                self.web.listings.push(listing);
                continue;
            };
            let Listing { client: id, tx, .. } = listing;
            let Some(client) = self.web.clients.get_mut(id) else {
                self.web.abandoned_listings -= 1;
                continue;
            };
            client.listings -= 1;
            let outcome = match listed {
                Ok(paths) => Outcome::Listed(paths),
                // An error for a missing path would show which of the hidden ones exist.
                Err(cause) if cause.kind() == ErrorKind::NotFound => Outcome::Listed(Vec::new()),
                Err(cause) => Outcome::Failed(cause),
            };
            self.answer(id, tx, Action::List, outcome);
        }
    }
}
