//! What a server tells those who watch it: metrics, health, reflection and its log.

use futures_util::stream;
use serde_json::Value as Json;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use crate::harness::{Cluster, commit, swap, until};

#[tokio::test]
async fn metrics_count_what_happens() {
    let mut cluster = Cluster::new(3, 1, "").with_metrics().started().await;
    let client = cluster.client_at("TM1");
    for value in 0..20 {
        commit(&client, swap("k", value)).await;
    }
    client.transact(&swap("k", 0).require("k", dadtkv_client::Test::Absent)).await.unwrap();
    let least = [
        ("TM1", "dadtkv_commits_total", 20),
        ("TM1", "dadtkv_aborts_total", 1),
        ("TM1", "dadtkv_transaction_seconds_count", 21),
        ("TM1", "dadtkv_peer_messages_total", 20),
        ("TM1", "dadtkv_lease_moves_total", 1),
        ("TM2", "dadtkv_keys", 1),
        ("TM2", "dadtkv_store_bytes", 1),
        ("TM2", "dadtkv_ready", 1),
        ("LM1", "dadtkv_leader", 1),
        ("LM1", "dadtkv_epochs_total", 1),
    ];
    let memory = cfg!(target_os = "linux").then_some(("LM1", "dadtkv_resident_bytes", 1 << 20));
    for (name, series, least) in least.into_iter().chain(memory) {
        until(series, async || cluster.metric(name, series).await >= f64::from(least)).await;
    }
    // Each commit has taken a flush at two of the TMs. The third, even if it is the writer, may have put two in one.
    let flushes = async |name| cluster.metric(name, "dadtkv_flush_seconds_count").await;
    assert!(flushes("TM1").await + flushes("TM2").await + flushes("TM3").await >= 40.0);
    cluster.kill("TM1");
    commit(&cluster.client_at("TM2"), swap("k", 0)).await;
    let seals = async |name| cluster.metric(name, "dadtkv_seals_total").await;
    until("a seal to be counted", async || seals("TM2").await + seals("TM3").await >= 1.0).await;
}

#[tokio::test]
async fn metrics_show_the_version_and_the_format_level() {
    let mut cluster = Cluster::new(1, 1, "").with_metrics().started().await;
    let build = format!("dadtkv_build_info{{version=\"{}\"}}", env!("CARGO_PKG_VERSION"));
    let expected =
        [(build.as_str(), 1.0), ("dadtkv_supported_format_level", 2.0), ("dadtkv_format_level", 2.0)];
    for name in ["TM1", "LM1"] {
        // On a busy machine a new cluster may stop waiting for the rise, and be ready just before it.
        until("the level to rise", async || cluster.metric(name, "dadtkv_format_level").await == 2.0).await;
    }
    cluster.kill_all();
    cluster.revive_all().await;
    for name in ["TM1", "LM1"] {
        for (series, value) in expected {
            assert_eq!(cluster.metric(name, series).await, value, "{series} of {name}");
        }
    }
}

#[tokio::test]
async fn health_follows_the_quorum() {
    let mut cluster = Cluster::found(2, 1).await;
    let health = HealthClient::new(cluster.endpoint("TM1").grpc().connect_lazy());
    let becomes = async |wanted: ServingStatus| {
        let status = async || health.clone().check(HealthCheckRequest::default()).await.unwrap().into_inner();
        until(wanted.as_str_name(), async || status().await.status() == wanted).await;
    };
    becomes(ServingStatus::Serving).await;
    cluster.kill("TM2");
    becomes(ServingStatus::NotServing).await;
    cluster.revive("TM2");
    becomes(ServingStatus::Serving).await;
}

#[tokio::test]
async fn health_is_answered_for_each_service_by_name() {
    let mut cluster = Cluster::found(2, 1).await;
    let check = async |cluster: &Cluster, server: &str, service: &str| {
        let mut health = HealthClient::new(cluster.endpoint(server).grpc().connect_lazy());
        let answer = health.check(HealthCheckRequest { service: format!("dadtkv.v1.{service}") }).await;
        answer.map(|it| it.into_inner().status()).map_err(|status| status.code())
    };
    for (server, service) in [("TM1", "Store"), ("TM1", "Monitor"), ("LM1", "Admin"), ("LM1", "Monitor")] {
        until(service, async || check(&cluster, server, service).await.unwrap() == ServingStatus::Serving)
            .await;
    }
    for (server, service) in [("TM1", "Admin"), ("LM1", "Store")] {
        assert_eq!(check(&cluster, server, service).await, Err(tonic::Code::NotFound));
    }
    cluster.kill("TM2");
    until("Store to stop", async || check(&cluster, "TM1", "Store").await == Ok(ServingStatus::NotServing))
        .await;
    assert_eq!(check(&cluster, "TM1", "Monitor").await, Ok(ServingStatus::Serving));
}

#[tokio::test]
async fn every_metric_has_a_help_line() {
    let cluster = Cluster::new(1, 1, "").with_metrics().started().await;
    commit(&cluster.client_at("TM1"), swap("k", 1)).await;
    for server in ["TM1", "LM1"] {
        let page = cluster.metrics_page(server).await;
        let names =
            Vec::from_iter(page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()));
        assert!(names.contains(&"dadtkv_flush_seconds"), "{page}");
        for name in names {
            assert!(page.contains(&format!("# HELP {name} ")), "{name} has no help in:\n{page}");
        }
    }
}

#[tokio::test]
async fn reflection_lists_only_the_public_services() {
    let cluster = Cluster::found(1, 1).await;
    let mut reflection = ServerReflectionClient::new(cluster.endpoint("TM1").grpc().connect_lazy());
    let message_request = Some(MessageRequest::ListServices(String::new()));
    let requests = stream::iter([ServerReflectionRequest { host: String::new(), message_request }]);
    let mut answers = reflection.server_reflection_info(requests).await.unwrap().into_inner();
    let answer = answers.message().await.unwrap().unwrap().message_response;
    let Some(MessageResponse::ListServicesResponse(list)) = answer else { panic!("{answer:?}") };
    let mut names = Vec::from_iter(list.service.iter().filter_map(|it| it.name.strip_prefix("dadtkv.")));
    names.sort_unstable();
    assert_eq!(
        names,
        ["v1.Admin", "v1.Discovery", "v1.Monitor", "v1.Store", "v1.Transactions", "v1.Watches"]
    );
}

#[tokio::test]
async fn a_log_in_json_has_nothing_else_in_it() {
    let cluster = Cluster::found_with(1, 1, "--log-format json").await;
    let failed = cluster.control("node TM1 --data data/TM1 --log-format json").await.exits(1);
    for (log, level) in [(cluster.log("TM1"), "INFO"), (cluster.log("LM1"), "INFO"), (failed.stderr, "ERROR")]
    {
        let whole = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        let lines = Vec::from_iter(whole.map(|line| serde_json::from_str::<Json>(line).unwrap()));
        assert!(lines.iter().any(|line| line["level"] == level && line["message"].is_string()), "{log}");
    }
}

#[tokio::test]
async fn every_series_of_the_alerts_and_the_dashboard_exists_from_the_start() {
    let mut cluster = Cluster::new(1, 1, "").with_metrics();
    cluster.secure().await;
    cluster.revive_all().await;
    let dashboard = include_str!("../../examples/monitoring/dashboard.json");
    let panels = &serde_json::from_str::<Json>(dashboard).unwrap()["panels"];
    assert!(panels.as_array().unwrap().iter().all(|panel| panel["targets"][0]["expr"].is_string()));
    for text in [include_str!("../../examples/monitoring/alerts.yml"), dashboard] {
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let mut names = Vec::from_iter(words.filter(|word| word.starts_with("dadtkv_")));
        names.retain(|name| cfg!(target_os = "linux") || *name != "dadtkv_resident_bytes");
        assert!(names.len() > 10);
        for name in names {
            let is_sample = |line: &str| line.split(['{', ' ']).next() == Some(name);
            let pages = async || cluster.metrics_page("TM1").await + &cluster.metrics_page("LM1").await;
            until(name, async || pages().await.lines().any(is_sample)).await;
        }
    }
}
