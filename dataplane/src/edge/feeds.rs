//! Publishers that dial this edge. To each, the edge is a subscriber of everything.

use super::logins::Standing;
use super::node::{ClientId, Node};
use crate::publisher::Caller;
use crate::route::LinkId;
use crate::{Error, ErrorKind, Path, Result};
use ahash::AHashMap;
use std::time::{Duration, Instant};
use tautline_protocol::item::{self, Item};
use tautline_protocol::limits::{CONTROL_MESSAGE_BYTES, PUBLISHER_PATHS, SESSION_MESSAGE_BYTES};
use tautline_protocol::message::control::{Credential, LoggedIn};
use tautline_protocol::message::edge::{Feeder, take_stamp};
use tautline_protocol::message::session::{
    Announce, Ask, Subscribe, Tell, ToPublisher, ToSubscriber,
};
use tautline_protocol::printable::Printable;
use tautline_protocol::rights::Rights;
use tautline_protocol::stamp::{Stamp, is_stamp_tag};
use tautline_protocol::{Malformed, leb128};
use tautline_session::paged::Paged;

/// A publisher that is silent for this long is cut off.
const SILENCE: Duration = Duration::from_secs(15);
/// The binding of an id whose path the publisher may not publish.
const REFUSED: u32 = u32::MAX;
/// Publications are passed on after this many items, while they are still in the cache.
const STRIDE: usize = 512;
/// The version of a session's items that has stamps.
const STAMPED_VERSION: u32 = 2;

pub(super) struct Feed {
    pub standing: Standing,
    /// By request: the subscriber of the origin that waits for its reply.
    pub writers: AHashMap<u64, Caller>,
    /// For each of its ids, the index of the origin's entry, which is never 0.
    bindings: Paged<u32>,
    /// The path whose first value comes next.
    announced: Option<(u32, Path)>,
    heard_at: Instant,
    feeder: Feeder,
    /// Of its next update. An older publisher leaves it absent.
    stamp: Stamp,
}

impl Feed {
    pub fn new(now: Instant) -> Self {
        Self {
            standing: Standing::new(now),
            writers: AHashMap::new(),
            bindings: Paged::default(),
            announced: None,
            heard_at: now,
            feeder: Feeder::default(),
            stamp: Stamp::default(),
        }
    }
}

/// The id of the first item and that id's width, if the item changes the stamp.
#[inline]
fn stamp_item(items: &[u8]) -> Option<(u32, usize)> {
    let (id, width) = leb128::get(items).ok()??;
    // Id 0 is followed by a message's length, which may look like any tag.
    (id != 0 && is_stamp_tag(*items.get(width)?)).then_some((id, width))
}

impl Node {
    pub(super) fn feed_received(
        &mut self,
        link: LinkId,
        plaintext: &[u8],
        now: Instant,
    ) -> Result<usize> {
        let client = ClientId::Feed(link);
        let mut rest = plaintext;
        let mut count = 0;
        while let Some(feed) = self.feeds.get_mut(link) {
            feed.heard_at = now;
            if let Some((id, width)) = stamp_item(rest) {
                let Some(length) = feed.stamp.apply(id, &rest[width..]) else {
                    return Ok(plaintext.len() - rest.len());
                };
                rest = &rest[width + length..];
                continue;
            }
            let is_in = feed.standing.login.is_some();
            let Some((item, length)) = item::next(
                rest,
                if is_in { SESSION_MESSAGE_BYTES } else { CONTROL_MESSAGE_BYTES },
            )?
            else {
                return if is_in || rest.len() <= CONTROL_MESSAGE_BYTES {
                    Ok(plaintext.len() - rest.len())
                } else {
                    Err(Malformed("it has not logged in").into())
                };
            };
            match item {
                Item::Message(body) => ToSubscriber::parse(body)?
                    .tell
                    .map_or(Ok(()), |tell| self.feed_told(link, tell, now))?,
                Item::Update { id, value_at } => {
                    let stamp = take_stamp(&mut feed.stamp);
                    match (feed.bindings.get(id), &rest[value_at..length]) {
                        (REFUSED, _) => {}
                        (0, value) => {
                            let (_, path) =
                                feed.announced.take().filter(|&(own, _)| own == id).ok_or(
                                    Malformed("the publisher used an id that it has not announced"),
                                )?;
                            if self.origin.find(&path).is_some_and(|index| {
                                self.origin.holders(index).any(|holder| holder == client)
                            }) {
                                return Err(
                                    Malformed("the publisher announced a path twice").into()
                                );
                            } else if self.origin.len() >= self.settings.max_paths {
                                return Err(Error::new(
                                    ErrorKind::Limit,
                                    "the edge holds as many paths as it allows",
                                ));
                            }
                            *feed.bindings.at(id) =
                                self.origin.hold(client, feed.feeder, &path, value, stamp)? as u32;
                        }
                        (index, value) => self.origin.update(client, index as usize, value, stamp),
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

    fn feed_told(&mut self, link: LinkId, tell: Tell, now: Instant) -> Result<()> {
        let feed = &mut self.feeds[link];
        match tell {
            // A later token is used at the next check, so a publisher cannot make the edge ask more often.
            Tell::Token(token) => match &mut feed.standing.login {
                Some(login) => login.token = token,
                None if feed.standing.due.take().is_some() => {
                    self.log_in(ClientId::Feed(link), Credential::Token(token), true, now)
                }
                None => {}
            },
            Tell::Feeder(feeder) if feed.standing.login.is_none() => feed.feeder = Feeder(feeder),
            Tell::Announce(Announce { id, path, .. })
                if (1..PUBLISHER_PATHS).contains(&id) && feed.bindings.get(id) == 0 =>
            {
                let path = Path::new(&path)?;
                match feed.standing.may(Rights::PUBLISH, &path) {
                    true => feed.announced = Some((id, path)),
                    false => *feed.bindings.at(id) = REFUSED,
                }
            }
            Tell::Announce(_) => {
                return Err(Malformed(
                    "the publisher announced an id that is in use or out of range",
                )
                .into());
            }
            Tell::Unpublished(id) if feed.bindings.get(id) != 0 => {
                match std::mem::take(feed.bindings.at(id)) {
                    REFUSED => {}
                    index => self.origin.release(ClientId::Feed(link), index as usize, false),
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
        match (standing.login.is_none(), standing.take(answer, now)) {
            (true, Ok(_)) => {
                let everything = Subscribe { request: 1, pattern: "/**".into(), conflate: false };
                for ask in [
                    Ask::Version(STAMPED_VERSION),
                    Ask::Patience(SILENCE.as_millis() as u64),
                    Ask::Subscribe(everything),
                ] {
                    self.links.send(link, &ToPublisher::from(ask));
                }
                self.end_replaced_feed(link);
            }
            (_, Ok(false)) => {}
            // It dials again, and announces its paths under its new rights.
            (_, Ok(true)) => self.end_feed(link, Some(&"its permissions have changed")),
            (_, Err(cause)) => self.end_feed(link, Some(&cause)),
        }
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
        replaced.into_iter().for_each(|link| self.end_feed(link, Some(&"it has dialled again")));
    }

    /// With a cause, its last changes may be missing.
    pub(super) fn end_feed(&mut self, link: LinkId, cause: Option<&dyn std::fmt::Display>) {
        let Some(feed) = self.feeds.remove(link) else { return };
        let principal = feed.standing.login.as_ref().map_or("", |login| &login.principal);
        cause.inspect(|cause| {
            tracing::debug!("the publisher `{}` was cut off: {cause}", Printable(principal))
        });
        self.links.dismiss(link);
        self.fail_feed_writes(&feed);
        feed.bindings.iter().filter(|&(_, index)| index != REFUSED).for_each(|(_, index)| {
            self.origin.release(ClientId::Feed(link), index as usize, cause.is_some())
        });
    }

    pub(super) fn end_silent_feeds(&mut self, now: Instant) {
        self.feeds
            .iter_mut()
            .filter(|(link, _)| self.links.is_paused(*link))
            .for_each(|(_, feed)| feed.heard_at = now);
        let silent: Vec<_> = self
            .feeds
            .iter()
            .filter(|(_, feed)| feed.heard_at + SILENCE <= now)
            .map(|(link, _)| link)
            .collect();
        silent.into_iter().for_each(|link| self.end_feed(link, Some(&"it fell silent")));
    }
}
