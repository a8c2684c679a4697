//! Whole groups of LMs in one process, on real sockets and disks.

mod epochs;
mod group;
mod leaders;
mod recovery;
mod relay;
mod status;
mod suspicions;
mod tm;
mod traps;

use std::time::Duration;

/// Only a test that is about to fail waits this long.
const PATIENCE: Duration = Duration::from_secs(30);

/// Asks until `check` gives something.
async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let retries = async {
        loop {
            if let Some(found) = check().await {
                return found;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(PATIENCE, retries).await.unwrap_or_else(|_| panic!("it never happened that {what}"))
}
