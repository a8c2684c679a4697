//! Committed transactions a second, through the client library, against three TMs and three LMs that are
//! real processes on this machine.
//!
//! `cargo bench --bench throughput [-- SECONDS]` gives each workload a new cluster, warms it up, and
//! measures for that long. A transaction reads two keys and writes both. The data lies in the system's
//! temporary folder, so `TMPDIR` chooses the disk.
//!
//! The last workload is interactive: each client reads one shared counter and writes it back, through `run`.

#[path = "../tests/it/harness/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
mod harness;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use dadtkv_client::{Client, Transaction};
use futures_util::future::join_all;

use crate::harness::{Cluster, commit, counter};

const DEFAULT_SECONDS: u64 = 5;
/// Every latency is kept, so the time is bounded.
const MOST_SECONDS: u64 = 120;
/// Time for connections to open and for leases to settle.
const WARM_UP: Duration = Duration::from_secs(1);
/// What a key holds before any caller has written it.
const FIRST_VALUE: i64 = 0;
const COUNTER_CLIENTS: usize = 32;

struct Workload {
    name: &'static str,
    caller_count: usize,
    /// How many keys all callers share. With `None`, each has two of its own.
    shared_key_count: Option<usize>,
    writes: bool,
}

const WORKLOADS: [Workload; 4] = [
    Workload { name: "one caller", caller_count: 1, shared_key_count: None, writes: true },
    Workload { name: "256 callers, own keys", caller_count: 256, shared_key_count: None, writes: true },
    Workload {
        name: "256 callers, 8 shared keys",
        caller_count: 256,
        shared_key_count: Some(8),
        writes: true,
    },
    Workload { name: "256 callers, read-only", caller_count: 256, shared_key_count: None, writes: false },
];

/// What one caller saw.
#[derive(Default)]
struct Tally {
    /// Of the calls that ended while it was measured.
    latencies: Vec<Duration>,
    /// For each write of the whole run: the key, the value that it replaced, and its own.
    writes: Vec<(usize, i64, i64)>,
}

fn key(index: usize) -> String {
    format!("key-{index}")
}

impl Workload {
    fn key_count(&self) -> usize {
        self.shared_key_count.unwrap_or(2 * self.caller_count)
    }

    /// Two different keys. Shared ones go through every pair in turn.
    fn keys(&self, caller: usize, turn: usize) -> [usize; 2] {
        let Some(count) = self.shared_key_count else { return [2 * caller, 2 * caller + 1] };
        let (first, distance) = ((caller + turn) % count, 1 + (caller + turn) / count % (count - 1));
        [first, (first + distance) % count]
    }

    async fn call(&self, client: Client, caller: usize, start: Instant, end: Instant) -> Tally {
        let mut tally = Tally::default();
        for turn in (0..).take_while(|_| Instant::now() < end) {
            let (keys, value) = (self.keys(caller, turn), (1 + turn * self.caller_count + caller) as i64);
            let mut transaction = Transaction::new().read(key(keys[0])).read(key(keys[1]));
            if self.writes {
                transaction = transaction.write(key(keys[0]), value).write(key(keys[1]), value);
            }
            let called = Instant::now();
            let reads = commit(&client, transaction).await;
            let ended = Instant::now();
            tally.latencies.extend((start..end).contains(&ended).then(|| ended - called));
            for (key, read) in keys.into_iter().zip(reads) {
                match self.writes {
                    true => tally.writes.push((key, read.expect("every key has a value"), value)),
                    false => assert_eq!(read, Some(FIRST_VALUE)),
                }
            }
        }
        tally
    }

    async fn measure(&'static self, time: Duration) {
        let cluster = Cluster::found(3, 3).await;
        let clients: Vec<Client> = cluster.tms().iter().map(|tm| cluster.client_via(tm)).collect();
        let keys = (0..self.key_count()).map(key);
        commit(&clients[0], keys.clone().fold(Transaction::new(), |it, key| it.write(key, FIRST_VALUE)))
            .await;

        let start = Instant::now() + WARM_UP;
        let callers = (0..self.caller_count).zip(clients.iter().cycle());
        let callers = callers.map(|(caller, client)| self.call(client.clone(), caller, start, start + time));
        let (mut latencies, mut writes) = (Vec::new(), Vec::new());
        for tally in join_all(callers.map(tokio::spawn)).await {
            let tally = tally.expect("every transaction commits");
            latencies.extend(tally.latencies);
            writes.extend(tally.writes);
        }
        check(writes, &commit(&clients[0], keys.fold(Transaction::new(), Transaction::read)).await);
        cluster.assert_replicas_agree().await;

        print_row(self.name, latencies, time);
    }
}

async fn measure_counter(time: Duration) {
    let cluster = Cluster::found(3, 3).await;
    let start = Instant::now() + WARM_UP;
    let end = start + time;
    let clients = counter::contend(cluster.clients(COUNTER_CLIENTS), move |_| Instant::now() >= end).await;
    cluster.assert_replicas_agree().await;

    let is_measured = |increment: &&counter::Increment| (start..end).contains(&increment.ended_at);
    let latencies = clients.iter().flatten().filter(is_measured).map(|increment| increment.latency);
    print_row(&format!("{COUNTER_CLIENTS} clients, one counter"), latencies.collect(), time);
    let fewest = clients.iter().map(|own| own.iter().filter(is_measured).count()).min().unwrap_or(0);
    let most_retries = counter::most_retries(&clients);
    println!("  most retries of one transaction: {most_retries}; fewest commits of one client: {fewest}");
}

fn print_row(name: &str, mut latencies: Vec<Duration>, time: Duration) {
    latencies.sort_unstable();
    let percentile_ms = |percent: usize| {
        latencies.get(latencies.len() * percent / 100).map_or(f64::NAN, |it| it.as_secs_f64() * 1e3)
    };
    let rate = latencies.len() as f64 / time.as_secs_f64();
    println!("{name:28}{rate:>12.0}{:>10.2}{:>10.2}", percentile_ms(50), percentile_ms(99));
}

/// Values are unique, so the writes of each key must form one chain from its first value to its last. A write
/// that was lost or applied twice breaks it.
fn check(mut writes: Vec<(usize, i64, i64)>, last_values: &[Option<i64>]) {
    writes.sort_unstable();
    let mut chained_count = 0;
    for (key, last) in last_values.iter().enumerate() {
        let mut value = FIRST_VALUE;
        while let Ok(next) = writes.binary_search_by_key(&(key, value), |write| (write.0, write.1)) {
            (value, chained_count) = (writes[next].2, chained_count + 1);
        }
        assert_eq!(*last, Some(value), "key {key} does not hold its last write");
    }
    assert_eq!(chained_count, writes.len(), "some writes were lost");
}

// One thread, as each server has, so that the callers leave the other cores to the cluster.
#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    // Cargo adds flags of its own.
    let seconds = std::env::args().skip(1).find(|argument| !argument.starts_with("--"));
    let Ok(seconds @ 1..=MOST_SECONDS) = seconds.map_or(Ok(DEFAULT_SECONDS), |text| text.parse()) else {
        eprintln!("error: the argument is the seconds for each workload, from 1 to {MOST_SECONDS}");
        return ExitCode::from(2);
    };
    println!("{:28}{:>12}{:>10}{:>10}", "workload", "commits/s", "p50 ms", "p99 ms");
    for workload in &WORKLOADS {
        workload.measure(Duration::from_secs(seconds)).await;
    }
    measure_counter(Duration::from_secs(seconds)).await;
    ExitCode::SUCCESS
}
