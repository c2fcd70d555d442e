//! What one core leaves for a client on another, to be pushed. Repeats collapse.

use super::store::Slot;
use ahash::AHashSet;
use parking_lot::Mutex;
use tautline_identity::quota::Hold;
use tautline_protocol::pattern::Pattern;
use tokio::sync::Notify;

/// Past this the client must connect again, and then hears of the publishers that there are.
const MAX_FOUND: usize = 1 << 22;
/// News is counted as buffered in steps of this many entries, and the first step is free.
const FOUND_STEP: usize = 256;
/// An entry, and the room that its table keeps spare.
const FOUND_BYTES: usize = 2 * size_of::<(Pattern, Slot)>();

pub struct Mailbox {
    pub(super) mail: Mutex<Mail>,
    bell: Notify,
}

pub(super) struct Mail {
    pub welcome: bool,
    pub members: bool,
    pub reload: bool,
    /// Watched patterns, each with a publisher that has a match.
    found: AHashSet<(Pattern, Slot)>,
    found_bytes: Hold,
    /// Once `found` has passed its limit and been dropped: whether the client has been told.
    pub overrun: Option<bool>,
}

impl Mail {
    pub fn add_found(&mut self, pattern: &Pattern, slot: Slot) {
        if self.overrun.is_some() {
            return;
        }
        self.found.insert((pattern.clone(), slot));
        if self.found.len() > MAX_FOUND || !self.count_found() {
            self.found = AHashSet::new();
            self.count_found();
            self.overrun = Some(false);
        }
    }

    pub fn take_found(&mut self, most: usize) -> Vec<(Pattern, Slot)> {
        let taken = self.found.extract_if(|_| true).take(most).collect();
        if self.found.is_empty() {
            self.found.shrink_to(64);
            self.count_found();
        }
        taken
    }

    /// Says whether there is room for it.
    fn count_found(&mut self) -> bool {
        let counted = self.found.len() / FOUND_STEP * FOUND_STEP;
        self.found_bytes.resize(counted * FOUND_BYTES).is_ok()
    }
}

impl Mailbox {
    /// It starts with the welcome in it.
    pub(super) fn new(found_bytes: Hold) -> Self {
        let mail = Mail {
            welcome: true,
            members: false,
            reload: false,
            found: AHashSet::new(),
            found_bytes,
            overrun: None,
        };
        Self { mail: Mutex::new(mail), bell: Notify::new() }
    }

    pub(super) fn post(&self, write: impl FnOnce(&mut Mail)) {
        write(&mut self.mail.lock());
        self.bell.notify_one();
    }

    pub async fn notified(&self) {
        self.bell.notified().await;
    }
}
