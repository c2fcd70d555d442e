//! The last value of each path, kept encoded, with its stamp. Storing any scalar is one 32-byte copy.

use std::sync::Arc;
use tautline_protocol::stamp::Stamp;

/// The longest encoding that lies in its cell.
pub const INLINE_BYTES: usize = 15;
/// The longest that lies in a block, as most records do.
pub(crate) const BLOCK_BYTES: usize = 64;
/// A longer value is kept so that outboxes can share it.
pub const SHARED_BYTES: usize = 32 << 10;
/// In place of a cell's length, if the encoding is longer than a block.
const SPILLED: u8 = 0xff;
const NO_BLOCK: u32 = u32::MAX;

#[derive(Clone, Copy, Default)]
struct Cell {
    /// The encoding if it is short, and in the last byte its length.
    value: [u8; 16],
    offset: u64,
    nanos: u64,
}

#[derive(Default)]
pub struct LastValues {
    cells: Vec<Cell>,
    incarnations: Incarnations,
    blocks: Blocks,
    /// Longer encodings, up to the last path that has had one.
    spills: Vec<Spill>,
    spilled_bytes: usize,
}

/// A cache line.
#[repr(align(64))]
struct Block([u8; BLOCK_BYTES]);

/// Buffers of one size, so that filling one is a copy of fixed size.
#[derive(Default)]
struct Blocks {
    all: Vec<Block>,
    /// Up to the last path that has had one.
    by_cell: Vec<u32>,
    free: Vec<u32>,
}

impl Blocks {
    fn of_or_new(&mut self, cell: usize) -> &mut [u8; BLOCK_BYTES] {
        if cell >= self.by_cell.len() {
            self.by_cell.resize(cell + 1, NO_BLOCK);
        }
        if self.by_cell[cell] == NO_BLOCK {
            self.by_cell[cell] = self.free.pop().unwrap_or_else(|| {
                self.all.push(Block([0; BLOCK_BYTES]));
                self.all.len() as u32 - 1
            });
        }
        &mut self.all[self.by_cell[cell] as usize].0
    }

    fn release(&mut self, cell: usize) {
        if let Some(block) = self.by_cell.get_mut(cell).filter(|block| **block != NO_BLOCK) {
            self.free.push(std::mem::replace(block, NO_BLOCK));
        }
    }

    #[inline]
    fn bytes_in_use(&self) -> usize {
        (self.all.len() - self.free.len()) * BLOCK_BYTES
    }
}

/// Only an edge and its subscribers see more than one.
#[derive(Default)]
enum Incarnations {
    #[default]
    Unknown,
    One(u64),
    ByCell(Vec<u64>),
}

/// Its buffer is reused, unless an outbox still shares it.
enum Spill {
    /// Too short to be shared, so storing it takes no atomic operation.
    Own(Vec<u8>),
    Shared(Arc<Vec<u8>>),
}

impl Default for Spill {
    fn default() -> Self {
        Self::Own(Vec::new())
    }
}

impl Spill {
    #[inline]
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Own(buffer) => buffer,
            Self::Shared(buffer) => buffer,
        }
    }
}

impl LastValues {
    /// Makes room for `index`, and leaves it without a value.
    pub fn reset(&mut self, index: u32) {
        let index = index as usize;
        if index >= self.cells.len() {
            self.cells.resize(index + 1, Cell::default());
        }
        self.cells[index] = Cell::default();
        self.blocks.release(index);
        let spill = self.spills.get_mut(index).map(std::mem::take);
        self.spilled_bytes -= spill.map_or(0, |spill| spill.bytes().len());
    }

    /// The lengths of the long encodings. One that a short one has replaced keeps its buffer, and counts.
    #[inline]
    pub fn spilled_bytes(&self) -> usize {
        self.spilled_bytes + self.blocks.bytes_in_use()
    }

    /// As [`LastValues::set`], for the first `length` of `bytes`. Those after them allow a copy of fixed size.
    #[inline(always)]
    pub fn set_from(&mut self, index: u32, bytes: &[u8], length: usize, stamp: Stamp) {
        let cells = self.cells(stamp.incarnation);
        if cells.and_then(|mut cells| cells.set(index, bytes, length, stamp)).is_none() {
            // In pieces, so that the caller's stamp needs no address and can stay in registers.
            self.set_apart(index, &bytes[..length], stamp.incarnation, (stamp.offset, stamp.nanos));
        }
    }

    #[inline(never)]
    fn set_apart(&mut self, index: u32, bytes: &[u8], incarnation: u64, place: (u64, u64)) {
        self.set(index, bytes, Stamp { incarnation, offset: place.0, nanos: place.1 });
    }

    /// The quick way to store values, if all so far have had this incarnation.
    #[inline(always)]
    pub(crate) fn cells(&mut self, incarnation: u64) -> Option<Cells<'_>> {
        let Blocks { all, by_cell, .. } = &mut self.blocks;
        matches!(self.incarnations, Incarnations::One(only) if only == incarnation)
            .then_some(Cells { cells: &mut self.cells, blocks: all, block_of: by_cell })
    }

    pub fn set(&mut self, index: u32, bytes: &[u8], stamp: Stamp) {
        let index = index as usize;
        if !matches!(self.incarnations, Incarnations::One(only) if only == stamp.incarnation) {
            self.set_incarnation(index, stamp.incarnation);
        }
        let cell = &mut self.cells[index];
        cell.offset = stamp.offset;
        cell.nanos = stamp.nanos;
        if bytes.len() <= INLINE_BYTES {
            cell.value[..bytes.len()].copy_from_slice(bytes);
            cell.value[15] = bytes.len() as u8;
            return;
        }
        if bytes.len() <= BLOCK_BYTES {
            self.blocks.of_or_new(index)[..bytes.len()].copy_from_slice(bytes);
            cell.value[15] = bytes.len() as u8;
            return;
        }
        cell.value[15] = SPILLED;
        match self.spills.get_mut(index) {
            Some(Spill::Own(buffer)) if buffer.len() == bytes.len() => {
                buffer.copy_from_slice(bytes)
            }
            _ => self.spill_anew(index, bytes),
        }
    }

    fn set_incarnation(&mut self, index: usize, incarnation: u64) {
        if let Incarnations::One(only) = self.incarnations {
            self.incarnations = Incarnations::ByCell(vec![only; self.cells.len()]);
        }
        match &mut self.incarnations {
            Incarnations::ByCell(all) => {
                all.resize(self.cells.len(), 0);
                all[index] = incarnation;
            }
            unknown => *unknown = Incarnations::One(incarnation),
        }
    }

    fn spill_anew(&mut self, index: usize, bytes: &[u8]) {
        if index >= self.spills.len() {
            self.spills.resize_with(index + 1, Spill::default);
        }
        let spill = &mut self.spills[index];
        let is_large = bytes.len() > SHARED_BYTES;
        self.spilled_bytes = self.spilled_bytes - spill.bytes().len() + bytes.len();
        let reusable = match spill {
            Spill::Own(buffer) if !is_large => Some(buffer),
            Spill::Shared(buffer) if is_large => Arc::get_mut(buffer),
            _ => None,
        };
        match reusable.filter(|buffer| buffer.capacity() <= 4096.max(bytes.len() * 4)) {
            Some(buffer) => {
                buffer.clear();
                buffer.extend_from_slice(bytes);
            }
            None if is_large => *spill = Spill::Shared(Arc::new(bytes.to_vec())),
            None => *spill = Spill::Own(bytes.to_vec()),
        }
    }

    /// The encoding; empty if there is no value.
    #[inline]
    pub fn get(&self, index: u32) -> &[u8] {
        let cell = &self.cells[index as usize];
        let length = usize::from(cell.value[15]);
        if length <= INLINE_BYTES {
            &cell.value[..length]
        } else if length <= BLOCK_BYTES {
            let block = self.blocks.by_cell[index as usize];
            &self.blocks.all[block as usize].0[..length]
        } else {
            self.spills[index as usize].bytes()
        }
    }

    pub fn stamp(&self, index: u32) -> Stamp {
        let Cell { offset, nanos, .. } = self.cells[index as usize];
        let incarnation = match &self.incarnations {
            Incarnations::Unknown => 0,
            Incarnations::One(only) => *only,
            Incarnations::ByCell(all) => all.get(index as usize).copied().unwrap_or(0),
        };
        Stamp { incarnation, offset, nanos }
    }

    /// All that it takes to send the value.
    #[inline]
    pub fn current(&self, index: u32) -> Current<'_> {
        let shared = match self.spill(index) {
            Some(Spill::Shared(buffer)) => Some(buffer),
            _ => None,
        };
        Current { value: self.get(index), shared, stamp: self.stamp(index) }
    }

    #[inline]
    fn spill(&self, index: u32) -> Option<&Spill> {
        (self.cells[index as usize].value[15] == SPILLED).then(|| &self.spills[index as usize])
    }
}

/// Stores values of one incarnation with copies of a fixed size. Where a method gives `None`, it has
/// done nothing.
pub(crate) struct Cells<'a> {
    cells: &'a mut [Cell],
    blocks: &'a mut [Block],
    block_of: &'a [u32],
}

impl Cells<'_> {
    /// The value is the first `length` of `bytes`.
    #[inline(always)]
    pub fn set(&mut self, index: u32, bytes: &[u8], length: usize, stamp: Stamp) -> Option<()> {
        if length <= INLINE_BYTES {
            self.set_short(index, bytes.first_chunk()?, length, stamp)
        } else if length <= BLOCK_BYTES {
            self.set_block(index, bytes.first_chunk()?, length, stamp)
        } else {
            None
        }
    }

    /// `length` is at most [`INLINE_BYTES`].
    #[inline(always)]
    pub fn set_short(
        &mut self,
        index: u32,
        value: &[u8; 16],
        length: usize,
        stamp: Stamp,
    ) -> Option<()> {
        let cell = self.cells.get_mut(index as usize)?;
        *cell = Cell { value: *value, offset: stamp.offset, nanos: stamp.nanos };
        cell.value[15] = length as u8;
        Some(())
    }

    /// `length` is above [`INLINE_BYTES`], and at most [`BLOCK_BYTES`].
    #[inline(always)]
    pub fn set_block(
        &mut self,
        index: u32,
        value: &[u8; BLOCK_BYTES],
        length: usize,
        stamp: Stamp,
    ) -> Option<()> {
        let cell = self.cells.get_mut(index as usize)?;
        let block = *self.block_of.get(index as usize)?;
        *self.blocks.get_mut(block as usize)? = Block(*value);
        cell.value[15] = length as u8;
        cell.offset = stamp.offset;
        cell.nanos = stamp.nanos;
        Some(())
    }
}

/// A path's value.
#[derive(Clone, Copy)]
pub struct Current<'a> {
    pub value: &'a [u8],
    /// The same bytes, if they are many.
    pub shared: Option<&'a Arc<Vec<u8>>>,
    pub stamp: Stamp,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_of_any_size_replaces_any_other_and_leaves_a_shared_one_alone() {
        let mut last = LastValues::default();
        let mut random = fastrand::Rng::with_seed(1);
        let mut model = [const { (Vec::new(), None) }; 3];
        let mut lent = Vec::new();
        (0..3).for_each(|index| last.reset(index));
        for round in 0..=u8::MAX {
            let lengths = [0, 1, 15, 16, 64, 65, SHARED_BYTES, SHARED_BYTES + 1, 5 * SHARED_BYTES];
            let index = random.u32(..3);
            let value = vec![round; lengths[random.usize(..lengths.len())]];
            let incarnation = if round < 200 { 7 } else { random.u64(..3) };
            let stamp = Stamp { incarnation, offset: round.into(), nanos: random.u64(..) };
            if value.is_empty() {
                last.reset(index)
            } else {
                let followed = [&value[..], &vec![!round; random.usize(..100)]].concat();
                last.set_from(index, &followed, value.len(), stamp)
            }
            let shared = last.current(index).shared;
            assert_eq!(shared.is_some(), value.len() > SHARED_BYTES);
            lent.extend(shared.filter(|_| random.bool()).map(|value| (value.clone(), round)));
            let stamp = (!value.is_empty()).then_some(stamp);
            model[index as usize] = (value, stamp);
            for (index, (value, stamp)) in (0..).zip(&model) {
                assert_eq!(last.get(index), value);
                assert!(stamp.is_none_or(|stamp| stamp == last.stamp(index)));
            }
        }
        (0..3).for_each(|index| last.reset(index));
        assert_eq!(last.spilled_bytes(), 0);
        assert!(lent.iter().all(|(value, round)| value.iter().all(|byte| byte == round)));
    }
}
