//! A node's place in the tree: it finds a sponsor, keeps its address alive there, and finds another
//! when that one falls silent.

use super::doorkeeper::Doorkeeper;
use super::port::Port;
use super::tables::Book;
use super::{Hop, clock_ms, is_newer, socket_address};
use crate::reactor::{Doorbell, workers};
use crate::resolver::Enrolment;
use crate::route::{Hub, address, tcp};
use crate::{Error, Reactor, Result};
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_ebpf::packet::{Address, Head, kind};
use tautline_ebpf::rule::{Neighbour, Side};
use tautline_identity::settings::{self, Settings};
use tautline_protocol::message::control::{Attachment, HopRequest, Query, Response};
use tautline_protocol::{key, node};

const HEARTBEAT: Duration = Duration::from_secs(1);
/// Between heartbeats while one is unanswered.
const RETRY: Duration = Duration::from_millis(200);
const GIVE_UP: Duration = Duration::from_secs(4);

pub(super) struct Sponsorship {
    pub id: u64,
    pub door: Doorkeeper,
    pub enrolment: Arc<Hub<Enrolment>>,
    /// Whether others can now reach this node, or why not, for its owner to take.
    news: Option<Result<()>>,
    complaint: Option<Error>,
    found: Option<Address>,
    nonce: u64,
    /// The relays that may sponsor it, best first. They are looked up at each attempt.
    names: Vec<String>,
    stage: Stage,
    counter: u32,
    /// The sponsor that failed last.
    avoid: u64,
    /// The control plane was away when it was to confirm the attachment.
    is_unconfirmed: bool,
    inbox: Arc<Mutex<Vec<Answer>>>,
    doorbell: Arc<Doorbell>,
}

enum Stage {
    /// It is a root, or waits for the control plane.
    Idle,
    Resting(Instant),
    Sponsored {
        hop: Hop,
        heard_at: Instant,
        beat_at: Instant,
        answered: Option<u32>,
    },
}

enum Answer {
    /// The addresses of the named sponsors.
    Choices(Result<Vec<String>>),
    Sponsor(Result<Vec<Hop>>),
    Attached(Result<()>),
}

impl Sponsorship {
    /// It must run on core 0.
    pub fn new(
        settings: &Settings,
        enrolment: Arc<Hub<Enrolment>>,
        reactor: &Reactor,
        is_root: bool,
    ) -> Result<Self> {
        let names = settings.relay.sponsor.0.clone();
        names.iter().try_for_each(|name| settings::check_address(name))?;
        let nonce = u64::from_le_bytes(key::random());
        Ok(Self {
            id: node::id(enrolment.with(|enrolment| enrolment.key()), nonce),
            door: Doorkeeper::new(),
            enrolment,
            news: None,
            complaint: None,
            found: None,
            nonce,
            names,
            stage: if is_root { Stage::Idle } else { Stage::Resting(Instant::now()) },
            counter: 0,
            avoid: 0,
            is_unconfirmed: false,
            inbox: Arc::default(),
            doorbell: reactor.doorbells()[0].clone(),
        })
    }

    /// For the next time that it needs a sponsor.
    pub fn set_names(&mut self, names: Vec<String>) {
        self.names = names;
    }

    fn look_up_choices(&self) {
        let names = self.names.clone();
        let post = self.poster();
        workers::LOOKUPS.spawn(move || post(Answer::Choices(addresses_of(&names))));
    }

    fn ask_for_sponsor(&self, choices: Vec<String>, now: Instant) {
        let request = HopRequest { nonce: self.nonce, node: 0, choices, avoid: self.avoid };
        let note = self.note(|result: Result<Response>| {
            Answer::Sponsor(result.and_then(|response| Hop::all(&response.hops)))
        });
        self.enrolment.with(|enrolment| enrolment.ask(Query::Hops(request), note, now));
    }

    /// Tells the control plane where this node hangs in the tree.
    pub fn attach(&self, sponsor: u64, now: Instant) {
        let attachment = Attachment { nonce: self.nonce, secret: self.door.secret.into(), sponsor };
        self.enrolment.with(|enrolment| enrolment.stand(Query::Attach(attachment), now));
    }

    fn note<T: 'static>(&self, answer: fn(Result<T>) -> Answer) -> crate::resolver::Callback<T> {
        let post = self.poster();
        Box::new(move |result, _| post(answer(result)))
    }

    /// Leaves an answer for [`Sponsorship::read_answers`], from any thread.
    fn poster(&self) -> impl Fn(Answer) + Send + use<> {
        let inbox = self.inbox.clone();
        let doorbell = self.doorbell.clone();
        move |answer| {
            inbox.lock().push(answer);
            doorbell.ring();
        }
    }

    /// The address of a sponsor that has been found since the last call.
    pub fn newly_found(&mut self) -> Option<Address> {
        self.found.take()
    }

    /// Takes what the control plane has answered.
    pub fn read_answers(&mut self, book: &mut Book, now: Instant) {
        let answers = std::mem::take(&mut *self.inbox.lock());
        for answer in answers {
            match answer {
                Answer::Choices(Ok(choices)) => self.ask_for_sponsor(choices, now),
                Answer::Sponsor(Ok(mut hops)) => {
                    let hop = hops.remove(0);
                    book.sponsor = hop.id;
                    self.found = hop.address;
                    self.stage =
                        Stage::Sponsored { hop, heard_at: now, beat_at: now, answered: None };
                }
                Answer::Choices(Err(cause)) | Answer::Sponsor(Err(cause)) => self.rest(cause, now),
                Answer::Attached(result) => {
                    self.is_unconfirmed = result.is_err();
                    self.news = Some(result);
                }
            }
        }
    }

    pub fn rest(&mut self, cause: Error, now: Instant) {
        self.stage = Stage::Resting(now + HEARTBEAT.mul_f64(0.1 + fastrand::f64()));
        self.news = Some(Err(cause));
    }

    /// Logs [`Sponsorship::news`] where it differs from the last, and gives it.
    pub fn take_news(&mut self) -> Option<Result<()>> {
        let news = self.news.take()?;
        let complaint = news.as_ref().err();
        if let Some(cause) = complaint.filter(|&cause| self.complaint.as_ref() != Some(cause)) {
            tracing::warn!("without a sponsor for now: {cause}");
        }
        self.complaint = complaint.cloned();
        Some(news)
    }

    /// Gives when to call it again.
    pub fn tick(&mut self, port: Option<&Port>, now: Instant) -> Option<Instant> {
        match &mut self.stage {
            Stage::Idle => return None,
            Stage::Resting(until) if now < *until => return Some(*until),
            Stage::Resting(_) => {
                self.look_up_choices();
                self.stage = Stage::Idle;
            }
            Stage::Sponsored { hop, heard_at, .. } if *heard_at + GIVE_UP <= now => {
                let at = hop
                    .address
                    .as_ref()
                    .map(socket_address)
                    .map_or(String::new(), |address| format!(" at {address}"));
                self.avoid = hop.id;
                self.rest(tcp::broken(format!("the relay{at} does not answer over UDP")), now);
            }
            Stage::Sponsored { beat_at, .. } if now < *beat_at => return Some(*beat_at),
            Stage::Sponsored { hop, beat_at, .. } => {
                self.counter = self.counter.wrapping_add(1);
                *beat_at = now + RETRY;
                let beat =
                    Head::new(kind::HEARTBEAT, self.id, hop.id, 0, self.counter).tagged(&hop.key);
                if let (Some(port), Some(to)) = (port, &hop.address) {
                    port.send(&beat, &[], to);
                }
            }
        }
        self.tick(port, now)
    }

    /// Takes a challenge or the response to a heartbeat.
    pub fn received(
        &mut self,
        head: &Head,
        source: &Address,
        port: &Port,
        book: &mut Book,
        now: Instant,
    ) {
        let Stage::Sponsored { hop, heard_at, beat_at, answered } = &mut self.stage else { return };
        if head.requester != self.id || !hop.sent(head, source) {
            return;
        } else if head.kind() == kind::CHALLENGE {
            port.send(&hop.hello(head), &[], source);
            *beat_at = (*beat_at).min(now + RETRY / 20);
            return;
        } else if answered.is_some_and(|earlier| !is_newer(head.counter(), earlier)) {
            return;
        }
        *heard_at = now;
        *beat_at = now + HEARTBEAT;
        let link = book.neighbours.get(&hop.id).unwrap_or_default().side.link;
        let side = Side { id: hop.id, key: hop.key, address: *source, link };
        book.neighbours
            .put(hop.id, &Neighbour { side, heard_at: clock_ms() / 1000, ..Neighbour::default() });
        if answered.replace(head.counter()).is_none() {
            tracing::info!("sponsored by the relay at {}", socket_address(source));
            self.attach(side.id, now);
            self.confirm();
        } else if std::mem::take(&mut self.is_unconfirmed) {
            self.confirm();
        }
    }

    /// Has [`Sponsorship::news`] say when the control plane knows of the attachment.
    pub fn confirm(&self) {
        self.enrolment.with(|enrolment| enrolment.when_settled(self.note(Answer::Attached)));
    }
}

/// It fails only if none of the names resolves, since no choice at all would stand for any relay.
fn addresses_of(names: &[String]) -> Result<Vec<String>> {
    let mut addresses = Vec::new();
    let mut failure = None;
    for name in names {
        match address::resolve_as_others_do(name) {
            Ok(found) => addresses.extend(found.iter().map(ToString::to_string)),
            Err(cause) => failure = Some(cause),
        }
    }
    match failure {
        Some(cause) if addresses.is_empty() => Err(cause),
        Some(cause) => {
            tracing::warn!("a sponsor is left out for now: {cause}");
            Ok(addresses)
        }
        None => Ok(addresses),
    }
}
