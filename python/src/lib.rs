//! `dadtkv._native`, over which the Python package's blocking and asyncio clients are thin layers.
//!
//! ```text
//! a Python thread                          the runtime's thread, which never takes the GIL
//!
//! client.get(key) makes a Call
//! Call.wait, or Mailbox.post  ── job ──▶   dadtkv_client runs it
//! parks, or awaits a socket   ◀─ wake ──   leaves the result in the Call
//! makes Python objects of it
//! ```
//!
//! So a wait holds no GIL, sessions are renewed while Python is busy, and the interpreter can end at any moment.
//! `dadtkv/_native.pyi` has the types of this module.

mod arguments;
mod call;
mod client;
mod failure;
mod feed;
mod interactive;
mod lock;
mod mailbox;
mod results;
mod run;
mod runtime;
mod session;
mod temporary;
mod transaction;

use std::sync::{Mutex, MutexGuard, PoisonError};

#[pyo3::pymodule(gil_used = true)]
mod _native {
    #[pymodule_export]
    use crate::{
        call::Call, client::Client, feed::Feed, interactive::Interactive, lock::Lock, mailbox::Mailbox,
        results::Unchanged, run::Run, session::Session, temporary::Cluster, transaction::Transaction,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pymodule_init]
    fn init(module: &pyo3::Bound<'_, pyo3::types::PyModule>) -> pyo3::PyResult<()> {
        crate::results::import_classes(module.py())
    }
}

/// Locks state whose updates cannot panic halfway, so that poison means nothing.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
