//! Clients and TMs whose clocks are wrong. Only the owner of a wrong clock may notice.

use std::cell::Cell;
use std::time::Duration;

use dadtkv_client::{Client, Error, Transaction, TransactionId};
use futures_util::future::join_all;
use rustix::process::Signal;

use crate::harness::{BRIEFLY, Cluster, commit, stored, swap, until, until_gone};

/// Runs a command with its wall clock eight hours ahead. The dynamic linker expands `$LIB`.
const EIGHT_HOURS_AHEAD: &str =
    "env LD_PRELOAD=/usr/$LIB/faketime/libfaketimeMT.so.1 FAKETIME=+8h FAKETIME_DONT_FAKE_MONOTONIC=1";

/// An id from a clock that is this many seconds ahead.
pub(crate) fn id_ahead(client: &Client, seconds: i64) -> TransactionId {
    let id = client.new_id();
    TransactionId { stamp_ns: id.stamp_ns.strict_add_signed(seconds * 1_000_000_000), ..id }
}

/// Makes 20 writes that each read 4 MiB, which is more than the retry records have room for. Returns their errors.
async fn write_large_records(client: &Client, seconds_ahead: i64) -> Vec<Error> {
    let mut errors = Vec::new();
    for _ in 0..20 {
        let write = Transaction::new().read("large").write("theirs", 1);
        errors.extend(client.transact_as(id_ahead(client, seconds_ahead), &write).await.err());
    }
    errors
}

#[tokio::test]
async fn a_client_whose_clock_is_nine_minutes_ahead_harms_only_itself() {
    let mut cluster = Cluster::found(1, 1).await;
    let (client, hasty) = (cluster.client_at("TM1"), cluster.client_of(&["TM1"], BRIEFLY / 4));
    commit(&client, Transaction::new().write("large", vec![0; 4 << 20])).await;
    let (id, early) = (client.new_id(), swap("early", 1));
    let outcome = client.transact_as(id, &early).await.unwrap();

    until("the fast clock to be named", async || {
        let errors = write_large_records(&hasty, 540).await;
        cluster.control("put k 1").await.exits(0);
        errors.iter().any(|error| error.to_string().contains("clock far ahead"))
    })
    .await;
    cluster.logs("TM1", "ahead of quorum time").await;
    cluster.kill_all();
    cluster.revive_all().await;
    cluster.control("put k 2").await.exits(0);
    assert_eq!(client.transact_as(id, &early).await.unwrap(), outcome);
}

#[tokio::test]
async fn large_records_push_out_no_other_clients_records() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_at("TM1");
    commit(&client, Transaction::new().write("large", vec![0; 4 << 20])).await;
    let (id, early, unsent) = (client.new_id(), swap("early", 1), client.new_id());
    let outcome = client.transact_as(id, &early).await.unwrap();
    assert_eq!(write_large_records(&client, 0).await, []);
    assert_eq!(client.transact_as(id, &early).await.unwrap(), outcome);
    client.transact_as(unsent, &swap("late", 1)).await.unwrap();
}

#[tokio::test]
async fn a_writer_whose_clock_is_ahead_gets_past_readers_that_never_pause() {
    let cluster = Cluster::found(3, 1).await;
    let (reader, writer) = (cluster.client_at("TM1"), cluster.client_of(&["TM2"], Duration::from_secs(40)));
    let mut open = reader.begin();
    open.get("k").await.unwrap();
    let has_written = Cell::new(false);
    let write = async {
        let result = writer.transact_as(id_ahead(&writer, 60), &swap("k", 1)).await;
        has_written.set(true);
        result
    };
    // Each reader claims the key before the last one lets it go.
    let read = async {
        while !has_written.get() {
            let next = reader.begin();
            next.get("k").await.unwrap();
            std::mem::replace(&mut open, next).abort().await;
        }
    };
    tokio::join!(write, read).0.unwrap();
    assert_eq!(stored(&reader, &["k"]).await, [Some(1)]);
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn a_tm_and_a_client_that_are_eight_hours_ahead_are_named_and_harm_nobody() {
    let mut cluster = Cluster::new(3, 1, "").with_metrics();
    cluster.revive_under(EIGHT_HOURS_AHEAD, "TM1");
    cluster.revive_all().await;
    let (client, hasty) = (cluster.client_at("TM1"), cluster.client_of(&["TM1"], BRIEFLY));
    commit(&client, Transaction::new().write("large", vec![0; 4 << 20])).await;
    let errors = join_all((0..2).map(|_| write_large_records(&hasty, 8 * 3600))).await.concat();
    cluster.control("put k 1 --via TM2").await.exits(0);
    assert_eq!(errors.len(), 40);
    cluster
        .start_under(EIGHT_HOURS_AHEAD, "put k 2 --via TM1")
        .finish()
        .await
        .exits(0)
        .mentions(&["clock far ahead"]);

    cluster.logs("TM1", "this TM's clock is").await;
    until("the metric", async || {
        cluster.metric("TM1", "dadtkv_clock_error_milliseconds").await > 28_000_000.0
    })
    .await;
    assert!(!cluster.log("TM2").contains("this TM's clock is 2"), "{}", cluster.log("TM2"));

    let wrong = cluster.take("TM1");
    wrong.signal(Signal::TERM);
    wrong.finish().await.exits(0);
    cluster.revive_all().await;
    for tm in cluster.tms() {
        cluster.control(&format!("put {tm} 1 --via {tm}")).await.exits(0);
    }
    assert_eq!(stored(&client, &["k", "TM1"]).await, [Some(2), Some(1)]);
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn a_tm_that_is_hours_ahead_expires_nothing_early_and_nothing_hours_late() {
    let mut cluster = Cluster::found(3, 1).await;
    let client = cluster.client_at("TM1");
    commit(&client, Transaction::new().write_expiring("long", 1, Duration::from_secs(3600))).await;
    cluster.kill("TM1");
    cluster.revive_under(EIGHT_HOURS_AHEAD, "TM1");
    commit(&client, Transaction::new().write_expiring("brief", 1, Duration::from_secs(1))).await;
    until_gone(&client, "brief").await;
    assert_eq!(stored(&client, &["long"]).await, [Some(1)]);
}
