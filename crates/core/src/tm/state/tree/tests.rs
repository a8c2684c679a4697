use std::collections::BTreeMap;
use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use super::node::WIDTH;
use super::*;
use crate::{Key, Version};

/// Versions rise and fall as a key is overwritten.
impl Summarized for u64 {
    fn version(&self) -> Version {
        Version(self % 37)
    }
}

impl TreeKey for u64 {}

/// Few letters, among them a zero byte, make keys that are prefixes of each other or alike for more than a head's length.
#[test]
fn abbreviated_keys_are_found_whatever_they_share() {
    for seed in 0..200_u64 {
        let (mut tree, mut model) = (Tree::default(), BTreeMap::new());
        for step in 0..400_u64 {
            let below = |what: u64, bound: u64| FixedState::default().hash_one((seed, step, what)) % bound;
            let part = |what| ["a", "\0", "b", "aaaaaaaaa"][below(what, 2 + seed % 3) as usize];
            let [key, probe] = [10, 20]
                .map(|first| Key::from(String::from_iter((first..first + below(first - 1, 7)).map(part))));
            match below(0, 100) {
                0 => {
                    tree.remove_range(&key, Some(&probe));
                    model.retain(|other: &Key, _| *other < key || *other >= probe);
                }
                1 => {
                    tree.remove_front(|other, _| *other < key);
                    model = model.split_off(&key);
                }
                2..40 => assert_eq!(tree.remove(&key), model.remove(&key), "seed {seed}"),
                _ => assert_eq!(tree.insert(&key, step), model.insert(key, step), "seed {seed}"),
            }
            assert_eq!(tree.get(&probe), model.get(&probe), "seed {seed}");
            assert!(
                tree.iter_from(&probe).map(|(key, value)| (key, value)).eq(model.range(probe.clone()..)),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn it_behaves_as_an_ordered_map_and_clones_stay_as_they_were() {
    for seed in 0..200_u64 {
        let (mut tree, mut model) = (Tree::default(), BTreeMap::new());
        let mut clones = Vec::new();
        for step in 0..600_u64 {
            let below = |what: u8, bound: u64| FixedState::default().hash_one((seed, step, what)) % bound;
            let key = if seed % 3 == 0 { step / 2 + below(0, 9) } else { below(0, 5 + seed) };
            // Growing and shrinking take turns, so that trees get deep and then empty.
            let removals = if step / 150 % 2 == 0 { 20 } else { 80 };
            match below(1, 100) {
                0 => clones.push((tree.clone(), model.clone())),
                1 => {
                    tree.remove_front(|other, _| *other < key);
                    model = model.split_off(&key);
                }
                2 => {
                    let end = Some(below(3, 310)).filter(|end| end % 8 > 0);
                    tree.remove_range(&key, end.as_ref());
                    model.retain(|other, _| *other < key || end.is_some_and(|end| *other >= end));
                }
                kind if kind < removals => assert_eq!(tree.remove(&key), model.remove(&key)),
                _ => assert_eq!(tree.insert(&key, step), model.insert(key, step)),
            }
            let probe = below(2, 310);
            assert_eq!((tree.len(), tree.get(&probe)), (model.len(), model.get(&probe)), "seed {seed}");
            assert!(tree.iter_from(&probe).map(|(key, value)| (key, value)).eq(model.range(probe..)));
            assert!(
                tree.iter_before(Some(&probe))
                    .map(|(key, value)| (key, value))
                    .eq(model.range(..probe).rev())
            );
            let end = Some(below(4, 310)).filter(|end| end % 8 > 0);
            let within = model.range(probe..).take_while(|(key, _)| end.is_none_or(|end| **key < end));
            let summary = within.map(|(_, value)| value.version()).collect();
            assert_eq!(tree.summary(&probe, end.as_ref()), summary, "seed {seed}");
        }
        for (clone, mut old) in clones {
            assert!(clone.iter().copied().eq(old.clone()), "seed {seed}");
            clone.for_each_unshared(&tree, |(key, _), theirs| {
                assert_eq!(theirs.map(|(_, value)| value), model.get(key), "seed {seed}");
                assert!(old.remove(key).is_some(), "seed {seed}");
            });
            assert!(old.iter().all(|(key, value)| model.get(key) == Some(value)), "seed {seed}");
        }
    }
}

#[test]
fn one_write_leaves_one_leaf_unshared() {
    let mut tree = Tree::<u64, u64>::default();
    (0..1000).for_each(|key| _ = tree.insert(&key, 0));
    let (clone, mut unshared) = (tree.clone(), Vec::new());
    tree.insert(&500, 1);
    clone.for_each_unshared(&tree, |(key, _), _| unshared.push(*key));
    assert!(unshared.contains(&500) && unshared.len() <= WIDTH, "{unshared:?}");
}
