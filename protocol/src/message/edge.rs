//! The messages between the nodes of an edge cluster, and the publications that they carry.

use super::Empty;
use crate::stamp::Stamp;
use crate::{Malformed, leb128};

#[derive(Clone, PartialEq, prost::Message)]
pub struct PeerMessage {
    #[prost(oneof = "Say", tags = "1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12")]
    pub say: Option<Say>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Say {
    /// The first message each way.
    #[prost(message, tag = "1")]
    Introduce(Introduction),
    /// Whether the sender is a search node that holds the whole table, and so belongs on the ring.
    #[prost(bool, tag = "2")]
    Searching(bool),
    /// Changes to the sender's subscriptions. It is answered with `Done`.
    #[prost(message, tag = "3")]
    Subscriptions(Round),
    /// Send the current values of `added`. It is answered with `Done` once they have arrived.
    #[prost(message, tag = "4")]
    Snapshot(Round),
    #[prost(uint64, tag = "5")]
    Done(u64),
    /// From the edge where they were published to the search node that owns their addresses.
    #[prost(message, tag = "6")]
    Publish(Bundle),
    /// Every interested edge has the `Publish`es up to this number.
    #[prost(uint64, tag = "7")]
    Published(u64),
    /// From a search node to an interested edge.
    #[prost(message, tag = "8")]
    Notify(Bundle),
    #[prost(uint64, tag = "9")]
    Notified(u64),
    #[prost(message, tag = "10")]
    Heartbeat(Empty),
    /// The sender's publications now go through other search nodes, which may not reach the receiver.
    #[prost(message, tag = "11")]
    Rerouted(Empty),
    /// The nodes that the sender is linked to, itself included, whenever they change.
    #[prost(message, tag = "12")]
    Linked(Nodes),
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Nodes {
    #[prost(fixed64, repeated, tag = "1")]
    pub nodes: Vec<u64>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Introduction {
    /// Random, and new each time a node starts.
    #[prost(fixed64, tag = "1")]
    pub node: u64,
    /// As in the member list.
    #[prost(string, tag = "2")]
    pub address: String,
    #[prost(string, repeated, tag = "3")]
    pub subscriptions: Vec<String>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Round {
    #[prost(uint64, tag = "1")]
    pub number: u64,
    #[prost(string, repeated, tag = "2")]
    pub added: Vec<String>,
    #[prost(string, repeated, tag = "3")]
    pub removed: Vec<String>,
    /// The sender will drop what a snapshot leaves out, so `Done` must overtake no publication.
    #[prost(bool, tag = "4")]
    pub is_check: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Bundle {
    #[prost(uint64, tag = "1")]
    pub number: u64,
    /// The node where they were published.
    #[prost(fixed64, tag = "2")]
    pub origin: u64,
    /// Encoded [`Publication`]s.
    #[prost(bytes = "vec", tag = "3")]
    pub publications: Vec<u8>,
    /// Their stamps, from a [`StampWriter`]. An older node neither sends them nor passes them on.
    #[prost(bytes = "vec", tag = "4")]
    pub stamps: Vec<u8>,
}

impl From<Say> for PeerMessage {
    fn from(say: Say) -> Self {
        Self { say: Some(say) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Happening {
    Value,
    Unpublished,
    /// Its publisher was cut off, so its last changes may be missing.
    Lost,
}

/// One connection of a publisher to an edge: 48 random bits that the publisher keeps, and below them
/// a count of its connections. Zero is nobody in particular.
///
/// A publisher can be at its next edge before the last one has missed it. This shows that it is the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Feeder(pub u64);

impl Feeder {
    pub fn publisher(self) -> u64 {
        self.0 >> 16
    }

    /// The same publisher's next connection.
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.publisher() << 16 | u64::from((self.0 as u16).wrapping_add(1)))
    }

    /// Whether this is a later connection of the same publisher.
    pub fn replaces(self, other: Self) -> bool {
        self.publisher() == other.publisher() && self.0.wrapping_sub(other.0) as i16 > 0
    }
}

/// One event of one address.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Publication<'a> {
    pub happening: Happening,
    /// Counts the events of its origin. With `previous` it shows a repeat or a hole.
    pub sequence: u64,
    /// The sequence number of the address's event before it.
    pub previous: u64,
    /// The one node that it is for, as a current value, or 0.
    pub target: u64,
    /// Where a value came from.
    pub feeder: Feeder,
    /// Checked only when it is first seen, so not yet known to be text.
    pub address: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> Publication<'a> {
    const HEAD: usize = 39;

    #[inline(always)]
    pub fn put(&self, out: &mut Vec<u8>) {
        out.reserve(Self::HEAD + self.address.len() + self.value.len());
        out.push(self.happening as u8);
        for word in [self.sequence, self.previous, self.target, self.feeder.0] {
            out.extend_from_slice(&word.to_le_bytes());
        }
        out.extend_from_slice(&(self.address.len() as u16).to_le_bytes());
        out.extend_from_slice(&(self.value.len() as u32).to_le_bytes());
        out.extend_from_slice(self.address);
        out.extend_from_slice(self.value);
    }

    /// The address, for the checks of a path.
    pub fn address_text(&self) -> Result<&'a str, Malformed> {
        str::from_utf8(self.address).map_err(|_| Malformed("an address is not UTF-8"))
    }

    /// Takes the first publication off `rest`. The address and the value are not checked.
    #[inline(always)]
    pub fn take(rest: &mut &'a [u8]) -> Result<Option<Self>, Malformed> {
        if rest.is_empty() {
            return Ok(None);
        }
        let read = || {
            let (head, body) = rest.split_first_chunk::<{ Publication::HEAD }>()?;
            let word = |at: usize| head[at..].first_chunk().map(|&bytes| u64::from_le_bytes(bytes));
            let (address, after) =
                body.split_at_checked(u16::from_le_bytes([head[33], head[34]]).into())?;
            let value = after.get(..u32::from_le_bytes(*head.last_chunk()?) as usize)?;
            let happening = *[Happening::Value, Happening::Unpublished, Happening::Lost]
                .get(usize::from(head[0]))?;
            Some(Self {
                happening,
                sequence: word(1)?,
                previous: word(9)?,
                target: word(17)?,
                feeder: Feeder(word(25)?),
                address,
                value,
            })
        };
        let publication = read().ok_or(Malformed("a publication cannot be decoded"))?;
        *rest = &rest[Self::HEAD + publication.address.len() + publication.value.len()..];
        Ok(Some(publication))
    }
}

/// Stands for a publication among the stamps of a bundle. No stamp item has this id.
const PUBLICATION: u8 = 0;

/// Writes the stamps of a bundle as a session would, with one byte in place of each update.
#[derive(Default)]
pub struct StampWriter {
    bytes: Vec<u8>,
    next: Stamp,
}

impl StampWriter {
    /// Adds the stamp of the next publication.
    #[inline(always)]
    pub fn put(&mut self, stamp: Stamp) {
        self.next.pass(stamp, &mut self.bytes);
        self.bytes.push(PUBLICATION);
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }
}

/// Reads what a [`StampWriter`] wrote.
pub struct StampReader<'a> {
    rest: &'a [u8],
    next: Stamp,
}

impl<'a> StampReader<'a> {
    pub fn new(stamps: &'a [u8]) -> Self {
        Self { rest: stamps, next: Stamp::default() }
    }

    /// The stamp of the next publication. Past the end it is absent.
    #[inline(always)]
    pub fn take(&mut self) -> Result<Stamp, Malformed> {
        if self.rest.first() != Some(&PUBLICATION) {
            self.apply_items()?;
        }
        let Some(after) = self.rest.get(1..) else { return Ok(Stamp::default()) };
        self.rest = after;
        Ok(take_stamp(&mut self.next))
    }

    /// Those before the next publication, or the end.
    #[inline(never)]
    fn apply_items(&mut self) -> Result<(), Malformed> {
        const MALFORMED: Malformed = Malformed("a publication's stamp cannot be decoded");
        while self.rest.first().is_some_and(|&first| first != PUBLICATION) {
            let (id, width) = leb128::get(self.rest)?.ok_or(MALFORMED)?;
            let length = self.next.apply(id, &self.rest[width..]).ok_or(MALFORMED)?;
            self.rest = &self.rest[width + length..];
        }
        Ok(())
    }
}

/// Gives the stamp of a stream's next update, and moves the stream on.
#[inline(always)]
pub fn take_stamp(next: &mut Stamp) -> Stamp {
    let stamp = *next;
    *next = stamp.after(1);
    if stamp.is_present() { stamp } else { Stamp::default() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamps_of_several_publishers_and_absent_ones_are_read_as_they_were_written() {
        let first = Stamp { incarnation: 7, offset: 10, nanos: 1000 };
        let other = Stamp { incarnation: 8, ..first };
        let later = Stamp { nanos: 2000, ..first.after(300) };
        let absent = Stamp::default();
        let stamps = [absent, first, first.after(1), later, absent, absent, other, first];
        let mut writer = StampWriter::default();
        for stamp in stamps {
            writer.put(stamp);
        }
        let mut reader = StampReader::new(writer.as_bytes());
        assert_eq!(stamps.map(|_| reader.take().unwrap()), stamps);
    }

    #[test]
    fn a_bundle_without_stamps_has_absent_ones_and_a_cut_stamp_is_malformed() {
        assert_eq!(StampReader::new(&[]).take(), Ok(Stamp::default()));
        assert!(StampReader::new(&crate::stamp::time_item(1)[..5]).take().is_err());
    }

    #[test]
    fn a_later_connection_replaces_an_earlier_one_across_the_wrap() {
        let (earlier, stranger) = (Feeder(7 << 16 | 0xffff), Feeder(8 << 16));
        assert!(earlier.next().replaces(earlier) && !earlier.replaces(earlier.next()));
        assert!(!earlier.replaces(earlier) && !stranger.replaces(earlier));
    }
}
