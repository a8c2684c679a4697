//! A cluster of `control node` processes, each of which can be killed, frozen and started again.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};

use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::port::Port;
use super::{Finished, Http, Process, Site, current_binary, until};

pub(crate) struct Cluster {
    /// This field is declared before the site, so that the processes are gone when its folder and ports are let
    /// go.
    running: BTreeMap<String, Process>,
    site: Site,
    node_options: String,
    /// Where servers give their metrics, if they do.
    metrics_ports: BTreeMap<String, Port>,
    /// Where TMs serve HTTP, if they do.
    http_ports: BTreeMap<String, Port>,
    /// The servers that were given a binary of their own. The others run the current one.
    binaries: BTreeMap<String, PathBuf>,
}

impl Deref for Cluster {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

impl DerefMut for Cluster {
    fn deref_mut(&mut self) -> &mut Site {
        &mut self.site
    }
}

impl Cluster {
    /// A cluster of which no server has been started.
    pub(crate) fn new(tm_count: usize, lm_count: usize, node_options: &str) -> Cluster {
        Cluster::at(Site::new(tm_count, lm_count), node_options)
    }

    /// A cluster of the servers of `site`, of which none has been started.
    pub(crate) fn at(site: Site, node_options: &str) -> Cluster {
        let node_options = node_options.to_owned();
        Cluster {
            running: BTreeMap::new(),
            site,
            node_options,
            metrics_ports: BTreeMap::new(),
            http_ports: BTreeMap::new(),
            binaries: BTreeMap::new(),
        }
    }

    /// Has every server give its [metrics](Self::metric).
    pub(crate) fn with_metrics(mut self) -> Cluster {
        self.metrics_ports = self.names().into_iter().map(|name| (name, Port::claim())).collect();
        self
    }

    /// Has every TM serve [HTTP](Self::http).
    pub(crate) fn with_http(mut self) -> Cluster {
        self.http_ports = self.tms().into_iter().map(|name| (name, Port::claim())).collect();
        self
    }

    pub(crate) fn http_port(&self, tm: &str) -> u16 {
        self.http_ports[tm].number
    }

    pub(crate) fn http(&self, tm: &str) -> Http {
        Http::new(self.http_port(tm))
    }

    /// Has every server that is listed now run `binary`, which is another build of `control`.
    pub(crate) fn with_binary(mut self, binary: &Path) -> Cluster {
        self.names().iter().for_each(|name| self.set_binary(name, binary));
        self
    }

    /// Has a server run `binary` from its next start on.
    pub(crate) fn set_binary(&mut self, name: &str, binary: &Path) {
        self.binaries.insert(name.to_owned(), binary.to_owned());
    }

    /// Starts every server, and returns once they are ready.
    pub(crate) async fn started(mut self) -> Cluster {
        self.revive_all().await;
        self
    }

    pub(crate) fn metrics_port(&self, name: &str) -> u16 {
        self.metrics_ports[name].number
    }

    /// A server's response to a request for its metrics.
    pub(crate) async fn metrics_page(&self, name: &str) -> String {
        metrics_page(self.metrics_port(name)).await
    }

    /// A series of a server's metrics, which counts as 0 until it has a sample.
    pub(crate) async fn metric(&self, name: &str, series: &str) -> f64 {
        let page = self.metrics_page(name).await;
        page.lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
            .unwrap_or(0.0)
    }

    /// Returns once every server is ready.
    pub(crate) async fn found(tm_count: usize, lm_count: usize) -> Cluster {
        Cluster::found_with(tm_count, lm_count, "").await
    }

    /// Every start of a server gets `node_options` on its command line.
    pub(crate) async fn found_with(tm_count: usize, lm_count: usize, node_options: &str) -> Cluster {
        Cluster::new(tm_count, lm_count, node_options).started().await
    }

    /// Starts a server on its directory, `data/NAME`, and does not wait for it.
    pub(crate) fn revive(&mut self, name: &str) {
        self.revive_under("", name);
    }

    /// Like [`revive`](Self::revive), through a command that replaces itself with the server.
    pub(crate) fn revive_under(&mut self, wrapper: &str, name: &str) {
        let metrics = self.metrics_ports.get(name).map(|port| format!("--metrics 127.0.0.1:{}", port.number));
        let tls = self.tls.as_ref().map(|_| format!("--tls certs/{name}"));
        let http = self.http_ports.get(name).map(|port| format!("--http 127.0.0.1:{}", port.number));
        let options =
            [Some(self.node_options.clone()), metrics, tls, http].map(Option::unwrap_or_default).join(" ");
        let binary = self.binaries.get(name).map_or(current_binary(), PathBuf::as_path);
        let process =
            self.start_as(name, wrapper, binary, &format!("node {name} --data data/{name} {options}"));
        assert!(self.running.insert(name.to_owned(), process).is_none(), "{name} was running");
    }

    /// Starts the servers that are down, and returns once every server has been ready.
    pub(crate) async fn revive_all(&mut self) {
        for name in self.names() {
            if !self.running.contains_key(&name) {
                self.revive(&name);
            }
        }
        for name in self.names() {
            until(&format!("{name} to be ready"), async || {
                self.assert_none_died();
                self.status(&name).await.is_some_and(|status| status.ready)
            })
            .await;
        }
    }

    /// Takes a server's process out of the cluster's care. It must not have died unasked.
    pub(crate) fn take(&mut self, name: &str) -> Process {
        let mut process = self.running.remove(name).expect("the server runs");
        process.assert_running();
        process
    }

    /// Sends SIGKILL, and returns once the process is gone.
    pub(crate) fn kill(&mut self, name: &str) {
        drop(self.take(name));
    }

    /// Stops a server as an operator would.
    pub(crate) async fn stop(&mut self, name: &str) {
        let process = self.take(name);
        process.signal(Signal::TERM);
        process.finish().await.exits(0);
    }

    pub(crate) fn signal(&self, name: &str, signal: Signal) {
        self.running[name].signal(signal);
    }

    /// Kills a server, and deletes its directory.
    pub(crate) fn wipe(&mut self, name: &str) {
        self.kill(name);
        std::fs::remove_dir_all(self.path(&format!("data/{name}"))).unwrap();
    }

    /// Takes the process of a server that is to end by itself, and waits for that.
    pub(crate) async fn ending(&mut self, name: &str) -> Finished {
        self.running.remove(name).expect("the server was started").finish().await
    }

    /// Waits until a server that runs has logged `text`.
    pub(crate) async fn logs(&mut self, name: &str, text: &str) {
        self.running.get_mut(name).expect("the server runs").says(text).await;
    }

    /// Sends SIGKILL to every server before it waits for any.
    pub(crate) fn kill_all(&mut self) {
        self.assert_none_died();
        self.running.values().for_each(|process| process.signal(Signal::KILL));
        self.running.clear();
    }

    #[track_caller]
    pub(crate) fn assert_none_died(&mut self) {
        self.running.values_mut().for_each(Process::assert_running);
    }

    pub(crate) fn freeze(&self, name: &str) {
        self.running[name].signal(Signal::STOP);
    }

    pub(crate) fn thaw(&self, name: &str) {
        self.running[name].signal(Signal::CONT);
    }

    #[cfg(target_os = "linux")]
    pub(crate) fn peak_memory_bytes(&self, name: &str) -> usize {
        self.running[name].peak_memory_bytes()
    }

    #[cfg(target_os = "linux")]
    pub(crate) fn cpu_ticks(&self, name: &str) -> u64 {
        self.running[name].cpu_ticks()
    }

    /// What the server has logged, over all its starts.
    pub(crate) fn log(&self, name: &str) -> String {
        self.read(&format!("{name}.err"))
    }
}

pub(crate) async fn metrics_page(port: u16) -> String {
    let mut socket = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await.unwrap();
    let mut page = String::new();
    socket.read_to_string(&mut page).await.unwrap();
    page
}
