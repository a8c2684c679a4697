//! An ordered map that is cloned in constant time: a B+ tree whose nodes are copied on write.
//!
//! The tree's nodes are vectors with next to no spare room. Trees with nodes of a fixed size leave half of each
//! empty when keys come in order, which they do in every recovery, and retry records always.
//!
//! A branch has the [`Summary`] of each child, so the summary of a range takes logarithmic time.
//!
//! Nodes are never joined, only dropped once they are empty. So the depth follows the most keys that there
//! have been, and the memory follows those that there are.

mod heads;
mod iter;
mod node;
#[cfg(test)]
mod tests;

use std::fmt;
use std::hash::{Hash, Hasher};

use triomphe::Arc;

use self::heads::Heads;
pub(super) use self::heads::TreeKey;
use self::iter::Iter;
pub(super) use self::node::Summarized;
use self::node::{Child, Node, child_index};
use crate::Summary;

#[derive(Clone)]
pub(super) struct Tree<K, V> {
    root: Arc<Node<K, V>>,
    len: usize,
}

impl<K: TreeKey, V: Summarized> Tree<K, V> {
    pub(super) fn get(&self, key: &K) -> Option<&V> {
        let mut node = &*self.root;
        loop {
            match node {
                Node::Branch(children, heads) => node = &children[child_index(children, heads, key)].node,
                Node::Leaf(pairs, heads) => return heads.search(pairs, key).ok().map(|at| &pairs[at].1),
            }
        }
    }

    /// Returns what `key` had before.
    pub(super) fn insert(&mut self, key: &K, value: V) -> Option<V> {
        let (old, split) = Arc::make_mut(&mut self.root).insert(key, value);
        if let Some(upper) = split {
            self.root = Node::branch(vec![Child::new(key.clone(), self.root.clone()), upper]);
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
        Iter::at(&self.root, start)
    }

    /// The pairs before `end`, or else all, greatest first.
    pub(super) fn iter_before(&self, end: Option<&K>) -> Iter<'_, K, V, true> {
        end.map_or_else(|| Iter::new(&self.root), |end| Iter::at(&self.root, end))
    }

    /// The summary of the pairs from `start` on that come before `end`.
    pub(super) fn summary(&self, start: &K, end: Option<&K>) -> Summary {
        self.root.summary((Some(start), end.map(|end| end.max(start))))
    }

    /// Removes the pairs from `start` on that come before `end`.
    pub(super) fn remove_range(&mut self, start: &K, end: Option<&K>) {
        match self.summary(start, end).count as usize {
            0 => {}
            count if count == self.len => *self = Self::default(),
            count => {
                Arc::make_mut(&mut self.root).remove_range((Some(start), end));
                self.len -= count;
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
                Node::Branch(children, _) => nodes.extend(children.iter().map(|child| &child.node)),
                Node::Leaf(pairs, _) => {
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
            Node::Branch(children, heads) => Some(&children[child_index(children, heads, key)].node),
            Node::Leaf(..) => None,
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
                Node::Branch(children, _) => node = &children.last()?.node,
                Node::Leaf(pairs, _) => return pairs.last().map(|(key, _)| key),
            }
        }
    }

    pub(super) fn iter(&self) -> Iter<'_, K, V> {
        Iter::new(&self.root)
    }
}

impl<K, V> Default for Tree<K, V> {
    fn default() -> Self {
        Tree { root: Arc::new(Node::Leaf(Vec::new(), Heads::default())), len: 0 }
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
