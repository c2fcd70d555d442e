use crate::seeded;
use proptest::prelude::*;
use std::collections::{BTreeMap, BTreeSet};
use tautline_protocol::path_map::{PathMap, Then, Walk};
use tautline_protocol::pattern::Pattern;
use tautline_protocol::pattern_map::PatternMap;
use tautline_protocol::sets::{SetId, Sets};

// `-` sorts before `/` and `0` just after it, which is where an ordered walk can go wrong.
const PATH: &str = "(/(a|a-|a0|b|ab|é|c|d)){1,4}";
const PATTERN: &str = "(/(a|a-|a0|b|\\*|\\*)){1,3}(/\\*\\*)?";

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, ..seeded() })]

    #[test]
    fn a_path_map_of_long_similar_keys_grows_and_empties(seed: u32, prefix in "(/[ab]{1,9}){0,3}") {
        let key = |n: u32| format!("{prefix}/{}/x{}", n % 3, n.wrapping_mul(seed | 1) % 100_000);
        let (mut map, mut model) = (PathMap::default(), std::collections::BTreeMap::new());
        for (round, keep) in [(0, true), (0, false), (1, true)] {
            for n in round * 300..round * 300 + 600 {
                map.update(&key(n), |_| keep.then_some(n));
                _ = if keep { model.insert(key(n), n) } else { model.remove(&key(n)) };
            }
            prop_assert!(map.from("").eq(model.iter().map(|(key, &n)| (key.as_str(), n))));
            prop_assert!((0..900).all(|n| map.get(&key(n)) == model.get(&key(n)).copied()));
        }
    }

    #[test]
    fn a_path_map_and_its_walks_agree_with_a_plain_map(
        changes in prop::collection::vec((PATH, prop::option::weighted(0.7, any::<u32>())), 0..900),
        patterns in prop::collection::vec(PATTERN, 12),
        budget in 1..9usize,
    ) {
        let (mut map, mut model) = (PathMap::default(), BTreeMap::new());
        for (path, value) in &changes {
            prop_assert_eq!(map.get(path), model.get(path.as_str()).copied());
            map.update(path, |_| *value);
            match value {
                Some(value) => model.insert(path.as_str(), *value),
                None => model.remove(path.as_str()),
            };
        }
        prop_assert_eq!(&map.from("").collect::<BTreeMap<_, _>>(), &model);
        for pattern in patterns.iter().map(|text| Pattern::new(text).unwrap()) {
            let (mut walk, mut found) = (Walk::new(&pattern), Vec::new());
            while !walk.is_done() {
                walk.advance(&map, budget, |path, value| {
                    found.push(path.to_owned());
                    if value % 3 == 0 { Then::Pause } else { Then::Continue }
                });
            }
            let expected: Vec<_> = model.keys().copied().filter(|path| pattern.matches(path)).collect();
            prop_assert_eq!(found, expected);
        }
        model.keys().for_each(|path| map.update(path, |_| None));
        prop_assert!(map.is_empty() && map.from("").next().is_none());
    }

    #[test]
    fn a_pattern_map_finds_exactly_the_matching_patterns(
        changes in prop::collection::vec((PATTERN, any::<bool>()), 0..80),
        paths in prop::collection::vec(PATH, 30),
    ) {
        let (mut map, mut model) = (PatternMap::default(), BTreeSet::new());
        for (text, add) in changes {
            let pattern = Pattern::new(&text).unwrap();
            if add {
                map.get_or_insert_with(&pattern, || pattern.clone());
                model.insert(pattern);
            } else {
                prop_assert_eq!(map.remove(&pattern), model.take(&pattern));
            }
        }
        for path in paths {
            let mut found = Vec::new();
            map.matching(&path, |pattern| found.push(pattern));
            found.sort();
            prop_assert_eq!(map.covers(&path), !found.is_empty());
            prop_assert_eq!(found, model.iter().filter(|p| p.matches(&path)).collect::<Vec<_>>());
        }
    }

    #[test]
    fn equal_sets_share_an_id(changes in prop::collection::vec((0..4usize, 0..3u8, any::<bool>()), 0..200)) {
        let (mut sets, mut ids) = (Sets::default(), [SetId::EMPTY; 4]);
        let mut model: [BTreeSet<u8>; 4] = Default::default();
        for (holder, member, present) in changes {
            ids[holder] = match present || holder % 2 == 0 {
                true => sets.toggle(ids[holder], member, present),
                false => sets.retain(ids[holder], |&other| other != member),
            };
            if present { model[holder].insert(member) } else { model[holder].remove(&member) };
            for other in 0..4 {
                prop_assert!(sets.members(ids[other]).iter().eq(&model[other]));
                prop_assert_eq!(ids[other] == ids[holder], model[other] == model[holder]);
            }
        }
    }
}
