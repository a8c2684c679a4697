//! Three etcd members with default settings, on free loopback ports, and the store that callers see.

use std::fs::File;
use std::ops::Range;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, ensure};
use dadtkv_client::Key;
use dadtkv_load::{Failure, Store};
use tokio::time::timeout;

use crate::etcd_api::{Connection, RequestOp};
use crate::rig::harness::{PATIENCE, Site, eventually};

pub(crate) const MEMBERS: [usize; 3] = [0, 1, 2];

/// How long a caller waits during a failover before it tries again. A call that went to the dead leader is
/// never answered. These are above etcd's usual latency, and spread out, so that some caller is always about
/// to try.
const HASTY_TIMEOUT_MS: Range<u64> = 150..400;

/// The command, with none of the settings that etcd would take from the environment.
fn command() -> Command {
    let mut command = Command::new("etcd");
    for (name, _) in std::env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("ETCD_") && name != "ETCD_UNSUPPORTED_ARCH") {
            command.env_remove(name);
        }
    }
    command.stdin(Stdio::null());
    command
}

pub(crate) fn version() -> anyhow::Result<String> {
    let output = command().arg("--version").output().context(
        "cannot run etcd; install it with `sudo apt-get install etcd-server`, or pass --skip-etcd",
    )?;
    let text = String::from_utf8_lossy(&output.stdout);
    let version = text.lines().find_map(|line| line.strip_prefix("etcd Version: "));
    let complaint = || format!("etcd gives no version: {}", String::from_utf8_lossy(&output.stderr));
    Ok(version.with_context(complaint)?.to_owned())
}

/// Dropping it kills the members.
pub(crate) struct Members {
    children: Vec<Child>,
    /// The site whose folder etcd uses. Its TMs' ports serve etcd's clients, and its LMs' ports serve etcd's peers.
    site: Site,
}

impl Members {
    pub(crate) fn start() -> anyhow::Result<Members> {
        let mut members = Members { children: Vec::new(), site: Site::new(MEMBERS.len(), MEMBERS.len()) };
        let peer_urls = MEMBERS.map(|member| members.site.url(&format!("LM{}", member + 1)));
        let cluster = MEMBERS.map(|member| format!("etcd{member}={}", peer_urls[member])).join(",");
        for member in MEMBERS {
            let (name, url, peer_url) = (format!("etcd{member}"), members.url(member), &peer_urls[member]);
            let log = File::create(members.site.path(&format!("{name}.log")))?;
            let child = command()
                .args(["--name", &name, "--initial-cluster", &cluster])
                .args(["--listen-client-urls", &url, "--advertise-client-urls", &url])
                .args(["--listen-peer-urls", peer_url, "--initial-advertise-peer-urls", peer_url])
                .arg("--data-dir")
                .arg(members.site.path(&name))
                .stdout(log.try_clone()?)
                .stderr(log)
                .spawn();
            members.children.push(child.context("cannot start etcd")?);
        }
        Ok(members)
    }

    fn url(&self, member: usize) -> String {
        self.site.url(&format!("TM{}", member + 1))
    }

    /// Waits for every member to serve, and for one to lead.
    pub(crate) async fn leader(&self) -> usize {
        let look = async || {
            let mut leader = None;
            for member in MEMBERS {
                let is_leader = Connection::new(self.url(member)).ok()?.is_leader().await.ok()?;
                leader = leader.or(is_leader.then_some(member));
            }
            leader
        };
        eventually("etcd to elect a leader", async || timeout(PATIENCE, look()).await.ok()?).await
    }

    /// Opens `count` connections, to each of `members` in turn.
    pub(crate) fn connect(&self, members: &[usize], count: usize) -> anyhow::Result<Vec<Etcd>> {
        let connect =
            |member: &usize| Ok(Etcd { connection: Connection::new(self.url(*member))?, is_hasty: false });
        members.iter().cycle().take(count).map(connect).collect()
    }

    /// Sends SIGKILL, and does not wait.
    pub(crate) fn kill(&mut self, member: usize) {
        self.children[member].kill().expect("a child can be killed");
    }

    pub(crate) fn ensure_none_died(&mut self) -> anyhow::Result<()> {
        for child in &mut self.children {
            ensure!(child.try_wait()?.is_none(), "a member of etcd has died");
        }
        Ok(())
    }
}

impl Drop for Members {
    fn drop(&mut self) {
        for child in &mut self.children {
            drop(child.kill());
            drop(child.wait());
        }
    }
}

/// One connection. Each call is one `Txn`, whose reads are linearizable. An integer is eight bytes.
#[derive(Clone)]
pub(crate) struct Etcd {
    connection: Connection,
    is_hasty: bool,
}

fn get(key: &Key) -> RequestOp {
    RequestOp::get(key.as_str())
}

fn put(key: &Key, value: Option<i64>) -> RequestOp {
    match value {
        Some(value) => RequestOp::put(key.as_str(), &value.to_be_bytes()),
        None => RequestOp::delete(key.as_str()),
    }
}

impl Etcd {
    /// Makes its callers give a transaction up soon.
    pub(crate) fn hasty(self) -> Etcd {
        Etcd { is_hasty: true, ..self }
    }

    async fn commit(
        &mut self,
        operations: Vec<RequestOp>,
        limit: Duration,
    ) -> Result<Vec<Option<i64>>, Failure> {
        let response = timeout(limit, self.connection.txn(operations)).await;
        let response = response.map_err(|_| Failure::Unknown("etcd does not answer".to_owned()))?;
        let reads = response.map_err(|error| Failure::Unknown(error.to_string()))?;
        Ok(reads.map(|read| Some(i64::from_be_bytes(read?.try_into().ok()?))).collect())
    }
}

impl Store for Etcd {
    /// The default of etcd's `--max-txn-ops`.
    const BATCH_KEYS: usize = 128;

    async fn transact(&mut self, keys: [&Key; 2], value: Option<i64>) -> Result<[Option<i64>; 2], Failure> {
        let mut operations = Vec::with_capacity(4);
        operations.extend(keys.map(get));
        if value.is_some() {
            operations.extend(keys.map(|key| put(key, value)));
        }
        let limit = match self.is_hasty {
            true => Duration::from_millis(rand::random_range(HASTY_TIMEOUT_MS)),
            false => PATIENCE,
        };
        let reads = self.commit(operations, limit).await?;
        Ok([0, 1].map(|place| reads.get(place).copied().flatten()))
    }

    async fn put_all(&mut self, keys: &[Key], value: Option<i64>) -> Result<(), Failure> {
        self.commit(keys.iter().map(|key| put(key, value)).collect(), PATIENCE).await.map(drop)
    }

    async fn get_all(&mut self, keys: &[Key]) -> Result<Vec<Option<i64>>, Failure> {
        self.commit(keys.iter().map(get).collect(), PATIENCE).await
    }
}
