//! DADTKV through its client library, which retries a transaction at other TMs under the same id.

use dadtkv_client::{Change, Client, Error, Item, Key, KeyRange, Outcome, Query, Transaction, Value};

use crate::{ApplicationStore, Failure, Store, limits};

/// A [`Store`] that calls [`Client::transact`], [`Client::scan`] and [`Client::run`].
#[derive(Clone, Debug)]
pub struct Library {
    client: Client,
    /// Filled anew for each call, so that its lists are allocated once.
    transaction: Transaction,
}

impl Library {
    /// A store whose callers all share `client`.
    pub fn new(client: Client) -> Library {
        Library { client, transaction: Transaction::new() }
    }

    async fn commit(&self, transaction: &Transaction) -> Result<Vec<Option<Item>>, Failure> {
        reads_of(self.client.transact(transaction).await.map_err(failure)?)
    }

    /// Makes every key of `range` absent, with calls that every release has.
    pub async fn clear(&mut self, range: KeyRange) -> Result<(), Failure> {
        let (mut scan, mut keys) =
            (self.client.scan_with(Query::forward(range).keys_only()).await.map_err(failure)?, Vec::new());
        while let Some((key, _)) = scan.next().await.map_err(failure)? {
            keys.push(key);
            if keys.len() == Self::BATCH_KEYS {
                self.put_all(&std::mem::take(&mut keys), None).await?;
            }
        }
        self.put_all(&keys, None).await
    }

    /// The reused transaction, emptied.
    fn blank(&mut self) -> &mut Transaction {
        self.transaction.reads.clear();
        self.transaction.writes.clear();
        &mut self.transaction
    }
}

fn failure(error: Error) -> Failure {
    if error.may_have_run() {
        Failure::Unknown(error.to_string())
    } else {
        Failure::Refused(error.to_string())
    }
}

impl ApplicationStore for Library {
    async fn put(&mut self, items: impl Iterator<Item = (Key, Vec<u8>)> + Send) -> Result<(), Failure> {
        self.blank().writes.extend(items.map(|(key, value)| (key, Change::Put(value.into()))));
        self.commit(&self.transaction).await.map(drop)
    }

    async fn get(&mut self, key: &Key) -> Result<Option<Value>, Failure> {
        self.blank().reads.push(key.clone());
        Ok(self.commit(&self.transaction).await?.pop().flatten().map(|item| item.value))
    }

    async fn scan(&mut self, range: KeyRange) -> Result<Vec<Value>, Failure> {
        let (mut scan, mut values) = (self.client.scan(range).await.map_err(failure)?, Vec::new());
        while let Some((_, item)) = scan.next().await.map_err(failure)? {
            values.push(item.value);
        }
        Ok(values)
    }

    async fn count(&mut self, range: KeyRange) -> Result<u64, Failure> {
        self.client.count(range).await.map_err(failure)
    }

    async fn adjust(&mut self, amounts: &[(&Key, i64)]) -> Result<(), Failure> {
        let adjusted = self.client.run(|tx| async move {
            let values = tx.get_many(Vec::from_iter(amounts.iter().map(|(key, _)| Key::clone(key)))).await?;
            for (&(key, amount), value) in amounts.iter().zip(values) {
                tx.put(key, value.and_then(|value| value.as_integer()).unwrap_or_default() + amount).await?;
            }
            Ok(())
        });
        adjusted.await.map_err(failure)
    }
}

impl Store for Library {
    const BATCH_KEYS: usize = limits::BATCH_KEYS;

    async fn transact(&mut self, keys: [&Key; 2], value: Option<i64>) -> Result<[Option<i64>; 2], Failure> {
        fill(&mut self.transaction, keys, value);
        Ok(pair_of(&self.commit(&self.transaction).await?))
    }

    async fn put_all(&mut self, keys: &[Key], value: Option<i64>) -> Result<(), Failure> {
        self.commit(&writing(keys, value)).await.map(drop)
    }

    async fn get_all(&mut self, keys: &[Key]) -> Result<Vec<Option<i64>>, Failure> {
        Ok(self.commit(&reading(keys)).await?.iter().map(integer_of).collect())
    }
}

/// Fills `transaction` with the reads and writes that [`Store::transact`] describes.
pub(crate) fn fill(transaction: &mut Transaction, keys: [&Key; 2], value: Option<i64>) {
    transaction.reads.clear();
    transaction.reads.extend(keys.map(Key::clone));
    transaction.writes.clear();
    if let Some(value) = value {
        transaction.writes.extend(keys.map(|key| (key.clone(), Change::Put(value.into()))));
    }
}

pub(crate) fn writing(keys: &[Key], value: Option<i64>) -> Transaction {
    let change = value.map_or(Change::Delete, |value| Change::Put(value.into()));
    let mut transaction = Transaction::new();
    transaction.writes.extend(keys.iter().map(|key| (key.clone(), change.clone())));
    transaction
}

pub(crate) fn reading(keys: &[Key]) -> Transaction {
    keys.iter().fold(Transaction::new(), Transaction::read)
}

pub(crate) fn reads_of(outcome: Outcome) -> Result<Vec<Option<Item>>, Failure> {
    match outcome {
        Outcome::Committed { reads, .. } => Ok(reads),
        Outcome::Aborted { cause, .. } => Err(Failure::Refused(cause.to_string())),
    }
}

pub(crate) fn integer_of(read: &Option<Item>) -> Option<i64> {
    read.as_ref()?.value.as_integer()
}

pub(crate) fn pair_of(reads: &[Option<Item>]) -> [Option<i64>; 2] {
    [0, 1].map(|place| reads.get(place).and_then(integer_of))
}
