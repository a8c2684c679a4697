//! Up to the documented round trip of 600 ms, a healthy cluster holds no election and seals no log, and a dead leader is
//! replaced.

use std::time::Duration;

use dadtkv_client::{Options, Transaction};
use dadtkv_core::Event;
use dadtkv_transport::Tier;
use tokio::time::sleep;

use crate::clients::{Users, client};
use crate::cluster::{Cluster, Crash};
use crate::leaders::{commit_new_key, fail_over};
use crate::plan::{Links, Setup};

fn assert_stable(links: Links, round_trip_ms: u64) {
    let slow_links = Some((links, Duration::from_millis(round_trip_ms)));
    let mut cluster = Cluster::new(Setup { slow_links, tm_count: 2, ..Setup::default() });
    commit_new_key(&mut cluster, "first");
    let tms = cluster.names(Tier::Tm);
    let are_committed = cluster.finish("the writes ended", async move {
        let (users, mut are_committed) = (Users::default(), Vec::new());
        for home in 0..3 {
            // The key is idle after the pause, so its lease moves. The estimates of latency have decayed too.
            sleep(Duration::from_secs(3)).await;
            let client = client(&tms, home, Duration::from_secs(5));
            are_committed.push(users.transact(0, &client, &Transaction::new().read("k").write("k", 1)).await);
        }
        are_committed
    });
    assert_eq!(cluster.count(|event| *event == Event::Elected), 1, "elections");
    assert_eq!(cluster.count(|event| matches!(event, Event::Fencing { .. } | Event::MajorityLost)), 0);
    assert_eq!(are_committed, [true; 3]);

    for crash in [Crash::Kill, Crash::PowerLoss] {
        fail_over(&mut cluster, crash);
    }
    assert_eq!(cluster.count(|event| *event == Event::Elected), 3, "elections");
}

#[test]
fn lms_170_ms_apart() {
    assert_stable(Links::AmongLms, 170);
}

#[test]
fn lms_450_ms_apart() {
    assert_stable(Links::AmongLms, 450);
}

#[test]
fn lms_600_ms_apart() {
    assert_stable(Links::AmongLms, 600);
}

#[test]
fn tms_600_ms_apart() {
    assert_stable(Links::AmongTms, 600);
}

#[test]
fn tiers_600_ms_apart() {
    assert_stable(Links::BetweenTiers, 600);
}

#[test]
fn all_servers_600_ms_apart() {
    assert_stable(Links::All, 600);
}

/// Such a read takes longer than an attempt's first time limit, and starts anew at each TM that the client tries.
#[test]
fn a_read_across_partitions_600_ms_apart_ends_before_the_clients_deadline() {
    let slow_links = Some((Links::AmongTms, Duration::from_millis(600)));
    let mut cluster = Cluster::new(Setup { slow_links, partition_count: 2, lm_count: 1, ..Setup::default() });
    ["P0.key", "P1.key"].into_iter().for_each(|key| commit_new_key(&mut cluster, key));
    let tms = cluster.names(Tier::Tm);
    assert!(cluster.finish("the read ended", async move {
        let client = client(&tms, 2, Options::default().attempt_timeout);
        Users::default().transact(0, &client, &Transaction::new().read("P0.key").read("P1.key")).await
    }));
}
