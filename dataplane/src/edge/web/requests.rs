//! Turning a client's JSON into a request for the node, and the node's answer into JSON.

use super::exchange::{Action, Operation, Outcome, Request, Subscription, Tx};
use super::keys::Remarks;
use super::messages::{Envelope, Outgoing, Payload, invalid};
use crate::{Error, ErrorKind, Path, Pattern, Result, Value};
use std::sync::Arc;
use tautline_protocol::pattern::stem;
use tautline_protocol::rights::{Access, Rights};
use tautline_protocol::{key, value};

/// What each request counts as, beside its text.
const REQUEST_BYTES: usize = 64;

/// Who a client is. Its rights do not change: the node closes it if they do.
pub(super) struct Identity {
    /// Good on this connection only.
    session_id: String,
    /// `None` until it has logged in.
    access: Option<Arc<Access>>,
}

fn encoded(payload: &Payload<'_>) -> Result<Vec<u8>> {
    let mut encoded = Vec::new();
    value::encode(&mut encoded, &payload.value()?)?;
    Ok(encoded)
}

fn check_right(access: &Access, action: Action, pattern: &Pattern) -> Result<()> {
    let right = match action {
        Action::Subscribe => Rights::SUBSCRIBE,
        Action::Publish => Rights::PUBLISH,
        Action::List => Rights::LIST,
        Action::Write => Rights::WRITE,
        Action::Authenticate | Action::Unsubscribe | Action::Ping | Action::Unknown => {
            return Ok(());
        }
    };
    let is_allowed = if pattern.as_path().is_some() && action != Action::List {
        access.allows(pattern, right)
    } else {
        access.allows_within(stem(pattern), right)
    };
    if !is_allowed {
        let cause = format!("permission to {} is denied", action.name());
        return Err(Error::new(ErrorKind::Denied, cause));
    }
    Ok(())
}

impl Identity {
    pub fn new() -> Self {
        Self { session_id: format!("{:032x}", u128::from_le_bytes(key::random())), access: None }
    }

    pub fn log_in(&mut self, access: Arc<Access>) {
        self.access = Some(access);
    }

    pub fn is_logged_in(&self) -> bool {
        self.access.is_some()
    }

    pub fn may_subscribe(&self, path: &str) -> bool {
        self.access.as_ref().is_some_and(|access| access.allows(path, Rights::SUBSCRIBE))
    }

    fn may_list(&self, path: &str) -> bool {
        self.access.as_ref().is_some_and(|access| access.allows_within(path, Rights::LIST))
    }

    pub fn parse(&self, message: &[u8]) -> Request {
        let bytes = REQUEST_BYTES + message.len();
        let mut remarks = Remarks::default();
        let envelope = match Envelope::parse(message, &mut remarks) {
            Ok(envelope) => envelope,
            Err(cause) => {
                let tx = Tx { json: Envelope::default().tx().into(), warnings: Vec::new() };
                return Request { tx, action: Action::Unknown, operation: Err(cause), bytes };
            }
        };
        let known = Action::KNOWN.into_iter().find(|action| action.name() == envelope.action);
        let action = known.unwrap_or(Action::Unknown);
        let operation = self.operation(action, &envelope, &mut remarks);
        let tx = Tx { json: envelope.tx().into(), warnings: remarks.into_warnings() };
        Request { tx, action, operation, bytes }
    }

    fn operation(
        &self,
        action: Action,
        envelope: &Envelope<'_>,
        remarks: &mut Remarks,
    ) -> Result<Operation> {
        if action == Action::Unknown {
            let names = Action::KNOWN.map(Action::name).join(", ");
            return Err(invalid(format_args!("the action must be one of: {names}")));
        }
        let (options, payload) = envelope.contents(remarks)?;
        if action == Action::Authenticate {
            return Ok(Operation::Authenticate(payload.credential(&options)?));
        } else if action == Action::Ping {
            return Ok(Operation::Ping);
        }
        let pattern = self.allowed_address(action, &payload)?;
        let conflate = options.conflate;
        Ok(match action {
            Action::Subscribe => Operation::Subscribe(Subscription { pattern, conflate }),
            Action::Unsubscribe => Operation::Unsubscribe(Subscription { pattern, conflate }),
            Action::List => Operation::List(pattern),
            Action::Write => Operation::Write(Path::new(&pattern)?, encoded(&payload)?),
            _ if options.merge => {
                let path = Path::new(&pattern)?;
                let change = payload.value()?;
                if !matches!(change, Value::Map(_)) {
                    return Err(invalid("only an object can be merged"));
                }
                Operation::Merge(path, change)
            }
            _ => Operation::Publish(Path::new(&pattern)?, encoded(&payload)?),
        })
    }

    fn allowed_address(&self, action: Action, payload: &Payload<'_>) -> Result<Pattern> {
        let Some(access) = &self.access else {
            return Err(Error::new(ErrorKind::Unauthenticated, "authenticate first"));
        };
        if payload.session_id.as_ref().is_some_and(|id| *id != self.session_id) {
            let cause = "that sessionId is not this connection's";
            return Err(Error::new(ErrorKind::Unauthenticated, cause));
        }
        let address = if action == Action::List {
            payload.address.as_deref().unwrap_or("/")
        } else {
            payload.address()?
        };
        let pattern = Pattern::new(address)?;
        check_right(access, action, &pattern)?;
        Ok(pattern)
    }

    pub fn format(&self, tx: &Tx, action: Action, outcome: &Outcome) -> String {
        let success = || Outgoing::acknowledging(&tx.json, action.name(), None);
        let mut message = match outcome {
            Outcome::Done => success(),
            Outcome::Failed(cause) => Outgoing::acknowledging(&tx.json, action.name(), Some(cause)),
            Outcome::LoggedIn(login) => success()
                .text("sessionId", &self.session_id)
                .text("token", &login.token)
                .text("user", &login.principal),
            Outcome::Reply(value) => success().value(value),
            Outcome::Listed(paths) => {
                let visible = paths.iter().map(Path::as_str).filter(|path| self.may_list(path));
                success().texts("addresses", visible)
            }
        };
        if !tx.warnings.is_empty() {
            message = message.text("warning", &tx.warnings.join("\n"));
        }
        // A listing has its array even when it fails.
        if action == Action::List && matches!(outcome, Outcome::Failed(_)) {
            return message.texts("addresses", std::iter::empty()).finish();
        }
        message.finish()
    }
}
