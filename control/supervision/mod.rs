//! How `run` and `up` control the processes that they start.
//!
//! A child is this same binary with a hidden flag. It takes [`Order`]s on standard input and gives
//! [`Notice`]s on standard output, one line of JSON each. Standard error is its log. Faults can be
//! scripted only through that pipe, so nothing on the network can ask a server for one.

pub(crate) mod child;
mod processes;
mod servers;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dadtkv_core::lease::Slot;
use dadtkv_core::tm::CrashPoint;
use dadtkv_report::Fact;
use dadtkv_transport::Conditions;
pub(crate) use processes::{News, Processes};
use serde::{Deserialize, Serialize};
pub(crate) use servers::{FreePorts, Servers, cast, localize};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::script::Progress;

/// The hidden flag.
pub(crate) const FLAG: &str = "supervised";

/// What a supervisor tells a child. Each takes the place of those before it, which a slow child may miss.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Order {
    /// For a server: what holds from now on. A server gets its first before it does anything. It answers with
    /// [`Notice::Applied`].
    Conditions(Conditions),
    /// For a server: no fault holds any more, after this last slot. It answers with [`Notice::Lifted`].
    Lift(Slot),
    /// For a client: this slot has begun, in which a split lies between it and these TMs. The first starts the script.
    /// It answers with [`Notice::Applied`].
    Slot { number: u32, unreachable: Vec<String> },
    /// For a client: finish the transaction in hand, if that is quick, and exit.
    Stop,
}

/// What a child tells its supervisor.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Notice {
    /// Something for the recording, and its time.
    Fact(u64, Fact),
    /// From a server: why it is about to exit.
    Failed(String),
    /// From a TM: it has reached its crash point at this time, and is about to kill itself.
    Reached(u64, CrashPoint),
    /// From a server or a client: its order for this slot is in force.
    Applied(Slot),
    /// From a server: it is about to exit, because it is no longer a member.
    Removed,
    /// From a server: it has taken [`Order::Lift`], so it will reach no crash point. All its events so far came first.
    Lifted,
    /// From a server: it holds its directory and its port. Until then, whatever answers there may belong to
    /// another cluster. From a client: it waits for [`Order::Slot`].
    Ready,
    /// From a client: news of its script.
    Progress(Progress),
}

/// Ctrl-C and SIGTERM.
pub(crate) struct Interrupts {
    interrupt: Signal,
    terminate: Signal,
}

impl Interrupts {
    pub(crate) fn listen() -> io::Result<Self> {
        Ok(Interrupts {
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
        })
    }

    pub(crate) async fn next(&mut self) {
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
        }
    }
}

/// Runs `work` on a thread of its own. The flag that it gets is set by Ctrl-C or SIGTERM.
pub(crate) async fn interruptible<T: Send + 'static>(
    work: impl FnOnce(&AtomicBool) -> T + Send + 'static,
) -> anyhow::Result<T> {
    let (mut interrupts, flag) = (Interrupts::listen()?, Arc::new(AtomicBool::new(false)));
    let is_interrupted = flag.clone();
    tokio::spawn(async move {
        interrupts.next().await;
        flag.store(true, Ordering::Relaxed);
    });
    Ok(tokio::task::spawn_blocking(move || work(&is_interrupted)).await?)
}
