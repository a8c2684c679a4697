//! How soon a key goes on a quiet cluster, and what many keys that expire together cost the writers.

use std::time::{Duration, Instant, SystemTime};

use anyhow::ensure;
use dadtkv_client::{Expiry, KeyRange, Transaction};
use serde_json::{Value as Json, json};

use crate::Arguments;
use crate::ranges::{BATCH_KEYS, write_during};
use crate::rig::harness::{Cluster, commit, next_changes, until_gone};

const QUIET_KEYS: u32 = 20;
/// The time that each key's write is given, before they are all due.
const WRITE_ALLOWANCE: Duration = Duration::from_micros(12);

pub(crate) async fn measure(arguments: &Arguments) -> anyhow::Result<Json> {
    let cluster = Cluster::found(3, 3).await;
    let clients = Vec::from_iter(cluster.tms().iter().map(|tm| cluster.client_at(tm)));
    let (mut watch, mut latest) = (clients[1].watch(KeyRange::only("quiet")).await?, Duration::ZERO);
    for number in 0..QUIET_KEYS {
        let (ttl, called_at) = (Duration::from_millis(100 + 7 * u64::from(number)), Instant::now());
        commit(&clients[number as usize % 3], Transaction::new().write_expiring("quiet", 0, ttl)).await;
        while !next_changes(&mut watch).await.is_expiry {}
        ensure!(called_at.elapsed() >= ttl, "a key expired early");
        latest = latest.max(called_at.elapsed() - ttl);
    }
    drop(watch);
    let quiet_ms = latest.as_secs_f64() * 1e3;
    arguments.output.say(format_args!(
        "  on a quiet cluster, the latest of {QUIET_KEYS} keys went {quiet_ms:.0} ms after its deadline"
    ));

    let key_count = arguments.keys.saturating_mul(10);
    let ttl = Duration::from_secs(2) + WRITE_ALLOWANCE * key_count as u32;
    let due_at = Instant::now() + ttl;
    let deadline_ns = (SystemTime::UNIX_EPOCH.elapsed()? + ttl).as_nanos() as u64;
    for first in (0..key_count).step_by(BATCH_KEYS) {
        let write = |it: Transaction, number| {
            it.write(format!("due-{number:012}"), 0).expiring(Expiry::At { deadline_ns })
        };
        commit(&clients[0], (first..key_count.min(first + BATCH_KEYS)).fold(Transaction::new(), write)).await;
    }
    ensure!(
        clients[0].count(KeyRange::prefix("due-")).await? == key_count as u64,
        "keys went before all were written"
    );
    let wait = async {
        tokio::time::sleep_until(due_at.into()).await;
        Ok(())
    };
    let (alone, _) = write_during(&clients, wait).await?;
    let expire = async {
        until_gone(&clients[0], "due-").await;
        Ok(())
    };
    let (rate, longest_ms) = write_during(&clients, expire).await?;
    let (seconds, share) = (due_at.elapsed().as_secs_f64(), rate / alone);
    arguments.output.say(format_args!(
        "  {key_count} keys expired in {seconds:.1} s; a writer at each TM kept {share:.2} of its rate, longest call {longest_ms:.1} ms"
    ));
    cluster.assert_replicas_agree().await;
    Ok(
        json!({"quietMs": quiet_ms, "keys": key_count, "seconds": seconds, "share": share, "longestMs": longest_ms}),
    )
}
