//! What must hold in every state of the lease model, and what must happen in some, lest that be vacuous.

use std::sync::LazyLock;

use stateright::{Model, Property};

use super::node::ModelTm;
use super::script::{CLEAR, SCAN, range};
use super::state::{LeaseModel, Size, State};
use super::{range_leases, scans};
use crate::lease::Sequence;
use crate::lease::format::{Command, Operation};
use crate::tm::format::{Entry, Executed};
use crate::{Generation, Key, Outcome, TmId};

static KEYS: LazyLock<[Key; 2]> = LazyLock::new(|| ["a".into(), "b".into()]);

pub(super) fn at(size: Size) -> Vec<Property<LeaseModel>> {
    let always = Property::<LeaseModel>::always;
    let mut properties = vec![
        // The table has one holder for a key, so this rules out two usable leases as well.
        always("a usable lease is one that the table has granted", |_, state| {
            state.usable_leases().all(|(node, key)| state.lms.table.holder(key) == Some(node.me()))
        }),
        always("a holder has applied every write of the key by other TMs", |_, state| {
            state.usable_leases().all(|(node, key)| {
                state.live_entries().all(|(tm, length, entry)| {
                    tm == node.me()
                        || length <= node.tm.store().applied().get(tm).length
                        || !entry.transactions.iter().any(|executed| executed.writes_key(key))
                })
            })
        }),
        // A lease can come, be used and go within one step, where only its entry tells of it.
        always("no two transactions overwrite the same write", |_, state| {
            let mut overwritten = Vec::new();
            for executed @ Executed { writes, .. } in state.live_transactions() {
                let Outcome::Committed { reads, .. } = &*executed.outcome() else { return false };
                let versions = reads.iter().map(|item| item.as_ref().map(|item| item.version));
                overwritten.extend(writes.iter().map(|(key, _)| key).zip(versions));
            }
            // A key is absent at first, and again after each range delete.
            let clears = state.live_transactions().filter(|it| it.range_deletes.is_some()).count();
            overwritten.iter().all(|write @ (key, version)| {
                let repeats = if version.is_none() && range().includes(key) { clears } else { 0 };
                overwritten.iter().filter(|other| *other == write).count() <= 1 + repeats
            })
        }),
        always("a transaction takes effect once", |_, state| {
            let count = |id| state.live_transactions().filter(|other| other.id == id).count();
            state.live_transactions().all(|executed| count(executed.id) == 1)
        }),
        // No step can be undone, so deliveries run out, and this says that they leave nobody waiting.
        always("no deadlock", |model, state| {
            let is_answered = |node: &ModelTm| node.committed + node.turned_away == node.submitted;
            (state.nodes.iter().all(|node| is_answered(node))
                && state.lms.table.requests().next().is_none()
                && state.granted_ranges().next().is_none())
                || state.deliveries().any(|action| model.next_state(state, action).is_some())
        }),
    ];
    let mut sometimes = |is_in_reach: bool, name, condition| {
        properties.extend(is_in_reach.then(|| Property::<LeaseModel>::sometimes(name, condition)));
    };
    sometimes(true, "every transaction commits", |model, state| {
        state.nodes.iter().zip(model.size.scripts).all(|(node, script)| node.committed == script.len())
    });
    sometimes(true, "a key is recalled", |_, state| {
        state.views.iter().any(|sent| !sent.1.recalls.is_empty())
    });
    let can_cross = size.seals + size.give_ups + size.evictions > 0;
    let asks_twice = size
        .scripts
        .iter()
        .any(|script| script.iter().filter(|keys| ![SCAN, CLEAR].contains(keys)).count() > 1);
    sometimes(can_cross && asks_twice, "a release crosses a newer grant", |_, state| {
        state.commands.iter().filter(|command| !state.lms.settles(command)).any(|command| {
            let Command::Operate { log, operation: Operation::Release { keys, .. }, .. } = &**command else {
                return false;
            };
            let is_outdated = |(key, grant): &(Key, Sequence)| {
                state.lms.table.grant(key).is_some_and(|(tm, latest)| tm == log.tm && latest > *grant)
            };
            keys.iter().any(is_outdated)
        })
    });
    sometimes(size.seals > 0, "a sealed TM still uses a key that another holds", |_, state| {
        state.usable_leases().any(|(holder, key)| {
            state
                .nodes
                .iter()
                .any(|node| node.me() != holder.me() && node.tm.leases().any(|held| held == key))
        })
    });
    sometimes(size.seals > 0, "a seal drops an entry", |_, state| {
        state.nodes.iter().any(|node| state.live_length(node) < node.own_copy().length())
    });
    sometimes(size.seals > 0, "a reopened log commits", |_, state| {
        state.nodes.iter().any(|node| node.own_copy().decided().generation > Generation(1))
    });
    sometimes(size.give_ups > 0, "a grant is given up", |_, state| {
        state.nodes.iter().any(|node| node.turned_away > 0)
    });
    properties.extend(scans::properties(size));
    properties.extend(range_leases::properties(size));
    properties
}

impl State {
    /// The leases that TMs would execute under, alone or within a range, in logs that are not sealed.
    pub(super) fn usable_leases(&self) -> impl Iterator<Item = (&ModelTm, &Key)> {
        let unsealed = self.nodes.iter().filter(|node| self.is_unsealed(node));
        unsealed.flat_map(|node| {
            let may_use = |key: &&Key| node.tm.own.as_ref().is_some_and(|own| own.holder.has_key(key));
            KEYS.iter().filter(may_use).map(move |key| (&**node, key))
        })
    }

    /// The entries that no seal has dropped, each with its writer and its length.
    fn live_entries(&self) -> impl Iterator<Item = (TmId, u64, &Entry)> {
        self.nodes.iter().flat_map(|node| {
            (1..=self.live_length(node))
                .map(move |length| (node.me(), length, &**node.own_copy().entry(length)))
        })
    }

    pub(super) fn live_transactions(&self) -> impl Iterator<Item = &Executed> {
        self.live_entries().flat_map(|(.., entry)| &entry.transactions)
    }
}
