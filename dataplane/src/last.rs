//! The last value of each path, kept encoded. Storing a number is one 16-byte copy.

use std::sync::Arc;

/// The first 15 bytes of a cell hold the encoding, and the last its length, or this.
const SPILLED: u8 = 0xff;

#[derive(Default)]
pub(crate) struct LastValues {
    cells: Vec<[u8; 16]>,
    /// Longer encodings. A buffer is reused unless an outbox still shares it.
    spills: Vec<Option<Arc<Vec<u8>>>>,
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
            self.spills.resize(index + 1, None);
        }
        (self.cells[index], self.spills[index]) = ([0; 16], None);
    }

    /// The cells alone, for a loop that stores short encodings and keeps its state in registers.
    #[inline(always)]
    pub fn cells(&mut self) -> Cells<'_> {
        Cells(&mut self.cells)
    }

    pub fn set(&mut self, index: u32, bytes: &[u8]) {
        let index = index as usize;
        let cell = &mut self.cells[index];
        if bytes.len() < 16 {
            cell[..bytes.len()].copy_from_slice(bytes);
            cell[15] = bytes.len() as u8;
            return;
        }
        cell[15] = SPILLED;
        match self.spills[index].as_mut().and_then(Arc::get_mut) {
            Some(buffer) if buffer.capacity() <= 4096.max(bytes.len() * 4) => {
                buffer.clear();
                buffer.extend_from_slice(bytes);
            }
            _ => self.spills[index] = Some(Arc::new(bytes.to_vec())),
        }
    }

    /// The encoding; empty if there is no value.
    #[inline]
    pub fn get(&self, index: u32) -> &[u8] {
        let cell = &self.cells[index as usize];
        self.spilled(index).map_or_else(|| &cell[..cell[15].into()], |buffer| &buffer[..])
    }

    /// The encoding, if it has a buffer of its own that could be shared.
    #[inline]
    pub fn spilled(&self, index: u32) -> Option<&Arc<Vec<u8>>> {
        (self.cells[index as usize][15] == SPILLED).then(|| self.spills[index as usize].as_ref())?
    }
}
