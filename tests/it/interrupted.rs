//! The data directories of a cluster that was killed in the middle of two commits across partitions.
//!
//! [`leave_directories`] makes them with one build of `control`, and [`assert_opens_whole`] opens them with another.

use std::fs;

use dadtkv_client::{Client, Key, KeyRange, Transaction, TransactionId, UndecidedState, Value, limits};
use dadtkv_core::Placement;
use tokio::time::timeout;

use crate::backup::contents;
use crate::harness::{BRIEFLY, Cluster, Site, commit, stored, until};
use crate::members::voters;

/// With these options, a TM writes a checkpoint whenever its log has grown as large as its store.
pub(crate) const NODE_OPTIONS: &str = "--checkpoint-bytes 2000";
/// An empty checkpoint is only a header, which `docs/storage.md` lays out.
const EMPTY_CHECKPOINT_BYTES: u64 = 48;

const PARTITIONS: [&str; 3] = ["A", "B", "C"];
/// The keys of the commit that partition A has decided, and that B still has as an intent.
const DECIDED: [&str; 3] = ["A.decided", "B.decided", "C.decided"];
/// The keys of the commit that partition C has not decided, and that A has as an intent.
const PENDING: [&str; 3] = ["A.pending", "B.pending", "C.pending"];
const BEFORE: i64 = 1;
const AFTER: i64 = 2;

/// The founders: TM1 and TM2 in partition A, TM3 and TM4 in B, TM5 and TM6 in C, and three LMs.
pub(crate) fn founders() -> Site {
    Site::partitioned(PARTITIONS.len(), 2, 3)
}

/// The keys that neither of the two commits writes.
fn settled_items() -> Vec<(Key, Value)> {
    let numbers = (10..40).map(|number| (format!("n{number}").into(), Value::from(number)));
    let names = PARTITIONS.map(|name| (format!("{name}.name").into(), Value::from(name)));
    numbers.chain(names).collect()
}

fn write_all(keys: [&str; 3], value: i64) -> Transaction {
    keys.into_iter().fold(Transaction::new(), |it, key| it.write(key, value))
}

fn has_checkpoint(site: &Site, name: &str) -> bool {
    fs::metadata(site.path(&format!("data/{name}/checkpoint"))).unwrap().len() > EMPTY_CHECKPOINT_BYTES
}

async fn shows(site: &Site, tm: &str, id: TransactionId, state: UndecidedState) -> bool {
    site.tm_status(tm).await.undecided.iter().any(|it| (it.id, it.state) == (id, Some(state)))
}

async fn has_intent(site: &Site, tm: &str) -> bool {
    site.tm_status(tm).await.undecided.iter().any(|it| it.state == Some(UndecidedState::Voted))
}

/// Fills a cluster that began as the [`founders`], and kills it. TM1 to TM5 must still be members, and TM6 must not.
pub(crate) async fn leave_directories(cluster: &mut Cluster) {
    let (first, second) = (cluster.client_at("TM1"), cluster.client_at("TM2"));
    let fill = settled_items().into_iter().fold(Transaction::new(), |it, (key, value)| it.write(key, value));
    // These keys are written first, so that the snapshots have their leases and the checkpoints have the deleted key.
    commit(&first, fill.clone().write("deleted", 1)).await;
    // An LM takes a snapshot after 8 MiB of commands, so long keys are leased again and again.
    let long_key = |number| format!("A.long-{number:x<0$}", limits::KEY_BYTES - "A.long-".len());
    let read_long_keys = (0..64).map(long_key).fold(Transaction::new(), Transaction::read);
    until("a snapshot at every LM", async || {
        commit(&first, read_long_keys.clone()).await;
        second.scan(KeyRange::prefix("A.long-")).await.unwrap();
        cluster.names().iter().filter(|name| name.starts_with("LM")).all(|lm| has_checkpoint(cluster, lm))
    })
    .await;
    until("a checkpoint at every TM", async || {
        commit(&first, fill.clone()).await;
        cluster.tms().iter().all(|tm| has_checkpoint(cluster, tm))
    })
    .await;
    commit(&first, Transaction::new().delete("deleted")).await;
    until("two commits to stop halfway", async || stop_commits_halfway(cluster).await).await;
    cluster.kill_all();
}

/// An id for `transaction` whose home is the partition `home`.
fn id_with_home(client: &Client, transaction: &Transaction, home: &str) -> TransactionId {
    let placement = Placement::new(PARTITIONS.map(String::from).into());
    let mut ids = std::iter::repeat_with(|| client.new_id());
    ids.find(|&id| placement.home(id, transaction) == placement.id(home)).unwrap()
}

/// Freezes partitions B and C so that neither commit can end. A coordinator gives a silent partition up after 1.5 s,
/// so this can miss its moment. It then lets both commits end, and returns false.
async fn stop_commits_halfway(cluster: &Cluster) -> bool {
    let (in_a, in_c) = (cluster.client_at("TM1"), cluster.client_at("TM5"));
    for keys in [DECIDED, PENDING] {
        commit(&in_a, write_all(keys, BEFORE)).await;
    }
    cluster.assert_replicas_agree().await;
    let (decided, pending) = (write_all(DECIDED, AFTER), write_all(PENDING, AFTER));
    let (decided_id, pending_id) = (id_with_home(&in_a, &decided, "A"), id_with_home(&in_c, &pending, "C"));
    let start = |client: &Client, id, transaction| {
        let client = client.clone();
        tokio::spawn(async move { drop(client.transact_as(id, &transaction).await) })
    };
    let soon_shows = async |tm, id, state| {
        timeout(BRIEFLY, until("a step of a commit", async || shows(cluster, tm, id, state).await))
            .await
            .is_ok()
    };

    // Partitions vote in the order of their names, so B votes and then the coordinator waits for C.
    cluster.freeze("TM5");
    let mut calls = vec![start(&in_a, decided_id, decided)];
    let mut is_halfway = soon_shows("TM3", decided_id, UndecidedState::Voted).await
        && soon_shows("TM4", decided_id, UndecidedState::Voted).await;
    ["TM3", "TM4"].into_iter().for_each(|tm| cluster.freeze(tm));
    cluster.thaw("TM5");
    is_halfway = is_halfway && soon_shows("TM1", decided_id, UndecidedState::Committed).await;
    if is_halfway {
        // A votes, and then the coordinator waits for B. An intent stays for as long as its home is frozen.
        calls.push(start(&in_c, pending_id, pending));
        is_halfway = soon_shows("TM2", pending_id, UndecidedState::Voted).await
            && shows(cluster, "TM5", pending_id, UndecidedState::Pending).await;
        cluster.freeze("TM5");
    }
    if is_halfway {
        calls.iter().for_each(|call| call.abort());
        return true;
    }
    ["TM3", "TM4", "TM5"].into_iter().for_each(|tm| cluster.thaw(tm));
    for call in calls {
        call.await.unwrap();
    }
    false
}

/// Starts a cluster on what [`leave_directories`] left. Checks that the directories have checkpoints, snapshots, intents
/// and the listed members, that every key is there, that each commit ends atomically, and that the cluster takes writes.
pub(crate) async fn assert_opens_whole(cluster: &mut Cluster) {
    for name in cluster.names() {
        assert!(has_checkpoint(cluster, &name), "{name} has no checkpoint");
    }
    // Each partition starts before the home of its intent, so the intent can come only from its own directories.
    for name in cluster.names().iter().filter(|name| name.starts_with("LM")) {
        cluster.revive(name);
    }
    for tms in [["TM3", "TM4"], ["TM1", "TM2"]] {
        tms.into_iter().for_each(|tm| cluster.revive(tm));
        for tm in tms {
            until(&format!("an intent at {tm}"), async || {
                cluster.assert_none_died();
                has_intent(cluster, tm).await
            })
            .await;
        }
    }
    cluster.revive_all().await;
    let mut listed = cluster.names();
    listed.sort();
    assert_eq!(voters(cluster).await, listed);

    let client = cluster.client_at("TM3");
    let outcome = stored(&client, &PENDING).await[0].unwrap();
    assert!([BEFORE, AFTER].contains(&outcome));
    let mut expected = settled_items();
    expected.extend(DECIDED.map(|key| (key.into(), AFTER.into())));
    expected.extend(PENDING.map(|key| (key.into(), outcome.into())));
    expected.sort_by(|one, other| one.0.cmp(&other.0));
    assert_eq!(contents(&client).await, expected);

    for (tm, value) in cluster.tms().iter().zip(10..) {
        for keys in [DECIDED, PENDING] {
            commit(&cluster.client_at(tm), write_all(keys, value)).await;
            assert_eq!(stored(&client, &keys).await, [Some(value); 3]);
        }
    }
    cluster.assert_replicas_agree().await;
}
