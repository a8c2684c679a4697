//! Conditions, adds and deletes in one-shot transactions.

use dadtkv_client::{
    AbortCause, Client, Condition, Item, Outcome, Test, Transaction, Value, Version, limits,
};

use crate::harness::{Cluster, commit, stored};

async fn abort_cause(client: &Client, transaction: Transaction) -> AbortCause {
    match client.transact(&transaction).await.unwrap() {
        Outcome::Aborted { cause, .. } => cause,
        committed => panic!("{transaction:?} was not aborted: {committed:?}"),
    }
}

async fn item(client: &Client, key: &str) -> Item {
    match client.transact(&Transaction::new().read(key)).await.unwrap() {
        Outcome::Committed { mut reads, .. } => reads.remove(0).expect("the key is present"),
        aborted => panic!("{aborted:?}"),
    }
}

#[tokio::test]
async fn a_failed_condition_is_named_and_changes_nothing() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_at("TM1");
    commit(&client, Transaction::new().write("five", 5).write("text", "5")).await;
    let version = item(&client, "five").await.version;
    let holding = [
        ("none", Test::Absent),
        ("five", Test::Present),
        ("five", Test::Equals(5.into())),
        ("text", Test::Equals("5".into())),
        ("five", Test::Version(version)),
        ("five", Test::AtLeast(5)),
        ("five", Test::AtMost(5)),
    ];
    let all_hold = holding.iter().fold(Transaction::new(), |it, (key, test)| it.require(*key, test.clone()));
    for (key, test) in [
        ("five", Test::Absent),
        ("none", Test::Present),
        ("five", Test::Equals(6.into())),
        ("text", Test::Equals(5.into())),
        ("five", Test::Version(Version(version.0 + 1))),
        ("none", Test::Version(Version(0))),
        ("five", Test::AtLeast(6)),
        ("five", Test::AtMost(4)),
        ("none", Test::AtMost(0)),
        ("text", Test::AtLeast(i64::MIN)),
    ] {
        let condition = Condition::Key(key.into(), test.clone());
        let expected = AbortCause::ConditionFailed { index: holding.len() as u32, condition };
        let failing = all_hold.clone().require(key, test).require("text", Test::Absent);
        assert_eq!(abort_cause(&client, failing.clone()).await, expected);
        assert_eq!(abort_cause(&client, failing.add("runs", 1).delete("five")).await, expected);
        assert!(expected.to_string().contains(key), "{expected}");
    }
    commit(&client, all_hold.add("runs", 1)).await;
    assert_eq!(stored(&client, &["runs", "five"]).await, [Some(1), Some(5)]);

    let largest = Value::from(vec![7; limits::VALUE_BYTES]);
    commit(&client, Transaction::new().write("large", largest.clone())).await;
    commit(&client, Transaction::new().require("large", Test::Equals(largest.clone())).delete("large")).await;
    let cause = abort_cause(&client, Transaction::new().require("large", Test::Equals(largest))).await;
    assert!(cause.to_string().contains("large equals (8388608 bytes)"));
}

#[tokio::test]
async fn adds_and_deletes_happen_in_order_and_once_or_not_at_all() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_at("TM1");
    commit(&client, Transaction::new().add("high", i64::MAX).write("low", i64::MIN).write("text", "1")).await;
    for (key, amount, cause) in [
        ("high", 1, AbortCause::Overflow("high".into())),
        ("low", -1, AbortCause::Overflow("low".into())),
        ("text", 0, AbortCause::NotAnInteger("text".into())),
    ] {
        assert_eq!(abort_cause(&client, Transaction::new().write("n", 1).add(key, amount)).await, cause);
    }
    assert_eq!(stored(&client, &["n", "high", "low"]).await, [None, Some(i64::MAX), Some(i64::MIN)]);

    let (id, twice) = (client.new_id(), Transaction::new().add("n", 5).add("n", -2));
    assert_eq!(client.transact_as(id, &twice).await.unwrap(), client.transact_as(id, &twice).await.unwrap());
    let mixed = Transaction::new().read("low").delete("low").delete("none").delete("text").add("text", 4);
    assert_eq!(commit(&client, mixed).await, [Some(i64::MIN)]);
    assert_eq!(stored(&client, &["n", "low", "none", "text"]).await, [Some(3), None, None, Some(4)]);
}

#[tokio::test]
async fn a_deleted_key_never_repeats_a_version_at_another_tm_or_after_a_restart() {
    // With so small a log, a restart finds the deletion in a checkpoint, where it has left no key.
    let mut cluster = Cluster::found_with(3, 1, "--checkpoint-bytes 1").await;
    let (clients, mut last) = (cluster.clients(3), Version(0));
    for (round, client) in clients.iter().cycle().take(6).enumerate() {
        commit(client, Transaction::new().require("k", Test::Absent).write("k", 1)).await;
        let version = item(client, "k").await.version;
        assert!(version > last, "{version} came after {last}");
        abort_cause(client, Transaction::new().require("k", Test::Version(last)).delete("k")).await;
        commit(client, Transaction::new().require("k", Test::Version(version)).delete("k")).await;
        last = version;
        if round % 3 == 1 {
            cluster.kill_all();
            cluster.revive_all().await;
        }
    }
}
