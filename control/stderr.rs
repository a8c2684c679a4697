//! A standard error that never makes a server wait.
//!
//! Once [`detach`] has been called, lines go to a bounded queue, and a thread of their own writes them. The non-blocking
//! writer of tracing-appender would not do: when it is dropped with its queue full, it prints a complaint itself, and
//! blocks on the same stalled reader.

use std::io::{self, Write};
use std::mem::take;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{panic, thread};

/// The most bytes that wait to be written, which is some thousands of lines. Further lines are dropped and counted.
const QUEUE_BYTES: usize = 1 << 20;
/// How long a process that is about to end waits for its reader to take more. Then the last lines are lost.
const FLUSH_STALL: Duration = Duration::from_secs(1);
/// How long such a process waits in all, for a reader that is only slow.
const FLUSH_STALLS: usize = 5;
/// A pipe takes this many bytes in one piece, so the lines of processes that share one do not mix.
const ATOMIC_BYTES: usize = 4096;

static QUEUE: Mutex<Queue> = Mutex::new(Queue {
    is_detached: false,
    lines: Vec::new(),
    queued_bytes: 0,
    written_bytes: 0,
    dropped: 0,
});
static QUEUED: Condvar = Condvar::new();
static WRITTEN: Condvar = Condvar::new();

struct Queue {
    is_detached: bool,
    lines: Vec<Vec<u8>>,
    /// The bytes of all lines so far. Those that are not yet written count against [`QUEUE_BYTES`].
    queued_bytes: u64,
    written_bytes: u64,
    /// The lines that were dropped since the log last said so.
    dropped: u64,
}

fn queue() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Queues all further lines, and the message of a panic. Call [`flush`] before the process ends.
pub(crate) fn detach() {
    if std::mem::replace(&mut queue().is_detached, true) {
        return;
    }
    thread::spawn(drain);
    panic::set_hook(Box::new(|info| {
        let (thread, trace) = (thread::current(), std::backtrace::Backtrace::capture());
        let is_traced = trace.status() == std::backtrace::BacktraceStatus::Captured;
        let trace = if is_traced { trace.to_string() } else { String::new() };
        write(format!("thread '{}' {info}\n{trace}", thread.name().unwrap_or("<unnamed>")).as_bytes());
        flush();
    }));
}

/// Writes or queues one or more whole lines. If that fails, there is nowhere left to say so.
pub(crate) fn write(line: &[u8]) {
    let mut queue = queue();
    if !queue.is_detached {
        drop(queue);
        drop(io::stderr().write_all(line));
    } else if queue.queued_bytes - queue.written_bytes < QUEUE_BYTES as u64 {
        queue.queued_bytes += line.len() as u64;
        queue.lines.push(line.to_vec());
        QUEUED.notify_one();
    } else {
        queue.dropped += 1;
        drop(queue);
        count_dropped(1);
    }
}

fn count_dropped(line_count: usize) {
    metrics::counter!("dadtkv_log_lines_dropped_total").increment(line_count as u64);
}

/// Waits until the lines so far are written, unless their reader has stalled.
pub(crate) fn flush() {
    let mut queue = queue();
    let goal = queue.queued_bytes;
    for _ in 0..FLUSH_STALLS {
        let before = queue.written_bytes;
        let waited = WRITTEN.wait_timeout_while(queue, FLUSH_STALL, |queue| queue.written_bytes < goal);
        queue = waited.unwrap_or_else(PoisonError::into_inner).0;
        if queue.written_bytes >= goal || queue.written_bytes == before {
            return;
        }
    }
}

fn drain() {
    loop {
        let waited = QUEUED.wait_while(queue(), |queue| queue.lines.is_empty());
        let mut lines =
            take(&mut waited.unwrap_or_else(PoisonError::into_inner).lines).into_iter().peekable();
        while let Some(mut batch) = lines.next() {
            while let Some(line) = lines.next_if(|line| batch.len() + line.len() <= ATOMIC_BYTES) {
                batch.extend(line);
            }
            // The log is not told of these lines, since that line would fail too.
            if io::stderr().write_all(&batch).is_err() {
                count_dropped(batch.split_inclusive(|&byte| byte == b'\n').count());
            }
            queue().written_bytes += batch.len() as u64;
            WRITTEN.notify_all();
        }
        let dropped = take(&mut queue().dropped);
        if dropped > 0 {
            tracing::warn!(
                "dropped {dropped} lines of this log, because standard error was not read in time"
            );
        }
    }
}

/// The log's writer. The subscriber hands it each line in one call.
pub(crate) struct Writer;

impl Write for Writer {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        write(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
