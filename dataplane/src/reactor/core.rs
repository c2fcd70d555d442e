//! One core: a driver, the services on it, and the turn that runs them.

use super::descriptor::Timer;
use super::doorbell::Doorbell;
use super::io::{self, Completion, Io, Owner, Token};
use crate::{Driver, Error, Idle, Result};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::time::{Duration, Instant};
use tautline_identity::metrics;

/// How often a spinning core looks at a ring in one turn: a fraction of a microsecond.
const SPINS: usize = 512;

/// Something that owns descriptors on a core.
pub(crate) trait Service {
    /// Takes note of a completion. Any I/O that follows from it belongs in [`Service::run`].
    fn complete(&mut self, token: Token, completion: Completion<'_>, now: Instant);

    /// Takes in what has come through shared memory, as `complete` would. It may look `spins` more times.
    fn poll_memory(&mut self, _spins: usize, _now: Instant) -> Found {
        Found::Nothing
    }

    /// Has whatever comes through shared memory wake the core. Says whether none has come meanwhile.
    fn may_sleep(&mut self) -> bool {
        true
    }

    /// Runs after completions, when the doorbell has rung, and at the time that it last asked for.
    fn run(&mut self, io: &mut dyn Io, now: Instant) -> Next;

    /// Its descriptors are about to be closed under it, since the core is ending.
    fn before_driver_ends(&mut self) {}
}

/// What has come through shared memory.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Found {
    Nothing,
    /// It is with the application, and that is all.
    Delivered,
    /// [`Service::run`] must follow it up.
    Work,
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
    /// Present once the application's own event loop waits for it.
    timer: Option<Timer>,
}

impl Drop for Core {
    fn drop(&mut self) {
        for running in self.services.iter_mut().flatten() {
            running.service.before_driver_ends();
        }
    }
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
        Ok(Self {
            io,
            services: Vec::new(),
            doorbell,
            idle,
            last_work: Instant::now(),
            timer: None,
        })
    }

    pub fn driver(&self) -> Driver {
        self.io.driver()
    }

    /// Runs the services, submits what they queued, waits no later than `until`, and lets them
    /// act on what completed. Returns whether there was anything to do.
    pub fn turn(&mut self, until: Option<Instant>, mut now: Instant) -> Result<bool> {
        let mut worked = self.run_services(now);

        let due = self.due().into_iter().chain(until).min();
        let mut timeout = due.map(|due| due.saturating_duration_since(now));
        let spinning = match self.idle {
            Idle::Spin => true,
            Idle::SpinThenSleep(time) => worked || now < self.last_work + time,
            _ => false,
        };
        let may_wait = timeout != Some(Duration::ZERO);
        let sleeps = may_wait && !spinning && self.doze();
        if !sleeps {
            timeout = Some(Duration::ZERO);
        }
        self.io.wait(timeout).map_err(|cause| Error::io("the driver failed", cause))?;
        if sleeps {
            now = Instant::now();
        }

        let mut has_completed = false;
        self.io.drain(&mut |owner, token, completion| {
            has_completed = true;
            if let Some(running) = &mut self.services[usize::from(owner.0)] {
                running.has_completions = true;
                running.service.complete(token, completion, now);
            }
        });
        let is_idle = spinning && may_wait && !worked && !has_completed;
        let spins = if is_idle { SPINS / self.services.len().max(1) } else { 0 };
        let mut found = Found::Nothing;
        for running in self.services.iter_mut().flatten() {
            let spins = if found == Found::Nothing { spins } else { 0 };
            let own = running.service.poll_memory(spins, now);
            running.has_completions |= own == Found::Work;
            found = found.max(own);
        }
        worked |= found != Found::Nothing;
        // Whatever else has come up can wait for the next turn, and the application should not.
        if has_completed || found != Found::Delivered {
            worked |= self.run_services(now);
        }
        if worked {
            self.last_work = now;
            metrics::time_turn(now);
        }
        Ok(worked)
    }

    fn due(&self) -> Option<Instant> {
        self.services.iter().flatten().filter_map(|running| running.due).min()
    }

    /// Has everything that needs the core wake it. Says whether nothing has come meanwhile.
    fn doze(&mut self) -> bool {
        // The ring that came with a stop may have been answered earlier in this turn.
        !self.doorbell.has_rung()
            && !self.doorbell.stopped.load(Acquire)
            && self.services.iter_mut().flatten().all(|running| running.service.may_sleep())
            && self.doorbell.doze()
    }

    /// From now on one of these is readable whenever it should be run.
    pub fn descriptors(&mut self) -> std::io::Result<[BorrowedFd<'_>; 2]> {
        let timer = self.timer.take().map_or_else(Timer::new, Ok)?;
        let timer: &Timer = self.timer.insert(timer);
        Ok([self.io.descriptor()?, timer.as_fd()])
    }

    /// The application goes back to its own work, which may be to wait on the descriptors.
    #[inline]
    pub fn leave(&mut self) {
        if self.timer.is_some() {
            self.prepare_for_outside_wait();
        }
    }

    fn prepare_for_outside_wait(&mut self) {
        self.doorbell.wake_up();
        let has_work = !self.doze() || self.io.expect_outside_wait();
        let due = self.due().map(|due| due.saturating_duration_since(Instant::now()));
        if let Some(timer) = &self.timer {
            timer.set(if has_work { Some(Duration::ZERO) } else { due });
        }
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
