//! Publishers that dial this edge. To each, the edge is a subscriber of everything.

use super::logins::Standing;
use super::node::{ClientId, Node};
use super::totals::{Meter, Totals};
use super::writes::WriteId;
use crate::route::LinkId;
use crate::{Path, Result};
use ahash::AHashSet;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use tautline_protocol::item::{self, Item};
use tautline_protocol::limits::{FRAME_BYTES, PUBLISHER_PATHS, SESSION_MESSAGE_BYTES};
use tautline_protocol::message::control::{Credential, LoggedIn};
use tautline_protocol::message::edge::{Feeder, take_stamp};
use tautline_protocol::message::session::{
    Announce, Ask, Subscribe, Tell, ToPublisher, ToSubscriber,
};
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::printable::Printable;
use tautline_protocol::rights::Rights;
use tautline_protocol::stamp::{Stamp, is_stamp_tag};
use tautline_protocol::{Malformed, leb128};
use tautline_session::paged::Paged;

/// A publisher that is silent for this long is cut off.
const SILENCE: Duration = Duration::from_secs(12);
/// How often a publisher is told of that, which shows it that the edge is alive.
const HEARTBEAT: Duration = Duration::from_secs(2);
/// The longest message before the login: a token that holds the groups of the longest OIDC token.
const LOGIN_MESSAGE_BYTES: usize = 96 << 10;
const NOT_LOGGED_IN: Malformed = Malformed("it has not logged in");
/// The binding of an id whose path the publisher may not publish.
const REFUSED: u32 = u32::MAX;
/// Publications are passed on after this many items, while they are still in the cache.
const STRIDE: usize = 512;
/// The version of a session's items that has stamps.
const STAMPED_VERSION: u32 = 2;

pub(super) struct Feed {
    pub standing: Standing,
    address: SocketAddr,
    /// Those that it has yet to answer.
    pub writes: AHashSet<WriteId>,
    /// What those count as.
    pub write_bytes: usize,
    /// The part of a message that has arrived.
    partial: Meter,
    /// For each of its ids, the index of the origin's entry, which is never 0.
    bindings: Paged<u32>,
    /// The highest id so far, which decides the memory of the bindings.
    highest_id: u32,
    /// The path whose first value comes next.
    announced: Option<(u32, Path)>,
    heard_at: Instant,
    heartbeat_at: Instant,
    feeder: Feeder,
    /// Of its next update. An older publisher leaves it absent.
    stamp: Stamp,
}

impl Feed {
    pub fn new(address: SocketAddr, totals: &Totals, now: Instant) -> Self {
        Self {
            standing: Standing::new(totals, now),
            address,
            writes: AHashSet::new(),
            write_bytes: 0,
            partial: totals.strangers.meter(None),
            bindings: Paged::default(),
            highest_id: 0,
            announced: None,
            heard_at: now,
            heartbeat_at: now + HEARTBEAT,
            feeder: Feeder::default(),
            stamp: Stamp::default(),
        }
    }
}

fn patience() -> ToPublisher {
    Ask::Patience(SILENCE.as_millis() as u64).into()
}

/// The id of the first item and that id's width, if the item changes the stamp.
#[inline]
fn stamp_item(items: &[u8]) -> Option<(u32, usize)> {
    let (id, width) = leb128::get(items).ok()??;
    // Id 0 is followed by a message's length, which may look like any tag.
    (id != 0 && is_stamp_tag(*items.get(width)?)).then_some((id, width))
}

impl Node {
    pub(super) fn feed_opened(&mut self, link: LinkId, address: SocketAddr, now: Instant) {
        self.feeds.insert(link, Feed::new(address, &self.totals, now));
        self.links.send(link, &patience());
        // While it is not being read, only its host can be heard.
        self.links.limit_silence(link, SILENCE);
    }

    pub(super) fn feed_received(
        &mut self,
        link: LinkId,
        plaintext: &[u8],
        now: Instant,
    ) -> Result<usize> {
        let feed = &mut self.feeds[link];
        feed.heard_at = now;
        let held = self.origin.bytes();
        let claimed = self.origin.claimed_bytes();
        let taken = if feed.standing.login.is_some() {
            self.take_feed_items(link, plaintext, now)?
        } else {
            self.take_feed_login(link, plaintext, now)?
        };
        self.check_bytes(self.origin.bytes().saturating_sub(held), held)?;
        if let Some(feed) = self.feeds.get_mut(link) {
            feed.partial.set(plaintext.len() - taken)?;
            let published = &mut feed.standing.account.published;
            published.set(published.amount() + self.origin.claimed_bytes() - claimed)?;
        }
        Ok(taken)
    }

    /// Until the edge has subscribed, a publisher has nothing to say but who it is.
    fn take_feed_login(&mut self, link: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        let mut taken = 0;
        while let Some(feed) = self.feeds.get_mut(link)
            && let Some((message, length)) =
                item::next_message::<ToSubscriber>(&plaintext[taken..], LOGIN_MESSAGE_BYTES)?
        {
            taken += length;
            match message.tell {
                Some(Tell::Token(token)) => {
                    if feed.standing.due.take().is_some() {
                        self.log_in(ClientId::Feed(link), Credential::Token(token), true, now);
                    }
                }
                Some(Tell::Feeder(feeder)) => feed.feeder = Feeder(feeder),
                Some(Tell::Goodbye(_)) => self.end_feed(link, None),
                Some(Tell::Refused(refusal)) => return Err(refusal.into()),
                Some(Tell::Heartbeat(_)) | None => {}
                Some(_) => return Err(NOT_LOGGED_IN.into()),
            }
        }
        Ok(taken)
    }

    fn take_feed_items(&mut self, link: LinkId, plaintext: &[u8], now: Instant) -> Result<usize> {
        let client = ClientId::Feed(link);
        let mut rest = plaintext;
        let mut count = 0;
        while let Some(feed) = self.feeds.get_mut(link) {
            if let Some((id, width)) = stamp_item(rest) {
                let Some(length) = feed.stamp.apply(id, &rest[width..]) else {
                    return Ok(plaintext.len() - rest.len());
                };
                rest = &rest[width + length..];
                continue;
            }
            let Some((item, length)) = item::next(rest, SESSION_MESSAGE_BYTES)? else {
                return Ok(plaintext.len() - rest.len());
            };
            match item {
                Item::Message(body) => {
                    if let Some(tell) = ToSubscriber::parse(body)?.tell {
                        self.feed_told(link, tell)?;
                    }
                }
                Item::Update { id, value_at } => {
                    let stamp = take_stamp(&mut feed.stamp);
                    let value = &rest[value_at..length];
                    match feed.bindings.get(id) {
                        REFUSED => {}
                        0 => self.take_first_value(link, id, value, stamp)?,
                        index => self.origin.update(client, index as usize, value, stamp),
                    }
                }
            }
            rest = &rest[length..];
            count += 1;
            if count % STRIDE == 0 {
                self.pass_on(now);
            }
        }
        Ok(plaintext.len())
    }

    #[cold]
    fn take_first_value(
        &mut self,
        link: LinkId,
        id: u32,
        value: &[u8],
        stamp: Stamp,
    ) -> Result<()> {
        let client = ClientId::Feed(link);
        let feed = &mut self.feeds[link];
        let Some((_, path)) = feed.announced.take().filter(|&(own, _)| own == id) else {
            return Err(Malformed("the publisher used an id that it has not announced").into());
        };
        let is_held = |index| self.origin.holders(index).any(|holder| holder == client);
        if self.origin.find(&path).is_some_and(is_held) {
            return Err(Malformed("the publisher announced a path twice").into());
        }
        feed.standing.account.paths.add(1)?;
        *feed.bindings.at(id) = self.origin.hold(client, feed.feeder, &path, value, stamp)? as u32;
        Ok(())
    }

    fn feed_told(&mut self, link: LinkId, tell: Tell) -> Result<()> {
        let feed = &mut self.feeds[link];
        match tell {
            // A later token is used at the next check, so a publisher cannot make the edge ask more often.
            Tell::Token(token) if token.len() <= LOGIN_MESSAGE_BYTES => {
                if let Some(login) = &mut feed.standing.login {
                    login.token = token;
                }
            }
            Tell::Token(_) => return Err(Malformed("its token is too long").into()),
            Tell::Announce(Announce { id, path, .. })
                if (1..PUBLISHER_PATHS).contains(&id) && feed.bindings.get(id) == 0 =>
            {
                let path = Path::new(&path)?;
                let new_ids = id.saturating_sub(feed.highest_id) as usize;
                feed.standing.account.published.add(new_ids * size_of::<u32>())?;
                feed.highest_id = feed.highest_id.max(id);
                if feed.standing.may(Rights::PUBLISH, &path) {
                    feed.announced = Some((id, path));
                } else {
                    *feed.bindings.at(id) = REFUSED;
                }
            }
            Tell::Announce(_) => {
                return Err(Malformed(
                    "the publisher announced an id that is in use or out of range",
                )
                .into());
            }
            Tell::Unpublished(id) if feed.bindings.get(id) != 0 => {
                let index = std::mem::take(feed.bindings.at(id));
                if index != REFUSED {
                    feed.standing.account.paths.remove(1);
                    self.origin.release(ClientId::Feed(link), index as usize, false);
                }
            }
            Tell::Reply(answer) => self.feed_replied(link, answer),
            Tell::Goodbye(_) => self.end_feed(link, None),
            Tell::Refused(refusal) => return Err(refusal.into()),
            _ => {}
        }
        Ok(())
    }

    pub(super) fn feed_logged_in(&mut self, link: LinkId, answer: Result<LoggedIn>, now: Instant) {
        let standing = &mut self.feeds[link].standing;
        let is_first = standing.login.is_none();
        match standing.take(answer, &self.totals, now) {
            Ok(_) if is_first => self.subscribe_to_feed(link),
            Ok(false) => {}
            // It dials again, and announces its paths under its new rights.
            Ok(true) => self.end_feed(link, Some(&"its permissions have changed")),
            Err(cause) => self.end_feed(link, Some(&cause)),
        }
    }

    fn subscribe_to_feed(&mut self, link: LinkId) {
        self.strangers.remove(ClientId::Feed(link));
        let feed = &mut self.feeds[link];
        feed.partial = self.totals.incoming.meter(feed.standing.sharer());
        let everything = Subscribe { request: 1, pattern: "/**".into(), conflate: false };
        self.links.send(link, &ToPublisher::from(Ask::Version(STAMPED_VERSION)));
        self.links.send(link, &patience());
        self.links.send(link, &ToPublisher::from(Ask::Subscribe(everything)));
        self.end_replaced_feed(link);
    }

    /// A publisher can dial again before this edge has seen its earlier connection end.
    fn end_replaced_feed(&mut self, link: LinkId) {
        let principal =
            |link| self.feeds[link].standing.login.as_ref().map(|login| &login.principal);
        let own = self.feeds[link].feeder;
        let replaced = self.feeds.iter().find_map(|(other, feed)| {
            let earlier = own.replaces(feed.feeder).then_some(other);
            let earlier = earlier.or(feed.feeder.replaces(own).then_some(link));
            earlier.filter(|_| principal(other) == principal(link))
        });
        if let Some(replaced) = replaced {
            self.end_feed(replaced, Some(&"it has dialled again"));
        }
    }

    /// With a cause, its last changes may be missing.
    pub(super) fn end_feed(&mut self, link: LinkId, cause: Option<&dyn std::fmt::Display>) {
        self.strangers.remove(ClientId::Feed(link));
        let Some(feed) = self.feeds.remove(link) else { return };
        let address = feed.address;
        match (cause, &feed.standing.login) {
            (Some(cause), Some(login)) if self.leaving.is_none() => {
                let name = if login.principal.is_empty() { "anonymous" } else { &login.principal };
                tracing::warn!("lost the publisher {} at {address}: {cause}", Printable(name));
            }
            (Some(cause), _) => tracing::debug!("the publisher at {address} was cut off: {cause}"),
            (None, _) => {}
        }
        self.dismiss_feed(link, cause);
        self.fail_feed_writes(&feed);
        for (_, index) in feed.bindings.iter().filter(|&(_, index)| index != REFUSED) {
            self.origin.release(ClientId::Feed(link), index as usize, cause.is_some());
        }
    }

    /// Tells it the cause, unless that would queue behind writes that no total counts any more.
    fn dismiss_feed(&mut self, link: LinkId, cause: Option<&dyn std::fmt::Display>) {
        if self.links.backlog(link) > FRAME_BYTES {
            return self.links.abort(link);
        }
        if let Some(cause) = cause {
            // It is worth dialling again whatever the cause, so that has no code of its own.
            let refusal = Refusal::new(Code::Other, cause.to_string());
            self.links.send(link, &ToPublisher::from(Ask::Dismissed(refusal)));
        }
        self.links.dismiss(link);
    }

    /// Sends heartbeats, and ends the feeds that are silent.
    pub(super) fn beat_feeds(&mut self, now: Instant) {
        let mut silent = Vec::new();
        for (link, feed) in &mut self.feeds {
            if self.links.is_paused(link) {
                feed.heard_at = now;
            }
            if feed.heard_at + SILENCE <= now {
                silent.push(link);
            } else if feed.heartbeat_at <= now && self.links.backlog(link) == 0 {
                feed.heartbeat_at = now + HEARTBEAT;
                self.links.send(link, &patience());
            }
        }
        for link in silent {
            self.end_feed(link, Some(&format_args!("it was silent for {SILENCE:?}")));
        }
    }
}
