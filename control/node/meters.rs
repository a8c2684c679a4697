//! The page that Prometheus reads.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use metrics_exporter_prometheus::PrometheusBuilder;

use super::memory;

/// The upper ends of the buckets of every histogram, all of which are of seconds.
const BUCKETS: [f64; 14] =
    [0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];
const MEMORY_PERIOD: Duration = Duration::from_secs(1);

pub(super) fn serve(address: SocketAddr) -> anyhow::Result<()> {
    let installed = PrometheusBuilder::new().set_buckets(&BUCKETS)?.with_http_listener(address).install();
    installed.with_context(|| format!("cannot serve metrics at {address}"))?;
    tokio::spawn(async {
        while let Some(bytes) = memory::resident_bytes() {
            metrics::gauge!("dadtkv_resident_bytes").set(bytes as f64);
            tokio::time::sleep(MEMORY_PERIOD).await;
        }
    });
    Ok(())
}
