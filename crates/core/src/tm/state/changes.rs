//! The stream of committed changes: what applying an entry, or installing a checkpoint, did to a store.

use std::sync::Arc;

use crate::tm::format::{ChangeRecord, Committed, Entry, Intent, Logged};
use crate::{Key, TmId, Version};

/// One step of a store from a frontier to a later one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Applied {
    /// The store applied one entry.
    Entry(Changes),
    /// The store took a peer's checkpoint. It has skipped entries, so what they changed is unknown.
    Reset,
}

/// The committed changes of one entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Changes {
    /// The TM whose log has the entry.
    pub(crate) writer: TmId,
    /// The length of that TM's logs up to the entry.
    pub(crate) length: u64,
    pub(crate) entry: Arc<Entry>,
    /// The intents that the entry commits, in order, each with the version of its writes. The entry only names them.
    pub(super) intents: Vec<(Arc<Intent>, Version)>,
    /// Whether the store had an intent on a range just before the entry.
    pub(crate) had_range_intents: bool,
    /// What watches are told of the entry, unless it has changed no key.
    pub(crate) record: Option<Arc<ChangeRecord>>,
    /// The sessions that the entry deletes one by one.
    pub(crate) ended_sessions: Vec<Key>,
}

impl Changes {
    /// The transactions whose writes take effect with this entry, in their serial order. Those of a two-phase
    /// commit take effect when its intent is finished.
    pub(crate) fn committed(&self) -> impl Iterator<Item = Committed<'_>> {
        let mut intents = self.intents.iter();
        self.entry.in_order().flat_map(move |logged| {
            let (executed, change) = match logged {
                Logged::Transaction(executed) => (executed.committed(), None),
                Logged::TwoPhase(change) => {
                    (None, Some(change.committed(change.commit.and_then(|_| intents.next()))))
                }
            };
            executed.into_iter().chain(change.into_iter().flatten())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tm::format::{Attempt, Decision, Executed, TwoPhaseChange, TwoPhaseKey, TwoPhaseRecord};
    use crate::tm::state::Store;
    use crate::{AbortCause, Frontier, Generation, Outcome, PartitionId, TransactionId, Value};

    fn id(stamp_ns: u64) -> TransactionId {
        TransactionId { stamp_ns, client: 0 }
    }

    fn entry(transactions: Vec<Executed>, two_phase: Vec<TwoPhaseChange>, version: u64) -> Arc<Entry> {
        let (generation, after, version) = (Generation(1), Frontier::default(), Version(version));
        Arc::new(Entry {
            generation,
            after,
            transactions,
            version,
            claims: Vec::new(),
            two_phase,
            time_ns: None,
            seals: None,
        })
    }

    fn commit(version: u64, key: &str, value: Option<Value>) -> Executed {
        let outcome = Outcome::Committed {
            reads: Vec::new(),
            version: Some(Version(version)),
            as_of: Version(version - 1),
        };
        Executed::new(id(version), &Arc::new(outcome.into()), vec![(key.into(), value)])
    }

    #[test]
    fn an_entry_yields_its_commits_in_order_and_an_intent_when_it_is_finished() {
        let attempt = Attempt { id: id(9), number: Version(1), home: PartitionId(0), digest: 0 };
        let (key, writes) = (TwoPhaseKey::Intent(attempt), vec![("b".into(), Some(7.into()))]);
        let intent = Intent {
            attempt,
            leases: vec!["b".into()],
            ranges: Vec::new(),
            writes,
            veto: None,
            extensions: None,
        };
        let record = Some(TwoPhaseRecord::Intent(Arc::new(intent)));
        let prepare =
            TwoPhaseChange { place: 0, version: Version(1), key, record, commit: None, group: None };
        let mut store = Store::default();
        assert_eq!(store.apply(TmId(0), 1, &entry(Vec::new(), vec![prepare], 1)).committed().count(), 0);

        let decision = Some(Decision { is_commit: true, as_of: Version(1) });
        let finish = TwoPhaseChange {
            place: 1,
            version: Version(4),
            key,
            record: None,
            commit: decision,
            group: None,
        };
        let abort =
            Arc::new(Outcome::Aborted { cause: AbortCause::Overflow("a".into()), as_of: Version(4) }.into());
        let transactions = vec![
            commit(3, "a", Some(1.into())),
            Executed::new(id(8), &abort, Vec::new()),
            commit(5, "a", None),
        ];
        let changes = store.apply(TmId(0), 2, &entry(transactions, vec![finish], 5));
        let committed = changes
            .committed()
            .map(|it| (it.id, it.version.0, it.writes[0].0.as_str(), it.writes[0].1.clone()));
        let expected =
            [(id(3), 3, "a", Some(1.into())), (id(9), 2, "b", Some(7.into())), (id(5), 5, "a", None)];
        assert_eq!(Vec::from_iter(committed), expected);
    }
}
