//! Interactive transactions. [`Workspace`] says what each step is, and this runs the steps.

use std::sync::{Arc, Weak};
use std::time::Duration;

use dadtkv_core::retry::RENEWAL;
use dadtkv_core::{AbortCause, Age, Workspace};
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{Instant, sleep_until, timeout};

use crate::client::lock;
use crate::contention::Kind;
use crate::{
    Client, Condition, Error, Expiry, Key, KeyRange, Outcome, Response, Transaction, TransactionId, Value,
};

/// From how many reads on a transaction has their holder track them. Fewer are cheaper to send with every step.
const TRACKED_READS: usize = 16;

/// A transaction that reads, decides and writes, over several calls.
///
/// Its reads are consistent with each other and with its own writes, which nobody else sees before the
/// commit. It lives in the client alone, so it outlasts any TM. In a conflict with another open transaction
/// the older one wins, and the younger gets [`Error::Conflict`], at its commit or at a read. No call ever
/// waits for another transaction. [`Client::run`] tries again after a conflict, and settles a first one otherwise.
///
/// Clones and open scans are handles on the same transaction. Dropping the last one aborts it, if it is still
/// open. A call before the commit leaves it open if its future is dropped, or if it fails for any cause but
/// [`Error::Conflict`] and [`Error::Aborted`].
#[derive(Clone, Debug)]
pub struct Interactive(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    client: Client,
    /// The transaction's state, which is locked for the length of a call.
    state: Mutex<State>,
    /// When a call last began or ended.
    used_at: std::sync::Mutex<Instant>,
}

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) workspace: Workspace,
    phase: Phase,
    may_have_claims: bool,
    /// Set for an attempt of [`Client::run`] that takes no claims, until its first read.
    pub(crate) run: Option<Run>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    pub(crate) kind: Kind,
    pub(crate) began: Instant,
}

#[derive(Clone, Debug)]
pub(crate) enum Phase {
    Open,
    /// The commit may have reached a TM under this id.
    Committing(TransactionId),
    Committed,
    /// The transaction had no effect, and every later call gets this error.
    Over(Error),
}

impl Client {
    /// Begins an interactive transaction. That fixes its age, and contacts nobody.
    ///
    /// ```no_run
    /// # use dadtkv_client::{Client, Error};
    /// # async fn example(client: Client) -> Result<(), Error> {
    /// let tx = client.begin();
    /// if tx.get("seat/7").await?.is_none() {
    ///     tx.put("seat/7", "taken").await?;
    /// }
    /// tx.commit().await
    /// # }
    /// ```
    pub fn begin(&self) -> Interactive {
        Interactive::new(self, Workspace::new(Age(self.new_id())), None)
    }
}

impl Interactive {
    pub(crate) fn new(client: &Client, workspace: Workspace, run: Option<Run>) -> Self {
        let state = Mutex::new(State { workspace, phase: Phase::Open, may_have_claims: false, run });
        Interactive(Arc::new(Shared { client: client.clone(), state, used_at: Instant::now().into() }))
    }

    /// Aborts this transaction if it is open, and begins an empty one of the same age. A transaction that
    /// is run again this way becomes the oldest in time, and then cannot lose.
    pub async fn restart(&self) -> Interactive {
        self.abort().await;
        Interactive::new(&self.0.client, self.0.state.lock().await.workspace.next_attempt(), None)
    }

    /// What `key` holds, or `None` if it is absent.
    pub async fn get(&self, key: impl Into<Key>) -> Result<Option<Value>, Error> {
        Ok(self.get_many([key]).await?.pop().flatten())
    }

    /// What each of `keys` holds. Many keys are much cheaper in one call than one by one.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl Into<Key>>,
    ) -> Result<Vec<Option<Value>>, Error> {
        let keys: Vec<Key> = keys.into_iter().map(Into::into).collect();
        let mut state = self.open().await?;
        self.read(&mut state, |workspace| workspace.read_step(&keys)).await?;
        Ok(keys.iter().map(|key| state.workspace.lookup(key).flatten().cloned()).collect())
    }

    /// Gives `key` a value, as of the commit.
    pub async fn put(&self, key: impl Into<Key>, value: impl Into<Value>) -> Result<(), Error> {
        self.write(key.into(), Some(value.into()), None).await
    }

    /// Gives `key` a value that expires. A time to live counts from the commit. A plain [`put`](Self::put) makes a key permanent.
    pub async fn put_expiring(
        &self,
        key: impl Into<Key>,
        value: impl Into<Value>,
        expiry: Expiry,
    ) -> Result<(), Error> {
        let (key, value) = (key.into(), value.into());
        let alone = Transaction::new().write(&key, value.clone()).expiring(expiry.clone());
        alone.check_expiries().map_err(|cause| Error::Refused(cause.to_string()))?;
        self.write(key, Some(value), Some(expiry)).await
    }

    /// Has the commit require `condition`. If that fails, the transaction ends as [aborted](Error::Aborted), and is not run again.
    pub async fn require(&self, condition: Condition) -> Result<(), Error> {
        self.open().await.map(|mut state| state.workspace.require(condition))
    }

    /// Makes `key` absent, as of the commit.
    pub async fn delete(&self, key: impl Into<Key>) -> Result<(), Error> {
        self.write(key.into(), None, None).await
    }

    async fn write(&self, key: Key, value: Option<Value>, expiry: Option<Expiry>) -> Result<(), Error> {
        let mut state = self.open().await?;
        if let Some(step) = state.workspace.write_step(&key, value.as_ref())? {
            let claimed = self.0.client.transact(&step).await.and_then(committed);
            self.note(&mut state, claimed)?;
        }
        state.workspace.handle_write(key.clone(), value);
        expiry.into_iter().for_each(|expiry| state.workspace.handle_expiry(key.clone(), expiry));
        Ok(())
    }

    /// Makes every key of `range` absent, as of the commit. That includes keys which others add before then.
    pub async fn delete_range(&self, range: KeyRange) -> Result<(), Error> {
        Ok(self.open().await?.workspace.delete_range(&range)?)
    }

    /// Commits, if all that was read is unchanged and no older transaction has a conflicting claim.
    ///
    /// If the error [may have run](Error::may_have_run), call this again to learn the outcome. The
    /// transaction takes effect once, however often it is called.
    pub async fn commit(&self) -> Result<(), Error> {
        let Shared { client, state, .. } = &*self.0;
        let mut state = state.lock().await;
        let (id, is_repeat) = match &state.phase {
            Phase::Open if !state.workspace.needs_commit_step() => {
                state.phase = Phase::Committed;
                return Ok(());
            }
            Phase::Open => (client.new_id(), false),
            Phase::Committing(id) => (*id, true),
            Phase::Committed => return Ok(()),
            Phase::Over(error) => return Err(error.clone()),
        };
        self.touch();
        let step = state.workspace.commit_step();
        // The phase is set before the call, in case the caller drops the future. With no writes, nothing is ever in
        // doubt.
        if !step.is_read_only() {
            state.phase = Phase::Committing(id);
        }
        let result = match &mut state.phase {
            _ if is_repeat => client.transact_as(id, &step).await.map_err(Error::after_doubt),
            Phase::Committing(id) => client.execute_under(id, &step).await.map(|it| it.outcome),
            _ => client.transact_as(id, &step).await,
        };
        let result = result.and_then(|outcome| match outcome {
            Outcome::Aborted { cause, .. } if state.workspace.is_required(&cause) => {
                Err(Error::Aborted(cause))
            }
            outcome => committed(outcome),
        });
        match &result {
            Ok(()) => state.phase = Phase::Committed,
            Err(error) if !error.may_have_run() => state.phase = Phase::Open,
            Err(_) => {}
        }
        self.note(&mut state, result)
    }

    /// Ends the transaction with no effect, and drops its claims. It does nothing once the commit was sent.
    ///
    /// ```
    /// # use dadtkv_client::{Client, Error};
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() {
    /// # let client = Client::new(["127.0.0.1:10001"]).unwrap();
    /// let tx = client.begin();
    /// tx.abort().await;
    /// assert_eq!(tx.commit().await, Err(Error::Closed));
    /// # }
    /// ```
    pub async fn abort(&self) {
        self.end(Error::Closed).await;
    }

    /// Ends the transaction with `error`, and returns whether it was open.
    pub(crate) async fn end(&self, error: Error) -> bool {
        let mut state = self.0.state.lock().await;
        let was_open = matches!(state.phase, Phase::Open);
        if let Some(step) = state.close(error) {
            drop_claims(&self.0.client, &step).await;
        }
        was_open
    }

    /// Takes note that the transaction's user is at work.
    pub(crate) fn touch(&self) {
        *lock(&self.0.used_at) = Instant::now();
    }

    pub(crate) async fn phase(&self) -> Phase {
        self.0.state.lock().await.phase.clone()
    }

    /// Takes the transaction for one call.
    pub(crate) async fn open(&self) -> Result<MutexGuard<'_, State>, Error> {
        let mut state = self.0.state.lock().await;
        match &state.phase {
            Phase::Open => {}
            Phase::Committing(_) | Phase::Committed => return Err(Error::Closed),
            Phase::Over(error) => return Err(error.clone()),
        }
        self.touch();
        self.keep_claims(&mut state);
        Ok(state)
    }

    /// Begins to renew the claims, if the attempt takes any.
    pub(crate) fn keep_claims(&self, state: &mut State) {
        if state.workspace.takes_claims() && !std::mem::replace(&mut state.may_have_claims, true) {
            tokio::spawn(renew(Arc::downgrade(&self.0), self.0.client.clone(), state.workspace.renew_step()));
        }
    }

    /// Another attempt without claims, if this one took none, and has lost to a write and not to a claim.
    pub(crate) async fn second_try(&self, run: Run) -> Option<Interactive> {
        let State { workspace, phase, .. } = &*self.0.state.lock().await;
        let is_overtaken = matches!(phase, Phase::Over(Error::Conflict(AbortCause::ConditionFailed { .. })));
        Some(Interactive::new(&self.0.client, workspace.second_try().filter(|_| is_overtaken)?, Some(run)))
    }

    pub(crate) fn client(&self) -> &Client {
        &self.0.client
    }

    /// The step with which the next attempt waits in line, if this one has ended in a conflict.
    pub(crate) async fn turn_step(&self) -> Option<Transaction> {
        let State { workspace, phase: Phase::Over(Error::Conflict(cause)), .. } = &*self.0.state.lock().await
        else {
            return None;
        };
        workspace.turn_step(cause)
    }

    /// Runs the step that `make` gives, which only reads, and has the workspace take its reads. `None` means that there was
    /// no step, or that it has a page and the cluster cannot run that yet.
    pub(crate) async fn read(
        &self,
        state: &mut State,
        make: impl Fn(&Workspace) -> Option<Transaction>,
    ) -> Result<Option<Response>, Error> {
        let client = &self.0.client;
        state.workspace.track_from((!client.support().is_lacking()).then_some(TRACKED_READS));
        while let Some(step) = make(&state.workspace) {
            if self.take_early_turn(state, &step).await? {
                continue;
            }
            state.workspace.check_room(&step)?;
            let response = client.read_if_supported(&step).await;
            match self.note(state, response)? {
                None if step.extensions().page.is_some() => break,
                None => state.workspace.track_from(None),
                Some(Response { outcome: Outcome::Aborted { cause: AbortCause::Untracked, .. }, .. }) => {
                    state.workspace.handle_untracked()
                }
                Some(Response { outcome: Outcome::Aborted { cause, .. }, .. }) => {
                    return self.note(state, Err(Error::of_abort(cause)));
                }
                Some(response) => {
                    state.workspace.handle_response(step, &response);
                    return Ok(Some(response));
                }
            }
        }
        Ok(None)
    }

    /// Takes note of how a step ended.
    pub(crate) fn note<T>(&self, state: &mut State, result: Result<T, Error>) -> Result<T, Error> {
        self.touch();
        match (result, &state.phase) {
            (Err(error @ (Error::Conflict(_) | Error::Aborted(_))), _) => {
                state.phase = Phase::Over(error.clone());
                Err(error)
            }
            // Only a commit with writes can have an effect.
            (Err(error), Phase::Open) => Err(error.without_effect()),
            (result, _) => result,
        }
    }
}

impl State {
    /// Ends an open transaction, and returns the step that drops its claims if it may have any.
    fn close(&mut self, error: Error) -> Option<Transaction> {
        matches!(self.phase, Phase::Open).then(|| self.phase = Phase::Over(error))?;
        self.may_have_claims.then(|| self.workspace.abort_step())
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if let (Some(step), Ok(runtime)) =
            (self.state.get_mut().close(Error::Closed), tokio::runtime::Handle::try_current())
        {
            let client = self.client.clone();
            runtime.spawn(async move { drop_claims(&client, &step).await });
        }
    }
}

fn committed(outcome: Outcome) -> Result<(), Error> {
    match outcome {
        Outcome::Committed { .. } => Ok(()),
        Outcome::Aborted { cause, .. } => Err(Error::of_abort(cause)),
    }
}

/// Claims that cannot be dropped soon expire by themselves.
async fn drop_claims(client: &Client, step: &Transaction) {
    drop(timeout(3 * RENEWAL, client.transact(step)).await);
}

/// Renews a transaction's claims for as long as it is open and in use.
async fn renew(transaction: Weak<Shared>, client: Client, step: Transaction) {
    let mut due = Instant::now();
    loop {
        due = Instant::now().max(due + RENEWAL);
        sleep_until(due).await;
        let Some(shared) = transaction.upgrade() else { return };
        let call_time = match shared.state.try_lock() {
            Ok(state) if !matches!(state.phase, Phase::Open) => return,
            Ok(_) => Duration::ZERO,
            // The transaction is in the middle of a call. If the call's future is no longer polled, it stays so for
            // ever.
            Err(_) => client.options().timeout,
        };
        let longest = call_time.saturating_add(client.options().idle_timeout);
        let is_in_use = lock(&shared.used_at).elapsed() < longest;
        drop(shared);
        if is_in_use {
            // A failure costs only fairness.
            drop(client.transact(&step).await);
        }
    }
}
