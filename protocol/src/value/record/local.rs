//! The shapes of this process's own record types, and the ids under which it packs them.

use super::shape::Shape;
use super::write::Fields;
use crate::limits::{SHAPE_DEFINITION_BYTES, SHAPES};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock, PoisonError};

/// In place of an id: no record of the type has been packed yet.
const UNREGISTERED: u32 = u32::MAX;
/// In place of an id: the process has as many shapes as a peer accepts.
const NO_ROOM: u32 = u32::MAX - 1;

static BY_ID: [OnceLock<&'static Shape>; SHAPES] = [const { OnceLock::new() }; SHAPES];
static COUNT: AtomicUsize = AtomicUsize::new(0);
/// The bytes of all definitions in [`BY_ID`]. Its lock is held while a shape is added.
static DEFINITION_BYTES: Mutex<usize> = Mutex::new(0);

/// How many record types this process has packed. Their ids are the numbers below it, and one
/// session can always define them all.
#[inline]
pub fn local_shape_count() -> usize {
    COUNT.load(Ordering::Relaxed)
}

/// The shape that this process packs under `id`. It takes no lock.
///
/// # Panics
///
/// If `id` is not below [`local_shape_count`].
#[inline]
pub fn local_shape(id: u32) -> &'static Shape {
    assert!((id as usize) < local_shape_count(), "no local shape has the id {id}");
    // The entry was set before it was counted. Unlike `get`, this is sure to see it.
    BY_ID[id as usize].wait()
}

/// The static that each derived type has.
pub struct LocalShape {
    id: AtomicU32,
    shape: OnceLock<Shape>,
}

impl LocalShape {
    #[expect(clippy::new_without_default, reason = "it is only ever a static")]
    pub const fn new() -> Self {
        Self { id: AtomicU32::new(UNREGISTERED), shape: OnceLock::new() }
    }

    fn shape<R: Fields>(&self) -> &Shape {
        self.shape.get_or_init(|| {
            Shape::of_fields(&R::describe()).expect("the derive checks the limits of a shape")
        })
    }

    /// The id of `R`, whose static this is, or `None` if it must travel as a plain map.
    #[inline(always)]
    pub(super) fn id<R: Fields>(&'static self) -> Option<u32> {
        // Acquire, so that whoever sees a packed record also sees its shape counted.
        let id = self.id.load(Ordering::Acquire);
        if (id as usize) < SHAPES { Some(id) } else { self.register::<R>() }
    }

    #[cold]
    fn register<R: Fields>(&'static self) -> Option<u32> {
        if self.id.load(Ordering::Relaxed) == UNREGISTERED {
            self.add(self.shape::<R>());
        }
        Some(self.id.load(Ordering::Acquire)).filter(|&id| id != NO_ROOM)
    }

    fn add(&self, shape: &'static Shape) {
        let mut definition_bytes = DEFINITION_BYTES.lock().unwrap_or_else(PoisonError::into_inner);
        if self.id.load(Ordering::Relaxed) != UNREGISTERED {
            return;
        }
        let id = local_shape_count();
        let total = *definition_bytes + shape.definition().len();
        if id == SHAPES || total > SHAPE_DEFINITION_BYTES {
            self.id.store(NO_ROOM, Ordering::Release);
            return;
        }
        *definition_bytes = total;
        BY_ID[id].get_or_init(|| shape);
        COUNT.store(id + 1, Ordering::Release);
        self.id.store(id as u32, Ordering::Release);
    }

    /// Whether a peer's shape is exactly that of `R`, whose static this is. Reading gives `R` no id,
    /// so types that are only read are never announced.
    #[inline(always)]
    pub(super) fn is_same<R: Fields>(&'static self, theirs: &Shape) -> bool {
        theirs.twin.load(Ordering::Relaxed) == self.address() || self.compare::<R>(theirs)
    }

    #[inline(never)]
    fn compare<R: Fields>(&'static self, theirs: &Shape) -> bool {
        let is_same = self.shape::<R>().definition() == theirs.definition();
        // The first twin stays, so that two readers' types never contend for the cache line.
        if is_same && theirs.twin.load(Ordering::Relaxed) == 0 {
            theirs.twin.store(self.address(), Ordering::Relaxed);
        }
        is_same
    }

    #[inline(always)]
    fn address(&'static self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}
