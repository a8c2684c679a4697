//! `control up`: runs all servers on this machine, with no scripted faults, until interrupted.

use std::collections::BTreeSet;
use std::fs::{File, TryLockError};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail};
use dadtkv_report::Fact;
use dadtkv_scenario::{Cluster, Tier};
use futures_util::future::OptionFuture;
use serde_json::json;

use crate::live::{Live, LiveOption};
use crate::supervision::{FreePorts, Interrupts, News, Notice, Processes, Servers, cast, localize};
use crate::target::ENDPOINTS_VARIABLE;
use crate::{BadArguments, output};

/// How long servers get to recover and find each other.
const PATIENCE: Duration = Duration::from_secs(600);
/// How long the rest get once one has failed to start. A cluster that is not founded yet needs them all.
const PATIENCE_AFTER_DEATH: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration [default: three servers of each tier, on the demo's ports]
    config: Option<PathBuf>,
    /// Where each server keeps its directory and its log
    #[arg(long, value_name = "DIR", required_unless_present = "temp")]
    data: Option<PathBuf>,
    /// Run a throwaway cluster on free ports, with HTTP, and delete its data at the end
    #[arg(long, conflicts_with = "data")]
    temp: bool,
    /// Serve HTTP and JSON on loopback, at this port for the first transaction manager and at the next ones for the others
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    http: Option<u16>,
    /// Once the cluster is ready, print where it is as one line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    live: LiveOption,
}

pub(crate) async fn main(
    Arguments { config, data, temp, http, json, live }: Arguments,
) -> anyhow::Result<ExitCode> {
    crate::stderr::detach();
    let (mut interrupts, mut ports) = (Interrupts::listen()?, FreePorts::default());
    let mut cluster = config.as_deref().map_or_else(|| Ok(Cluster::demo()), Cluster::load)?;
    match temp {
        true => cluster.move_to_free_ports(|| ports.next()).context("cannot find a free port")?,
        false => localize(&mut cluster)?,
    }
    let folder = temp
        .then(|| tempfile::TempDir::with_prefix("dadtkv-"))
        .transpose()
        .context("cannot create a temporary folder")?;
    let data =
        data.or(folder.as_ref().map(|it| it.path().to_owned())).expect("one of the options is required");
    let _lock = claim(&data)?;
    let mut servers = Servers::new(&cluster, &data, data.clone())?;
    for (offset, tm) in (0..).zip(cluster.tier(Tier::Tm)).filter(|_| temp || http.is_some()) {
        let port = match http {
            Some(first) => first
                .checked_add(offset)
                .ok_or_else(|| BadArguments(format!("--http {first} leaves no port for {}", tm.name)))?,
            None => ports.next().context("cannot find a free port")?,
        };
        servers.http.insert(tm.name.clone(), SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    }
    let live = live.start(&servers.contacts, cast(&cluster)).await?;
    let mut processes = Processes::new(data);
    let result = tokio::select! {
        result = supervise(&cluster, &mut servers, &mut processes, &live, json) => result,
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
    is_json: bool,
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
                announce(cluster, servers, processes, is_json)?;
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

fn announce(
    cluster: &Cluster,
    servers: &Servers,
    processes: &Processes,
    is_json: bool,
) -> anyhow::Result<()> {
    let running =
        Vec::from_iter(cluster.servers().iter().filter_map(|it| Some((it, processes.pid(&it.name)?))));
    let http_of = |name: &String| servers.http.get(name).map(|address| format!("http://{address}"));
    let (endpoints, config) =
        (Vec::from_iter(cluster.tier(Tier::Tm).map(|tm| tm.address())), servers.config.display());
    if is_json {
        let http = Vec::from_iter(cluster.tier(Tier::Tm).filter_map(|tm| http_of(&tm.name)));
        let listed = running
            .iter()
            .map(|(it, pid)| json!({"name": it.name, "type": it.tier, "address": it.address(), "pid": pid}));
        let line = json!({"endpoints": endpoints, "http": http, "config": config.to_string(), "servers": Vec::from_iter(listed)});
        return output::print(output::json(&line)?).map(drop);
    }
    for (server, pid) in running {
        let http = http_of(&server.name).map(|url| format!("  JSON at {url}")).unwrap_or_default();
        output::print(format_args!("{}  {}  pid {pid}{http}", server.name, server.url()))?;
    }
    output::print(format_args!("export {ENDPOINTS_VARIABLE}={}", endpoints.join(",")))?;
    output::print(format_args!(
        "The cluster is ready. Reach it with --config {config}, and stop it with Ctrl-C."
    ))
    .map(drop)
}
