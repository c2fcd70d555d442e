//! Deals publications out to links, in bundles.

use crate::Result;
use crate::route::LinkId;
use smallvec::SmallVec;
use std::ops::Range;
use tautline_protocol::message::edge::Publication;

/// A bundle takes no more once it is this large.
const BUNDLE_BYTES: usize = 32 << 10;

struct Hand {
    to: LinkId,
    copied: Vec<u8>,
    /// What follows `copied`. Neighbours for the same link are copied as one.
    run: Range<usize>,
}

/// The bundles that are being filled.
pub(super) struct Hands<'a> {
    source: &'a [u8],
    /// Where the present publication lies.
    present: Range<usize>,
    hands: SmallVec<[Hand; 4]>,
}

impl Hands<'_> {
    /// Adds the present publication to a link's bundle.
    #[inline]
    pub fn give(&mut self, to: LinkId) {
        let run = self.present.clone();
        let latest = self.hands.iter_mut().rev().find(|hand| hand.to == to);
        match latest.filter(|hand| hand.copied.len() + hand.run.len() < BUNDLE_BYTES) {
            Some(hand) if hand.run.end == run.start => hand.run.end = run.end,
            Some(hand) => {
                hand.copied.extend_from_slice(&self.source[std::mem::replace(&mut hand.run, run)])
            }
            None => self.hands.push(Hand { to, copied: Vec::new(), run }),
        }
    }
}

/// Shows `choose` each publication of `source`. Each link's bundles keep their order.
#[inline]
pub(super) fn deal(
    source: &[u8],
    mut choose: impl FnMut(&Publication<'_>, &mut Hands<'_>) -> Result<()>,
) -> Result<Vec<(LinkId, Vec<u8>)>> {
    let (mut rest, mut hands) = (source, Hands { source, present: 0..0, hands: SmallVec::new() });
    while let Some(publication) = Publication::take(&mut rest)? {
        hands.present = hands.present.end..source.len() - rest.len();
        choose(&publication, &mut hands)?;
    }
    let finish = |Hand { to, mut copied, run }| {
        copied.extend_from_slice(&source[run]);
        (to, copied)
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
        for sequence in 0..5000 {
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
        let bundles = deal(&source, |publication, hands| {
            (0..3)
                .filter(|at| publication.target >> at & 1 == 1)
                .for_each(|at| hands.give(links[at]));
            Ok(())
        })
        .unwrap();
        assert!(bundles.iter().all(|(_, bundle)| bundle.len() < BUNDLE_BYTES + 250));
        for (link, expected) in links.into_iter().zip(expected) {
            let own = bundles.iter().filter(|(to, _)| *to == link).flat_map(|(_, bundle)| bundle);
            assert!(own.eq(&expected));
        }
    }
}
