//! What a server tells Prometheus.

use crate::harness::{Cluster, commit, swap};

#[tokio::test]
async fn messages_and_flushes_are_counted() {
    let cluster = Cluster::new(2, 1, "").with_metrics().started().await;
    for value in 0..20 {
        commit(&cluster.client_at("TM1"), swap("k", value)).await;
    }
    for series in ["dadtkv_peer_messages_total", "dadtkv_flush_seconds_count"] {
        assert!(cluster.metric("TM2", series).await >= 20.0, "{series}");
    }
}
