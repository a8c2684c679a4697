//! A client whose packets the kernel drops or delays.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use dadtkv_client::Transaction;

use super::network::{Network, SWITCH, run};
use crate::harness::{Cluster, commit, swap, until};

/// Each TM is on the host of its number, and the LM is on the switch.
async fn cluster_on(network: &Network, tm_count: u8) -> Cluster {
    let mut cluster = Cluster::new(tm_count.into(), 1, "--insecure");
    (1..=tm_count).for_each(|host| cluster.place(&format!("TM{host}"), &format!("10.0.0.{host}")));
    cluster.place("LM1", "10.0.0.99");
    (1..=tm_count).for_each(|host| cluster.revive_under(&network.on(host), &format!("TM{host}")));
    cluster.started().await
}

#[tokio::test]
#[ignore = "it needs root"]
async fn calls_pay_once_for_a_tm_that_is_powered_off() {
    static AT_TM1: AtomicUsize = AtomicUsize::new(0);
    static ELSEWHERE: AtomicUsize = AtomicUsize::new(0);
    let network = Network::new(3);
    let cluster = cluster_on(&network, 3).await;
    let client = cluster.client_with(&["TM1", "TM2", "TM3"], |options| {
        options.on_trouble =
            Some(|_, tm, _| _ = if tm == "TM1" { &AT_TM1 } else { &ELSEWHERE }.fetch_add(1, Relaxed));
    });
    commit(&client, swap("k", 0)).await;
    network.cut(1);
    commit(&client, swap("k", 1)).await;
    [&AT_TM1, &ELSEWHERE].iter().for_each(|count| count.store(0, Relaxed));
    // These calls span several of the pauses after which a client that has no probes tries the TM again.
    for _ in 0..60 {
        commit(&client, swap("k", 2)).await;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    // A call that fails elsewhere, as it may on a loaded machine, rightly tries TM1.
    let (at_tm1, elsewhere) = (AT_TM1.load(Relaxed), ELSEWHERE.load(Relaxed));
    assert!(at_tm1 <= elsewhere, "{at_tm1} more attempts failed at TM1, and {elsewhere} elsewhere");

    network.mend(1);
    let before = cluster.tm_status("TM1").await.commit_count;
    until("a commit at TM1", async || {
        commit(&client, swap("k", 3)).await;
        cluster.tm_status("TM1").await.commit_count > before
    })
    .await;
}

#[tokio::test]
#[ignore = "it needs root"]
async fn two_megabytes_go_through_a_deep_queue_at_two_megabits_a_second() {
    let network = Network::new(1);
    let cluster = cluster_on(&network, 1).await;
    let client = cluster.client_at("TM1");
    commit(&client, swap("k", 1)).await;
    run(&format!(
        "{} tc qdisc add dev port1 root tbf rate 2mbit burst 8kb latency 400ms",
        network.on(SWITCH)
    ));
    commit(&client, Transaction::new().write("k", vec![0; 2_000_000])).await;
}
