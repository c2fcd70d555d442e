//! Single questions to the control plane, followed through every cluster that they reach.

use super::offers::Offers;
use super::source::Source;
use super::state::{Job, State};
use super::watches::UNSURE_PAUSE;
use crate::pending::Promise;
use crate::resolver::{ClusterId, HOME};
use crate::{Error, ErrorKind, Path, Pattern, Result, Route};
use std::time::Instant;
use tautline_protocol::key::PublicKey;
use tautline_protocol::message::Empty;
use tautline_protocol::message::control::{Patterns, Query, Response};
use tautline_protocol::pattern::{is_exact, stem};
use tautline_protocol::record::Cipher;

/// A publisher, as a subscriber sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PublisherInfo {
    /// A number that is new each time the publisher starts.
    pub id: u64,
    /// Its public key.
    pub key: String,
    /// The routes that it offers, tightest first, each with the address to dial.
    pub routes: Vec<(Route, String)>,
    /// The route of this subscriber's session with it, if there is one.
    pub in_use: Option<Route>,
    /// What that session crosses, in order, ending with the publisher.
    pub hops: Vec<String>,
    /// The cipher that seals that session, if one does.
    pub cipher: Option<&'static str>,
}

/// A server that belongs to a cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// `control`, `edge`, `broker` or `relay`.
    pub role: String,
    /// Where it listens.
    pub address: String,
    /// Its public key.
    pub key: String,
    /// The fingerprint of a replica's permissions, which should be the same at all of them.
    /// Empty for other roles, in an open cluster, and for a replica too old to give it.
    pub permissions: String,
}

slotmap::new_key_type! {
    pub(super) struct LookupId;
}

pub(super) enum Purpose {
    List(Promise<Vec<Path>>),
    Publishers(Promise<Vec<PublisherInfo>>),
    Members(Promise<Vec<Member>>),
    Write(Path),
}

pub(super) struct Lookup {
    pattern: Pattern,
    purpose: Purpose,
    visited: Vec<ClusterId>,
    outstanding: usize,
    names: Vec<Path>,
    offers: Offers,
    members: Vec<Member>,
}

impl State {
    pub fn look_up(&mut self, pattern: Pattern, purpose: Purpose, now: Instant) {
        let cluster =
            if let Purpose::Members(_) = purpose { HOME } else { self.cluster_for(stem(&pattern)) };
        let id = self.lookups.insert(Lookup {
            pattern,
            purpose,
            visited: vec![cluster],
            outstanding: 0,
            names: Default::default(),
            offers: Default::default(),
            members: Default::default(),
        });
        self.put_question(id, cluster, now, now);
    }

    fn put_question(&mut self, id: LookupId, cluster: ClusterId, at: Instant, now: Instant) {
        let (resolution, lookup) = (self.resolution(), &mut self.lookups[id]);
        lookup.outstanding += 1;
        let query = match lookup.purpose {
            Purpose::List(_) => Query::List(lookup.pattern.to_string()),
            Purpose::Members(_) => Query::Members(Empty {}),
            _ => resolution(Patterns { patterns: vec![lookup.pattern.to_string()] }),
        };
        self.reader.read(
            Job::Lookup(id),
            cluster,
            query,
            at,
            (&mut self.directory, &mut self.links),
            now,
        );
    }

    pub fn looked_up(
        &mut self,
        id: LookupId,
        cluster: ClusterId,
        answer: Result<Vec<Response>>,
        now: Instant,
    ) {
        let Some(lookup) = self.lookups.get_mut(id) else { return };
        lookup.outstanding -= 1;
        if answer.iter().flatten().any(|piece| piece.unsure) {
            return self.put_question(id, cluster, now + UNSURE_PAUSE, now);
        }
        let result = self.absorb(id, cluster, answer, now).and_then(|referrals| {
            for referred in referrals {
                let lookup = &mut self.lookups[id];
                if !lookup.visited.contains(&referred) {
                    lookup.visited.push(referred);
                    self.put_question(id, referred, now, now);
                } else if is_exact(&lookup.pattern) {
                    return Err(Error::new(
                        ErrorKind::Protocol,
                        "referral loop: the clusters refer it to each other",
                    ));
                }
            }
            Ok(())
        });
        if (result.is_err() || self.lookups[id].outstanding == 0)
            && let Some(lookup) = self.lookups.remove(id)
        {
            self.conclude_lookup(lookup, result, now);
        }
    }

    /// Keeps what an answer holds, and gives its referrals.
    fn absorb(
        &mut self,
        id: LookupId,
        cluster: ClusterId,
        answer: Result<Vec<Response>>,
        now: Instant,
    ) -> Result<Vec<ClusterId>> {
        if let Purpose::Publishers(_) | Purpose::Write(_) = self.lookups[id].purpose {
            let outcome = self.outcomes(cluster, answer, 1, now).remove(0);
            self.lookups[id].offers.extend(outcome.offers.iter().cloned());
            return outcome.failure.clone().map_or(Ok(outcome.referrals.to_vec()), Err);
        }
        let (lookup, mut referrals) = (&mut self.lookups[id], Vec::new());
        for piece in answer? {
            for name in piece.names {
                lookup.names.push(Path::new(&name)?);
            }
            for referral in &piece.referrals {
                referrals.push(self.directory.follow(cluster, referral, &mut self.links, now)?);
            }
            lookup.members.extend(piece.members.into_iter().map(|member| {
                Member {
                    key: PublicKey::from_bytes(&member.key)
                        .map(|key| key.to_string())
                        .unwrap_or_default(),
                    role: member.role,
                    address: member.address,
                    permissions: member.permissions,
                }
            }));
        }
        Ok(referrals)
    }

    fn conclude_lookup(&mut self, lookup: Lookup, result: Result<()>, now: Instant) {
        let Lookup { purpose, mut names, mut offers, members, .. } = lookup;
        match purpose {
            Purpose::List(promise) => {
                names.sort();
                names.dedup();
                promise.keep(result.map(|()| names), &mut self.links);
            }
            Purpose::Members(promise) => promise.keep(result.map(|()| members), &mut self.links),
            Purpose::Write(path) => self.route_found(&path, result.map(|()| offers), now),
            Purpose::Publishers(promise) => {
                offers.sort_by_key(|offer| offer.publisher);
                offers.dedup_by_key(|offer| offer.publisher);
                let described = offers.iter().map(|offer| {
                    let source = self
                        .by_publisher
                        .get(&offer.publisher)
                        .map(|&source| &self.sources[source]);
                    let opened = source.and_then(|source| source.opened);
                    PublisherInfo {
                        hops: source.map(Source::hops).unwrap_or_default(),
                        id: offer.publisher.0,
                        key: offer.publisher.1.to_string(),
                        routes: offer.routes(),
                        in_use: opened.map(|(_, route, _)| route),
                        cipher: opened
                            .map(|(.., cipher)| cipher)
                            .filter(|&cipher| cipher != Cipher::Clear)
                            .map(Cipher::name),
                    }
                });
                let described = described.collect();
                promise.keep(result.map(|()| described), &mut self.links);
            }
        }
    }
}
