//! Reads from the control plane. Each goes to one replica, and to the next if that one is slow.

use super::{ClusterId, Directory, Notice, ReplicaId};
use crate::route::Links;
use crate::{Error, ErrorKind, Result};
use ahash::AHashMap;
use prost::Message;
use slotmap::{SecondaryMap, SlotMap};
use smallvec::SmallVec;
use std::collections::VecDeque;
use std::time::{Duration, Instant};
use tautline_protocol::message::control::{Query, Response};

const ROUNDS: u32 = 3;
const BETWEEN_ROUNDS: Duration = Duration::from_millis(200);
/// How long a replica that is being refilled is asked last.
const UNSURE_FOR: Duration = Duration::from_secs(1);
const MAX_ANSWER_BYTES: usize = 1 << 30;
const MAX_DECODED_BYTES: usize = 4 << 30;

slotmap::new_key_type! {
    struct ReadId;
}

struct Read<T> {
    job: T,
    cluster: ClusterId,
    query: Query,
    round: u32,
    round_began: Instant,
    /// The replicas asked in this round.
    tried: SmallVec<[ReplicaId; 4]>,
    /// The requests that may yet be answered.
    attempts: SmallVec<[u64; 2]>,
    /// When to ask another replica.
    due: Instant,
}

struct Attempt {
    read: ReadId,
    replica: ReplicaId,
    pieces: Vec<Response>,
    bytes: usize,
    decoded_bytes: usize,
}

/// The memory that a piece takes beyond its bytes on the wire, which are as few as two for an element.
fn overhead(piece: &Response) -> usize {
    // With the allocator's own share.
    fn of<T>(list: &Vec<T>) -> usize {
        list.capacity() * size_of::<T>() + 16 * list.len().min(1)
    }
    let Response { offers, groups, outcomes, names, referrals, found, rejected, .. } = piece;
    let inner = (offers.iter().map(|offer| of(&offer.scope)))
        .chain(groups.iter().map(|group| of(&group.offers) + of(&group.referrals)))
        .chain(referrals.iter().map(|referral| of(&referral.addresses)))
        .chain(piece.login.iter().map(|login| of(&login.rules)));
    let outer = [of(offers), of(groups), of(outcomes), of(names), of(referrals), of(found)];
    let rest = [of(rejected), of(&piece.members), of(&piece.hops), 2 * size_of::<Response>()];
    inner.chain(outer).chain(rest).sum()
}

/// The reads under way, each for a job of the caller's.
pub(crate) struct Reader<T> {
    reads: SlotMap<ReadId, Read<T>>,
    attempts: AHashMap<u64, Attempt>,
    unsure_until: SecondaryMap<ReplicaId, Instant>,
    pub answers: VecDeque<(T, ClusterId, Result<Vec<Response>>)>,
}

impl<T> Default for Reader<T> {
    fn default() -> Self {
        let (reads, attempts, unsure_until, answers) = Default::default();
        Self { reads, attempts, unsure_until, answers }
    }
}

impl<T> Reader<T> {
    /// Starts a read, which is first sent at `at`.
    pub fn read(
        &mut self,
        job: T,
        cluster: ClusterId,
        query: Query,
        at: Instant,
        to: (&mut Directory, &mut Links),
        now: Instant,
    ) {
        let (tried, attempts) = Default::default();
        let id = self.reads.insert(Read {
            job,
            cluster,
            query,
            round: 1,
            round_began: at,
            tried,
            attempts,
            due: at,
        });
        self.advance(id, to.0, to.1, now);
    }

    /// Takes the answers to reads, and gives back every other notice.
    pub fn notice(
        &mut self,
        notice: Notice,
        directory: &mut Directory,
        links: &mut Links,
        now: Instant,
    ) -> Option<Notice> {
        match notice {
            Notice::Response(_, response) if self.attempts.contains_key(&response.id) => {
                self.answered(*response, directory, now);
                return None;
            }
            Notice::Response(..) => return Some(notice),
            Notice::Down(replica) => {
                for (request, attempt) in
                    self.attempts.extract_if(|_, attempt| attempt.replica == replica)
                {
                    let read = &mut self.reads[attempt.read];
                    read.attempts.retain(|other| *other != request);
                    read.due = now;
                }
            }
            Notice::Up(_) | Notice::Rerouted => {}
        }
        self.tick(directory, links, now);
        Some(notice)
    }

    fn answered(&mut self, mut response: Response, directory: &Directory, now: Instant) {
        let Some(attempt) = self.attempts.get_mut(&response.id) else { return };
        if response.unsure {
            self.unsure_until.insert(attempt.replica, now + UNSURE_FOR);
        }
        let (id, more, refusal) = (attempt.read, response.more, response.refusal.take());
        if more {
            let bytes = response.encoded_len();
            response.names.shrink_to_fit();
            attempt.bytes += bytes;
            attempt.decoded_bytes += bytes + overhead(&response);
        }
        attempt.pieces.push(response);
        let result = match refusal {
            Some(refusal) => Err(refusal.into()),
            None if attempt.bytes > MAX_ANSWER_BYTES => {
                Err(Error::new(ErrorKind::Limit, "the answer is larger than 1 GiB; ask for less"))
            }
            None if attempt.decoded_bytes > MAX_DECODED_BYTES => Err(Error::new(
                ErrorKind::Limit,
                "the answer takes more than 4 GiB of memory; ask for less",
            )),
            None if more => return self.reads[id].due = now + directory.timeouts.hedge_after.0,
            None => Ok(std::mem::take(&mut attempt.pieces)),
        };
        self.finish(id, result);
    }

    fn finish(&mut self, id: ReadId, result: Result<Vec<Response>>) {
        let Some(read) = self.reads.remove(id) else { return };
        read.attempts.iter().for_each(|request| drop(self.attempts.remove(request)));
        self.answers.push_back((read.job, read.cluster, result));
    }

    pub fn tick(&mut self, directory: &mut Directory, links: &mut Links, now: Instant) {
        for id in self.reads.keys().collect::<Vec<_>>() {
            self.advance(id, directory, links, now);
        }
    }

    fn advance(&mut self, id: ReadId, directory: &mut Directory, links: &mut Links, now: Instant) {
        let (read, hedge_after) = (&mut self.reads[id], directory.timeouts.hedge_after.0);
        if now < read.due {
            return links.tick_at(read.due);
        }
        let untried = || {
            directory.replicas(read.cluster).filter(|(replica, _)| !read.tried.contains(replica))
        };
        let best = untried().filter(|(_, replica)| replica.is_up()).min_by_key(|&(id, replica)| {
            let unsure = self.unsure_until.get(id).is_some_and(|&until| now < until);
            (replica.lag(now) >= hedge_after, unsure, fastrand::u32(..))
        });
        if let Some((replica, _)) = best {
            let request = directory.send(replica, read.query.clone(), links, now);
            let (pieces, bytes, decoded_bytes) = Default::default();
            self.attempts
                .insert(request, Attempt { read: id, replica, pieces, bytes, decoded_bytes });
            read.attempts.push(request);
            read.tried.push(replica);
            read.due = now + hedge_after;
            return links.tick_at(read.due);
        }
        let hopeful = untried().filter(|(_, replica)| {
            replica.failure.as_ref().is_none_or(|(at, _)| *at < read.round_began)
        });
        let hopeful: SmallVec<[ReplicaId; 4]> = hopeful.map(|(replica, _)| replica).collect();
        hopeful.iter().for_each(|&replica| directory.dial(replica, links, now));
        if !hopeful.is_empty() || !read.attempts.is_empty() {
            return;
        }
        if read.round == ROUNDS {
            let flapping = || {
                Error::new(
                    ErrorKind::Unreachable,
                    "the control plane keeps dropping the connection",
                )
            };
            let cause = directory.outage(read.cluster).unwrap_or_else(flapping);
            return self.finish(id, Err(cause));
        }
        read.tried.clear();
        (read.round, read.round_began, read.due) =
            (read.round + 1, now + BETWEEN_ROUNDS, now + BETWEEN_ROUNDS);
        links.tick_at(read.due);
    }
}
