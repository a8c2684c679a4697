//! Scans in the lease model, and what must hold of them.
//!
//! A TM takes a range, executes under it and lets go of it within one step, so no state shows it in use.
//! The model therefore notes how things stood at that step, and holds the scan's answer against it.

use std::collections::BTreeMap;

use stateright::Property;

use super::node::{ModelTm, Scanned};
use super::script::{Moment, SCAN, range};
use super::state::{LeaseModel, Size, State};
use crate::lease::Blocker;
use crate::lease::format::{Command, Operation};
use crate::tm::format::Executed;
use crate::{Item, Key, TmId, Version};

pub(super) fn properties(size: Size) -> Vec<Property<LeaseModel>> {
    let scanners = size.scripts.iter().filter(|script| script.contains(&SCAN)).count();
    if scanners == 0 {
        return Vec::new();
    }
    let always = Property::<LeaseModel>::always;
    let mut properties = vec![
        always("a scan executes under a granted range, in which no other log can use a key", |_, state| {
            state.scans.values().all(|moment| moment.was_granted && !moment.had_conflict)
        }),
        always("no other log can use a key in a granted range", |_, state| {
            state.granted_ranges().all(|tm| !state.keys_of_others(tm).any(|key| range().includes(key)))
        }),
        always("a scan finds every earlier write in its range", |_, state| {
            state.answers().all(|scan| state.scans.get(&scan.id).is_some_and(|then| then.items == scan.items))
        }),
        always("a scan finds just the writes up to its `as_of`", |_, state| {
            state.answers().all(|scan| state.items_in_range(scan.as_of) == scan.items)
        }),
    ];
    let mut sometimes = |is_in_reach: bool, name, condition| {
        properties.extend(is_in_reach.then(|| Property::<LeaseModel>::sometimes(name, condition)));
    };
    sometimes(true, "a scan finds another TM's write", |_, state| {
        state.answers().any(|scan| scan.items.iter().any(|(_, item)| item.writer.client != scan.id.client))
    });
    let writes_first = size.scripts.iter().any(|script| script.starts_with(&["a", SCAN]));
    sometimes(!writes_first, "a key appears in a range that was scanned", |_, state| {
        state.answers().any(|scan| scan.items.len() < state.items_in_range(Version(u64::MAX)).len())
    });
    sometimes(true, "a scan waits for the holder of a key", |_, state| {
        state.lms.table.requests().any(|(tm, keys)| {
            keys.is_empty() && state.lms.table.holder(range().start()).is_some_and(|holder| holder != tm)
        })
    });
    sometimes(true, "a writer waits for a range", |_, state| {
        let waits = || state.views.iter().flat_map(|sent| &sent.1.waits);
        state.lms.table.requests().any(|(_, keys)| !keys.is_empty())
            && state.granted_ranges().any(|tm| waits().any(|wait| wait.blockers == [Blocker::Holder(tm)]))
    });
    sometimes(true, "another log can use a key outside a granted range", |_, state| {
        state.granted_ranges().any(|tm| state.keys_of_others(tm).next().is_some())
    });
    sometimes(scanners > 1, "two logs have the range at once", |_, state| state.granted_ranges().count() > 1);
    sometimes(writes_first, "a scan finds a write of its own log that is not committed", |_, state| {
        state.nodes.iter().any(|node| {
            let mut moments = node.scanning.iter().filter_map(|id| state.scans.get(id));
            state.decided_length(node) < state.live_length(node)
                && moments
                    .any(|then| then.items.iter().any(|(_, it)| it.writer.client == u64::from(node.me().0)))
        })
    });
    sometimes(size.seals > 0, "a sealed TM scans while another can use a key in the range", |_, state| {
        state.nodes.iter().any(|node| {
            node.scanning.iter().any(|id| !state.scans.contains_key(id))
                && state.keys_of_others(node.me()).any(|key| range().includes(key))
        })
    });
    properties
}

impl State {
    /// Notes the scans that a TM executed in its step from `before` to `after`, which led to this state.
    pub(super) fn note_scans(&mut self, before: &ModelTm, after: &ModelTm) {
        for id in after.scanning.iter().filter(|id| !before.scanning.contains(id)) {
            self.scans.remove(id);
            if self.is_unsealed(after) {
                let was_granted = self.granted_ranges().any(|tm| tm == after.me());
                let had_conflict = self.keys_of_others(after.me()).any(|key| range().includes(key));
                let items = self.items_in_range(Version(u64::MAX));
                self.scans.insert(*id, Moment { was_granted, had_conflict, items });
            }
        }
    }

    /// The TM of each grant of the range that the table has neither got back nor ended by a seal.
    pub(super) fn granted_ranges(&self) -> impl Iterator<Item = TmId> {
        let taken = || {
            self.commands.iter().filter_map(|command| match &**command {
                Command::Operate { log, sequence, operation } if self.lms.open_log(log.tm) == Some(*log) => {
                    self.lms.settles(command).then_some((log.tm, *sequence, operation))
                }
                _ => None,
            })
        };
        taken().filter_map(move |(tm, request, operation)| {
            let is_release =
                |operation: &Operation| matches!(operation, Operation::ReleaseRanges { grant, .. } if *grant == request);
            let is_granted = matches!(operation, Operation::RequestWithRanges(..))
                && !taken().any(|(other, _, operation)| other == tm && is_release(operation))
                && self.lms.table.view(tm).waits.iter().all(|wait| wait.request != request);
            is_granted.then_some(tm)
        })
    }

    fn keys_of_others(&self, tm: TmId) -> impl Iterator<Item = &Key> {
        self.usable_leases().filter(move |(node, _)| node.me() != tm).map(|(_, key)| key)
    }

    fn answers(&self) -> impl Iterator<Item = &Scanned> {
        self.nodes.iter().flat_map(|node| &node.scanned)
    }

    /// What the writes with versions up to `as_of` leave in the range, less those that a seal has dropped.
    fn items_in_range(&self, as_of: Version) -> Vec<(Key, Item)> {
        let mut writes: Vec<_> = self
            .live_transactions()
            .filter_map(Executed::committed)
            .flat_map(|it| it.items().map(move |(key, item)| (key, it.version, item)))
            .collect();
        writes.retain(|(key, version, _)| range().includes(key) && *version <= as_of);
        writes.sort_by_key(|(_, version, _)| *version);
        let mut latest = BTreeMap::new();
        latest.extend(writes.into_iter().map(|(key, _, item)| (key, item)));
        latest.into_iter().filter_map(|(key, item)| Some((key.clone(), item?))).collect()
    }
}
