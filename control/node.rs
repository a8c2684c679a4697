//! `control node`: runs one server.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use dadtkv_core::ServerId;
use dadtkv_scenario::{Cluster, Tier};
use dadtkv_transport::{Member, Server, Stage};
use metrics_exporter_prometheus::PrometheusBuilder;
use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};

use crate::supervision::{self, Interrupts, Notice, child};
use crate::{BadArguments, logging, output};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The server's name in the configuration
    name: String,
    /// The configuration that lists the servers
    #[arg(long, value_name = "FILE", default_value = "configuration.txt")]
    config: PathBuf,
    /// The server's own directory
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// For a transaction manager, how many bytes of log are worth a checkpoint
    #[arg(long, value_name = "BYTES", value_parser = clap::value_parser!(u32).range(1..))]
    checkpoint_bytes: Option<u32>,
    /// Serve Prometheus metrics at this address, such as 127.0.0.1:9100
    #[arg(long, value_name = "ADDRESS")]
    metrics: Option<SocketAddr>,
    #[arg(long = supervision::FLAG, hide = true)]
    supervised: bool,
}

pub(crate) async fn main(arguments: Arguments) -> anyhow::Result<ExitCode> {
    logging::start();
    let stage = if arguments.supervised { child::stage().await? } else { Stage::default() };
    // Unless it is caught, a limit on the size of files kills the process before it can give the cause.
    let _oversize = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
    let mut interrupts = Interrupts::listen()?;
    let error = tokio::select! {
        Err(error) = serve(&arguments, stage) => error,
        () = interrupts.next() => return Ok(ExitCode::SUCCESS),
    };
    if arguments.supervised {
        child::tell(&Notice::Failed(output::describe(&error)));
    }
    Err(error)
}

async fn serve(arguments: &Arguments, stage: Stage) -> anyhow::Result<std::convert::Infallible> {
    let Arguments { name, config, data, .. } = arguments;
    let cluster = Cluster::load(config)?;
    if cluster.server(name).is_none() {
        let names = output::list(cluster.servers().iter().map(|server| &server.name), 0);
        return Err(BadArguments(format!("{} has no server {name:?}, only {names}", config.display())).into());
    }
    let member = |server: &dadtkv_scenario::Server| Member {
        name: server.name.clone(),
        address: server.address(),
        partition: server.partition.clone(),
        tier: match server.tier {
            Tier::Tm => dadtkv_transport::Tier::Tm,
            Tier::Lm => dadtkv_transport::Tier::Lm,
        },
    };
    if let Some(address) = arguments.metrics {
        let installed = PrometheusBuilder::new().with_http_listener(address).install();
        installed.with_context(|| format!("cannot serve metrics at {address}"))?;
    }
    let served = async {
        let server = Server::bind(name, cluster.servers().iter().map(member).collect(), data).await?;
        if arguments.supervised {
            child::tell(&Notice::Ready);
        }
        tracing::info!(name, data = %data.display(), "starting");
        if let ServerId::Lm(_) = server.id() {
            return anyhow::Ok(dadtkv_lease_manager::serve(server, stage, Default::default()).await?);
        }
        let mut options = dadtkv_transaction_manager::Options::default();
        options.die = child::die;
        if let Some(checkpoint_bytes) = arguments.checkpoint_bytes.map(|bytes| bytes as usize) {
            options.limits.checkpoint_bytes = checkpoint_bytes;
            options.limits.retained_bytes = checkpoint_bytes / 2;
        }
        Ok(dadtkv_transaction_manager::serve(server, stage, options).await?)
    };
    served.await.with_context(|| format!("{name} stopped"))
}
