//! Scans: a range of keys from one snapshot. A small one is a single call, and a larger one is streamed so that only a few
//! pages are in memory.

use std::vec;

use dadtkv_core::Details;
use dadtkv_proto::wire::NEEDS_UPGRADE;

use crate::connection::Pages;
use crate::{
    Client, Condition, Cursor, Error, Item, Key, KeyLifetime, KeyRange, Lifetime, Outcome, Page, Projection,
    Query, Response, Summary, Transaction, Version,
};

/// How often in a row a scan goes to another TM without getting a page there.
const RESUMPTIONS: u32 = 3;

/// How many keys a scan with no limit first asks for in a single call. If the range has more, it is streamed instead.
pub(crate) const FIRST_PAGE_KEYS: u64 = 256;

/// The keys of a range as they were at one instant, in the order that was asked for.
///
/// If its TM is lost, the scan goes on at another, provided that the range has not changed. Otherwise it
/// ends with [`Error::SnapshotLost`]. It never mixes two states.
#[derive(Debug)]
pub struct Scan {
    covered: KeyRange,
    summary: Summary,
    as_of: Version,
    page: vec::IntoIter<(Key, Item)>,
    /// The lifetimes of the keys of that page, if the scan is a [snapshot](Client::snapshot).
    lifetimes: Vec<KeyLifetime>,
    cursor: Option<Cursor>,
    /// The source of later pages, unless the first had everything.
    stream: Option<Box<Stream>>,
}

#[derive(Debug)]
struct Stream {
    client: Client,
    pages: Box<Pages>,
    /// What has not been received, whose limit is the number of those keys.
    rest: Query,
    /// Whether the scan uses only the released call, as its resumptions then do too.
    is_plain: bool,
    /// Whether the scan is a backup's, which lists the records of idempotency keys.
    has_records: bool,
}

impl Client {
    /// Begins a scan of `range`, in key order. It sees every transaction that was acknowledged before this call.
    ///
    /// A scan moves no lease, and reading it holds nobody up.
    ///
    /// ```no_run
    /// # use dadtkv_client::{Client, Error, KeyRange};
    /// # async fn example(client: Client) -> Result<(), Error> {
    /// let mut scan = client.scan(KeyRange::prefix("stock/")).await?;
    /// while let Some((key, item)) = scan.next().await? {
    ///     println!("{key} = {}", item.value);
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn scan(&self, range: KeyRange) -> Result<Scan, Error> {
        self.scan_with(Query::forward(range)).await
    }

    /// Begins a scan with a limit, in reverse, after a key or without values. It costs in proportion to what it lists.
    ///
    /// ```no_run
    /// # use dadtkv_client::{Client, Error, KeyRange, Query};
    /// # async fn example(client: Client) -> Result<(), Error> {
    /// let mut newest = client.scan_with(Query::reverse(KeyRange::prefix("order/")).limit(20)).await?;
    /// while let Some((key, item)) = newest.next().await? {
    ///     println!("{key} = {}", item.value);
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn scan_with(&self, query: Query) -> Result<Scan, Error> {
        self.scan_in(Transaction::new(), query).await
    }

    /// Begins a scan of `range` that also gives the [lifetime](Scan::lifetime) of each key, and a [cursor](Scan::cursor) from
    /// which a watch gets exactly the changes that the scan has not seen.
    pub async fn snapshot(&self, range: KeyRange) -> Result<Scan, Error> {
        self.scan_in(Transaction::new().read_lifetimes().read_cursor(), Query::forward(range)).await
    }

    /// Is a [`snapshot`](Self::snapshot) of all keys that also lists the records of idempotency keys, which only a restore may
    /// write back.
    pub async fn snapshot_for_backup(&self) -> Result<Scan, Error> {
        let mut transaction = Transaction::new().read_lifetimes().read_cursor();
        transaction.extensions_mut().reads_idempotency_records = true;
        match Scan::begin(self, transaction, Query::forward(KeyRange::all())).await {
            Err(Error::Refused(cause)) if cause.starts_with(NEEDS_UPGRADE) => {
                self.snapshot(KeyRange::all()).await
            }
            begun => begun,
        }
    }

    async fn scan_in(&self, transaction: Transaction, query: Query) -> Result<Scan, Error> {
        let first =
            transaction.clone().read_page(query.clone().limit(query.limit.unwrap_or(FIRST_PAGE_KEYS)));
        // Only the cluster can say that it has no lifetimes. An earlier refusal may be out of date.
        let read = if transaction.extensions.is_some() {
            self.try_read(&first).await
        } else {
            self.read_if_supported(&first).await
        };
        let Some(Response { outcome, details, .. }) = read? else {
            return Box::pin(Scan::begin(self, Transaction::new(), query)).await;
        };
        let Details { page, lifetimes, cursor, .. } = *details.unwrap_or_default();
        if let (Outcome::Committed { as_of, .. }, Some(Page { items, covered, summary, .. })) =
            (outcome, page.filter(|it| it.completes(&query)))
        {
            let (page, lifetimes) = (items.into_iter(), lifetimes.unwrap_or_default());
            return Ok(Scan { covered, summary, as_of, page, lifetimes, cursor, stream: None });
        }
        Box::pin(Scan::begin(self, transaction, query)).await
    }

    /// How many keys `range` has. It takes logarithmic time in their number.
    pub async fn count(&self, range: KeyRange) -> Result<u64, Error> {
        Ok(self.scan_with(Query::count(range)).await?.summary.count)
    }
}

impl Scan {
    /// Streams `query`, as the scan of a `transaction` that has no writes.
    pub(crate) async fn begin(
        client: &Client,
        transaction: Transaction,
        query: Query,
    ) -> Result<Self, Error> {
        // A cluster at format level 1 streams whole ranges, and the library can do the rest but reverse them.
        let is_plain = !query.is_reverse
            && !transaction.extensions().reads_lifetimes
            && (query == Query::forward(query.range.clone()) || client.support().is_lacking());
        Self::begin_as(client, transaction, query, is_plain).await
    }

    async fn begin_as(
        client: &Client,
        mut transaction: Transaction,
        query: Query,
        is_plain: bool,
    ) -> Result<Self, Error> {
        transaction.scan = Some(query.range.clone());
        let streamed = client
            .stream(&transaction, (!is_plain).then_some(&query))
            .await
            .map_err(Error::without_effect)?;
        match (streamed.0.outcome, streamed.1) {
            (Outcome::Committed { as_of, .. }, Some(pages)) => {
                let (covered, summary) = (query.range.clone(), pages.summary);
                let cursor = pages.cursor.clone();
                let most =
                    if query.projection == Projection::Count { 0 } else { query.limit.unwrap_or(u64::MAX) };
                let stream = Stream {
                    client: client.clone(),
                    pages,
                    rest: query.limit(most.min(summary.count)),
                    is_plain,
                    has_records: transaction.extensions().reads_idempotency_records,
                };
                Ok(Scan {
                    covered,
                    summary,
                    as_of,
                    page: Vec::new().into_iter(),
                    lifetimes: Vec::new(),
                    cursor,
                    stream: Some(Box::new(stream)),
                })
            }
            (Outcome::Committed { .. }, None) => Err(Error::SnapshotLost),
            (Outcome::Aborted { cause, .. }, _) => Err(Error::of_abort(cause)),
        }
    }

    /// The part of the range that the scan has read. That is all of it, unless a limit has ended the scan early.
    pub fn covered(&self) -> &KeyRange {
        &self.covered
    }

    /// How many keys the [`covered`](Self::covered) range has, and what a [`Condition::Range`] on it needs to tell that none
    /// changed.
    pub fn summary(&self) -> Summary {
        self.summary
    }

    /// The scan saw the writes in its range that have versions up to this, and no others.
    pub fn as_of(&self) -> Version {
        self.as_of
    }

    /// The cursor of a [snapshot](Client::snapshot), unless the cluster is at format level 1.
    pub fn cursor(&self) -> Option<&Cursor> {
        self.cursor.as_ref()
    }

    /// When the key expires that a [snapshot](Client::snapshot) has given last, if it does.
    pub fn lifetime(&self, key: &Key) -> Option<&Lifetime> {
        KeyLifetime::find(&self.lifetimes, key).map(|it| &it.lifetime)
    }

    /// The next key and what it holds, or `None` after the last. No key is lost if the future is dropped.
    pub async fn next(&mut self) -> Result<Option<(Key, Item)>, Error> {
        self.advance().await.map_err(|error| match error {
            Error::Conflict(_) => Error::SnapshotLost,
            other => other,
        })
    }

    /// Like [`next`](Self::next), but a lost snapshot is the conflict that names the range.
    pub(crate) async fn advance(&mut self) -> Result<Option<(Key, Item)>, Error> {
        let mut resumptions = 0;
        while self.page.len() == 0
            && let Some(Stream { client, pages, rest, is_plain, has_records }) = self.stream.as_deref_mut()
            && let Some(left @ 1..) = rest.limit
        {
            match pages.next().await {
                Ok((page, lifetimes)) => {
                    let page = page.into_iter().take(usize::try_from(left).unwrap_or(usize::MAX));
                    let page = Vec::from_iter(page.map(|(key, item)| (key, rest.project(item))));
                    if let Some((last, _)) = page.last() {
                        *rest = rest.clone().after(last).limit(left - page.len() as u64);
                    }
                    (self.page, self.lifetimes) = (page.into_iter(), lifetimes);
                }
                Err(_) if resumptions < RESUMPTIONS => {
                    resumptions += 1;
                    let mut unchanged = if self.cursor.is_some() {
                        Transaction::new().read_lifetimes()
                    } else {
                        Transaction::new()
                    };
                    if *has_records {
                        unchanged.extensions_mut().reads_idempotency_records = true;
                    }
                    unchanged.conditions.push(Condition::Range(self.covered.clone(), self.summary));
                    self.stream = Scan::begin_as(client, unchanged, rest.clone(), *is_plain).await?.stream;
                }
                Err(trouble) => {
                    return Err(Error::GaveUp {
                        may_have_run: false,
                        troubles: vec![(pages.tm.clone(), trouble)],
                    });
                }
            }
        }
        Ok(self.page.next())
    }
}
