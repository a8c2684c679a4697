//! Loads a backup through ordinary transactions, between setting the [marks](restore_mark) and deleting them.
//!
//! Each mark holds the backup's id, and each batch requires its partition's mark. So a batch that comes late, from a
//! run that was interrupted, either writes what the next run writes too or finds the mark gone.

use anyhow::{anyhow, bail};
use dadtkv_client::{
    AbortCause, Client, Condition, Item, Key, KeyRange, Outcome, Placement, Summary, Test, Transaction,
};
use dadtkv_core::restore_mark;
use futures_util::{TryStreamExt, stream};

use super::Progress;
use super::file::{Items, Reader};

/// The most keys in one transaction. A frame of the file bounds its bytes.
const BATCH_KEYS: usize = 5000;
const BATCHES_IN_FLIGHT: usize = 4;

pub(super) struct Loader {
    client: Client,
    placement: Placement,
    /// One for each partition.
    marks: Vec<Key>,
    id: i64,
}

impl Loader {
    /// Marks an empty cluster, or finds one that an earlier run has marked for this backup.
    pub(super) async fn begin(client: Client, id: i64) -> anyhow::Result<Loader> {
        let placement = client.placement().await?;
        let marks = Vec::from_iter(placement.ids().map(|partition| restore_mark(placement.name(partition))));
        let mut marking = marks.iter().fold(Transaction::new(), |it, mark| it.write(mark, id));
        marking.conditions.push(Condition::Range(KeyRange::all(), Summary::default()));
        let marked = client.transact(&marking).await?;
        // This read also waits until every partition has applied its mark.
        let reading = marks.iter().fold(Transaction::new(), Transaction::read);
        let Outcome::Committed { reads, .. } = client.transact(&reading).await? else {
            bail!("the cluster's marks cannot be read");
        };
        let is_ours = |read: &Option<Item>| read.as_ref().is_some_and(|item| item.value == id.into());
        match marked {
            _ if reads.iter().all(is_ours) => Ok(Loader { client, placement, marks, id }),
            _ if reads.iter().any(Option::is_some) => {
                bail!(
                    "the cluster has part of another backup; restore that one, or start anew with empty directories"
                )
            }
            Outcome::Aborted { cause: AbortCause::ConditionFailed { .. }, .. }
            | Outcome::Committed { .. } => {
                bail!(
                    "the cluster has data, and a backup is restored only into an empty one; nothing was changed"
                )
            }
            Outcome::Aborted { cause, .. } => bail!("the restore cannot begin: {cause}"),
        }
    }

    fn guarded(&self, transaction: Transaction, mark: &Key) -> Transaction {
        transaction.require(mark, Test::Equals(self.id.into()))
    }

    /// Each stays inside one partition.
    fn batches(&self, items: Items) -> Vec<Transaction> {
        let mut shares = vec![Vec::new(); self.marks.len()];
        items.into_iter().for_each(|item| shares[self.placement.of_key(&item.0).index()].push(item));
        let batch = |mark, items: &[_]| {
            let start = self.guarded(Transaction::new(), mark);
            items.iter().cloned().fold(start, |it, (key, value): (Key, _)| it.write(key, value))
        };
        let shares = self.marks.iter().zip(&shares);
        shares
            .flat_map(|(mark, share)| share.chunks(BATCH_KEYS).map(move |items| batch(mark, items)))
            .collect()
    }

    async fn commit(&self, transaction: &Transaction) -> anyhow::Result<()> {
        match self.client.transact(transaction).await? {
            Outcome::Committed { .. } => Ok(()),
            Outcome::Aborted { cause: AbortCause::ConditionFailed { .. }, .. } => {
                Err(anyhow!("another run of it has ended meanwhile"))
            }
            Outcome::Aborted { cause, .. } => Err(cause.into()),
        }
    }

    pub(super) async fn load(&self, mut reader: Reader, mut progress: Progress) -> anyhow::Result<()> {
        let frames =
            stream::iter(std::iter::from_fn(|| reader.next().map_err(anyhow::Error::from).transpose()));
        let batches =
            frames.map_ok(|items| stream::iter(self.batches(items).into_iter().map(Ok))).try_flatten();
        let commit = async |batch: Transaction| self.commit(&batch).await.map(|()| batch.writes.len());
        let mut committed = batches.map_ok(commit).try_buffer_unordered(BATCHES_IN_FLIGHT);
        while let Some(key_count) = committed.try_next().await? {
            progress.add(key_count as u64);
        }
        self.commit(
            &self.marks.iter().fold(Transaction::new(), |it, mark| self.guarded(it, mark).delete(mark)),
        )
        .await?;
        // A partition serves again only once it has applied that, which this read waits for.
        self.commit(&self.marks.iter().fold(Transaction::new(), Transaction::read)).await
    }
}
