//! One core: a driver, the services on it, and the turn that runs them.

use super::doorbell::Doorbell;
use super::io::{self, Completion, Io, Owner, Token};
use crate::{Driver, Error, Idle, Result};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::time::{Duration, Instant};
use tautline_identity::metrics;

/// Something that owns descriptors on a core.
pub(crate) trait Service {
    /// Takes note of a completion. Any I/O that follows from it belongs in [`Service::run`].
    fn complete(&mut self, token: Token, completion: Completion<'_>, now: Instant);

    /// Takes in what has come through shared memory, as `complete` would, and says whether there was any.
    fn poll_memory(&mut self, _now: Instant) -> bool {
        false
    }

    /// Has whatever comes through shared memory wake the core. Says whether none has come meanwhile.
    fn may_sleep(&mut self) -> bool {
        true
    }

    /// Runs after completions, when the doorbell has rung, and at the time that it last asked for.
    fn run(&mut self, io: &mut dyn Io, now: Instant) -> Next;
}

pub(crate) enum Next {
    At(Option<Instant>),
    /// The service has closed all its descriptors, and is dropped.
    Finished,
}

/// Builds a service on the thread of its core.
pub(crate) type Starter = Box<dyn FnOnce(Owner) -> Box<dyn Service> + Send>;

struct Running {
    service: Box<dyn Service>,
    has_completions: bool,
    due: Option<Instant>,
}

pub(super) struct Core {
    // Dropped first, so that peers see their connections close before the services say so.
    io: Box<dyn Io>,
    services: Vec<Option<Running>>,
    pub doorbell: Arc<Doorbell>,
    idle: Idle,
    last_work: Instant,
}

impl Core {
    pub fn new(
        driver: Driver,
        idle: Idle,
        doorbell: Arc<Doorbell>,
        announce: bool,
    ) -> Result<Self> {
        let mut io = io::open(driver, doorbell.eventfd.as_fd(), announce)?;
        if idle != Idle::Sleep {
            io.expect_spinning();
        }
        Ok(Self { io, services: Vec::new(), doorbell, idle, last_work: Instant::now() })
    }

    pub fn driver(&self) -> Driver {
        self.io.driver()
    }

    /// Runs the services, submits what they queued, waits no later than `until`, and lets them
    /// act on what completed. Returns whether there was anything to do.
    pub fn turn(&mut self, until: Option<Instant>, mut now: Instant) -> Result<bool> {
        let mut worked = self.run_services(now);

        let due =
            self.services.iter().flatten().filter_map(|running| running.due).chain(until).min();
        let mut timeout = due.map(|due| due.saturating_duration_since(now));
        let spinning = match self.idle {
            Idle::Spin => true,
            Idle::SpinThenSleep(time) => worked || now < self.last_work + time,
            _ => false,
        };
        let sleeps = timeout != Some(Duration::ZERO)
            && !spinning
            && !self.doorbell.has_rung()
            && self.services.iter_mut().flatten().all(|running| running.service.may_sleep())
            && self.doorbell.doze();
        if !sleeps {
            timeout = Some(Duration::ZERO);
        }
        self.io.wait(timeout).map_err(|cause| Error::io("the driver failed", cause))?;
        if sleeps {
            now = Instant::now();
        }

        self.io.drain(&mut |owner, token, completion| {
            if let Some(running) = &mut self.services[usize::from(owner.0)] {
                running.has_completions = true;
                running.service.complete(token, completion, now);
            }
        });
        for running in self.services.iter_mut().flatten() {
            running.has_completions |= running.service.poll_memory(now);
        }
        worked |= self.run_services(now);
        if worked {
            self.last_work = now;
            metrics::time_turn(now);
        }
        Ok(worked)
    }

    /// Takes turns without waiting until all that can be sent at once has been submitted.
    pub fn submit(&mut self) -> Result<()> {
        // Bounded, because a flood of input would otherwise keep the caller here.
        for _ in 0..4096 {
            let now = Instant::now();
            self.turn(Some(now), now)?;
            if !self.io.has_work() {
                break;
            }
        }
        Ok(())
    }

    pub fn has_work(&mut self) -> bool {
        self.io.has_work()
    }

    fn run_services(&mut self, now: Instant) -> bool {
        let rung = self.doorbell.answer();
        if rung
            && self.doorbell.has_starters.load(Acquire)
            && self.doorbell.has_starters.swap(false, Acquire)
        {
            self.start_services();
        }
        let mut worked = false;
        for place in &mut self.services {
            let Some(running) = place else { continue };
            if std::mem::take(&mut running.has_completions)
                || rung
                || running.due.is_some_and(|due| due <= now)
            {
                worked = true;
                match running.service.run(&mut *self.io, now) {
                    Next::At(due) => running.due = due,
                    Next::Finished => *place = None,
                }
            }
        }
        worked
    }

    fn start_services(&mut self) {
        for start in std::mem::take(&mut *self.doorbell.starters.lock()) {
            let free = self.services.iter().position(Option::is_none).unwrap_or_else(|| {
                self.services.push(None);
                self.services.len() - 1
            });
            let service =
                start(Owner(free.try_into().expect("at most 65,536 services share a core")));
            self.services[free] = Some(Running { service, has_completions: false, due: None });
        }
    }
}
