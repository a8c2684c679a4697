//! What the store does, and says, while a tier has no majority.

use dadtkv_client::{Client, Error, Test, Transaction, Trouble, Unavailable};

use crate::harness::{BRIEFLY, Cluster, commit, eventually, integers, swap};

/// Tries `transaction`, which must never end, until the client is told `expected` and that `down` are out of
/// reach.
async fn refusal(client: &Client, transaction: &Transaction, expected: Unavailable, down: &[&str]) -> Error {
    let id = client.new_id();
    let is_expected = |(_, trouble): &(String, Trouble)| {
        matches!(trouble, Trouble::Unavailable { cause, unreachable }
            if *cause == Some(expected) && unreachable == down)
    };
    eventually(&format!("word that a TM {expected}"), async || {
        let error = client.transact_as(id, transaction).await.expect_err("there is no majority");
        matches!(&error, Error::GaveUp { troubles, .. } if troubles.iter().any(is_expected)).then_some(error)
    })
    .await
}

#[tokio::test]
async fn with_no_majority_of_tms_nothing_commits_and_work_resumes_with_one() {
    let mut cluster = Cluster::found(3, 1).await;
    let patient = cluster.client_at("TM1");
    commit(&patient, swap("k", 1)).await;
    cluster.kill("TM2");
    cluster.kill("TM3");

    let hasty = cluster.client_of(&["TM1", "TM2", "TM3"], BRIEFLY);
    for transaction in [swap("k", 2), Transaction::new().read("k"), swap("free", 1)] {
        let error = refusal(&hasty, &transaction, Unavailable::NoTmMajority, &["TM2", "TM3"]).await;
        let told = "TM1 has no majority of transaction managers (it cannot reach TM2, TM3)";
        assert!(error.to_string().contains(told) && error.may_have_run(), "{error}");
    }
    assert_eq!(cluster.tm_status("TM1").await.items, [("k".into(), 1.into())]);
    assert!(!cluster.full_status("TM1").await.ready);

    // A call that waits through the outage needs no help from its caller.
    let (waited, ()) = tokio::join!(biased; commit(&patient, swap("k", 3)), async { cluster.revive("TM3") });
    assert!(matches!(waited[..], [Some(1 | 2)]), "{waited:?}");
    assert_eq!(commit(&cluster.client_at("TM3"), swap("k", 4)).await, [Some(3)]);
}

#[tokio::test]
async fn with_no_majority_of_lms_a_holder_serves_its_keys_even_when_they_are_wanted() {
    let mut cluster = Cluster::found(3, 3).await;
    let (holder, rival) = (cluster.client_at("TM1"), cluster.client_of(&["TM2"], BRIEFLY));
    let mut value = 0;
    commit(&holder, swap("k", value)).await;
    // The leader is left alone, since it is the one that could wrongly go on deciding.
    let leader = eventually("a leader", async || cluster.lm_status("LM1").await.leader).await;
    let down: Vec<&str> = ["LM1", "LM2", "LM3"].into_iter().filter(|lm| *lm != leader).collect();
    down.iter().for_each(|lm| cluster.kill(lm));

    let too_large_to_forward = Transaction::new().require("k", Test::Equals(vec![0; 1 << 17].into()));
    for _ in 0..2 {
        refusal(&rival, &too_large_to_forward, Unavailable::NoLmMajority, &down).await;
        assert_eq!(commit(&holder, swap("k", value + 1)).await, [Some(value)]);
        value += 1;
    }
    cluster.kill(&leader);
    assert_eq!(commit(&holder, Transaction::new().read("k")).await, [Some(value)]);
    // A client that knows all TMs finds the holder.
    assert_eq!(commit(&cluster.client_via("TM2"), swap("k", value + 1)).await, [Some(value)]);

    cluster.revive_all().await;
    assert_eq!(commit(&cluster.client_at("TM2"), swap("k", 0)).await, [Some(value + 1)]);
}

#[tokio::test]
async fn a_tier_of_two_needs_both_and_a_retry_after_the_outage_has_one_effect() {
    let mut cluster = Cluster::found(2, 2).await;
    let (patient, hasty) = (cluster.client_at("TM1"), cluster.client_of(&["TM1"], BRIEFLY));
    commit(&patient, swap("k", 1)).await;
    cluster.kill("TM2");
    let id = hasty.new_id();
    hasty.transact_as(id, &swap("k", 2)).await.expect_err("one of two is no majority");
    cluster.revive("TM2");
    let retried = cluster.client_at("TM2").transact_as(id, &swap("k", 2)).await.unwrap();
    assert_eq!(integers(&retried), [Some(1)]);

    cluster.kill("LM2");
    refusal(&hasty, &swap("free", 1), Unavailable::NoLmMajority, &["LM2"]).await;
    cluster.revive("LM2");
    assert_eq!(commit(&patient, swap("k", 3)).await, [Some(2)]);
}

#[tokio::test]
async fn a_tier_of_five_does_without_any_two() {
    let mut cluster = Cluster::found(5, 5).await;
    commit(&cluster.client_at("TM1"), swap("k", 1)).await;
    ["TM1", "TM2", "LM1", "LM2"].into_iter().for_each(|name| cluster.kill(name));
    assert_eq!(commit(&cluster.client_via("TM1"), swap("k", 2)).await, [Some(1)]);
    cluster.kill("TM3");
    let hasty = cluster.client_of(&["TM4"], BRIEFLY);
    refusal(&hasty, &swap("k", 3), Unavailable::NoTmMajority, &["TM1", "TM2", "TM3", "LM1", "LM2"]).await;
}
