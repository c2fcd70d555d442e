//! Who this edge's clients are. The control plane says so at login, and again every few seconds.

use super::node::{ClientId, Node, Note};
use super::totals::{Account, Totals};
use crate::{Error, ErrorKind, Result};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_protocol::message::control::{self, Credential, LoggedIn, Query};
use tautline_protocol::rights::Access;

/// How often a client's rights are fetched again.
const RECHECK: Duration = Duration::from_secs(10);
/// How long a client may take to log in.
pub(super) const LOGIN_TIME: Duration = Duration::from_secs(10);
/// What a login that is being checked counts as, beside its credential.
const LOGIN_BYTES: usize = 512;
/// A request past the control plane's limit would end the connection that all logins share.
const MAX_CREDENTIAL_BYTES: usize = 1_000_000;
const _: () = assert!(MAX_CREDENTIAL_BYTES + 64 < tautline_protocol::limits::CONTROL_MESSAGE_BYTES);

#[derive(Clone)]
pub(super) struct Login {
    pub principal: String,
    pub token: String,
    pub access: Arc<Access>,
}

impl Login {
    /// Whose share of the edge's totals it draws on. A cluster without permissions has no shares.
    pub fn sharer(&self) -> Option<&str> {
        let is_open = self.principal.is_empty() && *self.access == Access::unrestricted();
        (!is_open).then_some(&self.principal)
    }
}

/// Where one client stands with the control plane.
pub(super) struct Standing {
    pub login: Option<Login>,
    /// When to check again, or to give up on the first login. `None` while a check is under way.
    pub due: Option<Instant>,
    pub account: Account,
}

impl Standing {
    pub fn new(totals: &Totals, now: Instant) -> Self {
        Self { login: None, due: Some(now + LOGIN_TIME), account: Account::new(totals, None) }
    }

    pub fn sharer(&self) -> Option<&str> {
        self.login.as_ref()?.sharer()
    }

    pub fn may(&self, right: tautline_protocol::rights::Rights, path: &str) -> bool {
        self.login.as_ref().is_some_and(|login| login.access.allows(path, right))
    }

    /// Takes the control plane's answer, and says whether the rights have changed. While the control
    /// plane is away a client keeps what it has.
    pub fn take(
        &mut self,
        answer: Result<LoggedIn>,
        totals: &Totals,
        now: Instant,
    ) -> Result<bool> {
        self.due = Some(now + RECHECK.mul_f64(0.8 + 0.2 * fastrand::f64()));
        let LoggedIn { principal, token, rules } = match answer {
            Err(cause) if self.login.is_some() && cause.kind() == ErrorKind::Unreachable => {
                return Ok(false);
            }
            answer => answer?,
        };
        if self.login.as_ref().is_some_and(|login| login.principal != principal) {
            return Err(Error::new(
                ErrorKind::Unauthenticated,
                "this connection is logged in as someone else",
            ));
        }
        let login = Login { principal, token, access: Arc::new(Access::from_rules(&rules)) };
        if self.login.is_none() {
            self.account = Account::new(totals, login.sharer());
            self.account.seat.set(1)?;
        }
        let has_changed = self.login.as_ref().is_some_and(|earlier| earlier.access != login.access);
        self.login = Some(login);
        Ok(has_changed)
    }
}

impl Node {
    /// The answer comes back as a [`Note::LoggedIn`] with `is_asked`: whether the client asked for it.
    pub(super) fn log_in(
        &mut self,
        client: ClientId,
        credential: Credential,
        is_asked: bool,
        now: Instant,
    ) {
        let mailbox = self.mailbox.clone();
        if credential.encoded_len() > MAX_CREDENTIAL_BYTES {
            let cause =
                Error::new(ErrorKind::Unauthenticated, "the credential is longer than 1 MB");
            return mailbox.post(Note::LoggedIn(client, is_asked, Err(cause)));
        }
        // A client can leave before the answer, so the number of connections does not bound these.
        let bytes = if is_asked { LOGIN_BYTES + credential.encoded_len() } else { 0 };
        let meter = match self.totals.logins.take(None, bytes) {
            Ok(meter) => meter,
            Err(cause) => return mailbox.post(Note::LoggedIn(client, is_asked, Err(cause))),
        };
        let callback = move |answer: Result<control::Response>, _: &mut _| {
            drop(meter);
            let answer = answer.map(|response| response.login.unwrap_or_default());
            mailbox.post(Note::LoggedIn(client, is_asked, answer));
        };
        self.enrolment.with(|enrolment| {
            enrolment.ask(
                Query::Login(control::Login { credential: Some(credential) }),
                Box::new(callback),
                now,
            )
        });
    }

    /// Checks the logins that are due, and gives the clients that have failed to log in in time.
    pub(super) fn recheck_logins(&mut self, now: Instant) -> Vec<ClientId> {
        let feeds =
            self.feeds.iter_mut().map(|(link, feed)| (ClientId::Feed(link), &mut feed.standing));
        let mut again = Vec::new();
        let mut late = Vec::new();
        for (client, standing) in feeds.chain(self.web.standings()) {
            if standing.due.take_if(|at| *at <= now).is_none() {
                continue;
            }
            match &standing.login {
                Some(login) => again.push((client, login.token.clone())),
                None => late.push(client),
            }
        }
        for (client, token) in again {
            self.log_in(client, Credential::Token(token), false, now);
        }
        late
    }
}
