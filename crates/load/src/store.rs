//! What a load needs of a store, and the work on all keys that comes before and after it.

use dadtkv_client::Key;
use futures_util::future::join_all;

use crate::check::FIRST_VALUE;
use crate::{Plan, limits};

/// A way into a store. Each caller has a clone of its own, and clones should share their connection.
///
/// A key that is absent, or holds anything but an integer, reads as `None`.
pub trait Store: Clone + Send + 'static {
    /// The most keys that [`put_all`](Self::put_all) and [`get_all`](Self::get_all) are given.
    const BATCH_KEYS: usize;

    /// In one transaction, reads both keys and then, if there is a `value`, gives it to both.
    fn transact(
        &mut self,
        keys: [&Key; 2],
        value: Option<i64>,
    ) -> impl Future<Output = Result<[Option<i64>; 2], Failure>> + Send;

    /// Gives `value` to each of `keys`, or makes them absent.
    fn put_all(&mut self, keys: &[Key], value: Option<i64>) -> impl Future<Output = Result<(), Failure>>;

    /// Reads each of `keys`.
    fn get_all(&mut self, keys: &[Key]) -> impl Future<Output = Result<Vec<Option<i64>>, Failure>>;
}

/// Why a call was not acknowledged as a commit.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// The transaction had no effect, and never will.
    #[error("{0}")]
    Refused(String),
    /// The transaction may have taken effect, or may still.
    #[error("{0}")]
    Unknown(String),
}

impl Plan {
    /// Gives every key its first value. Keys that have one caller go through that caller's store.
    pub(crate) async fn preload<S: Store>(&self, stores: &[S]) -> Result<(), Failure> {
        if self.workload.shares_keys() {
            return put_all(&stores[0], &self.keys, Some(FIRST_VALUE)).await;
        }
        for (index, store) in stores.iter().enumerate() {
            let keys = self.keys.chunks(2).skip(index).step_by(stores.len()).flatten();
            put_all(store, &Vec::from_iter(keys.cloned()), Some(FIRST_VALUE)).await?;
        }
        Ok(())
    }

    /// Makes every key absent.
    pub async fn delete(&self, store: &impl Store) -> Result<(), Failure> {
        put_all(store, &self.keys, None).await
    }
}

pub(crate) async fn get_all<S: Store>(store: &S, keys: &[Key]) -> Result<Vec<Option<i64>>, Failure> {
    Ok(in_batches(store, keys, async |mut store, keys| store.get_all(keys).await).await?.concat())
}

pub(crate) async fn put_all<S: Store>(store: &S, keys: &[Key], value: Option<i64>) -> Result<(), Failure> {
    in_batches(store, keys, async |mut store, keys| store.put_all(keys, value).await).await.map(drop)
}

/// No call is dropped when another fails, since it could then take effect after its keys are deleted.
async fn in_batches<S: Store, T>(
    store: &S,
    keys: &[Key],
    call: impl AsyncFn(S, &[Key]) -> Result<T, Failure>,
) -> Result<Vec<T>, Failure> {
    let mut results = Vec::new();
    for wave in keys.chunks(S::BATCH_KEYS * limits::BATCHES_IN_FLIGHT) {
        for result in join_all(wave.chunks(S::BATCH_KEYS).map(|keys| call(store.clone(), keys))).await {
            results.push(result?);
        }
    }
    Ok(results)
}
