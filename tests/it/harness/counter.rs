//! Clients that contend for one counter, each by reading it and writing it back.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use dadtkv_client::Client;
use futures_util::future::join_all;

use super::{amount, stored};

const KEY: &str = "counter";

/// One call of [`Client::run`].
pub(crate) struct Increment {
    value: i64,
    retries: u32,
    #[allow(dead_code, reason = "the benchmark reads it")]
    pub(crate) latency: Duration,
    #[allow(dead_code, reason = "the benchmark reads it")]
    pub(crate) ended_at: Instant,
}

async fn increment(client: &Client) -> Increment {
    let (began_at, mut runs) = (Instant::now(), 0);
    let value = client.run(|tx| {
        runs += 1;
        async move {
            let value = amount(tx.get(KEY).await?) + 1;
            tx.put(KEY, value).await?;
            Ok(value)
        }
    });
    let value = value.await.unwrap_or_else(|error| panic!("after {runs} runs: {error}"));
    Increment { value, retries: runs - 1, latency: began_at.elapsed(), ended_at: Instant::now() }
}

/// Keeps all clients at it until `is_over`, which is given the fewest commits that any has. Checks that the
/// count is exact, and returns the increments of each client.
pub(crate) async fn contend(
    clients: Vec<Client>,
    is_over: impl Fn(usize) -> bool + Copy + Send + 'static,
) -> Vec<Vec<Increment>> {
    let counts: Arc<[AtomicUsize]> = clients.iter().map(|_| AtomicUsize::new(0)).collect();
    let tasks = clients.iter().cloned().enumerate().map(|(index, client)| {
        let counts = counts.clone();
        tokio::spawn(async move {
            let mut own = Vec::new();
            while !is_over(counts.iter().map(|count| count.load(Ordering::Relaxed)).min().unwrap_or(0)) {
                own.push(increment(&client).await);
                counts[index].store(own.len(), Ordering::Relaxed);
            }
            own
        })
    });
    let increments: Vec<_> = join_all(tasks).await.into_iter().map(Result::unwrap).collect();

    let mut values: Vec<i64> = increments.iter().flatten().map(|increment| increment.value).collect();
    values.sort_unstable();
    let total = values.len() as i64;
    assert_eq!(values, Vec::from_iter(1..=total), "an increment was lost or repeated");
    assert_eq!(stored(&clients[0], &[KEY]).await, [Some(total)]);
    increments
}

pub(crate) fn most_retries(increments: &[Vec<Increment>]) -> u32 {
    increments.iter().flatten().map(|increment| increment.retries).max().unwrap_or(0)
}
