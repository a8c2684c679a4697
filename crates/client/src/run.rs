//! Runs a closure as an interactive transaction, again and again until it commits.

use std::time::Duration;

use dadtkv_core::retry::pause_after_conflict;
use dadtkv_core::{AbortCause, Age, Workspace};
use tokio::time::{Instant, sleep};

use crate::interactive::Phase;
use crate::{Client, Error, Interactive, Outcome, Transaction};

/// A TM that sends a turn back sooner than this has not kept it in line, which it cannot for a turn across partitions.
const LEAST_WAIT_IN_LINE: Duration = Duration::from_millis(50);

/// After this many conflicts the line is not what the transaction needs, and it also pauses at random.
const CONFLICTS_WITHOUT_PAUSE: u32 = 3;

impl Client {
    /// Runs `body` in a transaction and commits it. After a conflict it runs `body` again, in an empty
    /// transaction of the same age, so that none starves.
    ///
    /// The first attempt takes no claims, so it costs one call for each read and one for the commit, and the first of two such
    /// attempts to commit wins. It still loses to the claims of older transactions. After a conflict the transaction waits in
    /// line by age, and claims what it reads. [`Options::claims_from_start`] has the older transaction win every conflict.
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
    pub async fn try_run<T, E, F>(&self, mut body: impl FnMut(Interactive) -> F) -> Result<T, E>
    where
        E: From<Error>,
        F: Future<Output = Result<T, E>>,
    {
        let (began, claims_from_start) = (Instant::now(), self.options().claims_from_start);
        let mut transaction = match claims_from_start {
            true => self.begin(),
            false => Interactive::new(self, Workspace::optimistic(Age(self.new_id()))),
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
            if turn.is_none() || conflicts > CONFLICTS_WITHOUT_PAUSE {
                sleep(pause_after_conflict(conflicts, rand::random())).await;
            }
            transaction = transaction.restart().await;
            if let Some(step) = turn
                && let Err(error) = Box::pin(self.wait_in_line(&transaction, step, began)).await
            {
                transaction.abort().await;
                return Err(error.into());
            }
        }
    }

    /// Sends the turn `step` until no older transaction is ahead, and gives its reads to `transaction`.
    async fn wait_in_line(
        &self,
        transaction: &Interactive,
        step: Transaction,
        began: Instant,
    ) -> Result<(), Error> {
        let mut state = transaction.open().await?;
        state.workspace.begin_turn(&step);
        for refusals in 1.. {
            let sent_at = Instant::now();
            let Some(response) = self.read_if_supported(&step).await? else { break };
            transaction.touch();
            match response.outcome {
                Outcome::Committed { .. } => {
                    state.workspace.handle_response(step, &response);
                    break;
                }
                Outcome::Aborted { cause: cause @ AbortCause::Claimed(_), .. } => {
                    if began.elapsed() >= self.options().conflict_timeout {
                        return Err(Error::Conflict(cause));
                    }
                    if sent_at.elapsed() < LEAST_WAIT_IN_LINE {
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
