//! `control backup` of ten times the keys, and `control restore` of that into a cluster of two partitions.

use anyhow::ensure;
use dadtkv_client::KeyRange;
use serde_json::{Value as Json, json};

use crate::Arguments;
use crate::ranges::{self, filled};
use crate::rig::harness::{Cluster, Site};

pub(crate) async fn measure(arguments: &Arguments) -> anyhow::Result<Json> {
    let key_count = arguments.keys.saturating_mul(10);
    let mut source = filled(key_count).await;
    let saved = source.control("backup file --via TM2 --json").await.exits(0).json();
    source.kill_all();

    let (target, file) = (Cluster::at(Site::partitioned(2, 3, 3), "").started().await, source.path("file"));
    let restored = target.control(&format!("restore {} --json", file.display())).await.exits(0).json();
    let (mut scan, mut count) = (target.client_at("TM1").scan(KeyRange::all()).await?, 0);
    while let Some((key, item)) = scan.next().await? {
        ensure!(key == ranges::key(count) && item.value == (count as i64).into(), "{key} is wrong");
        count += 1;
    }
    ensure!(count == key_count, "only {count} keys came back");

    let [backup, restore] = [saved, restored].map(|result| result["seconds"].as_f64().unwrap_or(f64::NAN));
    let file_mb = file.metadata()?.len() as f64 / 1e6;
    arguments.output.say(format_args!(
        "  {key_count} keys: backup {backup:.1} s, restore {restore:.1} s, {file_mb:.0} MB"
    ));
    Ok(json!({"keys": key_count, "backupSeconds": backup, "restoreSeconds": restore, "fileMb": file_mb}))
}
