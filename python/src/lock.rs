//! Locks.

use std::sync::Arc;

use dadtkv_client::Condition;
use pyo3::prelude::*;
use tokio::sync::RwLock;
use tokio_util::sync::CancellationToken;

use crate::call::{Call, NONE};
use crate::interactive::Interactive;
use crate::results::text;
use crate::runtime::{Owned, Runtime};
use crate::transaction::Transaction;

#[pyclass(frozen, module = "dadtkv._native")]
pub(crate) struct Lock {
    #[pyo3(get)]
    name: String,
    #[pyo3(get)]
    token: u64,
    /// The conditions that the lock is still held. They go on guarding after its release.
    conditions: Vec<Condition>,
    held: Owned<Arc<Held>>,
}

struct Held {
    lock: RwLock<Option<dadtkv_client::Lock>>,
    /// Ends the waits for the lock's loss, which a release would otherwise wait for.
    released: CancellationToken,
}

impl Lock {
    pub(crate) fn new(runtime: &'static Runtime, lock: dadtkv_client::Lock) -> Self {
        let (name, token, conditions) =
            (text(lock.name()), lock.token().0, lock.guard(Default::default()).conditions);
        let held = Held { lock: Some(lock).into(), released: CancellationToken::new() };
        Lock { name, token, conditions, held: runtime.own(Arc::new(held)) }
    }
}

#[pymethods]
impl Lock {
    fn guard(&self, transaction: &Transaction) -> Transaction {
        let mut guarded = transaction.0.clone();
        guarded.conditions.extend_from_slice(&self.conditions);
        Transaction(guarded)
    }

    fn guard_commit(&self, transaction: &Interactive) -> PyResult<Call> {
        let conditions = self.conditions.clone();
        Call::on(&transaction.0, async |tx| {
            for condition in conditions {
                tx.require(condition).await?;
            }
            Ok(NONE)
        })
    }

    fn lost(&self) -> PyResult<Call> {
        Call::on(&self.held, async |held| {
            if let Some(lock) = &*held.lock.read().await {
                held.released.run_until_cancelled(lock.lost()).await;
            }
            Ok(NONE)
        })
    }

    fn release(&self, py: Python<'_>) -> PyResult<Call> {
        Call::ending(py, &self.held, async |held| {
            held.released.cancel();
            let Some(lock) = held.lock.write().await.take() else { return Ok(()) };
            Ok(lock.release().await?)
        })
    }
}
