//! Idempotency keys on real processes.

use std::time::Duration;

use dadtkv_client::{AbortCause, IdempotencyKey, KeyRange, Outcome, Query, Transaction};
use futures_util::future::join_all;

use crate::harness::{Cluster, Site, commit, next_changes, stored, until};

fn transfer(amount: i64, key: impl Into<IdempotencyKey>) -> Transaction {
    Transaction::new().read("A.a").add_within("A.a", -amount, 0..).add("B.b", amount).idempotent(key)
}

fn cause(outcome: Outcome) -> AbortCause {
    let Outcome::Aborted { cause, .. } = outcome else { panic!("not an abort: {outcome:?}") };
    cause
}

#[tokio::test]
async fn the_first_outcome_outlasts_rivals_a_power_loss_and_a_restore() {
    let mut cluster = Cluster::at(Site::partitioned(2, 2, 1), "").started().await;
    let (clients, mut firsts) = (cluster.clients(8), Vec::new());
    commit(&clients[0], Transaction::new().write("A.a", 10)).await;
    let requests = [transfer(7, "first"), transfer(7, "too much")];
    for request in &requests {
        let responses = Vec::from_iter(
            join_all(clients.iter().map(|client| client.execute(request)))
                .await
                .into_iter()
                .map(Result::unwrap),
        );
        assert_eq!(responses.iter().filter(|it| !it.is_replay()).count(), 1);
        assert!(responses.iter().all(|it| it.outcome == responses[0].outcome), "{responses:?}");
        firsts.push(responses[0].outcome.clone());
    }
    assert_eq!(cause(firsts[1].clone()), AbortCause::OutOfBounds("A.a".into()));
    commit(&clients[0], Transaction::new().add("A.a", 100)).await;

    cluster.kill_all();
    cluster.revive_all().await;
    cluster.control("backup file").await.exits(0);
    let restored = Cluster::at(Site::partitioned(3, 1, 1), "").started().await;
    restored.control(&format!("restore {}", cluster.path("file").display())).await.exits(0);
    for client in [cluster.client_via("TM3"), restored.client_via("TM2")] {
        for (request, first) in requests.iter().zip(&firsts) {
            assert_eq!(&client.transact(request).await.unwrap(), first);
        }
        assert_eq!(
            cause(client.transact(&transfer(1, "first")).await.unwrap()),
            AbortCause::IdempotencyKeyReused
        );
        assert_eq!(stored(&client, &["A.a", "B.b"]).await, [Some(103), Some(7)]);
    }
}

#[tokio::test]
async fn no_range_has_the_records_and_each_goes_after_its_time() {
    let cluster = Cluster::new(1, 1, "").with_metrics().started().await;
    let client = cluster.client_at("TM1");
    let mut watch = client.watch(KeyRange::all()).await.unwrap();
    let add = |key: IdempotencyKey| Transaction::new().add("n", 1).idempotent(key);
    let brief = add(IdempotencyKey::from("brief").kept_for(Duration::from_millis(100)));
    commit(&client, add("kept".into())).await;
    assert_eq!(next_changes(&mut watch).await.changes.len(), 1);
    let mut last = client.scan_with(Query::reverse(KeyRange::all()).limit(1)).await.unwrap();
    assert_eq!(last.next().await.unwrap().unwrap().0.as_str(), "n");
    assert_eq!((client.count(KeyRange::all()).await, cluster.tm_status("TM1").await.items.len()), (Ok(1), 1));
    assert_eq!(client.delete_range(KeyRange::all()).await, Ok(1));
    commit(&client, add("kept".into())).await;
    assert_eq!(stored(&client, &["n"]).await, [None]);

    commit(&client, brief.clone()).await;
    until("the brief key to be free again", async || !client.execute(&brief).await.unwrap().is_replay())
        .await;
    assert_eq!(stored(&client, &["n"]).await, [Some(2)]);
    until("one record to be left", async || cluster.metric("TM1", "dadtkv_idempotency_keys").await == 1.0)
        .await;
}

#[tokio::test]
async fn a_full_store_refuses_a_new_key_and_still_answers_an_old_one() {
    let cluster = Cluster::found_with(1, 1, "--max-store-bytes 100kB").await;
    let first = cluster.control("add n 5 --idempotency-key old --json").await.exits(0).json();
    commit(&cluster.client_at("TM1"), Transaction::new().write("ballast", vec![0; 200_000])).await;

    let repeat = cluster.control("add n 5 --idempotency-key old --json").await.exits(0).json();
    assert_eq!((&repeat["value"], &repeat["version"]), (&first["value"], &first["version"]));
    cluster.control("add n 6 --idempotency-key old").await.exits(1).mentions(&["different request"]);
    cluster.control("delete n --idempotency-key new").await.exits(1).mentions(&["past its limit"]);
    cluster.control("delete ballast").await.exits(0);
    cluster.control("delete n --idempotency-key new --idempotency-ttl 1h").await.exits(0);
    assert_eq!(stored(&cluster.client_at("TM1"), &["n"]).await, [None]);
}
