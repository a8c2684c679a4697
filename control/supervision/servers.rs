//! A cluster's servers as children on this machine.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::Duration;

use anyhow::{Context, bail};
use dadtkv_report::{Cast, Seat};
use dadtkv_scenario::{Cluster, Tier};
use dadtkv_transport::Conditions;
use tokio::time::{Instant, sleep};

use super::{FLAG, Order, Processes};
use crate::target::{self, Contact};
use crate::{output, status};

/// How often servers are asked whether they are ready.
const READY_POLL: Duration = Duration::from_millis(25);

/// These ports lie below those that systems give to outgoing connections, one of which could otherwise take the port of a server
/// before it starts, or while it is down.
const PORTS: std::ops::Range<u16> = 20_000..32_000;

/// Finds free ports on loopback, and keeps other processes of `control` from finding the same ones for as long as it lives.
#[derive(Default)]
pub(crate) struct FreePorts {
    /// The UDP port of the same number stands for the claim, since the server needs the TCP port itself.
    claims: Vec<UdpSocket>,
}

impl FreePorts {
    pub(crate) fn next(&mut self) -> io::Result<u16> {
        let claim = |port| {
            let claim = UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).ok()?;
            TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok().map(|_| (port, claim))
        };
        let start = rand::random_range(PORTS);
        let (port, claim) =
            (start..PORTS.end).chain(PORTS.start..start).find_map(claim).ok_or(io::ErrorKind::AddrInUse)?;
        self.claims.push(claim);
        Ok(port)
    }
}

/// Moves every server of `cluster` to this machine, with a notice if that changes anything.
pub(crate) fn localize(cluster: &mut Cluster) -> anyhow::Result<()> {
    let mut ports = FreePorts::default();
    if let Some(notice) = cluster.localize(|| ports.next()).context("cannot find a free port")? {
        output::note(format_args!("notice: {notice}"));
    }
    Ok(())
}

/// The servers of `cluster`, with no clients.
pub(crate) fn cast(cluster: &Cluster) -> Cast {
    let tms =
        cluster.tier(Tier::Tm).map(|tm| Seat { name: tm.name.clone(), partition: tm.partition.clone() });
    Cast {
        tms: tms.collect(),
        lms: cluster.tier(Tier::Lm).map(|lm| lm.name.clone()).collect(),
        ..Cast::default()
    }
}

pub(crate) struct Servers {
    pub(crate) contacts: Vec<Contact>,
    /// The servers' `P` lines as they are on this machine.
    pub(crate) config: PathBuf,
    /// Where the TMs serve HTTP, if they do.
    pub(crate) http: BTreeMap<String, SocketAddr>,
    data: PathBuf,
    /// What servers said just before they exited.
    reported_errors: BTreeMap<String, String>,
}

impl Servers {
    /// Writes the list of servers in `folder`. Each server will keep its directory in `data`.
    pub(crate) fn new(cluster: &Cluster, folder: &Path, data: PathBuf) -> anyhow::Result<Self> {
        let config = folder.join("servers.txt");
        std::fs::write(&config, cluster.to_string())
            .with_context(|| format!("cannot write {}", config.display()))?;
        Ok(Servers {
            contacts: target::contacts(cluster)?,
            config,
            http: BTreeMap::new(),
            data,
            reported_errors: BTreeMap::new(),
        })
    }

    pub(crate) fn names(&self) -> Vec<String> {
        self.contacts.iter().map(|contact| contact.endpoint.name().to_owned()).collect()
    }

    pub(crate) fn directory(&self, name: &str) -> PathBuf {
        self.data.join(name)
    }

    pub(crate) fn start(
        &self,
        processes: &mut Processes,
        name: &str,
        conditions: Conditions,
    ) -> anyhow::Result<()> {
        let mut arguments = vec![
            "node".into(),
            format!("--{FLAG}").into(),
            "--config".into(),
            std::path::absolute(&self.config)?.into(),
            "--data".into(),
            std::path::absolute(self.directory(name))?.into(),
        ];
        arguments.extend(self.http.get(name).map(|address| format!("--http={address}").into()));
        arguments.extend(["--".into(), name.into()]);
        processes.start(name, arguments)?;
        processes.order(name, &Order::Conditions(conditions));
        Ok(())
    }

    /// The servers that run now.
    pub(crate) fn running(&self, processes: &Processes) -> Vec<Contact> {
        self.contacts
            .iter()
            .filter(|contact| processes.is_running(contact.endpoint.name()))
            .cloned()
            .collect()
    }

    pub(crate) fn handle_failed(&mut self, name: &str, cause: String) {
        self.reported_errors.insert(name.to_owned(), cause);
    }

    /// Takes note that `name` is about to exit, because it is no longer a member.
    pub(crate) fn handle_removed(&mut self, name: &str) {
        self.handle_failed(name, format!("{name} was removed from the cluster"));
    }

    /// Says that `name` died unasked, and why if it told.
    pub(crate) fn exit_cause(&mut self, processes: &Processes, name: &str, status: ExitStatus) -> String {
        self.reported_errors.remove(name).unwrap_or_else(|| {
            format!("{name} died unasked ({status}); its log is {}", processes.log_path(name).display())
        })
    }

    /// Returns once all of `contacts` say that they are ready. Each must have sent
    /// [`Notice::Ready`](super::Notice::Ready), or the answer may be a stranger's.
    pub(crate) async fn ready(contacts: Vec<Contact>, patience: Duration) -> anyhow::Result<()> {
        let deadline = Instant::now() + patience;
        loop {
            let views = status::survey(&contacts, 0).await;
            let late: Vec<_> =
                views.iter().filter(|view| !view.status.as_ref().is_ok_and(|it| it.ready)).collect();
            if late.is_empty() {
                return Ok(());
            }
            if Instant::now() >= deadline {
                let late = late.iter().map(|view| format!("{} ({})", view.name(), view.summary()));
                bail!("not ready after {} s: {}", patience.as_secs(), output::list(late, 0));
            }
            sleep(READY_POLL).await;
        }
    }
}
