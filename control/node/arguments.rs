//! The options of `control node`, and what they come to for each of its servers.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::bail;
use bytesize::ByteSize;
use dadtkv_scenario::{Cluster, Server, Tier};
use dadtkv_transport::{Exposure, Tls};

use crate::target::ConfigOption;
use crate::{BadArguments, logging, output, supervision};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The server's name in the configuration. With several, --data and --tls have a folder for each, under its name
    #[arg(value_name = "NAME", required = true)]
    pub(super) names: Vec<String>,
    #[command(flatten)]
    pub(super) config: ConfigOption,
    /// The server's own directory
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// The folder of the server's certificate, as `control certs` makes it; this turns mutual TLS on
    #[arg(long, value_name = "DIR")]
    tls: Option<PathBuf>,
    /// Serve on an address other than loopback with no TLS, so that anyone who reaches it can do anything
    #[arg(long, conflicts_with = "tls")]
    insecure: bool,
    /// Listen here, such as at 0.0.0.0 or 0.0.0.0:10001, and not at the address that the configuration gives
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    listen: Option<Address>,
    /// For a transaction manager, also serve the store over HTTP and JSON at this address, such as 127.0.0.1:8080
    #[arg(long, value_name = "ADDRESS")]
    pub(super) http: Option<SocketAddr>,
    /// For a transaction manager, the size of store past which it takes only reads and deletes, such as 2GiB
    /// [default: a quarter of the memory]
    #[arg(long, value_name = "BYTES")]
    pub(super) max_store_bytes: Option<ByteSize>,
    /// For a transaction manager, how many bytes of log are worth a checkpoint
    #[arg(long, value_name = "BYTES", value_parser = clap::value_parser!(u32).range(1..))]
    pub(super) checkpoint_bytes: Option<u32>,
    /// For a transaction manager, how much of the latest changes it keeps for watches to resume from [default: 32MiB]
    #[arg(long, value_name = "BYTES")]
    pub(super) watch_history_bytes: Option<ByteSize>,
    /// Serve Prometheus metrics at this address, such as 127.0.0.1:9100. 127.0.0.1:+1000 adds to the server's own port
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    metrics: Option<Address>,
    /// The form of the log, which goes to standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub(super) log_format: logging::Format,
    #[arg(long = supervision::FLAG, hide = true)]
    pub(super) supervised: bool,
}

#[derive(Clone, Copy)]
enum Address {
    Fixed(SocketAddr),
    /// The port is the server's own plus this much.
    Relative(IpAddr, u16),
}

fn address(text: &str) -> Result<Address, &'static str> {
    let (host, offset) =
        text.rsplit_once(":+").map_or((text, Ok(0)), |(host, offset)| (host, offset.parse()));
    let relative =
        host.trim_matches(['[', ']']).parse().ok().zip(offset.ok()).map(|(ip, it)| Address::Relative(ip, it));
    text.parse()
        .map(Address::Fixed)
        .ok()
        .or(relative)
        .ok_or("it needs an IP address and a port, as in 127.0.0.1:9100")
}

impl Address {
    fn of(self, own: &Server) -> Result<SocketAddr, BadArguments> {
        match self {
            Address::Fixed(address) => Ok(address),
            Address::Relative(ip, offset) => {
                own.port.checked_add(offset).map(|port| (ip, port).into()).ok_or_else(|| {
                    BadArguments(format!(
                        "the port of {} is {}, and {offset} more is past 65535",
                        own.name, own.port
                    ))
                })
            }
        }
    }
}

impl Arguments {
    /// Refuses options that do not fit the servers, and returns where to serve metrics.
    pub(super) fn check(&self, cluster: &Cluster) -> anyhow::Result<Option<SocketAddr>> {
        let servers =
            self.names.iter().map(|name| self.server(cluster, name)).collect::<Result<Vec<_>, _>>()?;
        let tm_count = servers.iter().filter(|it| it.tier == Tier::Tm).count();
        let repeated =
            self.names.iter().enumerate().find(|(place, name)| self.names[..*place].contains(name));
        let metrics = self.metrics.map(|it| it.of(servers[0])).transpose()?;
        bail!(BadArguments(match (repeated, self.listen) {
            (Some((_, name)), _) => format!("{name} is named twice"),
            (_, Some(Address::Fixed(address))) if servers.len() > 1 => {
                format!("several servers cannot share a port: give --listen {}", address.ip())
            }
            _ if servers.len() > 1 && self.data.join("identity").exists() => {
                format!(
                    "{} is one server's directory; with several names, give --data its parent",
                    self.data.display()
                )
            }
            _ if self.http.is_some() && tm_count == 0 => {
                format!("{} is a lease manager, and only a transaction manager takes --http", self.names[0])
            }
            _ if self.http.is_some() && tm_count > 1 =>
                "several transaction managers cannot share --http".into(),
            _ if metrics.is_some_and(|it| it.port() == servers[0].port)
                && matches!(self.metrics, Some(Address::Relative(..))) =>
            {
                "--metrics needs a port, as in 127.0.0.1:9100".into()
            }
            _ => return Ok(metrics),
        }))
    }

    pub(super) fn server<'a>(&self, cluster: &'a Cluster, name: &str) -> Result<&'a Server, BadArguments> {
        cluster.server(name).ok_or_else(|| {
            let names = output::list(cluster.servers().iter().map(|server| &server.name), 0);
            BadArguments(format!("{} has no server {name:?}, only {names}", self.config.path().display()))
        })
    }

    pub(super) fn data(&self, name: &str) -> PathBuf {
        self.folder_of(name, &self.data)
    }

    fn folder_of(&self, name: &str, given: &Path) -> PathBuf {
        if self.names.len() > 1 { given.join(name) } else { given.to_owned() }
    }

    /// A name is judged by its spelling, since what it resolves to can change.
    pub(super) fn exposure(&self, own: &Server) -> anyhow::Result<Exposure> {
        let (name, listen) = (&own.name, self.listen.map(|it| it.of(own)).transpose()?);
        let is_loopback = listen.map_or(own.is_local(), |address| address.ip().is_loopback());
        let mut exposure = Exposure::default();
        exposure.listen = listen.map(|address| address.to_string());
        exposure.tls =
            self.tls.as_ref().map(|folder| Tls::load(&self.folder_of(name, folder), name)).transpose()?;
        let own_port = (!is_loopback).then(|| exposure.listen.clone().unwrap_or_else(|| own.address()));
        let http_port =
            self.http.filter(|address| !address.ip().is_loopback()).map(|address| address.to_string());
        if let Some(address) = own_port.or(http_port).filter(|_| exposure.tls.is_none()) {
            let open = format!("{address} is not loopback");
            if !self.insecure {
                bail!(BadArguments(format!(
                    "{open}, so {name} needs mutual TLS: run `control certs` and give --tls DIR. To let anyone who \
                     reaches it read, write and change the cluster, give --insecure"
                )));
            }
            tracing::warn!("{open}, and there is no TLS: anyone who reaches it can do anything");
        }
        Ok(exposure)
    }
}
