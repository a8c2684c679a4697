//! Leader election, which is a lock whose key says who holds it.

use std::time::Duration;

use futures_util::{Stream, stream};
use tokio::time::sleep;

use crate::session::RETRY_PAUSE;
use crate::{Client, Error, Key, KeyChange, KeyRange, Lock, Session, Value, Version, Watch};

/// One election. Candidates lead one at a time, in the order in which they came.
#[derive(Clone, Debug)]
pub struct Election {
    client: Client,
    name: Key,
}

/// Who leads.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Leader {
    /// What the leader has campaigned with, such as its address.
    pub value: Value,
    /// The leader's fencing token, which is greater than that of every earlier leader.
    pub token: Version,
}

impl Client {
    /// The election under the key `name`.
    pub fn election(&self, name: impl Into<Key>) -> Election {
        Election { client: self.clone(), name: name.into() }
    }
}

impl Election {
    /// Waits until `session` leads, as [`Session::lock`] does, and publishes `value`. Releasing the lock resigns.
    pub async fn campaign(&self, session: &Session, value: impl Into<Value>) -> Result<Lock, Error> {
        self.campaign_within(session, value, Duration::MAX).await
    }

    /// Is [`campaign`](Self::campaign) with the time limit of [`Session::lock_within`].
    pub async fn campaign_within(
        &self,
        session: &Session,
        value: impl Into<Value>,
        wait: Duration,
    ) -> Result<Lock, Error> {
        session.lock_with(self.name.clone(), value.into(), wait).await
    }

    /// Who leads now, if anyone does. A leader that has died is named until its session has expired.
    pub async fn leader(&self) -> Result<Option<Leader>, Error> {
        let found = self.client.get_with_lifetime(&self.name).await?;
        Ok(found.map(|(item, _)| Leader { value: item.value, token: item.version }))
    }

    /// Gives the present leader, and then each change of that. `None` means that nobody leads. A reader that falls far behind
    /// skips to the present. After an error, the next item tries again.
    pub fn observe(&self) -> impl Stream<Item = Result<Option<Leader>, Error>> + Send + Unpin + use<> {
        let observer = Observer { election: self.clone(), watch: None, last: None };
        Box::pin(stream::unfold(observer, |mut observer| async { Some((observer.next().await, observer)) }))
    }
}

struct Observer {
    election: Election,
    watch: Option<Watch>,
    /// What was given last.
    last: Option<Option<Leader>>,
}

impl Observer {
    async fn next(&mut self) -> Result<Option<Leader>, Error> {
        let Election { client, name } = &self.election;
        loop {
            let mut watch = match self.watch.take() {
                Some(watch) => watch,
                None => client.watch_initial(KeyRange::only(name)).await?,
            };
            let Ok(mut event) = watch.recv().await else {
                sleep(RETRY_PAUSE).await;
                continue;
            };
            self.watch = Some(watch);
            let leader = match event.changes.pop() {
                Some(KeyChange { value, version, .. }) => value.map(|value| Leader { value, token: version }),
                None if event.is_initial => None,
                None => continue,
            };
            if self.last.replace(leader.clone()).is_none_or(|last| last != leader) {
                return Ok(leader);
            }
        }
    }
}
