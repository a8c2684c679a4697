//! `control up`: runs all servers on this machine, with no scripted faults, until interrupted.

use std::collections::BTreeSet;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail};
use dadtkv_report::Fact;
use dadtkv_scenario::Cluster;
use futures_util::future::OptionFuture;

use crate::live::{Live, LiveOption};
use crate::output;
use crate::supervision::{Interrupts, News, Notice, Processes, Servers, cast, localize};

/// How long servers get to recover and find each other.
const PATIENCE: Duration = Duration::from_secs(600);
/// How long the rest get once one has failed to start. A cluster that is not founded yet needs them all.
const PATIENCE_AFTER_DEATH: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration [default: three servers of each tier, on the demo's ports]
    config: Option<PathBuf>,
    /// Where each server keeps its directory and its log
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    #[command(flatten)]
    live: LiveOption,
}

pub(crate) async fn main(Arguments { config, data, live }: Arguments) -> anyhow::Result<ExitCode> {
    crate::stderr::detach();
    let mut cluster = config.as_deref().map_or_else(|| Ok(Cluster::demo()), Cluster::load)?;
    localize(&mut cluster)?;
    let _lock = claim(&data)?;
    let mut servers = Servers::new(&cluster, &data, data.clone())?;
    let live = live.start(&servers.contacts, cast(&cluster)).await?;
    let mut processes = Processes::new(data);
    let mut interrupts = Interrupts::listen()?;
    let result = tokio::select! {
        result = supervise(&cluster, &mut servers, &mut processes, &live) => result,
        () = interrupts.next() => Ok(ExitCode::SUCCESS),
    };
    processes.kill_all().await;
    result
}

async fn supervise(
    cluster: &Cluster,
    servers: &mut Servers,
    processes: &mut Processes,
    live: &Live,
) -> anyhow::Result<ExitCode> {
    let is_new = servers.names().iter().all(|name| !servers.directory(name).exists());
    for name in servers.names() {
        servers.start(processes, &name, Default::default())?;
    }
    let (mut unbound, mut removed) = (BTreeSet::from_iter(servers.names()), BTreeSet::new());
    // The wait for readiness, from when every live server has its port until the announcement.
    let mut readiness = None;
    let (mut patience, mut is_announced) = (PATIENCE, false);
    loop {
        if unbound.is_empty() && !is_announced && readiness.is_none() {
            readiness = Some(Box::pin(Servers::ready(servers.running(processes), patience)));
        }
        let (name, news) = tokio::select! {
            biased;
            news = processes.news() => news,
            Some(ready) = OptionFuture::from(readiness.as_mut()) => {
                ready?;
                (readiness, is_announced) = (None, true);
                announce(cluster, servers, processes)?;
                continue;
            }
        };
        match news {
            News::Notice(Notice::Ready) => drop(unbound.remove(&*name)),
            News::Notice(Notice::Failed(cause)) => servers.handle_failed(&name, cause),
            News::Notice(Notice::Removed) => {
                servers.handle_removed(&name);
                live.removed(&name);
                removed.insert(name);
            }
            News::Notice(Notice::Fact(_, Fact::Event(event))) => live.event(&name, &event),
            News::Notice(_) => {}
            News::Exited(status) => {
                let exit_cause = servers.exit_cause(processes, &name, status);
                if servers.running(processes).is_empty() || (is_new && !is_announced) {
                    bail!(exit_cause);
                }
                if removed.contains(&name) {
                    output::note(format_args!("notice: {exit_cause}"));
                } else {
                    output::note(format_args!("error: {exit_cause}"));
                    live.tell(|| exit_cause);
                }
                unbound.remove(&*name);
                (readiness, patience) = (None, PATIENCE_AFTER_DEATH);
            }
        }
    }
}

/// Creates `data` and locks it, so that a second `up` cannot rewrite the first one's list of servers.
fn claim(data: &Path) -> anyhow::Result<File> {
    let shown = data.display();
    std::fs::create_dir_all(data).with_context(|| format!("cannot create {shown}"))?;
    let folder = File::open(data).with_context(|| format!("cannot open {shown}"))?;
    match folder.try_lock() {
        Err(TryLockError::WouldBlock) => bail!("{shown} is in use by another `control up`"),
        locked => locked.with_context(|| format!("cannot lock {shown}")).map(|()| folder),
    }
}

fn announce(cluster: &Cluster, servers: &Servers, processes: &Processes) -> anyhow::Result<()> {
    for server in cluster.servers() {
        if let Some(pid) = processes.pid(&server.name) {
            output::print(format_args!("{}  {}  pid {pid}", server.name, server.url()))?;
        }
    }
    let config = servers.config.display();
    output::print(format_args!(
        "The cluster is ready. Reach it with --config {config}, and stop it with Ctrl-C."
    ))?;
    Ok(())
}
