//! Clients that take something and then stall.

use std::fs::File;
use std::io::Write;
use std::iter::repeat_n;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, ensure};
use dadtkv_client::{KeyRange, Transaction, limits};
use dadtkv_proto::wire;
use futures_util::future::join_all;
use rustix::fs::{Mode, OFlags};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::cases::{MIB, write_bulk};
use crate::rig::harness::{Cluster, careless};

/// How many values of 8 MiB are overwritten between two scans.
pub(crate) const OVERWRITTEN_VALUES: usize = 24;

/// Keeps `held` for `time`, and says what the TMs did about it.
async fn hold<T>(cluster: &Cluster, held: T, time: Duration) -> String {
    sleep(time).await;
    let logs: String = cluster.tms().iter().map(|tm| cluster.log(tm)).collect();
    drop(held);
    format!("{} of its connections were closed", logs.matches("disconnected a client").count())
}

pub(crate) async fn freeze(cluster: &Cluster, time: Duration) -> String {
    let tms = cluster.tms();
    let frozen = join_all(tms.iter().map(|tm| careless::freeze_while_reading(cluster, tm, tm, 200)));
    hold(cluster, frozen.await, time).await
}

pub(crate) async fn leave_streams_unread(cluster: &Cluster, time: Duration) -> String {
    let (ids, mut streams) = (cluster.client_at("TM1"), Vec::new());
    for tm in cluster.tms().iter().flat_map(|tm| repeat_n(tm, 8)) {
        let channel = careless::connect(cluster, tm).await;
        streams.push(careless::stream_of(&channel, &ids, repeat_n(Transaction::new().read(tm), 20)).await);
    }
    hold(cluster, streams, time).await
}

pub(crate) async fn stop_half_way(cluster: &Cluster, time: Duration) -> String {
    let tms = cluster.tms();
    let calls =
        join_all(tms.iter().map(|tm| careless::stop_sending(cluster, tm, wire::TRANSACT, 32, 4 * MIB)));
    hold(cluster, calls.await, time).await
}

pub(crate) async fn leave_scans_unread(cluster: &Cluster, time: Duration) -> String {
    let client = cluster.client_at("TM1");
    hold(cluster, join_all((0..64).map(|_| client.scan(KeyRange::prefix("bulk/")))).await, time).await
}

pub(crate) async fn overwrite_between_scans(cluster: &Cluster, end: Instant) -> String {
    let (client, mut scans) = (cluster.client_at("TM1"), Vec::new());
    for _ in 0..5 {
        scans.push(client.scan(KeyRange::prefix("bulk/")).await);
        write_bulk(&client, OVERWRITTEN_VALUES, limits::VALUE_BYTES).await;
    }
    sleep_until(end).await;
    format!("{} of its snapshots were evicted", cluster.log("TM1").matches("evicted the oldest").count())
}

pub(crate) async fn open_idle_connections(cluster: &Cluster, time: Duration) -> anyhow::Result<String> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })
        .context("cannot raise the limit on files")?;
    let (address, mut connections) = (("127.0.0.1", cluster.port("TM1")), Vec::new());
    while connections.len() < 1100
        && let Ok(Ok(connection)) = timeout(Duration::from_secs(2), TcpStream::connect(address)).await
    {
        connections.push(connection);
    }
    // The writes make the TM write a checkpoint, for which it must open files.
    write_bulk(&cluster.client_via("TM2"), 20, MIB).await;
    sleep(time).await;
    Ok(format!("it opened {} connections", connections.len()))
}

/// Starts the servers with one pipe as their standard error. A TM logs each lease that it gets, so that it keeps
/// logging.
pub(crate) fn start_logging_to_a_pipe(cluster: &mut Cluster) -> anyhow::Result<File> {
    let path = cluster.path("log.pipe");
    ensure!(Command::new("mkfifo").arg(&path).status()?.success(), "cannot make a pipe");
    let pipe = rustix::fs::open(&path, OFlags::RDWR | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty())?;
    let filter = format!("info,dadtkv_transaction_manager=debug,{}", dadtkv_lease_manager::LOG_DIRECTIVE);
    cluster.write("to-pipe.sh", &format!("RUST_LOG={filter} exec \"$@\" 2>log.pipe\n"));
    cluster.names().iter().for_each(|name| cluster.revive_under("sh to-pipe.sh", name));
    Ok(pipe.into())
}

/// Nothing ever reads the pipe. It has room for what the servers log until now, and this takes the rest.
pub(crate) async fn fill_log(mut pipe: &File, time: Duration) -> String {
    let filled_bytes = std::iter::from_fn(|| pipe.write(b"\n").ok()).count();
    sleep(time).await;
    format!("the pipe was full after {filled_bytes} more bytes")
}
