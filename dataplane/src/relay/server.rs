//! The relay: the forwarding rule in user space, for all that XDP leaves to it.

use super::port::Port;
use super::sponsorship::Sponsorship;
use super::tables::Book;
use super::xdp::{Forwarder, Tally};
use super::{clock_ms, digest};
use crate::reactor::{Completion, Io, Next, Owner, Service, Token};
use crate::resolver::{Enrolment, member};
use crate::route::Hub;
use crate::route::address::{self, Advertised};
use crate::{Config, Error, ErrorKind, Reactor, Result};
use parking_lot::Mutex;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_ebpf::packet::{Address, Head, kind};
use tautline_ebpf::rule::{self, Neighbour, Outcome};
use tautline_identity::metrics::{self, Page};
use tautline_identity::settings::{self, Settings};
use tautline_protocol::message::control::Query;

const DEFAULT_PORT: u16 = 4749;
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

/// A running relay. Dropping it leaves the cluster and detaches its XDP program.
pub struct Relay {
    address: SocketAddr,
    /// Whether it was started without a sponsor.
    is_root: bool,
    changes: Arc<Mutex<Changes>>,
    enrolment: Arc<Hub<Enrolment>>,
    reactor: Reactor,
}

/// What other threads have left for the forwarding service.
#[derive(Default)]
struct Changes {
    /// The host's new address.
    address: Option<IpAddr>,
    sponsors: Option<Vec<String>>,
}

/// What the metrics read.
#[derive(Default)]
struct Shared {
    forwarder: Option<Forwarder>,
    tally: Tally,
    /// The neighbours and the pending requests, at the last sweep.
    entries: [usize; 2],
    lacks_sponsor: bool,
    lacks_port: bool,
}

/// Answers must leave from the address that was asked, so a relay binds to just one.
fn own_address(settings: &Settings, listen: SocketAddr) -> Result<Advertised> {
    let is_own = |given: &SocketAddr| std::net::UdpSocket::bind((given.ip(), 0)).is_ok();
    let given = settings.server.advertise;
    let mut own = match given.filter(|given| listen.ip().is_unspecified() && is_own(given)) {
        Some(given) => Advertised::guess(settings, (given.ip(), listen.port()).into())?,
        None => Advertised::guess(settings, listen)?,
    };
    own.behind = given;
    Ok(own)
}

fn bind(own: SocketAddr) -> Result<Port> {
    Port::bind(own).map_err(|cause| Error::io(format_args!("cannot listen on UDP {own}"), cause))
}

/// The tables are XDP's own where that is in use. One host may fill the part `share` of each.
fn start_tables(
    settings: &settings::Relay,
    share: f64,
    own: SocketAddr,
) -> Result<(Option<Forwarder>, Book)> {
    let (mut forwarder, mut book) = match Forwarder::start(settings, own)? {
        Some((forwarder, book)) => (Some(forwarder), book),
        None => (None, Book::in_memory(settings.neighbours as usize, settings.pending as usize)),
    };
    if share < 1.0 {
        let part_of = |total: u32| (f64::from(total) * share).ceil() as u64;
        book.shares.neighbours = part_of(settings.neighbours);
        book.shares.pending = part_of(settings.pending);
    }
    if let Some(forwarder) = &mut forwarder {
        forwarder.set_host_share(book.shares.pending)?;
    }
    Ok((forwarder, book))
}

impl Relay {
    /// Returns once it has joined its cluster, or has found the control plane to be down.
    pub fn start(config: &Config) -> Result<Self> {
        let settings = &config.0;
        let reactor = Reactor::threaded(config)?;
        let listen = address::for_server(settings, DEFAULT_PORT)?;
        let mut advertised = own_address(settings, listen)?;
        let port = bind(advertised.address)?;
        let own = port.own;
        advertised.address = own;

        let enrolment = Enrolment::start(settings, &reactor)?;
        let is_secure = enrolment.with(|enrolment| enrolment.credentials()).is_named();
        let share = if is_secure { settings.principal_share } else { 1.0 };
        let (forwarder, book) = start_tables(&settings.relay, share, own)?;
        let now = Instant::now();
        let changes = Arc::<Mutex<Changes>>::default();
        let on_move = {
            let changes = changes.clone();
            let doorbell = reactor.doorbells()[0].clone();
            move |moved: SocketAddr| {
                changes.lock().address = Some(moved.ip());
                doorbell.ring();
            }
        };
        enrolment.with(|enrolment| {
            enrolment.follow_address(advertised, Box::new(on_move), now);
            enrolment.stand(Query::Join(member("relay", own)), now);
        });
        let is_root = settings.relay.sponsor.0.is_empty();
        let sponsorship = Sponsorship::new(settings, enrolment.clone(), &reactor, is_root)?;
        sponsorship.attach(0, now);

        let shared = Arc::new(Mutex::new(Shared { forwarder, ..Shared::default() }));
        metrics::observe(&shared);
        let forwarding = {
            let settings = settings.relay.clone();
            let changes = changes.clone();
            move |owner| Forwarding {
                owner,
                settings,
                share,
                moving_to: None,
                port: Some(port),
                sponsorship,
                book,
                shared,
                changes,
                sweep_at: now,
            }
        };
        reactor.start(0, Box::new(move |owner| Box::new(forwarding(owner))));
        enrolment.await_joining(&reactor)?;
        Ok(Self { address: own, is_root, changes, enrolment, reactor })
    }

    /// Takes the list of sponsors for the next time that it needs one.
    pub fn reload(&self, config: &Config) -> Result<()> {
        let sponsors = &config.0.relay.sponsor.0;
        if sponsors.is_empty() != self.is_root {
            let cause = "it takes a restart to give a root a sponsor, or to make a relay a root";
            return Err(Error::new(ErrorKind::Config, cause));
        }
        self.changes.lock().sponsors = Some(sponsors.clone());
        Ok(())
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.enrolment.leave(&self.reactor);
    }
}

impl metrics::Guarded for Shared {
    fn report(&self, page: &mut Page) {
        if self.lacks_sponsor {
            page.fault("the relay has no sponsor");
        }
        if self.lacks_port {
            page.fault("the relay cannot listen on the host's new address");
        }
        let in_kernel = self
            .forwarder
            .as_ref()
            .and_then(|forwarder| forwarder.tally().ok())
            .unwrap_or_default();
        let xdp = Outcome::ALL.map(|(outcome, reason, action)| {
            (format!(r#"action="{action}",reason="{reason}""#), in_kernel[outcome as usize])
        });
        page.family("relay_xdp_packets_total", "Packets that the XDP program has seen.", xdp);
        let own = Outcome::ALL.map(|(outcome, reason, _)| {
            (format!(r#"reason="{reason}""#), self.tally[outcome as usize])
        });
        page.family(
            "relay_user_packets_total",
            "Packets that the relay has handled in user space.",
            own,
        );
        page.single("relay_neighbours", "Nodes whose address the relay knows.", self.entries[0]);
        page.single(
            "relay_pending_requests",
            "Requests that responses may retrace.",
            self.entries[1],
        );
    }
}

struct Forwarding {
    owner: Owner,
    settings: settings::Relay,
    /// The part of each table that one host may fill.
    share: f64,
    /// The host's new address, until the relay listens there.
    moving_to: Option<IpAddr>,
    /// Absent only while it is being read.
    port: Option<Port>,
    sponsorship: Sponsorship,
    book: Book,
    shared: Arc<Mutex<Shared>>,
    changes: Arc<Mutex<Changes>>,
    sweep_at: Instant,
}

/// The node after `own` in the lineage of a probe, if the probe's tag vouches for that lineage.
fn next_in_lineage(head: &Head, lineage: &[u8], own: u64) -> Option<u64> {
    let genuine = head.kind() == kind::PROBE && digest(lineage) == head.next[..2];
    let ids = lineage.as_chunks().0.iter().map(|&id| u64::from_le_bytes(id));
    genuine.then(|| ids.skip_while(|&id| id != own).nth(1)).flatten()
}

impl Forwarding {
    fn packet(
        &mut self,
        port: &Port,
        head: &Head,
        payload: &[u8],
        source: &Address,
        now: Instant,
    ) -> Outcome {
        let now_ms = clock_ms();
        let mut onward_head = *head;
        let hint = next_in_lineage(head, payload, self.sponsorship.id).unwrap_or(0);
        let outcome =
            match rule::forward(&mut onward_head, source, hint, now_ms / 1000, &mut self.book) {
                Ok(onward) => {
                    port.send(&onward_head, payload, &onward.address);
                    return Outcome::Forwarded;
                }
                Err(outcome) => outcome,
            };
        match (outcome, head.kind()) {
            (Outcome::Local, kind::HELLO) => {
                return self.sponsorship.door.hello(head, source, now_ms, &mut self.book);
            }
            (Outcome::Local, kind::HEARTBEAT) => self.sponsor(port, head),
            (Outcome::Local, _) => {
                self.sponsorship.received(head, source, port, &mut self.book, now)
            }
            (Outcome::Stranger | Outcome::Moved, _) => {
                let answerer = || {
                    rule::live_pending(&self.book, head, now_ms / 1000)
                        .map_or(0, |pending| pending.to.id)
                };
                let sender =
                    if head.is_response() { answerer() } else { rule::asker(head, &self.book) };
                self.sponsorship
                    .door
                    .challenge(sender, head, source, now_ms)
                    .inspect(|challenge| port.send(challenge, &[], source));
            }
            _ => {}
        }
        outcome
    }

    /// Starts anew on another address. Its neighbours find it there through the control plane.
    fn move_to(
        &mut self,
        ip: IpAddr,
        port: &mut Port,
        shared: &mut Shared,
        io: &mut dyn Io,
    ) -> Result<()> {
        std::mem::replace(port, bind((ip, port.own.port()).into())?).close(io);
        // The interface takes one program at a time.
        shared.forwarder = None;
        let sponsor = self.book.sponsor;
        (shared.forwarder, self.book) = start_tables(&self.settings, self.share, port.own)?;
        self.book.sponsor = sponsor;
        shared.forwarder.as_mut().map_or(Ok(()), |xdp| xdp.set_sponsor(sponsor))
    }

    /// A heartbeat makes its sender a sponsee.
    fn sponsor(&mut self, port: &Port, head: &Head) {
        let Some(neighbour) = self
            .book
            .neighbours
            .get(&head.requester)
            .filter(|_| head.requester != self.book.sponsor)
        else {
            return;
        };
        if neighbour.is_sponsee == 0 {
            self.book.neighbours.put(head.requester, &Neighbour { is_sponsee: 1, ..neighbour });
        }
        let response =
            Head::new(kind::HEARTBEAT_RESPONSE, head.requester, head.receiver, 0, head.counter());
        port.send(&response.tagged(&neighbour.side.key), &[], &neighbour.side.address);
    }
}

impl Service for Forwarding {
    fn complete(&mut self, _: Token, _: Completion<'_>, _: Instant) {
        self.port.iter_mut().for_each(|port| port.is_readable = true);
    }

    fn run(&mut self, io: &mut dyn Io, now: Instant) -> Next {
        let Some(mut port) = self.port.take() else { return Next::Finished };
        let shared = self.shared.clone();
        let mut shared = shared.lock();
        let changes = std::mem::take(&mut *self.changes.lock());
        if let Some(names) = changes.sponsors {
            self.sponsorship.set_names(names);
        }
        self.moving_to = changes.address.or(self.moving_to);
        if let Some(ip) =
            self.moving_to.filter(|_| changes.address.is_some() || self.sweep_at <= now)
        {
            if let Err(cause) = self.move_to(ip, &mut port, &mut shared, io) {
                tracing::error!("{cause}");
            }
            self.moving_to.take_if(|ip| port.own.ip() == *ip);
            shared.lacks_port = self.moving_to.is_some();
        }
        self.sponsorship.read_answers(&mut self.book, now);
        if self.sponsorship.newly_found().is_some()
            && let Some(Err(cause)) =
                shared.forwarder.as_mut().map(|xdp| xdp.set_sponsor(self.book.sponsor))
        {
            tracing::error!("{cause}");
        }
        port.receive(io, self.owner, |port, packet, source| {
            let outcome = packet.map_or(Outcome::Malformed, |(head, payload)| {
                self.packet(port, &head, payload, &source, now)
            });
            shared.tally[outcome as usize] += 1;
        });
        let beat_at = self.sponsorship.tick(Some(&port), now);
        if let Some(news) = self.sponsorship.take_news() {
            shared.lacks_sponsor = news.is_err();
        }
        if self.sweep_at <= now {
            self.sweep_at = now + SWEEP_INTERVAL;
            shared.entries = self.book.sweep(clock_ms() / 1000);
        }
        let unread = self.port.insert(port).is_readable.then_some(now);
        Next::At([beat_at, unread, Some(self.sweep_at)].into_iter().flatten().min())
    }
}
