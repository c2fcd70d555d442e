//! The last value of each path, kept encoded. Storing a number is one 16-byte copy.

use crate::route::SHARED_BYTES;
use std::sync::Arc;

/// The longest encoding that takes no buffer.
pub(crate) const INLINE_BYTES: usize = 15;
/// The first bytes of a cell hold the encoding, and the last its length, or this.
const SPILLED: u8 = 0xff;

#[derive(Default)]
pub(crate) struct LastValues {
    cells: Vec<[u8; 16]>,
    /// Longer encodings, up to the last path that has had one.
    spills: Vec<Spill>,
    spilled_bytes: usize,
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

pub(crate) struct Cells<'a>(&'a mut [[u8; 16]]);

impl Cells<'_> {
    /// Stores the first `length` of `bytes`, which is below 16.
    #[inline(always)]
    pub fn set(&mut self, index: u32, bytes: &[u8; 16], length: usize) {
        let cell = &mut self.0[index as usize];
        *cell = *bytes;
        cell[15] = length as u8;
    }
}

impl LastValues {
    /// Makes room for `index`, and leaves it without a value.
    pub fn reset(&mut self, index: u32) {
        let index = index as usize;
        if index >= self.cells.len() {
            self.cells.resize(index + 1, [0; 16]);
        }
        self.cells[index] = [0; 16];
        let spill = self.spills.get_mut(index).map(std::mem::take);
        self.spilled_bytes -= spill.map_or(0, |spill| spill.bytes().len());
    }

    /// The lengths of the long encodings. One that a short one has replaced keeps its buffer, and counts.
    pub fn spilled_bytes(&self) -> usize {
        self.spilled_bytes
    }

    /// The cells alone, for a loop that stores short encodings and keeps its state in registers.
    #[inline(always)]
    pub fn cells(&mut self) -> Cells<'_> {
        Cells(&mut self.cells)
    }

    pub fn set(&mut self, index: u32, bytes: &[u8]) {
        let index = index as usize;
        let cell = &mut self.cells[index];
        if bytes.len() <= INLINE_BYTES {
            cell[..bytes.len()].copy_from_slice(bytes);
            cell[15] = bytes.len() as u8;
            return;
        }
        cell[15] = SPILLED;
        if index >= self.spills.len() {
            self.spills.resize_with(index + 1, Spill::default);
        }
        let (spill, is_large) = (&mut self.spills[index], bytes.len() > SHARED_BYTES);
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
            None => &cell[..cell[15].into()],
        }
    }

    /// The encoding, if it is large enough for outboxes to share.
    #[inline]
    pub fn shared(&self, index: u32) -> Option<&Arc<Vec<u8>>> {
        if let Some(Spill::Shared(buffer)) = self.spill(index) { Some(buffer) } else { None }
    }

    #[inline]
    fn spill(&self, index: u32) -> Option<&Spill> {
        (self.cells[index as usize][15] == SPILLED).then(|| &self.spills[index as usize])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_of_any_size_replaces_any_other_and_leaves_a_shared_one_alone() {
        let (mut last, mut random) = (LastValues::default(), fastrand::Rng::with_seed(1));
        let (mut model, mut lent) = ([const { Vec::new() }; 3], Vec::new());
        (0..3).for_each(|index| last.reset(index));
        for round in 0..=u8::MAX {
            let lengths = [0, 1, 15, 16, 5000, SHARED_BYTES, SHARED_BYTES + 1, 5 * SHARED_BYTES];
            let (index, value) = (random.u32(..3), vec![round; lengths[random.usize(..8)]]);
            if value.is_empty() {
                last.reset(index)
            } else {
                last.set(index, &value)
            }
            assert_eq!(last.shared(index).is_some(), value.len() > SHARED_BYTES);
            lent.extend(last.shared(index).filter(|_| random.bool()).map(|v| (v.clone(), round)));
            model[index as usize] = value;
            assert!((0..3).all(|index| last.get(index) == model[index as usize]));
        }
        (0..3).for_each(|index| last.reset(index));
        assert_eq!(last.spilled_bytes(), 0);
        assert!(lent.iter().all(|(value, round)| value.iter().all(|byte| byte == round)));
    }
}
