//! Locks, through the library and `control lock`.

use std::cell::RefCell;
use std::time::Duration;

use dadtkv_client::{Client, Error, KeyRange, LockFailure, Outcome, Transaction};
use futures_util::future::join_all;
use rustix::process::{Pid, Signal, test_kill_process};
use tokio::sync::oneshot;

use crate::harness::{
    Application, Cluster, Process, Site, commit, in_time, next_changes, stored, swap, until, until_gone,
};

const HOUR: Duration = Duration::from_secs(3600);
const BRIEF: Duration = Duration::from_secs(2);

async fn until_queued(client: &Client, count: u64) {
    until("a place in the queue", async || {
        client.count(KeyRange::prefix("A.lock#queue/")).await == Ok(count)
    })
    .await;
}

#[tokio::test]
async fn waiters_get_the_lock_in_their_order_with_rising_tokens_and_without_polling() {
    let cluster = Cluster::at(Site::partitioned(2, 2, 1), "").with_metrics().started().await;
    let (clients, grants) = (cluster.clients(6), RefCell::new(Vec::new()));
    let holder = clients[0].session(HOUR).await.unwrap().lock("A.lock").await.unwrap();
    let wait = async |(place, client): (u64, &Client)| {
        let session = client.session(HOUR).await.unwrap();
        until("the turn to arrive", async || {
            client.count(KeyRange::prefix("A.lock#queue/")).await == Ok(place)
        })
        .await;
        let lock = session.lock("A.lock").await.unwrap();
        grants.borrow_mut().push((place, lock.token()));
    };
    let total = async |series| {
        let counts = join_all(cluster.tms().iter().map(|tm| cluster.metric(tm, series))).await;
        counts.iter().sum::<f64>()
    };
    let release = async {
        until("every waiter to watch", async || total("dadtkv_watchers").await == 6.0).await;
        let token = holder.token();
        holder.release().await.unwrap();
        token
    };
    let (_, first) = in_time(async { tokio::join!(join_all((1..).zip(&clients).map(wait)), release) }).await;
    let (places, tokens): (Vec<_>, Vec<_>) = grants.take().into_iter().unzip();
    assert_eq!(places, [1, 2, 3, 4, 5, 6]);
    assert!(first < tokens[0] && tokens.is_sorted_by(|one, next| one < next), "{tokens:?}");
    assert!(total("dadtkv_aborts_total").await <= 12.0, "a release wakes only the next waiter");
    until_gone(&clients[0], "").await;
}

#[tokio::test]
async fn a_waiter_whose_session_ends_or_who_gives_up_never_gets_the_lock() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_at("TM1");
    let session = async || client.session(HOUR).await.unwrap();
    let (holder, doomed, impatient) =
        (session().await.lock("A.lock").await.unwrap(), session().await, session().await);
    tokio::select! { _ = impatient.lock("A.lock") => panic!("the lock is held"), () = until_queued(&client, 2) => {} }
    until_queued(&client, 1).await;

    // The session and the holder go at one instant, and the waiter hears of neither before it is woken.
    let end = async {
        until_queued(&client, 2).await;
        commit(&client, Transaction::new().delete(doomed.key()).delete("A.lock")).await;
        in_time(holder.lost()).await;
        holder.release().await.unwrap();
    };
    let (waited, ()) = tokio::join!(in_time(doomed.lock("A.lock")), end);
    assert_eq!(waited.unwrap_err(), Error::Lock(LockFailure::SessionEnded));
    in_time(impatient.lock("A.lock")).await.unwrap();

    commit(&client, swap("data", 1)).await;
    assert_eq!(impatient.lock("data").await.unwrap_err(), Error::Lock(LockFailure::NotALock("data".into())));
}

#[tokio::test]
async fn the_writes_of_a_holder_that_froze_past_its_session_are_aborted() {
    let cluster = Cluster::found(1, 1).await;
    let (client, url) = (cluster.client_at("TM1"), cluster.url("TM1"));
    let ((holds, held), (go, goes), (wrote, written)) =
        (oneshot::channel(), oneshot::channel(), oneshot::channel());
    let mut holder = Application::start(async move || {
        let client = Client::new([url]).unwrap();
        let lock = client.session(BRIEF).await.unwrap().lock("A.lock").await.unwrap();
        holds.send(lock.token()).unwrap();
        goes.await.unwrap();
        let interactive = client.begin();
        interactive.put("k", 1).await.unwrap();
        lock.guard_commit(&interactive).await.unwrap();
        let committed = interactive.commit().await;
        wrote.send((committed, client.transact(&lock.guard(swap("k", 1))).await.unwrap())).unwrap();
    });
    let token = in_time(held).await.unwrap();
    holder.freeze().await;
    let lock = in_time(client.session(HOUR).await.unwrap().lock("A.lock")).await.unwrap();
    assert!(lock.token() > token);
    commit(&client, lock.guard(swap("k", 2))).await;

    go.send(()).unwrap();
    holder.thaw();
    let results = in_time(written).await.unwrap();
    assert!(matches!(results, (Err(_), Outcome::Aborted { .. })), "{results:?}");
    assert_eq!(stored(&client, &["k"]).await, [Some(2)]);
}

/// Starts `control lock` on a script that ignores SIGTERM, and returns once that runs.
async fn hold(cluster: &Cluster) -> (Process, Pid) {
    cluster.write(
        "job.sh",
        "trap 'echo terminated' TERM; echo $$ >pid; echo running; while :; do sleep 0.05; done",
    );
    let mut holder = cluster.start("lock A.lock --ttl 2s -- sh job.sh");
    holder.says("running").await;
    (holder, Pid::from_raw(cluster.read("pid").trim().parse().unwrap()).unwrap())
}

#[tokio::test]
async fn the_command_gets_its_token_and_gives_its_status() {
    let cluster = Cluster::found(1, 1).await;
    cluster.write("job.sh", "echo $DADTKV_LOCK_TOKEN; exit 7");
    let (mut tokens, mut watch) =
        (Vec::new(), cluster.client_at("TM1").watch(KeyRange::only("job")).await.unwrap());
    for _ in 0..2 {
        tokens.push(
            cluster.control("lock job -- sh job.sh").await.exits(7).stdout.trim().parse::<u64>().unwrap(),
        );
    }
    assert!(tokens[0] < tokens[1]);
    assert_eq!(next_changes(&mut watch).await.changes[0].version.0, tokens[0]);
    assert!(!next_changes(&mut watch).await.is_expiry);
    cluster.write("job.sh", "kill -HUP $$ $PPID; echo survives");
    assert_eq!(
        cluster.start_under("nohup", "lock job -- sh job.sh").finish().await.exits(0).stdout,
        "survives\n"
    );
    cluster
        .control(&format!("lock {} -- true", "n".repeat(5000)))
        .await
        .exits(2)
        .mentions(&["name is too long"]);
    cluster.control("lock job -- no-such-program").await.exits(127).mentions(&["cannot run"]);
    until_gone(&cluster.client_at("TM1"), "").await;
}

#[tokio::test]
async fn the_command_is_stopped_when_its_lock_is_lost_or_in_doubt() {
    let mut cluster = Cluster::found(1, 1).await;
    let (holder, pid) = hold(&cluster).await;
    cluster.control("delete A.lock").await.exits(0);
    assert!(holder.finish().await.exits(4).mentions(&["is lost"]).stdout.contains("terminated"));
    assert!(test_kill_process(pid).is_err());

    let (holder, pid) = hold(&cluster).await;
    cluster.kill("TM1");
    holder.finish().await.exits(4);
    assert!(test_kill_process(pid).is_err());
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_command_gets_signals_and_dies_with_control() {
    let cluster = Cluster::found(1, 1).await;
    let (mut holder, pid) = hold(&cluster).await;
    holder.signal(Signal::TERM);
    holder.says("terminated").await;
    cluster.control("lock A.lock --wait 200ms -- true").await.exits(5).mentions(&["not free in time"]);
    until_queued(&cluster.client_at("TM1"), 1).await;
    let waiter = cluster.start("lock A.lock -- echo next");
    until_queued(&cluster.client_at("TM1"), 2).await;
    drop(holder);
    assert_eq!(waiter.finish().await.exits(0).stdout, "next\n");
    // An orphan that has died may stay a zombie, which has no command line.
    assert!(std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default().is_empty());
}

#[tokio::test]
async fn with_no_wait_only_a_free_lock_is_taken() {
    let cluster = Cluster::found(1, 1).await;
    let client = cluster.client_at("TM1");
    let session = client.session(Duration::from_secs(600)).await.unwrap();
    let lock = session.lock_within("lock", Duration::ZERO).await.unwrap();
    assert_eq!(
        session.lock_within("lock", Duration::ZERO).await.unwrap_err(),
        Error::Lock(LockFailure::TimedOut)
    );
    lock.release().await.unwrap();
    // The attempt that failed has left no ticket in the way.
    session.lock_within("lock", Duration::ZERO).await.unwrap();
    until_gone(&client, "lock").await;
}
