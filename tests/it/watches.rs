//! Watches, through the library and through gRPC.

use std::collections::BTreeMap;

use dadtkv_client::{Client, Cursor, Error, KeyChange, KeyRange, Transaction, Watch, WatchError, WatchEvent};
use dadtkv_proto::v1::WatchRequest;
use dadtkv_proto::v1::watches_client::WatchesClient;
use futures_util::StreamExt;
use futures_util::future::{join_all, try_join_all};
use tonic::Code;

use crate::harness::{Cluster, Site, commit, in_time, next_changes, swap, until};

fn words(event: &WatchEvent) -> String {
    let word = |it: &KeyChange| {
        it.value.as_ref().map_or(format!("-{}", it.key), |value| format!("{}={value}", it.key))
    };
    event.changes.iter().map(word).collect::<Vec<_>>().join(" ")
}

async fn next_words(watch: &mut Watch) -> String {
    words(&next_changes(watch).await)
}

async fn present_cursor(client: &Client, range: KeyRange) -> Cursor {
    client.watch(range).await.unwrap().recv().await.unwrap().cursor.unwrap()
}

#[tokio::test]
async fn a_key_a_prefix_and_a_range_get_their_changes_across_partitions() {
    let cluster = Cluster::at(Site::partitioned(2, 1, 1), "").started().await;
    let client = cluster.client_at("TM1");
    commit(&client, swap("B.before", 0)).await;
    let ranges = [KeyRange::only("B.k"), KeyRange::prefix("B.k"), KeyRange::between("A.k", "B.l")];
    let [mut key, mut prefix, mut range] =
        try_join_all(ranges.map(|it| client.watch(it))).await.unwrap().try_into().unwrap();

    commit(&client, swap("B.k2", 2).write("B.k1", 1).write("A.k", 3).write("B.z", 9)).await;
    commit(&client, Transaction::new().add("B.k", 5).add("B.k1", 5).delete("B.k9")).await;
    client.delete_range(KeyRange::prefix("B.")).await.unwrap();
    for expected in ["B.k=5", "-B.k"] {
        assert_eq!(next_words(&mut key).await, expected);
    }
    for expected in ["B.k1=1 B.k2=2", "B.k=5 B.k1=6", "-B.k -B.k1 -B.k2"] {
        assert_eq!(next_words(&mut prefix).await, expected);
    }
    let changed = (&mut range)
        .map(|event| words(&event.unwrap()))
        .filter(|words| std::future::ready(!words.is_empty()));
    let mut all: Vec<_> = in_time(changed.take(4).collect()).await;
    all.sort_by_key(|words| words.contains("B."));
    assert_eq!(all, ["A.k=3", "B.k1=1 B.k2=2", "B.k=5 B.k1=6", "-B.before -B.k -B.k1 -B.k2"]);
}

#[tokio::test]
async fn the_present_keys_and_the_changes_join_while_writes_go_on() {
    const KEYS: i64 = 600;
    let cluster = Cluster::at(Site::partitioned(2, 2, 1), "").started().await;
    let (writer, reader) = (cluster.client_via("TM1"), cluster.client_via("TM4"));
    commit(&writer, (0..KEYS).fold(Transaction::new(), |it, key| it.write(format!("k{key}"), 0))).await;
    let write = async {
        for key in (0..8).cycle() {
            commit(&writer, Transaction::new().add(format!("k{key}"), 1).add("k9", 1)).await;
        }
    };
    let read = async {
        for _ in 0..10 {
            let (mut watch, mut values) =
                (reader.watch_initial(KeyRange::prefix("k")).await.unwrap(), BTreeMap::new());
            for _ in 0..30 {
                let event = next_changes(&mut watch).await;
                for change in event.changes {
                    let value = change.value.unwrap().as_integer().unwrap();
                    assert_eq!(values.insert(change.key, value), (!event.is_initial).then_some(value - 1));
                }
                assert_eq!(event.cursor.is_some(), values.len() == KEYS as usize);
            }
        }
    };
    tokio::select! { () = write => unreachable!(), () = read => {} }
}

#[tokio::test]
async fn a_watch_goes_on_past_a_dead_tm_a_frozen_one_and_a_restart_of_all() {
    let mut cluster = Cluster::found_with(3, 1, "--checkpoint-bytes 1").await;
    let (writer, watcher) = (cluster.client_via("TM3"), cluster.client_via("TM1"));
    let mut watch = watcher.watch(KeyRange::all()).await.unwrap();
    cluster.kill("TM1");
    commit(&writer, swap("k", 1)).await;
    assert_eq!(next_words(&mut watch).await, "k=1");

    cluster.revive_all().await;
    cluster.freeze("TM2");
    commit(&writer, swap("k", 2)).await;
    let second = next_changes(&mut watch).await;
    assert_eq!(words(&second), "k=2");
    cluster.thaw("TM2");
    cluster.assert_replicas_agree().await;

    // Every TM has these changes in a checkpoint of its own.
    let start = present_cursor(&watcher, KeyRange::all()).await;
    for value in 3..6 {
        commit(&writer, swap("k", value).write("padding", vec![0; 10_000])).await;
        cluster.assert_replicas_agree().await;
    }
    cluster.kill_all();
    cluster.revive_all().await;
    let mut resumed = watcher.watch_after(KeyRange::only("k"), start).await.unwrap();
    for value in 3..6 {
        assert_eq!(next_words(&mut resumed).await, format!("k={value}"));
        assert!(next_words(&mut watch).await.starts_with(&format!("k={value} ")));
    }
}

#[tokio::test]
async fn a_cursor_that_cannot_serve_says_to_scan_again() {
    let cluster = Cluster::at(Site::partitioned(2, 1, 1), "--watch-history-bytes 10KB").started().await;
    let (client, other) = (cluster.client_at("TM1"), Cluster::found(1, 1).await);
    let (old, foreign) = (
        present_cursor(&client, KeyRange::all()).await,
        present_cursor(&other.client_at("TM1"), KeyRange::all()).await,
    );
    for _ in 0..3 {
        commit(&client, Transaction::new().write("B.large", vec![0; 8000])).await;
    }
    let partial = present_cursor(&client, KeyRange::prefix("A.")).await;
    for (cursor, cause) in
        [(old, WatchError::TooOld), (foreign, WatchError::OtherCluster), (partial, WatchError::OtherKeys)]
    {
        let error = client.watch_after(KeyRange::prefix("B."), cursor).await.unwrap_err();
        assert!(error == Error::Watch(cause) && error.to_string().ends_with("scan again"), "{error}");
    }
}

/// All watches of one client share a stream.
#[tokio::test]
async fn an_unread_watch_a_busy_one_and_a_quiet_one_share_a_stream_and_lose_nothing() {
    const WRITES: i64 = 300;
    let cluster = Cluster::new(1, 1, "").with_metrics().started().await;
    let client = cluster.client_at("TM1");
    let watch = async |prefix| client.watch(KeyRange::prefix(prefix)).await.unwrap();
    let (mut unread, mut busy, mut quiet) = (watch("busy").await, watch("busy").await, watch("quiet").await);
    let follow = async |watch: &mut Watch| {
        for number in 0..WRITES {
            assert_eq!(next_changes(watch).await.changes[0].value, Some(number.into()));
        }
    };
    let write = async {
        for number in 0..WRITES {
            commit(&client, swap("busy", number).write("busy/padding", vec![0; 50_000])).await;
            if number % 100 == 50 {
                commit(&client, swap("quiet", number)).await;
                assert_eq!(next_words(&mut quiet).await, format!("quiet={number}"));
            }
        }
    };
    tokio::join!(write, follow(&mut busy));

    // A fresh cursor for the quiet watch shows that one was due for the unread watch too.
    assert!(in_time(quiet.recv()).await.unwrap().changes.is_empty());
    until("the lag to show", async || cluster.metric("TM1", "dadtkv_watch_lag_milliseconds").await > 0.0)
        .await;
    assert_eq!(cluster.metric("TM1", "dadtkv_watchers").await, 3.0);
    follow(&mut unread).await;
    drop((unread, busy, quiet));
    until("the watches to end", async || cluster.metric("TM1", "dadtkv_watchers").await == 0.0).await;
}

#[tokio::test]
async fn an_unread_watch_holds_no_writer_up_and_ends_with_the_cause() {
    let cluster = Cluster::found_with(1, 1, "--watch-history-bytes 1MB").await;
    let client = cluster.client_at("TM1");
    let mut watch = client.watch(KeyRange::all()).await.unwrap();
    for number in 0..40 {
        commit(&client, swap("k", number).write("padding", vec![0; 200_000])).await;
    }
    let events: Vec<_> = in_time((&mut watch).collect()).await;
    let (last, earlier) = events.split_last().unwrap();
    let values = earlier
        .iter()
        .filter_map(|event| event.as_ref().unwrap().changes.first()?.value.as_ref()?.as_integer());
    assert!(values.zip(0..).all(|(value, number)| value == number));
    assert_eq!((last, watch.recv().await.as_ref()), (&Err(WatchError::TooOld.into()), last.as_ref()));
}

#[tokio::test]
async fn many_watches_of_a_large_value_in_another_partition_all_get_it_beside_commits() {
    let cluster = Cluster::at(Site::partitioned(2, 1, 1), "").started().await;
    let (client, writer) = (cluster.client_at("TM1"), cluster.client_at("TM2"));
    let watches = try_join_all((0..100).map(|_| client.watch(KeyRange::only("B.large")))).await.unwrap();
    let refusal = client.watch(KeyRange::prefix("k".repeat(20_000))).await.unwrap_err();
    assert!(matches!(refusal, Error::TooLarge(_)), "{refusal}");
    commit(&writer, Transaction::new().write("B.large", vec![0; 1 << 20])).await;
    let hear = async |mut watch| assert_eq!(next_changes(&mut watch).await.changes.len(), 1);
    tokio::join!(join_all(watches.into_iter().map(hear)), commit(&writer, swap("A.k", 1).write("B.k", 1)));
}

#[tokio::test]
async fn a_generated_client_watches_and_resumes_and_a_damaged_cursor_is_named() {
    let cluster = Cluster::found(1, 1).await;
    let (client, mut service) =
        (cluster.client_at("TM1"), WatchesClient::new(cluster.endpoint("TM1").grpc().connect_lazy()));
    let mut request = WatchRequest::new(&KeyRange::prefix("k"), None);
    let mut stream = service.watch(request.clone()).await.unwrap().into_inner();
    let start = stream.message().await.unwrap().unwrap();
    assert_eq!(start.commits, []);
    commit(&client, swap("k", 1)).await;
    let mut responses = stream.map(Result::unwrap).filter(|it| std::future::ready(!it.commits.is_empty()));
    let first = in_time(responses.next()).await.unwrap();
    assert_eq!(first.commits[0].changes[0].key, "k");

    request.after = Some(start.cursor.clone());
    let mut again = service.watch(request.clone()).await.unwrap().into_inner();
    assert_eq!(again.message().await.unwrap().unwrap().commits, first.commits);
    request.after = Some(start.cursor[1..].to_owned());
    let status = match service.watch(request).await {
        Ok(stream) => stream.into_inner().message().await.unwrap_err(),
        Err(status) => status,
    };
    assert!(
        status.code() == Code::InvalidArgument && status.message().contains("cursor is damaged"),
        "{status}"
    );
}
