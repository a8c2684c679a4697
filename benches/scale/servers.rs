//! What the servers of a cluster show from outside: their logs, their memory and their folders.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use dadtkv_load::Figures;

use crate::rig::harness::Cluster;
use crate::rig::processes::{self, Process};

/// The process of the server with this name.
pub(crate) fn process(name: &str) -> Option<Process> {
    let is_named = |words: String| words.split('\0').any(|word| word == name);
    processes::children().into_iter().find(|child| child.read("cmdline").is_some_and(is_named))
}

/// How many logs any TM has seen sealed.
pub(crate) fn seal_count(cluster: &Cluster) -> usize {
    let logs: String = cluster.tms().iter().map(|tm| cluster.log(tm)).collect();
    BTreeSet::from_iter(logs.lines().filter_map(|line| Some(line.split_once("event=Sealed")?.1))).len()
}

/// How many checkpoints each TM has begun to write.
pub(crate) fn checkpoint_counts(cluster: &Cluster) -> Vec<usize> {
    cluster.tms().iter().map(|tm| cluster.log(tm).matches("writing a checkpoint").count()).collect()
}

pub(crate) fn disk_mb(cluster: &Cluster, name: &str) -> f64 {
    size_bytes(&cluster.path("data").join(name)) as f64 / 1e6
}

/// A file that is deleted meanwhile counts for nothing.
fn size_bytes(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| size_bytes(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| file.len()),
    }
}

pub(crate) fn summary(figures: &Figures) -> String {
    let Figures { commits_per_second, p50_ms, p99_ms, longest_gap_ms, unknown, refused, .. } = figures;
    format!(
        "{commits_per_second:.0} commits/s, p50 {p50_ms:.2} ms, p99 {p99_ms:.2} ms, \
         longest gap {longest_gap_ms:.0} ms, {} failed",
        unknown + refused
    )
}
