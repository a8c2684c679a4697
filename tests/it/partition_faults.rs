//! Commits across partitions, while TMs die and messages are lost.

use std::time::Instant;

use dadtkv_client::{Error, Transaction, Trouble, UndecidedState};
use dadtkv_core::tm::CrashPoint;
use futures_util::future::join_all;

use crate::harness::{BRIEFLY, Cluster, Site, commit, eventually, stored, swap, until};

fn transfer(from: &str, to: &str, amount: i64) -> Transaction {
    Transaction::new().add(from, -amount).add(to, amount)
}

#[tokio::test]
async fn each_crash_point_leaves_all_or_nothing_and_the_keys_usable() {
    for &point in CrashPoint::ALL.iter().filter(|point| point.needs_partitions()) {
        let (victim, moved) = match point {
            CrashPoint::BeforeVoteRequests | CrashPoint::MidVoteRequests => ("TM1", None),
            CrashPoint::AfterDecision | CrashPoint::MidOutcome => ("TM1", Some(5)),
            _ => ("TM4", Some(5)),
        };
        let site = Site::partitioned(2, 3, 1);
        let mut run = site.endless_slot(&format!("X 1 {victim} {point}"), "").await;
        // This client knows no other TM, so nothing but the servers can end what a dead coordinator began.
        let (client, transfer) = (site.client_at("TM1"), transfer("A.x", "B.y", 5));
        let (id, death) = (client.new_id(), format!("dies at {point}"));
        let call = async {
            client.transact_as(id, &transfer).await.unwrap();
            std::future::pending().await
        };
        tokio::select! {
            () = call => {}
            () = run.says(&death) => {}
        }

        let (died_at, other) = (Instant::now(), site.client_via("TM5"));
        let found = stored(&other, &["A.x", "B.y"]).await;
        commit(&other, self::transfer("A.x", "B.y", 1)).await;
        println!("{point}: the keys were read and written {:.2?} after the death", died_at.elapsed());
        let whole = [Some(-5), Some(5)];
        match victim {
            "TM1" => assert_eq!(found, [moved.map(|it: i64| -it), moved], "{point}"),
            _ => assert!(found == whole || found == [None, None], "{point}: {found:?}"),
        }
        other.transact_as(id, &transfer).await.unwrap();
        assert_eq!(stored(&other, &["A.x", "B.y"]).await, [Some(-6), Some(6)], "{point}");
        for tm in site.tms().iter().filter(|tm| *tm != victim) {
            until("every attempt to end", async || site.tm_status(tm).await.undecided_count == 0).await;
        }
        assert!(site.status(victim).await.is_none());
    }
}

#[tokio::test]
#[ignore = "it is among the slowest tests"]
async fn transfers_keep_their_sum_while_three_messages_in_ten_are_lost() {
    let site = Site::partitioned(2, 3, 3);
    let _run = site.endless_slot("L 1 * * 30 0", "").await;
    let clients = site.clients(6);
    let work = clients.iter().zip(1..).map(async |(client, amount)| {
        for _ in 0..2 {
            commit(client, transfer(&format!("A.{}", amount % 3), &format!("B.{}", amount % 3), amount))
                .await;
        }
    });
    join_all(work).await;
    let balances = stored(&clients[0], &["A.0", "A.1", "A.2", "B.0", "B.1", "B.2"]).await;
    assert_eq!(balances, [-18, -10, -14, 18, 10, 14].map(Some));
    site.assert_replicas_agree().await;
}

#[tokio::test]
async fn with_a_partition_down_the_others_go_on_and_errors_name_it() {
    let mut cluster = Cluster::at(Site::partitioned(3, 2, 1), "").started().await;
    let (patient, hasty) = (cluster.client_via("TM1"), cluster.client_of(&["TM1", "TM3", "TM5"], BRIEFLY));
    commit(&patient, swap("A.k", 1).write("B.k", 1).write("C.k", 1)).await;
    cluster.assert_replicas_agree().await;
    cluster.kill("TM3");
    cluster.kill("TM4");

    for transaction in [swap("B.k", 1), swap("A.k", 1).read("B.k")] {
        let error = eventually("word of the partition", async || {
            let error = hasty.transact(&transaction).await.expect_err("it needs B");
            let Error::GaveUp { troubles, .. } = &error else { panic!("{error}") };
            troubles
                .iter()
                .any(|(_, trouble)| matches!(trouble, Trouble::NoPartition { .. }))
                .then_some(error)
        })
        .await;
        assert!(error.to_string().contains("gets no answer from partition B (TM3, TM4)"), "{error}");
    }
    assert_eq!(commit(&patient, swap("A.k", 2)).await, [Some(1)]);
    assert_eq!(commit(&patient, swap("A.k", 3).read("C.k")).await, [Some(2), Some(1)]);
    cluster.revive_all().await;
    assert_eq!(stored(&patient, &["B.k", "C.k"]).await, [Some(1), Some(1)]);
}

#[tokio::test]
async fn status_shows_a_decision_that_waits_for_a_dead_participant() {
    let site = Site::partitioned(2, 1, 1);
    let mut run = site.endless_slot("X 1 TM2 before-outcome", "").await;
    let (client, transfer) = (site.client_of(&["TM1"], BRIEFLY), transfer("A.x", "B.y", 5));
    // The home is a hash of the id. If it is A, the decision stays there until B confirms it.
    let placement = dadtkv_core::Placement::new(vec!["A".into(), "B".into()]);
    let mut ids = std::iter::repeat_with(|| client.new_id());
    let id = ids.find(|&id| placement.home(id, &transfer) == placement.id("A")).unwrap();
    until("a commit", async || client.transact_as(id, &transfer).await.is_ok()).await;
    run.says("dies at before-outcome").await;

    until("A to finish", async || site.tm_status("TM1").await.undecided_count == 1).await;
    let undecided = site.tm_status("TM1").await.undecided.remove(0);
    assert_eq!((undecided.id, undecided.state), (id, Some(UndecidedState::Committed)));
    let line = format!("partition A; A.x = -5; holds A.x; undecided: {id} (committed, home A)");
    until(&line, async || site.control("status").await.exits(0).stdout.contains(&line)).await;
}
