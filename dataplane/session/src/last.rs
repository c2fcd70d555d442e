//! The last value of each path, kept encoded, with its stamp. Storing any scalar is one 32-byte copy.

use std::sync::Arc;
use tautline_protocol::stamp::Stamp;

/// The longest encoding that takes no buffer.
pub const INLINE_BYTES: usize = 15;
/// A longer value is kept so that outboxes can share it.
pub const SHARED_BYTES: usize = 32 << 10;
/// In place of a cell's length.
const SPILLED: u8 = 0xff;

#[derive(Clone, Copy, Default)]
struct Cell {
    /// The encoding, and in the last byte its length.
    value: [u8; 16],
    offset: u64,
    nanos: u64,
}

#[derive(Default)]
pub struct LastValues {
    cells: Vec<Cell>,
    incarnations: Incarnations,
    /// Longer encodings, up to the last path that has had one.
    spills: Vec<Spill>,
    spilled_bytes: usize,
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
        let spill = self.spills.get_mut(index).map(std::mem::take);
        self.spilled_bytes -= spill.map_or(0, |spill| spill.bytes().len());
    }

    /// The lengths of the long encodings. One that a short one has replaced keeps its buffer, and counts.
    #[inline]
    pub fn spilled_bytes(&self) -> usize {
        self.spilled_bytes
    }

    /// As [`LastValues::set`], for the first `length` of `bytes`. Those after them allow a copy of fixed size.
    #[inline(always)]
    pub fn set_from(&mut self, index: u32, bytes: &[u8], length: usize, stamp: Stamp) {
        match (bytes.first_chunk(), &self.incarnations) {
            (Some(&value), &Incarnations::One(only))
                if length <= INLINE_BYTES && only == stamp.incarnation =>
            {
                let cell = &mut self.cells[index as usize];
                *cell = Cell { value, offset: stamp.offset, nanos: stamp.nanos };
                cell.value[15] = length as u8;
            }
            _ => self.set(index, &bytes[..length], stamp),
        }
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
        match self.spill(index) {
            Some(spill) => spill.bytes(),
            None => &cell.value[..cell.value[15].into()],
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
            let lengths = [0, 1, 15, 16, 5000, SHARED_BYTES, SHARED_BYTES + 1, 5 * SHARED_BYTES];
            let index = random.u32(..3);
            let value = vec![round; lengths[random.usize(..8)]];
            let incarnation = if round < 100 { 7 } else { random.u64(..3) };
            let stamp = Stamp { incarnation, offset: round.into(), nanos: random.u64(..) };
            if value.is_empty() {
                last.reset(index)
            } else {
                last.set(index, &value, stamp)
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
