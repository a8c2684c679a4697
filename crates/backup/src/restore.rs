//! Loads a backup through ordinary transactions, between setting the [marks](restore_mark) and deleting them.
//!
//! Each mark holds the backup's id, and each batch requires its partition's mark. So a batch that comes late, from a
//! run that was interrupted, either writes what the next run writes too or finds the mark gone.

use std::fmt;
use std::path::Path;

use dadtkv_client::{
    AbortCause, Client, Condition, Item, Key, KeyRange, Outcome, Placement, Summary, Test, Transaction,
};
use dadtkv_core::restore_mark;
use futures_util::TryStreamExt;
use futures_util::stream::FuturesUnordered;

use crate::file::{Items, Reader};
use crate::{Error, Progress};

/// The most keys in one transaction. A frame of the file bounds its bytes.
const BATCH_KEYS: usize = 5000;
/// The most transactions that run at once. The next batch waits until one of them has committed.
const BATCHES_IN_FLIGHT: usize = 4;

/// An open backup, all of which has been checked.
pub struct Backup(Reader);

impl Backup {
    /// Reads the whole file, and fails with [`Error::BadFile`] if it is cut, damaged or of a later format.
    pub fn open(path: impl AsRef<Path>) -> Result<Backup, Error> {
        Ok(Backup(Reader::open(path.as_ref())?))
    }

    /// How many keys the backup has.
    pub fn key_count(&self) -> u64 {
        self.0.summary.key_count
    }
}

impl fmt::Debug for Backup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Backup").field("key_count", &self.key_count()).finish_non_exhaustive()
    }
}

/// A restore that has marked its cluster. The cluster serves nothing else until a restore of this backup finishes.
#[must_use = "the cluster serves nothing until the restore is finished"]
pub struct Restore {
    client: Client,
    marks: Marks,
    backup: Backup,
}

impl Restore {
    /// Marks an empty cluster, or finds one that an unfinished restore has marked for this backup.
    pub async fn begin(client: Client, backup: Backup) -> Result<Restore, Error> {
        let marks = Marks::new(client.placement().await?, backup.0.summary.id);
        let marked = client.transact(&marks.set()).await?;
        // This read also waits until every partition has applied its mark.
        let Outcome::Committed { reads, .. } = client.transact(&marks.read()).await? else {
            return Err(Error::MarksUnreadable);
        };
        let is_ours = |read: &Option<Item>| read.as_ref().is_some_and(|item| item.value == marks.id.into());
        match marked {
            _ if reads.iter().all(is_ours) => Ok(Restore { client, marks, backup }),
            _ if reads.iter().any(Option::is_some) => Err(Error::OtherBackup),
            Outcome::Aborted { cause: AbortCause::ConditionFailed { .. }, .. }
            | Outcome::Committed { .. } => Err(Error::NotEmpty),
            Outcome::Aborted { cause, .. } => Err(Error::MarksRefused(cause)),
        }
    }

    /// Loads every key, and returns once the cluster serves again. `on_progress` is called for every batch.
    ///
    /// If this fails or its future is dropped, begin a new restore of the same backup.
    pub async fn finish(self, mut on_progress: impl FnMut(Progress)) -> Result<(), Error> {
        let Restore { client, marks, mut backup } = self;
        let mut progress = Progress { done: 0, total: backup.key_count() };
        on_progress(progress);
        let mut count = |key_count| {
            progress.done += key_count;
            on_progress(progress);
        };
        let mut in_flight = FuturesUnordered::new();
        while let Some(items) = backup.0.next()? {
            for batch in marks.batches(items) {
                in_flight.push(commit(&client, batch));
                if in_flight.len() == BATCHES_IN_FLIGHT
                    && let Some(key_count) = in_flight.try_next().await?
                {
                    count(key_count);
                }
            }
        }
        while let Some(key_count) = in_flight.try_next().await? {
            count(key_count);
        }
        commit(&client, marks.delete()).await?;
        // A partition serves again only once it has applied the deletion of its mark, which this read waits for.
        commit(&client, marks.read()).await.map(drop)
    }
}

impl fmt::Debug for Restore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Restore").field("backup", &self.backup).finish_non_exhaustive()
    }
}

/// Returns how many keys the transaction wrote.
async fn commit(client: &Client, transaction: Transaction) -> Result<u64, Error> {
    match client.transact(&transaction).await? {
        Outcome::Committed { .. } => Ok(transaction.writes.len() as u64),
        Outcome::Aborted { cause: AbortCause::ConditionFailed { .. }, .. } => Err(Error::FinishedElsewhere),
        Outcome::Aborted { cause, .. } => Err(Error::Aborted(cause)),
    }
}

/// The marks of one backup in one cluster, and the transactions that use them.
struct Marks {
    placement: Placement,
    /// The key of each partition's mark.
    keys: Vec<Key>,
    /// The backup's id, which every mark holds.
    id: i64,
}

impl Marks {
    fn new(placement: Placement, id: i64) -> Marks {
        let keys = placement.ids().map(|partition| restore_mark(placement.name(partition))).collect();
        Marks { placement, keys, id }
    }

    /// Sets the marks, on the condition that the cluster is empty.
    fn set(&self) -> Transaction {
        let mut transaction = self.keys.iter().fold(Transaction::new(), |it, mark| it.write(mark, self.id));
        transaction.conditions.push(Condition::Range(KeyRange::all(), Summary::default()));
        transaction
    }

    fn read(&self) -> Transaction {
        self.keys.iter().fold(Transaction::new(), Transaction::read)
    }

    fn delete(&self) -> Transaction {
        self.keys.iter().fold(Transaction::new(), |it, mark| self.require(it, mark).delete(mark))
    }

    fn require(&self, transaction: Transaction, mark: &Key) -> Transaction {
        transaction.require(mark, Test::Equals(self.id.into()))
    }

    /// Splits `items` into transactions that each stay inside one partition, so that none needs a two-phase commit.
    fn batches(&self, items: Items) -> Vec<Transaction> {
        let mut shares = vec![Vec::new(); self.keys.len()];
        items.into_iter().for_each(|item| shares[self.placement.of_key(&item.0).index()].push(item));
        let batch = |mark, items: &[_]| {
            let start = self.require(Transaction::new(), mark);
            items.iter().cloned().fold(start, |it, (key, value): (Key, _)| it.write(key, value))
        };
        let shares = self.keys.iter().zip(&shares);
        shares
            .flat_map(|(mark, share)| share.chunks(BATCH_KEYS).map(move |items| batch(mark, items)))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_batch_is_bounded_and_requires_the_mark_of_its_one_partition() {
        let marks = Marks::new(Placement::new(vec!["A".into(), "B".into()]), 7);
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
}
