//! Keeps one watch's cursor, and takes the watch to the next TM whenever its own fails.

use std::time::Duration;

use dadtkv_proto::v1::watch_end::Cause;
use dadtkv_proto::wire::{WatchResponse, WatchedCommit};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::multiplexer::{Ending, Subscription};
use super::{KeyChange, WatchEvent};
use crate::client::LONGEST_TIMEOUT;
use crate::span::Span;
use crate::{Client, Cursor, Error, KeyRange, Transaction, TransactionId, Trouble, Unavailable, WatchError};

/// The pause after every TM has failed in turn.
const LAP_PAUSE: Duration = Duration::from_millis(100);
/// A TM sends a fresh cursor every few seconds. One that answers pings and sends nothing for this long is left.
const LONGEST_SILENCE: Duration = Duration::from_secs(15);
/// How long a TM has for a watch's first response. It may first have to wait for a replica that is silent.
const FIRST_RESPONSE_PATIENCE: Duration = Duration::from_secs(4);

pub(super) struct Follower {
    client: Client,
    range: KeyRange,
    /// The cursor after the last event that was given.
    cursor: Cursor,
    has_begun: bool,
    /// The place of the watch's TM, and the watch there.
    at: (usize, Subscription),
    /// The response whose commits are being given.
    response: Option<WatchResponse>,
    /// Why the rest of the last response could not be read.
    trouble: Option<Trouble>,
}

/// The trouble with a TM at which a watch has ended, unless it would end at any TM.
fn trouble_of(ending: Ending) -> Result<Trouble, Error> {
    let unavailable = |cause| Trouble::Unavailable { cause: Some(cause), unreachable: Vec::new() };
    match ending {
        Ending::Broken(Trouble::Denied(cause)) => Err(Error::Denied(cause)),
        Ending::Broken(Trouble::Refused(cause)) => Err(Error::Refused(cause)),
        Ending::Broken(trouble) => Ok(trouble),
        Ending::Told(end) => match (end.error(), end.cause()) {
            (_, Cause::Refused) => Err(Error::Refused(end.message)),
            (_, Cause::Denied) => Err(Error::Denied(end.message)),
            (_, Cause::Busy) => Ok(unavailable(Unavailable::Busy)),
            (None | Some(WatchError::Unavailable), _) => Ok(Trouble::Broken(end.message)),
            (Some(error), _) => Err(error.into()),
        },
    }
}

/// Tries the TMs in turn from `first` on, until one gives a first response or `patience` has run out.
async fn subscribe(
    client: &Client,
    (range, after): (&KeyRange, Option<&Cursor>),
    first: usize,
    patience: Duration,
) -> Result<((usize, Subscription), WatchResponse), Error> {
    let limit = Instant::now() + patience.min(LONGEST_TIMEOUT);
    let (mut troubles, mut lap) = (Vec::new(), client.pool().lap(first).into_iter());
    client.start_discovery();
    while Instant::now() < limit {
        let Some((tm, connection)) = lap.next() else {
            sleep(LAP_PAUSE).await;
            lap = client.pool().lap(first).into_iter();
            continue;
        };
        let start = Instant::now();
        let span = Span { start, deadline: limit.min(start + FIRST_RESPONSE_PATIENCE), limit };
        let attempt = async {
            let mut subscription =
                connection.watches.subscribe(range, after).await.map_err(Ending::Broken)?;
            subscription.recv().await.map(|response| ((tm, subscription), response))
        };
        let ending = match timeout_at(span.deadline, attempt).await {
            Ok(Ok(subscribed)) => return Ok(subscribed),
            Ok(Err(Ending::Broken(trouble))) => Ending::Broken(connection.explain(trouble, span).await),
            Ok(Err(ending)) => ending,
            Err(_) => Ending::Broken(Trouble::Silent),
        };
        let trouble = trouble_of(ending)?;
        client.handle_trouble(TransactionId::default(), &connection, &trouble);
        troubles.resize(troubles.len().max(tm + 1), None);
        // An attempt that the deadline cut short says less than the one before it.
        if troubles[tm].is_none() || Instant::now() < limit {
            troubles[tm] = Some(trouble);
        }
    }
    Err(client.gave_up(false, troubles))
}

impl Follower {
    /// Establishes a watch within the client's timeout.
    pub(super) async fn begin(
        client: &Client,
        range: KeyRange,
        after: Option<Cursor>,
    ) -> Result<Self, Error> {
        Transaction::new().delete_range(range.clone()).check_size()?;
        let (first, patience) = (client.first_choice(&range), client.options().timeout);
        let (at, response) = subscribe(client, (&range, after.as_ref()), first, patience).await?;
        let cursor = after.unwrap_or_else(|| response.cursor.clone());
        Ok(Follower {
            client: client.clone(),
            range,
            cursor,
            has_begun: false,
            at,
            response: Some(response),
            trouble: None,
        })
    }

    pub(super) async fn next(&mut self) -> Result<WatchEvent, Error> {
        if !std::mem::replace(&mut self.has_begun, true) {
            return Ok(WatchEvent::progress(self.cursor.clone()));
        }
        loop {
            if let Some(event) = self.take_event() {
                return Ok(event);
            }
            match self.trouble.take() {
                None => self.receive().await?,
                Some(trouble) => Box::pin(self.resume(Ending::Broken(trouble))).await?,
            }
        }
    }

    /// The next event of the present response, if it has one left.
    #[inline]
    pub(super) fn take_event(&mut self) -> Option<WatchEvent> {
        let response = self.response.as_mut().filter(|_| self.has_begun)?;
        match response.next_commit(|(key, value), version| KeyChange { key, value, version }) {
            Ok(Some(WatchedCommit { tm, place, id, is_expiry, changes, .. })) => {
                match response.is_empty() {
                    true => self.cursor = self.response.take()?.cursor,
                    false => self.cursor.advance(tm, place),
                }
                let cursor = Some(self.cursor.clone());
                Some(WatchEvent { changes, cursor, transaction: Some(id), is_initial: false, is_expiry })
            }
            Ok(None) => {
                self.cursor = self.response.take().map(|it| it.cursor).filter(|end| *end != self.cursor)?;
                Some(WatchEvent::progress(self.cursor.clone()))
            }
            Err(unreadable) => {
                (self.response, self.trouble) = (None, Some(unreadable.into()));
                None
            }
        }
    }

    async fn receive(&mut self) -> Result<(), Error> {
        match timeout(LONGEST_SILENCE, self.at.1.recv()).await.unwrap_or(Err(Ending::Broken(Trouble::Silent)))
        {
            Ok(response) => self.response = Some(response),
            Err(ending) => Box::pin(self.resume(ending)).await?,
        }
        Ok(())
    }

    /// Goes on from the cursor at the next TM that will have the watch, however long that takes.
    async fn resume(&mut self, ending: Ending) -> Result<(), Error> {
        let (trouble, tm) = (trouble_of(ending)?, self.at.0);
        let connection = self.client.pool().connections[tm].clone();
        self.client.handle_trouble(TransactionId::default(), &connection, &trouble);
        let (at, response) =
            subscribe(&self.client, (&self.range, Some(&self.cursor)), tm + 1, Duration::MAX).await?;
        (self.at, self.response) = (at, Some(response));
        Ok(())
    }
}
