//! Locks. [`dadtkv_core::lock`] has the rules, and this carries them out.

use std::sync::Arc;
use std::time::Duration;

use dadtkv_core::lock::{Contender, LockStep};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use crate::session::{RETRY_PAUSE, Shared};
use crate::{
    Client, Cursor, Error, Interactive, Key, KeyRange, LockFailure, Outcome, Session, SessionState,
    Transaction, Value, Version,
};

/// A lock that a session holds. Dropping it releases the lock, in the background.
///
/// No lock can stop a holder that freezes and then goes on. So [guard](Self::guard) the writes to this store with the lock, and
/// give any other system the [fencing token](Self::token).
///
/// ```no_run
/// # use std::time::Duration;
/// # use dadtkv_client::{Client, Error, Transaction};
/// # async fn example(client: Client) -> Result<(), Error> {
/// let session = client.session(Duration::from_secs(10)).await?;
/// let lock = session.lock("locks/report").await?;
/// client.transact(&lock.guard(Transaction::new().write("report", "done"))).await?;
/// lock.release().await
/// # }
/// ```
#[derive(Debug)]
pub struct Lock {
    ticket: Ticket,
    token: Version,
    session: Session,
}

/// A place in a lock's queue, which is given up when this is dropped.
#[derive(Debug)]
struct Ticket {
    session: Arc<Shared>,
    contender: Contender,
    token: Option<Version>,
    is_withdrawn: bool,
}

impl Session {
    /// Waits for the lock `name`, behind all who came earlier, and through any outage. Dropping the future leaves the queue. The
    /// lock is the key `name`, which holds the key of this session. A session that asks for a lock which it holds waits for itself.
    pub async fn lock(&self, name: impl Into<Key>) -> Result<Lock, Error> {
        self.lock_with(name.into(), self.key().as_str().into(), Duration::MAX).await
    }

    /// Is [`lock`](Self::lock), but fails with [`LockFailure::TimedOut`] if others are still ahead after `wait`. A free lock is
    /// taken even with no wait. In an outage the call takes [`Options::timeout`](crate::Options::timeout) longer.
    pub async fn lock_within(&self, name: impl Into<Key>, wait: Duration) -> Result<Lock, Error> {
        self.lock_with(name.into(), self.key().as_str().into(), wait).await
    }

    pub(crate) async fn lock_with(&self, name: Key, value: Value, wait: Duration) -> Result<Lock, Error> {
        let longest = wait.saturating_add(self.shared().client.options().timeout);
        timeout(longest, self.contend(name, value, wait)).await.map_err(|_| LockFailure::TimedOut)?
    }

    async fn contend(&self, name: Key, value: Value, wait: Duration) -> Result<Lock, Error> {
        let (session, (mut caller, acquired)) = (self.shared().clone(), oneshot::channel());
        let (placement, number) = (session.client.known_placement(), session.client.new_id().to_string());
        let contender = Contender::new(&placement, name, session.key.clone(), value, &number);
        contender.arrival().check_size()?;
        if wait.is_zero() {
            let found = session.client.execute(&contender.look()).await.map_err(Error::without_effect)?;
            if found.page().is_some_and(|page| !page.items.is_empty()) {
                return Err(LockFailure::TimedOut.into());
            }
        }
        // A step that was left with no outcome could take effect after the withdrawal. So the steps run in a task that the caller
        // cannot drop.
        tokio::spawn(async move {
            let mut ticket = Ticket { session, contender, token: None, is_withdrawn: false };
            let called_off = timeout(wait, caller.closed());
            let result = ticket.acquire(called_off).await;
            drop(caller.send(result.map(|token| (ticket, token))));
        });
        let (ticket, token) = acquired.await.map_err(|_| LockFailure::SessionEnded)??;
        // The grant may be old, if this process was frozen or cut off since.
        match self.shared().wait_for(|state| state != SessionState::InDoubt).await {
            SessionState::Live => Ok(Lock { ticket, token, session: self.clone() }),
            _ => Err(LockFailure::SessionEnded.into()),
        }
    }
}

impl Ticket {
    /// Gives the fencing token, unless the wait for those ahead is `called_off` first.
    async fn acquire(&mut self, called_off: impl Future) -> Result<Version, Error> {
        let (mut step, mut called_off) =
            (LockStep::Run(self.contender.arrival()), std::pin::pin!(called_off));
        loop {
            step = match step {
                LockStep::Run(transaction) => {
                    let response = self.session.settle(&transaction).await?;
                    self.contender.handle_response(&response.ok_or(LockFailure::SessionEnded)?)
                }
                LockStep::Wait(key, cursor) => tokio::select! {
                    _ = &mut called_off => return Err(LockFailure::TimedOut.into()),
                    () = self.session.ended() => return Err(LockFailure::SessionEnded.into()),
                    () = change_of(&self.session.client, key, cursor) => self.contender.handle_wake(),
                },
                LockStep::Held(token) => return Ok(*self.token.insert(token)),
                LockStep::Failed(cause) => return Err(cause.into()),
                step => unreachable!("the library cannot take {step:?}"),
            };
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let (false, Ok(runtime)) = (self.is_withdrawn, tokio::runtime::Handle::try_current()) else { return };
        let (session, withdrawal) = (self.session.clone(), self.contender.withdrawal());
        let steps = self.token.map(|token| self.contender.release(token)).into_iter().chain([withdrawal]);
        runtime.spawn(async move {
            for step in steps {
                if matches!(session.settle(&step).await, Ok(Some(it)) if matches!(it.outcome, Outcome::Committed { .. })) {
                    return;
                }
            }
        });
    }
}

/// Waits until `key` has changed since `cursor`, or may have.
async fn change_of(client: &Client, key: Key, cursor: Cursor) {
    let watched = async {
        let mut watch = client.watch_after(KeyRange::only(key), cursor).await?;
        while watch.recv().await?.changes.is_empty() {}
        Ok::<_, Error>(())
    };
    if watched.await.is_err() {
        sleep(RETRY_PAUSE).await;
    }
}

impl Lock {
    /// The lock's key.
    pub fn name(&self) -> &Key {
        self.ticket.contender.name()
    }

    /// The fencing token, which is greater than that of every earlier holder. It is the version of the lock's key.
    pub fn token(&self) -> Version {
        self.token
    }

    /// Adds to `transaction` the conditions that this lock is still held.
    #[must_use]
    pub fn guard(&self, transaction: Transaction) -> Transaction {
        self.ticket.contender.guard(self.token, transaction)
    }

    /// Has the commit of an interactive `transaction` require that this lock is still held.
    pub async fn guard_commit(&self, transaction: &Interactive) -> Result<(), Error> {
        for condition in self.guard(Transaction::new()).conditions {
            transaction.require(condition).await?;
        }
        Ok(())
    }

    /// Waits until the lock may be lost: its session is [in doubt](Session::in_doubt), or somebody has deleted the session or
    /// the lock's key.
    pub async fn lost(&self) {
        let (client, check) = (&self.ticket.session.client, self.guard(Transaction::new()).read_cursor());
        let taken_away = async {
            loop {
                let response = client.execute(&check).await;
                match response.as_ref().map(|it| (&it.outcome, it.cursor())) {
                    Ok((Outcome::Aborted { .. }, _)) => return,
                    Ok((_, Some(cursor))) => change_of(client, self.name().clone(), cursor.clone()).await,
                    _ => sleep(RETRY_PAUSE).await,
                }
            }
        };
        tokio::select! {
            () = self.session.in_doubt() => {}
            () = taken_away => {}
        }
    }

    /// Releases the lock, if it is still held. After an error the release goes on in the background.
    pub async fn release(mut self) -> Result<(), Error> {
        let Ticket { session, contender, is_withdrawn, .. } = &mut self.ticket;
        if let Outcome::Aborted { .. } = session.client.transact(&contender.release(self.token)).await? {
            session.client.transact(&contender.withdrawal()).await?;
        }
        *is_withdrawn = true;
        Ok(())
    }
}
