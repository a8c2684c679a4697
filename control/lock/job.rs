//! The process of the command that runs under a lock, and the signals that reach it.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{ExitCode, ExitStatus};
use std::time::Duration;

use anyhow::Context;
use dadtkv_client::Version;
use futures_util::future::select_all;
use rustix::process::{Pid, Signal, getpgrp, getppid, kill_process, kill_process_group};
use rustix::termios::tcgetpgrp;
use tokio::process::{Child, Command};
use tokio::signal::unix::{self, SignalKind};
use tokio::time::timeout;

use crate::output;

const TOKEN_VARIABLE: &str = "DADTKV_LOCK_TOKEN";

/// The signals that are passed on to the command.
pub(super) struct Stops(Vec<(unix::Signal, Signal)>);

/// Whether this process was started with `signal` ignored, as under `nohup`. Listening would undo that, also for the command.
fn is_ignored(signal: Signal) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal.as_raw() - 1) & 1 == 1)
}

impl Stops {
    pub(super) fn listen() -> io::Result<Self> {
        let others = [Signal::INT, Signal::HUP, Signal::QUIT, Signal::USR1, Signal::USR2];
        let signals = others.into_iter().filter(|it| !is_ignored(*it)).chain([Signal::TERM]);
        signals
            .map(|it| Ok((unix::signal(SignalKind::from_raw(it.as_raw()))?, it)))
            .collect::<Result<_, _>>()
            .map(Stops)
    }

    pub(super) async fn next(&mut self) -> Signal {
        let waits = self
            .0
            .iter_mut()
            .map(|(listener, signal)| Box::pin(async { listener.recv().await.map(|()| *signal) }));
        select_all(waits).await.0.unwrap_or(Signal::TERM)
    }
}

/// The command's process. It leads a process group, unless there is a terminal, which it could then not read.
pub(super) struct Job {
    child: Child,
    pid: Pid,
    terminal: Option<File>,
}

impl Job {
    pub(super) fn start(token: Version, command: &[OsString]) -> anyhow::Result<Self> {
        // The binary's file may have been replaced during the wait for the lock.
        let own = if cfg!(target_os = "linux") { "/proc/self/exe".into() } else { std::env::current_exe()? };
        let (mut builder, terminal) = (Command::new::<PathBuf>(own), File::open("/dev/tty").ok());
        builder.args(["lock", "-", "--child-of", &std::process::id().to_string(), "--"]).args(command);
        if terminal.is_none() {
            builder.process_group(0);
        }
        let child =
            builder.env(TOKEN_VARIABLE, token.to_string()).spawn().context("cannot start the command")?;
        let pid = child.id().and_then(|id| Pid::from_raw(id as i32)).context("the command has no process")?;
        Ok(Job { child, pid, terminal })
    }

    pub(super) async fn wait(&mut self) -> io::Result<ExitStatus> {
        self.child.wait().await
    }

    /// Sends `signal`, and wakes a command that is stopped. The process may have ended just now, so a failure means nothing.
    pub(super) fn signal(&self, signal: Signal) {
        let send = if self.terminal.is_none() { kill_process_group } else { kill_process };
        _ = send(self.pid, signal).and(send(self.pid, Signal::CONT));
    }

    /// Sends a signal that this process has got, unless the terminal has sent it to the command too.
    pub(super) fn pass_on(&self, signal: Signal) {
        let is_in_foreground =
            self.terminal.as_ref().is_some_and(|terminal| tcgetpgrp(terminal) == Ok(getpgrp()));
        if !(is_in_foreground && [Signal::INT, Signal::QUIT].contains(&signal)) {
            self.signal(signal);
        }
    }

    /// Gives the command `grace` to end, and then kills it and what is left of its group.
    pub(super) async fn kill_after(&mut self, grace: Duration) -> io::Result<()> {
        if timeout(grace, self.wait()).await.is_err() || self.terminal.is_none() {
            self.signal(Signal::KILL);
        }
        self.wait().await.map(drop)
    }
}

/// Replaces this process with `command`, which is killed if `parent` dies. Returns only if that fails, with a shell's status.
pub(super) fn become_command(parent: i32, command: &[OsString]) -> anyhow::Result<ExitCode> {
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
    anyhow::ensure!(getppid() == Pid::from_raw(parent), "the holder of the lock has died");
    let error = std::process::Command::new(&command[0]).args(&command[1..]).exec();
    output::note(format_args!("error: cannot run {:?}: {error}", command[0]));
    Ok(ExitCode::from(if error.kind() == ErrorKind::NotFound { 127 } else { 126 }))
}
