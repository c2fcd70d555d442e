//! Batches: updates encoded as they will travel, waiting for a flush.

use super::flush::Wait;
use super::table::Key;
use super::{Published, Publisher};
use crate::{Encode, Error, ErrorKind, Result};
use std::sync::Arc;
use std::time::Duration;
use tautline_identity::settings::LONGEST;
use tautline_protocol::value;

const MAX_BATCH_BYTES: usize = 1 << 30;
/// The most memory that a batch keeps, beyond four times what it last needed.
const KEPT_BYTES: usize = 1 << 20;

/// Updates that go out together, in order. Dropping a batch drops what was not flushed.
pub struct Batch {
    publisher: Publisher,
    encoded: Encoded,
}

#[derive(Default)]
pub(super) struct Encoded {
    pub bytes: Vec<u8>,
    pub index: Vec<Entry>,
}

/// One update, which ends at `end` and starts where the one before it ends.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub key: Key,
    pub end: u32,
}

/// What a flush did besides sending.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Flushed {
    /// Subscribers that stayed full for the whole timeout. Each is told of the gap.
    pub evicted: usize,
    /// Updates to paths that were unpublished before the flush.
    pub discarded: usize,
}

impl Batch {
    pub(super) fn new(publisher: Publisher) -> Self {
        Self { publisher, encoded: Encoded::default() }
    }

    /// Adds a change of `path`.
    ///
    /// # Errors
    /// If the value or the batch (1 GiB) would pass a limit, or `path` is another publisher's.
    /// The batch is then as it was.
    #[inline(always)]
    pub fn update(&mut self, path: &Published, value: impl Encode) -> Result<()> {
        self.push(path, path.key, value)
    }

    /// Adds a change that the flush leaves out if the path already has this value, bit for bit.
    #[inline]
    pub fn update_if_changed(&mut self, path: &Published, value: impl Encode) -> Result<()> {
        self.push(path, path.key.conditional(), value)
    }

    #[inline(always)]
    fn push(&mut self, path: &Published, key: Key, value: impl Encode) -> Result<()> {
        let bytes = &mut self.encoded.bytes;
        let encoded = value::encode_update(bytes, path.wire_id, &value);
        let (end, ours) = (bytes.len(), Arc::ptr_eq(&path.publisher.0, &self.publisher.0));
        if encoded.is_err() || end > MAX_BATCH_BYTES || !ours {
            return Err(self.take_back(encoded.err(), ours));
        }
        self.encoded.index.push(Entry { key, end: end as u32 });
        Ok(())
    }

    #[cold]
    fn take_back(&mut self, cause: Option<value::ValueError>, ours: bool) -> Error {
        let Encoded { bytes, index } = &mut self.encoded;
        bytes.truncate(index.last().map_or(0, |entry| entry.end as usize));
        match cause {
            Some(cause) => cause.into(),
            None if ours => Error::new(
                ErrorKind::Limit,
                "the batch would pass the limit of 1 GiB; flush it first",
            ),
            None => Error::new(
                ErrorKind::NotFound,
                "the path belongs to another publisher than the batch",
            ),
        }
    }

    /// The number of updates.
    pub fn len(&self) -> usize {
        self.encoded.index.len()
    }

    /// Whether there are no updates.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Sends the updates and empties the batch.
    ///
    /// If one of their subscribers is full, this first waits for it, up to the flush timeout, and
    /// then evicts it.
    #[inline]
    pub fn flush(&mut self) -> Result<Flushed> {
        self.flush_timeout(self.publisher.0.flush_timeout)
    }

    /// As [`Batch::flush`], with another timeout. Zero never waits.
    pub fn flush_timeout(&mut self, timeout: Duration) -> Result<Flushed> {
        let mut wait = Wait::new(timeout.min(LONGEST));
        let flushed = self
            .publisher
            .block_on(None, |state, waker| state.flush(&self.encoded, &mut wait, waker))?;
        let turned = self.publisher.0.reactor.keep_turning();
        self.encoded.clear();
        turned.map(|()| flushed)
    }

    /// As [`Batch::flush`], without blocking the thread. If cancelled, it has sent nothing.
    pub async fn flush_async(&mut self) -> Result<Flushed> {
        let mut wait = Wait::new(self.publisher.0.flush_timeout);
        let flushed =
            self.publisher.when(|state, waker| state.flush(&self.encoded, &mut wait, waker)).await;
        flushed.inspect(|_| self.encoded.clear())
    }
}

impl Encoded {
    pub fn clear(&mut self) {
        if self.bytes.capacity() > KEPT_BYTES + 4 * self.bytes.len() {
            *self = Self::default();
        }
        self.bytes.clear();
        self.index.clear();
    }
}
