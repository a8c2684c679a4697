//! Which other clients were served on a call's keys while it waited.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use dadtkv_core::Key;

use crate::calls::{Call, Calls};

/// How many calls on one key are looked at for one wait.
const RIVAL_CALLS: usize = 2000;
/// So many other clients on one key are contention in themselves. Fewer must each have had this many turns during the
/// wait, since the calls that a stalled server has held up also end together.
const MANY: usize = 3;

/// The calls that name each key, in the order of their ends.
pub(crate) struct Contention<'a>(HashMap<&'a Key, Vec<&'a Call>>);

impl<'a> Contention<'a> {
    /// Knows only `keys`.
    pub(crate) fn new(calls: &'a Calls, keys: impl Iterator<Item = &'a Key>) -> Self {
        let mut by_key = HashMap::from_iter(keys.map(|key| (key, Vec::<&Call>::new())));
        for call in calls.scripted() {
            for key in calls.keys_of(call) {
                by_key.get_mut(key).into_iter().for_each(|calls| calls.push(call));
            }
        }
        by_key.values_mut().for_each(|calls| calls.sort_by_key(|call| call.time.end));
        Contention(by_key)
    }

    /// The key among `keys` that the most other clients contended for during `time`, and how many did.
    pub(crate) fn during<'k>(
        &self,
        client: usize,
        keys: &[&'k Key],
        time: &Range<u64>,
    ) -> Option<(&'k Key, usize)> {
        let contended = keys.iter().rev().filter_map(|&key| {
            let calls = self.0.get(key)?;
            let ended = calls[calls.partition_point(|call| call.time.end <= time.start)..].iter();
            let ended = ended.take_while(|call| call.time.end <= time.end).take(RIVAL_CALLS);
            let others = Vec::from_iter(ended.map(|call| call.client).filter(|&other| other != client));
            let count = BTreeSet::from_iter(&others).len();
            (count >= MANY || (count > 0 && others.len() >= MANY * count)).then_some((key, count))
        });
        contended.max_by_key(|&(_, count)| count)
    }
}
