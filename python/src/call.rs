//! One call of the client, which Python waits for with or without blocking.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{AbortHandle, Abortable, BoxFuture};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use tokio::sync::oneshot;

use crate::arguments::Seconds;
use crate::failure::Failure;
use crate::lock;
use crate::runtime::{Job, Owned, Runtime};

/// How often a blocked thread lets Python run its signal handlers.
const SIGNAL_CHECK: Duration = Duration::from_millis(50);

/// A value that becomes a Python object once a thread with the GIL asks for it.
pub(crate) type Deferred = Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send + Sync>;

pub(crate) trait Output: for<'py> IntoPyObject<'py> + Send + Sync + 'static {
    fn deferred(self) -> Deferred {
        Box::new(|py| self.into_py_any(py))
    }
}

impl<T: for<'py> IntoPyObject<'py> + Send + Sync + 'static> Output for T {}

/// The result of a call that has none.
pub(crate) const NONE: Option<bool> = None;

type Ending = Result<Deferred, Failure>;

/// A call, which starts when it is waited for. Dropping it cancels it.
#[pyclass(frozen, module = "dadtkv._native")]
pub(crate) struct Call(Owned<Mutex<State>>);

enum State {
    New(BoxFuture<'static, Ending>),
    Started(Started),
    Over,
}

struct Started {
    ending: Arc<Mutex<Option<Ending>>>,
    abort: AbortHandle,
}

impl Drop for Started {
    fn drop(&mut self) {
        self.abort.abort();
    }
}

impl Call {
    pub(crate) fn new<T: Output>(
        runtime: &'static Runtime,
        future: impl Future<Output = Result<T, Failure>> + Send + 'static,
    ) -> Self {
        let ending = AssertUnwindSafe(future)
            .catch_unwind()
            .map(|ended| ended.unwrap_or(Err(Failure::Panicked)).map(T::deferred));
        Call(runtime.own(Mutex::new(State::New(ending.boxed()))))
    }

    /// The call that `make` gives for a clone of `value`.
    pub(crate) fn on<V: Clone, T: Output, F>(value: &Owned<V>, make: impl FnOnce(V) -> F) -> PyResult<Self>
    where
        F: Future<Output = Result<T, Failure>> + Send + 'static,
    {
        Ok(Call::new(value.runtime, make(value.get()?.clone())))
    }

    /// Is [`on`](Self::on) for a call that ends `value`, which starts at once and cannot be cancelled. In the child of a fork it
    /// does nothing, so that leaving a `with` block there takes nothing from the parent.
    pub(crate) fn ending<V: Clone, F>(
        py: Python<'_>,
        value: &Owned<V>,
        make: impl FnOnce(V) -> F,
    ) -> PyResult<Self>
    where
        F: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        let Ok(own) = value.get() else { return Ok(Call::new(Runtime::current(py)?, async { Ok(NONE) })) };
        let (sender, ended) = oneshot::channel();
        value.runtime.spawn(vec![Box::pin(make(own.clone()).map(|result| drop(sender.send(result))))]);
        Ok(Call::new(value.runtime, async { ended.await.unwrap_or(Err(Failure::Panicked)).map(|()| NONE) }))
    }

    /// The job that runs the call for at most `timeout`, and then `wake`. An answer that is known already needs no time.
    pub(crate) fn start(
        &self,
        timeout: Option<Duration>,
        wake: impl FnOnce() + Send + 'static,
    ) -> PyResult<Job> {
        let (ending, (abort, registration)) = (Arc::new(Mutex::new(None)), AbortHandle::new_pair());
        let started = State::Started(Started { ending: ending.clone(), abort });
        let State::New(future) = std::mem::replace(&mut *lock(self.0.get()?), started) else {
            return Err(PyRuntimeError::new_err("a call starts only once"));
        };
        let limited = async move {
            let Some(timeout) = timeout else { return future.await };
            tokio::time::timeout(timeout, future).await.unwrap_or(Err(Failure::TimedOut))
        };
        Ok(Box::pin(Abortable::new(limited, registration).map(move |ended| {
            if let Ok(ended) = ended {
                *lock(&ending) = Some(ended);
                wake();
            }
        })))
    }

    fn take(&self) -> Result<Option<Ending>, Failure> {
        Ok(if let State::Started(started) = &*lock(self.0.get()?) {
            lock(&started.ending).take()
        } else {
            None
        })
    }

    fn block(&self, py: Python<'_>, timeout: Option<Duration>) -> PyResult<Ending> {
        let waiter = thread::current();
        self.0.runtime.spawn(vec![self.start(timeout, move || waiter.unpark())?]);
        loop {
            py.detach(|| thread::park_timeout(SIGNAL_CHECK));
            if let Some(ending) = self.take()? {
                return Ok(ending);
            }
            py.check_signals()?;
        }
    }
}

#[pymethods]
impl Call {
    /// Runs the call, and blocks until it has ended. A signal handler's exception cancels it, as the timeout does.
    #[pyo3(signature = (timeout=None))]
    pub(crate) fn wait(&self, py: Python<'_>, timeout: Option<Seconds>) -> PyResult<Py<PyAny>> {
        self.block(py, timeout.map(|it| it.0)).inspect_err(|_| self.cancel())??(py)
    }

    /// The result of a call that a mailbox has reported.
    fn result(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        self.take()?.ok_or_else(|| PyRuntimeError::new_err("the call has no result"))??(py)
    }

    /// Stops the call, and drops its result if it has one. A transaction that was sent may still take effect.
    fn cancel(&self) {
        if let Ok(state) = self.0.get() {
            drop(self.0.runtime.own(std::mem::replace(&mut *lock(state), State::Over)));
        }
    }
}
