//! A new cluster starts at the latest format level, and stays there.

use std::time::Duration;

use dadtkv_client::{StatusQuery, status};
use dadtkv_core::level::Level;
use futures_util::future::join_all;
use tokio::time::sleep;

use crate::cluster::{Cluster, Crash};
use crate::machine::endpoint;
use crate::plan::Setup;

/// Requires the latest level in the first status in which each server is ready.
fn assert_ready_at_latest(cluster: &mut Cluster) {
    let first_ready = async |name: String| loop {
        match status(&endpoint(&name), &StatusQuery::default()).await {
            Ok(status) if status.ready => return status.format_level,
            _ => sleep(Duration::from_millis(1)).await,
        }
    };
    let names = Vec::from_iter(cluster.members().iter().map(|node| node.name().to_owned()));
    let levels = cluster.finish("all were ready", join_all(names.into_iter().map(first_ready)));
    assert_eq!(levels, vec![Level::LATEST.number(); cluster.members().len()]);
}

#[test]
fn no_server_of_a_new_cluster_is_ever_ready_at_an_earlier_level() {
    for seed in 0..3 {
        let mut cluster = Cluster::new(Setup { seed, ..Setup::default() });
        assert_ready_at_latest(&mut cluster);
        let nodes = cluster.nodes.clone();
        nodes.iter().for_each(|node| cluster.crash(node, Crash::PowerLoss));
        nodes.iter().for_each(|node| cluster.start(node));
        assert_ready_at_latest(&mut cluster);
    }
}
