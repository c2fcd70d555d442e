//! Writes: finding a path's publisher without subscribing, and matching replies to requests.

use super::lookups::Purpose;
use super::offers::Offers;
use super::source::{Source, SourceId};
use super::state::State;
use crate::pending::Promise;
use crate::{Error, ErrorKind, Path, Result, Value};
use ahash::AHashMap;
use std::time::Instant;
use tautline_protocol::limits::{ALIASES, FRAME_BYTES};
use tautline_protocol::message::session::{Alias, Answer, Ask, Write};
use tautline_protocol::{item, value};

/// Unsent bytes past which a write is refused.
const MAX_UNSENT_BYTES: usize = 64 << 20;
/// The unanswered writes that an edge passes on to one publisher. Their writers may have left.
pub(crate) const MAX_PASSED_ON: usize = 1 << 16;
/// Paths whose publisher is remembered.
const MAX_ROUTES: usize = 4096;

#[derive(Default)]
pub(super) struct Writes {
    routes: AHashMap<Path, WriteRoute>,
    waiting_bytes: usize,
    requests: u64,
}

#[derive(Default)]
struct WriteRoute {
    source: Option<SourceId>,
    untried: Offers,
    /// Held until a session is open, so that another publisher can be tried with no risk of a repeat.
    waiting: Vec<(Vec<u8>, Promise<Value>)>,
}

pub(crate) fn too_many_writes() -> Error {
    Error::new(ErrorKind::Limit, "its publisher has too many writes waiting")
}

fn weight(value: &[u8]) -> usize {
    value.len() + 256
}

impl State {
    pub fn write(&mut self, path: Path, value: Vec<u8>, promise: Promise<Value>) {
        let route = self.writes.routes.get(&path);
        let searching = route.is_some_and(|route| !route.waiting.is_empty());
        let source = route
            .and_then(|route| route.source)
            .or_else(|| self.entries.find(&path)?.active)
            .filter(|_| !searching);
        let unsent = source.map_or(self.writes.waiting_bytes, |source| {
            self.links.backlog(self.sources[source].link)
        });
        if unsent > MAX_UNSENT_BYTES {
            let cause = Error::new(
                ErrorKind::Limit,
                "64 MiB of earlier writes are still unsent; wait for their replies",
            );
            return promise.keep(Err(cause), &mut self.links);
        } else if let Some(source) = source {
            return self.send_write(source, path, value, promise);
        }
        if self.writes.routes.len() >= MAX_ROUTES && self.writes.waiting_bytes == 0 {
            self.writes.routes.clear();
        }
        self.writes.waiting_bytes += weight(&value);
        self.writes.routes.entry(path.clone()).or_default().waiting.push((value, promise));
        if !searching {
            self.look_up(path.clone().into(), Purpose::Write(path), Instant::now());
        }
    }

    fn send_write(
        &mut self,
        source: SourceId,
        path: Path,
        value: Vec<u8>,
        promise: Promise<Value>,
    ) {
        // An edge stands for many publishers, and has this limit for each.
        let is_limited = self.serves_an_edge && !self.sources[source].offer.routes.from_edge;
        if is_limited && self.sources[source].writes.len() >= MAX_PASSED_ON {
            return promise.keep(Err(too_many_writes()), &mut self.links);
        }
        self.writes.requests += 1;
        let request = self.writes.requests;
        if self.sources[source].takes_aliases {
            let alias = self.alias_for(source, &path);
            self.links.send_with(self.sources[source].link, |out| {
                item::put_write(out, alias, request, &value)
            });
        } else {
            self.send(source, Ask::Write(Write { request, path: path.to_string(), value }));
        }
        let writes = &mut self.sources[source].writes;
        writes.insert(request, (path, promise));
        // One that follows others is left to the core, with which it can share a frame.
        if writes.len() == 1 && !self.serves_an_edge {
            self.links.transmit(FRAME_BYTES);
        }
    }

    fn alias_for(&mut self, source: SourceId, path: &Path) -> u32 {
        let aliases = &mut self.sources[source].aliases;
        if let Some(&alias) = aliases.get(path) {
            return alias;
        }
        if aliases.len() == ALIASES as usize {
            aliases.clear();
        }
        let id = aliases.len() as u32 + 1;
        aliases.insert(path.clone(), id);
        self.send(source, Ask::Alias(Alias { id, path: path.to_string() }));
        id
    }

    pub fn route_found(&mut self, path: &Path, found: Result<Offers>, now: Instant) {
        let (Some(route), nobody) = (
            self.writes.routes.get_mut(path),
            Error::new(ErrorKind::NotFound, "nobody publishes it"),
        ) else {
            return;
        };
        route.untried = found.as_ref().cloned().unwrap_or_default();
        fastrand::shuffle(&mut route.untried);
        self.try_next_publisher(path, found.err().unwrap_or(nobody), now);
    }

    fn try_next_publisher(&mut self, path: &Path, mut cause: Error, now: Instant) {
        let Some(mut route) = self.writes.routes.remove(path) else { return };
        while let Some(offer) = route.untried.pop() {
            match self.source_for(&offer, now) {
                Ok(source) => {
                    route.source = Some(source);
                    self.writes.routes.insert(path.clone(), route);
                    return self.release_writes(source, Some(path));
                }
                Err(failure) => cause = failure,
            }
        }
        for (value, promise) in route.waiting {
            self.writes.waiting_bytes -= weight(&value);
            promise.keep(Err(cause.clone()), &mut self.links);
        }
    }

    /// Sends what has waited for `source` to open: for one path, or for all.
    pub fn release_writes(&mut self, source: SourceId, only: Option<&Path>) {
        if self.sources[source].opened.is_none() {
            return;
        }
        for path in only.map_or_else(|| self.paths_routed_to(source), |path| vec![path.clone()]) {
            let waiting =
                self.writes.routes.get_mut(&path).map(|route| std::mem::take(&mut route.waiting));
            for (value, promise) in waiting.unwrap_or_default() {
                self.writes.waiting_bytes -= weight(&value);
                self.send_write(source, path.clone(), value, promise);
            }
        }
    }

    fn paths_routed_to(&self, source: SourceId) -> Vec<Path> {
        let routed = self.writes.routes.iter().filter(|(_, route)| route.source == Some(source));
        routed.map(|(path, _)| path.clone()).collect()
    }

    pub fn replied(&mut self, source: SourceId, answer: Answer, now: Instant) -> Result<()> {
        let result = match answer.refusal {
            Some(refusal) => Err(Error::from(refusal)),
            None => Ok(value::decode_exact(&answer.value)?.to_value()),
        };
        self.settle_write(source, answer.request, result, now);
        Ok(())
    }

    pub fn settle_write(
        &mut self,
        source: SourceId,
        request: u64,
        result: Result<Value>,
        now: Instant,
    ) {
        let held = &mut self.sources[source];
        held.used_at = now;
        let Some((path, promise)) = held.writes.remove(&request) else { return };
        if result.is_err()
            && self.writes.routes.get(&path).is_some_and(|route| route.waiting.is_empty())
        {
            self.writes.routes.remove(&path);
        }
        promise.keep(result, &mut self.links);
    }

    pub fn fail_writes(&mut self, id: SourceId, source: Source, cause: &Error, now: Instant) {
        let unknown = Error::new(
            ErrorKind::Unreachable,
            format!("no reply came, so it may or may not have been applied: {cause}"),
        );
        source
            .writes
            .into_values()
            .for_each(|(_, promise)| promise.keep(Err(unknown.clone()), &mut self.links));
        for path in self.paths_routed_to(id) {
            if self.writes.routes[&path].waiting.is_empty() {
                self.writes.routes.remove(&path);
            }
            self.try_next_publisher(&path, cause.clone(), now);
        }
    }
}
