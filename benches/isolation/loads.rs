//! Clients whose calls are costly or odd.

use std::time::Duration;

use dadtkv_client::{Client, StatusQuery, Transaction, limits};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::cases::{is_commit, repeat};
use crate::rig::harness::{Cluster, careless, commit};

pub(crate) async fn put_restore_mark(cluster: &Cluster, time: Duration) -> String {
    let client = cluster.client_of(&["TM1"], Duration::from_secs(1));
    let result = client.transact(&Transaction::new().write("user/\u{10ffff}#restoring", 1)).await;
    sleep(time).await;
    format!("its put {}", if is_commit(result) { "committed" } else { "did not commit" })
}

pub(crate) async fn send_empty_conditions(cluster: &Cluster, end: Instant) -> String {
    let channel = careless::connect(cluster, "TM1").await;
    let (refusals, _) =
        repeat(end, async |_| careless::send_empty_conditions(channel.clone()).await.is_err()).await;
    format!("{refusals} requests were refused")
}

pub(crate) async fn swap_large_values(cluster: &Cluster, end: Instant) -> String {
    let swap = async |(caller, client): (usize, Client)| {
        let key = format!("large/{caller}");
        let swap = Transaction::new().read(&key).write(&key, vec![1; 8_000_000]);
        repeat(end, async |_| is_commit(client.transact(&swap).await)).await.0
    };
    let commits: usize = join_all(cluster.clients(16).into_iter().enumerate().map(swap)).await.iter().sum();
    format!("{commits} swaps committed; seals: {}", seal_count(cluster))
}

/// The TMs take turns, so the leases move each time.
pub(crate) async fn write_long_keys(cluster: &Cluster, end: Instant) -> String {
    let prefix = "k".repeat(limits::KEY_BYTES - 4);
    let write = (0..4000).fold(Transaction::new(), |it, n| it.write(format!("{prefix}{n:04}"), 1));
    let clients = cluster.clients(3);
    let (commits, _) = repeat(end, async |call| is_commit(clients[call % 3].transact(&write).await)).await;
    format!("{commits} transactions committed; seals: {}", seal_count(cluster))
}

/// The most seals that one TM has logged.
fn seal_count(cluster: &Cluster) -> usize {
    cluster.tms().iter().map(|tm| cluster.log(tm).matches("event=Sealed").count()).max().unwrap_or(0)
}

/// Reads `count` keys, which are absent and come in no order.
pub(crate) async fn take_leases(client: &Client, count: usize) {
    let batch_count = count.div_ceil(2000);
    for batch in 0..batch_count {
        let keys = (batch..count).step_by(batch_count).map(|n| format!("lease/{n:07}"));
        commit(client, keys.fold(Transaction::new(), Transaction::read)).await;
    }
}

pub(crate) async fn ask_for_status(cluster: &Cluster, end: Instant) -> String {
    let (endpoint, query) = (cluster.endpoint("TM1"), StatusQuery::default());
    let ask = async |_| {
        sleep(Duration::from_millis(10)).await;
        dadtkv_client::status(&endpoint, &query).await.is_ok()
    };
    let (answers, _) = repeat(end, ask).await;
    let lease_count = crate::rig::lease_count(cluster, "TM1").await.unwrap_or(0);
    format!("{answers} statuses at {lease_count} leases")
}
