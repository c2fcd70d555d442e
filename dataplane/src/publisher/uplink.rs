//! Publishing through an edge: the publisher dials one, and serves it as its only subscriber.
//!
//! This finds the edge and keeps its token fresh. The session itself is a shard's, like any other.

use super::shard::Shard;
use crate::broker::listener::Parts;
use crate::resolver::{HOME, Notice, Reader};
use crate::route::{Hub, Way, tcp};
use crate::{Error, Path, Result, Route};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_identity::metrics::Page;
use tautline_protocol::handshake::Client;
use tautline_protocol::key::{self, PublicKey};
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::{Credential, LoggedIn, Login, Patterns, Query, Response};
use tautline_protocol::message::edge::Feeder;
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::message::session::Tell;
use tautline_protocol::printable::Printable;
use tautline_protocol::rights::{Access, Rights};

/// How often the edge is given a fresh token.
const RENEWAL: Duration = Duration::from_secs(10);
const BACKOFF_STEP: Duration = Duration::from_millis(250);
/// A session that ends sooner, as one past a limit does, counts as a failure to connect.
const STEADY_AFTER: Duration = Duration::from_secs(1);

enum Question {
    Token,
    Edges(String),
}

pub(super) struct Uplink {
    shard: Arc<Hub<Shard>>,
    /// The shard has a session with an edge, or is opening one.
    is_linked: bool,
    /// When that edge subscribed.
    working_since: Option<Instant>,
    may_dial: bool,
    /// What this publisher may do, once the control plane has said.
    access: Option<Access>,
    /// Its paths have yet to be held against that.
    has_new_access: bool,
    /// Those of its paths that it may no longer publish.
    forbidden: usize,
    reader: Reader<Question>,
    /// `None` while the control plane is being asked.
    due: Option<Instant>,
    failures: u32,
    /// The edge in use, or the one that failed last.
    edge: String,
    feeder: Feeder,
}

impl Uplink {
    pub fn new(shard: Arc<Hub<Shard>>, now: Instant) -> Self {
        Self {
            shard,
            is_linked: false,
            working_since: None,
            may_dial: true,
            access: None,
            has_new_access: false,
            forbidden: 0,
            reader: Reader::default(),
            due: Some(now),
            failures: 0,
            edge: String::new(),
            feeder: Feeder(u64::from_le_bytes(key::random())),
        }
    }

    pub fn forbids(&self, path: &Path) -> bool {
        self.access.as_ref().is_some_and(|access| !access.allows(path, Rights::PUBLISH))
    }

    pub fn has_new_access(&self) -> bool {
        self.has_new_access
    }

    /// An edge ignores a path that its publisher may not publish, so this says so.
    pub fn check_paths<'a>(&mut self, paths: impl Iterator<Item = &'a str>) {
        self.has_new_access = false;
        let Some(access) = &self.access else { return };
        let mut forbidden = paths.filter(|path| !access.allows(path, Rights::PUBLISH)).peekable();
        if let Some(path) = forbidden.peek() {
            tracing::warn!("cannot publish {path}: permission to publish is denied");
        }
        self.forbidden = forbidden.count();
    }

    pub fn note_unpublished(&mut self, path: &Path) {
        if self.forbidden > 0 && self.forbids(path) {
            self.forbidden -= 1;
        }
    }

    pub fn stop_dialling(&mut self) {
        self.may_dial = false;
    }

    pub fn tick(&mut self, Parts { links, directory, .. }: Parts<'_>, now: Instant) {
        self.reader.tick(directory, links, now);
        if self.due.take_if(|at| *at <= now).is_some() {
            let query = Query::Login(Login { credential: Some(Credential::Own(Empty {})) });
            self.reader.read(Question::Token, HOME, query, now, (directory, links), now);
        }
        if let Some(at) = self.due {
            links.tick_at(at);
        }
    }

    /// Takes its own answers, and gives back every other notice.
    pub fn notice(&mut self, notice: Notice, parts: Parts<'_>, now: Instant) -> Option<Notice> {
        self.reader.notice(notice, parts.directory, parts.links, now)
    }

    pub fn work(&mut self, mut parts: Parts<'_>, now: Instant) {
        while let Some((question, _, answer)) = self.reader.answers.pop_front() {
            let taken = answer.and_then(|mut pieces| {
                self.take_answer(question, pieces.pop().unwrap_or_default(), &mut parts, now)
            });
            match taken {
                Ok(()) => {}
                // The edge decides how long a running stream outlives its token.
                Err(_) if self.is_linked => {
                    parts.links.tick_at(*self.due.insert(now + RENEWAL / 5))
                }
                Err(cause) => self.failed(cause, &mut parts, now),
            }
        }
    }

    fn take_answer(
        &mut self,
        question: Question,
        response: Response,
        parts: &mut Parts<'_>,
        now: Instant,
    ) -> Result<()> {
        let token = match question {
            Question::Token => {
                let LoggedIn { token, rules, .. } = response.login.unwrap_or_default();
                let access = Access::from_rules(&rules);
                self.has_new_access |= self.access.as_ref() != Some(&access);
                self.access = Some(access);
                if !self.is_linked && self.may_dial {
                    let query = Query::Edges(Patterns::default());
                    let to = (&mut *parts.directory, &mut *parts.links);
                    self.reader.read(Question::Edges(token), HOME, query, now, to, now);
                    return Ok(());
                }
                token
            }
            // A failure can start a second search while a renewal is under way.
            Question::Edges(token) if self.is_linked => token,
            Question::Edges(token) => {
                self.dial(&response, parts)?;
                token
            }
        };
        parts.links.tick_at(*self.due.insert(now + RENEWAL));
        self.shard.post(|shard, _| shard.tell_edge(Tell::Token(token)));
        Ok(())
    }

    fn dial(&mut self, response: &Response, parts: &Parts<'_>) -> Result<()> {
        let offers = response.offers.iter().filter_map(|offer| {
            Some((PublicKey::from_bytes(&offer.key)?, &offer.routes.as_ref()?.edge))
        });
        let chosen = offers.min_by_key(|(_, address)| (**address == self.edge, fastrand::u32(..)));
        let (key, address) = chosen
            .ok_or_else(|| tcp::broken("no edge has joined the cluster; start `taut edge`"))?;
        let terms = parts.directory.credentials.peer_terms(Purpose::Feed, key, "");
        let way = Way::tcp(address, move || Box::new(Client::new(terms())));
        self.is_linked = true;
        self.edge.clone_from(address);
        self.feeder = self.feeder.next();
        let feeder = self.feeder;
        self.shard.post(move |shard, _| shard.dial_edge(Way { route: Route::Edge, ..way }, feeder));
        Ok(())
    }

    /// The edge has subscribed, so what is published from now on reaches the cluster.
    pub fn works(&mut self, parts: &mut Parts<'_>) {
        if self.failures > 0 {
            tracing::info!("publishing through the edge at {}", Printable(&self.edge));
        }
        self.working_since = Some(Instant::now());
        parts.registrar.set_delegated(parts.links);
    }

    pub fn report(&self, page: &mut Page) {
        if self.working_since.is_none() {
            page.fault("the publisher has no edge to publish through");
        }
        if self.forbidden > 0 {
            page.fault("the control plane refuses some of its names");
        }
    }

    pub fn failed(&mut self, cause: Error, parts: &mut Parts<'_>, now: Instant) {
        let working_since = self.working_since.take();
        let is_news = working_since.is_some() || self.failures == 0;
        if self.is_linked && is_news && self.may_dial {
            tracing::warn!("lost the edge at {}: {cause}", Printable(&self.edge));
        }
        self.is_linked = false;
        if working_since.is_some_and(|since| since + STEADY_AFTER <= now) {
            self.failures = 0;
        }
        self.failures = (self.failures + 1).min(40);
        let rest = (BACKOFF_STEP * self.failures).mul_f64(fastrand::f64());
        parts.links.tick_at(*self.due.insert(now + rest));
        parts.registrar.set_routes(Err(cause), parts.links);
    }
}
