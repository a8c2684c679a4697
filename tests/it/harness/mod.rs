//! Starts real processes in temporary folders on ports of their own, and ends them when it is dropped.
//!
//! A [`Site`] is a folder with a configuration, for `control run` and `control up`. A [`Cluster`] is a site
//! whose servers are `control node` processes that the test kills and freezes. A [`Witness`] records the
//! test's own transactions and has them judged. A test that fails keeps its folder, and prints where it is.

pub(crate) mod careless;
pub(crate) mod counter;
pub(crate) mod storm;

mod application;
mod bystander;
mod cluster;
mod http;
mod port;
mod process;
mod relay;
mod site;
mod witness;

use std::env;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub(crate) use application::Application;
pub(crate) use bystander::Bystander;
pub(crate) use cluster::{Cluster, metrics_page};
use dadtkv_client::{Client, KeyRange, Outcome, Transaction, Value, Watch, WatchEvent};
pub(crate) use http::Http;
pub(crate) use port::Port;
#[cfg(target_os = "linux")]
pub(crate) use process::peak_memory_bytes;
pub(crate) use process::{Finished, Process};
pub(crate) use relay::Relay;
pub(crate) use site::Site;
pub(crate) use witness::Witness;

/// How long anything may take. It is there to end a test that hangs, and is far from any normal time.
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);
/// The time limit of a transaction that is expected to fail.
pub(crate) const BRIEFLY: Duration = Duration::from_millis(700);
const POLL: Duration = Duration::from_millis(20);

/// The `control` that Cargo built from this tree. `DADTKV_CONTROL` names another, which shows whether a test fails
/// on the release that had the fault.
pub(crate) fn current_binary() -> &'static Path {
    static OTHER: LazyLock<Option<PathBuf>> =
        LazyLock::new(|| env::var_os("DADTKV_CONTROL").map(PathBuf::from));
    OTHER.as_deref().unwrap_or(Path::new(env!("CARGO_BIN_EXE_control")))
}

/// Asks `look` until it finds something.
pub(crate) async fn eventually<T>(what: &str, mut look: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = look().await {
            return found;
        }
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        tokio::time::sleep(POLL).await;
    }
}

/// Asks `holds` until it is true.
pub(crate) async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    eventually(what, async || holds().await.then_some(())).await;
}

/// The integers that a commit read.
#[track_caller]
pub(crate) fn integers(outcome: &Outcome) -> Vec<Option<i64>> {
    let Outcome::Committed { reads, .. } = outcome else { panic!("not a commit: {outcome:?}") };
    reads.iter().map(|read| Some(read.as_ref()?.value.as_integer().expect("an integer"))).collect()
}

/// Runs a transaction that must commit, and returns the integers that it read.
pub(crate) async fn commit(client: &Client, transaction: Transaction) -> Vec<Option<i64>> {
    integers(&client.transact(&transaction).await.unwrap_or_else(|error| panic!("{error}")))
}

/// The integer that an interactive transaction read. An absent key counts as 0.
pub(crate) fn amount(value: Option<Value>) -> i64 {
    value.map_or(0, |value| value.as_integer().expect("an integer"))
}

/// The integers that `keys` hold now.
pub(crate) async fn stored(client: &Client, keys: &[&str]) -> Vec<Option<i64>> {
    commit(client, keys.iter().copied().fold(Transaction::new(), Transaction::read)).await
}

/// A transaction that reads `key` and writes `value` to it.
pub(crate) fn swap(key: &str, value: i64) -> Transaction {
    Transaction::new().read(key).write(key, value)
}

/// Waits until no key starts with `prefix`.
pub(crate) async fn until_gone(client: &Client, prefix: &str) {
    until(&format!("{prefix} to go"), async || client.count(KeyRange::prefix(prefix)).await.unwrap() == 0)
        .await;
}

/// Gives what `future` does, unless it hangs.
pub(crate) async fn in_time<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.expect("waited in vain")
}

/// The next event of `watch` that has changes.
pub(crate) async fn next_changes(watch: &mut Watch) -> WatchEvent {
    in_time(async {
        loop {
            let event = watch.recv().await.unwrap_or_else(|error| panic!("{error}"));
            if !event.changes.is_empty() {
                return event;
            }
        }
    })
    .await
}
