//! The keys that mark a restore as unfinished.
//!
//! A restore writes one mark in every partition of an empty cluster before any data, and deletes them all at once after
//! the last. A partition that has its mark runs only the transactions that name it, so part of a backup is never taken
//! for the whole. No other transaction may write a mark, and any key that merely looks like one is an ordinary key.
//!
//! Setting a mark also moves the partition's versions up to the time in microseconds. A cluster gives far fewer than a million
//! versions a second, so the restored cluster's versions are above all that the old cluster has given.

use crate::{
    Change, Condition, Expiry, Key, KeyRange, Lifetime, PartitionId, Placement, Summary, Test, Transaction,
    Value, is_idempotency_record,
};

const MARK: &str = "\u{10ffff}#restoring";

/// The most keys in one transaction of a restore. A frame of the backup's file bounds its bytes.
const BATCH_KEYS: usize = 5000;

/// The mark of the partition with this name.
pub fn restore_mark(partition: &str) -> Key {
    format!("{partition}.{MARK}").into()
}

/// Whether `key` ends as the mark of a restore does. It is a mark only if it is the [`restore_mark`] of a partition.
pub fn is_restore_mark(key: &Key) -> bool {
    key.as_str().ends_with(MARK)
}

/// The mark of `partition`. Clients are not told the name of a cluster's only partition, so its mark has none.
pub(crate) fn mark_of(placement: &Placement, partition: PartitionId) -> Key {
    restore_mark(if placement.ids().len() > 1 { placement.name(partition) } else { "" })
}

fn cluster_is_empty() -> Condition {
    Condition::Range(KeyRange::all(), Summary::default())
}

/// A transaction that is no restore writes the mark of one, or names the record of an idempotency key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the key {:?} is reserved: it {}, and only a restore may write it", .0.as_str(), purpose(.0))]
pub struct ReservedKey(Key);

fn purpose(key: &Key) -> &'static str {
    if is_idempotency_record(key) {
        "keeps the outcome under an idempotency key"
    } else {
        "marks a restore as unfinished"
    }
}

/// The marks of one backup in one cluster, and the transactions of its restore.
///
/// Each mark holds the backup's id, and each batch requires its partition's mark. So a batch that comes late, from a
/// run that was interrupted, either writes what the next run writes too or finds the mark gone.
#[derive(Clone, Debug)]
pub struct RestoreMarks {
    placement: Placement,
    keys: Vec<Key>,
    backup: i64,
}

impl RestoreMarks {
    /// The marks for the backup with this id.
    pub fn new(placement: Placement, backup: i64) -> Self {
        let keys = placement.ids().map(|partition| mark_of(&placement, partition)).collect();
        RestoreMarks { placement, keys, backup }
    }

    /// Refuses a client's transaction that would set a mark, unless it requires an empty cluster as [`set`](Self::set)
    /// does. Refuses one that names the record of an idempotency key, unless it requires a mark as a batch does.
    pub fn check(placement: &Placement, transaction: &Transaction) -> Result<(), ReservedKey> {
        let requires_mark = |condition: &Condition| matches!(condition, Condition::Key(key, Test::Equals(_)) if *key == mark_of(placement, placement.of_key(key)));
        if let Some(key) = transaction.keys().find(|key| is_idempotency_record(key))
            && !transaction.conditions.first().is_some_and(requires_mark)
        {
            return Err(ReservedKey(key.clone()));
        }
        let sets_mark = |(key, change): &&(Key, Change)| {
            is_restore_mark(key)
                && *change != Change::Delete
                && *key == mark_of(placement, placement.of_key(key))
        };
        match transaction.writes.iter().find(sets_mark) {
            Some((key, _)) if !transaction.conditions.contains(&cluster_is_empty()) => {
                Err(ReservedKey(key.clone()))
            }
            _ => Ok(()),
        }
    }

    /// Whether a mark that holds `value` is of this backup.
    pub fn is_own(&self, value: &Value) -> bool {
        *value == self.backup.into()
    }

    /// Sets the marks, on the condition that the cluster is empty.
    pub fn set(&self) -> Transaction {
        let mut transaction =
            self.keys.iter().fold(Transaction::new(), |it, mark| it.write(mark, self.backup));
        transaction.conditions.push(cluster_is_empty());
        transaction
    }

    /// Reads the marks, which waits until every partition has applied the last change to its mark.
    pub fn read(&self) -> Transaction {
        self.keys.iter().fold(Transaction::new(), Transaction::read)
    }

    /// Deletes the marks, on the condition that they are this backup's.
    pub fn delete(&self) -> Transaction {
        self.keys.iter().fold(Transaction::new(), |it, mark| self.require(it, mark).delete(mark))
    }

    fn require(&self, transaction: Transaction, mark: &Key) -> Transaction {
        transaction.require(mark, Test::Equals(self.backup.into()))
    }

    /// Splits `items` into transactions that each stay inside one partition, so that none needs a two-phase commit.
    pub fn batches(&self, items: Vec<(Key, Value)>) -> Vec<Transaction> {
        self.batches_with_lifetimes(items.into_iter().map(|(key, value)| (key, value, None)).collect())
    }

    /// Is [`batches`](Self::batches) for keys that may expire.
    ///
    /// A session keeps its deadline, and can no longer be renewed. Its client may have released a lock since the backup, and
    /// would otherwise hold that lock again without knowing it.
    pub fn batches_with_lifetimes(&self, items: Vec<(Key, Value, Option<Lifetime>)>) -> Vec<Transaction> {
        let mut shares = vec![Vec::new(); self.keys.len()];
        items.into_iter().for_each(|item| shares[self.placement.of_key(&item.0).index()].push(item));
        let restore = |batch: Transaction, (key, value, lifetime): (Key, Value, Option<Lifetime>)| {
            let mut batch = batch.write(key, value);
            let expiry = match lifetime {
                None => return batch,
                Some(Lifetime::Until { deadline_ns } | Lifetime::Session { deadline_ns, .. }) => {
                    Expiry::At { deadline_ns }
                }
                // The session may come in a later batch, so its presence is no condition.
                Some(Lifetime::Attached(session)) => Expiry::WithSession(session),
            };
            let place = batch.writes.len() as u32 - 1;
            batch.extensions_mut().expiries.push((place, expiry));
            batch
        };
        let batch =
            |mark, items: &[_]| items.iter().cloned().fold(self.require(Transaction::new(), mark), restore);
        let shares = self.keys.iter().zip(&shares);
        shares
            .flat_map(|(mark, share)| share.chunks(BATCH_KEYS).map(move |items| batch(mark, items)))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn two() -> Placement {
        Placement::new(vec!["A".into(), "B".into()])
    }

    #[test]
    fn each_batch_is_bounded_and_requires_the_mark_of_its_one_partition() {
        let marks = RestoreMarks::new(two(), 7);
        let in_a = (0..=BATCH_KEYS).map(|number| format!("A.{number}"));
        let items = in_a.chain(["B.0".to_owned()]).map(|key| (key.into(), 1.into())).collect();
        let batches = marks.batches(items);
        assert_eq!(Vec::from_iter(batches.iter().map(|batch| batch.writes.len())), [BATCH_KEYS, 1, 1]);
        for (batch, partition) in batches.iter().zip([0, 0, 1]) {
            let guard = Transaction::new().require(&marks.keys[partition], Test::Equals(7.into()));
            assert_eq!(batch.conditions, guard.conditions);
            assert!(batch.keys().all(|key| marks.placement.of_key(key).index() == partition));
        }
    }

    #[test]
    fn only_a_restore_may_write_a_mark_and_only_the_exact_key_is_one() {
        let is_refused = |placement: &Placement, name| {
            RestoreMarks::check(placement, &Transaction::new().write(restore_mark(name), 1)).is_err()
        };
        assert_eq!(
            ["A", "B", "", "C", "A.x"].map(|it| is_refused(&two(), it)),
            [true, true, false, false, false]
        );
        let only = Placement::new(vec!["A".into()]);
        assert_eq!(["A", ""].map(|it| is_refused(&only, it)), [false, true]);

        let marks = RestoreMarks::new(two(), 7);
        assert_eq!(
            [marks.set(), marks.delete()].map(|it| RestoreMarks::check(&two(), &it)),
            [Ok(()), Ok(())]
        );
    }
}
