//! Runs a closure as an interactive transaction, again and again until it commits.

use std::time::Duration;

use dadtkv_core::retry::pause_after_conflict;
use dadtkv_core::{AbortCause, Age, Claim, ClaimAction, Workspace};
use tokio::time::{Instant, sleep};

use crate::interactive::{Phase, Run, State};
use crate::{Client, Error, Interactive, Outcome, Transaction};

/// A TM that sends a turn back sooner than this has not kept it in line, which it cannot for a turn across partitions.
const LEAST_WAIT_IN_LINE: Duration = Duration::from_millis(50);

/// Two partitions may date a transaction with a wrong clock differently, and then two turns may wait for each other. So a turn
/// drops its claims for a moment after this time. It keeps its age.
const LONGEST_WAIT_WITH_CLAIMS: Duration = Duration::from_secs(2);

/// After this many conflicts the line is not what the transaction needs, and it also pauses at random.
const CONFLICTS_WITHOUT_PAUSE: u32 = 3;

impl Client {
    /// Runs `body` in a transaction and commits it. After a conflict it runs `body` again, in an empty
    /// transaction of the same age, so that none starves.
    ///
    /// The first attempt takes no claims, so it costs one call for each read and one for the commit, and the first of two such
    /// attempts to commit wins. It still loses to the claims of older transactions. After a second conflict, or one with a claim, the transaction waits in
    /// line by age, and claims what it reads. [`Options::claims_from_start`] has the older transaction win every conflict.
    /// The line comes before `body` runs again, so `body` must not write its own transaction's keys in any other way.
    ///
    /// The writes of one run take effect, once. Whatever else `body` does happens on every run. If `body`
    /// fails or calls [`Interactive::abort`], nothing is committed and its result is returned.
    ///
    /// A commit whose outcome is unknown is never run again: the error then says that it
    /// [may have run](Error::may_have_run). Conflicts are returned only after [`Options::conflict_timeout`].
    ///
    /// [`Options::claims_from_start`]: crate::Options::claims_from_start
    /// [`Options::conflict_timeout`]: crate::Options::conflict_timeout
    ///
    /// ```no_run
    /// # use dadtkv_client::{Client, Error};
    /// # async fn example(db: Client) -> Result<(), Error> {
    /// let doubled = db
    ///     .run(|tx| async move {
    ///         let stake = tx.get("stake").await?.and_then(|value| value.as_integer()).unwrap_or(1);
    ///         tx.put("stake", 2 * stake).await?;
    ///         Ok(2 * stake)
    ///     })
    ///     .await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn run<T, F>(&self, body: impl FnMut(Interactive) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        self.try_run(body).await
    }

    /// Like [`run`](Self::run), for a `body` that has errors of its own.
    ///
    /// ```
    /// # use dadtkv_client::Client;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() {
    /// # let db = Client::new(["127.0.0.1:10001"]).unwrap();
    /// let order = "a dozen";
    /// let result: Result<(), Box<dyn std::error::Error>> = db
    ///     .try_run(|tx| async move {
    ///         let count: i64 = order.parse()?;
    ///         Ok(tx.put("order", count).await?)
    ///     })
    ///     .await;
    /// assert!(result.unwrap_err().is::<std::num::ParseIntError>());
    /// # }
    /// ```
    pub async fn try_run<T, E, F>(&self, body: impl FnMut(Interactive) -> F) -> Result<T, E>
    where
        E: From<Error>,
        F: Future<Output = Result<T, E>>,
    {
        self.try_run_numbered(0, body).await
    }

    /// Is [`try_run`](Self::try_run) for another language, whose functions all come in one closure. `number` tells them apart, so
    /// that the conflicts of one do not make another wait in line.
    #[doc(hidden)]
    pub async fn try_run_numbered<T, E, F>(
        &self,
        number: usize,
        mut body: impl FnMut(Interactive) -> F,
    ) -> Result<T, E>
    where
        E: From<Error>,
        F: Future<Output = Result<T, E>>,
    {
        let (began, claims_from_start) = (Instant::now(), self.options().claims_from_start);
        let kind = (std::any::type_name::<F>(), number);
        let mut transaction = match claims_from_start {
            true => self.begin(),
            false => {
                Interactive::new(self, Workspace::optimistic(Age(self.new_id())), Some(Run { kind, began }))
            }
        };
        let mut conflicts = 0_u32;
        loop {
            let result = match (body(transaction.clone()).await, transaction.phase().await) {
                (Ok(value), Phase::Over(Error::Closed)) => return Ok(value),
                (Ok(value), _) => transaction.commit().await.map(|()| value).map_err(E::from),
                (Err(error), _) => Err(error),
            };
            // The transaction is asked, and not the error, which `body` may have wrapped or replaced.
            let has_lost = matches!(transaction.phase().await, Phase::Over(Error::Conflict(_)));
            if !has_lost || began.elapsed() >= self.options().conflict_timeout {
                transaction.abort().await;
                return result;
            }
            drop(result);
            conflicts = conflicts.saturating_add(1);
            let turn = if claims_from_start || self.support().is_lacking() {
                None
            } else {
                transaction.turn_step().await
            };
            if let Some(Claim { action: ClaimAction::Write(written), .. }) =
                turn.as_ref().filter(|_| conflicts == 1).and_then(|step| step.claim.as_ref())
            {
                written.iter().for_each(|key| self.contention().handle_loss(kind, key, Instant::now()));
            }
            if conflicts == 1
                && let Some(next) = transaction.second_try(Run { kind, began }).await
            {
                transaction = next;
                continue;
            }
            if turn.is_none() || conflicts > CONFLICTS_WITHOUT_PAUSE {
                sleep(pause_after_conflict(conflicts, rand::random())).await;
            }
            transaction = transaction.restart().await;
            if let Some(step) = turn
                && let Err(error) = Box::pin(async {
                    transaction.wait_in_line(&mut *transaction.open().await?, step, began).await
                })
                .await
            {
                transaction.abort().await;
                return Err(error.into());
            }
        }
    }
}

impl Interactive {
    /// Waits in line before the first read of an optimistic attempt, if such attempts keep losing over a key of `step`.
    pub(crate) async fn take_early_turn(&self, state: &mut State, step: &Transaction) -> Result<bool, Error> {
        let Some(Run { kind, began }) = state.run.take() else { return Ok(false) };
        let mut keys =
            step.reads.iter().chain(step.extensions().page.as_ref().map(|query| query.range.start()));
        let contended = keys.find(|key| self.client().contention().is_contended(kind, key, began));
        let Some(turn) = contended.and_then(|key| state.workspace.early_turn_step(key)) else {
            return Ok(false);
        };
        self.keep_claims(state);
        let waited = Box::pin(self.wait_in_line(state, turn, began)).await;
        self.note(state, waited).map(|()| true)
    }

    /// Sends the turn `step` until no older transaction is ahead, and takes its reads.
    async fn wait_in_line(&self, state: &mut State, step: Transaction, began: Instant) -> Result<(), Error> {
        let (client, mut claimed_at) = (self.client(), Instant::now());
        state.workspace.begin_turn(&step);
        for refusals in 1.. {
            let sent_at = Instant::now();
            let Some(response) = client.read_if_supported(&step).await? else { break };
            self.touch();
            match response.outcome {
                Outcome::Committed { .. } => {
                    state.workspace.handle_response(step, &response);
                    break;
                }
                Outcome::Aborted { cause: cause @ AbortCause::Claimed(_), .. } => {
                    if began.elapsed() >= client.options().conflict_timeout {
                        return Err(Error::Conflict(cause));
                    }
                    let steps_aside = claimed_at.elapsed() >= LONGEST_WAIT_WITH_CLAIMS;
                    if steps_aside {
                        drop(client.transact(&state.workspace.abort_step()).await);
                        claimed_at = Instant::now();
                    }
                    if steps_aside || sent_at.elapsed() < LEAST_WAIT_IN_LINE {
                        sleep(pause_after_conflict(refusals, rand::random())).await;
                    }
                }
                // The attempt does not need all that the turn would have read.
                Outcome::Aborted { .. } => break,
            }
        }
        Ok(())
    }
}
