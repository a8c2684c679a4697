//! Scans: a range of keys from one snapshot, streamed so that only a few pages are in memory.

use std::iter::Peekable;
use std::vec;

use crate::connection::Pages;
use crate::{
    Client, Condition, Error, Interactive, Item, Key, KeyRange, Outcome, Summary, Transaction, Value, Version,
};

/// How often in a row a scan goes to another TM without getting a page there.
const RESUMPTIONS: u32 = 3;

/// The keys of a range as they were at one instant, in key order.
///
/// If its TM is lost, the scan goes on at another, provided that the range has not changed. Otherwise it
/// ends with [`Error::SnapshotLost`]. It never mixes two states.
#[derive(Debug)]
pub struct Scan {
    client: Client,
    range: KeyRange,
    summary: Summary,
    as_of: Version,
    pages: Box<Pages>,
    page: vec::IntoIter<(Key, Item)>,
    /// The part of the range that has not been received, and how many keys it has.
    rest: (KeyRange, u64),
}

impl Client {
    /// Begins a scan of `range`. It sees every transaction that was acknowledged before this call.
    ///
    /// Taking the snapshot needs the LMs, and briefly keeps other TMs from writing in the range. Reading
    /// it holds nobody up.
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
        let mut transaction = Transaction::new();
        transaction.scan = Some(range);
        Scan::begin(self, &transaction).await
    }
}

impl Scan {
    /// Runs a transaction that has a scan and no writes.
    pub(crate) async fn begin(client: &Client, transaction: &Transaction) -> Result<Self, Error> {
        let range = transaction.scan.clone().expect("the transaction has a scan");
        match client.call(client.new_id(), transaction).await.map_err(Error::without_effect)? {
            (Outcome::Committed { as_of, .. }, Some(pages)) => {
                let (summary, rest) = (pages.summary, (range.clone(), pages.summary.count));
                Ok(Scan {
                    client: client.clone(),
                    range,
                    summary,
                    as_of,
                    pages,
                    page: Vec::new().into_iter(),
                    rest,
                })
            }
            (Outcome::Committed { .. }, None) => Err(Error::SnapshotLost),
            (Outcome::Aborted { cause, .. }, _) => Err(Error::of_abort(cause)),
        }
    }

    /// How many keys the scan has in all, and what a [`Condition::Range`] needs to tell that none changed.
    pub fn summary(&self) -> Summary {
        self.summary
    }

    /// The scan saw the writes in its range that have versions up to this, and no others.
    pub fn as_of(&self) -> Version {
        self.as_of
    }

    /// The next key and what it holds, or `None` after the last. No key is lost if the future is dropped.
    pub async fn next(&mut self) -> Result<Option<(Key, Item)>, Error> {
        self.advance().await.map_err(|error| match error {
            Error::Conflict(_) => Error::SnapshotLost,
            other => other,
        })
    }

    /// Like [`next`](Self::next), but a lost snapshot is the conflict that names the range.
    async fn advance(&mut self) -> Result<Option<(Key, Item)>, Error> {
        let mut resumptions = 0;
        while self.page.len() == 0 && self.rest.1 > 0 {
            match self.pages.next().await {
                Ok(page) => {
                    if let Some((last, _)) = page.last() {
                        self.rest = (self.range.after(last), self.rest.1.saturating_sub(page.len() as u64));
                    }
                    self.page = page.into_iter();
                }
                Err(_) if resumptions < RESUMPTIONS => {
                    resumptions += 1;
                    self.resume().await?;
                }
                Err(trouble) => {
                    return Err(Error::GaveUp {
                        may_have_run: false,
                        troubles: vec![(self.pages.tm.clone(), trouble)],
                    });
                }
            }
        }
        Ok(self.page.next())
    }

    async fn resume(&mut self) -> Result<(), Error> {
        let mut transaction = Transaction::new();
        transaction.conditions.push(Condition::Range(self.range.clone(), self.summary));
        transaction.scan = Some(self.rest.0.clone());
        self.pages = Scan::begin(&self.client, &transaction).await?.pages;
        Ok(())
    }
}

/// A scan in an [`Interactive`] transaction. It shows the transaction's own writes, as they were when the
/// scan began. If its snapshot is lost, the transaction ends with [`Error::Conflict`].
#[derive(Debug)]
pub struct InteractiveScan {
    transaction: Interactive,
    scan: Scan,
    /// The next stored key, if it has been fetched.
    stored: Option<(Key, Item)>,
    own: Peekable<vec::IntoIter<(Key, Option<Value>)>>,
}

impl InteractiveScan {
    pub(crate) fn new(transaction: Interactive, scan: Scan, own: Vec<(Key, Option<Value>)>) -> Self {
        InteractiveScan { transaction, scan, stored: None, own: own.into_iter().peekable() }
    }

    /// The next key and its value, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<(Key, Value)>, Error> {
        self.transaction.touch();
        loop {
            if self.stored.is_none() {
                self.stored = match self.scan.advance().await {
                    Err(conflict @ Error::Conflict(_)) => {
                        // A conflict says that the transaction had no effect, and this one may have committed.
                        let was_open = self.transaction.end(conflict.clone()).await;
                        return Err(if was_open { conflict } else { Error::SnapshotLost });
                    }
                    next => next?,
                };
            }
            let comes_first =
                |(key, _): &(Key, _)| self.stored.as_ref().is_none_or(|(stored, _)| key <= stored);
            let Some((key, value)) = self.own.next_if(comes_first) else {
                return Ok(self.stored.take().map(|(key, item)| (key, item.value)));
            };
            self.stored.take_if(|(stored, _)| *stored == key);
            if let Some(value) = value {
                return Ok(Some((key, value)));
            }
        }
    }
}
