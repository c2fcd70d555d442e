//! What a publisher tells its application, and the queue in which that waits.

use super::Publisher;
use super::state::State;
use crate::route::{LinkId, Links};
use crate::{Encode, Path, Result, ValueRef};
use std::collections::VecDeque;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Poll, Waker};
use tautline_protocol::printable::Printable;
use tautline_protocol::value;

const MAX_EVENTS: usize = 1 << 16;
const MAX_WRITE_BYTES: usize = 256 << 20;

/// Something that a subscriber did. [`Publisher::recv`] gives them in order.
#[derive(Debug)]
#[non_exhaustive]
pub enum PublisherEvent {
    /// A write to a path that [accepts them](super::Published::accept_writes).
    Write(WriteRequest),
    /// Someone wants a path in a [default subtree](Publisher::publish_default).
    Demand(Demand),
    /// A subscriber now gets a path. See [`Publisher::report_subscriptions`].
    #[non_exhaustive]
    Subscribed {
        /// The path.
        path: Path,
        /// The subscriber.
        client: Client,
    },
    /// A subscriber has left a path that is still published, or has been evicted.
    #[non_exhaustive]
    Unsubscribed {
        /// The path.
        path: Path,
        /// The subscriber.
        client: Client,
    },
}

/// A subscriber, as its publisher sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Client {
    address: SocketAddr,
    principal: Option<Arc<str>>,
    pub(super) route: crate::Route,
}

impl Client {
    pub(super) fn new(address: SocketAddr, route: crate::Route) -> Self {
        Self { address, route, principal: None }
    }

    pub(super) fn identify(&mut self, principal: &str) {
        self.principal = (!principal.is_empty()).then(|| principal.into());
    }

    /// Where its connection comes from. Through shared memory that is `127.0.0.1:0`.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Who the control plane says that it is; `None` if it is anonymous.
    pub fn principal(&self) -> Option<&str> {
        self.principal.as_deref()
    }
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = Printable(self.principal().unwrap_or("anonymous"));
        match self.route {
            crate::Route::Shm => write!(f, "{name} on this host"),
            _ => write!(f, "{name} at {}", self.address),
        }
    }
}

/// A value that a subscriber has written. It changes nothing by itself: the application decides.
/// Dropping it replies with null.
pub struct WriteRequest {
    path: Path,
    client: Client,
    value: Vec<u8>,
    reply: Vec<u8>,
    session: (LinkId, u64),
    publisher: Publisher,
}

impl WriteRequest {
    /// The path written to.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The writer.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The value written.
    pub fn value(&self) -> ValueRef<'_> {
        value::decode(&self.value).expect("it was checked when it arrived")
    }

    /// Answers the writer.
    ///
    /// # Errors
    /// If `reply` passes a limit. The writer then gets an error value that says so.
    pub fn reply(mut self, reply: impl Encode) -> Result<()> {
        let Err(cause) = value::encode(&mut self.reply, &reply) else { return Ok(()) };
        self.reply.clear();
        value::encode(
            &mut self.reply,
            &ValueRef::Error(&format!("the reply cannot be sent: {cause}")),
        )?;
        Err(cause.into())
    }
}

impl Drop for WriteRequest {
    fn drop(&mut self) {
        if self.reply.is_empty() {
            let _ = value::encode(&mut self.reply, &());
        }
        let ((link, request), reply) = (self.session, std::mem::take(&mut self.reply));
        self.publisher.act(|state| state.reply(link, request, Ok(reply)));
    }
}

impl fmt::Debug for WriteRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WriteRequest")
            .field("path", &self.path)
            .field("value", &self.value())
            .finish_non_exhaustive()
    }
}

/// A wish for a path that is not published. Publish the path before dropping this, or its
/// subscribers are told that there is no such path.
pub struct Demand {
    path: Path,
    client: Client,
    publisher: Publisher,
}

impl Demand {
    /// The path wanted.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The first subscriber that wanted it.
    pub fn client(&self) -> &Client {
        &self.client
    }
}

impl Drop for Demand {
    fn drop(&mut self) {
        self.publisher.act(|state| state.end_demand(&self.path));
    }
}

impl fmt::Debug for Demand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Demand").field("path", &self.path).finish_non_exhaustive()
    }
}

/// An event as plain data. The public ones take the lock when dropped, so none exists under it.
pub(super) enum Occurred {
    Write {
        link: LinkId,
        request: u64,
        path: Path,
        client: Client,
        value: Vec<u8>,
    },
    Demand(Path, Client),
    Subscription(Path, Client, bool),
    /// Only at an edge: a session has begun or ceased to want a pattern.
    Interest(LinkId, crate::Pattern, bool),
}

impl Occurred {
    pub fn hand_over(self, publisher: &Publisher) -> PublisherEvent {
        let publisher = publisher.clone();
        match self {
            Self::Write { link, request, path, client, value } => {
                let (session, reply) = ((link, request), Vec::new());
                PublisherEvent::Write(WriteRequest {
                    path,
                    client,
                    value,
                    reply,
                    session,
                    publisher,
                })
            }
            Self::Interest(..) => unreachable!("an outlet has no public handle"),
            Self::Demand(path, client) => {
                PublisherEvent::Demand(Demand { path, client, publisher })
            }
            Self::Subscription(path, client, true) => PublisherEvent::Subscribed { path, client },
            Self::Subscription(path, client, false) => {
                PublisherEvent::Unsubscribed { path, client }
            }
        }
    }

    fn bytes(&self) -> usize {
        if let Self::Write { value, .. } = self { value.len() } else { 0 }
    }
}

#[derive(Default)]
pub(super) struct Inbox {
    pub reports_subscriptions: bool,
    pub readers: Vec<Waker>,
    events: VecDeque<Occurred>,
    write_bytes: usize,
}

impl Inbox {
    pub fn push(&mut self, event: Occurred, links: &mut Links) {
        self.write_bytes += event.bytes();
        self.events.push_back(event);
        links.wake(self.readers.drain(..));
    }

    pub fn is_full(&self) -> bool {
        self.events.len() >= MAX_EVENTS
    }

    /// Writes take at most half of the places, so that they alone never hold up subscriptions.
    pub fn has_room_for(&self, write_bytes: usize) -> bool {
        self.events.len() < MAX_EVENTS / 2 && self.write_bytes + write_bytes <= MAX_WRITE_BYTES
    }
}

impl State {
    pub(super) fn next_event(&mut self, waker: Option<&Waker>) -> Poll<Result<Occurred>> {
        let was_full = self.inbox.is_full();
        let Some(event) = self.inbox.events.pop_front() else {
            self.check_serving()?;
            if let Some(waker) = waker
                .filter(|&waker| !self.inbox.readers.iter().any(|other| other.will_wake(waker)))
            {
                self.inbox.readers.push(waker.clone());
            }
            return Poll::Pending;
        };
        self.inbox.write_bytes -= event.bytes();
        if was_full && !self.inbox.is_full() {
            let stalled = self.sessions.iter().filter(|(_, session)| !session.jobs.is_empty());
            stalled
                .map(|(link, _)| link)
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|link| self.schedule(link));
        }
        Poll::Ready(Ok(event))
    }

    pub(super) fn report_subscription(&mut self, link: LinkId, id: u32, joined: bool) {
        if self.inbox.reports_subscriptions {
            let (path, client) = (self.table.path(id).clone(), self.sessions[link].client.clone());
            self.inbox.push(Occurred::Subscription(path, client, joined), &mut self.links);
        }
    }
}
