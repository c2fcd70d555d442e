//! Keeping values from going backwards after a move between edges.
//!
//! The next edge may be behind the one that was lost. So the stamp of each path's last value is kept
//! for a while as its *floor*, and that publisher's values from before it are passed over.

use crate::Path;
use crate::subscriber::source::SourceId;
use ahash::AHashMap;
use std::time::{Duration, Instant};
use tautline_protocol::stamp::Stamp;

/// An edge that is further behind would have dropped its link. A value that is older still is
/// current again: that of an earlier web client, since one edge stamps all of theirs.
const LIFETIME: Duration = Duration::from_secs(15);

#[derive(Clone, Copy)]
pub(in crate::subscriber) struct Floor {
    pub stamp: Stamp,
    pub until: Instant,
    /// The edge that delivered the value. What it says next is current, whatever its stamp.
    pub source: SourceId,
}

#[derive(Default)]
pub(in crate::subscriber) struct Floors {
    by_path: AHashMap<Path, Floor>,
    /// When to look for those that have ended.
    expiry: Option<Instant>,
}

impl Floors {
    pub fn len(&self) -> usize {
        self.by_path.len()
    }

    pub fn set(&mut self, path: Path, stamp: Stamp, source: SourceId, now: Instant) {
        let until = now + LIFETIME;
        self.by_path.insert(path, Floor { stamp, until, source });
        self.expiry.get_or_insert(until);
    }

    pub fn get(&self, path: &Path, now: Instant) -> Option<Floor> {
        self.by_path.get(path).copied().filter(|floor| now < floor.until)
    }

    pub fn remove(&mut self, path: &Path) {
        self.by_path.remove(path);
    }

    /// Frees those that have ended.
    pub fn expire(&mut self, now: Instant) {
        if self.expiry.is_some_and(|at| at <= now) {
            self.by_path.retain(|_, floor| now < floor.until);
            self.by_path.shrink_to_fit();
            self.expiry = self.by_path.values().map(|floor| floor.until).max();
        }
    }
}
