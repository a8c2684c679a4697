//! Lets a Python function be the body of [`try_run`](dadtkv_client::Client::try_run), which decides on every retry.

use std::sync::{Arc, Mutex};

use dadtkv_client::Error;
use futures_util::future::BoxFuture;
use pyo3::prelude::*;
use tokio::sync::{mpsc, oneshot};

use crate::call::Call;
use crate::client::Lazy;
use crate::failure::Failure;
use crate::interactive::Interactive;
use crate::lock;
use crate::runtime::{Owned, Runtime};

/// A run, which goes on only within its steps. A step that is cancelled ends it.
#[pyclass(frozen, module = "dadtkv._native")]
pub(crate) struct Run(Owned<Arc<Mutex<Option<Paused>>>>);

/// An error of `None` means that the body has raised an exception, which Python keeps.
type Ended = Result<(), Option<Error>>;

struct Paused {
    run: BoxFuture<'static, Ended>,
    attempts: mpsc::UnboundedReceiver<(dadtkv_client::Interactive, oneshot::Sender<Ended>)>,
    /// Takes the end of the body that Python is running.
    body: Option<oneshot::Sender<Ended>>,
}

impl Run {
    pub(crate) fn new(runtime: &'static Runtime, client: Lazy, function: usize) -> Self {
        let (to_python, attempts) = mpsc::unbounded_channel();
        let body = move |tx| {
            let (sender, ended) = oneshot::channel();
            drop(to_python.send((tx, sender)));
            async { ended.await.unwrap_or(Err(None)) }
        };
        let run = Box::pin(async move { client.try_run_numbered(function, body).await });
        Run(runtime.own(Arc::new(Mutex::new(Some(Paused { run, attempts, body: None })))))
    }
}

#[pymethods]
impl Run {
    /// Tells how the body has ended, if it has run, and gives the transaction to run it in next. `None` means that the body's last
    /// result or exception stands.
    fn step(&self, has_raised: bool) -> PyResult<Call> {
        let runtime = self.0.runtime;
        Call::on(&self.0, async move |place| {
            let mut paused = lock(&place).take().ok_or(Failure::Closed("transaction"))?;
            if let Some(body) = paused.body.take() {
                drop(body.send(if has_raised { Err(None) } else { Ok(()) }));
            }
            let (tx, body) = tokio::select! {
                biased;
                ended = &mut paused.run => return ended.err().flatten().map_or(Ok(None), |error| Err(error.into())),
                Some(attempt) = paused.attempts.recv() => attempt,
            };
            *lock(&place) = Some(Paused { body: Some(body), ..paused });
            Ok(Some(Interactive(runtime.own(tx))))
        })
    }
}
