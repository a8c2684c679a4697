//! More connections than a server has file descriptors for.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::harness::{Cluster, PATIENCE, commit, swap, until};

const IDLE: usize = 1100;
/// What a gRPC client sends before its first call.
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

/// Starts every server under `limit`, which is in the form of `prlimit`.
async fn start_under(mut cluster: Cluster, limit: &str) -> Cluster {
    let own = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: own.maximum, ..own }).unwrap();
    for name in cluster.names() {
        cluster.revive_under(&format!("prlimit --nofile={limit}"), &name);
    }
    cluster.started().await
}

/// Opens connections that send `greeting` and then nothing.
async fn idle_connections(port: u16, count: usize, greeting: &[u8]) -> Vec<TcpStream> {
    let mut sockets = Vec::new();
    for _ in 0..count {
        let mut socket = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        // The server may have closed the connection already.
        drop(socket.write_all(greeting).await);
        sockets.push(socket);
    }
    sockets
}

/// Commits enough for TM1 to need new files for its checkpoints.
async fn write_checkpoints(cluster: &Cluster) {
    let client = cluster.client_at("TM1");
    for value in 0..10 {
        commit(&client, swap("k", value).write("filler", vec![0; 20_000])).await;
    }
}

#[tokio::test]
async fn a_server_raises_its_soft_limit_and_keeps_the_connections() {
    let cluster =
        start_under(Cluster::new(1, 1, "--checkpoint-bytes 10000").with_metrics(), "1024:2048").await;
    // The kernel queues the whole burst, so no client would have to send its first packet again.
    cluster.freeze("TM1");
    let burst = timeout(PATIENCE, idle_connections(cluster.port("TM1"), IDLE, PREFACE)).await;
    let mut idle = burst.expect("room in the backlog");
    cluster.thaw("TM1");
    for socket in &mut idle {
        socket.read_u8().await.expect("the server's settings");
    }
    write_checkpoints(&cluster).await;
    assert_eq!(cluster.metric("TM1", "dadtkv_connection_limit").await, 2048.0 - 256.0);
    assert_eq!(cluster.metric("TM1", "dadtkv_connections_evicted_total").await, 0.0);
}

#[tokio::test]
async fn idle_connections_past_the_hard_limit_keep_out_no_client_no_peer_and_no_file() {
    let mut cluster = start_under(Cluster::new(2, 1, "--checkpoint-bytes 10000").with_metrics(), "512").await;
    let mut idle = Vec::new();
    for name in ["TM1", "LM1"] {
        idle.push(idle_connections(cluster.port(name), 550, PREFACE).await);
    }
    idle.push(idle_connections(cluster.metrics_port("TM1"), 550, &[]).await);
    write_checkpoints(&cluster).await;
    for name in ["TM1", "LM1"] {
        until("evictions", async || cluster.metric(name, "dadtkv_connections_evicted_total").await >= 294.0)
            .await;
        cluster.logs(name, "to make room").await;
        let log = cluster.log(name);
        assert!(log.lines().count() < 100, "{log}");
    }

    cluster.kill("TM2");
    cluster.revive_all().await;
    assert_eq!(commit(&cluster.client_at("TM2"), swap("k", 10)).await, [Some(9)]);
    cluster.assert_none_died();
}

#[tokio::test]
async fn connections_that_never_shake_hands_are_evicted_too() {
    let mut cluster = Cluster::new(1, 1, "--checkpoint-bytes 10000").with_metrics();
    cluster.secure().await;
    let mut cluster = start_under(cluster, "128").await;
    let mut idle = Vec::new();
    // A handshake that hangs ends by itself in a few seconds, which on a loaded machine may come first.
    until("an eviction", async || {
        idle = idle_connections(cluster.port("TM1"), 150, &[]).await;
        write_checkpoints(&cluster).await;
        cluster.metric("TM1", "dadtkv_connections_evicted_total").await > 0.0
    })
    .await;
    cluster.assert_none_died();
}
