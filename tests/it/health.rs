//! `control health`, and the readiness that servers report.

use dadtkv_client::{KeyRange, Transaction};
use serde_json::{Value as Json, json};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::harness::{Cluster, Site, commit, next_changes, swap, until};

async fn health(cluster: &Cluster, options: &str, code: i32) -> Json {
    cluster.control(&format!("health --json {options}")).await.exits(code).json()
}

#[tokio::test]
async fn a_tm_with_no_lease_is_not_ready_while_the_lms_are_dead() {
    let mut cluster = Cluster::new(3, 1, "").with_metrics().started().await;
    let client = cluster.client_at("TM1");
    commit(&client, swap("k", 1)).await;
    cluster.kill("LM1");
    until("TM2 to be not ready", async || cluster.status("TM2").await.is_some_and(|it| !it.ready)).await;
    let grpc = HealthClient::new(cluster.endpoint("TM2").grpc().connect_lazy());
    let status =
        async || grpc.clone().check(HealthCheckRequest::default()).await.unwrap().into_inner().status();
    until("NOT_SERVING", async || status().await == ServingStatus::NotServing).await;
    until("the metric", async || cluster.metric("TM2", "dadtkv_ready").await == 0.0).await;

    assert_eq!(commit(&client, swap("k", 2)).await, [Some(1)]);
    let found = health(&cluster, "--allow-degraded --timeout-ms 300", 1).await;
    assert!(found["problems"].to_string().contains("the lease managers cannot decide"), "{found}");
    cluster.revive_all().await;
    health(&cluster, "--wait-ms 80000", 0).await;
}

#[tokio::test]
async fn a_tm_that_is_not_ready_says_so_over_http_and_still_forwards() {
    let mut cluster = Cluster::new(2, 1, "").with_http().started().await;
    commit(&cluster.client_at("TM1"), swap("k", 1)).await;
    cluster.kill("LM1");
    until("503", async || cluster.http("TM2").ask("GET /health").await.status == 503).await;
    let holder = cluster.client_at("TM1");
    // The holder takes forwards for keys that its own clients use.
    until("a forward", async || {
        commit(&holder, swap("k", 1)).await;
        cluster.http("TM2").ask("GET /v1/keys/k?timeoutMs=1000").await.status == 200
    })
    .await;
}

#[tokio::test]
async fn health_says_what_is_wrong_and_which_servers_can_be_stopped() {
    let mut cluster = Cluster::at(Site::partitioned(2, 3, 3), "").started().await;
    let spare = |servers: [&str; 3]| json!({"count": 1, "servers": servers});
    let all = [spare(["TM1", "TM2", "TM3"]), spare(["TM4", "TM5", "TM6"]), spare(["LM1", "LM2", "LM3"])];
    let well = json!({"healthy": true, "available": true, "problems": [], "canStop": all});
    assert_eq!(
        health(&cluster, &format!("--wait-ms 80000 --endpoints {}", cluster.url("TM2")), 0).await,
        well
    );

    cluster.kill("TM4");
    let degraded = health(&cluster, "--allow-degraded --wait-ms 80000", 0).await;
    assert_eq!(degraded["healthy"], false);
    assert!(degraded["problems"].to_string().contains("TM4 "), "{degraded}");
    assert!(
        degraded["canStop"].as_array().unwrap().iter().all(|it| *it == all[0] || *it == all[2]),
        "{degraded}"
    );
    health(&cluster, "", 1).await;

    cluster.kill("TM5");
    let text = cluster.control("health --allow-degraded --timeout-ms 500").await.exits(1).stdout;
    assert!(
        text.contains("partition B does not commit") && text.contains("no server can be stopped"),
        "{text}"
    );
    cluster.kill_all();
    assert_eq!(health(&cluster, "--allow-degraded", 1).await["available"], false);
}

#[tokio::test]
async fn health_changes_nothing_and_needs_only_a_reader() {
    let mut cluster = Cluster::new(1, 1, "");
    cluster.secure().await;
    cluster.revive_all().await;
    cluster.control("backup empty --tls certs/reader").await.exits(0);
    let client = cluster.client_at("TM1");
    let mut watch = client.watch(KeyRange::all()).await.unwrap();
    for holder in ["client", "reader"] {
        health(&cluster, &format!("--wait-ms 80000 --tls certs/{holder}"), 0).await;
    }
    commit(&client, swap("k", 1)).await;
    assert_eq!(next_changes(&mut watch).await.changes[0].key.as_str(), "k");
    commit(&client, Transaction::new().delete("k")).await;
    cluster.control("restore empty --tls certs/client").await.exits(0);
}
