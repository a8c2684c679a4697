//! DADTKV through its client library, which retries a transaction at other TMs under the same id.

use dadtkv_client::{Change, Client, Item, Key, Outcome, Transaction};

use crate::{Failure, Store, limits};

/// A [`Store`] that calls [`Client::transact`].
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
        match self.client.transact(transaction).await {
            Ok(outcome) => reads_of(outcome),
            Err(error) if error.may_have_run() => Err(Failure::Unknown(error.to_string())),
            Err(error) => Err(Failure::Refused(error.to_string())),
        }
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
