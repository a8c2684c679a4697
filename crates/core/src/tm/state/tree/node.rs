//! The nodes of the tree, and the changes that go down through them.

use std::ops::Range;

// Unlike the standard one, this has no weak count, so `make_mut` on each level of a write takes no atomic exchange.
use triomphe::Arc;

use super::heads::{Heads, Keyed, TreeKey};
use crate::{Summary, Version};

/// A node with more pairs is split. Tests want deep trees from few keys.
pub(super) const WIDTH: usize = if cfg!(test) { 4 } else { 64 };
/// How many pairs a full node grows by.
const GROWTH: usize = WIDTH / 4;

/// What a tree maps its keys to.
pub(crate) trait Summarized: Clone {
    /// The version that the value counts with in a [`Summary`].
    fn version(&self) -> Version {
        Version(0)
    }
}

#[derive(Clone)]
pub(super) enum Node<K, V> {
    Leaf(Vec<(K, V)>, Heads),
    /// The first child has no head.
    Branch(Vec<Child<K, V>>, Heads),
}

#[derive(Clone)]
pub(super) struct Child<K, V> {
    /// The child has the keys from this one up to the next child's. The first child has all smaller ones too.
    start: K,
    pub(super) node: Arc<Node<K, V>>,
    summary: Summary,
}

/// The keys from the first bound on that come before the second. `None` is no bound.
pub(super) type Bounds<'a, K> = (Option<&'a K>, Option<&'a K>);

impl<K, V> Keyed<K> for (K, V) {
    fn key(&self) -> &K {
        &self.0
    }
}

impl<K, V> Keyed<K> for Child<K, V> {
    fn key(&self) -> &K {
        &self.start
    }
}

pub(super) fn child_index<K: TreeKey, V>(children: &[Child<K, V>], heads: &Heads, key: &K) -> usize {
    heads.search(&children[1..], key).map_or_else(|place| place, |place| place + 1)
}

/// The places of the pairs that lie within the bounds.
fn places<K: Ord, V>(pairs: &[(K, V)], (start, end): Bounds<'_, K>) -> Range<usize> {
    let place = |bound: &K| pairs.partition_point(|(key, _)| key < bound);
    start.map_or(0, place)..end.map_or(pairs.len(), place)
}

/// The place of each child that may have keys within the bounds, with the bounds that cut through it.
fn children_within<'a, K: TreeKey, V>(
    children: &[Child<K, V>],
    heads: &Heads,
    (start, end): Bounds<'a, K>,
) -> impl DoubleEndedIterator<Item = (usize, Bounds<'a, K>)> + use<'a, K, V> {
    let first = start.map_or(0, |start| child_index(children, heads, start));
    let last = end.map_or(children.len() - 1, |end| child_index(children, heads, end));
    (first..=last)
        .map(move |index| (index, (start.filter(|_| index == first), end.filter(|_| index == last))))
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

fn shrink<T>(pairs: &mut Vec<T>) {
    if pairs.capacity() > 2 * pairs.len() + GROWTH {
        pairs.shrink_to_fit();
    }
}

fn remove_at<T>(pairs: &mut Vec<T>, index: usize) -> T {
    let pair = pairs.remove(index);
    shrink(pairs);
    pair
}

impl<K: TreeKey, V: Summarized> Child<K, V> {
    pub(super) fn new(start: K, node: Arc<Node<K, V>>) -> Self {
        Child { start, summary: node.summary((None, None)), node }
    }

    fn sum_up(&mut self) {
        self.summary = self.node.summary((None, None));
    }

    /// Brings the summary up to date after a value of version `old` has made way for one of version `new`.
    fn handle_change(&mut self, old: Option<Version>, new: Option<Version>) {
        let Summary { count, latest } = self.summary;
        if old == Some(latest) && new.unwrap_or_default() < latest {
            return self.sum_up();
        }
        let count = count + u64::from(new.is_some()) - u64::from(old.is_some());
        self.summary = Summary { count, latest: latest.max(new.unwrap_or_default()) };
    }
}

impl<K: TreeKey, V: Summarized> Node<K, V> {
    fn leaf(pairs: Vec<(K, V)>) -> Arc<Self> {
        let heads = Heads::of(&pairs);
        Arc::new(Node::Leaf(pairs, heads))
    }

    pub(super) fn branch(children: Vec<Child<K, V>>) -> Arc<Self> {
        let heads = Heads::of(&children[1..]);
        Arc::new(Node::Branch(children, heads))
    }

    pub(super) fn first_key(&self) -> Option<&K> {
        match self {
            Node::Leaf(pairs, _) => pairs.first().map(|(key, _)| key),
            Node::Branch(children, _) => children.first()?.node.first_key(),
        }
    }

    pub(super) fn summary(&self, bounds: Bounds<'_, K>) -> Summary {
        match self {
            Node::Leaf(pairs, _) => {
                pairs[places(pairs, bounds)].iter().map(|(_, value)| value.version()).collect()
            }
            Node::Branch(children, _) if children.is_empty() => Summary::default(),
            Node::Branch(children, heads) => {
                let share = |(index, bounds): (usize, _)| match bounds {
                    (None, None) => children[index].summary,
                    _ => children[index].node.summary(bounds),
                };
                children_within(children, heads, bounds).map(share).fold(Summary::default(), Summary::with)
            }
        }
    }

    /// Returns the old value, and the node's new neighbour if it was split.
    pub(super) fn insert(&mut self, key: &K, value: V) -> (Option<V>, Option<Child<K, V>>) {
        match self {
            Node::Leaf(pairs, heads) => match heads.search(pairs, key) {
                Ok(index) => (Some(std::mem::replace(&mut pairs[index].1, value)), None),
                Err(index) => {
                    let upper = insert_at(pairs, index, (key.clone(), value));
                    match upper {
                        Some(_) => *heads = Heads::of(pairs),
                        None => heads.handle_insert(pairs, index),
                    }
                    (None, upper.map(|upper| Child::new(upper[0].0.clone(), Node::leaf(upper))))
                }
            },
            Node::Branch(children, heads) => {
                let (index, version) = (child_index(children, heads, key), value.version());
                let (old, split) = Arc::make_mut(&mut children[index].node).insert(key, value);
                let Some(neighbour) = split else {
                    children[index].handle_change(old.as_ref().map(V::version), Some(version));
                    return (old, None);
                };
                children[index].sum_up();
                let upper = insert_at(children, index + 1, neighbour);
                match upper {
                    Some(_) => *heads = Heads::of(&children[1..]),
                    None => heads.handle_insert(&children[1..], index),
                }
                (old, upper.map(|upper| Child::new(upper[0].start.clone(), Node::branch(upper))))
            }
        }
    }

    pub(super) fn remove(&mut self, key: &K) -> Option<V> {
        match self {
            Node::Leaf(pairs, heads) => {
                let index = heads.search(pairs, key).ok()?;
                heads.handle_removal(index);
                Some(remove_at(pairs, index).1)
            }
            Node::Branch(children, heads) => {
                let index = child_index(children, heads, key);
                let old = Arc::make_mut(&mut children[index].node).remove(key)?;
                children[index].handle_change(Some(old.version()), None);
                if children[index].summary.count == 0 {
                    heads.handle_removal(index.saturating_sub(1));
                    remove_at(children, index);
                }
                Some(old)
            }
        }
    }

    /// Removes the pairs within the bounds. A child that goes as a whole is not copied.
    pub(super) fn remove_range(&mut self, bounds: Bounds<'_, K>) {
        match self {
            Node::Leaf(pairs, heads) => {
                pairs.drain(places(pairs, bounds));
                shrink(pairs);
                *heads = Heads::of(pairs);
            }
            Node::Branch(children, heads) => {
                for (index, bounds) in children_within(children, heads, bounds).rev() {
                    if !matches!(bounds, (None, None)) {
                        Arc::make_mut(&mut children[index].node).remove_range(bounds);
                        children[index].sum_up();
                    }
                    if matches!(bounds, (None, None)) || children[index].summary.count == 0 {
                        heads.handle_removal(index.saturating_sub(1));
                        remove_at(children, index);
                    }
                }
            }
        }
    }

    /// Returns whether all of `node` goes, in which case its parent drops it and it is not copied.
    pub(super) fn remove_front(node: &mut Arc<Self>, goes: &mut impl FnMut(&K, &V) -> bool) -> bool {
        let (count, len) = match &**node {
            Node::Leaf(pairs, _) => {
                (pairs.iter().take_while(|(key, value)| goes(key, value)).count(), pairs.len())
            }
            Node::Branch(..) => (0, usize::MAX),
        };
        count == len
            || match Arc::make_mut(node) {
                Node::Leaf(pairs, heads) => {
                    pairs.drain(..count);
                    *heads = Heads::of(pairs);
                    false
                }
                Node::Branch(children, heads) => {
                    let stays =
                        children.iter_mut().position(|child| !Self::remove_front(&mut child.node, goes));
                    children.drain(..stays.unwrap_or(children.len()));
                    *heads = Heads::of(children.get(1..).unwrap_or_default());
                    children.first_mut().map(Child::sum_up).is_none()
                }
            }
    }
}
