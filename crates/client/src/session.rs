//! Sessions, which a task renews for as long as their owner keeps them.

use std::sync::Arc;
use std::time::Duration;

use dadtkv_core::session::{SessionTimer, new_key};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::{Client, Error, Expiry, Key, Outcome, Response, SessionState, Transaction};

/// The pause before a call that has failed is made again.
pub(crate) const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// A key with a deadline that this process keeps renewing. The keys that are attached to it go when it ends, so it stands for
/// the process being alive.
///
/// Clones are the same session. Dropping the last one ends it, in the background.
///
/// ```no_run
/// # use std::time::Duration;
/// # use dadtkv_client::{Client, Error, Transaction};
/// # async fn example(client: Client) -> Result<(), Error> {
/// let session = client.session(Duration::from_secs(10)).await?;
/// client.transact(&Transaction::new().write("workers/7", "10.0.0.7").expiring(session.expiry())).await?;
/// session.in_doubt().await;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Session(Arc<Owner>);

/// Ends the session when it is dropped. Background tasks have only the [`Shared`] part, and so keep no session alive.
#[derive(Debug)]
struct Owner(Arc<Shared>);

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) client: Client,
    pub(crate) key: Key,
    timer: watch::Sender<SessionTimer>,
}

impl Client {
    /// Starts a session that ends if this process fails to renew it for `ttl`. A few seconds are enough to ride out the loss of a TM.
    pub async fn session(&self, ttl: Duration) -> Result<Session, Error> {
        let (key, sent_at) =
            (new_key(self.pool().connections[0].endpoint().client_name(), rand::random()), self.now());
        if let Outcome::Aborted { cause, .. } = self.transact(&SessionTimer::start(&key, ttl)).await? {
            return Err(Error::Aborted(cause));
        }
        let timer = watch::Sender::new(SessionTimer::new(key.clone(), ttl, sent_at));
        let shared = Arc::new(Shared { client: self.clone(), key, timer });
        tokio::spawn(shared.clone().keep_alive());
        Ok(Session(Arc::new(Owner(shared))))
    }
}

impl Session {
    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.0.0
    }

    /// The session's key, which is present until the session ends. Deleting it ends the session.
    pub fn key(&self) -> &Key {
        &self.shared().key
    }

    /// The expiry that attaches a key to this session. A write with it is aborted if the session has ended.
    pub fn expiry(&self) -> Expiry {
        Expiry::WithSession(self.key().clone())
    }

    /// What is known of the session now.
    pub fn state(&self) -> SessionState {
        self.shared().state()
    }

    /// Waits until the session may have ended. That is before any TM can expire it, so stop whatever rests on it now. The
    /// renewals go on, and the session is live again if one gets through.
    pub async fn in_doubt(&self) {
        self.shared().wait_for(|state| state != SessionState::Live).await;
    }

    /// Waits until the session is known to have ended for good.
    pub async fn ended(&self) {
        self.shared().ended().await;
    }

    /// Ends the session, after which its keys go within moments. If this fails, the session still expires.
    pub async fn close(&self) -> Result<(), Error> {
        self.shared().timer.send_modify(SessionTimer::handle_end);
        self.shared().client.transact(&Transaction::new().delete(self.key())).await.map(drop)
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.abandon();
    }
}

impl Shared {
    pub(crate) fn state(&self) -> SessionState {
        self.timer.borrow().state(self.client.now())
    }

    /// Waits for a state that `is_wanted`.
    pub(crate) async fn wait_for(&self, is_wanted: impl Fn(SessionState) -> bool) -> SessionState {
        let mut timers = self.timer.subscribe();
        loop {
            let (timer, now) = (timers.borrow_and_update().clone(), self.client.now());
            if is_wanted(timer.state(now)) {
                return timer.state(now);
            }
            let until_doubt =
                timer.live_until().filter(|until| now < *until).map_or(Duration::MAX, |until| until - now);
            drop(timeout(until_doubt, timers.changed()).await);
        }
    }

    pub(crate) async fn ended(&self) {
        self.wait_for(|state| state == SessionState::Ended).await;
    }

    /// Ends the session in the background, unless it has ended.
    fn abandon(&self) {
        let was_open = self.state() != SessionState::Ended;
        self.timer.send_modify(SessionTimer::handle_end);
        if let (true, Ok(runtime)) = (was_open, tokio::runtime::Handle::try_current()) {
            let (client, close) = (self.client.clone(), Transaction::new().delete(&self.key));
            runtime.spawn(async move { drop(client.transact(&close).await) });
        }
    }

    async fn keep_alive(self: Arc<Self>) {
        let renew = async {
            let next = || {
                let timer = self.timer.borrow();
                Some((timer.renewal_due_at()?, timer.renewal()))
            };
            while let Some((due_at, renewal)) = next() {
                sleep(due_at.saturating_sub(self.client.now())).await;
                let sent_at = self.client.now();
                match self.client.transact(&renewal).await {
                    Ok(outcome) => self.timer.send_modify(|timer| timer.handle_renewal(sent_at, &outcome)),
                    Err(_) => sleep(RETRY_PAUSE).await,
                }
            }
        };
        tokio::select! {
            () = renew => {}
            () = self.ended() => {}
        }
    }

    /// Runs `transaction` until it has an outcome, through any outage. `None` means that the session has ended first, and takes
    /// with it whatever the transaction may have attached. The session is ended if the outcome can no longer be learned.
    pub(crate) async fn settle(&self, transaction: &Transaction) -> Result<Option<Response>, Error> {
        let (mut id, mut may_have_run) = (self.client.new_id(), false);
        while self.state() != SessionState::Ended {
            let result = match may_have_run && !transaction.is_read_only() {
                true => self.client.execute_as(id, transaction).await.map_err(Error::after_doubt),
                false => self.client.execute_under(&mut id, transaction).await,
            };
            match result {
                Ok(response) => return Ok(Some(response)),
                Err(error @ Error::GaveUp { .. }) => may_have_run = error.may_have_run(),
                Err(error) if error.may_have_run() => self.abandon(),
                Err(error) => return Err(error),
            }
            sleep(RETRY_PAUSE).await;
        }
        Ok(None)
    }
}
