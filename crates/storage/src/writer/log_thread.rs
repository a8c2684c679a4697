//! The thread that turns the queue into batches, and reports each one after its sync.

use std::sync::mpsc::Receiver;
use std::time::Instant;

use super::checkpoint_thread::CheckpointThread;
use super::{CheckpointMode, Command};
use crate::limits::BATCH_BYTES;
use crate::{Error, Journal, frame};

/// Serves the queue until it is told to stop or something fails. When it returns, the checkpoint thread
/// has ended too.
pub(super) fn run(
    mut journal: Journal,
    queue: &Receiver<Command>,
    checkpoints: CheckpointThread,
    report: impl FnMut(u64),
) -> Result<(), Error> {
    match serve(&mut journal, queue, &checkpoints, report) {
        Ok(()) => checkpoints.finish().and_then(|()| journal.close()),
        Err(error) => {
            checkpoints.abandon();
            Err(error)
        }
    }
}

fn serve(
    journal: &mut Journal,
    queue: &Receiver<Command>,
    checkpoints: &CheckpointThread,
    mut report: impl FnMut(u64),
) -> Result<(), Error> {
    let mut number = 0;
    loop {
        let first = queue.recv().unwrap_or(Command::Stop);
        match write_batch(journal, first, queue, &mut number, &mut report)? {
            Some(Command::Checkpoint(chunks, mode, running)) => {
                let committed = checkpoints.submit(journal.begin_checkpoint()?, chunks, running);
                if mode == CheckpointMode::Barrier && committed.recv().is_err() {
                    // The checkpoint thread has failed, and joining it gives the cause.
                    return Ok(());
                }
                number += 1;
                report(number);
            }
            Some(Command::Stop) => return Ok(()),
            Some(Command::Append(_)) | None => {}
        }
    }
}

/// Writes, syncs and reports the records from `first` on. Returns the other command that ended the batch.
pub(super) fn write_batch(
    journal: &mut Journal,
    first: Command,
    queue: &Receiver<Command>,
    number: &mut u64,
    report: impl FnOnce(u64),
) -> Result<Option<Command>, Error> {
    let mut next = Some(first);
    let mut batch_bytes = 0;
    while let Some(Command::Append(record)) = &next {
        journal.append(record)?;
        *number += 1;
        batch_bytes += frame::framed_bytes(record);
        next = if batch_bytes < BATCH_BYTES as u64 { queue.try_recv().ok() } else { None };
    }
    if batch_bytes > 0 {
        let began_at = Instant::now();
        journal.flush()?;
        journal.flush_seconds.record(began_at.elapsed());
        report(*number);
    }
    Ok(next)
}
