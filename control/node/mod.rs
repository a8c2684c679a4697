//! `control node`: runs one server.

mod ending;
mod files;
mod help;
mod memory;
mod meters;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, bail};
use bytesize::ByteSize;
use dadtkv_core::ServerId;
use dadtkv_scenario::{Cluster, Tier};
use dadtkv_transaction_manager::CancellationToken;
use dadtkv_transport::{Exposure, FaultInjection, Member, Server, Tls};
use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};

use self::ending::Ending;
use crate::supervision::{self, Interrupts, Notice, child};
use crate::target::ConfigOption;
use crate::{BadArguments, logging, output};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The server's name in the configuration
    name: String,
    #[command(flatten)]
    config: ConfigOption,
    /// The server's own directory
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// The folder of the server's certificate, as `control certs` makes it; this turns mutual TLS on
    #[arg(long, value_name = "DIR")]
    tls: Option<PathBuf>,
    /// Serve on an address other than loopback with no TLS, so that anyone who reaches it can do anything
    #[arg(long, conflicts_with = "tls")]
    insecure: bool,
    /// Listen here, such as at 0.0.0.0:10001, and not at the address that the configuration gives
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// For a transaction manager, also serve the store over HTTP and JSON at this address, such as 127.0.0.1:8080
    #[arg(long, value_name = "ADDRESS")]
    http: Option<SocketAddr>,
    /// For a transaction manager, the size of store past which it takes only reads and deletes, such as 2GiB
    /// [default: a quarter of the memory]
    #[arg(long, value_name = "BYTES")]
    max_store_bytes: Option<ByteSize>,
    /// For a transaction manager, how many bytes of log are worth a checkpoint
    #[arg(long, value_name = "BYTES", value_parser = clap::value_parser!(u32).range(1..))]
    checkpoint_bytes: Option<u32>,
    /// For a transaction manager, how much of the latest changes it keeps for watches to resume from [default: 32MiB]
    #[arg(long, value_name = "BYTES")]
    watch_history_bytes: Option<ByteSize>,
    /// Serve Prometheus metrics at this address, such as 127.0.0.1:9100
    #[arg(long, value_name = "ADDRESS")]
    metrics: Option<SocketAddr>,
    /// The form of the log, which goes to standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: logging::Format,
    #[arg(long = supervision::FLAG, hide = true)]
    supervised: bool,
}

pub(crate) async fn main(arguments: Arguments) -> anyhow::Result<ExitCode> {
    logging::start(arguments.log_format);
    files::raise_limit();
    let injection =
        if arguments.supervised { child::fault_injection().await? } else { FaultInjection::default() };
    // Unless it is caught, a limit on the size of files kills the process before it can give the cause.
    let _oversize = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
    let (mut interrupts, stop) = (Interrupts::listen()?, CancellationToken::new());
    let interrupted_twice = async {
        interrupts.next().await;
        tracing::info!("stopping");
        stop.cancel();
        interrupts.next().await;
    };
    let error = tokio::select! {
        served = run(&arguments, injection, &stop) => match served {
            Ok(()) => return Ok(ExitCode::SUCCESS),
            Err(error) => error,
        },
        () = interrupted_twice => return Ok(ExitCode::SUCCESS),
    };
    if arguments.supervised {
        child::tell(&Notice::Failed(output::describe(&error)));
    }
    if let logging::Format::Text = arguments.log_format {
        return Err(error);
    }
    tracing::error!("{}", output::describe(&error));
    Ok(crate::status_of(&error))
}

async fn run(
    arguments: &Arguments,
    injection: FaultInjection,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let (Arguments { name, data, .. }, config) = (arguments, arguments.config.path());
    let cluster = Cluster::load(&config)?;
    let Some(own) = cluster.server(name) else {
        let names = output::list(cluster.servers().iter().map(|server| &server.name), 0);
        bail!(BadArguments(format!("{} has no server {name:?}, only {names}", config.display())));
    };
    let exposure = arguments.exposure(own)?;
    if let Some(address) = arguments.metrics {
        meters::serve(address)?;
    }
    let members = Vec::from_iter(cluster.servers().iter().map(member));
    loop {
        let (error, was_bound) = match Server::bind_as(name, members.clone(), data, exposure.clone()).await {
            Ok(server) => match arguments.serve(server, injection.clone(), stop).await {
                Err(error) => (error, true),
            },
            Err(error) => (error.into(), false),
        };
        let advice = match Ending::of(&error) {
            Ending::Admitted => continue,
            Ending::Stopped if stop.is_cancelled() => return Ok(()),
            Ending::Retired if was_bound => {
                tracing::warn!("{error}");
                if arguments.supervised {
                    child::tell(&Notice::Removed);
                }
                return Ok(());
            }
            Ending::Damaged => format!(
                ". To bring it back, move {} away, run `control member replace {name}`, and start this server again",
                data.display()
            ),
            Ending::Retired | Ending::Stopped | Ending::Other => String::new(),
        };
        bail!("{name} stopped: {}{advice}", output::describe(&error));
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

impl Arguments {
    /// A name is judged by its spelling, since what it resolves to can change.
    fn exposure(&self, own: &dadtkv_scenario::Server) -> anyhow::Result<Exposure> {
        let is_loopback = self.listen.map_or(own.is_local(), |address| address.ip().is_loopback());
        let mut exposure = Exposure::default();
        exposure.listen = self.listen.map(|address| address.to_string());
        exposure.tls = self.tls.as_ref().map(|folder| Tls::load(folder, &self.name)).transpose()?;
        if self.http.is_some() && own.tier == Tier::Lm {
            bail!(BadArguments(format!(
                "{} is a lease manager, and only a transaction manager takes --http",
                self.name
            )));
        }
        let own_port = (!is_loopback).then(|| exposure.listen.clone().unwrap_or_else(|| own.address()));
        let http_port =
            self.http.filter(|address| !address.ip().is_loopback()).map(|address| address.to_string());
        if let Some(address) = own_port.or(http_port).filter(|_| exposure.tls.is_none()) {
            let open = format!("{address} is not loopback");
            if !self.insecure {
                bail!(BadArguments(format!(
                    "{open}, so {} needs mutual TLS: run `control certs` and give --tls DIR. To let anyone who \
                     reaches it read, write and change the cluster, give --insecure",
                    self.name
                )));
            }
            tracing::warn!("{open}, and there is no TLS: anyone who reaches it can do anything");
        }
        Ok(exposure)
    }

    async fn serve(
        &self,
        mut server: Server,
        injection: FaultInjection,
        stop: &CancellationToken,
    ) -> anyhow::Result<Infallible> {
        if let Some(address) = self.http {
            let listener = dadtkv_net::listen(&[address]).and_then(|listener| listener.into_std());
            server = listener
                .and_then(|it| server.with_http(it))
                .with_context(|| format!("cannot serve HTTP at {address}"))?;
        }
        if self.supervised {
            child::tell(&Notice::Ready);
        }
        let version = env!("CARGO_PKG_VERSION");
        tracing::info!(name = self.name, version, data = %self.data.display(), "starting");
        if let ServerId::Lm(_) = server.id() {
            // An LM has nothing to hand over: the others elect a leader as soon as its links break.
            let served =
                stop.run_until_cancelled(dadtkv_lease_manager::serve(server, injection, Default::default()));
            return Ok(served.await.ok_or(dadtkv_transport::Error::Stopped)??);
        }
        let mut options = dadtkv_transaction_manager::Options::default();
        (options.die, options.stop) = (child::die, stop.clone());
        let store_bytes =
            self.max_store_bytes.map_or_else(|| memory::total_bytes() / 4, |size| size.as_u64());
        options.limits.store_bytes = usize::try_from(store_bytes).unwrap_or(usize::MAX);
        metrics::gauge!("dadtkv_store_limit_bytes").set(store_bytes as f64);
        if let Some(size) = self.watch_history_bytes {
            options.watch_history_bytes = usize::try_from(size.as_u64()).unwrap_or(usize::MAX);
        }
        if let Some(checkpoint_bytes) = self.checkpoint_bytes.map(|bytes| bytes as usize) {
            options.limits.checkpoint_bytes = checkpoint_bytes;
            options.limits.retained_bytes = checkpoint_bytes / 2;
        }
        Ok(dadtkv_transaction_manager::serve(server, injection, options).await?)
    }
}
