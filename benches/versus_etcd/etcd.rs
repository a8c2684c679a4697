//! Three etcd members with default settings, on free loopback ports.

use std::fs::File;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, ensure};
use tokio::time::timeout;

use crate::etcd_api::Connection;
use crate::etcd_store::Etcd;
use crate::rig::harness::{PATIENCE, Site, eventually};

pub(crate) const MEMBERS: [usize; 3] = [0, 1, 2];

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

    pub(crate) fn port(&self, member: usize) -> u16 {
        self.site.port(&format!("TM{}", member + 1))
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
        let connect = |member: &usize| Ok(Etcd::new(Connection::new(self.url(*member))?));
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
