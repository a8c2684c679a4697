//! `control lock`: runs a command while it holds a lock, and stops that command if the lock is lost.

mod job;

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, IsTerminal};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitCode;
use std::time::Duration;

use dadtkv_client::limits::SHORTEST_SESSION_TTL;
use dadtkv_client::{Error, Lock, Options, Session};
use futures_util::future::OptionFuture;
use rustix::process::Signal;
use tokio::time::{sleep, timeout};

use self::job::{Job, Stops, become_command};
use crate::access::Ttl;
use crate::target::ClientArguments;
use crate::{BAD_INPUT, BadArguments, output, spelling};

/// The exit status after the lock was lost.
const LOCK_LOST: u8 = 4;
/// The exit status if the command has not run for want of the lock.
const NOT_ACQUIRED: u8 = 5;
/// How long a wait goes without a word at a terminal.
const SILENT_WAIT: Duration = Duration::from_secs(1);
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
    /// Give up if the lock is not free within this time
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    wait: Option<Ttl>,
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
    Arguments { name, ttl: Ttl(ttl), wait, command, client, child_of }: Arguments,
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
    let mut session = None;
    let acquire = async {
        let lock = session.insert(client.session(ttl).await?).lock(name.as_str());
        let announce = async {
            sleep(SILENT_WAIT).await;
            if io::stderr().is_terminal() {
                output::note(format_args!("waiting for the lock {}", spelling::key(&name.as_str().into())));
            }
            std::future::pending().await
        };
        tokio::select! { lock = lock => lock, never = announce => never }
    };
    let acquired = tokio::select! {
        lock = timeout(wait.map_or(Duration::MAX, |Ttl(wait)| wait), acquire) => match lock {
            Ok(Ok(lock)) => Ok(lock),
            Ok(Err(error @ Error::TooLarge(_))) => Err(complain(BAD_INPUT, format!("the lock's name is too long: {error}"))),
            Ok(Err(error)) => Err(complain(NOT_ACQUIRED, error)),
            Err(_) => Err(complain(NOT_ACQUIRED, "the lock was not free in time")),
        },
        signal = stops.next() => Err(status_after(signal.as_raw())),
    };
    let status = match &acquired {
        Ok(lock) => run(lock, &command, &mut stops).await,
        Err(status) => Ok(*status),
    };
    // If the cluster is out of reach, the lock and the place in its queue go when the session expires.
    let leave = async {
        if let Ok(lock) = acquired {
            lock.release().await?;
        }
        OptionFuture::from(session.as_ref().map(Session::close)).await.transpose()
    };
    tokio::select! {
        _ = timeout(ttl.min(CLOSE_TIMEOUT), leave) => {}
        _ = stops.next() => {}
    }
    status
}

fn complain(status: u8, cause: impl Display) -> ExitCode {
    output::note(format_args!("error: {cause}"));
    status.into()
}

fn status_after(signal: i32) -> ExitCode {
    ExitCode::from(128 + signal as u8)
}

async fn run(lock: &Lock, command: &[OsString], stops: &mut Stops) -> anyhow::Result<ExitCode> {
    let (mut job, mut lost) = (Job::start(lock.token(), command)?, std::pin::pin!(lock.lost()));
    loop {
        tokio::select! {
            biased;
            () = &mut lost => break,
            status = job.wait() => {
                let status = status?;
                return Ok(status.signal().map_or_else(|| ExitCode::from(status.code().unwrap_or(1) as u8), status_after));
            }
            signal = stops.next() => job.pass_on(signal),
        }
    }
    job.signal(Signal::TERM);
    output::note(format_args!(
        "error: the lock {} is lost, or may be; its command is stopped",
        spelling::key(lock.name())
    ));
    job.kill_after(GRACE).await?;
    Ok(LOCK_LOST.into())
}
