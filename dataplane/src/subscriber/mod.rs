//! The subscriber: the handles that users hold, over the state machine in [`state`].

mod entries;
mod intake;
mod lookups;
mod offers;
mod queue;
mod receive;
mod source;
mod spares;
mod state;
mod updates;
mod wants;
mod watches;
mod writes;

pub use lookups::{Member, PublisherInfo};
pub use updates::{Event, Events, Update, Updates};
pub(crate) use writes::{MAX_PASSED_ON, too_many_writes};

use crate::pending::Promise;
use crate::route::{Hub, Role};
use crate::{Config, Encode, Path, Pattern, Pending, Position, Reactor, Result, Value};
use lookups::Purpose;
use queue::Queue;
use state::State;
use std::sync::Arc;
use std::time::{Instant, SystemTime};
use tautline_protocol::message::session::{Ask, Laggards};
use tautline_protocol::stamp::Stamp;
use tautline_protocol::value;
use wants::WantId;

/// Subscribes to paths and patterns, and writes to them. Clones share one subscriber, which has
/// one connection to each publisher and stops when the last clone and subscription are dropped.
#[derive(Clone)]
pub struct Subscriber(Arc<Shared>);

struct Shared {
    hub: Arc<Hub<State>>,
    reactor: Reactor,
}

/// How to subscribe. The default is durable, with every change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Options {
    conflate: bool,
    once: bool,
}

impl Options {
    /// Asks for only the latest value of each path, as fast as the application reads. Such a
    /// subscription never slows a publisher. Where another one wants every change, that one wins.
    #[must_use]
    pub fn conflate(self, conflate: bool) -> Self {
        Self { conflate, ..self }
    }

    /// Takes the publishers that there are now, and neither waits for others nor reconnects.
    #[must_use]
    pub fn once(self, once: bool) -> Self {
        Self { once, ..self }
    }
}

/// A subscription. Dropping it unsubscribes; updates already on their way may still arrive.
#[must_use = "dropping the handle unsubscribes"]
pub struct Subscription {
    want: WantId,
    options: Options,
    subscriber: Subscriber,
}

/// The last value of a path.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LastValue {
    /// The path.
    pub path: Path,
    /// The value.
    pub value: Value,
    /// See [`Update::time`].
    pub time: Option<SystemTime>,
    /// See [`Update::position`].
    pub position: Option<Position>,
}

impl Subscriber {
    /// Starts a subscriber on a threaded reactor of its own.
    ///
    /// All its subscriptions deliver, in order, into the one [`Updates`]. Either keep reading
    /// that, or drop it and use [`Subscription::last`].
    pub fn new(config: &Config) -> Result<(Self, Updates)> {
        Self::on(&Reactor::threaded(config)?, config)
    }

    /// Starts a subscriber on `reactor`.
    pub fn on(reactor: &Reactor, config: &Config) -> Result<(Self, Updates)> {
        let queue = Arc::new(Queue::new(reactor));
        let hub =
            Hub::start(reactor, State::new(&config.0, reactor, queue.clone(), Instant::now())?);
        let updates = Updates::new(hub.clone(), reactor.clone(), queue);
        Ok((Self(Arc::new(Shared { hub, reactor: reactor.clone() })), updates))
    }

    /// Subscribes to a path or a pattern, now and for as long as the handle lives: it waits for
    /// publishers, and comes back after faults.
    pub fn subscribe(&self, pattern: impl AsRef<str>) -> Result<Subscription> {
        self.subscribe_with(pattern, Options::default())
    }

    /// As [`Subscriber::subscribe`], with options.
    pub fn subscribe_with(
        &self,
        pattern: impl AsRef<str>,
        options: Options,
    ) -> Result<Subscription> {
        let pattern = Pattern::new(pattern.as_ref())?;
        let want = self.0.hub.with(|state| state.add_handle(pattern, options))?;
        self.0.hub.recall_loan();
        Ok(Subscription { want, options, subscriber: self.clone() })
    }

    /// Sends `value` to the publisher of `path`, and resolves to its reply. Writes to one path
    /// keep their order. One that may have arrived is never sent again.
    pub fn write(&self, path: impl AsRef<str>, value: impl Encode) -> Pending<Value> {
        let mut encoded = Vec::with_capacity(16);
        let checked = value::encode(&mut encoded, &value)
            .map_err(Into::into)
            .and_then(|()| Ok(Path::new(path.as_ref())?));
        self.start(checked, |state, path, promise| state.write(path, encoded, promise))
    }

    /// The children of a path, or the published matches of a pattern, sorted.
    pub fn list(&self, pattern: impl AsRef<str>) -> Pending<Vec<Path>> {
        self.look_up(pattern.as_ref(), Purpose::List)
    }

    /// The publishers of a path or a pattern.
    pub fn publishers(&self, pattern: impl AsRef<str>) -> Pending<Vec<PublisherInfo>> {
        self.look_up(pattern.as_ref(), Purpose::Publishers)
    }

    /// The servers of the control plane's cluster.
    pub fn members(&self) -> Pending<Vec<Member>> {
        self.look_up("/", Purpose::Members)
    }

    /// An edge's own subscriber leaves out what other edges publish, and hears when it loses a path
    /// that it no longer wants.
    pub(crate) fn serve_an_edge(&self) {
        self.0.hub.with(|state| state.serves_an_edge = true);
    }

    fn look_up<T>(&self, pattern: &str, purpose: fn(Promise<T>) -> Purpose) -> Pending<T> {
        let pattern = Pattern::new(pattern).map_err(Into::into);
        self.start(pattern, |state, pattern, promise| {
            state.look_up(pattern, purpose(promise), Instant::now())
        })
    }

    fn start<A, T>(
        &self,
        argument: Result<A>,
        begin: impl FnOnce(&mut State, A, Promise<T>),
    ) -> Pending<T> {
        let (pending, promise) = Pending::new(&self.0.reactor);
        self.0.hub.with(|state| match argument {
            _ if state.links.is_stopped() => drop(promise),
            Ok(argument) => begin(state, argument, promise),
            Err(cause) => promise.keep(Err(cause), &mut state.links),
        });
        self.0.hub.recall_loan();
        // A failed driver shows when the result is waited for.
        let _ = self.0.reactor.submit_if_rung();
        pending
    }
}

/// Asks every publisher in use for its slow subscribers, and gives what each last answered, by its id.
pub fn laggards(subscriber: &Subscriber) -> Vec<(u64, Laggards)> {
    subscriber.0.hub.with(|state| {
        state
            .sources
            .keys()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|source| state.send(source, Ask::Laggards(Default::default())));
        state
            .sources
            .values_mut()
            .map(|source| {
                (source.offer.publisher.0, (**source.laggards.get_or_insert_default()).clone())
            })
            .collect()
    })
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.hub.with(|state| {
            state.links.stop();
            state.stopped();
        });
        let _ = self.reactor.submit_if_rung();
    }
}

impl Subscription {
    /// Resolves when there is a publisher and every current value has arrived.
    ///
    /// # Errors
    /// A [one-shot](Options::once) subscription fails if there is no publisher or one cannot be
    /// used. A durable one waits instead, and says why with [`Event::Waiting`].
    pub fn established(&self) -> Pending<()> {
        self.subscriber.start(Ok(self.want), |state, want, promise| {
            state.await_established(want, self.options.once, promise)
        })
    }

    /// The last value of a subscribed path. There is none for a pattern, or after a gap.
    pub fn last(&self) -> Option<Value> {
        self.subscriber.0.hub.with(|state| {
            let slot = state.wants.table[self.want].slot?;
            let entry =
                state.entries.matching(state.wants.pattern(self.want), Some(slot)).next()?;
            state.last(entry).map(|(value, _)| value)
        })
    }

    /// The last value of every match, sorted by path.
    pub fn values(&self) -> Vec<(Path, Value)> {
        self.stamped_values().into_iter().map(|last| (last.path, last.value)).collect()
    }

    /// As [`Subscription::values`], with their stamps.
    pub fn stamped_values(&self) -> Vec<LastValue> {
        let mut values: Vec<_> = self.subscriber.0.hub.with(|state| {
            let want = &state.wants.table[self.want];
            let last = |entry| Some(LastValue::new(entry, state.last(entry)?));
            state.entries.matching(&want.pattern, want.slot).filter_map(last).collect()
        });
        values.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        values
    }
}

impl LastValue {
    fn new(entry: &entries::Entry, (value, stamp): (Value, Stamp)) -> Self {
        Self { path: entry.path.clone(), value, time: stamp.time(), position: stamp.position() }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.subscriber.0.hub.with(|state| state.drop_handle(self.want, self.options));
    }
}
