//! Doing what web clients ask.

use super::Blocked;
use super::messages::{Envelope, Options, Outgoing, Payload, invalid};
use crate::edge::interests::{self, Session};
use crate::edge::node::Node;
use crate::edge::origin::Then;
use crate::edge::writes::Writer;
use crate::publisher::{MAX_GATED_BYTES, weight};
use crate::route::LinkId;
use crate::{Error, ErrorKind, Path, Pattern, Result, Value};
use std::task::Poll;
use std::time::{Duration, Instant};
use tautline_protocol::message::control::{Credential, LoggedIn};
use tautline_protocol::pattern::stem;
use tautline_protocol::rights::Rights;
use tautline_protocol::value;

/// Hashing is slow on purpose, so an edge passes on twenty password logins a second.
const PASSWORD_INTERVAL: Duration = Duration::from_millis(50);
/// Subscriptions of one client, and as many paths that it merges into.
const MAX_SUBSCRIPTIONS: usize = 1 << 16;
/// A listing goes on when its client has left, so the limit for each client does not bound these.
const MAX_ABANDONED_LISTINGS: usize = 1024;
const ACTIONS: [&str; 6] = ["authenticate", "subscribe", "unsubscribe", "publish", "list", "write"];

fn denied(what: &str) -> Error {
    Error::new(ErrorKind::Denied, format!("permission to {what} is denied"))
}

fn too_many() -> Error {
    Error::new(ErrorKind::Limit, "this client holds as many subscriptions as the edge allows")
}

/// The number of subscriptions bounds the memory of plain paths, but a wildcard takes some for each segment.
fn wildcard_bytes(pattern: &Pattern) -> usize {
    if pattern.as_path().is_some() { 0 } else { weight(pattern) }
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
    pub(super) fn act(&mut self, link: LinkId, message: &[u8], now: Instant) {
        let (envelope, parsed) = Envelope::parse(message)
            .map_or_else(|cause| (Envelope::default(), Err(cause)), |envelope| (envelope, Ok(())));
        let (tx, action) =
            (envelope.tx(), ACTIONS.into_iter().find(|&known| known == envelope.action));
        // Counted before it starts, since its answer may come at once.
        self.web.clients[link].unanswered += 1;
        let begun = parsed.and_then(|()| {
            let action = action.ok_or_else(|| {
                invalid(format_args!("the action must be one of: {}", ACTIONS.join(", ")))
            })?;
            let (options, payload) = envelope.contents()?;
            self.begin(link, action, tx.into(), &options, payload, now)
        });
        if begun.is_err() {
            self.answer_late(link, Outgoing::acknowledging(tx, action.unwrap_or("error"), &begun));
        }
    }

    fn begin(
        &mut self,
        link: LinkId,
        action: &str,
        tx: String,
        options: &Options,
        payload: Payload<'_>,
        now: Instant,
    ) -> Result<()> {
        if action == "authenticate" {
            return self.authenticate(link, tx, payload.credential(options)?, now);
        }
        let client = &mut self.web.clients[link];
        let access = &client
            .standing
            .login
            .as_ref()
            .ok_or_else(|| Error::new(ErrorKind::Unauthenticated, "authenticate first"))?
            .access;
        if payload.session_id.as_ref().is_some_and(|id| *id != client.session_id) {
            return Err(Error::new(
                ErrorKind::Unauthenticated,
                "that sessionId is not this connection's",
            ));
        }
        let pattern = Pattern::new(if action == "list" {
            payload.address.as_deref().unwrap_or("/")
        } else {
            payload.address()?
        })?;
        let allows = |right| {
            if pattern.as_path().is_some() && right != Rights::LIST {
                access.allows(&pattern, right)
            } else {
                access.allows_within(stem(&pattern), right)
            }
        };
        match action {
            "subscribe" if !allows(Rights::SUBSCRIBE) => return Err(denied("subscribe")),
            "subscribe" => self.subscribe(link, tx, pattern, options.conflate)?,
            "unsubscribe" => self.unsubscribe(link, &tx, pattern, options.conflate)?,
            "list" if !allows(Rights::LIST) => return Err(denied("list")),
            "list" if self.web.abandoned_listings >= MAX_ABANDONED_LISTINGS => {
                return Err(Error::new(ErrorKind::Limit, "too many listings at once; try again"));
            }
            "list" => {
                client.listings += 1;
                self.web.listings.push((link, tx, self.upstream.list(&pattern)));
            }
            "write" if !allows(Rights::WRITE) => return Err(denied("write")),
            "write" => {
                self.write_upstream(Writer::Web(link, tx), &Path::new(&pattern)?, payload.value()?)
            }
            _ if !allows(Rights::PUBLISH) => return Err(denied("publish")),
            _ if options.merge => {
                self.begin_merge(link, tx, Path::new(&pattern)?, payload.value()?)?
            }
            _ => self.publish(link, tx, &Path::new(&pattern)?, &payload.value()?)?,
        }
        Ok(())
    }

    fn authenticate(
        &mut self,
        link: LinkId,
        tx: String,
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
        self.web.clients[link].blocked = Some(Blocked::Login(tx));
        self.log_in(link, credential, true, now);
        Ok(())
    }

    pub(in crate::edge) fn web_logged_in(
        &mut self,
        link: LinkId,
        is_asked: bool,
        answer: Result<LoggedIn>,
        now: Instant,
    ) {
        let Some(client) = self.web.clients.get_mut(link) else { return };
        let (due, refused) = (client.standing.due, answer.as_ref().err().cloned());
        let taken = client.standing.take(answer, now);
        if let Some(Blocked::Login(tx)) =
            client.blocked.take_if(|blocked| is_asked && matches!(blocked, Blocked::Login(_)))
        {
            let result = refused.map_or(taken.clone(), Err);
            let mut message = Outgoing::acknowledging(&tx, "authenticate", &result);
            match client.standing.login.as_ref().filter(|_| result.is_ok()) {
                Some(login) => {
                    message = message
                        .text("sessionId", &client.session_id)
                        .text("token", &login.token)
                        .text("user", &login.principal)
                }
                // Failures do not buy more time.
                None => client.standing.due = due.or(client.standing.due),
            }
            client.standing.login.iter().for_each(|_| client.socket.allow_large_messages());
            self.answer_late(link, message);
            self.web.resume(link);
        } else if let Err(cause) = &taken {
            self.end_web(link, &cause.to_string());
        }
        if taken == Ok(true) {
            self.end_web(link, "its permissions have changed; connect again");
        }
    }

    fn subscribe(
        &mut self,
        link: LinkId,
        tx: String,
        pattern: Pattern,
        conflate: bool,
    ) -> Result<()> {
        let (client, bytes) = (&mut *self.web.clients[link], wildcard_bytes(&pattern));
        if client.subscriptions.len() >= MAX_SUBSCRIPTIONS
            || bytes > 0 && client.wildcard_bytes >= MAX_GATED_BYTES
        {
            return Err(too_many());
        } else if !self.interests.has_room_for(&pattern) {
            return Err(interests::too_many());
        }
        let held = client.subscriptions.entry((pattern.clone(), conflate)).or_default();
        held.references += 1;
        if held.references > 1 && held.waiting.is_empty() {
            self.answer_late(link, Outgoing::acknowledging(&tx, "subscribe", &Ok(())));
            return Ok(());
        }
        held.waiting.push(tx);
        if held.references == 1 {
            client.wildcard_bytes += bytes;
            self.web.subscriptions += 1;
            self.add_interest(Session::Web(link, conflate), &pattern);
        }
        Ok(())
    }

    fn unsubscribe(
        &mut self,
        link: LinkId,
        tx: &str,
        pattern: Pattern,
        conflate: bool,
    ) -> Result<()> {
        let (client, key) = (&mut self.web.clients[link], (pattern, conflate));
        let held = client.subscriptions.get_mut(&key).ok_or_else(|| {
            Error::new(ErrorKind::NotFound, "it is not subscribed with these options")
        })?;
        held.references -= 1;
        if held.references == 0
            && let Some(held) = client.subscriptions.remove(&key)
        {
            client.wildcard_bytes -= wildcard_bytes(&key.0);
            let cancelled: Result<()> =
                Err(Error::new(ErrorKind::Closed, "it was unsubscribed first"));
            held.waiting.iter().for_each(|tx| {
                self.answer_late(link, Outgoing::acknowledging(tx, "subscribe", &cancelled))
            });
            self.web.subscriptions -= 1;
            self.drop_interest(Session::Web(link, conflate), &key.0);
        }
        self.answer_late(link, Outgoing::acknowledging(tx, "unsubscribe", &Ok(())));
        Ok(())
    }

    fn publish(&mut self, link: LinkId, tx: String, path: &Path, value: &Value) -> Result<()> {
        if self.origin.len() >= self.settings.max_paths && self.origin.find(path).is_none() {
            return Err(Error::new(ErrorKind::Limit, "the edge holds as many paths as it allows"));
        } else if self.peers.has_joined
            && self.origin.next_ring.as_ref().unwrap_or(&self.origin.ring).len() == 0
        {
            return Err(Error::new(ErrorKind::Unreachable, "the cluster has no search node"));
        }
        let mut encoded = Vec::new();
        value::encode(&mut encoded, value)?;
        self.check_bytes(self.origin.growth(link, path, encoded.len()), self.origin.bytes())?;
        self.web.clients[link].published.insert(self.origin.hold(
            (link, Default::default()),
            path,
            &encoded,
        )?);
        self.origin.when_acknowledged(Then::Acknowledge(link, tx));
        Ok(())
    }

    /// The current value may have been published elsewhere, so the edge subscribes to it first.
    fn begin_merge(&mut self, link: LinkId, tx: String, path: Path, change: Value) -> Result<()> {
        let client = &mut self.web.clients[link];
        if !matches!(change, Value::Map(_)) {
            return Err(invalid("only an object can be merged"));
        } else if client.merging.len() >= MAX_SUBSCRIPTIONS {
            return Err(too_many());
        } else if !self.interests.has_room_for(&path.clone().into()) {
            return Err(interests::too_many());
        }
        client.blocked = Some(Blocked::Merge(tx, path.clone(), change));
        if client.merging.insert(path.clone()) {
            self.add_interest(Session::Merging(link), &path.into());
        }
        self.finish_merge(link);
        Ok(())
    }

    pub(super) fn finish_merge(&mut self, link: LinkId) {
        let is_served = |blocked: &mut Blocked| matches!(blocked, Blocked::Merge(_, path, _) if self.interests.table.get_mut(path).is_some_and(|interest| interest.served.contains(&Session::Merging(link))));
        let Some(Blocked::Merge(tx, path, change)) =
            self.web.clients.get_mut(link).and_then(|client| client.blocked.take_if(is_served))
        else {
            return;
        };
        let current = self.origin.value_on_its_way(&path).or_else(|| self.mirror.value(&path));
        let merged = merge(
            current.and_then(|encoded| Some(value::decode(&encoded).ok()?.to_value())),
            change,
        );
        if let failed @ Err(_) = self.publish(link, tx.clone(), &path, &merged) {
            self.answer_late(link, Outgoing::acknowledging(&tx, "publish", &failed));
        }
    }

    pub(in crate::edge) fn acknowledge_publish(&mut self, link: LinkId, tx: &str) {
        self.answer_late(link, Outgoing::acknowledging(tx, "publish", &Ok(())));
    }

    pub(in crate::edge) fn acknowledge_write(
        &mut self,
        link: LinkId,
        tx: &str,
        reply: Result<Value>,
    ) {
        self.answer_late(
            link,
            reply.iter().fold(Outgoing::acknowledging(tx, "write", &reply), Outgoing::value),
        );
    }

    /// The edge lists in its own name, so it leaves out what the client may not see.
    pub(super) fn collect_listings(&mut self) {
        for (link, tx, pending) in std::mem::take(&mut self.web.listings) {
            let Poll::Ready(listed) = pending.poll_with(&self.waker) else {
                self.web.listings.push((link, tx, pending));
                continue;
            };
            let Some(client) = self.web.clients.get_mut(link) else {
                self.web.abandoned_listings -= 1;
                continue;
            };
            client.listings -= 1;
            let Some(login) = &client.standing.login else { continue };
            // An error for a missing path would show which of the hidden ones exist.
            let listed = listed.or_else(|cause| {
                if cause.kind() == ErrorKind::NotFound { Ok(Vec::new()) } else { Err(cause) }
            });
            let visible = listed
                .iter()
                .flatten()
                .map(Path::as_str)
                .filter(|path| login.access.allows_within(path, Rights::LIST));
            let message = Outgoing::acknowledging(&tx, "list", &listed).texts("addresses", visible);
            self.answer_late(link, message);
        }
    }
}
