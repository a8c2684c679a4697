//! Interactive transactions.

use futures_util::{TryFutureExt, stream};
use pyo3::prelude::*;

use crate::arguments::{self, KeyArgument, Keys, Listing, Range, Seconds, SessionArgument, ValueArgument};
use crate::call::{Call, NONE};
use crate::feed::Feed;
use crate::results::{Listed, Stored};
use crate::runtime::Owned;

#[pyclass(frozen, module = "dadtkv._native")]
pub(crate) struct Interactive(pub(crate) Owned<dadtkv_client::Interactive>);

impl Interactive {
    fn list(&self, listing: Listing, is_keys_only: bool) -> PyResult<Feed> {
        let (query, tx) = (listing.query(is_keys_only)?, self.0.get()?.clone());
        let items = move |scan| {
            stream::try_unfold(scan, move |mut scan: dadtkv_client::InteractiveScan| async move {
                Ok(scan.next().await?.map(|(key, value)| (Listed::new(&key, value, is_keys_only), scan)))
            })
        };
        Ok(Feed::new(
            self.0.runtime,
            async move { tx.scan_with(query).await.map(items) }.try_flatten_stream(),
        ))
    }
}

#[pymethods]
impl Interactive {
    fn get(&self, key: KeyArgument) -> PyResult<Call> {
        Call::on(&self.0, async |tx| Ok(tx.get(key.0).await?.map(Stored)))
    }

    fn get_many(&self, keys: Keys) -> PyResult<Call> {
        Call::on(&self.0, async |tx| {
            Ok(Vec::from_iter(tx.get_many(keys.0).await?.into_iter().map(|it| it.map(Stored))))
        })
    }

    fn put(
        &self,
        key: KeyArgument,
        value: ValueArgument,
        ttl: Option<Seconds>,
        session: Option<SessionArgument>,
    ) -> PyResult<Call> {
        let expiry = arguments::expiry(ttl, session)?;
        Call::on(&self.0, async |tx| {
            match expiry {
                Some(expiry) => tx.put_expiring(key.0, value.0, expiry).await?,
                None => tx.put(key.0, value.0).await?,
            }
            Ok(NONE)
        })
    }

    fn delete(&self, key: KeyArgument) -> PyResult<Call> {
        Call::on(&self.0, async |tx| Ok(tx.delete(key.0).await.map(|()| NONE)?))
    }

    fn delete_range(&self, range: Range) -> PyResult<Call> {
        let range = range.keys_to_delete()?;
        Call::on(&self.0, async |tx| Ok(tx.delete_range(range).await.map(|()| NONE)?))
    }

    fn count(&self, range: Range) -> PyResult<Call> {
        Call::on(&self.0, async |tx| Ok(tx.count(range.keys()).await?))
    }

    fn scan(&self, listing: Listing) -> PyResult<Feed> {
        self.list(listing, false)
    }

    fn keys(&self, listing: Listing) -> PyResult<Feed> {
        self.list(listing, true)
    }

    fn commit(&self) -> PyResult<Call> {
        Call::on(&self.0, async |tx| Ok(tx.commit().await.map(|()| NONE)?))
    }

    fn abort(&self, py: Python<'_>) -> PyResult<Call> {
        Call::ending(py, &self.0, async |tx| {
            tx.abort().await;
            Ok(())
        })
    }

    /// Aborts in the background, for a caller that has been interrupted and must not wait.
    pub(crate) fn abandon(&self) {
        if let Ok(tx) = self.0.get().cloned() {
            self.0.runtime.spawn(vec![Box::pin(async move { tx.abort().await })]);
        }
    }

    fn restart(&self) -> PyResult<Call> {
        let runtime = self.0.runtime;
        Call::on(&self.0, async move |tx| Ok(Interactive(runtime.own(tx.restart().await))))
    }
}
