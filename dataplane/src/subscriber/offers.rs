//! What the control plane says of publishers, checked, and the ways to reach them that follow from it.

use super::state::State;
use crate::broker::listener;
use crate::relay::requester::Steering;
use crate::resolver::ClusterId;
use crate::route::{Handshakes, Way};
use crate::{Error, ErrorKind, Result, Route};
use smallvec::SmallVec;
use std::sync::Arc;
use std::time::Instant;
use tautline_protocol::Malformed;
use tautline_protocol::handshake::{Client, Dial};
use tautline_protocol::key::PublicKey;
use tautline_protocol::message::control::{Group, Offer, Response, Routes, Ticket};
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::message::session::Grant;
use tautline_protocol::printable::Printable;
use tautline_protocol::record::Cipher;
use tautline_protocol::rights::Access;

const DANGLING: Malformed =
    Malformed("the control plane's answer refers to something that it does not hold");

/// A publisher, as one cluster offers it to this subscriber.
pub(super) struct Offered {
    pub cluster: ClusterId,
    pub publisher: (u64, PublicKey),
    pub routes: Routes,
    pub grant: Option<Grant>,
    ticket: Option<Ticket>,
    /// Where the publisher may be believed.
    pub scope: Access,
    pub received: Instant,
}

pub(super) type Offers = SmallVec<[Arc<Offered>; 1]>;

/// What resolving one pattern in one cluster came to.
#[derive(Clone, Default)]
pub(super) struct Outcome {
    pub offers: Offers,
    pub referrals: SmallVec<[ClusterId; 2]>,
    pub failure: Option<Error>,
    pub unsure: bool,
}

impl Offered {
    pub fn all(offers: &[Offer], cluster: ClusterId, received: Instant) -> Result<Vec<Arc<Self>>> {
        let check = |offer: &Offer| {
            let publisher = (offer.publisher, PublicKey::from_bytes(&offer.key).ok_or(DANGLING)?);
            let (routes, grant) = (offer.routes.clone().unwrap_or_default(), offer.grant.clone());
            Ok(Arc::new(Self {
                cluster,
                publisher,
                routes,
                grant,
                ticket: offer.ticket.clone(),
                scope: Access::from_rules(&offer.scope),
                received,
            }))
        };
        offers.iter().map(check).collect()
    }

    /// The routes offered, tightest first, each with its address.
    pub fn routes(&self) -> Vec<(Route, String)> {
        let Routes { shm, tcp, broker, node, edge, .. } = &self.routes;
        let node = if *node == 0 { String::new() } else { format!("node {node:016x}") };
        let all = [
            (Route::Shm, shm.clone()),
            (Route::Tcp, tcp.clone()),
            (Route::Relay, node),
            (Route::Broker, broker.clone()),
            (Route::Edge, edge.clone()),
        ];
        all.into_iter().filter(|(_, address)| !address.is_empty()).collect()
    }
}

impl State {
    /// The outcome of each of `count` patterns, in order. A failure is the outcome of them all.
    pub fn outcomes(
        &mut self,
        cluster: ClusterId,
        answer: Result<Vec<Response>>,
        count: usize,
        now: Instant,
    ) -> Vec<Arc<Outcome>> {
        let (mut outcomes, mut carried) = (Vec::with_capacity(count), Offers::new());
        let read = answer.and_then(|pieces| {
            for piece in &pieces {
                let offers = Offered::all(&piece.offers, cluster, now)?;
                let groups = piece
                    .groups
                    .iter()
                    .map(|group| self.outcome(cluster, piece, &offers, group, now).map(Arc::new));
                let groups = groups.collect::<Result<Vec<_>>>()?;
                for (&group, at) in piece.outcomes.iter().zip(1..) {
                    let mut outcome = groups.get(group as usize).ok_or(DANGLING)?.clone();
                    let continues = piece.groups[group as usize].continues;
                    // Otherwise a short piece could repeat a long group without end.
                    if outcomes.len() == count || continues && at < piece.outcomes.len() {
                        return Err(DANGLING.into());
                    } else if continues {
                        carried.extend(outcome.offers.iter().cloned());
                        continue;
                    } else if !carried.is_empty() {
                        Arc::make_mut(&mut outcome).offers.append(&mut carried);
                    }
                    outcomes.push(outcome);
                }
            }
            if outcomes.len() == count { Ok(()) } else { Err(DANGLING.into()) }
        });
        match read {
            Ok(()) => outcomes,
            Err(cause) => std::iter::repeat_n(
                Arc::new(Outcome { failure: Some(cause), ..Outcome::default() }),
                count,
            )
            .collect(),
        }
    }

    fn outcome(
        &mut self,
        cluster: ClusterId,
        piece: &Response,
        offers: &[Arc<Offered>],
        group: &Group,
        now: Instant,
    ) -> Result<Outcome> {
        let mut outcome = Outcome {
            failure: group.refusal.clone().map(Into::into),
            unsure: piece.unsure,
            ..Outcome::default()
        };
        for &offer in &group.offers {
            outcome.offers.push(offers.get(offer as usize).ok_or(DANGLING)?.clone());
        }
        for &referral in &group.referrals {
            match self.directory.follow(
                cluster,
                piece.referrals.get(referral as usize).ok_or(DANGLING)?,
                &mut self.links,
                now,
            ) {
                Ok(referred) => outcome.referrals.push(referred),
                Err(cause) => outcome.failure = Some(cause),
            }
        }
        Ok(outcome)
    }

    /// `steering` is needed for the relay route.
    pub fn ways(&self, offer: &Offered, steering: Option<&Arc<Steering>>) -> Result<Vec<Way>> {
        if !offer.routes.tunnel.is_empty() {
            return Err(Error::new(ErrorKind::NotFound, "it is a tunnel, for `taut connect`"));
        }
        let handshakes = |ciphers: &'static [Cipher], place: &str| -> Handshakes {
            let place = place.to_owned();
            let purpose =
                if offer.routes.edge.is_empty() { Purpose::Session } else { Purpose::Mirror };
            let terms = self.directory.credentials.peer_terms(
                purpose,
                offer.publisher.1,
                &offer.routes.service_principal,
            );
            let server_key = (ciphers != [Cipher::Clear]).then_some(offer.publisher.1);
            Arc::new(move || {
                Box::new(Client::new(Dial { ciphers, server_key, ..terms() }).at(&place))
            })
        };
        let clear = self.allows_clear && offer.routes.clear && offer.grant.is_none();
        let mut ways = Vec::new();
        for (route, address) in offer
            .routes()
            .into_iter()
            .filter(|&(route, _)| self.settings.route.is_none_or(|only| only.0 == route))
        {
            match (route, &offer.ticket) {
                (Route::Broker, Some(ticket)) => ways.push(listener::way(
                    ticket,
                    [0; 16],
                    handshakes(Cipher::BROKERED, ""),
                    self.keepalive,
                )),
                (Route::Broker, None) if ways.is_empty() => {
                    let cause = format!(
                        "its broker, {}, is not a member of the cluster that holds it",
                        Printable(&address)
                    );
                    return Err(Error::new(ErrorKind::Unreachable, cause));
                }
                (Route::Broker, None) => {}
                (Route::Relay, _) => ways.extend(steering.cloned().map(|steering| Way {
                    route,
                    // No address is dialled.
                    address: "0.0.0.0:0".into(),
                    handshakes: handshakes(Cipher::sealed(), ""),
                    keepalive: None,
                    socket: Some(Arc::new(move || steering.connect())),
                })),
                (Route::Shm, _)
                    if !self.locality.as_ref().is_some_and(|own| address.starts_with(own)) => {}
                _ => {
                    let handshakes = handshakes(
                        if clear { &[Cipher::Clear] } else { Cipher::sealed() },
                        if route == Route::Shm { &address } else { "" },
                    );
                    ways.push(Way { route, ..Way::tcp(&address, move || handshakes()) });
                }
            }
        }
        match (ways.is_empty(), self.settings.route) {
            (true, Some(only)) if only.0 == Route::Shm && !offer.routes.shm.is_empty() => {
                Err(Error::new(
                    ErrorKind::Unreachable,
                    "its publisher is on another host, or in another network namespace",
                ))
            }
            (true, Some(only)) => Err(Error::new(
                ErrorKind::Unreachable,
                format!("its publisher does not offer the {} route", only.0),
            )),
            (true, None) => Err(Error::new(
                ErrorKind::Unreachable,
                "its publisher offers no route that this version knows",
            )),
            (false, _) => Ok(ways),
        }
    }
}
