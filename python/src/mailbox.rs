//! Carries calls between an asyncio event loop and the runtime, in batches.

use std::io::{Read, Write};
use std::mem::take;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};

use pyo3::prelude::*;

use crate::call::Call;
use crate::lock;
use crate::runtime::{Job, Owned, Runtime};

/// The calls of one event loop. Those of one pass of the loop start together, and so travel to a TM together.
#[pyclass(frozen, module = "dadtkv._native")]
pub(crate) struct Mailbox(Owned<(Mutex<Vec<Job>>, Arc<Ended>)>);

/// The numbers of the calls that have ended. The socket is readable while there are any.
struct Ended {
    numbers: Mutex<Vec<u64>>,
    reader: UnixStream,
    writer: UnixStream,
}

impl Ended {
    fn push(&self, number: u64) {
        let mut numbers = lock(&self.numbers);
        numbers.push(number);
        if numbers.len() == 1 {
            drop(numbers);
            // A socket that is full is readable already.
            drop((&self.writer).write(&[0]));
        }
    }
}

#[pymethods]
impl Mailbox {
    #[new]
    fn new(py: Python<'_>) -> PyResult<Self> {
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        writer.set_nonblocking(true)?;
        let ended = Ended { numbers: Mutex::default(), reader, writer };
        Ok(Mailbox(Runtime::current(py)?.own((Mutex::default(), Arc::new(ended)))))
    }

    fn fileno(&self) -> PyResult<RawFd> {
        Ok(self.0.get()?.1.reader.as_raw_fd())
    }

    /// Queues `call` under `number`.
    fn post(&self, call: &Call, number: u64) -> PyResult<()> {
        let (jobs, ended) = self.0.get()?;
        let ended = ended.clone();
        let job = call.start(None, move || ended.push(number))?;
        lock(jobs).push(job);
        Ok(())
    }

    /// Starts the queued calls.
    fn flush(&self) -> PyResult<()> {
        self.0.runtime.spawn(take(&mut lock(&self.0.get()?.0)));
        Ok(())
    }

    /// The numbers of the calls that have ended since the last time.
    fn collect(&self) -> PyResult<Vec<u64>> {
        let ended = &self.0.get()?.1;
        // The socket is emptied first, so that a number which comes later makes it readable again.
        drop((&ended.reader).read(&mut [0; 64]));
        Ok(take(&mut lock(&ended.numbers)))
    }
}
