//! What one core leaves for a client on another, to be pushed. Repeats collapse, so it stays bounded.

use super::store::Slot;
use ahash::AHashSet;
use parking_lot::Mutex;
use tautline_protocol::pattern::Pattern;
use tokio::sync::Notify;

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
