//! Runs the examples of watches, sessions and locks against a real cluster.

#[path = "../../examples/cache.rs"]
#[expect(dead_code, reason = "the test takes the place of its `main`")]
mod cache;
#[path = "../../examples/election.rs"]
#[expect(dead_code, reason = "the test takes the place of its `main`")]
mod election;
#[path = "../../examples/job_queue.rs"]
#[expect(dead_code, reason = "the test takes the place of its `main`")]
mod job_queue;

use std::time::Duration;

use dadtkv_client::{Client, KeyRange, Transaction};
use futures_util::StreamExt;
use tokio::sync::{mpsc, watch};

use crate::backup::contents;
use crate::harness::{Application, Cluster, commit, in_time, stored, swap, until, until_gone};

const TTL: Duration = Duration::from_secs(3);

#[tokio::test]
async fn the_job_of_a_worker_that_dies_comes_back() {
    let cluster = Cluster::found(1, 1).await;
    let (client, (begins, mut begun)) = (cluster.client_at("TM1"), mpsc::unbounded_channel());
    let start = |name: &'static str| {
        let (url, begins) = (cluster.url("TM1"), begins.clone());
        let handle = async move |text| {
            begins.send(format!("{name} {text}")).unwrap();
            if name == "stuck" {
                std::future::pending().await
            }
        };
        Application::start(async move || {
            match job_queue::work(&Client::new([url]).unwrap(), TTL, handle).await.unwrap() {}
        })
    };
    let mut next = async || in_time(begun.recv()).await.unwrap();
    let stuck = start("stuck");
    job_queue::add(&client, "first").await.unwrap();
    assert_eq!(next().await, r#"stuck "first""#);
    let _steady = start("steady");
    job_queue::add(&client, "second").await.unwrap();
    assert_eq!(next().await, r#"steady "second""#);
    drop(stuck);
    assert_eq!(next().await, r#"steady "first""#);
    until_gone(&client, "queue/").await;
}

#[tokio::test]
async fn the_cache_follows_changes_and_reloads_when_it_has_fallen_behind() {
    let cluster = Cluster::found_with(1, 1, "--watch-history-bytes 1KB").await;
    let (client, url, (cache, copy)) =
        (cluster.client_at("TM1"), cluster.url("TM1"), watch::channel(cache::Cache::new()));
    commit(&client, swap("early", 1)).await;
    let mut keeper = Application::start(async move || {
        panic!("{}", cache::keep_in_step(&Client::new([url]).unwrap(), KeyRange::all(), &cache).await)
    });
    let in_step = async || {
        until("the cache", async || contents(&client).await == Vec::from_iter(copy.borrow().clone())).await
    };
    in_step().await;
    commit(&client, swap("late", 1).delete("early")).await;
    in_step().await;

    keeper.freeze().await;
    for number in 0..20 {
        commit(&client, Transaction::new().write(format!("large-{number}"), vec![0; 2000])).await;
    }
    commit(&client, Transaction::new().delete("late").delete("large-0")).await;
    keeper.thaw();
    in_step().await;
}

#[tokio::test]
async fn the_next_candidate_leads_when_the_leader_freezes() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_at("TM1");
    let start = |name: &'static str| {
        let url = cluster.url("TM1");
        Application::start(async move || {
            match election::campaign(&Client::new([url]).unwrap(), name, TTL).await.unwrap() {}
        })
    };
    let mut leaders =
        client.election(election::ELECTION).observe().filter_map(|it| std::future::ready(it.unwrap()));
    let until_queued = async || {
        until("two candidates", async || {
            client.count(KeyRange::prefix("service/leader#queue/")).await == Ok(2)
        })
        .await
    };
    let mut first = start("first");
    let old = in_time(leaders.next()).await.unwrap();
    let _second = start("second");
    until_queued().await;
    first.freeze().await;
    let new = in_time(leaders.next()).await.unwrap();
    assert!((&old.value, &new.value) == (&"first".into(), &"second".into()) && old.token < new.token);

    let ticks = stored(&client, &["service/ticks/first"]).await;
    first.thaw();
    until_queued().await;
    until("the new leader's work", async || stored(&client, &["service/ticks/second"]).await[0].is_some())
        .await;
    assert_eq!(stored(&client, &["service/ticks/first"]).await, ticks);
    assert_eq!(client.election(election::ELECTION).leader().await, Ok(Some(new)));
}
