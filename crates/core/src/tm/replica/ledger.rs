//! What a partition keeps of [commits across partitions](crate::tm::commit) that have not ended.
//!
//! It is part of the store, so it outlives lease moves and crashes, and goes into checkpoints. Each name is
//! written under a lease, as a key is, and so two ledgers merge by the same rule as two stores.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::tree::Tree;
use crate::tm::{Attempt, Ruling};
use crate::{
    AbortCause, Access, Frontier, Item, Key, KeyRange, Outcome, PartitionId, TmId, Transaction,
    TransactionId, Value, Version,
};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(in crate::tm) struct Ledger {
    pub(super) rows: Tree<Name, Row>,
    /// The keys of each intent. `None` is never stored, and is where a key's attempts start.
    by_key: Tree<(Key, Option<Attempt>), Access>,
    /// The intents that have ranges.
    scanners: Tree<Attempt, Arc<Intent>>,
}

/// Names a row of a ledger.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Name {
    /// The intent of an attempt.
    Intent(Attempt),
    /// The latest attempt at a transaction whose home this is.
    Decision(TransactionId),
}

/// What a ledger has under a name.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Pact {
    /// This partition has voted.
    Intent(Arc<Intent>),
    /// The attempt may yet be decided.
    Pending(Attempt),
    /// The attempt is decided, and some participant may not have finished.
    Decided(Arc<Decision>),
}

/// What a partition has promised with its vote: that what it read stays as it is, and that it can write.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Intent {
    /// Whose it is.
    pub attempt: Attempt,
    /// Every key of its part, with no repeats. None of them may be written.
    pub leases: Vec<Key>,
    /// No key in these may be written.
    pub ranges: Vec<KeyRange>,
    /// What a commit leaves, with `None` for a deletion. None of these keys may be read.
    pub writes: Vec<(Key, Option<Value>)>,
    /// The older claim or the limit that the vote was against. Those come and go, and a vote must come out the same
    /// again.
    pub veto: Option<AbortCause>,
}

/// How an attempt ended.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Decision {
    /// The attempt.
    pub attempt: Attempt,
    /// Its outcome.
    pub outcome: Arc<Outcome>,
    /// Whether the outcome is a retry record too.
    pub has_writes: bool,
    /// The participants, and the keys of their intents.
    pub parts: Vec<(PartitionId, Vec<Key>)>,
}

/// A pact, and the write that put it there.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Row {
    pact: Pact,
    version: Version,
    origin: TmId,
}

/// A change to a ledger, as it is logged.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Posting {
    /// How many of its entry's transactions come before it.
    pub place: u32,
    /// Its version.
    pub version: Version,
    /// The row that it changes.
    pub name: Name,
    /// What that has from now on.
    pub pact: Option<Pact>,
    /// For an intent that goes, the ruling under which its writes take effect, if they do.
    pub commit: Option<Ruling>,
}

impl Pact {
    /// The attempt that it is about.
    pub fn attempt(&self) -> Attempt {
        match self {
            Pact::Intent(intent) => intent.attempt,
            Pact::Pending(attempt) => *attempt,
            Pact::Decided(decision) => decision.attempt,
        }
    }

    pub(in crate::tm) fn footprint_bytes(&self) -> usize {
        let key_bytes = |keys: &[Key]| keys.iter().map(Key::footprint_bytes).sum::<usize>();
        128 + match self {
            Pact::Intent(intent) => {
                let values =
                    intent.writes.iter().filter_map(|(_, value)| value.as_ref()).map(Value::size_bytes);
                2 * key_bytes(&intent.leases)
                    + values.chain(intent.ranges.iter().map(KeyRange::footprint_bytes)).sum::<usize>()
            }
            Pact::Pending(_) => 0,
            Pact::Decided(decision) => {
                decision.outcome.footprint_bytes()
                    + decision.parts.iter().map(|(_, keys)| key_bytes(keys)).sum::<usize>()
            }
        }
    }
}

impl Row {
    pub(super) fn footprint_bytes(&self) -> usize {
        self.pact.footprint_bytes()
    }

    fn is_in(&self, frontier: &Frontier) -> bool {
        self.version <= frontier.get(self.origin).version
    }
}

impl Posting {
    pub(in crate::tm) fn footprint_bytes(&self) -> usize {
        self.pact.as_ref().map_or(128, Pact::footprint_bytes)
    }

    /// Each key that it writes by ending the intent `old`, with the write's version and what the key holds now.
    pub(in crate::tm) fn items<'a>(
        &self,
        old: Option<&'a Pact>,
    ) -> impl Iterator<Item = (&'a Key, Version, Option<Item>)> + use<'a> {
        let committed = self.commit.map(|ruling| match old {
            Some(Pact::Intent(intent)) => (ruling.version(), intent),
            _ => panic!("a commit has an intent"),
        });
        committed.into_iter().flat_map(|(version, intent)| {
            let item = move |value| Item { value, version, writer: intent.attempt.id };
            intent.writes.iter().map(move |(key, value)| (key, version, value.clone().map(item)))
        })
    }

    /// The transaction that it ends and the outcome, if it makes a retry record.
    pub fn record(&self) -> Option<(TransactionId, &Arc<Outcome>)> {
        let Some(Pact::Decided(decision)) = &self.pact else { return None };
        decision.has_writes.then_some((decision.attempt.id, &decision.outcome))
    }
}

impl Ledger {
    pub(in crate::tm) fn get(&self, name: &Name) -> Option<&Pact> {
        self.rows.get(name).map(|row| &row.pact)
    }

    /// The version at which `name` was last written, if it has a row.
    pub(in crate::tm) fn version(&self, name: &Name) -> Option<Version> {
        self.rows.get(name).map(|row| row.version)
    }

    pub(in crate::tm) fn iter(&self) -> impl Iterator<Item = (Name, Version, &Pact)> {
        self.rows.iter().map(|(name, row)| (*name, row.version, &row.pact))
    }

    pub(in crate::tm) fn len(&self) -> usize {
        self.rows.len()
    }

    /// An attempt that `counts`, and whose intent keeps `transaction` from running.
    pub(in crate::tm) fn in_the_way_of(
        &self,
        transaction: &Transaction,
        counts: impl Fn(&Attempt) -> bool,
    ) -> Option<Attempt> {
        if self.by_key.len() == 0 {
            return None;
        }
        let from = |key: &Key| self.by_key.iter_from(&(key.clone(), None));
        let on = |key| from(key).take_while(move |((other, _), _)| other == key);
        let in_ranges = transaction
            .ranges()
            .flat_map(|range| from(range.start()).take_while(|((key, _), _)| range.includes(key)));
        let seen = transaction.observed_keys().flat_map(on).chain(in_ranges);
        let written = || transaction.writes.iter().map(|(key, _)| key);
        let conflicts = seen.filter(|(_, access)| *access == Access::Write).chain(written().flat_map(on));
        let covers = |intent: &Intent| written().any(|key| intent.ranges.iter().any(|it| it.includes(key)));
        let scanners = self.scanners.iter().filter(|(_, intent)| covers(intent)).map(|(attempt, _)| *attempt);
        conflicts.filter_map(|((_, attempt), _)| *attempt).chain(scanners).find(counts)
    }

    /// Returns what the row had before.
    pub(in crate::tm) fn post(&mut self, origin: TmId, posting: &Posting) -> Option<Pact> {
        self.set(
            posting.name,
            posting.pact.clone().map(|pact| Row { pact, version: posting.version, origin }),
        )
    }

    pub(in crate::tm) fn set(&mut self, name: Name, row: Option<Row>) -> Option<Pact> {
        let old = self.rows.remove(&name).map(|row| row.pact);
        if let Some(Pact::Intent(intent)) = &old {
            intent.leases.iter().for_each(|key| _ = self.by_key.remove(&(key.clone(), Some(intent.attempt))));
            self.scanners.remove(&intent.attempt);
        }
        if let Some(Row { pact: Pact::Intent(intent), .. }) = &row {
            let written = intent.writes.iter().map(|(key, _)| (key, Access::Write));
            for (key, access) in intent.leases.iter().map(|key| (key, Access::Read)).chain(written) {
                self.by_key.insert(&(key.clone(), Some(intent.attempt)), access);
            }
            if !intent.ranges.is_empty() {
                self.scanners.insert(&intent.attempt, intent.clone());
            }
        }
        if let Some(row) = row {
            self.rows.insert(&name, row);
        }
        old
    }

    /// Adds `other`. Each ledger is the result of the frontier beside it.
    pub(super) fn merge(&mut self, applied: &Frontier, other: &Ledger, other_applied: &Frontier) {
        for (name, row) in self.rows.clone().iter() {
            if row.is_in(other_applied) && other.rows.get(name).is_none() {
                self.set(*name, None);
            }
        }
        for (name, row) in other.rows.iter().filter(|(_, row)| !row.is_in(applied)) {
            self.set(*name, Some(row.clone()));
        }
    }
}
