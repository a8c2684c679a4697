//! Clients whose clocks are ahead.

use std::time::Duration;

use dadtkv_client::{Client, Transaction, TransactionId};
use futures_util::future::{join, join_all};
use tokio::time::{Instant, sleep};

use crate::cases::{is_commit, repeat};
use crate::rig::harness::Cluster;

/// How long a reader keeps its claim, so that one reader or another always has one.
const READING_TIME: Duration = Duration::from_millis(20);

fn id_ahead(client: &Client, ahead: Duration) -> TransactionId {
    let id = client.new_id();
    TransactionId { stamp_ns: id.stamp_ns + ahead.as_nanos() as u64, ..id }
}

/// The harm would come after the writes, once their retry records are dropped.
pub(crate) async fn write_ahead(cluster: &Cluster, time: Duration) -> String {
    let client = cluster.client_of(&["TM1", "TM2", "TM3"], Duration::from_secs(1));
    let (write, mut commits) = (Transaction::new().read("bulk/0").add("ahead", 1), 0);
    for _ in 0..20 {
        let id = id_ahead(&client, Duration::from_secs(9 * 60));
        commits += usize::from(is_commit(client.transact_as(id, &write).await));
    }
    sleep(time).await;
    format!("{commits} of its 20 writes committed")
}

pub(crate) async fn write_ahead_of_readers(cluster: &Cluster, end: Instant) -> String {
    let client = cluster.client_of(&["TM1", "TM2", "TM3"], end - Instant::now());
    let read = async |reader: u32| {
        sleep(READING_TIME / 4 * reader).await;
        let read_once = async |_| {
            let transaction = client.begin();
            drop(transaction.get("contested").await);
            sleep(READING_TIME).await;
            transaction.commit().await.is_ok()
        };
        repeat(end, read_once).await
    };
    let write = async {
        sleep(2 * READING_TIME).await;
        let (add, mut longest) = (Transaction::new().add("contested", 1), Duration::ZERO);
        let write_once = async |_| {
            let began_at = Instant::now();
            let result = client.transact_as(id_ahead(&client, Duration::from_secs(60)), &add).await;
            longest = longest.max(began_at.elapsed());
            is_commit(result)
        };
        (repeat(end, write_once).await, longest)
    };
    let (((commits, calls), longest), _) = join(write, join_all((0..4).map(read))).await;
    format!("{commits} of its {calls} writes committed, the slowest in {} ms", longest.as_millis())
}
