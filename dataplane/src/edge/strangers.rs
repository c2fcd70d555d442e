//! Connections that have not logged in. They have places of their own, so they take none of the clients'.

use super::node::{ClientId, Node};
use super::web::Closing;
use lru::LruCache;
use rustix::process::{Resource, getrlimit};

const MAX_STRANGERS: usize = 4096;
/// They may use one in this many of the process's descriptors.
const DESCRIPTOR_SHARE: usize = 4;

pub(super) struct Strangers {
    /// In the order of their arrival.
    present: LruCache<ClientId, (), ahash::RandomState>,
    limit: usize,
}

impl Strangers {
    pub fn new() -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) as usize;
        Self {
            present: LruCache::unbounded_with_hasher(Default::default()),
            limit: MAX_STRANGERS.min(descriptors / DESCRIPTOR_SHARE),
        }
    }

    pub fn len(&self) -> usize {
        self.present.len()
    }

    /// It has logged in, or has gone.
    pub fn remove(&mut self, client: ClientId) {
        self.present.pop(&client);
    }
}

impl Node {
    /// The oldest gives way to a new one.
    pub(super) fn add_stranger(&mut self, client: ClientId) {
        self.strangers.present.put(client, ());
        if self.strangers.len() <= self.strangers.limit {
            return;
        }
        let cause = "too many connections have yet to log in";
        match self.strangers.present.pop_lru() {
            Some((ClientId::Feed(link), ())) => {
                self.links.abort(link);
                self.arriving.remove(link);
                self.end_feed(link, Some(&cause));
            }
            Some((ClientId::Web(id), ())) => self.end_web(id, Closing::overload(cause)),
            None => {}
        }
    }
}
