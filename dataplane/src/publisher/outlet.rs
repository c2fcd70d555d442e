//! A publisher as an edge uses it: from a core, without ever waiting for a subscriber.
//!
//! An edge has two. Its *mirror* holds what its subscribers want, and is offered as the `edge`
//! route. Its *origin* holds what its clients publish, and registers those names like any publisher.
//! Their logs carry the stamps of the publishers that the values came from.

use super::cores::{Cores, SessionId};
use super::flow::Wait;
use super::inbox::{Caller, Occurred};
use crate::route::Handshakes;
use crate::{Path, Pattern, Pending, Reactor, Result, Route};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};
use tautline_identity::settings::Settings;
use tautline_protocol::key::SecretKey;
use tautline_protocol::message::control::Routes;
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::path_map::{Then, Walk};
use tautline_protocol::stamp::Stamp;
use tautline_protocol::value;
use tautline_session::batch::{Key, Relayed};
use tautline_session::log::{Departure, Writer};

/// Updates are appended once this much has gathered.
const APPEND_BYTES: usize = 16 << 10;

pub(crate) struct Outlet {
    cores: Cores,
    /// With the edge's address in the one that it offers.
    routes: Routes,
    handshakes: Handshakes,
    relayed: Relayed,
    writer: Writer,
    /// The log's offset after its latest updates, and the one up to which there is known to be room.
    end: u64,
    room_until: u64,
    wait: Option<Wait>,
    timeout: Duration,
}

/// A path of an outlet.
#[derive(Clone, Copy)]
pub(crate) struct Place(Key);

impl Place {
    pub fn index(self) -> usize {
        self.0.id as usize
    }
}

/// What an outlet's subscribers do.
pub(crate) enum Asked {
    /// One has begun to want a pattern, and is held until [`Outlet::admit`].
    Interest(SessionId, super::Client, Pattern),
    Disinterest(SessionId, Pattern),
    Write {
        caller: Caller,
        client: super::Client,
        path: Path,
        value: Vec<u8>,
    },
}

impl Outlet {
    /// It is a mirror if `routes` name an edge.
    pub fn start(settings: &Settings, reactor: &Reactor, routes: Routes) -> Result<Self> {
        let is_mirror = !routes.edge.is_empty();
        let cores = Cores::start(settings, reactor, Stamp::default(), is_mirror)?;
        let purpose = if is_mirror { Purpose::Mirror } else { Purpose::Session };
        let handshakes = crate::route::handshakes(settings, purpose, key_of(&cores))?;
        cores.registration.with(|own| own.registrar.set_routes(Ok(routes.clone()), &mut own.links));
        Ok(Self {
            routes,
            handshakes,
            relayed: Relayed::default(),
            writer: cores.common.log.writer(),
            end: 0,
            room_until: 0,
            wait: None,
            timeout: settings.edge.flush_timeout.0,
            cores,
        })
    }

    /// Registers anew, under the address that its edge has now.
    pub fn move_to(&mut self, address: SocketAddr) {
        let is_mirror = self.cores.common.is_mirror;
        let offered = if is_mirror { &mut self.routes.edge } else { &mut self.routes.tcp };
        *offered = address.to_string();
        let routes = Ok(self.routes.clone());
        self.cores.registration.with(|own| own.registrar.set_routes(routes, &mut own.links));
    }

    /// Takes on the sockets that it is given.
    pub fn door(&self) -> impl Fn(OwnedFd) + Send + use<> {
        self.cores.shards.acceptor(Route::Edge, self.handshakes.clone())
    }

    pub fn key(&self) -> SecretKey {
        key_of(&self.cores)
    }

    pub fn registered(&self, reactor: &Reactor) -> Pending<()> {
        let (pending, promise) = Pending::new(reactor);
        self.cores.registration.with(|registration| registration.add_barrier(promise));
        pending
    }

    /// A mirror only leaves the resolver's list: a goodbye would say that its paths are gone.
    pub fn withdraw(&self) {
        self.cores.registration.with(|registration| registration.withdraw_names(Instant::now()));
    }

    /// Whether its subscribers have been sent everything.
    pub fn is_drained(&self) -> bool {
        self.cores.shards.iter().all(|shard| shard.with(|shard| shard.is_drained()))
    }

    /// `value` is encoded and checked.
    pub fn publish(&mut self, path: &Path, value: &[u8], stamp: Stamp) -> Result<Place> {
        self.relayed.stamp(stamp);
        self.flush();
        let key = self.cores.publish(path, value, None);
        let key = key.inspect_err(|_| self.relayed.take_back(stamp))?;
        self.cores.common.table.lock().set_writable(key.id, true);
        self.room_until = 0;
        Ok(Place(key))
    }

    #[inline(always)]
    pub fn update(&mut self, Place(key): Place, value: &[u8], stamp: Stamp) {
        self.relayed.push(key, value, stamp);
        if self.relayed.bytes() >= APPEND_BYTES {
            self.flush();
        }
    }

    /// With `lost`, subscribers are told of a gap rather than that the path is gone.
    pub fn remove(&mut self, Place(key): Place, lost: bool) {
        self.flush();
        self.cores.unpublish(key.id, if lost { Departure::Lost } else { Departure::Unpublished });
        self.relayed.pass_position();
    }

    /// It never waits. The caller takes in no more while [`Outlet::has_room`] is false.
    pub fn flush(&mut self) {
        let common = &self.cores.common;
        let Some(end) = self.relayed.append(&mut self.writer, &common.log) else { return };
        self.end = end;
        self.cores.wake_idle();
        if self.writer.take_rolled() {
            common.trim_after_roll(self.writer.segment_start());
        }
    }

    /// Whether no subscriber is full. One that stays full for the timeout is evicted.
    pub fn has_room(&mut self, waker: &Waker) -> bool {
        self.flush();
        let is_clear = self.end < self.room_until && self.cores.common.stalls.load(Relaxed) == 0;
        if !is_clear {
            let wait = self.wait.get_or_insert_with(|| Wait::new(self.timeout));
            match self.cores.poll_room(wait, &|_, _| true, waker) {
                Poll::Ready(room) => self.room_until = room.unwrap_or(0),
                Poll::Pending => return false,
            }
        }
        self.wait = None;
        true
    }

    /// The encoded value of a path.
    pub fn value(&mut self, Place(key): Place) -> (Vec<u8>, Stamp) {
        self.flush();
        let common = &self.cores.common;
        let mut table = common.table.lock();
        table.follow_all(&common.log);
        (table.last.get(key.id).to_vec(), table.last.stamp(key.id))
    }

    pub fn matches(&self, pattern: &str) -> Vec<Path> {
        let table = self.cores.common.table.lock();
        let mut paths = Vec::new();
        Walk::new(pattern).advance(&table.ids, usize::MAX, |_, id| {
            paths.push(table.path(id).clone());
            Then::Continue
        });
        paths
    }

    pub fn asked(&self, waker: &Waker) -> Vec<Asked> {
        let mut asked = Vec::new();
        while let Poll::Ready(Ok(event)) = self.cores.next_event(Some(waker)) {
            asked.push(match event {
                Occurred::Interest(session, client, pattern) => {
                    Asked::Interest(session, client, pattern)
                }
                Occurred::Disinterest(session, pattern) => Asked::Disinterest(session, pattern),
                Occurred::Write { caller, client, path, value } => {
                    Asked::Write { caller, client, path, value }
                }
                _ => continue,
            });
        }
        asked
    }

    /// Serves a subscriber's pattern, now that the mirror has its current values.
    pub fn admit(&mut self, session: SessionId, pattern: &Pattern) {
        self.flush();
        let pattern = pattern.clone();
        self.cores.shards[session.core].post(move |shard, _| shard.admit(session.link, &pattern));
    }

    /// Refuses a pattern that a subscriber has begun to want, and says whether it still could: an
    /// earlier wish for the same pattern may have had this one admitted.
    pub fn turn_down(&self, session: SessionId, pattern: &Pattern, cause: &crate::Error) -> bool {
        self.cores.shards[session.core]
            .with_posted(|shard| shard.turn_down(session.link, pattern, cause))
    }

    /// Has a write count among its session's unanswered ones, or not. Its reply expects that it does.
    pub fn count_write(&self, caller: Caller, counts: bool) {
        let session = caller.session;
        self.cores.shards[session.core]
            .post(move |shard, _| shard.count_write(session.link, counts));
    }

    pub fn reply(&self, caller: Caller, reply: Result<crate::Value>) {
        let mut encoded = Vec::new();
        let reply = reply.and_then(|reply| Ok(value::encode(&mut encoded, &reply)?));
        let reply = reply.map(|()| encoded).map_err(|cause| cause.to_refusal());
        self.cores.shards[caller.session.core].post(move |shard, _| shard.reply(caller, &reply));
    }
}

fn key_of(cores: &Cores) -> SecretKey {
    cores.registration.with(|registration| registration.directory.credentials.key.clone())
}
