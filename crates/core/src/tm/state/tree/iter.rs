//! Walks through the pairs of a tree, in either direction.

use std::slice;

use super::heads::TreeKey;
use super::node::{Child, Node, child_index};

pub(crate) struct Iter<'a, K, V, const IS_REVERSE: bool = false> {
    /// The children still to come, at each level.
    branches: Vec<slice::Iter<'a, Child<K, V>>>,
    leaf: slice::Iter<'a, (K, V)>,
}

impl<'a, K, V, const IS_REVERSE: bool> Iter<'a, K, V, IS_REVERSE> {
    /// All the pairs under `root`.
    pub(super) fn new(root: &'a Node<K, V>) -> Self {
        let mut iter = Iter { branches: Vec::new(), leaf: [].iter() };
        iter.enter(root);
        iter
    }

    /// The pairs from `bound` on, or in reverse those before it.
    pub(super) fn at(mut node: &'a Node<K, V>, bound: &K) -> Self
    where
        K: TreeKey,
    {
        let mut branches = Vec::new();
        loop {
            match node {
                Node::Branch(children, heads) => {
                    let index = child_index(children, heads, bound);
                    branches
                        .push(if IS_REVERSE { &children[..index] } else { &children[index + 1..] }.iter());
                    node = &children[index].node;
                }
                Node::Leaf(pairs, heads) => {
                    let (before, rest) =
                        pairs.split_at(heads.search(pairs, bound).unwrap_or_else(|place| place));
                    return Iter { branches, leaf: if IS_REVERSE { before } else { rest }.iter() };
                }
            }
        }
    }

    fn enter(&mut self, node: &'a Node<K, V>) {
        match node {
            Node::Leaf(pairs, _) => self.leaf = pairs.iter(),
            Node::Branch(children, _) => self.branches.push(children.iter()),
        }
    }

    fn step<T>(items: &mut slice::Iter<'a, T>) -> Option<&'a T> {
        if IS_REVERSE { items.next_back() } else { items.next() }
    }
}

impl<'a, K, V, const IS_REVERSE: bool> Iterator for Iter<'a, K, V, IS_REVERSE> {
    type Item = &'a (K, V);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(pair) = Self::step(&mut self.leaf) {
                return Some(pair);
            }
            match Self::step(self.branches.last_mut()?) {
                Some(child) => self.enter(&child.node),
                None => _ = self.branches.pop(),
            }
        }
    }
}
