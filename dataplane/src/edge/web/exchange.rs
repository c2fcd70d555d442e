//! What the node and its web workers say to each other. Nothing here is JSON, apart from a `tx`.

use super::closing::Closing;
use crate::edge::logins::Login;
use crate::edge::stamped::Stamped;
use crate::{Error, Path, Pattern, Result, Value};
use std::os::fd::OwnedFd;
use tautline_protocol::message::control::Credential;

/// A client is not read while the node has yet to serve this much of its requests.
pub(super) const REQUEST_WINDOW_BYTES: usize = 64 << 10;
/// A client that is owed more addresses than this is closed.
pub(super) const MAX_OWED: usize = 1 << 20;
/// What each message counts as, beside the paths and the values in it.
const MESSAGE_BYTES: usize = 128;

slotmap::new_key_type! {
    /// A web client. The node gives these out.
    pub(in crate::edge) struct WebId;
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(in crate::edge) struct Subscription {
    pub pattern: Pattern,
    pub conflate: bool,
}

/// A path whose current value a client is owed under one subscription.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(in crate::edge) struct Debt {
    pub path: Path,
    pub subscription: Subscription,
}

/// From a worker to the node, about one client.
pub(in crate::edge) enum Report {
    Request(Request),
    /// Asks for [`Command::Fetched`]. A client has one of these under way at most.
    Fetch(Vec<Debt>),
    /// Its connection has ended. What it asked before that is still served.
    Ended,
    /// The worker has given it up, and its requests with it.
    CutOff,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::edge) enum Action {
    Authenticate,
    Subscribe,
    Unsubscribe,
    Publish,
    List,
    Write,
    Ping,
    /// The message named none of the others.
    Unknown,
}

impl Action {
    pub const KNOWN: [Self; 7] = [
        Self::Authenticate,
        Self::Subscribe,
        Self::Unsubscribe,
        Self::Publish,
        Self::List,
        Self::Write,
        Self::Ping,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Authenticate => "authenticate",
            Self::Subscribe => "subscribe",
            Self::Unsubscribe => "unsubscribe",
            Self::Publish => "publish",
            Self::List => "list",
            Self::Write => "write",
            Self::Ping => "ping",
            Self::Unknown => "error",
        }
    }
}

/// What a request's acknowledgement needs of it.
#[derive(Clone)]
pub(in crate::edge) struct Tx {
    /// The request's `tx`, as it came.
    pub json: String,
    pub warnings: Vec<String>,
}

pub(in crate::edge) struct Request {
    pub tx: Tx,
    pub action: Action,
    /// A request that the worker refuses goes to the node too, so that its answer overtakes no other.
    pub operation: Result<Operation>,
    /// What it counts as in [`REQUEST_WINDOW_BYTES`].
    pub bytes: usize,
}

/// What a client asks, and has the right to. Bytes are an encoded value.
pub(in crate::edge) enum Operation {
    Authenticate(Credential),
    Subscribe(Subscription),
    Unsubscribe(Subscription),
    Publish(Path, Vec<u8>),
    Merge(Path, Value),
    List(Pattern),
    Write(Path, Vec<u8>),
    Ping,
}

/// From the node to a worker.
pub(super) enum ToWorker {
    /// For each of the worker's subscriptions that matches the path.
    Notice(Path, Change),
    Command(WebId, Command),
}

#[derive(Clone)]
pub(in crate::edge) enum Change {
    Value(Stamped),
    Gap,
    Unpublished,
    /// Changes were left out while the worker was stalled.
    LeftOut {
        had_gap: bool,
    },
}

pub(super) enum Command {
    Adopt(OwnedFd),
    Answer(Tx, Action, Outcome),
    /// One of its writes counts among its unanswered requests again, or no longer.
    CountWrite(bool),
    /// The node has served so many more bytes of its requests.
    Credit(usize),
    /// Notices are for this subscription from here on.
    Start(Subscription),
    Stop(Subscription),
    /// A first value of a subscription. Without the value, the worker fetches it when there is room.
    Current(Debt, Option<Stamped>),
    /// The values, as of this place among the notices, and the debts that did not fit.
    Fetched {
        paid: Vec<(Debt, Option<Stamped>)>,
        unpaid: Vec<Debt>,
    },
    Close(Closing),
}

pub(super) enum Outcome {
    Done,
    Failed(Error),
    LoggedIn(Box<Login>),
    Reply(Value),
    /// The edge lists in its own name, so these include what the client may not see.
    Listed(Vec<Path>),
}

/// What a path and its value count as in a queue.
pub(super) fn value_bytes(path: &Path, value: Option<&Stamped>) -> usize {
    MESSAGE_BYTES + path.len() + value.map_or(0, |stamped| stamped.value.len())
}

impl ToWorker {
    /// About its memory. Answers count little, since each client's unanswered requests bound them.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Notice(path, Change::Value(value)) => value_bytes(path, Some(value)),
            Self::Notice(path, _) => value_bytes(path, None),
            Self::Command(_, Command::Current(debt, value)) => {
                value_bytes(&debt.path, value.as_ref())
            }
            Self::Command(_, Command::Fetched { paid, .. }) => {
                let each = paid.iter().map(|(debt, value)| value_bytes(&debt.path, value.as_ref()));
                MESSAGE_BYTES + each.sum::<usize>()
            }
            Self::Command(..) => MESSAGE_BYTES,
        }
    }
}
