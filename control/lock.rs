//! `control lock`: runs a command while it holds a lock, and stops that command if the lock is lost.

use std::ffi::OsString;
use std::io::{self, ErrorKind, IsTerminal};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;
use dadtkv_client::limits::SHORTEST_SESSION_TTL;
use dadtkv_client::{Lock, Options};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tokio::process::{Child, Command};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;

use crate::access::Ttl;
use crate::target::ClientArguments;
use crate::{BadArguments, output, spelling};

const TOKEN_VARIABLE: &str = "DADTKV_LOCK_TOKEN";
/// The exit status after the lock was lost.
const LOCK_LOST: u8 = 4;
/// How long a command has between SIGTERM and SIGKILL, once its lock is lost.
const GRACE: Duration = Duration::from_secs(1);
/// The longest that the exit waits for the cluster to end the session.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Arguments {
    /// The lock's key
    name: String,
    /// How long the lock outlasts this process if it dies or is cut off
    #[arg(long, value_name = "TIME", default_value = "10s", allow_hyphen_values = true)]
    ttl: Ttl,
    /// The command and its arguments. It finds the fencing token in DADTKV_LOCK_TOKEN
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
    #[command(flatten)]
    client: ClientArguments,
    /// Become the command, as a child of this process that dies with it
    #[arg(long, hide = true, value_name = "PID")]
    child_of: Option<i32>,
}

pub(crate) async fn main(
    Arguments { name, ttl: Ttl(ttl), command, client, child_of }: Arguments,
) -> anyhow::Result<ExitCode> {
    if let Some(parent) = child_of {
        return become_command(parent, &command);
    }
    if ttl < SHORTEST_SESSION_TTL {
        return Err(BadArguments(format!(
            "the time to live of a lock must be at least {SHORTEST_SESSION_TTL:?}"
        ))
        .into());
    }
    let (client, mut stops) = (client.connect(Options::default()).await?, Stops::listen()?);
    let session = client.session(ttl).await.context("cannot start a session")?;
    let acquired = tokio::select! {
        lock = session.lock(name.as_str()) => Ok(lock),
        signal = stops.next() => Err(signal),
    };
    let status = match &acquired {
        Ok(Ok(lock)) => run(lock, &command, &mut stops).await,
        Ok(Err(error)) => Err(error.clone().into()),
        Err(signal) => Ok(status_after(signal.as_raw())),
    };
    // The lock and the place in its queue go with the session, which expires if the cluster is out of reach.
    tokio::select! {
        _ = timeout(ttl.min(CLOSE_TIMEOUT), session.close()) => {}
        _ = stops.next() => {}
    }
    status
}

fn status_after(signal: i32) -> ExitCode {
    ExitCode::from(128 + signal as u8)
}

/// The signals that are passed on to the command.
struct Stops([(tokio::signal::unix::Signal, Signal); 3]);

impl Stops {
    fn listen() -> io::Result<Self> {
        let listen = |it: Signal| io::Result::Ok((signal(SignalKind::from_raw(it.as_raw()))?, it));
        Ok(Stops([listen(Signal::INT)?, listen(Signal::TERM)?, listen(Signal::HUP)?]))
    }

    async fn next(&mut self) -> Signal {
        let waits = self
            .0
            .iter_mut()
            .map(|(listener, signal)| Box::pin(async { listener.recv().await.map(|()| *signal) }));
        futures_util::future::select_all(waits).await.0.unwrap_or(Signal::TERM)
    }
}

/// The command's process, and whether it leads a process group. At a terminal it shares this one's, or it could not read there.
struct Job {
    child: Child,
    pid: Pid,
    has_group: bool,
}

impl Job {
    fn start(lock: &Lock, command: &[OsString]) -> anyhow::Result<Self> {
        let (mut builder, has_group) = (Command::new(std::env::current_exe()?), !io::stdin().is_terminal());
        builder.args(["lock", "-", "--child-of", &std::process::id().to_string(), "--"]).args(command);
        if has_group {
            builder.process_group(0);
        }
        let child = builder
            .env(TOKEN_VARIABLE, lock.token().to_string())
            .spawn()
            .context("cannot start the command")?;
        let pid = child.id().and_then(|id| Pid::from_raw(id as i32)).context("the command has no process")?;
        Ok(Job { child, pid, has_group })
    }

    /// The process may have ended just now, so a failure means nothing.
    fn signal(&self, signal: Signal) {
        _ = if self.has_group {
            kill_process_group(self.pid, signal)
        } else {
            kill_process(self.pid, signal)
        };
    }
}

async fn run(lock: &Lock, command: &[OsString], stops: &mut Stops) -> anyhow::Result<ExitCode> {
    let (mut job, mut lost) = (Job::start(lock, command)?, std::pin::pin!(lock.lost()));
    loop {
        tokio::select! {
            biased;
            () = &mut lost => break,
            status = job.child.wait() => {
                let status = status?;
                return Ok(status.signal().map_or_else(|| ExitCode::from(status.code().unwrap_or(1) as u8), status_after));
            }
            // A terminal sends its own Ctrl-C to the whole group.
            signal = stops.next() => if job.has_group || signal != Signal::INT {
                job.signal(signal);
            },
        }
    }
    job.signal(Signal::TERM);
    output::note(format_args!(
        "error: the lock {} is lost, or may be; its command is stopped",
        spelling::key(lock.name())
    ));
    if timeout(GRACE, job.child.wait()).await.is_err() || job.has_group {
        job.signal(Signal::KILL);
    }
    job.child.wait().await?;
    Ok(LOCK_LOST.into())
}

/// Replaces this process with `command`, which is killed if `parent` dies. Returns only if that fails, with a shell's status.
fn become_command(parent: i32, command: &[OsString]) -> anyhow::Result<ExitCode> {
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
    anyhow::ensure!(rustix::process::getppid() == Pid::from_raw(parent), "the holder of the lock has died");
    let error = std::process::Command::new(&command[0]).args(&command[1..]).exec();
    output::note(format_args!("error: cannot run {:?}: {error}", command[0]));
    Ok(ExitCode::from(if error.kind() == ErrorKind::NotFound { 127 } else { 126 }))
}
