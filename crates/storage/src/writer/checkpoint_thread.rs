//! The thread that writes checkpoints, in the order that they began. It ends at its first failure.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::JoinHandle;

use super::{Chunks, Command, Running, spawn};
use crate::{Checkpoint, Error};

struct Job {
    checkpoint: Checkpoint,
    chunks: Chunks,
    running: Running,
    committed: Sender<()>,
}

pub(super) struct CheckpointThread {
    jobs: Sender<Job>,
    is_abandoned: Arc<AtomicBool>,
    thread: JoinHandle<Result<(), Error>>,
}

impl CheckpointThread {
    /// Starts the thread. If it fails it sends a stop to `log`, which may be idle.
    pub(super) fn start(log: Sender<Command>) -> Self {
        let (jobs, queue) = mpsc::channel();
        let is_abandoned = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&is_abandoned);
        let thread = spawn("checkpoint", move || {
            let result = panic::catch_unwind(AssertUnwindSafe(|| serve(queue, &flag)));
            result.unwrap_or(Err(Error::CheckpointPanicked)).inspect_err(|_| drop(log.send(Command::Stop)))
        });
        Self { jobs, is_abandoned, thread }
    }

    /// Queues a checkpoint. The receiver gets a message when it is durable, or closes if it never will be.
    pub(super) fn submit(&self, checkpoint: Checkpoint, chunks: Chunks, running: Running) -> Receiver<()> {
        let (committed, receiver) = mpsc::channel();
        let _ = self.jobs.send(Job { checkpoint, chunks, running, committed });
        receiver
    }

    /// Waits for the queued checkpoints, and gives the failure if there was one.
    pub(super) fn finish(self) -> Result<(), Error> {
        drop(self.jobs);
        self.thread.join().unwrap_or(Err(Error::CheckpointPanicked))
    }

    /// Ends the thread at its next chunk.
    pub(super) fn abandon(self) {
        self.is_abandoned.store(true, Ordering::Relaxed);
        // The caller has an earlier failure to report.
        let _ = self.finish();
    }
}

fn serve(queue: Receiver<Job>, is_abandoned: &AtomicBool) -> Result<(), Error> {
    for Job { mut checkpoint, chunks, running, committed } in queue {
        for chunk in chunks {
            if is_abandoned.load(Ordering::Relaxed) {
                return Ok(());
            }
            checkpoint = checkpoint.push(&chunk)?;
        }
        checkpoint.commit()?;
        // Whoever hears that a barrier is flushed must no longer see it running.
        drop(running);
        let _ = committed.send(());
    }
    Ok(())
}
