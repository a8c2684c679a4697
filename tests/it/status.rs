//! `control status`.

use serde_json::{Value as Json, json};

use crate::harness::{Cluster, commit, eventually, swap};

/// Whether `actual` has all that `expected` has. The interface lets objects gain fields.
fn covers(actual: &Json, expected: &Json) -> bool {
    match (actual, expected) {
        (Json::Object(actual), Json::Object(expected)) => {
            expected.iter().all(|(name, part)| actual.get(name).is_some_and(|it| covers(it, part)))
        }
        (Json::Array(actual), Json::Array(expected)) => {
            actual.len() == expected.len() && actual.iter().zip(expected).all(|(it, part)| covers(it, part))
        }
        _ => actual == expected,
    }
}

/// A server that is slow shows as crashed, so one look proves nothing against it.
async fn shows(cluster: &Cluster, options: &str, expected: Json) {
    eventually(&expected.to_string(), async || {
        let views = cluster.control(&format!("status --json {options}")).await.exits(0).json();
        println!("{views}");
        covers(&views, &expected).then_some(())
    })
    .await;
}

#[tokio::test]
async fn each_server_shows_its_version_and_the_format_level() {
    let mut cluster = Cluster::found(1, 1).await;
    let version = env!("CARGO_PKG_VERSION");
    let view = json!({"version": version, "supportedLevel": 2, "formatLevel": 2});
    shows(&cluster, "", json!([view, view])).await;

    // With no LM to ask, a TM knows the level from its directory.
    cluster.kill_all();
    cluster.revive("TM1");
    shows(&cluster, "", json!([view, {"state": "C"}])).await;
    eventually("the table to show the level", async || {
        let table = cluster.control("status").await.exits(0).stdout;
        table.contains(&format!("; version {version}, format level 2\n")).then_some(())
    })
    .await;
}

#[tokio::test]
async fn each_server_shows_its_own_view_or_as_crashed() {
    let mut cluster = Cluster::found(3, 1).await;
    commit(&cluster.client_at("TM1"), swap("b", -2).write("a", 1).write("c\x1b[2J", 3)).await;
    cluster.kill("TM3");
    let first_two = json!([{"key": "a", "value": 1}, {"key": "b", "value": -2}]);
    let expected = json!([
        {"instanceId": "TM1", "type": "TM", "state": "N", "currentTimeSlot": 0, "suspected": [],
         "keyCount": 3, "currentState": first_two, "leaseCount": 3, "leases": ["a", "b"]},
        {"instanceId": "TM2", "type": "TM", "state": "N", "keyCount": 3, "currentState": first_two, "leases": []},
        {"instanceId": "TM3", "type": "TM", "state": "C"},
        {"instanceId": "LM1", "type": "LM", "state": "N", "currentTimeSlot": 0, "suspected": [],
         "leader": "LM1", "currentEpoch": 1, "currentLeasesRequests": 0, "leaseRequests": []},
    ]);
    shows(&cluster, "--limit 2", expected).await;

    let table = eventually("TM1 to answer", async || {
        Some(cluster.control("status").await.exits(0).stdout).filter(|table| table.contains("a = 1, b = -2"))
    })
    .await;
    assert!(table.contains("TM3  crashed") && !table.contains('\x1b'), "{table}");

    cluster.freeze("TM2");
    let endpoints = format!("--endpoints {},{}", cluster.url("LM1"), cluster.url("TM2"));
    shows(&cluster, &endpoints, json!([{"instanceId": "LM1", "state": "N"}, {"state": "C"}])).await;
}

/// Processor time does not depend on how busy the machine is.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_cost_of_a_status_follows_its_limit_and_not_the_leases() {
    use dadtkv_client::{StatusQuery, TierStatus, Transaction};

    const LEASES: usize = 100_000;
    let cluster = Cluster::found(1, 1).await;
    let (client, key) = (cluster.client_at("TM1"), |n| format!("k{n:06}"));
    let mut query = StatusQuery::default();
    (query.limit, query.timeout) = (2, crate::harness::PATIENCE);
    let cost_with = async |lease_count: usize| {
        let before = cluster.cpu_ticks("TM1");
        for _ in 0..50 {
            let status = dadtkv_client::status(&cluster.endpoint("TM1"), &query).await.unwrap();
            let TierStatus::Tm(tm) = status.tier else { panic!("{status:?}") };
            assert_eq!((tm.leases, tm.lease_count), (vec![key(0).into(), key(1).into()], lease_count as u64));
        }
        cluster.cpu_ticks("TM1") - before
    };
    commit(&client, Transaction::new().read(key(1)).read(key(0))).await;
    let few = cost_with(2).await;
    for first in 0..10 {
        commit(
            &client,
            (first..LEASES).step_by(10).map(key).fold(Transaction::new(), |it, key| it.write(key, 0)),
        )
        .await;
    }
    // The keys within range leases are counted at each tick.
    crate::harness::until("the count", async || cluster.tm_status("TM1").await.lease_count == LEASES as u64)
        .await;
    let many = cost_with(LEASES).await;
    assert!(many < 3 * few + 20, "{few} ticks with 2 leases, and {many} with {LEASES}");
}
