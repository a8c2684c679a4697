//! Keeps new intents away from a transaction that they would starve.
//!
//! A scan, or a transaction of many keys, needs a moment at which none of its keys has an intent. Under a steady
//! load of commits across partitions there may never be one. So once it has been overtaken for a while, its TM asks
//! the whole partition for a *hush*: for a moment, no new attempt gets an intent that writes those keys.
//!
//! Only progress depends on this. A hush ends by itself, and an attempt that it turns away comes again.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::tm::PeerCall;
use crate::tm::context::Context;
use crate::{Key, KeyRange, Transaction};

/// When the hush on each key and range ends. They are those of transactions that waited a moment ago.
#[derive(Clone, Debug, Default)]
pub(in crate::tm) struct Hush {
    keys: BTreeMap<Key, Duration>,
    ranges: BTreeMap<KeyRange, Duration>,
}

impl Hush {
    pub(in crate::tm) fn covers(&self, now: Duration, part: &Transaction) -> bool {
        let is_hushed = |key| {
            let ranges = self.ranges.iter().filter(|(range, _)| range.includes(key)).map(|(_, until)| until);
            ranges.chain(self.keys.get(key)).any(|until| now < *until)
        };
        part.writes.iter().any(|(key, _)| is_hushed(key))
    }

    pub(in crate::tm) fn expire(&mut self, now: Duration) {
        self.keys.retain(|_, until| now < *until);
        self.ranges.retain(|_, until| now < *until);
    }
}

impl Context {
    pub(super) fn call_for_hush(&mut self, starved: &Transaction) {
        let is_due =
            |until: Option<&Duration>| until.is_none_or(|it| *it <= self.now + self.limits.retry / 2);
        let keys = Vec::from_iter(starved.keys().filter(|key| is_due(self.hush.keys.get(*key))).cloned());
        let ranges = Vec::from_iter(starved.ranges().filter(|it| is_due(self.hush.ranges.get(*it))).cloned());
        if !keys.is_empty() || !ranges.is_empty() {
            for tm in self.others() {
                self.call(tm, PeerCall::Hush { keys: keys.clone(), ranges: ranges.clone() });
            }
            self.handle_hush(keys, ranges);
        }
    }

    pub(in crate::tm) fn handle_hush(&mut self, keys: Vec<Key>, ranges: Vec<KeyRange>) {
        let until = self.now + self.stretched(self.limits.retry, self.pace.slowest());
        self.hush.keys.extend(keys.into_iter().map(|key| (key, until)));
        self.hush.ranges.extend(ranges.into_iter().map(|range| (range, until)));
    }
}
