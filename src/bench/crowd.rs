//! Many subscribers on one inline core, each with a connection of its own, which check what they get.

use anyhow::{Result, bail, ensure};
use parking_lot::Mutex;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;
use tautline::{Config, Event, Events, Reactor, Subscriber, Subscription, Updates, ValueRef};

/// The publisher has this many paths, and gives them the numbers from 1 up, in turn.
pub const PATHS: u64 = 1000;
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Puts one reader on the list of those that have something to read.
struct Alarm {
    reader: usize,
    ready: Arc<Mutex<Vec<usize>>>,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.ready.lock().push(self.reader);
    }
}

struct Reader {
    updates: Updates,
    waker: Waker,
    /// The latest number of each path. The next must be `PATHS` higher.
    last: Vec<f64>,
    _subscriptions: Vec<Subscription>,
}

#[derive(Default)]
pub struct Crowd {
    readers: Vec<Reader>,
    ready: Arc<Mutex<Vec<usize>>>,
    woken: Vec<usize>,
    pub deliveries: u64,
    pub lost: u64,
}

impl Crowd {
    /// Adds a subscriber.
    pub fn add(&mut self, reactor: &Reactor, config: &Config, patterns: &[String]) -> Result<()> {
        let (subscriber, mut updates) = Subscriber::on(reactor, config)?;
        let subscriptions = patterns
            .iter()
            .map(|pattern| subscriber.subscribe(pattern))
            .collect::<Result<Vec<_>, _>>()?;
        for subscription in &subscriptions {
            subscription.established().wait_timeout(PATIENCE)?;
        }
        updates.try_recv()?;
        let reader = self.readers.len();
        self.ready.lock().push(reader);
        self.readers.push(Reader {
            updates,
            waker: Arc::new(Alarm { reader, ready: self.ready.clone() }).into(),
            last: vec![0.0; PATHS as usize],
            _subscriptions: subscriptions,
        });
        Ok(())
    }

    /// Takes all that has come. The caller then polls the reactor.
    pub fn read(&mut self) -> Result<()> {
        std::mem::swap(&mut self.woken, &mut self.ready.lock());
        for at in self.woken.drain(..) {
            let Reader { updates, waker, last, .. } = &mut self.readers[at];
            let mut context = Context::from_waker(waker);
            while let Poll::Ready(events) = std::pin::pin!(updates.recv_async()).poll(&mut context)
            {
                let events = events?;
                self.deliveries += events.len() as u64;
                self.lost += check(events, last)?;
            }
        }
        Ok(())
    }
}

/// Gives how many updates were lost.
#[inline(never)]
fn check(events: Events<'_>, last: &mut [f64]) -> Result<u64> {
    let mut lost = 0;
    for event in events {
        let Event::Update(update) = event else { bail!("the stream broke: {event:?}") };
        let ValueRef::F64(number) = update.value() else { bail!("a stray value: {update:?}") };
        let Some(last) = last.get_mut(update.index()) else { bail!("a stray path: {update:?}") };
        if number != *last + PATHS as f64 && *last != 0.0 {
            ensure!(number > *last, "an update came twice, or out of order");
            lost += (number - *last) as u64 / PATHS - 1;
        }
        *last = number;
    }
    Ok(lost)
}
