//! One client's connection: its handshake, then requests in and responses out.

use crate::identity::Gate;
use crate::login::Logins;
use crate::permissions::Caller;
use crate::resolver::{Client, Resolver};
use crate::runtime::Stream;
use anyhow::{Context, Result, ensure};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};
use tautline_identity::metrics::{self, Observed, Page};
use tautline_protocol::handshake::{Established, Handshake};
use tautline_protocol::item;
use tautline_protocol::limits::CONTROL_MESSAGE_BYTES;
use tautline_protocol::message::control::{Login, Query, Request, Response};
use tautline_protocol::message::{Code, Refusal};
use tautline_protocol::record::{Opener, Sealer};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::{spawn_blocking, yield_now};
use tokio::time::timeout;

const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
/// How long a client may leave a response unread.
const WRITE_TIME: Duration = Duration::from_secs(30);
/// What a waiting connection holds to read into, and what a busy one does.
const READ_BYTES: [usize; 2] = [2 << 10, 128 << 10];

/// What every core shares.
pub struct Service {
    pub resolver: Resolver,
    pub gate: Arc<Gate>,
    pub logins: Logins,
    /// Bounds the threads that work on credentials, which may block.
    pub handshakes: Semaphore,
}

impl Observed for Service {
    fn report(&self, page: &mut Page) {
        self.resolver.report(page);
    }
}

impl Service {
    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> T + Send + 'static,
    ) -> Result<T> {
        // The job gives the permit back itself, since it outlives a caller that times out.
        self.handshakes.acquire().await?.forget();
        let service = self.clone();
        Ok(spawn_blocking(move || (work(&service), service.handshakes.add_permits(1)).0).await?)
    }
}

pub async fn serve(
    service: Arc<Service>,
    stream: Stream,
    peer: SocketAddr,
    _place: OwnedSemaphorePermit,
) {
    let served = async {
        let (Established { sealer, opener, .. }, caller) =
            timeout(HANDSHAKE_TIME, handshake(&service, &stream))
                .await
                .unwrap_or_else(|late| Err(late.into()))
                .inspect_err(|_| metrics::FAILED_HANDSHAKES.add(1))?;
        metrics::HANDSHAKES.add(1);
        let client = service.resolver.connect(caller, peer.ip().to_canonical(), Instant::now())?;
        let mut connection =
            Connection { service: &service, stream: &stream, sealer, client, token: String::new() };
        let ended = connection.run(opener).await;
        if let Some(refusal) =
            ended.as_ref().err().and_then(|cause| cause.downcast_ref::<Refusal>())
        {
            let _ = connection
                .send(&Response { refusal: Some(refusal.clone()), ..Response::default() })
                .await;
        }
        ended
    };
    if let Err(cause) = served.await {
        match cause.downcast_ref::<Refusal>() {
            Some(refusal) if refusal.code() == Code::Unauthenticated => {
                tracing::info!(%peer, "refused a client: {refusal}")
            }
            _ => tracing::debug!("the connection from {peer} has ended: {cause:#}"),
        }
    }
}

async fn handshake(service: &Arc<Service>, stream: &Stream) -> Result<(Established, Caller)> {
    let mut server = Box::new(service.gate.handshake(service.resolver.permissions()));
    loop {
        let input = stream.read(READ_BYTES[0]).await?;
        ensure!(!input.is_empty(), "it closed during its handshake");
        let step = service.blocking(move |service| {
            let mut output = Vec::new();
            let result = server.advance(&input, &mut output);
            let called = |established: Established| {
                let caller = service.gate.caller(&established.peer);
                (established, caller)
            };
            (server, output, result.map(|established| established.map(called)))
        });
        let (back, output, result) = step.await?;
        server = back;
        if !output.is_empty() {
            stream.write(output).await?;
        }
        if let Some(done) = result.inspect_err(|refusal| metrics::refused(refusal.code()))? {
            return Ok(done);
        }
    }
}

struct Connection<'a> {
    service: &'a Arc<Service>,
    stream: &'a Stream,
    sealer: Sealer,
    client: Client<'a>,
    /// The latest OIDC token that a renewal has brought.
    token: String,
}

impl Connection<'_> {
    async fn run(&mut self, mut opener: Opener) -> Result<()> {
        let (stream, mailbox, lease) =
            (self.stream, self.client.mailbox(), self.service.resolver.cluster.lease);
        let mut read = Box::pin(stream.read(READ_BYTES[0]));
        loop {
            let mut taken = 0;
            while let Some((request, length)) =
                item::next_message::<Request>(&opener.plaintext()[taken..], CONTROL_MESSAGE_BYTES)?
            {
                taken += length;
                self.answer(request).await?;
            }
            opener.consume(taken);
            metrics::RECEIVED_BYTES.add(taken);
            opener.give_back(&mut Vec::new());
            self.push().await?;
            tokio::select! {
                biased;
                bytes = &mut read => {
                    let bytes = bytes?;
                    if bytes.is_empty() {
                        return Ok(());
                    }
                    opener.feed(&bytes)?;
                    read.set(stream.read(READ_BYTES[usize::from(opener.is_mid_frame())]));
                }
                () = mailbox.notified() => {}
                () = tokio::time::sleep_until((self.client.heard_at + lease).into()) => {
                    return Err(Refusal::new(Code::Other, format!("the lease ran out: nothing was heard for {lease:?}")).into());
                }
            }
        }
    }

    async fn answer(&mut self, request: Request) -> Result<()> {
        if let Some(Query::Renew(renew)) = &request.query
            && !renew.token.is_empty()
            && renew.token != self.token
        {
            self.token = renew.token.clone();
            let (token, mut caller) = (renew.token.clone(), self.client.caller.clone());
            let renewed = self
                .service
                .blocking(move |service| service.gate.renew(&mut caller, &token).map(|()| caller));
            self.client.requalify(renewed.await??, Instant::now())?;
        }
        if let Some(Query::Login(Login { credential: Some(credential) })) = request.query {
            let asker = self.client.caller.clone();
            let log_in = move |service: &Arc<Service>| {
                service.logins.log_in(
                    credential,
                    &asker,
                    &service.gate,
                    service.resolver.permissions().as_deref(),
                )
            };
            let (login, refusal) = self
                .service
                .blocking(log_in)
                .await?
                .map_or_else(|refusal| (None, Some(refusal)), |login| (Some(login), None));
            self.client.heard_at = Instant::now();
            return self
                .send(&Response { id: request.id, login, refusal, ..Response::default() })
                .await;
        }
        let mut task = self.client.begin(request);
        loop {
            self.push().await?;
            let response = self.client.step(&mut task, Instant::now());
            self.send(&response).await?;
            // Lets the other clients of this core in between pieces.
            yield_now().await;
            if !response.more {
                return Ok(());
            }
        }
    }

    /// Sends what is in the mailbox, and ends a connection that has lost its rights.
    async fn push(&mut self) -> Result<()> {
        if self.client.caller.expires.is_some_and(|expiry| expiry <= SystemTime::now()) {
            return Err(
                Refusal::new(Code::Unauthenticated, "the ticket or token has expired").into()
            );
        }
        if self.client.take_reload() {
            let mut caller = self.client.caller.clone();
            let regrouped = self
                .service
                .blocking(move |service| (service.gate.look_up_groups(&mut caller), caller).1);
            self.client.requalify(regrouped.await?, Instant::now())?;
        }
        while let Some(push) = self.client.next_push() {
            self.send(&push).await?;
        }
        Ok(())
    }

    async fn send(&mut self, response: &Response) -> Result<()> {
        let refusals =
            response.groups.iter().flat_map(|group| &group.refusal).chain(&response.refusal);
        refusals.for_each(|refusal| metrics::refused(refusal.code()));
        let (mut plaintext, mut sealed) = (Vec::new(), Vec::new());
        item::put_message(&mut plaintext, response);
        metrics::SENT_BYTES.add(plaintext.len());
        self.sealer.seal_onto(&plaintext, &mut sealed);
        Ok(timeout(WRITE_TIME, self.stream.write(sealed)).await.context("it does not read")??)
    }
}
