//! The forwarding rule, and the two tables that it works on.
//!
//! Without `CAP_PERFMON`, the verifiers of Linux 6.1 and 6.12 also follow the branches that a CPU
//! could mispredict. So an entry that may be missing is tested once, and then used or copied from.

use crate::packet::{Address, Head, MAX_HOPS, kind};
use crate::siphash::Key;
use bytemuck::{Pod, Zeroable};

/// How long a request keeps the way open for responses.
pub const PENDING_SECONDS: u64 = 30;
/// How long a neighbour is remembered in silence.
pub const NEIGHBOUR_SECONDS: u64 = 60;

/// Hosts are counted in so many groups, by a hash of their address.
pub const HOST_GROUPS: u32 = 1 << HOST_BITS;
const HOST_BITS: u32 = 12;

/// The Ethernet addresses and the interface with which to answer a neighbour: those of its own
/// packets. All zeros until XDP has seen one.
pub type Link = [u64; 2];

/// A node at the other end of a hop.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Side {
    pub id: u64,
    pub key: Key,
    pub address: Address,
    pub link: Link,
}

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Neighbour {
    pub side: Side,
    /// In seconds.
    pub heard_at: u64,
    /// 1 if it keeps its address alive here with heartbeats.
    pub is_sponsee: u64,
    /// In milliseconds: when the challenge was made that proved its address.
    pub proved_at: u64,
}

pub type PendingKey = [u64; 2];

/// A request that responses may retrace. It holds both sides whole, so data takes one look-up.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Pending {
    /// Checked again, since the kernel can reuse an entry while another CPU reads it.
    pub key: PendingKey,
    pub expires: u64,
    /// The start of the digest of the lineage from which `to` was chosen.
    pub lineage: u64,
    pub from: Side,
    pub to: Side,
}

/// Where the XDP program listens, and who sponsors the relay.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Config {
    pub address: Address,
    /// 0 for a root.
    pub sponsor: u64,
    /// 1 in generic mode, where a packet that goes on can still have a device finish its checksum.
    pub is_generic: u64,
    /// The pending requests that one host may have.
    pub host_share: u64,
}

macro_rules! outcomes {
    ($($(#[$doc:meta])* $variant:ident $name:literal $action:literal,)*) => {
        /// What became of a packet, and why.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u32)]
        pub enum Outcome { $($(#[$doc])* $variant,)* }

        impl Outcome {
            /// Each with its name, and what XDP does with such a packet.
            pub const ALL: [(Self, &str, &str); [$($name),*].len()] = [$((Self::$variant, $name, $action)),*];
        }
    };
}

outcomes! {
    Forwarded "forwarded" "forwarded",
    /// It is not a whole UDP datagram for the relay's address.
    Foreign "foreign" "passed",
    /// It is for the relay itself.
    Local "local" "passed",
    Stranger "unknown_neighbour" "passed",
    /// A neighbour's tag, from another address than the proven one.
    Moved "unproven_address" "passed",
    NoRoute "no_route" "passed",
    /// The way to the next hop does not lead through an interface with XDP.
    NoLink "no_link" "passed",
    Malformed "malformed" "passed",
    /// Its sender on this host may have left its checksum to a device.
    Unfinished "unfinished_checksum" "passed",
    Forged "bad_tag" "dropped",
    /// A response to no pending request.
    Unasked "no_pending_request" "dropped",
    Looped "hop_limit" "dropped",
    Full "table_full" "dropped",
}

impl Outcome {
    #[inline(always)]
    pub fn is_drop(self) -> bool {
        self as u32 >= Self::Forged as u32
    }
}

/// BPF maps in the kernel; the same maps or plain ones in user space. An entry that is lent out
/// may be a copy, so changes go through the methods.
pub trait Tables {
    type Entry<T: Copy + 'static>: core::ops::Deref<Target = T>;

    fn sponsor(&self) -> u64;
    fn neighbour(&self, id: u64) -> Option<Self::Entry<Neighbour>>;
    /// A packet has come from the neighbour's proven address, with a good tag.
    fn heard(&mut self, neighbour: &mut Self::Entry<Neighbour>, now: u64);
    fn pending(&self, key: &PendingKey) -> Option<Self::Entry<Pending>>;
    fn renew(&mut self, pending: &mut Self::Entry<Pending>, expires: u64);
    /// Whether there was room.
    fn record(&mut self, pending: &Pending) -> bool;
    /// Counts a new request from this [group](host_group), unless it has its share already.
    fn count_request(&mut self, group: u32) -> bool;
}

/// An index of this many bits, which depends on all of `word`.
#[inline(always)]
pub fn spread(word: u64, bits: u32) -> u32 {
    (word.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - bits)) as u32
}

/// In IPv6 a host is a /64, since it can choose the rest.
#[inline(always)]
pub fn host_group(address: &Address) -> u32 {
    spread(if address.ip[0] == 0 { address.ip[1].swap_bytes() } else { address.ip[0] }, HOST_BITS)
}

/// Where to send a packet.
#[derive(Clone, Copy, Debug, Default)]
pub struct Onward {
    pub address: Address,
    pub link: Link,
}

/// A requester tries two lanes at once, and each needs its own way back. Keys can coincide only
/// among one requester's own flows.
#[inline(always)]
pub fn pending_key(head: &Head) -> PendingKey {
    [head.requester, head.receiver.wrapping_add(head.lane().into())]
}

/// The neighbour that a packet other than a response must come from. Only a sponsor may speak for others.
#[inline(always)]
pub fn asker(head: &Head, tables: &impl Tables) -> u64 {
    if head.hops() == 0 { head.requester } else { tables.sponsor() }
}

#[inline(always)]
fn live_neighbour<T: Tables>(tables: &T, id: u64, now: u64) -> Option<T::Entry<Neighbour>> {
    tables
        .neighbour(id)
        .filter(|neighbour| neighbour.side.id == id && now < neighbour.heard_at + NEIGHBOUR_SECONDS)
}

#[inline(always)]
pub fn live_pending<T: Tables>(tables: &T, head: &Head, now: u64) -> Option<T::Entry<Pending>> {
    let key = pending_key(head);
    tables.pending(&key).filter(|pending| {
        (pending.key[0] ^ key[0]) | (pending.key[1] ^ key[1]) == 0 && now < pending.expires
    })
}

/// Checks that a packet comes from neighbour `id`.
#[inline(always)]
pub fn authenticate<T: Tables>(
    head: &Head,
    id: u64,
    source: &Address,
    now: u64,
    tables: &mut T,
) -> Result<T::Entry<Neighbour>, Outcome> {
    let mut neighbour = live_neighbour(tables, id, now).ok_or(Outcome::Stranger)?;
    if head.tag != head.tag_for(&neighbour.side.key) {
        return Err(Outcome::Forged);
    } else if neighbour.side.address != *source {
        return Err(Outcome::Moved);
    }
    tables.heard(&mut neighbour, now);
    Ok(neighbour)
}

/// Decides a packet from `source`, and rewrites its head if it goes on.
///
/// `hint` is the relay after this one in a probe's lineage, which only user space reads, or 0.
#[inline(always)]
pub fn forward(
    head: &mut Head,
    source: &Address,
    hint: u64,
    now: u64,
    tables: &mut impl Tables,
) -> Result<Onward, Outcome> {
    if head.kind() == kind::HEARTBEAT {
        return authenticate(head, head.requester, source, now, tables).and(Err(Outcome::Local));
    } else if head.kind() > kind::HEARTBEAT {
        return Err(Outcome::Local);
    } else if head.hops() >= MAX_HOPS {
        return Err(Outcome::Looped);
    }
    // Each direction gets its own code. Without CAP_PERFMON the verifier refuses pointers picked at run time.
    if head.is_response() {
        forward_one_way::<true>(head, source, hint, now, tables)
    } else {
        forward_one_way::<false>(head, source, hint, now, tables)
    }
}

#[inline(always)]
fn forward_one_way<const RESPONSE: bool>(
    head: &mut Head,
    source: &Address,
    hint: u64,
    now: u64,
    tables: &mut impl Tables,
) -> Result<Onward, Outcome> {
    let Some(mut pending) = live_pending(tables, head, now) else {
        return forward_and_record::<RESPONSE>(head, source, None, hint, now, tables);
    };
    let sender = if RESPONSE { &pending.to } else { &pending.from };
    if head.is_probe() || sender.address != *source {
        let known = Some(Known::of(&pending));
        return forward_and_record::<RESPONSE>(head, source, known, hint, now, tables);
    }
    if head.tag != head.tag_for(&sender.key) {
        return Err(Outcome::Forged);
    }
    let onward = send_on(head, if RESPONSE { &pending.from } else { &pending.to });
    if !RESPONSE && pending.expires != now + PENDING_SECONDS {
        tables.renew(&mut pending, now + PENDING_SECONDS);
    }
    Ok(onward)
}

/// What a new entry takes over from the one that it replaces.
#[derive(Clone, Copy)]
struct Known {
    expires: u64,
    lineage: u64,
    from: u64,
    to: u64,
}

impl Known {
    #[inline(always)]
    fn of(pending: &Pending) -> Self {
        let Pending { expires, lineage, from, to, .. } = pending;
        Self { expires: *expires, lineage: *lineage, from: from.id, to: to.id }
    }
}

/// For probes, new flows and new addresses: goes by the neighbours, and brings the entry up to date.
#[inline(always)]
fn forward_and_record<const RESPONSE: bool>(
    head: &mut Head,
    source: &Address,
    known: Option<Known>,
    hint: u64,
    now: u64,
    tables: &mut impl Tables,
) -> Result<Onward, Outcome> {
    let key = pending_key(head);
    let entry = if RESPONSE {
        let known = known.ok_or(Outcome::Unasked)?;
        let to = authenticate(head, known.to, source, now, tables)?;
        let from = live_neighbour(tables, known.from, now).ok_or(Outcome::Unasked)?;
        if head.is_probe() && from.side.id != tables.sponsor() {
            head.set_next(to.side.id, &to.side.address);
        }
        Pending {
            key,
            expires: known.expires,
            lineage: known.lineage,
            from: from.side,
            to: to.side,
        }
    } else {
        let from = authenticate(head, asker(head, tables), source, now, tables)?;
        let lineage =
            if head.is_probe() { head.next[0] } else { known.map_or(0, |known| known.lineage) };
        let remembered =
            known.filter(|known| known.lineage == lineage).map_or(hint, |known| known.to);
        let sponsee =
            |id| live_neighbour(tables, id, now).filter(|neighbour| neighbour.is_sponsee != 0);
        let to = sponsee(head.receiver).or_else(|| sponsee(remembered)).ok_or(Outcome::NoRoute)?;
        // A sponsor speaks for many, and has held each to its share.
        if known.is_none() && head.hops() == 0 && !tables.count_request(host_group(source)) {
            return Err(Outcome::Full);
        }
        Pending { key, expires: now + PENDING_SECONDS, lineage, from: from.side, to: to.side }
    };
    if !tables.record(&entry) {
        return Err(Outcome::Full);
    }
    Ok(send_on(head, if RESPONSE { &entry.from } else { &entry.to }))
}

#[inline(always)]
fn send_on(head: &mut Head, onward: &Side) -> Onward {
    head.count_hop();
    head.tag = head.tag_for(&onward.key);
    Onward { address: onward.address, link: onward.link }
}
