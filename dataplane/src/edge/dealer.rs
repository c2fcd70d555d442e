//! Deals publications out to links, in bundles.

use crate::Result;
use crate::route::LinkId;
use smallvec::SmallVec;
use std::ops::Range;
use tautline_protocol::message::edge::{Bundle, Publication, StampReader, StampWriter};
use tautline_protocol::stamp::Stamp;

/// A bundle takes no more once it is this large.
const BUNDLE_BYTES: usize = 32 << 10;

struct Hand {
    to: LinkId,
    copied: Vec<u8>,
    /// What follows `copied`. Neighbours for the same link are copied as one.
    run: Range<usize>,
    stamps: StampWriter,
}

/// The bundles that are being filled.
pub(super) struct Hands<'a> {
    source: &'a [u8],
    /// Where the present publication lies.
    present: Range<usize>,
    /// The present publication's.
    stamp: Stamp,
    hands: SmallVec<[Hand; 4]>,
}

impl Hands<'_> {
    /// Adds the present publication to a link's bundle.
    #[inline(always)]
    pub fn give(&mut self, to: LinkId) {
        let run = self.present.clone();
        let latest = self.hands.iter_mut().rev().find(|hand| hand.to == to);
        let Some(hand) = latest.filter(|hand| hand.copied.len() + hand.run.len() < BUNDLE_BYTES)
        else {
            let mut stamps = StampWriter::default();
            stamps.put(self.stamp);
            self.hands.push(Hand { to, copied: Vec::new(), run, stamps });
            return;
        };
        hand.stamps.put(self.stamp);
        if hand.run.end == run.start {
            hand.run.end = run.end;
        } else {
            let finished = std::mem::replace(&mut hand.run, run);
            hand.copied.extend_from_slice(&self.source[finished]);
        }
    }
}

/// Shows `choose` each publication of `source`. Each link's bundles keep their order. The caller
/// gives them their numbers and their origin.
#[inline]
pub(super) fn deal(
    source: &[u8],
    stamps: &[u8],
    mut choose: impl FnMut(&Publication<'_>, &mut Hands<'_>) -> Result<()>,
) -> Result<Vec<(LinkId, Bundle)>> {
    let mut rest = source;
    let mut stamps = StampReader::new(stamps);
    let mut hands =
        Hands { source, present: 0..0, stamp: Stamp::default(), hands: SmallVec::new() };
    while let Some(publication) = Publication::take(&mut rest)? {
        hands.present = hands.present.end..source.len() - rest.len();
        hands.stamp = stamps.take()?;
        choose(&publication, &mut hands)?;
    }
    let finish = |Hand { to, mut copied, run, stamps }| {
        copied.extend_from_slice(&source[run]);
        (to, Bundle { publications: copied, stamps: stamps.into_bytes(), ..Bundle::default() })
    };
    Ok(hands.hands.into_iter().map(finish).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use tautline_protocol::message::edge::Happening;

    #[test]
    fn each_link_gets_its_own_publications_in_order_and_in_bounded_bundles() {
        let mut links = slotmap::SlotMap::<LinkId, ()>::with_key();
        let (links, mut random) = ([(); 3].map(|()| links.insert(())), fastrand::Rng::with_seed(1));
        let (mut source, mut expected, mut target) = (Vec::new(), [const { Vec::new() }; 3], 0);
        let stamp_of = |sequence| Stamp { incarnation: 1, offset: sequence, nanos: sequence / 9 };
        let mut stamps = StampWriter::default();
        for sequence in 0..5000 {
            stamps.put(stamp_of(sequence));
            // Here `target` has a bit for each link, and stays the same for a few publications.
            target = if random.u8(..4) == 0 { random.u64(..8) } else { target };
            let publication = Publication {
                happening: Happening::Value,
                sequence,
                previous: 0,
                feeder: Default::default(),
                target,
                address: b"/a",
                value: &[7; 200][..random.usize(..200)],
            };
            publication.put(&mut source);
            (0..3)
                .filter(|at| target >> at & 1 == 1)
                .for_each(|at| publication.put(&mut expected[at]));
        }
        let bundles = deal(&source, stamps.as_bytes(), |publication, hands| {
            (0..3)
                .filter(|at| publication.target >> at & 1 == 1)
                .for_each(|at| hands.give(links[at]));
            Ok(())
        })
        .unwrap();
        assert!(bundles.iter().all(|(_, bundle)| bundle.publications.len() < BUNDLE_BYTES + 250));
        for (_, bundle) in &bundles {
            let mut rest = &bundle.publications[..];
            let mut stamps = StampReader::new(&bundle.stamps);
            while let Some(publication) = Publication::take(&mut rest).unwrap() {
                assert_eq!(stamps.take(), Ok(stamp_of(publication.sequence)));
            }
        }
        for (link, expected) in links.into_iter().zip(expected) {
            let own = bundles
                .iter()
                .filter(|(to, _)| *to == link)
                .flat_map(|(_, bundle)| &bundle.publications);
            assert!(own.eq(&expected));
        }
    }
}
