//! Watches: the changes of a range, as a stream.
//!
//! A `follower` keeps one watch's cursor, and takes the watch from TM to TM. All watches at one TM share the stream of its
//! `multiplexer`.

mod follower;
mod multiplexer;

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use dadtkv_proto::wire::NEEDS_UPGRADE;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, Stream, StreamExt};

use self::follower::Follower;
pub(crate) use self::multiplexer::Multiplexer;
use crate::{Client, Cursor, Error, Key, KeyRange, Scan, TransactionId, Value, Version};

/// An event of present keys takes no more once it has this many of them, or this many bytes of values.
const INITIAL_KEYS: usize = 256;
const INITIAL_BYTES: usize = 256 << 10;

/// The committed changes of a range, in order. It goes on at another TM by itself, for however long none answers.
///
/// Every change after the start arrives once, or the watch ends with [`Error::Watch`]. Two transactions of one partition that
/// conflict arrive in their serial order, so each key's changes do. Unrelated transactions may arrive in any order.
///
/// A watch that is not read holds nobody up and takes hardly any memory. It falls behind, and ends once the TMs no longer have its
/// changes.
pub struct Watch {
    /// The source of the events, unless `waiting` has it or the watch has ended.
    source: Option<Box<Source>>,
    waiting: Option<BoxFuture<'static, Step>>,
    error: Option<Error>,
}

/// The next event, and the source that has given it.
type Step = (Result<WatchEvent, Error>, Box<Source>);

struct Source {
    initial: Option<Initial>,
    follower: Follower,
}

/// What one transaction has changed in one partition, or some of the present keys, or just a fresh cursor.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WatchEvent {
    /// The changes, in key order. An event with none only moves the cursor.
    pub changes: Vec<KeyChange>,
    /// Where a watch goes on after this event. Of the events with present keys, only the last has a cursor.
    pub cursor: Option<Cursor>,
    /// The transaction that made the changes, unless they are present keys.
    pub transaction: Option<TransactionId>,
    /// Whether the changes are keys that were present when the watch began.
    pub is_initial: bool,
    /// Whether the changes are deletions of keys that have expired.
    pub is_expiry: bool,
}

/// One change of one key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyChange {
    /// The key.
    pub key: Key,
    /// What the key holds from now on. `None` is a deletion.
    pub value: Option<Value>,
    /// The version of the change.
    pub version: Version,
}

impl WatchEvent {
    fn progress(cursor: Cursor) -> Self {
        WatchEvent {
            changes: Vec::new(),
            cursor: Some(cursor),
            transaction: None,
            is_initial: false,
            is_expiry: false,
        }
    }
}

impl Client {
    /// Watches `range` from now on. The watch gets every change that is made after this call returns. Its first event has no
    /// changes, and gives its cursor.
    ///
    /// ```no_run
    /// # use dadtkv_client::{Client, Error, KeyRange};
    /// # async fn example(client: Client) -> Result<(), Error> {
    /// let mut watch = client.watch(KeyRange::prefix("config/")).await?;
    /// loop {
    ///     for change in watch.recv().await?.changes {
    ///         println!("{} is now {:?}", change.key, change.value);
    ///     }
    /// }
    /// # }
    /// ```
    pub async fn watch(&self, range: KeyRange) -> Result<Watch, Error> {
        Ok(Watch::new(None, Follower::begin(self, range, None).await?))
    }

    /// Watches `range` from the `cursor` of an earlier watch, [snapshot](Self::snapshot) or
    /// [transaction](crate::Transaction::read_cursor) that had all its keys.
    pub async fn watch_after(&self, range: KeyRange, cursor: Cursor) -> Result<Watch, Error> {
        Ok(Watch::new(None, Follower::begin(self, range, Some(cursor)).await?))
    }

    /// Watches `range`, and first gives its present keys from one snapshot. Those and the changes miss nothing and repeat nothing.
    /// If the snapshot's TM is lost while the keys come, the watch may end with [`Error::SnapshotLost`].
    pub async fn watch_initial(&self, range: KeyRange) -> Result<Watch, Error> {
        let scan = self.snapshot(range.clone()).await?;
        // A cluster that gives no cursor refuses any watch, and names the servers to upgrade.
        let follower = Follower::begin(self, range, scan.cursor().cloned()).await?;
        scan.cursor().ok_or_else(|| {
            Error::Refused(format!("{NEEDS_UPGRADE}, to which the cluster has only just risen"))
        })?;
        Ok(Watch::new(Some(Initial { left: scan.summary().count, scan }), follower))
    }
}

/// The present keys that a watch has yet to give.
struct Initial {
    scan: Scan,
    left: u64,
}

impl Initial {
    async fn next(&mut self) -> Result<WatchEvent, Error> {
        let (mut changes, mut size_bytes) = (Vec::new(), 0);
        while self.left > 0 && changes.len() < INITIAL_KEYS && size_bytes < INITIAL_BYTES {
            let (key, item) = self.scan.next().await?.ok_or(Error::SnapshotLost)?;
            (self.left, size_bytes) = (self.left - 1, size_bytes + item.value.size_bytes());
            changes.push(KeyChange { key, value: Some(item.value), version: item.version });
        }
        let cursor = self.scan.cursor().filter(|_| self.left == 0).cloned();
        Ok(WatchEvent { changes, cursor, transaction: None, is_initial: true, is_expiry: false })
    }
}

impl Source {
    async fn next(mut self: Box<Self>) -> Step {
        let event = match &mut self.initial {
            Some(initial) => Box::pin(initial.next()).await,
            None => self.follower.next().await,
        };
        self.initial.take_if(|initial| initial.left == 0);
        (event, self)
    }
}

impl Watch {
    fn new(initial: Option<Initial>, follower: Follower) -> Self {
        Watch { source: Some(Box::new(Source { initial, follower })), waiting: None, error: None }
    }

    /// The next event. After an error, every call gives that error. No event is lost if the future is dropped.
    pub async fn recv(&mut self) -> Result<WatchEvent, Error> {
        let next = self.next().await;
        next.unwrap_or_else(|| Err(self.error.clone().expect("a watch ends only with an error")))
    }
}

/// The stream ends after its first error.
impl Stream for Watch {
    type Item = Result<WatchEvent, Error>;

    #[inline]
    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        // Most events of a busy watch are already here, and need no future.
        if let Some(event) = self.source.as_mut().and_then(|source| source.follower.take_event()) {
            return Poll::Ready(Some(Ok(event)));
        }
        if let Some(source) = self.source.take() {
            self.waiting = Some(source.next().boxed());
        }
        let Some(waiting) = &mut self.waiting else { return Poll::Ready(None) };
        let (event, source) = ready!(waiting.poll_unpin(context));
        (self.waiting, self.source, self.error) =
            (None, event.is_ok().then_some(source), event.as_ref().err().cloned());
        Poll::Ready(Some(event))
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").field("error", &self.error).finish_non_exhaustive()
    }
}
