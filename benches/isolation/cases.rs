//! The kinds of misbehaviour, and the cluster that each needs.

use std::fs::File;
use std::time::Duration;

use anyhow::Context;
use clap::ValueEnum;
use dadtkv_client::{Client, Outcome, Transaction, limits};
use tokio::time::Instant;

use crate::rig::harness::{Cluster, commit};
use crate::{Arguments, clocks, loads, stalls};

pub(crate) const MIB: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Case {
    /// A client whose clock is 9 minutes ahead makes 20 writes that each read 4 MiB
    ClockAhead,
    /// A writer's clock is 60 s ahead of the interactive readers of its key
    WriterAhead,
    /// A client freezes with 200 reads of 1 MiB in flight at each TM
    Frozen,
    /// A client leaves 8 streams of large reads unread at each TM
    UnreadStreams,
    /// A client stops half way through 32 requests of 4 MiB at each TM
    HalfSent,
    /// A client puts a key that ends in U+10FFFF `#restoring`
    RestoreMark,
    /// A client opens 1,100 idle connections to a TM whose soft limit is 1,024 files
    IdleConnections,
    /// A client keeps sending requests of 8 million empty conditions
    EmptyConditions,
    /// 16 callers read and write values of 8 MB
    LargeValues,
    /// A client keeps writing 4,000 keys of 4 KiB with a common prefix
    LongKeys,
    /// A client keeps asking a TM with a million leases for its status
    Status,
    /// A client leaves 64 scans over six values of 8 MiB unread, with a store limit of 64 MiB
    UnreadScans,
    /// A client leaves 5 scans unread and overwrites 192 MiB after each, with a store limit of 256 MiB
    ScanOverwrites,
    /// Whatever reads the servers' standard error stops reading
    StalledLog,
}

/// A cluster that is ready for a case.
pub(crate) struct Setting {
    pub(crate) cluster: Cluster,
    /// The pipe that the servers log to, if they do not log to files.
    log: Option<File>,
}

/// Writes `count` values of `size_bytes`, under the keys `bulk/0` and on.
pub(crate) async fn write_bulk(client: &Client, count: usize, size_bytes: usize) {
    for n in 0..count {
        drop(client.transact(&Transaction::new().write(format!("bulk/{n}"), vec![1; size_bytes])).await);
    }
}

/// Makes calls until `end`, and returns how many succeeded and how many there were.
pub(crate) async fn repeat(end: Instant, mut call: impl AsyncFnMut(usize) -> bool) -> (usize, usize) {
    let (mut successes, mut calls) = (0, 0);
    while Instant::now() < end {
        successes += usize::from(call(calls).await);
        calls += 1;
    }
    (successes, calls)
}

pub(crate) fn is_commit<E>(result: Result<Outcome, E>) -> bool {
    matches!(result, Ok(Outcome::Committed { .. }))
}

impl Setting {
    pub(crate) async fn prepare(case: Case, arguments: &Arguments) -> anyhow::Result<Setting> {
        let options = match case {
            Case::UnreadScans => "--max-store-bytes 64MiB",
            Case::ScanOverwrites => "--max-store-bytes 256MiB",
            _ => "",
        };
        let (mut cluster, mut log) = (Cluster::new(3, 3, options), None);
        if let Some(binary) = &arguments.binary {
            let binary =
                binary.canonicalize().with_context(|| format!("cannot find {}", binary.display()))?;
            cluster = cluster.with_binary(&binary);
        }
        match case {
            Case::IdleConnections => cluster.revive_under("prlimit --nofile=1024:", "TM1"),
            Case::StalledLog => log = Some(stalls::start_logging_to_a_pipe(&mut cluster)?),
            _ => {}
        }
        let cluster = cluster.started().await;
        let client = cluster.client_at("TM1");
        match case {
            Case::ClockAhead => write_bulk(&client, 1, 4 * MIB).await,
            Case::Frozen | Case::UnreadStreams => {
                let size_bytes = if case == Case::Frozen { MIB } else { limits::VALUE_BYTES };
                for tm in cluster.tms() {
                    commit(&cluster.client_at(&tm), Transaction::new().write(&tm, vec![1; size_bytes])).await;
                }
            }
            Case::Status => loads::take_leases(&client, arguments.leases).await,
            Case::UnreadScans => write_bulk(&client, 6, limits::VALUE_BYTES).await,
            Case::ScanOverwrites => {
                write_bulk(&client, stalls::OVERWRITTEN_VALUES, limits::VALUE_BYTES).await
            }
            _ => {}
        }
        Ok(Setting { cluster, log })
    }

    /// Misbehaves for at least `time`, and says how the misbehaving client fared.
    pub(crate) async fn misbehave(&self, case: Case, time: Duration) -> anyhow::Result<String> {
        let (cluster, end) = (&self.cluster, Instant::now() + time);
        Ok(match case {
            Case::ClockAhead => clocks::write_ahead(cluster, time).await,
            Case::WriterAhead => clocks::write_ahead_of_readers(cluster, end).await,
            Case::Frozen => stalls::freeze(cluster, time).await,
            Case::UnreadStreams => stalls::leave_streams_unread(cluster, time).await,
            Case::HalfSent => stalls::stop_half_way(cluster, time).await,
            Case::RestoreMark => loads::put_restore_mark(cluster, time).await,
            Case::IdleConnections => stalls::open_idle_connections(cluster, time).await?,
            Case::EmptyConditions => loads::send_empty_conditions(cluster, end).await,
            Case::LargeValues => loads::swap_large_values(cluster, end).await,
            Case::LongKeys => loads::write_long_keys(cluster, end).await,
            Case::Status => loads::ask_for_status(cluster, end).await,
            Case::UnreadScans => stalls::leave_scans_unread(cluster, time).await,
            Case::ScanOverwrites => stalls::overwrite_between_scans(cluster, end).await,
            Case::StalledLog => stalls::fill_log(self.log.as_ref().expect("the case has a pipe"), time).await,
        })
    }
}
