//! A publisher as an edge uses it: from a core, without ever blocking.
//!
//! An edge has two. Its *mirror* holds what its subscribers want, and is offered as the `edge`
//! route. Its *origin* holds what its clients publish, and registers those names like any publisher.

use super::batch::{Encoded, Entry};
use super::events::Occurred;
use super::flush::Wait;
use super::session::weight;
use super::state::State;
use super::table::Key;
use crate::route::{Handshakes, Hub, LinkId};
use crate::{Path, Pattern, Reactor, Result};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};
use tautline_identity::settings::Settings;
use tautline_protocol::message::control::Routes;
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::message::session::{Subscribe, Tell};
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::path_map::{Then, Walk};
use tautline_protocol::rights::Rights;
use tautline_protocol::{leb128, pattern, value};

/// The [`weight`] that one subscriber's patterns may have at an edge.
pub(crate) const MAX_GATED_BYTES: usize = 256 << 20;

pub(crate) struct Outlet {
    hub: Arc<Hub<State>>,
    handshakes: Handshakes,
    batch: Encoded,
    wait: Option<Wait>,
    timeout: Duration,
}

/// A path of an outlet.
#[derive(Clone, Copy)]
pub(crate) struct Place(Key, leb128::Short);

impl Place {
    pub fn index(self) -> usize {
        self.0.id as usize
    }
}

/// What an outlet's subscribers do.
pub(crate) enum Asked {
    /// One has begun to want a pattern, and is held until [`Outlet::admit`].
    Interest(LinkId, Pattern),
    Disinterest(LinkId, Pattern),
    Write {
        caller: (LinkId, u64),
        path: Path,
        value: Vec<u8>,
    },
}

impl Outlet {
    /// It is a mirror if `routes` name an edge.
    pub fn start(settings: &Settings, reactor: &Reactor, routes: Routes) -> Result<Self> {
        let (mut state, timeout) =
            (State::new(settings, reactor, Instant::now())?, settings.edge.flush_timeout.0);
        state.is_mirror = !routes.edge.is_empty();
        let purpose = if state.is_mirror { Purpose::Mirror } else { Purpose::Session };
        let handshakes =
            crate::route::handshakes(settings, purpose, state.directory.credentials.key.clone())?;
        state.registrar.set_routes(Ok(routes), &mut state.links);
        Ok(Self {
            hub: Hub::start(reactor, state),
            handshakes,
            batch: Encoded::default(),
            wait: None,
            timeout,
        })
    }

    /// Takes on the sockets that it is given.
    pub fn door(&self) -> impl Fn(OwnedFd) + Send + use<> {
        let (hub, handshakes) = (self.hub.clone(), self.handshakes.clone());
        move |socket| {
            _ = hub
                .with(|state| state.links.take_on(socket, crate::Route::Edge, handshakes.clone()))
        }
    }

    pub fn key(&self) -> tautline_protocol::key::SecretKey {
        self.hub.with(|state| state.directory.credentials.key.clone())
    }

    pub fn registered(&self, reactor: &Reactor) -> crate::Pending<()> {
        let (pending, promise) = crate::Pending::new(reactor);
        self.hub.with(|state| state.await_registration(promise));
        pending
    }

    /// A mirror only leaves the resolver's list: a goodbye would say that its paths are gone.
    pub fn withdraw(&self) {
        self.hub.with(|state| {
            state.registrar.leave(&mut state.directory, &mut state.links, Instant::now())
        });
    }

    /// Whether its subscribers have been sent everything.
    pub fn is_drained(&self) -> bool {
        self.hub.with(|state| state.sessions.keys().all(|link| state.links.backlog(link) == 0))
    }

    fn after_flush<T>(&mut self, act: impl FnOnce(&mut State) -> T) -> T {
        let result = self.hub.with(|state| (state.apply(&self.batch), act(state)).1);
        self.batch.clear();
        result
    }

    /// `value` is encoded and checked.
    pub fn publish(&mut self, path: &Path, value: &[u8]) -> Result<Place> {
        let key = self.after_flush(|state| {
            state.insert(path, value).inspect(|key| state.table.set_writable(key.id, true))
        })?;
        Ok(Place(key, leb128::Short::new(key.id)))
    }

    #[inline]
    pub fn update(&mut self, Place(key, wire_id): Place, value: &[u8]) {
        let Encoded { bytes, index } = &mut self.batch;
        let start = bytes.len();
        bytes.extend_from_slice(&wire_id.bits().to_le_bytes());
        bytes.truncate(start + wire_id.width());
        bytes.extend_from_slice(value);
        index.push(Entry { key, end: bytes.len() as u32 });
        if bytes.len() >= 64 << 10 {
            self.flush();
        }
    }

    /// With `lost`, subscribers are told of a gap rather than that the path is gone.
    pub fn remove(&mut self, Place(key, _): Place, lost: bool) {
        self.after_flush(|state| {
            state.remove(key.id, if lost { Tell::Gap(key.id) } else { Tell::Unpublished(key.id) })
        });
    }

    /// It never waits. The caller takes in no more while [`Outlet::has_room`] is false.
    pub fn flush(&mut self) {
        if !self.batch.index.is_empty() {
            self.after_flush(|_| ());
        }
    }

    /// Whether no subscriber is full. One that stays full for the timeout is evicted.
    pub fn has_room(&mut self, waker: &Waker) -> bool {
        let mut wait = self.wait.take().unwrap_or(Wait::new(self.timeout));
        let has_room = self
            .after_flush(|state| state.make_room(&mut wait, Some(waker), |_, _| true))
            .is_ready();
        self.wait = (!has_room).then_some(wait);
        has_room
    }

    /// The encoded value of a path.
    pub fn value(&mut self, Place(key, wire_id): Place) -> Vec<u8> {
        self.after_flush(|state| state.table.last.get(key.id)[wire_id.width()..].to_vec())
    }

    pub fn matches(&self, pattern: &str) -> Vec<Path> {
        let (mut walk, mut paths) = (Walk::new(pattern), Vec::new());
        self.hub.with(|state| {
            walk.advance(&state.table.ids, usize::MAX, |_, id| {
                (paths.push(state.table.path(id).clone()), Then::Continue).1
            })
        });
        paths
    }

    pub fn asked(&self, waker: &Waker) -> Vec<Asked> {
        let next = |state: &mut State| match state.next_event(Some(waker)) {
            Poll::Ready(Ok(Occurred::Interest(link, pattern, true))) => {
                Some(Some(Asked::Interest(link, pattern)))
            }
            Poll::Ready(Ok(Occurred::Interest(link, pattern, false))) => {
                Some(Some(Asked::Disinterest(link, pattern)))
            }
            Poll::Ready(Ok(Occurred::Write { link, request, path, value, .. })) => {
                Some(Some(Asked::Write { caller: (link, request), path, value }))
            }
            Poll::Ready(Ok(_)) => Some(None),
            _ => None,
        };
        self.hub.with(|state| std::iter::from_fn(|| next(state)).flatten().collect())
    }

    /// Serves a subscriber's pattern, now that the mirror has its current values.
    pub fn admit(&mut self, link: LinkId, pattern: &Pattern) {
        self.after_flush(|state| {
            let Some(held) =
                state.sessions.get_mut(link).and_then(|session| session.gated.get_mut(pattern))
            else {
                return;
            };
            held.take().into_iter().flatten().for_each(|(request, conflate)| {
                state.accept_subscription(link, pattern.clone(), request, conflate)
            });
            state.schedule(link);
        });
    }

    /// Refuses a pattern that a subscriber has begun to want, and says whether it still could: an
    /// earlier wish for the same pattern may have had this one admitted.
    pub fn turn_down(&self, link: LinkId, pattern: &Pattern, cause: &crate::Error) -> bool {
        self.hub.with(|state| {
            let gate = state.sessions.get_mut(link).and_then(|own| own.gated.get_mut(pattern));
            let Some(gate) = gate else { return true };
            let Some(held) = gate.take() else { return false };
            state.ungate(link, pattern);
            for (request, _) in held {
                state.answer(link, request, Some(cause.to_refusal()));
            }
            true
        })
    }

    pub fn reply(&self, (link, request): (LinkId, u64), reply: Result<crate::Value>) {
        let mut encoded = Vec::new();
        let reply = reply.and_then(|reply| Ok(value::encode(&mut encoded, &reply)?));
        self.hub.with(|state| {
            state.reply(link, request, reply.map(|()| encoded).map_err(|cause| cause.to_refusal()))
        });
    }
}

impl State {
    /// A mirror holds a subscription until its edge has caught up with the pattern. Says whether it does.
    pub(super) fn gate(
        &mut self,
        link: LinkId,
        pattern: &Pattern,
        Subscribe { request, conflate, .. }: &Subscribe,
    ) -> bool {
        let session = &mut self.sessions[link];
        let usable = |granted: &tautline_protocol::grant::Granted| {
            granted.allows_within(pattern::stem(pattern), Rights::SUBSCRIBE)
        };
        let (code, reason) = match session.gated.get_mut(pattern) {
            Some(None) => return false,
            Some(Some(held)) if held.len() < 16 => {
                return (held.push((*request, *conflate)), true).1;
            }
            None if session
                .grants
                .as_ref()
                .is_some_and(|grants| !grants.iter().any(|grant| usable(&grant.granted))) =>
            {
                (Code::Denied, "permission to subscribe is denied")
            }
            None if session.gated_bytes < MAX_GATED_BYTES => {
                session.gated_bytes += weight(pattern);
                session.gated.insert(pattern.clone(), Some(vec![(*request, *conflate)]));
                self.inbox.push(Occurred::Interest(link, pattern.clone(), true), &mut self.links);
                return true;
            }
            _ => (Code::Limit, "this subscriber holds as many subscriptions as the edge allows"),
        };
        self.answer(link, *request, Some(Refusal::new(code, reason)));
        true
    }

    pub(super) fn ungate(&mut self, link: LinkId, pattern: &Pattern) {
        let session = &mut self.sessions[link];
        if session.gated.remove(pattern).is_some() {
            session.gated_bytes -= weight(pattern);
            self.inbox.push(Occurred::Interest(link, pattern.clone(), false), &mut self.links);
        }
    }
}
