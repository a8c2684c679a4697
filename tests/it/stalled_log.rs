//! Servers whose output nobody reads.

use std::fs::File;
use std::io::{Read, Write};

use rustix::fs::{CWD, Mode, OFlags, mkfifoat};
use rustix::process::Signal;

use crate::harness::{Cluster, Site, commit, swap, until};

/// Runs a server with both its outputs in the pipe, and with a log that soon outgrows any queue.
const INTO_PIPE: &str = "env RUST_LOG=trace sh into-pipe.sh";

/// A pipe that is full. Reading from it never blocks.
fn full_pipe(site: &Site) -> File {
    site.write("into-pipe.sh", "exec \"$@\" >pipe 2>&1\n");
    mkfifoat(CWD, site.path("pipe"), Mode::RWXU).unwrap();
    let flags = OFlags::RDWR | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let mut pipe = File::from(rustix::fs::open(site.path("pipe"), flags, Mode::empty()).unwrap());
    while pipe.write(&[b'\n'; 4096]).is_ok() {}
    pipe
}

#[tokio::test]
async fn servers_drop_lines_count_them_serve_on_and_stop_when_told() {
    let mut cluster = Cluster::new(1, 1, "").with_metrics();
    let mut pipe = full_pipe(&cluster);
    cluster.revive_under(INTO_PIPE, "TM1");
    cluster.revive_under(INTO_PIPE, "LM1");
    let mut cluster = cluster.started().await;
    let client = cluster.client_at("TM1");
    for name in ["TM1", "LM1"] {
        until("lines to be dropped", async || {
            commit(&client, swap("k", 1)).await;
            cluster.status(name).await;
            cluster.metric(name, "dadtkv_log_lines_dropped_total").await > 0.0
        })
        .await;
    }
    assert_eq!(commit(&client, swap("k", 2)).await, [Some(1)]);

    let refused = cluster.start_under(INTO_PIPE, "node LM1 --data data/LM1");
    let tm = cluster.take("TM1");
    tm.signal(Signal::TERM);
    tm.finish().await.exits(0);
    refused.finish().await.exits(1);

    let mut log = Vec::new();
    until("the LM to say what it dropped", async || {
        drop(pipe.read_to_end(&mut log));
        String::from_utf8_lossy(&log).contains("lines of this log, because standard error was not read")
    })
    .await;
}
