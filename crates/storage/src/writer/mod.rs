//! Group commit: a journal behind a queue, so that its owner never waits for the disk.
//!
//! One thread takes whatever has queued, writes it as one batch, syncs, and reports. There is no timer:
//! a lone record goes at once, and batches grow by themselves while a sync is under way. A second
//! thread writes checkpoints, one at a time and in order.

mod checkpoint_thread;
mod log_thread;
pub(crate) mod stepper;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};

use crate::{Error, Journal, frame};

/// Whether later writes wait for a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CheckpointMode {
    /// The checkpoint says no more than the records before it do. It counts as flushed as soon as they
    /// are, and a crash in the middle recovers the older checkpoint and all the records.
    Background,
    /// The checkpoint brings new state. Neither it nor any later write is reported, and no later record
    /// is written, until it is durable.
    Barrier,
}

type Chunks = Box<dyn Iterator<Item = Vec<u8>> + Send>;

enum Command {
    Append(Vec<u8>),
    Checkpoint(Chunks, CheckpointMode, Running),
    /// The writer was dropped, or the checkpoint thread has failed.
    Stop,
}

/// Counts one checkpoint as running until it is dropped.
struct Running(Arc<AtomicUsize>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Release);
    }
}

/// The queue of a started journal. Writes are numbered 1, 2, 3 and so on from each start.
///
/// The queue has no bound of its own, since it must never block: the owner limits how far its writes run
/// ahead of the reports. Dropping the writer finishes the queued writes and joins its threads.
#[derive(Debug)]
pub struct Writer {
    commands: Sender<Command>,
    thread: Option<JoinHandle<()>>,
    last_number: u64,
    bytes_since_checkpoint: u64,
    running_checkpoints: Arc<AtomicUsize>,
}

impl Journal {
    /// Moves the journal to a thread of its own, which calls `on_flushed(Ok(n))` when every write up to
    /// `n` is durable. After `on_flushed(Err(_))` nothing more is written or reported.
    ///
    /// # Panics
    ///
    /// If the operating system cannot start a thread.
    pub fn start(self, mut on_flushed: impl FnMut(Result<u64, Error>) + Send + 'static) -> Writer {
        let bytes_since_checkpoint = self.bytes_since_checkpoint();
        let (commands, queue) = mpsc::channel();
        let thread = if let Some(stepper) = self.directory().stepper().cloned() {
            // With no stepper left, the disk is stalled for good.
            let _ = stepper.send(stepper::Work::new(self, queue, Box::new(on_flushed)));
            None
        } else {
            let checkpoints = checkpoint_thread::CheckpointThread::start(commands.clone());
            Some(spawn("journal", move || {
                let report = |number| on_flushed(Ok(number));
                if let Err(error) = log_thread::run(self, &queue, checkpoints, report) {
                    on_flushed(Err(error));
                }
            }))
        };
        Writer {
            commands,
            thread,
            last_number: 0,
            bytes_since_checkpoint,
            running_checkpoints: Arc::default(),
        }
    }
}

pub(crate) fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    thread::Builder::new().name(name.to_owned()).spawn(work).expect("cannot start a storage thread")
}

impl Writer {
    /// Queues a record of at most [`RECORD_BYTES`](crate::limits::RECORD_BYTES), and returns its number.
    pub fn append(&mut self, record: Vec<u8>) -> u64 {
        self.bytes_since_checkpoint += frame::framed_bytes(&record);
        self.submit(Command::Append(record))
    }

    /// Queues a checkpoint that stands for every record before it, and returns its number. The chunks
    /// are drawn on another thread, and each has the size limit of a record.
    pub fn checkpoint(
        &mut self,
        chunks: impl Iterator<Item = Vec<u8>> + Send + 'static,
        mode: CheckpointMode,
    ) -> u64 {
        self.bytes_since_checkpoint = 0;
        self.running_checkpoints.fetch_add(1, Ordering::Relaxed);
        let running = Running(Arc::clone(&self.running_checkpoints));
        self.submit(Command::Checkpoint(Box::new(chunks), mode, running))
    }

    /// Whether any checkpoint is queued or being written.
    pub fn checkpoint_running(&self) -> bool {
        self.running_checkpoints.load(Ordering::Acquire) > 0
    }

    /// The bytes of log since the latest checkpoint was queued, including those that were recovered.
    pub fn bytes_since_checkpoint(&self) -> u64 {
        self.bytes_since_checkpoint
    }

    fn submit(&mut self, command: Command) -> u64 {
        // The queue is closed only after a failure, which has been reported.
        let _ = self.commands.send(command);
        self.last_number += 1;
        self.last_number
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.commands.send(Command::Stop);
        // The callback may hold the last reference to the writer, and a thread cannot join itself.
        if let Some(thread) = self.thread.take().filter(|it| it.thread().id() != thread::current().id()) {
            // Only the callback can have panicked, and that panic has been printed.
            let _ = thread.join();
        }
    }
}
