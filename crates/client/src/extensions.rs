//! The calls that need format level 2, and how the library does without them while a cluster is being upgraded.

use std::sync::Mutex;
use std::time::Duration;

use dadtkv_proto::wire::NEEDS_UPGRADE;
use tokio::time::Instant;

use crate::client::lock;
use crate::{Client, Error, Item, Key, KeyLifetime, KeyRange, Outcome, Response, Transaction};

/// For how long after a refusal the library takes the released ways without asking again.
const REFUSAL_LIFETIME: Duration = Duration::from_secs(5);

/// Knows whether the cluster has lately refused a call for its format level.
#[derive(Debug, Default)]
pub(crate) struct Support {
    refused_at: Mutex<Option<Instant>>,
}

impl Support {
    pub(crate) fn is_lacking(&self) -> bool {
        lock(&self.refused_at).is_some_and(|at| at.elapsed() < REFUSAL_LIFETIME)
    }
}

impl Client {
    /// Deletes every key of `range` at one instant, and returns how many there were. The log records only the range, so there
    /// is no limit on their number.
    pub async fn delete_range(&self, range: KeyRange) -> Result<u64, Error> {
        let response = self.execute(&Transaction::new().delete_range(range)).await?;
        match response.outcome {
            Outcome::Committed { .. } => Ok(response.deleted().unwrap_or_default()),
            Outcome::Aborted { cause, .. } => Err(Error::Aborted(cause)),
        }
    }

    /// What `key` holds, and when it expires if it does. A cluster at format level 1 has no keys that expire.
    pub async fn get_with_lifetime(
        &self,
        key: impl Into<Key>,
    ) -> Result<Option<(Item, Option<KeyLifetime>)>, Error> {
        let key = key.into();
        let read = Transaction::new().read(&key);
        let response = match self.read_if_supported(&read.clone().read_lifetimes()).await? {
            Some(response) => response,
            None => self.execute(&read).await.map_err(Error::without_effect)?,
        };
        match &response.outcome {
            Outcome::Committed { reads, .. } => {
                Ok(reads.first().cloned().flatten().map(|item| (item, response.lifetime(&key).cloned())))
            }
            Outcome::Aborted { cause, .. } => Err(Error::Aborted(cause.clone())),
        }
    }

    /// Runs a transaction that only reads. `None` means that the cluster cannot run its extensions yet.
    pub(crate) async fn read_if_supported(
        &self,
        transaction: &Transaction,
    ) -> Result<Option<Response>, Error> {
        if transaction.extensions.is_some() && self.support().is_lacking() {
            return Ok(None);
        }
        self.try_read(transaction).await
    }

    /// Is [`read_if_supported`](Self::read_if_supported), but asks even if the cluster has just refused.
    pub(crate) async fn try_read(&self, transaction: &Transaction) -> Result<Option<Response>, Error> {
        match self.execute(transaction).await {
            Err(Error::Refused(cause)) if cause.starts_with(NEEDS_UPGRADE) => {
                *lock(&self.support().refused_at) = Some(Instant::now());
                Ok(None)
            }
            result => result.map(Some).map_err(Error::without_effect),
        }
    }
}
