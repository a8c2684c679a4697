//! Tells openraft of each write once it is on disk, and never before.

use std::collections::VecDeque;
use std::io;
use std::sync::Mutex;
use std::time::Duration;

use openraft::storage::IOFlushed;
use tokio::sync::watch;
use tokio::time::Instant;

use super::lock;
use crate::Error;
use crate::raft::Types;

/// The number of the last write that is on disk, or why there will be no more.
type Progress = Result<u64, Error>;

pub(super) struct Flushes {
    /// Changed only while `waiting` is locked, so that no callback is queued after its flush.
    progress: watch::Sender<Progress>,
    waiting: Mutex<VecDeque<Waiting>>,
}

struct Waiting {
    write: u64,
    since: Instant,
    callback: IOFlushed<Types>,
}

impl Flushes {
    pub(super) fn new() -> Self {
        Flushes { progress: watch::Sender::new(Ok(0)), waiting: Mutex::default() }
    }

    /// Takes the journal's report of a flush or a failure. The first failure is final.
    pub(super) fn advance(&self, progress: Progress) {
        let mut waiting = lock(&self.waiting);
        if self.progress.borrow().is_ok() {
            self.progress.send_modify(|current| *current = progress);
            self.complete(&mut waiting);
        }
    }

    pub(super) fn call_back_after(&self, write: u64, callback: IOFlushed<Types>) {
        let mut waiting = lock(&self.waiting);
        waiting.push_back(Waiting { write, since: Instant::now(), callback });
        self.complete(&mut waiting);
    }

    fn complete(&self, waiting: &mut VecDeque<Waiting>) {
        let progress = self.progress.borrow().clone();
        while let Some(first) = waiting.pop_front_if(|first| settles(&progress, first.write)) {
            first.callback.io_completed(outcome(&progress));
        }
    }

    pub(super) async fn wait_for(&self, write: u64) -> io::Result<()> {
        outcome(&self.wait_until(|progress| settles(progress, write)).await)
    }

    /// Waits until no entry has waited for the disk longer than `patience`.
    pub(super) async fn keep_up(&self, patience: Duration) -> io::Result<()> {
        let overdue = |waiting: &&Waiting| waiting.since.elapsed() > patience;
        let last_overdue = lock(&self.waiting).iter().take_while(overdue).last().map(|waiting| waiting.write);
        let Some(write) = last_overdue else { return Ok(()) };
        tracing::warn!("the disk is more than {patience:?} behind; taking no part until it catches up");
        self.wait_for(write).await
    }

    pub(super) async fn failure(&self) -> Error {
        self.wait_until(Result::is_err).await.expect_err("only a failure ends the wait")
    }

    async fn wait_until(&self, done: impl FnMut(&Progress) -> bool) -> Progress {
        self.progress.subscribe().wait_for(done).await.expect("`self` holds the sender").clone()
    }
}

fn settles(progress: &Progress, write: u64) -> bool {
    progress.as_ref().map_or(true, |flushed| *flushed >= write)
}

fn outcome(progress: &Progress) -> io::Result<()> {
    progress.clone().map(drop).map_err(io::Error::other)
}
