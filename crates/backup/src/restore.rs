//! Loads a backup through ordinary transactions, between setting the [marks](RestoreMarks) and deleting them.

use std::fmt;
use std::path::Path;

use dadtkv_client::{AbortCause, Client, Item, Outcome, Transaction};
use dadtkv_core::RestoreMarks;
use futures_util::TryStreamExt;
use futures_util::stream::FuturesUnordered;

use crate::file::Reader;
use crate::{Error, Progress};

/// The most transactions that run at once. The next batch waits until one of them has committed.
const BATCHES_IN_FLIGHT: usize = 4;

/// An open backup, all of which has been checked.
pub struct Backup(Reader);

impl Backup {
    /// Reads the whole file, and fails with [`Error::BadFile`] if it is cut, damaged or of a later format, or
    /// has keys that no store could have held.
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
    marks: RestoreMarks,
    backup: Backup,
}

impl Restore {
    /// Marks an empty cluster, or finds one that an unfinished restore has marked for this backup.
    pub async fn begin(client: Client, backup: Backup) -> Result<Restore, Error> {
        let marks = RestoreMarks::new(client.placement().await?, backup.0.summary.id);
        let marked = client.transact(&marks.set()).await?;
        // This read also waits until every partition has applied its mark.
        let Outcome::Committed { reads, .. } = client.transact(&marks.read()).await? else {
            return Err(Error::MarksUnreadable);
        };
        let is_ours = |read: &Option<Item>| read.as_ref().is_some_and(|item| marks.is_own(&item.value));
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
            for batch in marks.batches_with_lifetimes(items) {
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
