//! Arrays indexed by a publisher's ids, which cost memory only near the ids in use.

pub(crate) const PAGE: usize = 256;

/// An array of numbers that is zero wherever nothing was stored.
#[derive(Clone, Default)]
pub struct Paged<T>(Vec<Option<Box<[T; PAGE]>>>);

impl<T: Copy + Default + PartialEq> Paged<T> {
    #[inline]
    pub fn get(&self, index: u32) -> T {
        match self.0.get(index as usize / PAGE) {
            Some(Some(page)) => page[index as usize % PAGE],
            _ => T::default(),
        }
    }

    #[inline]
    pub fn at(&mut self, index: u32) -> &mut T {
        let page = index as usize / PAGE;
        if page >= self.0.len() {
            self.0.resize(page + 1, None);
        }
        &mut self.0[page].get_or_insert_with(|| Box::new([T::default(); PAGE]))
            [index as usize % PAGE]
    }

    /// Leaves zeros in its place.
    pub(crate) fn take_page(&mut self, page: usize) -> [T; PAGE] {
        self.0.get_mut(page).and_then(Option::take).map_or([T::default(); PAGE], |page| *page)
    }

    /// The entries that are not zero.
    pub fn iter(&self) -> impl Iterator<Item = (u32, T)> {
        let pages =
            self.0.iter().enumerate().filter_map(|(n, page)| Some((n * PAGE, page.as_ref()?)));
        let entries = pages.flat_map(|(first, page)| (first as u32..).zip(page.iter().copied()));
        entries.filter(|&(_, entry)| entry != T::default())
    }
}

/// A set of ids, one bit each.
#[derive(Clone, Default)]
pub struct IdSet(Paged<u64>);

impl IdSet {
    #[inline]
    pub fn contains(&self, id: u32) -> bool {
        self.0.get(id / 64) & 1 << (id % 64) != 0
    }

    /// Whether the id is new.
    #[inline]
    pub fn insert(&mut self, id: u32) -> bool {
        let (word, bit) = (self.0.at(id / 64), 1 << (id % 64));
        std::mem::replace(word, *word | bit) & bit == 0
    }

    /// Whether the id was there.
    pub fn remove(&mut self, id: u32) -> bool {
        self.contains(id) && {
            *self.0.at(id / 64) &= !(1 << (id % 64));
            true
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        self.0.iter().flat_map(|(n, word)| {
            (0..64).filter(move |bit| word >> bit & 1 == 1).map(move |bit| n * 64 + bit)
        })
    }
}
