//! One client's connection: requests in and responses out.

use crate::handshake;
use crate::lobby::Seat;
use crate::permissions::Caller;
use crate::resolver::{Client, past_limit_for_now};
use crate::runtime::Stream;
use crate::service::Service;
use anyhow::Result;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};
use tautline_identity::metrics;
use tautline_identity::quota::Hold;
use tautline_protocol::handshake::Established;
use tautline_protocol::item;
use tautline_protocol::limits::CONTROL_MESSAGE_BYTES;
use tautline_protocol::message::control::{Change, Credential, Login, Query, Request, Response};
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::printable::Printable;
use tautline_protocol::record::{Opener, Sealer};
use tokio::task::yield_now;
use tokio::time::{sleep, sleep_until, timeout_at};

/// How long a client may leave a response unread: its lease, within these bounds.
const LEAST_WRITE_TIME: Duration = Duration::from_secs(10);
const MOST_WRITE_TIME: Duration = Duration::from_secs(30);
/// How long a client has to read why its connection ends.
const GOODBYE_TIME: Duration = Duration::from_secs(5);
/// What a waiting connection holds to read into, and what a busy one does.
const IDLE_READ_BYTES: usize = 2 << 10;
const BUSY_READ_BYTES: usize = 128 << 10;
/// What each buffer may hold without counting, so that small requests are always served.
const FREE_BYTES: usize = 16 << 10;

/// The client has died, hangs or is cut off.
#[derive(Debug, thiserror::Error)]
enum Silence {
    #[error("the lease ran out: nothing was heard for {0:?}")]
    Unheard(Duration),
    #[error("it does not read")]
    Unread,
}

pub async fn serve(service: Arc<Service>, stream: Stream, peer: SocketAddr, seat: Seat) {
    let (established, caller) = match handshake::accept(&service, &stream, &seat).await {
        Ok(accepted) => accepted,
        Err(cause) => return log_end(peer, "", &cause),
    };
    let principal = caller.principal.clone();
    let Established { sealer, opener, .. } = established;
    let resolver = &service.resolver;
    let mut writer = Writer { stream: &stream, sealer, unsent: resolver.buffer_for(&caller) };
    let unserved = resolver.buffer_for(&caller);
    let client = match resolver.connect(caller, peer.ip().to_canonical(), Instant::now()) {
        Ok(client) => client,
        Err(refusal) => {
            log_end(peer, &principal, &refusal.clone().into());
            return turn_away(writer, refusal, seat).await;
        }
    };
    drop(seat);
    let connection = Connection {
        service: &service,
        writer: &mut writer,
        client,
        unserved,
        token: String::new(),
    };
    let Err(cause) = connection.run(opener).await else { return };
    log_end(peer, &principal, &cause);
    if let Some(silence @ Silence::Unheard(_)) = cause.downcast_ref() {
        writer.say_goodbye(Refusal::new(Code::Other, silence)).await;
    } else if let Ok(refusal) = cause.downcast() {
        writer.say_goodbye(refusal).await;
    }
}

/// The client is left to close first. If the end came with its handshake, it could miss the reason.
async fn turn_away(mut writer: Writer<'_>, refusal: Refusal, seat: Seat) {
    writer.say_goodbye(refusal).await;
    tokio::select! {
        _ = writer.stream.read(IDLE_READ_BYTES) => {}
        () = seat.lost() => {}
        () = sleep(GOODBYE_TIME) => {}
    }
}

fn log_end(peer: SocketAddr, principal: &str, cause: &anyhow::Error) {
    match cause.downcast_ref::<Refusal>() {
        Some(refusal) if refusal.code() == Code::Unauthenticated => {
            tracing::info!(%peer, "refused a client: {refusal}")
        }
        _ if cause.is::<Silence>() => {
            let who = Printable(if principal.is_empty() { "anonymous" } else { principal });
            tracing::warn!(%peer, "dropped the client {who}: {cause}")
        }
        _ => tracing::debug!("the connection from {peer} has ended: {cause:#}"),
    }
}

fn hold_bytes(buffer: &mut Hold, bytes: usize) -> Result<(), Refusal> {
    let held = buffer.resize(bytes.saturating_sub(FREE_BYTES));
    held.map_err(|exceeded| past_limit_for_now(exceeded, "bytes (server.max_buffered_bytes)"))
}

/// What a request takes once decoded, beyond its text. An element is as little as two bytes on the wire.
fn overhead(request: &Request) -> usize {
    match &request.query {
        Some(Query::Change(list)) => list.changes.capacity() * size_of::<Change>(),
        Some(Query::Resolve(list) | Query::Watch(list) | Query::Unwatch(list)) => {
            list.patterns.capacity() * size_of::<String>()
        }
        _ => 0,
    }
}

struct Writer<'a> {
    stream: &'a Stream,
    sealer: Sealer,
    unsent: Hold,
}

impl Writer<'_> {
    async fn send(&mut self, response: Response, deadline: Instant) -> Result<()> {
        let sealed = self.seal(response)?;
        let written = timeout_at(deadline.into(), self.stream.write(sealed)).await;
        hold_bytes(&mut self.unsent, 0)?;
        Ok(written.map_err(|_| Silence::Unread)??)
    }

    async fn say_goodbye(&mut self, refusal: Refusal) {
        let last = Response { refusal: Some(refusal), ..Response::default() };
        // The connection ends whether or not it is read.
        let _ = self.send(last, Instant::now() + GOODBYE_TIME).await;
    }

    fn seal(&mut self, response: Response) -> Result<Vec<u8>, Refusal> {
        let of_groups = response.groups.iter().flat_map(|group| &group.refusal);
        let of_changes = response.rejected.iter().flat_map(|change| &change.refusal);
        for refusal in of_groups.chain(of_changes).chain(&response.refusal) {
            metrics::refused(refusal.code());
        }
        let mut plaintext = Vec::new();
        item::put_message(&mut plaintext, &response);
        hold_bytes(&mut self.unsent, plaintext.len())?;
        metrics::SENT_BYTES.add(plaintext.len());
        let mut sealed = Vec::new();
        self.sealer.seal_onto(&plaintext, &mut sealed);
        Ok(sealed)
    }
}

struct Connection<'a, 'b> {
    service: &'a Arc<Service>,
    writer: &'a mut Writer<'b>,
    client: Client<'a>,
    /// The requests that have arrived, whole or in part, and the room to read more into.
    unserved: Hold,
    /// The latest OIDC token that a renewal has brought.
    token: String,
}

impl Connection<'_, '_> {
    async fn run(mut self, mut opener: Opener) -> Result<()> {
        let stream = self.writer.stream;
        let mailbox = self.client.mailbox();
        let lease = self.service.resolver.cluster.lease;
        let mut read = Box::pin(stream.read(IDLE_READ_BYTES));
        // The bytes that have arrived since the last whole frame.
        let mut partial = 0;
        loop {
            self.answer_all(&mut opener).await?;
            // As much again is set aside for the next read.
            hold_bytes(&mut self.unserved, opener.plaintext().len() + 2 * partial)?;
            self.push().await?;
            tokio::select! {
                biased;
                bytes = &mut read => {
                    let bytes = bytes?;
                    if bytes.is_empty() {
                        return Ok(());
                    }
                    let opened = opener.plaintext().len();
                    opener.feed(&bytes)?;
                    if opener.plaintext().len() > opened {
                        partial = 0;
                    }
                    partial = if opener.is_mid_frame() { partial + bytes.len() } else { 0 };
                    read.set(stream.read((2 * partial).clamp(IDLE_READ_BYTES, BUSY_READ_BYTES)));
                }
                () = mailbox.notified() => {}
                () = sleep_until((self.client.heard_at + lease).into()) => {
                    return Err(Silence::Unheard(lease).into());
                }
            }
        }
    }

    async fn answer_all(&mut self, opener: &mut Opener) -> Result<()> {
        let mut taken = 0;
        while let Some((request, length)) =
            item::next_message::<Request>(&opener.plaintext()[taken..], CONTROL_MESSAGE_BYTES)?
        {
            taken += length;
            hold_bytes(&mut self.unserved, opener.plaintext().len() + length + overhead(&request))?;
            self.answer(request).await?;
        }
        opener.consume(taken);
        metrics::RECEIVED_BYTES.add(taken);
        opener.give_back(&mut Vec::new());
        Ok(())
    }

    async fn answer(&mut self, request: Request) -> Result<()> {
        if let Some(Query::Login(Login { credential: Some(credential) })) = request.query {
            return self.log_in(request.id, credential).await;
        }
        if let Some(Query::Renew(renew)) = &request.query
            && !renew.token.is_empty()
            && renew.token != self.token
        {
            self.renew(renew.token.clone()).await?;
        }
        let mut task = self.client.begin(request);
        loop {
            self.push().await?;
            let response = self.client.step(&mut task, Instant::now());
            let is_last = !response.more;
            self.send(response).await?;
            // Lets the other clients of this core in between pieces.
            yield_now().await;
            if is_last {
                return Ok(());
            }
        }
    }

    async fn renew(&mut self, token: String) -> Result<()> {
        let caller = self.client.caller.clone();
        let shown = token.clone();
        let renewed = self.service.blocking(move |service| service.gate.renew(&caller, &shown));
        match renewed.await? {
            // The issuer is away. The old token serves until it expires, and the new one comes again.
            Err(refusal) if refusal.code() == Code::Other => Ok(()),
            renewed => {
                self.token = token;
                Ok(self.client.requalify(renewed?, Instant::now())?)
            }
        }
    }

    async fn log_in(&mut self, id: u64, credential: Credential) -> Result<()> {
        let asker = self.client.caller.clone();
        let outcome = self.service.blocking(move |service| {
            let permissions = service.resolver.permissions();
            service.logins.log_in(credential, &asker, &service.gate, permissions.as_deref())
        });
        let response = match outcome.await? {
            Ok(login) => Response { id, login: Some(login), ..Response::default() },
            Err(refusal) => Response { id, refusal: Some(refusal), ..Response::default() },
        };
        self.client.heard_at = Instant::now();
        self.send(response).await
    }

    /// Sends what is in the mailbox, and ends a connection that has lost its rights.
    async fn push(&mut self) -> Result<()> {
        if self.client.caller.expires.is_some_and(|expiry| expiry <= SystemTime::now()) {
            return Err(
                Refusal::new(Code::Unauthenticated, "the ticket or token has expired").into()
            );
        }
        if self.client.take_reload() {
            let caller = Caller::clone(&self.client.caller);
            let regrouped =
                self.service.blocking(move |service| service.gate.with_system_groups(caller));
            self.client.requalify(regrouped.await?, Instant::now())?;
        }
        while let Some(push) = self.client.next_push() {
            self.send(push).await?;
        }
        Ok(())
    }

    async fn send(&mut self, response: Response) -> Result<()> {
        let allowed = self.service.resolver.cluster.lease.clamp(LEAST_WRITE_TIME, MOST_WRITE_TIME);
        // A live client's renewals are not read during a long run of pushes, so each gets some time.
        let deadline = (self.client.heard_at + allowed).max(Instant::now() + allowed * 2 / 5);
        self.writer.send(response, deadline).await
    }
}
