//! An edge's web clients: JSON over WebSocket, and the built-in page.
//!
//! A [`Worker`] on each core owns its clients' sockets. It decrypts, parses, formats and encrypts. The
//! node keeps what the clients hold in the cluster, and this file, `actions` and `notify` are its
//! side. The two share no lock: they pass each other the messages of `exchange`, in order.

mod actions;
mod closing;
mod connection;
mod exchange;
mod http;
pub(crate) mod keys;
pub(crate) mod messages;
mod notify;
mod origins;
mod owed;
mod pulse;
mod queue;
mod requests;
mod socket;
mod tls;
mod worker;

pub(super) use actions::Receipt;
pub(super) use closing::Closing;
pub(super) use exchange::{Change, Report, Tx, WebId};
pub(super) use notify::Audience;
pub(super) use tls::check_exposure;
pub use tls::load_tls;

use super::interests::Session;
use super::logins::Standing;
use super::node::{ClientId, Mailbox, Node};
use super::totals::{Meter, Totals};
use crate::route::{Hub, Links};
use crate::{Path, Pending, Reactor, Result};
use ahash::{AHashMap, AHashSet};
use exchange::{Command, REQUEST_WINDOW_BYTES, Request, Subscription};
use queue::Queue;
use slotmap::SlotMap;
use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_identity::settings;
use tautline_protocol::stamp::Stamp;
use worker::Worker;

/// How often a node that is leaving looks whether its workers have taken everything.
const DRAIN_INTERVAL: Duration = Duration::from_millis(5);

/// A web client as the node knows it.
struct Client {
    core: usize,
    standing: Standing,
    inbox: Inbox,
    holdings: Holdings,
    /// The `tx` of the login that the control plane has yet to answer.
    logging_in: Option<Tx>,
    /// What waits for a current value from the cluster. Its later requests wait behind it.
    merge: Option<actions::Merge>,
    listings: usize,
    snapshots: notify::Snapshots,
}

/// The requests that its worker has read.
#[derive(Default)]
struct Inbox {
    requests: VecDeque<Request>,
    /// Of those that have been served since its worker was last told.
    served_bytes: usize,
    /// It is among the node's throttled clients.
    is_throttled: bool,
    /// No more will come.
    has_ended: bool,
}

/// What the node gives up when the client goes.
#[derive(Default)]
struct Holdings {
    subscriptions: AHashMap<Subscription, Subscribed>,
    wildcard_bytes: usize,
    /// The origin's entries that it holds, and the paths that it merges into.
    published: AHashSet<usize>,
    merging: AHashSet<Path>,
}

#[derive(Default)]
struct Subscribed {
    references: usize,
    /// The `tx` of each subscribe that has not been acknowledged. Without any, it is being served.
    waiting: Vec<Tx>,
}

/// A listing that the control plane has yet to answer.
struct Listing {
    client: WebId,
    tx: Tx,
    pending: Pending<Vec<Path>>,
    _meter: Meter,
}

#[derive(Default)]
pub(super) struct Web {
    clients: SlotMap<WebId, Client>,
    /// To the worker of each core. There are none without a web port.
    queues: Vec<Queue>,
    /// The core that is offered the next client first.
    turn: usize,
    /// The clients that may have requests to serve.
    resumed: Vec<WebId>,
    listings: Vec<Listing>,
    abandoned_listings: usize,
    subscriptions: usize,
    /// Of the latest publication of a web client.
    stamp: Stamp,
    /// Password logins are allowed until this lies a second ahead.
    passwords_until: Option<Instant>,
}

impl Web {
    /// Starts the workers. `node` is the node's random id, which is never 0.
    pub fn start(
        settings: &settings::Edge,
        reactor: &Reactor,
        node: u64,
        totals: &Totals,
        mailbox: &Mailbox,
    ) -> Result<Self> {
        let tls = load_tls(settings)?;
        let cores = if settings.websocket.is_some() { reactor.doorbells() } else { &[] };
        let mut queues = Vec::new();
        for core in 0..cores.len() {
            let ids = owed::NoticeIds::new(node, core, cores.len());
            let worker = Worker::new(settings, tls.clone(), totals.clone(), ids, mailbox.clone());
            let taken = worker.taken.clone();
            let worker = Hub::start_on(&cores[core..=core], worker);
            queues.push(Queue::new(worker, taken, core > 0));
        }
        let stamp = Stamp { incarnation: node, ..Stamp::default() };
        Ok(Self { queues, stamp, ..Self::default() })
    }

    pub fn reload(&self, settings: &settings::Edge, tls: Option<&Arc<rustls::ServerConfig>>) {
        for queue in &self.queues {
            let settings = settings.clone();
            let tls = tls.cloned();
            queue.adjust(move |worker| worker.reload(settings, tls));
        }
    }

    pub fn count_write(&mut self, id: WebId, counts: bool) {
        self.command(id, Command::CountWrite(counts));
    }

    pub fn len(&self) -> usize {
        self.clients.len()
    }

    #[inline]
    pub fn has_subscribers(&self) -> bool {
        self.subscriptions > 0
    }

    pub fn standings(&mut self) -> impl Iterator<Item = (ClientId, &mut Standing)> {
        self.clients.iter_mut().map(|(id, client)| (ClientId::Web(id), &mut client.standing))
    }

    pub fn resume(&mut self, id: WebId) {
        if let Some(client) = self.clients.get_mut(id) {
            client.inbox.is_throttled = false;
            self.resumed.push(id);
        }
    }

    /// Gives a connection to the next core that is not stalled.
    pub fn admit(&mut self, socket: OwnedFd, standing: Standing) -> Option<WebId> {
        let count = self.queues.len();
        let mut in_turn = (0..count).map(|step| (self.turn + step) % count);
        let core = in_turn.find(|&core| !self.queues[core].is_stalled())?;
        self.turn = core + 1;
        let id = self.clients.insert(Client {
            core,
            standing,
            inbox: Inbox::default(),
            holdings: Holdings::default(),
            logging_in: None,
            merge: None,
            listings: 0,
            snapshots: notify::Snapshots::default(),
        });
        self.command(id, Command::Adopt(socket));
        Some(id)
    }

    /// Does nothing for a client that has gone.
    fn command(&mut self, id: WebId, command: Command) {
        if let Some(client) = self.clients.get(id) {
            self.queues[client.core].command(id, command);
        }
    }

    /// Whether the node may take in more changes. It waits for a worker that is behind, so that a
    /// fast publisher is slowed rather than cut, but not for one that is stalled.
    pub fn has_room(&mut self, links: &mut Links) -> bool {
        for queue in &mut self.queues {
            if queue.is_full() && !queue.is_stalled() {
                links.tick_at(queue.stalls_at());
                return false;
            }
        }
        true
    }

    /// Whether the workers have taken all that they will.
    pub fn is_drained(&mut self, links: &mut Links) -> bool {
        let is_drained = self.queues.iter_mut().all(|queue| queue.is_empty() || queue.is_stalled());
        if !is_drained {
            links.tick_at(Instant::now() + DRAIN_INTERVAL);
        }
        is_drained
    }
}

impl Node {
    pub(super) fn take_reports(&mut self, reports: Vec<(WebId, Report)>) {
        for (id, report) in reports {
            let Some(client) = self.web.clients.get_mut(id) else { continue };
            match report {
                Report::Request(request) => {
                    if client.inbox.requests.is_empty() {
                        self.web.resumed.push(id);
                    }
                    client.inbox.requests.push_back(request);
                }
                Report::Fetch(debts) => self.fetch(id, debts),
                Report::Ended => {
                    client.inbox.has_ended = true;
                    self.web.resumed.push(id);
                }
                Report::CutOff => self.forget_web(id),
            }
        }
    }

    pub(super) fn serve_web(&mut self, now: Instant) {
        for id in std::mem::take(&mut self.web.resumed) {
            self.serve_requests(id, now);
        }
    }

    /// Serves a client's requests until it has none, or must wait.
    fn serve_requests(&mut self, id: WebId, now: Instant) {
        self.finish_merge(id);
        while let Some(client) = self.web.clients.get_mut(id) {
            let inbox = &mut client.inbox;
            if inbox.served_bytes >= REQUEST_WINDOW_BYTES / 4 {
                let bytes = std::mem::take(&mut inbox.served_bytes);
                self.web.queues[client.core].command(id, Command::Credit(bytes));
            }
            if client.merge.is_some() {
                return;
            }
            let must_wait = !client.holdings.published.is_empty() && self.origin.is_congested();
            let Some(request) = inbox.requests.pop_front_if(|_| !must_wait) else { break };
            inbox.served_bytes += request.bytes;
            self.act(id, request, now);
        }
        let Some(Client { inbox, .. }) = self.web.clients.get_mut(id) else { return };
        if inbox.requests.is_empty() && inbox.has_ended {
            self.forget_web(id);
        } else if inbox.requests.is_empty() {
            inbox.requests.shrink_to(4);
        } else if !inbox.is_throttled {
            inbox.is_throttled = true;
            self.throttled.push(ClientId::Web(id));
        }
    }

    /// Gives the workers what this turn has left for them.
    pub(super) fn flush_web(&mut self) {
        for core in 0..self.web.queues.len() {
            if self.web.queues[core].take_overflow() {
                self.close_web_where(&Closing::too_far_behind(), |client| {
                    client.core == core && !client.holdings.subscriptions.is_empty()
                });
                self.waker.wake_by_ref();
            }
            self.web.queues[core].flush();
        }
        if !self.web.resumed.is_empty() {
            self.waker.wake_by_ref();
        }
    }

    pub(super) fn close_all_web(&mut self) {
        self.close_web_where(&Closing::going_away(), |_| true);
    }

    fn close_web_where(&mut self, closing: &Closing, is_chosen: impl Fn(&Client) -> bool) {
        let chosen = self.web.clients.iter().filter(|(_, client)| is_chosen(client));
        let chosen: Vec<_> = chosen.map(|(id, _)| id).collect();
        for id in chosen {
            self.end_web(id, closing.clone());
        }
    }

    pub(super) fn end_web(&mut self, id: WebId, closing: Closing) {
        self.web.command(id, Command::Close(closing));
        self.forget_web(id);
    }

    fn forget_web(&mut self, id: WebId) {
        let Some(client) = self.web.clients.remove(id) else { return };
        self.strangers.remove(ClientId::Web(id));
        self.web.abandoned_listings += client.listings;
        let Holdings { subscriptions, merging, published, .. } = client.holdings;
        for (subscription, held) in subscriptions {
            self.end_subscription(id, client.core, &subscription, &held);
        }
        for path in merging {
            self.drop_interest(Session::Merging(id), &path.into());
        }
        // Whatever was acknowledged to it has been delivered, so this is no gap.
        for index in published {
            self.origin.release(ClientId::Web(id), index, false);
        }
    }
}
