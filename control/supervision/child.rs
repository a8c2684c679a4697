//! The child's end of the pipes. A child never outlives its supervisor, however that one ends.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, LazyLock};

use anyhow::Context;
use dadtkv_core::Event;
use dadtkv_core::tm::CrashPoint;
use dadtkv_history::now_ns;
use dadtkv_report::Fact;
use dadtkv_transport::{Conditions, FaultInjection};
use rustix::process::{Signal, getpid, kill_process};
use tokio::sync::{mpsc, watch};

use super::{Notice, Order};
use crate::{output, stderr};

/// The most events that wait for the pipe. Further ones are only counted, since a server must never wait for
/// whoever watches it.
const QUEUED_EVENTS: usize = 16_384;

/// Sends a notice, and returns once it is in the pipe.
pub(crate) fn tell(notice: &Notice) {
    tell_all([notice]);
}

fn tell_all<'a>(notices: impl IntoIterator<Item = &'a Notice>) {
    let line = |notice| serde_json::to_string(notice).expect("a notice has a JSON form") + "\n";
    // If the supervisor is gone, the end of the orders is about to end this process.
    drop(output::write(String::from_iter(notices.into_iter().map(line)).as_bytes()));
}

/// Sends a fact of this moment.
pub(crate) fn record(fact: Fact) {
    tell(&Notice::Fact(now_ns(), fact));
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
        stderr::flush();
        std::process::exit(1);
    });
    Ok(orders)
}

/// A server's fault injection, which follows the supervisor's orders and passes events on to it.
pub(crate) async fn fault_injection() -> anyhow::Result<FaultInjection> {
    let mut orders = orders()?;
    let (sender, conditions) =
        watch::channel(next_conditions(&mut orders).await.context("no conditions came")?);
    tokio::spawn(async move {
        while let Some(next) = next_conditions(&mut orders).await {
            sender.send_replace(next);
        }
    });
    Ok(FaultInjection { conditions, events: Arc::new(pass_on) })
}

/// A server's notices on their way to the pipe. Those that mark an end go this way too, so that its events come first.
static QUEUE: LazyLock<SyncSender<Notice>> = LazyLock::new(|| {
    let (sender, queue) = sync_channel(QUEUED_EVENTS);
    std::thread::spawn(move || {
        while let Ok(first) = queue.recv() {
            let notices = Vec::from_iter(std::iter::once(first).chain(queue.try_iter().take(QUEUED_EVENTS)));
            tell_all(&notices);
            if let Some(Notice::Reached(..)) = notices.last() {
                let _ = kill_process(getpid(), Signal::KILL);
            }
            if let count @ 1.. = LOST.swap(0, Ordering::Relaxed) {
                record(Fact::Lost(count));
            }
        }
    });
    sender
});
static LOST: AtomicU64 = AtomicU64::new(0);

fn pass_on(event: Event) {
    if QUEUE.try_send(Notice::Fact(now_ns(), Fact::Event(event))).is_err() {
        LOST.fetch_add(1, Ordering::Relaxed);
    }
}

/// The server runs on this thread too, so it does nothing between the notice and the use of the result.
async fn next_conditions(orders: &mut mpsc::Receiver<Order>) -> Option<Conditions> {
    match orders.recv().await? {
        Order::Conditions(conditions) => {
            // This notice must not be lost, and the server must not wait for room.
            tokio::task::spawn_blocking(move || drop(QUEUE.send(Notice::Applied(conditions.slot))));
            Some(conditions)
        }
        Order::Lift(slot) => {
            drop(QUEUE.send(Notice::Lifted));
            Some(Conditions { slot, traced: true, ..Conditions::default() })
        }
        Order::Slot { .. } | Order::Stop => None,
    }
}

/// Stops the server where it is. It dies by SIGKILL once the supervisor has been told that this is the death it
/// asked for.
pub(crate) fn die(point: CrashPoint) -> ! {
    tracing::info!(%point, "dying at a crash point");
    let reached_ns = now_ns();
    stderr::flush();
    drop(QUEUE.send(Notice::Reached(reached_ns, point)));
    loop {
        std::thread::park();
    }
}
