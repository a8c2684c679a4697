//! Scans and counts in an interactive transaction, which show the transaction's own writes.

use std::iter::Peekable;
use std::vec;

use crate::interactive::State;
use crate::scan::FIRST_PAGE_KEYS;
use crate::{Error, Interactive, Item, Key, KeyRange, Projection, Query, Scan, Value};

/// A scan in an [`Interactive`] transaction. It shows the transaction's own writes, as they were when the
/// scan began. If its snapshot is lost, the transaction ends with [`Error::Conflict`].
#[derive(Debug)]
pub struct InteractiveScan {
    transaction: Interactive,
    /// What pages have listed, or else the transaction's own writes. `None` is a deletion.
    known: Peekable<vec::IntoIter<(Key, Option<Value>)>>,
    stream: Option<Box<Stream>>,
}

/// The stored keys, which the transaction's own writes take the place of.
#[derive(Debug)]
struct Stream {
    scan: Scan,
    /// The next stored key, if it has been fetched.
    next: Option<(Key, Item)>,
    deleted: Vec<KeyRange>,
    is_reverse: bool,
    /// How many more keys the query allows.
    allowed: u64,
}

impl Interactive {
    /// Scans `range`, in key order. The commit requires that nothing in all of it has changed, however much was read.
    /// Other calls may be made while the scan is open.
    pub async fn scan(&self, range: KeyRange) -> Result<InteractiveScan, Error> {
        self.scan_with(Query::forward(range)).await
    }

    /// Scans with a limit, in reverse, after a key or without values. A scan that reaches its limit has read only up to its
    /// last key, and changes beyond that are no conflict. Such a scan fetches all its keys before it returns.
    ///
    /// ```no_run
    /// # use dadtkv_client::{Client, Error, KeyRange, Query};
    /// # async fn example(db: Client) -> Result<(), Error> {
    /// let job = db
    ///     .run(|tx| async move {
    ///         let first = tx.scan_with(Query::forward(KeyRange::prefix("jobs/")).limit(1)).await?.next().await?;
    ///         if let Some((key, _)) = &first {
    ///             tx.delete(key).await?;
    ///         }
    ///         Ok(first)
    ///     })
    ///     .await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn scan_with(&self, query: Query) -> Result<InteractiveScan, Error> {
        let mut state = self.open().await?;
        let query = if query.projection == Projection::Count { query.keys_only().limit(0) } else { query };
        let (known, stream) = match self.list(&mut state, &query).await? {
            Some(items) => (items, None),
            None => Box::pin(self.stream(&mut state, &query)).await?,
        };
        Ok(InteractiveScan { transaction: self.clone(), known: known.into_iter().peekable(), stream })
    }

    /// All that `query` lists, unless it has no limit and more keys than a page, or the cluster has no pages yet.
    async fn list(
        &self,
        state: &mut State,
        query: &Query,
    ) -> Result<Option<Vec<(Key, Option<Value>)>>, Error> {
        let (mut items, mut rest) = (Vec::new(), Some(query.clone()));
        while let Some(query) = rest {
            let bounded = query.clone().limit(query.limit.unwrap_or(FIRST_PAGE_KEYS));
            let response = self.read(state, |workspace| Some(workspace.page_step(&bounded))).await?;
            let page = response.as_ref().and_then(|response| response.page());
            let Some(page) = page.filter(|page| query.limit.is_some() || page.covered == query.range) else {
                return Ok(None);
            };
            let listing = state.workspace.handle_page(&query, page);
            items.extend(listing.items.into_iter().map(|(key, value)| (key, Some(value))));
            rest = listing.rest;
        }
        Ok(Some(items))
    }

    /// The transaction's own writes in the range of `query`, and the stream of the stored keys.
    async fn stream(
        &self,
        state: &mut State,
        query: &Query,
    ) -> Result<(Vec<(Key, Option<Value>)>, Option<Box<Stream>>), Error> {
        let (Query { range, is_reverse, limit, .. }, mut whole) = (query.clone(), query.clone());
        whole.limit = None;
        let begun = Scan::begin(self.client(), state.workspace.scan_step(range.clone()), whole).await;
        let scan = self.note(state, begun)?;
        let own = state
            .workspace
            .writes_in(&range)
            .map(|(key, value)| (key.clone(), value.clone().map(|it| query.project_value(it))));
        let (mut own, deleted) = (Vec::from_iter(own), state.workspace.deleted_in(&range));
        if is_reverse {
            own.reverse();
        }
        state.workspace.handle_scan(range, scan.summary());
        Ok((
            own,
            Some(Box::new(Stream {
                scan,
                next: None,
                deleted,
                is_reverse,
                allowed: limit.unwrap_or(u64::MAX),
            })),
        ))
    }

    /// How many keys `range` has for this transaction. The commit requires that nothing in the range has changed.
    pub async fn count(&self, range: KeyRange) -> Result<u64, Error> {
        let mut state = self.open().await?;
        let mut count = state.workspace.put_count(&range);
        for part in state.workspace.parts_to_count(&range) {
            let response =
                self.read(&mut state, |workspace| Some(workspace.count_step(part.clone()))).await?;
            let Some(page) = response.as_ref().and_then(|response| response.page()) else {
                drop(state);
                return self.count_by_scan(range).await;
            };
            count += state.workspace.handle_count(page);
        }
        Ok(count)
    }

    async fn count_by_scan(&self, range: KeyRange) -> Result<u64, Error> {
        let (mut scan, mut count) = (self.scan(range).await?, 0);
        while scan.next().await?.is_some() {
            count += 1;
        }
        Ok(count)
    }
}

impl InteractiveScan {
    /// The next key and its value, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<(Key, Value)>, Error> {
        self.transaction.touch();
        let Some(stream) = &mut self.stream else {
            return Ok(self.known.find_map(|(key, value)| Some((key, value?))));
        };
        while stream.allowed > 0 {
            if stream.next.is_none() {
                stream.next = match stream.scan.advance().await {
                    Err(conflict @ Error::Conflict(_)) => {
                        // A conflict says that the transaction had no effect, and this one may have committed.
                        let was_open = self.transaction.end(conflict.clone()).await;
                        return Err(if was_open { conflict } else { Error::SnapshotLost });
                    }
                    next => next?,
                };
            }
            let comes_first = |(key, _): &(Key, _)| {
                stream
                    .next
                    .as_ref()
                    .is_none_or(|(stored, _)| if stream.is_reverse { key >= stored } else { key <= stored })
            };
            let (key, value) = if let Some((key, value)) = self.known.next_if(comes_first) {
                stream.next.take_if(|(stored, _)| *stored == key);
                (key, value)
            } else if let Some((key, item)) = stream.next.take() {
                let is_deleted = stream.deleted.iter().any(|range| range.includes(&key));
                (key, (!is_deleted).then_some(item.value))
            } else {
                break;
            };
            if let Some(value) = value {
                stream.allowed -= 1;
                return Ok(Some((key, value)));
            }
        }
        Ok(None)
    }
}
