//! A publisher's orderly end: let in who is on the way, withdraw the names, deliver, say goodbye.

use super::state::State;
use crate::pending::Promise;
use crate::route::LinkId;
use crate::{Error, ErrorKind, Result};
use std::time::{Duration, Instant};
use tautline_protocol::message::Empty;
use tautline_protocol::message::session::Tell;

/// The longest wait for the control plane.
const COURTESY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Shutdown {
    phase: Phase,
    /// Subscribers that were given up.
    abandoned: usize,
    promises: Vec<Promise<()>>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Serving,
    /// Since then, subscribers that were waiting for the newest names get the chance to connect.
    Admitting(Instant),
    Leaving(Instant),
    Over,
}

impl State {
    #[inline]
    pub fn check_serving(&self) -> Result<()> {
        if self.is_serving() { Ok(()) } else { Err(Error::closed()) }
    }

    #[inline]
    pub fn is_serving(&self) -> bool {
        matches!(self.shutdown.phase, Phase::Serving)
    }

    pub fn is_leaving(&self) -> bool {
        matches!(self.shutdown.phase, Phase::Leaving(_) | Phase::Over)
    }

    pub fn shut_down(&mut self, promise: Promise<()>, now: Instant) {
        self.shutdown.promises.push(promise);
        match self.shutdown.phase {
            Phase::Serving => self.enter(Phase::Admitting(now)),
            Phase::Over => self.finish(),
            _ => {}
        }
        self.links.nudge();
    }

    fn enter(&mut self, phase: Phase) {
        self.shutdown.phase = phase;
        self.wake_flushers();
        self.links.wake(self.inbox.readers.drain(..));
    }

    pub fn advance_shutdown(&mut self, now: Instant) {
        if let Phase::Admitting(since) = self.shutdown.phase {
            let until = match self.registrar.is_settled(&self.directory) {
                false => since + COURTESY,
                true => {
                    self.registrar.expects_subscribers(now).unwrap_or(now).min(since + 2 * COURTESY)
                }
            };
            if now < until {
                return self.links.tick_at(until);
            }
            self.enter(Phase::Leaving(now));
            self.links.stop_listening();
            self.listener.iter_mut().for_each(|listener| listener.stop(&mut self.links));
            self.registrar.leave(&mut self.directory, &mut self.links, now);
            for link in self.sessions.keys().collect::<Vec<_>>() {
                self.sessions[link].progress_at = now;
                self.pump(link, now);
            }
        }
        let Phase::Leaving(since) = self.shutdown.phase else { return };
        let timeout = self.settings.shutdown_timeout.0;
        while let Some((link, session)) =
            self.sessions.iter().min_by_key(|(_, session)| session.progress_at)
        {
            if now < session.progress_at + timeout {
                return self.links.tick_at(session.progress_at + timeout);
            }
            tracing::warn!(
                "gave up the subscriber {}: it took nothing for {timeout:?}",
                session.client
            );
            self.shutdown.abandoned += 1;
            // What the kernel already holds may still get there.
            self.links.finish(link);
            self.end_session(link);
        }
        if self.registrar.has_left() || now >= since + COURTESY {
            self.finish()
        } else {
            self.links.tick_at(since + COURTESY)
        }
    }

    /// The subscriber closes when it has read the goodbye, which shows that it has everything.
    pub fn say_goodbye_if_done(&mut self, link: LinkId) {
        let leaving = self.is_leaving();
        let session = &mut self.sessions[link];
        if leaving
            && !session.said_goodbye
            && session.jobs.is_empty()
            && session.conflation.is_clean()
        {
            session.said_goodbye = true;
            self.tell(link, Tell::Goodbye(Empty {}));
        }
    }

    pub fn finish(&mut self) {
        self.enter(Phase::Over);
        self.links.stop();
        let result = match self.shutdown.abandoned + self.sessions.len() {
            0 => Ok(()),
            count => Err(Error::new(
                ErrorKind::TimedOut,
                format!("{count} of the subscribers did not take the last updates"),
            )),
        };
        self.shutdown
            .promises
            .drain(..)
            .for_each(|promise| promise.keep(result.clone(), &mut self.links));
    }
}
