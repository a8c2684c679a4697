//! Runs a closure as an interactive transaction, again and again until it commits.

use dadtkv_core::retry::pause_after_conflict;
use tokio::time::{Instant, sleep};

use crate::interactive::Phase;
use crate::{Client, Error, Interactive};

impl Client {
    /// Runs `body` in a transaction and commits it. After a conflict it runs `body` again, in an empty
    /// transaction of the same age, so that none starves.
    ///
    /// The writes of one run take effect, once. Whatever else `body` does happens on every run. If `body`
    /// fails or calls [`Interactive::abort`], nothing is committed and its result is returned.
    ///
    /// A commit whose outcome is unknown is never run again: the error then says that it
    /// [may have run](Error::may_have_run). Conflicts are returned only after [`Options::conflict_timeout`].
    ///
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
        let (began, mut transaction) = (Instant::now(), self.begin());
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
            sleep(pause_after_conflict(conflicts, rand::random())).await;
            transaction = transaction.restart().await;
        }
    }
}
