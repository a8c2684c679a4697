//! etcd as the callers see it, each call in the form that etcd runs fastest.

use std::ops::Range;
use std::time::Duration;

use dadtkv_client::{Key, KeyRange, Value};
use dadtkv_load::{ApplicationStore, Failure, Store};
use tokio::time::timeout;
use tonic::Status;

use crate::etcd_api::{Connection, KeyValue, RangeResponse, RequestOp};
use crate::rig::harness::PATIENCE;

/// How long a caller waits during a failover before it tries again. A call that went to the dead leader is
/// never answered. These are above etcd's usual latency, and spread out, so that some caller is always about
/// to try.
const HASTY_TIMEOUT_MS: Range<u64> = 150..400;

/// One connection. Every read is linearizable. An integer is eight bytes.
#[derive(Clone)]
pub(crate) struct Etcd {
    pub(crate) connection: Connection,
    is_hasty: bool,
}

fn get(key: &Key) -> RequestOp {
    RequestOp::get(key.as_str())
}

fn put(key: &Key, value: Option<i64>) -> RequestOp {
    match value {
        Some(value) => RequestOp::put(key.as_str(), &value.to_be_bytes()),
        None => RequestOp::delete(key.as_str()),
    }
}

fn integer_of(read: &Option<KeyValue>) -> Option<i64> {
    Some(i64::from_be_bytes(read.as_ref()?.value[..].try_into().ok()?))
}

async fn within<T>(limit: Duration, call: impl Future<Output = Result<T, Status>>) -> Result<T, Failure> {
    let response =
        timeout(limit, call).await.map_err(|_| Failure::Unknown("etcd does not answer".to_owned()))?;
    response.map_err(|error| Failure::Unknown(error.to_string()))
}

impl Etcd {
    pub(crate) fn new(connection: Connection) -> Etcd {
        Etcd { connection, is_hasty: false }
    }

    /// Makes its callers give a transaction up soon.
    pub(crate) fn hasty(self) -> Etcd {
        Etcd { is_hasty: true, ..self }
    }

    async fn commit(
        &mut self,
        operations: Vec<RequestOp>,
        limit: Duration,
    ) -> Result<Vec<Option<i64>>, Failure> {
        let (_, reads) = within(limit, self.connection.txn(Vec::new(), operations, Vec::new())).await?;
        Ok(reads.iter().map(integer_of).collect())
    }

    async fn range(&mut self, range: &KeyRange, count_only: bool) -> Result<RangeResponse, Failure> {
        let end = range.end().expect("an application's ranges have ends");
        within(PATIENCE, self.connection.range(range.start().as_str(), end.as_str(), count_only)).await
    }
}

impl Store for Etcd {
    /// The default of etcd's `--max-txn-ops`.
    const BATCH_KEYS: usize = 128;

    async fn transact(&mut self, keys: [&Key; 2], value: Option<i64>) -> Result<[Option<i64>; 2], Failure> {
        let mut operations = Vec::with_capacity(4);
        operations.extend(keys.map(get));
        if value.is_some() {
            operations.extend(keys.map(|key| put(key, value)));
        }
        let limit = match self.is_hasty {
            true => Duration::from_millis(rand::random_range(HASTY_TIMEOUT_MS)),
            false => PATIENCE,
        };
        let reads = self.commit(operations, limit).await?;
        Ok([0, 1].map(|place| reads.get(place).copied().flatten()))
    }

    async fn put_all(&mut self, keys: &[Key], value: Option<i64>) -> Result<(), Failure> {
        self.commit(keys.iter().map(|key| put(key, value)).collect(), PATIENCE).await.map(drop)
    }

    async fn get_all(&mut self, keys: &[Key]) -> Result<Vec<Option<i64>>, Failure> {
        self.commit(keys.iter().map(get).collect(), PATIENCE).await
    }
}

/// A single read or write is a plain `Range` or `Put`, which costs etcd less than a `Txn`.
impl ApplicationStore for Etcd {
    async fn put(&mut self, items: impl Iterator<Item = (Key, Vec<u8>)> + Send) -> Result<(), Failure> {
        match <[_; 1]>::try_from(Vec::from_iter(items)) {
            Ok([(key, value)]) => within(PATIENCE, self.connection.put(key.as_str(), value)).await,
            Err(items) => self
                .commit(
                    items.iter().map(|(key, value)| RequestOp::put(key.as_str(), value)).collect(),
                    PATIENCE,
                )
                .await
                .map(drop),
        }
    }

    async fn get(&mut self, key: &Key) -> Result<Option<Value>, Failure> {
        let mut found = within(PATIENCE, self.connection.range(key.as_str(), "", false)).await?;
        Ok(found.kvs.pop().map(|item| Value::Bytes(item.value)))
    }

    async fn scan(&mut self, range: KeyRange) -> Result<Vec<Value>, Failure> {
        Ok(self.range(&range, false).await?.kvs.into_iter().map(|item| Value::Bytes(item.value)).collect())
    }

    async fn count(&mut self, range: KeyRange) -> Result<u64, Failure> {
        Ok(self.range(&range, true).await?.count.cast_unsigned())
    }

    /// One call reads all the keys. A failed comparison reads them again in the same call, so each retry is one call too.
    async fn adjust(&mut self, amounts: &[(&Key, i64)]) -> Result<(), Failure> {
        let gets = || Vec::from_iter(amounts.iter().map(|(key, _)| get(key)));
        let (_, mut found) = within(PATIENCE, self.connection.txn(Vec::new(), gets(), Vec::new())).await?;
        loop {
            let (mut unchanged, mut puts) = (Vec::new(), Vec::new());
            for (&(key, amount), item) in amounts.iter().zip(&found) {
                unchanged.push((key.as_str(), item.as_ref().map_or(0, |item| item.mod_revision)));
                puts.push(put(key, Some(integer_of(item).unwrap_or_default() + amount)));
            }
            match within(PATIENCE, self.connection.txn(unchanged, puts, gets())).await? {
                (true, _) => return Ok(()),
                (false, latest) => found = latest,
            }
        }
    }
}
