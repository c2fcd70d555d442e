//! What publishers did, and whether what a subscriber was told could follow from it.
//!
//! It knows nothing of sessions or routes: only the promises.

use std::collections::BTreeMap;

/// A value names its run of a publisher, and its place among all of that run's changes.
pub type Stamp = (u32, u32);

#[derive(Default)]
pub struct History {
    /// By path and run: each change's number, or `None` where the path was unpublished.
    changes: BTreeMap<(String, u32), Vec<Option<u32>>>,
    pub current: BTreeMap<String, Stamp>,
}

impl History {
    pub fn record(&mut self, path: &str, run: u32, number: Option<u32>) {
        self.changes.entry((path.into(), run)).or_default().push(number);
        _ = match number {
            Some(number) => self.current.insert(path.into(), (run, number)),
            None => self.current.remove(path),
        };
    }
}

#[derive(Default)]
pub struct Witness {
    pub conflates: bool,
    /// An edge keeps order only for each path.
    pub is_behind_an_edge: bool,
    pub view: BTreeMap<String, Stamp>,
    /// By path and run: the index of the latest change seen, and whether nothing has broken the stream since.
    seen: BTreeMap<(String, u32), (usize, bool)>,
    /// By run: the highest number that has come in an unbroken stream.
    latest: BTreeMap<u32, u32>,
    pub updates: u64,
    pub gaps: u64,
}

impl Witness {
    pub fn update(&mut self, history: &History, path: &str, (run, number): Stamp) {
        let key = (path.to_owned(), run);
        let changes = &history.changes[&key];
        let at = changes
            .iter()
            .rposition(|&change| change == Some(number))
            .expect("it was never published");
        match self.seen.insert(key, (at, true)) {
            Some((before, true)) if self.conflates => {
                assert!(at > before, "{path}: change {at} of run {run} came after {before}")
            }
            Some((before, true)) => {
                // While another run's value stands at an edge, this one's unpublishing changes nothing.
                let went_unseen = self.is_behind_an_edge
                    && changes.get(before + 1) == Some(&None)
                    && self.view.get(path).is_some_and(|&(current, _)| current != run);
                assert_eq!(
                    at,
                    before + 1 + usize::from(went_unseen),
                    "{path}: a change of run {run} was lost, repeated or reordered, and no gap was told"
                );
                let earlier = self.latest.insert(run, number).filter(|_| !self.is_behind_an_edge);
                assert!(
                    earlier < Some(number),
                    "{path}: change {number} of run {run} came after {earlier:?} of another path"
                );
            }
            Some((before, false)) => {
                assert!(at >= before, "{path}: after a gap, change {at} is older than {before}")
            }
            None => {}
        }
        self.view.insert(path.into(), (run, number));
        self.updates += 1;
    }

    pub fn gap(&mut self, path: &str) {
        self.seen
            .iter_mut()
            .filter(|((own, _), _)| own == path)
            .for_each(|(_, (_, is_unbroken))| *is_unbroken = false);
        self.view.remove(path);
        self.gaps += 1;
    }

    /// It says that every change has been delivered.
    pub fn unpublished(&mut self, history: &History, path: &str) {
        assert!(self.view.remove(path).is_some(), "{path} was unpublished without having a value");
        for (key, (at, is_unbroken)) in
            self.seen.iter_mut().filter(|((own, _), (_, is_unbroken))| own == path && *is_unbroken)
        {
            assert_eq!(
                history.changes[key].get(*at + 1),
                Some(&None),
                "{path} was said to be unpublished after change {at} of run {}",
                key.1
            );
            *is_unbroken = false;
        }
    }

    /// Once all is quiet, an unbroken stream must have had every change.
    pub fn assert_nothing_is_owed(&self, history: &History) {
        for (key, (at, _)) in self.seen.iter().filter(|(_, (_, is_unbroken))| *is_unbroken) {
            let owed = history.changes[key][at + 1..].iter().flatten().count();
            assert_eq!(owed, 0, "{key:?}: the last changes never came, and no gap was told");
        }
    }
}
