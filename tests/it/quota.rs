//! The limit on a TM's store.

use dadtkv_client::{AbortCause, Outcome, Transaction};

use crate::harness::{Cluster, commit, stored, swap};

#[tokio::test]
async fn a_full_store_takes_reads_and_deletes_and_then_writes_again() {
    let cluster = Cluster::found_with(3, 1, "--max-store-bytes 100KB").await;
    let client = cluster.client_via("TM1");
    commit(&client, swap("k", 1)).await;
    commit(&client, Transaction::new().write("large", vec![0; 150_000])).await;

    for client in cluster.clients(3) {
        let outcome = client.transact(&swap("k", 2)).await.unwrap();
        let Outcome::Aborted { cause, .. } = outcome else { panic!("{outcome:?}") };
        assert_eq!(cause, AbortCause::StoreFull { limit_bytes: 100_000 });
        assert_eq!(stored(&client, &["k"]).await, [Some(1)]);
    }
    cluster.control("put k 3").await.exits(1).mentions(&["limit of 100000 bytes"]);
    cluster.control("delete large").await.exits(0);
    assert_eq!(commit(&client, swap("k", 4)).await, [Some(1)]);
}
