//! Runs one server on the current thread.

use std::convert::Infallible;

use anyhow::{Context, bail};
use dadtkv_core::ServerId;
use dadtkv_scenario::{Cluster, Tier};
use dadtkv_transaction_manager::CancellationToken;
use dadtkv_transport::{Exposure, FaultInjection, Member, Server};
use tokio::signal::unix::{SignalKind, signal};

use super::ending::Ending;
use super::{Arguments, memory};
use crate::supervision::{Notice, child};
use crate::{BadArguments, output};

/// Returns once the server has been told to `stop`, or has been removed from its cluster.
pub(super) async fn run(
    arguments: &Arguments,
    (name, cluster, exposure): (&str, &Cluster, Exposure),
    injection: FaultInjection,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let (mut hangups, tls) = (signal(SignalKind::hangup())?, exposure.tls.clone());
    let reload = async {
        while hangups.recv().await.is_some() {
            match &tls {
                Some(tls) => tls.reload(),
                None => tracing::info!("got SIGHUP, and has no certificates to reload"),
            }
        }
        std::future::pending().await
    };
    tokio::select! {
        ended = start(arguments, (name, cluster, exposure), injection, stop) => ended,
        never = reload => never,
    }
}

async fn start(
    arguments: &Arguments,
    (name, cluster, exposure): (&str, &Cluster, Exposure),
    injection: FaultInjection,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let (members, data) = (Vec::from_iter(cluster.servers().iter().map(member)), arguments.data(name));
    loop {
        let (error, was_bound) = match Server::bind_as(name, members.clone(), &data, exposure.clone()).await {
            Ok(server) => match serve(arguments, server, injection.clone(), stop).await {
                Err(error) => (error, true),
            },
            Err(error) => (error.into(), false),
        };
        let failure = format!("{name} stopped: {}", output::describe(&error));
        match Ending::of(&error) {
            Ending::Admitted => continue,
            Ending::Stopped if stop.is_cancelled() => return Ok(()),
            Ending::Retired if was_bound => {
                tracing::warn!("{error}");
                if arguments.supervised {
                    child::tell(&Notice::Removed);
                }
                return Ok(());
            }
            Ending::Damaged => bail!(BadArguments(format!(
                "{failure}. To bring it back, move {} away, run `control member replace {name}`, and start this server again",
                data.display()
            ))),
            Ending::Retired | Ending::WrongDirectory => bail!(BadArguments(failure)),
            Ending::Stopped | Ending::Other => bail!(failure),
        }
    }
}

fn member(server: &dadtkv_scenario::Server) -> Member {
    Member {
        name: server.name.clone(),
        address: server.address(),
        partition: server.partition.clone(),
        tier: match server.tier {
            Tier::Tm => dadtkv_transport::Tier::Tm,
            Tier::Lm => dadtkv_transport::Tier::Lm,
        },
    }
}

async fn serve(
    arguments: &Arguments,
    mut server: Server,
    injection: FaultInjection,
    stop: &CancellationToken,
) -> anyhow::Result<Infallible> {
    if let (Some(address), ServerId::Tm(_)) = (arguments.http, server.id()) {
        let listener = dadtkv_net::listen(&[address]).and_then(|listener| listener.into_std());
        server = listener
            .and_then(|it| server.with_http(it))
            .with_context(|| format!("cannot serve HTTP at {address}"))?;
    }
    if arguments.supervised {
        child::tell(&Notice::Ready);
    }
    let (name, version) = (server.roster().name(server.id()), env!("CARGO_PKG_VERSION"));
    tracing::info!(name, version, data = %server.directory().path().display(), "starting");
    if let ServerId::Lm(_) = server.id() {
        // An LM has nothing to hand over: the others elect a leader as soon as its links break.
        let served =
            stop.run_until_cancelled(dadtkv_lease_manager::serve(server, injection, Default::default()));
        return Ok(served.await.ok_or(dadtkv_transport::Error::Stopped)??);
    }
    let mut options = dadtkv_transaction_manager::Options::default();
    (options.die, options.stop) = (child::die, stop.clone());
    let store_bytes =
        arguments.max_store_bytes.map_or_else(|| memory::total_bytes() / 4, |size| size.as_u64());
    options.limits.store_bytes = usize::try_from(store_bytes).unwrap_or(usize::MAX);
    metrics::gauge!("dadtkv_store_limit_bytes").set(store_bytes as f64);
    if let Some(size) = arguments.watch_history_bytes {
        options.watch_history_bytes = usize::try_from(size.as_u64()).unwrap_or(usize::MAX);
    }
    if let Some(checkpoint_bytes) = arguments.checkpoint_bytes.map(|bytes| bytes as usize) {
        options.limits.checkpoint_bytes = checkpoint_bytes;
        options.limits.retained_bytes = checkpoint_bytes / 2;
    }
    Ok(dadtkv_transaction_manager::serve(server, injection, options).await?)
}
