//! Publishing through an edge: the publisher dials one, and serves it as its only subscriber.

use super::state::State;
use crate::resolver::{HOME, Notice, Reader};
use crate::route::{LinkId, Way, tcp};
use crate::{Error, Result, Route};
use std::time::{Duration, Instant};
use tautline_protocol::handshake::Client;
use tautline_protocol::key::{self, PublicKey};
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::{Credential, LoggedIn, Login, Patterns, Query, Response};
use tautline_protocol::message::edge::Feeder;
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::message::session::{Tell, ToSubscriber};
use tautline_protocol::rights::Access;

/// How often the edge is given a fresh token.
const RENEWAL: Duration = Duration::from_secs(10);
const BACKOFF_STEP: Duration = Duration::from_millis(250);

enum Question {
    Token,
    Edges(String),
}

#[derive(Default)]
pub(super) struct Uplink {
    pub link: Option<LinkId>,
    /// What this publisher may do, once the control plane has said.
    pub access: Option<Access>,
    reader: Reader<Question>,
    /// `None` while the control plane is being asked.
    due: Option<Instant>,
    failures: u32,
    /// The edge in use, or the one that failed last.
    edge: String,
    feeder: Feeder,
}

impl Uplink {
    pub fn new(now: Instant) -> Self {
        Self {
            due: Some(now),
            feeder: Feeder(u64::from_le_bytes(key::random())),
            ..Self::default()
        }
    }
}

impl State {
    pub(super) fn is_uplink(&self, link: LinkId) -> bool {
        self.uplink.as_ref().is_some_and(|uplink| uplink.link == Some(link))
    }

    pub(super) fn tick_uplink(&mut self, now: Instant) {
        let Some(uplink) = &mut self.uplink else { return };
        uplink.reader.tick(&mut self.directory, &mut self.links, now);
        if uplink.due.take_if(|at| *at <= now).is_some() {
            let query = Query::Login(Login { credential: Some(Credential::Own(Empty {})) });
            uplink.reader.read(
                Question::Token,
                HOME,
                query,
                now,
                (&mut self.directory, &mut self.links),
                now,
            );
        }
        uplink.due.into_iter().for_each(|at| self.links.tick_at(at));
    }

    /// Takes the uplink's answers, and gives back every other notice.
    pub(super) fn uplink_notice(&mut self, notice: Notice, now: Instant) -> Option<Notice> {
        let Some(uplink) = &mut self.uplink else { return Some(notice) };
        uplink.reader.notice(notice, &mut self.directory, &mut self.links, now)
    }

    pub(super) fn work_uplink(&mut self, now: Instant) {
        while let Some((question, _, answer)) =
            self.uplink.as_mut().and_then(|uplink| uplink.reader.answers.pop_front())
        {
            let taken = answer.and_then(|mut pieces| {
                self.take_answer(question, pieces.pop().unwrap_or_default(), now)
            });
            match (taken, &mut self.uplink) {
                // The edge decides how long a running stream outlives its token.
                (Err(_), Some(Uplink { link: Some(_), due, .. })) => {
                    self.links.tick_at(*due.insert(now + RENEWAL / 5))
                }
                (Err(cause), _) => self.uplink_failed(cause, now),
                (Ok(()), _) => {}
            }
        }
    }

    fn take_answer(&mut self, question: Question, response: Response, now: Instant) -> Result<()> {
        let (is_serving, Some(uplink)) = (self.is_serving(), &mut self.uplink) else {
            return Ok(());
        };
        let token = match question {
            Question::Token => {
                let LoggedIn { token, rules, .. } = response.login.unwrap_or_default();
                uplink.access = Some(Access::from_rules(&rules));
                if uplink.link.is_none() && is_serving {
                    let query = Query::Edges(Patterns::default());
                    uplink.reader.read(
                        Question::Edges(token),
                        HOME,
                        query,
                        now,
                        (&mut self.directory, &mut self.links),
                        now,
                    );
                    return Ok(());
                }
                token
            }
            // A failure can start a second search while a renewal is under way.
            Question::Edges(token) if uplink.link.is_some() => token,
            Question::Edges(token) => {
                let offers = response.offers.iter().filter_map(|offer| {
                    Some((PublicKey::from_bytes(&offer.key)?, &offer.routes.as_ref()?.edge))
                });
                let chosen =
                    offers.min_by_key(|(_, address)| (**address == uplink.edge, fastrand::u32(..)));
                let (key, address) = chosen.ok_or_else(|| {
                    tcp::broken("no edge has joined the cluster; start `taut edge`")
                })?;
                let terms = self.directory.credentials.peer_terms(Purpose::Feed, key, "");
                let way = Way {
                    route: Route::Edge,
                    ..Way::tcp(address, move || Box::new(Client::new(terms())))
                };
                let link = self.links.dial(vec![way]);
                (uplink.link, uplink.edge, uplink.feeder) =
                    (Some(link), address.clone(), uplink.feeder.next());
                self.links.send(link, &ToSubscriber::from(Tell::Feeder(uplink.feeder.0)));
                token
            }
        };
        self.links.tick_at(*uplink.due.insert(now + RENEWAL));
        uplink.link.into_iter().for_each(|link| self.tell(link, Tell::Token(token.clone())));
        Ok(())
    }

    /// The edge has subscribed, so what is published from now on reaches the cluster.
    pub(super) fn uplink_works(&mut self) {
        self.uplink.iter_mut().for_each(|uplink| uplink.failures = 0);
        self.registrar.set_delegated(&mut self.links);
    }

    pub(super) fn uplink_failed(&mut self, cause: Error, now: Instant) {
        let (is_serving, Some(uplink)) = (self.is_serving(), &mut self.uplink) else { return };
        if uplink.link.take().is_some() && uplink.failures == 0 && is_serving {
            tracing::warn!(
                "lost the edge at {}: {cause}",
                tautline_protocol::printable::Printable(&uplink.edge)
            );
        }
        uplink.failures = (uplink.failures + 1).min(40);
        self.links.tick_at(
            *uplink.due.insert(now + (BACKOFF_STEP * uplink.failures).mul_f64(fastrand::f64())),
        );
        self.registrar.set_routes(Err(cause), &mut self.links);
    }
}
