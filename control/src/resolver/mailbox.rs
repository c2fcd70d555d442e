//! What one core leaves for a client on another, to be pushed. Repeats collapse.

use super::store::Slot;
use ahash::AHashSet;
use parking_lot::Mutex;
use tautline_protocol::pattern::Pattern;
use tokio::sync::Notify;

/// Past this the client must connect again, and then hears of the publishers that there are.
const MAX_FOUND: usize = 1 << 22;

#[derive(Default)]
pub struct Mailbox {
    pub(super) mail: Mutex<Mail>,
    bell: Notify,
}

#[derive(Default)]
pub(super) struct Mail {
    pub welcome: bool,
    pub members: bool,
    pub reload: bool,
    /// Watched patterns, each with a publisher that has a match.
    pub found: AHashSet<(Pattern, Slot)>,
    /// Once `found` has passed its limit and been dropped: whether the client has been told.
    pub overrun: Option<bool>,
}

impl Mail {
    pub fn add_found(&mut self, pattern: &Pattern, slot: Slot) {
        if self.found.len() >= MAX_FOUND {
            (self.found, self.overrun) = (AHashSet::new(), Some(false));
        } else if self.overrun.is_none() {
            self.found.insert((pattern.clone(), slot));
        }
    }
}

impl Mailbox {
    pub(super) fn post(&self, write: impl FnOnce(&mut Mail)) {
        write(&mut self.mail.lock());
        self.bell.notify_one();
    }

    pub async fn notified(&self) {
        self.bell.notified().await;
    }
}
