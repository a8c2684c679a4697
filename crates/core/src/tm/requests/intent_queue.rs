//! The requests that wait for an intent to end. They hold no lease while they wait, and so delay no release.

use std::collections::BTreeMap;

use super::request::Request;
use crate::tm::format::Attempt;
use crate::{Key, KeyRange, Transaction};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct IntentQueue {
    /// The requests, by the attempt whose intent they wait for, oldest first.
    requests: BTreeMap<Attempt, Vec<Request>>,
    /// The keys that the requests write, each with an attempt that one of its writers waits for.
    written: BTreeMap<Key, Attempt>,
    /// The ranges that the requests name, each with an attempt that one of those requests waits for.
    ranges: BTreeMap<KeyRange, Attempt>,
}

impl IntentQueue {
    pub(super) fn push(&mut self, attempt: Attempt, request: Request) {
        self.written.extend(request.transaction().writes.iter().map(|(key, _)| (key.clone(), attempt)));
        self.ranges.extend(request.transaction().ranges().map(|range| (range.clone(), attempt)));
        self.requests.entry(attempt).or_default().push(request);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub(super) fn waits_for(&self, attempt: Attempt) -> bool {
        self.requests.contains_key(&attempt)
    }

    /// The attempt that a waiting writer of something that `part` reads is blocked by. Intents for reading are
    /// shared, so new ones have to line up behind that writer, or they could keep it out for ever. New writers line up
    /// behind a waiting range in the same way, since they could otherwise overlap without end.
    pub(super) fn ahead_of(&self, part: &Transaction) -> Option<Attempt> {
        let in_ranges = part.ranges().flat_map(|range| self.written.range(range.clone())).map(|(_, it)| it);
        let ranges =
            self.ranges.iter().filter(|(range, _)| part.writes.iter().any(|(key, _)| range.includes(key)));
        let writers = part.observed_keys().filter_map(|key| self.written.get(key)).chain(in_ranges);
        writers.chain(ranges.map(|(_, attempt)| attempt)).next().copied()
    }

    /// Takes the requests whose intent is gone, in the order in which they first met an intent.
    pub(super) fn take_free(&mut self, is_gone: impl Fn(Attempt) -> bool) -> Vec<Request> {
        let gone = self.requests.extract_if(.., |attempt, _| is_gone(*attempt)).flat_map(|(_, it)| it);
        // Their leases may have moved meanwhile.
        let mut free: Vec<Request> = gone.map(Request::unrouted).collect();
        if !free.is_empty() {
            self.written.retain(|_, attempt| self.requests.contains_key(attempt));
            self.ranges.retain(|_, attempt| self.requests.contains_key(attempt));
        }
        free.sort_by_key(|request| request.blocked_at);
        free
    }

    /// Takes the requests that `matches`, each with the attempt that it waited for.
    pub(super) fn take(&mut self, matches: impl Fn(&Request) -> bool) -> Vec<(Attempt, Request)> {
        let mut taken = Vec::new();
        self.requests.retain(|attempt, requests| {
            taken.extend(requests.extract_if(.., |it| matches(it)).map(|request| (*attempt, request)));
            !requests.is_empty()
        });
        for (key, _) in taken.iter().flat_map(|(_, request)| &request.transaction().writes) {
            self.written.remove(key);
        }
        taken
            .iter()
            .flat_map(|(_, request)| request.transaction().ranges())
            .for_each(|it| _ = self.ranges.remove(it));
        if !taken.is_empty() {
            self.written.retain(|_, attempt| self.requests.contains_key(attempt));
            self.ranges.retain(|_, attempt| self.requests.contains_key(attempt));
        }
        taken
    }
}
