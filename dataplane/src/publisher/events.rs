//! What a publisher tells its application.

use super::inbox::{Caller, Occurred};
use super::{Client, Publisher};
use crate::{Encode, Path, Result, ValueRef};
use std::fmt;
use tautline_protocol::value;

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

/// A value that a subscriber has written. It changes nothing by itself: the application decides.
/// Dropping it replies with null.
pub struct WriteRequest {
    path: Path,
    client: Client,
    value: Vec<u8>,
    reply: Vec<u8>,
    caller: Caller,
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
        let shared = &self.publisher.0;
        shared.cores.reply(self.caller, Ok(std::mem::take(&mut self.reply)));
        shared.submit();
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
        let shared = &self.publisher.0;
        shared.cores.common.defaults.lock().demands.remove(&self.path);
        for shard in shared.cores.shards.iter() {
            let path = self.path.clone();
            shard.post(move |shard, _| shard.end_demand(&path));
        }
        shared.submit();
    }
}

impl fmt::Debug for Demand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Demand").field("path", &self.path).finish_non_exhaustive()
    }
}

impl PublisherEvent {
    pub(super) fn new(occurred: Occurred, publisher: &Publisher) -> Self {
        match occurred {
            Occurred::Write { caller, path, client, value } => Self::Write(WriteRequest {
                path,
                client,
                value,
                reply: Vec::new(),
                caller,
                publisher: publisher.clone(),
            }),
            Occurred::Demand(path, client) => {
                Self::Demand(Demand { path, client, publisher: publisher.clone() })
            }
            Occurred::Subscribed(path, client) => Self::Subscribed { path, client },
            Occurred::Unsubscribed(path, client) => Self::Unsubscribed { path, client },
            Occurred::Interest(..) | Occurred::Disinterest(..) => {
                unreachable!("an outlet has no public handle")
            }
        }
    }
}
