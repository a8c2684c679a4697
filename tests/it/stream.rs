//! Many calls over one stream: through the library, and through the generated client, as another language would.

use std::collections::BTreeMap;
use std::time::Duration;

use dadtkv_client::{Client, Error, Transaction, TransactionId, Trouble, Unavailable, limits};
use dadtkv_proto::Reply;
use dadtkv_proto::v1::store_client::StoreClient;
use dadtkv_proto::v1::{Answers, Call, Calls, TransactRequest, answer};
use futures_util::future::{join, join_all};
use futures_util::{FutureExt, Stream, StreamExt, stream};
use tokio::runtime::Handle;
use tokio::time::timeout;
use tonic::transport::Channel;
use tonic::{Code, Status, Streaming};

use crate::harness::{BRIEFLY, Cluster, PATIENCE, commit, eventually, integers, stored, swap, until};

const MIB: usize = 1 << 20;
/// How many streams a TM takes from the connections of one host.
const STREAMS: usize = 240;

async fn raw_client(cluster: &Cluster) -> StoreClient<Channel> {
    let client = eventually("TM1 to listen", async || StoreClient::connect(cluster.url("TM1")).await.ok());
    client.await.max_decoding_message_size(limits::MESSAGE_BYTES)
}

async fn open(
    raw: &StoreClient<Channel>,
    messages: impl Stream<Item = Vec<Call>> + Send + 'static,
) -> Result<Streaming<Answers>, Status> {
    Ok(raw.clone().transact_many(messages.map(|calls| Calls { calls })).await?.into_inner())
}

fn call(tag: u64, id: TransactionId, transaction: &Transaction) -> Call {
    Call { tag, request: Some(TransactRequest::new(id, transaction)) }
}

/// The reply or refusal for each tag, and how the stream ended.
async fn read_to_end(
    mut stream: Streaming<Answers>,
) -> (BTreeMap<u64, Result<Reply, String>>, Option<Status>) {
    let mut results = BTreeMap::new();
    loop {
        let answers = match timeout(PATIENCE, stream.message()).await.expect("an answer") {
            Ok(Some(Answers { answers })) => answers,
            end => return (results, end.err()),
        };
        for answer in answers {
            let result = match answer.result.unwrap() {
                answer::Result::Response(response) => Ok(response.try_into().unwrap()),
                answer::Result::Refusal(cause) => Err(cause),
            };
            assert!(results.insert(answer.tag, result).is_none(), "{} was answered twice", answer.tag);
        }
    }
}

/// Whether TM1 takes one more stream. That has ended by the time this returns.
async fn has_room(raw: &StoreClient<Channel>) -> bool {
    let refusal = match open(raw, stream::empty()).await {
        Ok(stream) => read_to_end(stream).await.1,
        Err(refusal) => Some(refusal),
    };
    assert!(refusal.as_ref().is_none_or(|it| it.code() == Code::ResourceExhausted), "{refusal:?}");
    refusal.is_none()
}

/// Has each of `callers` count up a key of its own, and checks every answer.
async fn count_up(client: &Client, callers: i64, rounds: std::ops::Range<i64>) {
    let count = async |caller: i64| {
        let key = format!("k{caller}");
        for round in rounds.clone() {
            let read = commit(client, Transaction::new().read(&key).add(&key, caller + 1)).await;
            assert_eq!(read, [(round > 0).then_some(round * (caller + 1))]);
        }
    };
    join_all((0..callers).map(count)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_of_many_concurrent_calls_gets_its_own_answer() {
    let cluster = Cluster::found(3, 1).await;
    count_up(&cluster.client_at("TM1"), 500, 0..10).await;
    cluster.assert_replicas_agree().await;
}

#[tokio::test]
async fn more_calls_at_once_than_the_outbox_holds_all_commit() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_at("TM1");
    let bulky = Transaction::new().write("bulk", vec![1; 60_000]).add("k", 1);
    join_all((0..100).map(|_| commit(&client, bulky.clone()))).await;
    assert_eq!(stored(&client, &["k"]).await, [Some(100)]);
}

#[tokio::test]
async fn a_bad_call_is_refused_alone_with_its_cause() {
    let cluster = Cluster::found(1, 1).await;
    let (client, raw) = (cluster.client_at("TM1"), raw_client(&cluster).await);
    commit(&client, swap("a", 0).write("b", 0)).await;
    let long_key = swap("a", 9).read("k".repeat(limits::KEY_BYTES + 1));
    let calls = vec![
        call(0, client.new_id(), &swap("a", 1)),
        call(1, client.new_id(), &long_key),
        Call { tag: 2, request: Some(TransactRequest::default()) },
        Call { tag: 3, request: None },
    ];
    let messages = stream::iter([calls, vec![], vec![call(u64::MAX, client.new_id(), &swap("b", 2))]]);
    let (results, error) = read_to_end(open(&raw, messages).await.unwrap()).await;
    assert!(error.is_none() && results.len() == 5, "{error:?} {results:?}");
    for (tag, cause) in [(1, "4097 bytes in a key"), (2, "id is missing"), (3, "request is missing")] {
        assert!(results[&tag].as_ref().is_err_and(|it| it.contains(cause)), "{results:?}");
    }
    for tag in [0, u64::MAX] {
        assert!(matches!(&results[&tag], Ok(Reply::Ended(it)) if integers(it) == [Some(0)]), "{results:?}");
    }
    assert_eq!(stored(&client, &["a", "b"]).await, [Some(1), Some(2)]);
}

#[tokio::test]
async fn a_message_past_the_limit_ends_its_stream_after_the_answers_that_are_owed() {
    let cluster = Cluster::found(1, 1).await;
    let (client, raw) = (cluster.client_at("TM1"), raw_client(&cluster).await);
    let calls = [(1, swap("k", 1)), (2, swap("k", 2).write("large", vec![0; MIB]))];
    let messages = stream::iter(calls.map(|(tag, it)| vec![call(tag, client.new_id(), &it)]));
    let (results, error) = read_to_end(open(&raw, messages).await.unwrap()).await;
    assert_eq!(Vec::from_iter(results.into_keys()), [1]);
    assert!(error.as_ref().is_some_and(|it| it.message().contains("1048576")), "{error:?}");
}

#[tokio::test]
async fn a_stream_is_answered_while_the_cluster_is_being_founded() {
    let mut cluster = Cluster::new(1, 1, "");
    cluster.revive("TM1");
    let messages = stream::iter([vec![call(7, TransactionId::default(), &swap("k", 1))]]);
    let (results, _) = read_to_end(open(&raw_client(&cluster).await, messages).await.unwrap()).await;
    assert_eq!(results[&7], Ok(Reply::unavailable(Unavailable::CatchingUp)));
}

#[tokio::test]
async fn a_client_that_takes_no_answers_is_not_read_and_holds_nobody_up() {
    const MESSAGES: u64 = 300;
    const CALLS: u64 = 100;
    let cluster = Cluster::found(1, 1).await;
    let (client, raw) = (cluster.client_at("TM1"), raw_client(&cluster).await);
    // The calls come to 30 MB and their answers to 100 MB, far more than the windows of HTTP/2.
    let key = "k".repeat(1000);
    commit(&client, Transaction::new().write(&key, vec![1; 3500])).await;
    let (before, ids) = (cluster.peak_memory_bytes("TM1"), client.clone());
    let (progress, mut sent) = tokio::sync::watch::channel(0);
    let messages = stream::iter(0..MESSAGES).map(move |message| {
        progress.send_replace(message + 1);
        let read = |n| call(message * CALLS + n, ids.new_id(), &Transaction::new().read(&key));
        (0..CALLS).map(read).collect()
    });
    let unread = open(&raw, messages).await.unwrap();
    while let Ok(Ok(())) = timeout(BRIEFLY, sent.changed()).await {}
    assert!(*sent.borrow() < MESSAGES, "the TM read all the calls");
    count_up(&client, 10, 0..3).await;
    let growth = cluster.peak_memory_bytes("TM1").saturating_sub(before);
    assert!(growth < 40 * MIB, "it took {} MiB", growth / MIB);

    let (results, error) = read_to_end(unread).await;
    assert!(error.is_none() && results.len() as u64 == MESSAGES * CALLS, "{error:?}");
}

#[tokio::test]
async fn large_results_on_a_stream_take_turns() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_at("TM1");
    commit(&client, Transaction::new().write("large", vec![1; 4 * MIB])).await;
    let (before, read) = (cluster.peak_memory_bytes("TM1"), Transaction::new().read("large"));
    let large = join_all((0..64).map(async |_| drop(client.transact(&read).await.unwrap())));
    join(large, count_up(&client, 10, 0..3)).await;
    let growth = cluster.peak_memory_bytes("TM1").saturating_sub(before);
    assert!(growth < 128 * MIB, "replies of 256 MiB in all took {} MiB", growth / MIB);
}

#[tokio::test]
async fn a_busy_client_holds_one_stream_and_an_idle_one_none_and_it_can_do_without() {
    let cluster = Cluster::found(1, 1).await;
    let raw = raw_client(&cluster).await;
    let open_another = async |_| open(&raw_client(&cluster).await, stream::pending()).await.unwrap();
    let _others: Vec<_> = stream::iter(1..STREAMS).then(open_another).collect().await;
    let (end, ended) = tokio::sync::oneshot::channel::<()>();
    let last = open(&raw, stream::once(ended).map(|_| Vec::new())).await.unwrap();
    assert!(!has_room(&raw).await);
    count_up(&cluster.client_at("TM1"), 20, 0..3).await;

    drop(end);
    read_to_end(last).await;
    let client = cluster.client_at("TM1");
    until("the busy client to hold the last stream", async || {
        join_all((0..20).map(|_| stored(&client, &["k0"]))).await;
        !has_room(&raw).await
    })
    .await;
    until("the idle client to let it go", async || has_room(&raw).await).await;
    count_up(&client, 20, 3..6).await;
}

#[tokio::test]
async fn a_dropped_client_leaves_no_task() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_at("TM1");
    count_up(&client, 20, 0..3).await;
    assert!(client.transact(&swap("dropped", 1)).now_or_never().is_none());
    drop(client);
    until("the tasks to end", async || Handle::current().metrics().num_alive_tasks() == 0).await;
}

/// Only the loss of the connection can send these calls on, since an attempt has all the time there is.
async fn lose_a_tm_with_calls_in_flight(lose: fn(&mut Cluster)) {
    let mut cluster = Cluster::found(3, 1).await;
    let client = cluster.client_with(&["TM1", "TM2", "TM3"], |options| {
        (options.timeout, options.attempt_timeout) = (PATIENCE, PATIENCE);
    });
    count_up(&client, 100, 0..2).await;
    let midway = async {
        tokio::task::yield_now().await;
        lose(&mut cluster);
    };
    join(count_up(&client, 100, 2..6), midway).await;
}

#[tokio::test]
async fn calls_in_flight_take_effect_once_when_their_tm_is_killed() {
    lose_a_tm_with_calls_in_flight(|cluster| cluster.kill("TM1")).await;
}

#[tokio::test]
async fn calls_in_flight_take_effect_once_when_their_tm_is_frozen() {
    lose_a_tm_with_calls_in_flight(|cluster| cluster.freeze("TM1")).await;
}

#[tokio::test]
async fn calls_that_time_out_are_in_doubt_and_their_late_answers_reach_no_others() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_of(&["TM1"], Duration::from_millis(300));
    let read = async |key| client.transact(&Transaction::new().read(key)).await;
    commit(&cluster.client_at("TM1"), swap("early", 1).write("late", 2)).await;
    until("an open stream", async || read("early").await.is_ok() && read("early").await.is_ok()).await;
    cluster.freeze("TM1");
    for result in join_all((0..20).map(|_| read("early"))).await {
        let Err(Error::GaveUp { may_have_run, troubles, .. }) = result else { panic!("{result:?}") };
        assert!(may_have_run && troubles == [("TM1".to_owned(), Trouble::Silent)], "{troubles:?}");
    }
    let late = join_all((0..20).map(|_| eventually("an answer", async || read("late").await.ok())));
    let (outcomes, ()) = join(late, async { cluster.thaw("TM1") }).await;
    assert!(outcomes.iter().all(|outcome| integers(outcome) == [Some(2)]));
}
