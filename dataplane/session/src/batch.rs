//! Updates on their way into the log, already encoded as they will travel.

use crate::generations::Generations;
use crate::last::LastValues;
use crate::log::{Entry, Log, Writer};
use crate::paged::{IdSet, Paged};
use std::ops::Range;
use tautline_protocol::leb128;
use tautline_protocol::stamp::{self, Stamp, TIME_ITEM_BYTES};
use tautline_protocol::value::{self, Encode, ValueError};

/// The most memory that a batch keeps, beyond four times what it last needed.
const KEPT_BYTES: usize = 1 << 20;

/// A published path, as a batch knows it. A batch may outlive the path.
#[derive(Clone, Copy)]
pub struct Key {
    pub id: u32,
    pub(crate) generation: u32,
    pub(crate) wire_id: leb128::Short,
}

/// What a flush appends: a time, and then updates.
pub struct Flush {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    /// The entries that are to be left out if they change nothing, in order.
    conditional: Vec<u32>,
    /// The [epoch](Generations::epoch) in which all its paths were last known to be published.
    epoch: Option<u64>,
}

impl Default for Flush {
    fn default() -> Self {
        let time = Entry::stamp(TIME_ITEM_BYTES);
        Self {
            bytes: stamp::time_item(0).into(),
            entries: vec![time],
            conditional: Vec::new(),
            epoch: None,
        }
    }
}

impl Flush {
    /// The number of updates.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.entries.len() - 1
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline(always)]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Those of the updates.
    #[inline(always)]
    pub fn ids(&self) -> impl Iterator<Item = u32> {
        self.entries[1..].iter().map(|entry| entry.id)
    }

    /// The time with which it was last appended.
    #[inline(always)]
    pub fn nanos(&self) -> u64 {
        stamp::time_in(&self.bytes[..TIME_ITEM_BYTES]).expect("it opens with a time")
    }

    /// Adds an update. After an error, or past `limit` bytes, the batch is as it was.
    #[inline(always)]
    pub fn push(&mut self, key: Key, value: &impl Encode, limit: usize) -> Result<(), Refused> {
        let start = self.bytes.len();
        let encoded = value::encode_update(&mut self.bytes, key.wire_id, value);
        let end = self.bytes.len();
        if encoded.is_err() || end > limit {
            self.bytes.truncate(start);
            return Err(encoded.map_or_else(Refused::Value, |()| Refused::Full));
        }
        let length = (end - start) as u32;
        self.entries.push(Entry { id: key.id, generation: key.generation, length });
        Ok(())
    }

    /// Has the latest update left out if its path already has that value.
    pub fn make_conditional(&mut self) {
        self.conditional.push(self.len() as u32);
    }

    #[inline(always)]
    pub fn has_conditions(&self) -> bool {
        !self.conditional.is_empty()
    }

    pub fn concerns(&self, ids: &IdSet) -> bool {
        self.ids().any(|id| ids.contains(id))
    }

    /// Appends it with this time, unless the epoch has changed since [`Flush::drop_unpublished`].
    #[inline(always)]
    pub fn append(
        &mut self,
        nanos: u64,
        writer: &mut Writer,
        log: &Log,
        generations: &Generations,
    ) -> Option<u64> {
        self.bytes[..TIME_ITEM_BYTES].copy_from_slice(&stamp::time_item(nanos));
        writer
            .append_if(log, &self.entries, &self.bytes, || self.epoch == Some(generations.epoch()))
    }

    /// Leaves out the updates whose paths have gone, and counts them. `epoch` was read before this call.
    pub fn drop_unpublished(&mut self, epoch: u64, generations: &Generations) -> usize {
        let is_live = |entry: &Entry| generations.of(entry.id) == entry.generation;
        self.epoch = Some(epoch);
        if self.entries[1..].iter().all(is_live) {
            return 0;
        }
        let before = self.len();
        self.retain(|entry, _, _, _| is_live(entry));
        before - self.len()
    }

    /// Leaves out the conditional updates that change nothing. All its paths are in `last`.
    pub fn drop_unchanged(&mut self, last: &LastValues, latest: &mut Latest) {
        self.retain(|entry, is_conditional, bytes, (from, to)| {
            let width = leb128::width(entry.id);
            let earlier = latest.0.at(entry.id);
            let current = match *earlier {
                (0, _) => last.get(entry.id),
                (start, end) => &bytes[start as usize..end as usize],
            };
            if is_conditional && *current == bytes[from.start + width..from.end] {
                return false;
            }
            *earlier = ((to + width) as u32, (to + from.len()) as u32);
            true
        });
        self.conditional.clear();
        for entry in &self.entries[1..] {
            *latest.0.at(entry.id) = (0, 0);
        }
    }

    /// `keep` is shown an update, whether it is conditional, all the bytes, where the update lies
    /// in them and where it would be moved.
    fn retain(&mut self, mut keep: impl FnMut(&Entry, bool, &[u8], (Range<usize>, usize)) -> bool) {
        let mut conditional = std::mem::take(&mut self.conditional);
        let mut conditions_seen = 0;
        let mut conditions_kept = 0;
        let mut kept = 1;
        let mut from = TIME_ITEM_BYTES;
        let mut to = TIME_ITEM_BYTES;
        for at in 1..self.entries.len() {
            let entry = self.entries[at];
            let range = from..from + entry.length as usize;
            from = range.end;
            let is_conditional = conditional.get(conditions_seen) == Some(&(at as u32));
            conditions_seen += usize::from(is_conditional);
            if !keep(&entry, is_conditional, &self.bytes, (range.clone(), to)) {
                continue;
            }
            if is_conditional {
                conditional[conditions_kept] = kept as u32;
                conditions_kept += 1;
            }
            self.bytes.copy_within(range, to);
            self.entries[kept] = entry;
            to += entry.length as usize;
            kept += 1;
        }
        conditional.truncate(conditions_kept);
        self.conditional = conditional;
        self.entries.truncate(kept);
        self.bytes.truncate(to);
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        if self.bytes.capacity() > KEPT_BYTES + 4 * self.bytes.len() {
            *self = Self::default();
        }
        self.bytes.truncate(TIME_ITEM_BYTES);
        self.entries.truncate(1);
        self.conditional.clear();
    }
}

/// Why an update was not added.
pub enum Refused {
    Value(ValueError),
    Full,
}

/// Scratch space: where in a batch each id's latest value lies.
#[derive(Default)]
pub struct Latest(Paged<(u32, u32)>);

/// Updates that come with the stamps of other publishers, for a log that has this one writer.
#[derive(Default)]
pub struct Relayed {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    /// The stamp that the log will have reached after all this.
    next: Stamp,
}

impl Relayed {
    #[inline(always)]
    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Has the next update or naming take this stamp.
    #[inline(always)]
    pub fn stamp(&mut self, stamp: Stamp) {
        let start = self.bytes.len();
        self.next.pass(stamp, &mut self.bytes);
        if self.bytes.len() > start {
            self.entries.push(Entry::stamp(self.bytes.len() - start));
        }
    }

    /// Takes back the position of a naming that was not appended after all.
    pub fn take_back(&mut self, stamp: Stamp) {
        self.next = stamp;
    }

    /// Counts a naming that needs no stamp.
    pub fn pass_position(&mut self) {
        self.next = self.next.after(1);
    }

    /// `value` is encoded and checked.
    #[inline(always)]
    pub fn push(&mut self, key: Key, value: &[u8], stamp: Stamp) {
        self.stamp(stamp);
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&key.wire_id.bits().to_le_bytes());
        self.bytes.truncate(start + key.wire_id.width());
        self.bytes.extend_from_slice(value);
        let length = (self.bytes.len() - start) as u32;
        self.entries.push(Entry { id: key.id, generation: key.generation, length });
    }

    /// Appends all that it holds, if anything, and gives the offset after it.
    pub fn append(&mut self, writer: &mut Writer, log: &Log) -> Option<u64> {
        if self.entries.is_empty() {
            return None;
        }
        let end = writer.append(log, &self.entries, &self.bytes);
        self.entries.clear();
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES);
        Some(end)
    }
}
