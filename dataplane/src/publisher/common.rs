//! What a publisher's flushing threads and cores have in common.
//!
//! An update needs only the log and the atomics here. The locks are for what is rare, and are taken
//! in this order: a shard, the registration, the table, and then any one of the others.

use super::flow::Progress;
use super::inbox::Inbox;
use super::registration::Registration;
use super::shard::Quotas;
use crate::route::Hub;
use crate::{Error, Path, Result};
use ahash::AHashSet;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;
use tautline_identity::metrics;
use tautline_identity::settings::{self, Settings};
use tautline_protocol::stamp::Stamp;
use tautline_session::generations::Generations;
use tautline_session::log::Log;
use tautline_session::table::Table;

/// A flush trims the log only if the table is free, until this much has gone by untrimmed.
const UNTRIMMED_BYTES: u64 = 64 << 20;

pub(super) struct Common {
    pub log: Log,
    pub generations: Generations,
    /// By core.
    pub progress: Box<[Progress]>,
    /// How many subscribers are full, on all cores.
    pub stalls: AtomicUsize,
    pub table: Mutex<Table>,
    pub inbox: Inbox,
    pub defaults: Mutex<Defaults>,
    pub totals: Totals,
    pub quotas: Quotas,
    pub settings: settings::Publisher,
    /// It is an edge's mirror, so its names are not its own to register.
    pub is_mirror: bool,
    pub registration: OnceLock<Weak<Hub<Registration>>>,
    is_closed: AtomicBool,
    trimmed_at: AtomicU64,
    /// The registration's timer is set to look for memory to free.
    pub will_tidy: AtomicBool,
}

#[derive(Default)]
pub(super) struct Defaults {
    pub roots: BTreeSet<Path>,
    /// The paths for which the application holds or has yet to see a demand.
    pub demands: AHashSet<Path>,
}

/// Sums over all cores.
#[derive(Default)]
pub(super) struct Totals {
    pub sessions: AtomicUsize,
    /// Of messages that have not fully arrived.
    pub partial_bytes: AtomicUsize,
    /// Calls from a broker that are being answered.
    pub answering: AtomicUsize,
    pub evictions: AtomicUsize,
}

impl Common {
    pub fn new(settings: &Settings, cores: usize, first: Stamp, is_mirror: bool) -> Self {
        let (table, log) = Table::new(first);
        Self {
            log,
            generations: Generations::default(),
            progress: (0..cores).map(|_| Progress::default()).collect(),
            stalls: AtomicUsize::new(0),
            table: Mutex::new(table),
            inbox: Inbox::default(),
            defaults: Mutex::default(),
            totals: Totals::default(),
            quotas: Quotas::new(settings),
            settings: settings.publisher.clone(),
            is_mirror,
            registration: OnceLock::new(),
            is_closed: AtomicBool::new(false),
            trimmed_at: AtomicU64::new(0),
            will_tidy: AtomicBool::new(false),
        }
    }

    pub fn registration(&self) -> Option<Arc<Hub<Registration>>> {
        self.registration.get()?.upgrade()
    }

    pub fn tell_registration(
        &self,
        task: impl FnOnce(&mut Registration, Instant) + Send + 'static,
    ) {
        if let Some(registration) = self.registration() {
            registration.post(task);
        }
    }

    pub fn count_evictions(&self, count: usize) {
        self.totals.evictions.fetch_add(count, Relaxed);
        metrics::EVICTIONS.add(count);
    }

    pub fn check_open(&self) -> Result<()> {
        if self.is_closed.load(Acquire) { Err(Error::closed()) } else { Ok(()) }
    }

    /// From now on a flush fails. Those that have not are in the log before the barrier.
    pub fn close(&self) {
        self.is_closed.store(true, Release);
        self.generations.end_epoch();
        self.table.lock().append_barrier(&self.log);
    }

    /// A writer has filled the segment that ends at `end`. Whole segments have the most updates to pass over.
    pub fn trim_after_roll(&self, end: u64) {
        let is_overdue = end.saturating_sub(self.trimmed_at.load(Relaxed)) > UNTRIMMED_BYTES;
        let table = if is_overdue { Some(self.table.lock()) } else { self.table.try_lock() };
        if let Some(mut table) = table {
            self.trim(&mut table, end);
        }
    }

    /// Stores the last values up to `end`, and frees the log that no core needs. Says whether more is left.
    pub fn trim(&self, table: &mut Table, end: u64) -> bool {
        table.follow(end);
        self.trimmed_at.store(end, Relaxed);
        if !self.will_tidy.load(Relaxed) && !self.will_tidy.swap(true, Relaxed) {
            self.tell_registration(Registration::tidy_later);
        }
        let slowest = self.progress.iter().map(Progress::needed_from).min();
        table.trim(&self.log, slowest.unwrap_or(u64::MAX))
    }
}
