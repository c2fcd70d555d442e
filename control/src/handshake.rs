//! A connection's handshake, during which it is a stranger and may send very little.

use crate::lobby::{SEAT_BYTES, Seat};
use crate::permissions::Caller;
use crate::runtime::Stream;
use crate::service::Service;
use anyhow::{Result, anyhow, ensure};
use std::sync::Arc;
use std::time::Duration;
use tautline_identity::metrics;
use tautline_protocol::handshake::{Established, Handshake};
use tautline_protocol::limits::HANDSHAKE_BYTES;
use tautline_protocol::message::{Code, Refusal};

const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
const READ_BYTES: usize = 2 << 10;

pub async fn accept(
    service: &Arc<Service>,
    stream: &Stream,
    seat: &Seat,
) -> Result<(Established, Caller)> {
    let outcome = tokio::select! {
        outcome = exchange(service, stream, seat) => outcome,
        () = seat.lost() => Err(anyhow!("too many connections are in their handshake")),
        () = tokio::time::sleep(HANDSHAKE_TIME) => Err(anyhow!("its handshake took too long")),
    };
    if outcome.is_ok() {
        metrics::HANDSHAKES.add(1);
    } else {
        metrics::FAILED_HANDSHAKES.add(1);
    }
    outcome
}

async fn exchange(
    service: &Arc<Service>,
    stream: &Stream,
    seat: &Seat,
) -> Result<(Established, Caller)> {
    let mut server = Box::new(service.gate.handshake(service.resolver.permissions()));
    let mut allowed = SEAT_BYTES;
    let mut received = 0;
    loop {
        let input = stream.read(READ_BYTES).await?;
        ensure!(!input.is_empty(), "it closed during its handshake");
        received += input.len();
        if received > allowed {
            let reason = format!(
                "its handshake is longer than {allowed} bytes; a ticket or a token needs \
                 identity.service_principal or [server.oidc] here"
            );
            return Err(Refusal::new(Code::Unauthenticated, reason).into());
        }
        seat.widen(received);
        let step = service.blocking(move |service| {
            let mut output = Vec::new();
            let with_caller = |established: Established| {
                let caller = service.gate.caller(&established.peer);
                (established, caller)
            };
            let result = server.advance(&input, &mut output).map(|done| done.map(with_caller));
            (server, output, result)
        });
        let (back, output, result) = step.await?;
        server = back;
        if !output.is_empty() {
            stream.write(output).await?;
            // A ticket or a token can be long, and comes only after the server's first answer.
            if service.gate.takes_tokens() {
                allowed = SEAT_BYTES + HANDSHAKE_BYTES;
            }
        }
        if let Some(done) = result.inspect_err(|refusal| metrics::refused(refusal.code()))? {
            return Ok(done);
        }
    }
}
