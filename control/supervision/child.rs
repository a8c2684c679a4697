//! The child's end of the pipes. A child never outlives its supervisor, however that one ends.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::sync_channel;

use anyhow::Context;
use dadtkv_core::tm::CrashPoint;
use dadtkv_transport::{Conditions, Stage};
use rustix::process::{Signal, getpid, kill_process};
use tokio::sync::{mpsc, watch};

use super::{Notice, Order};
use crate::output;

/// The most events that wait for the pipe. Further ones are dropped, since a server must never wait for
/// whoever watches it.
const QUEUED_EVENTS: usize = 4096;

/// Sends a notice, and returns once it is in the pipe.
pub(crate) fn tell(notice: &Notice) {
    // If the supervisor is gone, the end of the orders is about to end this process.
    drop(output::print(serde_json::to_string(notice).expect("a notice has a JSON form")));
}

/// Starts to read orders. The process exits when they end.
pub(crate) fn orders() -> io::Result<mpsc::Receiver<Order>> {
    // The end of the pipe is enough for a process that runs. This is for one that is frozen.
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
    let (sender, orders) = mpsc::channel(16);
    std::thread::spawn(move || {
        for order in io::stdin().lines().map_while(|line| serde_json::from_str(&line.ok()?).ok()) {
            drop(sender.blocking_send(order));
        }
        std::process::exit(1);
    });
    Ok(orders)
}

/// A server's stage, which follows the supervisor's orders and passes events on to it.
pub(crate) async fn stage() -> anyhow::Result<Stage> {
    let mut orders = orders()?;
    let (sender, conditions) =
        watch::channel(next_conditions(&mut orders).await.context("no conditions came")?);
    tokio::spawn(async move {
        while let Some(next) = next_conditions(&mut orders).await {
            sender.send_replace(next);
        }
    });
    let (events, queue) = sync_channel(QUEUED_EVENTS);
    std::thread::spawn(move || queue.into_iter().for_each(|event| tell(&Notice::Event(event))));
    Ok(Stage { conditions, events: Arc::new(move |event| drop(events.try_send(event))) })
}

/// The server runs on this thread too, so it does nothing between the notice and the use of the result.
async fn next_conditions(orders: &mut mpsc::Receiver<Order>) -> Option<Conditions> {
    match orders.recv().await? {
        Order::Conditions(conditions) => Some(conditions),
        Order::Lift(slot) => {
            tell(&Notice::Lifted);
            Some(Conditions { slot, ..Conditions::default() })
        }
        Order::Go | Order::Stop => None,
    }
}

/// Tells the supervisor that this is the death that it asked for, and dies by SIGKILL.
pub(crate) fn die(point: CrashPoint) -> ! {
    tracing::info!(%point, "dying at a crash point");
    tell(&Notice::Reached(point));
    let _ = kill_process(getpid(), Signal::KILL);
    std::process::abort()
}
