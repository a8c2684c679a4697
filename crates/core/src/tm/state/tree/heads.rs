//! Abbreviated keys, with which a search in a node reads one or two of its keys instead of six.
//!
//! The keys of a large store are not in the processor's cache, and a long key takes a second miss to reach its text.

/// What a tree's keys are.
pub(crate) trait TreeKey: Ord + Clone {
    /// Bytes by which keys sort first, if the key is worth abbreviating.
    fn text(&self) -> Option<&[u8]> {
        None
    }
}

/// For each of a node's keys, the four bytes after the prefix that all of them share. It is empty for keys with no text.
#[derive(Clone, Default)]
pub(super) struct Heads {
    prefix_length: usize,
    heads: Vec<u32>,
}

fn shared_length(one: &[u8], other: &[u8]) -> usize {
    let words = std::iter::zip(one.as_chunks::<8>().0, other.as_chunks::<8>().0);
    let start = 8 * words.take_while(|(one, other)| one == other).count();
    start + std::iter::zip(&one[start..], &other[start..]).take_while(|(one, other)| one == other).count()
}

fn head(text: &[u8], prefix_length: usize) -> u32 {
    let rest = text.get(prefix_length..).unwrap_or_default();
    u32::from_be_bytes(
        rest.first_chunk()
            .copied()
            .unwrap_or_else(|| std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0))),
    )
}

/// An element of a node.
pub(super) trait Keyed<K> {
    fn key(&self) -> &K;
}

impl Heads {
    pub(super) fn of<K: TreeKey>(items: &[impl Keyed<K>]) -> Self {
        let ends =
            items.first().and_then(|it| it.key().text()).zip(items.last().and_then(|it| it.key().text()));
        let Some(prefix_length) = ends.map(|(first, last)| shared_length(first, last)) else {
            return Heads::default();
        };
        let heads = items.iter().map(|it| head(it.key().text().unwrap_or_default(), prefix_length));
        Heads { prefix_length, heads: heads.collect() }
    }

    /// Searches `items`, whose heads these are, as `binary_search` does.
    pub(super) fn search<K: TreeKey>(&self, items: &[impl Keyed<K>], key: &K) -> Result<usize, usize> {
        let Some(text) = key.text().filter(|_| !items.is_empty()) else {
            // Retry records come nearly in order.
            let is_last = items.last().is_none_or(|last| last.key() < key);
            return if is_last { Err(items.len()) } else { items.binary_search_by(|it| it.key().cmp(key)) };
        };
        let wanted = head(text, self.prefix_length);
        // Counting needs no branch, and its loads do not wait for each other.
        let start = self.heads.iter().filter(|head| **head < wanted).count();
        let near = items[start.min(items.len() - 1)].key();
        if shared_length(text, near.text().unwrap_or_default()) < self.prefix_length {
            return Err(if key < near { 0 } else { items.len() });
        }
        let alike = &items[start..][..self.heads[start..].iter().take_while(|head| **head == wanted).count()];
        alike.binary_search_by(|it| it.key().cmp(key)).map(|at| start + at).map_err(|at| start + at)
    }

    /// Takes note that the element at `index` is new in `items`.
    pub(super) fn handle_insert<K: TreeKey>(&mut self, items: &[impl Keyed<K>], index: usize) {
        let text = |index: usize| items[index].key().text();
        let Some(new) = text(index) else { return };
        let is_between = 0 < index && index + 1 < items.len();
        let neighbour = || text(if index == 0 { 1 } else { index - 1 }).unwrap_or_default();
        if is_between || (items.len() > 1 && shared_length(new, neighbour()) >= self.prefix_length) {
            self.heads.reserve_exact(items.len().next_multiple_of(16) - self.heads.len());
            self.heads.insert(index, head(new, self.prefix_length));
        } else {
            *self = Heads::of(items);
        }
    }

    /// Takes note that the element at `index` has gone.
    pub(super) fn handle_removal(&mut self, index: usize) {
        if !self.heads.is_empty() {
            self.heads.remove(index);
        }
    }
}
