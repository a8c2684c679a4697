//! An ordered map that is cloned in constant time: a B+ tree whose nodes are copied on write.
//!
//! The tree's nodes are vectors with next to no spare room. Trees with nodes of a fixed size leave half of each
//! empty when keys come in order, which they do in every recovery, and retry records always.
//!
//! Nodes are never joined, only dropped once they are empty. So the depth follows the most keys that there
//! have been, and the memory follows those that there are.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::slice;
use std::sync::Arc;

/// A node with more pairs is split. Tests want deep trees from few keys.
const WIDTH: usize = if cfg!(test) { 4 } else { 64 };
/// How many pairs a full node grows by.
const GROWTH: usize = WIDTH / 4;

#[derive(Clone)]
pub(super) struct Tree<K, V> {
    root: Arc<Node<K, V>>,
    len: usize,
}

#[derive(Clone)]
enum Node<K, V> {
    Leaf(Vec<(K, V)>),
    /// Each child has the keys from its own up to the next child's. The first has all smaller ones too.
    Branch(Vec<Child<K, V>>),
}

type Child<K, V> = (K, Arc<Node<K, V>>);

fn child_index<K: Ord, V>(children: &[Child<K, V>], key: &K) -> usize {
    match children.last() {
        // Retry records come nearly in order.
        Some((start, _)) if start <= key => children.len() - 1,
        _ => children[1..].partition_point(|(start, _)| start <= key),
    }
}

/// Inserts `pair`, and returns the upper half if that was one too many.
fn insert_at<T>(pairs: &mut Vec<T>, index: usize, pair: T) -> Option<Vec<T>> {
    if pairs.len() == pairs.capacity() {
        pairs.reserve_exact(GROWTH.min(WIDTH + 1 - pairs.len()));
    }
    pairs.insert(index, pair);
    (pairs.len() > WIDTH).then(|| {
        let mut upper = Vec::with_capacity(WIDTH / 2 + GROWTH);
        upper.extend(pairs.drain(WIDTH / 2..));
        // An allocator may not take memory back from a block that merely shrinks.
        let mut lower = Vec::with_capacity(pairs.len());
        lower.append(pairs);
        *pairs = lower;
        upper
    })
}

fn remove_at<T>(pairs: &mut Vec<T>, index: usize) -> T {
    let pair = pairs.remove(index);
    if pairs.capacity() > 2 * pairs.len() + GROWTH {
        pairs.shrink_to_fit();
    }
    pair
}

impl<K: Ord + Clone, V: Clone> Node<K, V> {
    fn is_empty(&self) -> bool {
        match self {
            Node::Leaf(pairs) => pairs.is_empty(),
            Node::Branch(children) => children.is_empty(),
        }
    }

    fn first_key(&self) -> Option<&K> {
        match self {
            Node::Leaf(pairs) => pairs.first().map(|(key, _)| key),
            Node::Branch(children) => children.first()?.1.first_key(),
        }
    }

    /// Returns the old value, and the node's new neighbour if it was split.
    fn insert(&mut self, key: &K, value: V) -> (Option<V>, Option<Child<K, V>>) {
        match self {
            Node::Leaf(pairs) => match pairs.binary_search_by(|(other, _)| other.cmp(key)) {
                Ok(index) => (Some(std::mem::replace(&mut pairs[index].1, value)), None),
                Err(index) => {
                    let upper = insert_at(pairs, index, (key.clone(), value));
                    (None, upper.map(|upper| (upper[0].0.clone(), Arc::new(Node::Leaf(upper)))))
                }
            },
            Node::Branch(children) => {
                let index = child_index(children, key);
                let (old, split) = Arc::make_mut(&mut children[index].1).insert(key, value);
                let upper = split.and_then(|child| insert_at(children, index + 1, child));
                (old, upper.map(|upper| (upper[0].0.clone(), Arc::new(Node::Branch(upper)))))
            }
        }
    }

    fn remove(&mut self, key: &K) -> Option<V> {
        match self {
            Node::Leaf(pairs) => {
                let index = pairs.binary_search_by(|(other, _)| other.cmp(key)).ok()?;
                Some(remove_at(pairs, index).1)
            }
            Node::Branch(children) => {
                let index = child_index(children, key);
                let old = Arc::make_mut(&mut children[index].1).remove(key);
                if children[index].1.is_empty() {
                    remove_at(children, index);
                }
                old
            }
        }
    }

    /// Returns whether all of `node` goes, in which case its parent drops it and it is not copied.
    fn remove_front(node: &mut Arc<Self>, goes: &mut impl FnMut(&K, &V) -> bool) -> bool {
        let (count, len) = match &**node {
            Node::Leaf(pairs) => {
                (pairs.iter().take_while(|(key, value)| goes(key, value)).count(), pairs.len())
            }
            Node::Branch(_) => (0, usize::MAX),
        };
        count == len
            || match Arc::make_mut(node) {
                Node::Leaf(pairs) => {
                    pairs.drain(..count);
                    false
                }
                Node::Branch(children) => {
                    let stays = children.iter_mut().position(|(_, child)| !Self::remove_front(child, goes));
                    children.drain(..stays.unwrap_or(children.len()));
                    children.is_empty()
                }
            }
    }
}

impl<K: Ord + Clone, V: Clone> Tree<K, V> {
    pub(super) fn get(&self, key: &K) -> Option<&V> {
        let mut node = &*self.root;
        loop {
            match node {
                Node::Branch(children) => node = &children[child_index(children, key)].1,
                Node::Leaf(pairs) => {
                    return pairs.binary_search_by(|(other, _)| other.cmp(key)).ok().map(|at| &pairs[at].1);
                }
            }
        }
    }

    /// Returns what `key` had before.
    pub(super) fn insert(&mut self, key: &K, value: V) -> Option<V> {
        let (old, split) = Arc::make_mut(&mut self.root).insert(key, value);
        if let Some(upper) = split {
            self.root = Arc::new(Node::Branch(vec![(key.clone(), self.root.clone()), upper]));
        }
        self.len += usize::from(old.is_none());
        old
    }

    pub(super) fn remove(&mut self, key: &K) -> Option<V> {
        let old = Arc::make_mut(&mut self.root).remove(key)?;
        self.len -= 1;
        if self.len == 0 {
            *self = Self::default();
        }
        Some(old)
    }

    /// Removes pairs, smallest first, for as long as `goes` says so.
    pub(super) fn remove_front(&mut self, mut goes: impl FnMut(&K, &V) -> bool) {
        let mut count = 0;
        let mut counting = |key: &K, value: &V| {
            let does_go = goes(key, value);
            count += usize::from(does_go);
            does_go
        };
        match Node::remove_front(&mut self.root, &mut counting) {
            true => *self = Self::default(),
            false => self.len -= count,
        }
    }

    /// The pairs from `start` on, in order.
    pub(super) fn iter_from(&self, start: &K) -> Iter<'_, K, V> {
        let (mut node, mut branches) = (&*self.root, Vec::new());
        loop {
            match node {
                Node::Branch(children) => {
                    let index = child_index(children, start);
                    branches.push(children[index + 1..].iter());
                    node = &children[index].1;
                }
                Node::Leaf(pairs) => {
                    let leaf = pairs[pairs.partition_point(|(key, _)| key < start)..].iter();
                    return Iter { branches, leaf };
                }
            }
        }
    }

    /// Visits the pairs of the leaves that `other` does not share, each with the pair that `other` has for its key.
    /// The time is in proportion to what has changed since one tree was a clone of the other.
    pub(super) fn for_each_unshared(&self, other: &Self, mut visit: impl FnMut(&(K, V), Option<&(K, V)>)) {
        let mut nodes = vec![&self.root];
        while let Some(node) = nodes.pop() {
            let Some(first) = node.first_key().filter(|first| !other.has_node(node, first)) else { continue };
            match &**node {
                Node::Branch(children) => nodes.extend(children.iter().map(|(_, child)| child)),
                Node::Leaf(pairs) => {
                    let mut theirs = other.iter_from(first).peekable();
                    for pair in pairs {
                        while theirs.next_if(|(key, _)| *key < pair.0).is_some() {}
                        visit(pair, theirs.next_if(|(key, _)| *key == pair.0));
                    }
                }
            }
        }
    }

    /// Whether this tree has the very node `wanted`, which has `key`.
    fn has_node(&self, wanted: &Arc<Node<K, V>>, key: &K) -> bool {
        let mut path = std::iter::successors(Some(&self.root), |&node| match &**node {
            Node::Branch(children) => Some(&children[child_index(children, key)].1),
            Node::Leaf(_) => None,
        });
        path.any(|node| Arc::ptr_eq(node, wanted))
    }
}

impl<K, V> Tree<K, V> {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn last_key(&self) -> Option<&K> {
        let mut node = &*self.root;
        loop {
            match node {
                Node::Branch(children) => node = &children.last()?.1,
                Node::Leaf(pairs) => return pairs.last().map(|(key, _)| key),
            }
        }
    }

    pub(super) fn iter(&self) -> Iter<'_, K, V> {
        let mut iter = Iter { branches: Vec::new(), leaf: [].iter() };
        iter.enter(&self.root);
        iter
    }
}

pub(super) struct Iter<'a, K, V> {
    /// The children still to come, at each level.
    branches: Vec<slice::Iter<'a, Child<K, V>>>,
    leaf: slice::Iter<'a, (K, V)>,
}

impl<'a, K, V> Iter<'a, K, V> {
    fn enter(&mut self, node: &'a Node<K, V>) {
        match node {
            Node::Leaf(pairs) => self.leaf = pairs.iter(),
            Node::Branch(children) => self.branches.push(children.iter()),
        }
    }
}

impl<'a, K, V> Iterator for Iter<'a, K, V> {
    type Item = &'a (K, V);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(pair) = self.leaf.next() {
                return Some(pair);
            }
            match self.branches.last_mut()?.next() {
                Some((_, child)) => self.enter(child),
                None => _ = self.branches.pop(),
            }
        }
    }
}

impl<K, V> Default for Tree<K, V> {
    fn default() -> Self {
        Tree { root: Arc::new(Node::Leaf(Vec::new())), len: 0 }
    }
}

// Trees with the same pairs may differ in shape, so trees are compared by their pairs alone.

impl<K: PartialEq, V: PartialEq> PartialEq for Tree<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl<K: Eq, V: Eq> Eq for Tree<K, V> {}

impl<K: Hash, V: Hash> Hash for Tree<K, V> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.len.hash(hasher);
        self.iter().for_each(|pair| pair.hash(hasher));
    }
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for Tree<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter().map(|(key, value)| (key, value))).finish()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::hash::BuildHasher;

    use foldhash::quality::FixedState;

    use super::*;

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
                    kind if kind < removals => assert_eq!(tree.remove(&key), model.remove(&key)),
                    _ => assert_eq!(tree.insert(&key, step), model.insert(key, step)),
                }
                let probe = below(2, 310);
                assert_eq!((tree.len(), tree.get(&probe)), (model.len(), model.get(&probe)), "seed {seed}");
                assert!(tree.iter_from(&probe).map(|(key, value)| (key, value)).eq(model.range(probe..)));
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
        let mut tree = Tree::default();
        (0..1000).for_each(|key| _ = tree.insert(&key, 0));
        let (clone, mut unshared) = (tree.clone(), Vec::new());
        tree.insert(&500, 1);
        clone.for_each_unshared(&tree, |(key, _), _| unshared.push(*key));
        assert!(unshared.contains(&500) && unshared.len() <= WIDTH, "{unshared:?}");
    }
}
