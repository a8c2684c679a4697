//! The largest transactions, on links so narrow that one takes longer than any timeout. Heartbeats must get past them,
//! so that they cause no seal, no election and no transfer of a checkpoint.
//!
//! Time is simulated and the servers' own work takes none, so the results are the same on any machine.

use std::cell::Cell;
use std::time::Duration;

use dadtkv_client::{Client, Options, Transaction, Value};
use dadtkv_core::Event;
use dadtkv_transport::Tier;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::clients::Users;
use crate::cluster::Cluster;
use crate::leaders::commit_new_key;
use crate::machine::endpoint;
use crate::plan::Setup;

/// A hundred megabits a second.
const BANDWIDTH: usize = 12_500_000;
const PATIENCE: Duration = Duration::from_secs(50);

/// A client that never leaves `tm`, and calls it only once for each transaction.
fn client_at(tm: &str) -> Client {
    let mut options = Options::default();
    (options.timeout, options.attempt_timeout) = (PATIENCE, PATIENCE);
    Client::with_options(vec![endpoint(tm)], options).unwrap()
}

/// Has each caller run its transactions, each at the TM of the given index. Meanwhile every TM takes small writes, and
/// this returns the longest time that one of them took.
fn run_beside_small_writes(callers: Vec<Vec<(usize, Transaction)>>) -> Duration {
    let mut cluster = Cluster::new(Setup { bandwidth: Some(BANDWIDTH), ..Setup::default() });
    commit_new_key(&mut cluster, "first");
    let tms = cluster.names(Tier::Tm);
    let longest = cluster.finish("the load ended", async move {
        let (users, is_over) = (Users::default(), Cell::new(false));
        let write_small = async |tm: &String| {
            let (client, mut longest) = (client_at(tm), Duration::ZERO);
            while !is_over.get() {
                let began = Instant::now();
                assert!(users.transact(0, &client, &Transaction::new().write(tm, 1)).await);
                longest = longest.max(began.elapsed());
                sleep(Duration::from_millis(100)).await;
            }
            longest
        };
        let call = async |transactions: &Vec<(usize, Transaction)>| {
            for (tm, transaction) in transactions {
                assert!(users.transact(1, &client_at(&tms[*tm]), transaction).await);
            }
        };
        let (longest, ()) = tokio::join!(join_all(tms.iter().map(write_small)), async {
            sleep(Duration::from_millis(500)).await;
            join_all(callers.iter().map(call)).await;
            is_over.set(true);
        });
        longest.into_iter().max().unwrap()
    });
    assert_eq!(cluster.count(|event| *event == Event::Elected), 1, "elections");
    assert_eq!(cluster.count(|event| matches!(event, Event::Fencing { .. })), 0, "seals");
    assert_eq!(cluster.count(|event| *event == Event::MajorityLost), 0, "lost quorums");
    assert_eq!(cluster.count(|event| matches!(event, Event::CheckpointReceived { .. })), 0, "transfers");
    longest
}

/// How long a link takes for `bytes`, with half as much again for all else.
fn time_for(bytes: usize) -> Duration {
    Duration::from_secs_f64(1.5 * bytes as f64 / BANDWIDTH as f64)
}

#[test]
fn a_small_write_waits_behind_one_large_value_and_not_behind_all() {
    const BYTES: usize = 8_000_000;
    let value = Value::from(vec![7; BYTES]);
    let write = |key: usize| Transaction::new().write(format!("large/{key}"), value.clone());
    // The last caller recalls a key from the TM that all the others keep busy.
    let mut callers = Vec::from_iter((0..4).map(|key| vec![(0, write(key))]));
    callers.push(vec![(0, write(4)), (1, write(4))]);
    let longest = run_beside_small_writes(callers);
    assert!(longest < time_for(BYTES), "{longest:?}");
}

#[test]
fn the_leases_of_4000_long_keys_are_granted_and_moved() {
    const KEYS: usize = 4000;
    let transaction = (0..KEYS).fold(Transaction::new(), |it, key| it.write(format!("{key:x>4096}"), 1));
    let longest = run_beside_small_writes(vec![vec![(0, transaction.clone()), (1, transaction)]]);
    assert!(longest < time_for(KEYS * 4096), "{longest:?}");
}
