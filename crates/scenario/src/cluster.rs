//! The servers of a configuration, and how they are moved onto one machine.

use std::collections::{BTreeMap, HashSet};
use std::net::IpAddr;
use std::path::Path;
use std::{fmt, io};

use serde::Serialize;

use crate::configuration::{Configuration, Scope};
use crate::problem::{Findings, Problems};
use crate::{limits, lines};

const LOOPBACK: &str = "127.0.0.1";

/// What kind of server one is. It displays and serializes as `TM` or `LM`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Tier {
    /// Transaction managers.
    Tm,
    /// Lease managers.
    Lm,
}

impl Tier {
    /// The tier's letter in a `P` line.
    pub(crate) fn letter(self) -> char {
        match self {
            Tier::Tm => 'T',
            Tier::Lm => 'L',
        }
    }
}

impl fmt::Display for Tier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}M", self.letter())
    }
}

/// A server. It displays as its `P` line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    /// The server's name, which is safe as the name of a file.
    pub name: String,
    /// The server's tier.
    pub tier: Tier,
    /// A host name in lower case, an IPv4 address, or an IPv6 address in square brackets.
    pub host: String,
    /// The server's port, which is not 0.
    pub port: u16,
    /// The partition of a TM, if the configuration has `G` lines.
    pub partition: Option<String>,
}

impl Server {
    /// `host:port`.
    pub fn address(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }

    /// `http://host:port`.
    pub fn url(&self) -> String {
        format!("http://{}", self.address())
    }

    fn has_loopback_address(&self) -> bool {
        self.host.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback())
    }

    /// Whether the server's host is `localhost` or a loopback address. No name is looked up.
    pub fn is_local(&self) -> bool {
        self.host == "localhost" || self.has_loopback_address()
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "P {} {} {}", self.name, self.tier.letter(), self.url())
    }
}

/// At least one server of each tier, with distinct names and addresses.
///
/// It displays as `P` and `G` lines that [`Cluster::load`] reads back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster {
    pub(crate) servers: Vec<Server>,
}

impl Cluster {
    /// Reads the servers of a configuration. Its slots are skipped, and its scripts are not looked for.
    pub fn load(config: &Path) -> Result<Cluster, Problems> {
        let lines = lines::read_file(config)?;
        let mut findings = Findings::new(config);
        let configuration = Configuration::read(&lines, Scope::Processes, &mut findings);
        findings.finish()?;
        Ok(configuration.processes.into_cluster())
    }

    /// TM1 to TM3 on ports 10001 to 10003 of 127.0.0.1, and LM1 to LM3 on 10011 to 10013.
    pub fn demo() -> Cluster {
        let three = |(tier, base): (Tier, u16)| {
            (1..=3).map(move |n| Server {
                name: format!("{tier}{n}"),
                tier,
                host: LOOPBACK.into(),
                port: base + n,
                partition: None,
            })
        };
        Cluster { servers: [(Tier::Tm, 10000), (Tier::Lm, 10010)].into_iter().flat_map(three).collect() }
    }

    /// The servers, in the order of their `P` lines.
    pub fn servers(&self) -> &[Server] {
        &self.servers
    }

    /// The servers of one tier, in the order of their `P` lines.
    pub fn tier(&self, tier: Tier) -> impl Iterator<Item = &Server> + Clone {
        self.servers.iter().filter(move |server| server.tier == tier)
    }

    /// The TMs of each partition. With no `G` lines there is one, which has no name.
    pub fn partitions(&self) -> BTreeMap<Option<&str>, Vec<&Server>> {
        let mut partitions = BTreeMap::<_, Vec<_>>::new();
        self.tier(Tier::Tm).for_each(|tm| partitions.entry(tm.partition.as_deref()).or_default().push(tm));
        partitions
    }

    /// The server of exactly this name.
    pub fn server(&self, name: &str) -> Option<&Server> {
        self.servers.iter().find(|server| server.name == name)
    }

    /// Puts every server on this machine, with no name looked up.
    ///
    /// Each host but a loopback address becomes 127.0.0.1, and ports that then collide are replaced from
    /// `free_port`. Returns one notice for the user, unless only `localhost` was respelled. After an error
    /// the cluster is unchanged.
    pub fn localize(&mut self, mut free_port: impl FnMut() -> io::Result<u16>) -> io::Result<Option<String>> {
        let Relocation { mut servers, colliding, notice } = self.relocation();
        for index in colliding {
            servers[index].port = unused_port(&servers, &mut free_port)?;
        }
        self.servers = servers;
        Ok(notice)
    }

    /// Puts every server at 127.0.0.1, on a port from `free_port`. After an error the cluster is unchanged.
    pub fn move_to_free_ports(&mut self, mut free_port: impl FnMut() -> io::Result<u16>) -> io::Result<()> {
        let moved =
            |server: &Server| Ok(Server { host: LOOPBACK.into(), port: free_port()?, ..server.clone() });
        self.servers = self.servers.iter().map(moved).collect::<io::Result<_>>()?;
        Ok(())
    }

    /// All of [`Cluster::localize`] that needs no port to be bound.
    pub(crate) fn relocation(&self) -> Relocation {
        let mut servers = self.servers.clone();
        for server in servers.iter_mut().filter(|server| !server.has_loopback_address()) {
            server.host = LOOPBACK.into();
        }

        // A server that was written as local keeps its port, since that is where clients will look for it.
        let (local, moved): (Vec<_>, Vec<_>) =
            (0..servers.len()).partition(|&at| self.servers[at].is_local());
        let mut taken = HashSet::new();
        let colliding: Vec<_> =
            local.iter().chain(&moved).copied().filter(|&at| !taken.insert(servers[at].address())).collect();

        let names = |indexes: &[usize]| {
            indexes.iter().map(|&at| servers[at].name.as_str()).collect::<Vec<_>>().join(", ")
        };
        let mut changes = Vec::new();
        if !moved.is_empty() {
            changes.push(format!("{LOOPBACK} replaces the host of {}", names(&moved)));
        }
        if !colliding.is_empty() {
            changes.push(format!("a free port replaces the colliding port of {}", names(&colliding)));
        }
        let notice = (!changes.is_empty())
            .then(|| format!("everything runs on this machine: {}", changes.join(", and ")));
        Relocation { servers, colliding, notice }
    }
}

impl fmt::Display for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.servers.iter().try_for_each(|server| writeln!(f, "{server}"))?;
        for (name, tms) in self.partitions().into_iter().filter_map(|(name, tms)| Some((name?, tms))) {
            writeln!(f, "G {name} {}", Vec::from_iter(tms.iter().map(|tm| tm.name.as_str())).join(" "))?;
        }
        Ok(())
    }
}

/// The servers on loopback, still with the ports that they were written with.
pub(crate) struct Relocation {
    pub(crate) servers: Vec<Server>,
    /// The indexes of the servers that need another port.
    colliding: Vec<usize>,
    pub(crate) notice: Option<String>,
}

/// No server has bound its port yet, so the system may well offer one of theirs as free.
fn unused_port(servers: &[Server], free_port: &mut impl FnMut() -> io::Result<u16>) -> io::Result<u16> {
    for _ in 0..limits::PORT_ATTEMPTS {
        let port = free_port()?;
        if servers.iter().all(|server| server.port != port) {
            return Ok(port);
        }
    }
    Err(io::Error::new(io::ErrorKind::AddrInUse, "every free port offered already belongs to a server"))
}
