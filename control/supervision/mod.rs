//! How `run` and `up` control the processes that they start.
//!
//! A child is this same binary with a hidden flag. It takes [`Order`]s on standard input and gives
//! [`Notice`]s on standard output, one line of JSON each. Standard error is its log. Faults can be
//! scripted only through that pipe, so nothing on the network can ask a server for one.

pub(crate) mod child;
mod processes;
mod servers;

use std::io;

use dadtkv_core::lease::Slot;
use dadtkv_core::tm::CrashPoint;
use dadtkv_history::Record;
use dadtkv_report::Fact;
use dadtkv_transport::Conditions;
pub(crate) use processes::{News, Processes};
use serde::{Deserialize, Serialize};
pub(crate) use servers::{Servers, cast, localize};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// The hidden flag.
pub(crate) const FLAG: &str = "supervised";

/// What a supervisor tells a child. Each takes the place of those before it, which a slow child may miss.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Order {
    /// For a server: what holds from now on. A server gets its first before it does anything.
    Conditions(Conditions),
    /// For a server: no fault holds any more, after this last slot. It answers with [`Notice::Lifted`].
    Lift(Slot),
    /// For a client: start the script.
    Go,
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
    /// From a server: it has taken [`Order::Lift`], so it will reach no crash point. All its events so far came first.
    Lifted,
    /// From a server: it holds its directory and its port. Until then, whatever answers there may belong to
    /// another cluster. From a client: it waits for [`Order::Go`].
    Ready,
    /// From a client: a line of the history.
    Record(Record),
    /// From a client: what its script's `S` found.
    Status(String),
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
