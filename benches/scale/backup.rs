//! `control backup` and `control export` of ten times the keys, and `control restore` and `control import` of those files, each into
//! a new cluster of two partitions.

use std::path::Path;

use anyhow::ensure;
use dadtkv_client::KeyRange;
use serde_json::{Value as Json, json};

use crate::Arguments;
use crate::ranges::{self, filled};
use crate::rig::harness::{Cluster, Site, until};
use crate::rig::processes::Process;

/// The loads take turns, and the median of each counts.
const ROUNDS: usize = 3;

/// Loads `file` with `command`, checks every key, and gives the seconds that the command took and its peak memory.
async fn load(command: &str, file: &Path, key_count: usize) -> anyhow::Result<(f64, f64)> {
    let target = Cluster::at(Site::partitioned(2, 3, 3), "").started().await;
    let (loading, mut peak_mb) = (target.start(&format!("{command} {} --json", file.display())), 0.0);
    until("the load to end", async || {
        Process(loading.id()).peak_mb().inspect(|now| peak_mb = *now).is_none()
    })
    .await;
    let seconds = loading.finish().await.exits(0).json()["seconds"].as_f64().unwrap_or(f64::NAN);
    let (mut scan, mut count) = (target.client_at("TM1").scan(KeyRange::all()).await?, 0);
    while let Some((key, item)) = scan.next().await? {
        ensure!(key == ranges::key(count) && item.value == (count as i64).into(), "{key} is wrong");
        count += 1;
    }
    ensure!(count == key_count, "only {count} keys came back");
    Ok((seconds, peak_mb))
}

pub(crate) async fn measure(arguments: &Arguments) -> anyhow::Result<Json> {
    let key_count = arguments.keys.saturating_mul(10);
    let mut source = filled(key_count).await;
    let backup = source.control("backup file --via TM2 --json").await.exits(0).json()["seconds"]
        .as_f64()
        .unwrap_or(f64::NAN);
    let began_at = std::time::Instant::now();
    source.control("export --out file.jsonl --via TM2").await.exits(0);
    let export = began_at.elapsed().as_secs_f64();
    source.control("export --out file.csv --via TM2").await.exits(0);
    source.kill_all();

    let mut rounds = [const { Vec::new() }; 3];
    for _ in 0..ROUNDS {
        for (results, (command, file)) in
            rounds.iter_mut().zip([("restore", "file"), ("import", "file.jsonl"), ("import", "file.csv")])
        {
            results.push(load(command, &source.path(file), key_count).await?);
        }
    }
    let import_mb = rounds[1..].iter().flatten().map(|(_, peak_mb)| *peak_mb).fold(0.0, f64::max);
    let [restore, json, csv] = rounds.map(|mut results| {
        results.select_nth_unstable_by(ROUNDS / 2, |one, other| one.0.total_cmp(&other.0)).1.0
    });
    let file_mb = source.path("file").metadata()?.len() as f64 / 1e6;
    arguments.output.say(format_args!(
        "  {key_count} keys: backup {backup:.1} s, restore {restore:.1} s, {file_mb:.0} MB\n  \
         export {export:.1} s; import of JSON {json:.1} s ({:.2} restores), of CSV {csv:.1} s ({:.2}), in {import_mb:.0} MB",
        json / restore,
        csv / restore,
    ));
    Ok(json!({
        "keys": key_count, "backupSeconds": backup, "restoreSeconds": restore, "fileMb": file_mb,
        "exportSeconds": export, "importJsonSeconds": json, "importCsvSeconds": csv, "importMb": import_mb,
    }))
}
