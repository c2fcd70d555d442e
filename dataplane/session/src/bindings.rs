//! What each of a publisher's ids stands for at a subscriber.

use crate::paged::{PAGE, Paged};

/// The array covers the ids below this many for each that is bound, and a few more.
const SPREAD: usize = 8;
const LEAST_COVERED: usize = PAGE;

/// What becomes of an id's updates.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Deliver = 0,
    /// Another source is active, or the path is not wanted from this one.
    Ignore = 1,
    /// The next update repeats the current value, unless it stands for a conflated change.
    SkipOne = 2,
    /// Updates are passed over until one is no older than the id's floor.
    CatchUp = 3,
}

/// The default is no binding.
#[derive(Clone, Copy, Default, PartialEq)]
#[repr(C)]
pub(crate) struct Binding {
    /// It stands for the path in events.
    pub slot: u32,
    /// One more than the cell of its last value, and above that its mode.
    cell: u32,
}

impl Binding {
    const CELLS: u32 = 1 << 28;

    pub fn new(slot: u32, cell: u32, mode: Mode) -> Self {
        Self { slot, cell: mode as u32 * Self::CELLS + cell + 1 }
    }

    #[inline(always)]
    pub fn cell(self) -> u32 {
        self.cell % Self::CELLS - 1
    }

    /// Its cell if its updates are plainly delivered, and otherwise a number beyond all cells.
    #[inline(always)]
    pub fn delivered_cell(self) -> u32 {
        self.cell.wrapping_sub(1)
    }

    #[inline(always)]
    pub fn is_delivered(self) -> bool {
        self.is(Mode::Deliver)
    }

    #[inline(always)]
    pub fn is(self, mode: Mode) -> bool {
        self.cell / Self::CELLS == mode as u32
    }
}

/// A plain array for the low ids, as far as they are dense enough, and pages for the rest.
#[derive(Default)]
pub(crate) struct Bindings {
    low: Vec<Binding>,
    high: Paged<Binding>,
    count: usize,
}

impl Bindings {
    /// Those of the low ids, by id.
    #[inline(always)]
    pub fn dense(&self) -> &[Binding] {
        &self.low
    }

    #[inline(always)]
    pub fn get(&self, id: u32) -> Option<Binding> {
        let binding = self.low.get(id as usize).copied().unwrap_or_else(|| self.high.get(id));
        (binding.cell != 0).then_some(binding)
    }

    pub fn set(&mut self, id: u32, binding: Option<Binding>) {
        self.count =
            self.count + usize::from(binding.is_some()) - usize::from(self.get(id).is_some());
        let needed = id as usize + 1;
        if needed > self.low.len() && needed <= LEAST_COVERED + SPREAD * self.count {
            self.cover(needed);
        }
        let place = self.low.get_mut(id as usize).unwrap_or_else(|| self.high.at(id));
        *place = binding.unwrap_or_default();
    }

    fn cover(&mut self, ids: usize) {
        while self.low.len() < ids {
            self.low.extend(self.high.take_page(self.low.len() / PAGE));
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, Binding)> {
        let low = (0..).zip(self.low.iter().copied());
        low.filter(|&(_, binding)| binding != Binding::default()).chain(self.high.iter())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeMap;

    #[test]
    fn ids_keep_their_bindings_as_the_array_grows_over_them() {
        let mut bindings = Bindings::default();
        let mut model = BTreeMap::new();
        let mut random = fastrand::Rng::with_seed(1);
        for round in 1..20_000 {
            let id =
                if random.u8(..20) == 0 { random.u32(..1 << 26) } else { random.u32(..30_000) };
            let binding = (random.u8(..4) > 0).then(|| Binding::new(round, 1, Mode::Deliver));
            bindings.set(id, binding);
            model.insert(id, binding.map(|binding| binding.slot));
        }
        let slots = bindings.iter().map(|(id, binding)| (id, binding.slot));
        assert!(slots.eq(model.iter().filter_map(|(&id, &slot)| Some((id, slot?)))));
        assert!((30_000..200_000).contains(&bindings.low.len()));
    }
}
