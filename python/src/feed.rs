//! A stream that Python iterates over: a scan, a watch, or the leaders of an election.

use std::collections::VecDeque;
use std::pin::pin;

use dadtkv_client::Error;
use futures_util::{Stream, StreamExt};
use pyo3::prelude::*;
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::call::{Call, Deferred, Output};
use crate::runtime::{Owned, Runtime};

/// The most items that are fetched ahead of Python.
const BATCH: usize = 256;

/// A task moves the stream's items to a buffer, a batch at a time. A wait for them takes none out, so to cancel it loses none.
#[pyclass(frozen, module = "dadtkv._native")]
pub(crate) struct Feed(Owned<Shared>);

struct Shared {
    buffer: watch::Sender<Buffer>,
    stop: DropGuard,
}

#[derive(Default)]
struct Buffer {
    items: VecDeque<Deferred>,
    /// What follows the items, once the stream has ended.
    end: Option<Result<(), Error>>,
}

impl Feed {
    pub(crate) fn new<T: Output>(
        runtime: &'static Runtime,
        stream: impl Stream<Item = Result<T, Error>> + Send + 'static,
    ) -> Self {
        let (buffer, stop) = (watch::Sender::default(), CancellationToken::new());
        let filling = stop.clone().run_until_cancelled_owned(fill(stream, buffer.clone()));
        runtime.spawn(vec![Box::pin(async { filling.await.unwrap_or_default() })]);
        Feed(runtime.own(Shared { buffer, stop: stop.drop_guard() }))
    }
}

async fn fill<T: Output>(stream: impl Stream<Item = Result<T, Error>>, buffer: watch::Sender<Buffer>) {
    let (mut batches, mut changes) = (pin!(stream.ready_chunks(BATCH)), buffer.subscribe());
    while changes.wait_for(|it| it.items.is_empty()).await.is_ok_and(|it| it.end.is_none()) {
        let batch = batches.next().await;
        buffer.send_modify(|Buffer { items, end }| {
            if end.is_none() {
                let push = |item: Result<T, Error>| item.map(|item| items.push_back(item.deferred()));
                *end =
                    batch.map_or(Some(Ok(())), |batch| batch.into_iter().try_for_each(push).err().map(Err));
            }
        });
    }
}

#[pymethods]
impl Feed {
    /// Waits until there is an item, and gives false at the end. If the stream has failed, every call fails.
    fn fetch(&self) -> PyResult<Call> {
        let mut changes = self.0.get()?.buffer.subscribe();
        Ok(Call::new(self.0.runtime, async move {
            let Ok(buffer) = changes.wait_for(|it| !it.items.is_empty() || it.end.is_some()).await else {
                return Ok(false);
            };
            Ok(buffer.end.clone().filter(|_| buffer.items.is_empty()).transpose()?.is_none())
        }))
    }

    /// A list of the next item, which is empty if none has been fetched.
    fn pop(&self, py: Python<'_>) -> PyResult<Vec<Py<PyAny>>> {
        let mut next = None;
        self.0.get()?.buffer.send_if_modified(|Buffer { items, .. }| {
            next = items.pop_front();
            next.is_some() && items.is_empty()
        });
        next.into_iter().map(|item| item(py)).collect()
    }

    /// Ends the stream, also for a thread or a task that waits for it.
    fn close(&self) {
        if let Ok(Shared { buffer, stop }) = self.0.get() {
            stop.token().cancel();
            buffer.send_replace(Buffer { items: VecDeque::new(), end: Some(Ok(())) });
        }
    }
}
