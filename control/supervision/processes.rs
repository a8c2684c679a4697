//! The supervisor's end of the pipes: it starts children, hears from them, freezes and kills them.
//!
//! Giving an order never waits for the child, which may be frozen.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::File;
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::sync::Arc;

use anyhow::Context;
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::sync::{mpsc, watch};

use super::{Notice, Order};

/// The most notices that wait for the supervisor. Past it the pipes fill, and clients wait.
const QUEUED_NOTICES: usize = 1024;

/// Something that a child did.
#[expect(clippy::large_enum_variant, reason = "nearly all news is of the large kind")]
pub(crate) enum News {
    Notice(Notice),
    /// The child exited without being killed from here. All its notices came first.
    Exited(ExitStatus),
}

struct Process {
    child: Child,
    /// The latest order, as a line.
    orders: watch::Sender<String>,
    is_frozen: bool,
    /// Tells this start of a name from earlier ones, whose last notices may still be on their way.
    serial: u64,
    /// Whether the child's pipe has ended, which means that it has exited or is about to.
    is_silent: bool,
}

/// A notice, or the end of a child's pipe.
type Heard = (Arc<str>, u64, Option<Notice>);

pub(crate) struct Processes {
    running: BTreeMap<Arc<str>, Process>,
    started: u64,
    logs: PathBuf,
    sender: mpsc::Sender<Heard>,
    heard: mpsc::Receiver<Heard>,
}

impl Processes {
    /// The children's logs go in the folder `logs`.
    pub(crate) fn new(logs: PathBuf) -> Self {
        let (sender, heard) = mpsc::channel(QUEUED_NOTICES);
        Processes { running: BTreeMap::new(), started: 0, logs, sender, heard }
    }

    pub(crate) fn log_path(&self, name: &str) -> PathBuf {
        self.logs.join(format!("{name}.log"))
    }

    pub(crate) fn is_running(&self, name: &str) -> bool {
        self.running.contains_key(name)
    }

    pub(crate) fn pid(&self, name: &str) -> Option<u32> {
        self.running.get(name)?.child.id()
    }

    pub(crate) fn start(&mut self, name: &str, arguments: Vec<OsString>) -> anyhow::Result<()> {
        let path = self.log_path(name);
        let log = File::options().create(true).append(true).open(&path);
        let mut child = Command::new(std::env::current_exe().context("cannot find this program's own file")?)
            .args(arguments)
            // These servers are on loopback, and have no certificates.
            .env_remove(crate::target::TLS_VARIABLE)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(log.with_context(|| format!("cannot write {}", path.display()))?)
            // Ctrl-C goes to a whole group, and must reach the supervisor alone.
            .process_group(0)
            .kill_on_drop(true)
            .spawn()
            .with_context(|| format!("cannot start {name}"))?;
        let (input, notices) = child.stdin.take().zip(child.stdout.take()).expect("both are pipes");
        let (orders, latest) = watch::channel(String::new());
        tokio::spawn(dictate(latest, input));
        self.started += 1;
        let name = Arc::<str>::from(name);
        tokio::spawn(listen(name.clone(), self.started, notices, self.sender.clone()));
        self.running.insert(
            name,
            Process { child, orders, is_frozen: false, serial: self.started, is_silent: false },
        );
        Ok(())
    }

    /// Gives an order to `name`, if it runs.
    pub(crate) fn order(&self, name: &str, order: &Order) {
        if let Some(process) = self.running.get(name) {
            process
                .orders
                .send_replace(serde_json::to_string(order).expect("an order has a JSON form") + "\n");
        }
    }

    /// Freezes `name` with SIGSTOP or resumes it, if it runs. Returns whether that is a change.
    pub(crate) fn set_frozen(&mut self, name: &str, is_frozen: bool) -> bool {
        let Some(process) = self.running.get_mut(name).filter(|it| it.is_frozen != is_frozen) else {
            return false;
        };
        process.is_frozen = is_frozen;
        if let Some(pid) = process.child.id().and_then(|id| Pid::from_raw(id as i32)) {
            // This fails only if the child has died, which is reported as news.
            let _ = kill_process(pid, if is_frozen { Signal::STOP } else { Signal::CONT });
        }
        true
    }

    /// Kills `name` with SIGKILL, and returns once it is gone.
    pub(crate) async fn kill(&mut self, name: &str) {
        if let Some(mut process) = self.running.remove(name) {
            // This fails only if the child is gone already.
            drop(process.child.kill().await);
        }
    }

    pub(crate) async fn kill_all(&mut self) {
        self.running.values_mut().for_each(|process| drop(process.child.start_kill()));
        while let Some((_, mut process)) = self.running.pop_first() {
            drop(process.child.wait().await);
        }
    }

    /// The next thing that a child does. Dropping the future loses nothing.
    pub(crate) async fn news(&mut self) -> (Arc<str>, News) {
        loop {
            if let Some((name, process)) = self.running.iter_mut().find(|(_, process)| process.is_silent) {
                let (name, status) = (name.clone(), process.child.wait().await.unwrap_or_default());
                self.running.remove(&name);
                return (name, News::Exited(status));
            }
            match self.heard.recv().await.expect("a sender is kept here") {
                // That start is dead already, and this would be the death of the next.
                (name, serial, Some(Notice::Reached(..)))
                    if self.running.get(&name).is_some_and(|it| it.serial != serial) => {}
                (name, _, Some(notice)) => return (name, News::Notice(notice)),
                (name, serial, None) => {
                    if let Some(process) = self.running.get_mut(&name).filter(|it| it.serial == serial) {
                        process.is_silent = true;
                    }
                }
            }
        }
    }
}

async fn dictate(mut orders: watch::Receiver<String>, mut input: ChildStdin) {
    while orders.changed().await.is_ok() {
        let line = orders.borrow_and_update().clone();
        // This fails only if the child has died, which is reported as news.
        drop(input.write_all(line.as_bytes()).await);
    }
}

async fn listen(name: Arc<str>, serial: u64, notices: ChildStdout, sender: mpsc::Sender<Heard>) {
    let mut lines = BufReader::new(notices).lines();
    while let Ok(Some(line)) = lines.next_line().await {
        // A child that is killed may leave half a line.
        if let Ok(notice) = serde_json::from_str(&line) {
            drop(sender.send((name.clone(), serial, Some(notice))).await);
        }
    }
    drop(sender.send((name, serial, None)).await);
}
