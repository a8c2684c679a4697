//! Sessions.

use dadtkv_client::SessionState;
use pyo3::prelude::*;

use crate::arguments::{KeyArgument, Seconds, wait};
use crate::call::{Call, NONE};
use crate::lock::Lock;
use crate::results::text;
use crate::runtime::Owned;

#[pyclass(frozen, module = "dadtkv._native")]
pub(crate) struct Session(pub(crate) Owned<dadtkv_client::Session>);

#[pymethods]
impl Session {
    fn key(&self) -> PyResult<String> {
        Ok(text(self.0.get()?.key()))
    }

    fn state(&self) -> PyResult<&'static str> {
        Ok(match self.0.get()?.state() {
            SessionState::Live => "live",
            SessionState::Ended => "ended",
            _ => "in doubt",
        })
    }

    fn in_doubt(&self) -> PyResult<Call> {
        Call::on(&self.0, async |session| {
            session.in_doubt().await;
            Ok(NONE)
        })
    }

    fn ended(&self) -> PyResult<Call> {
        Call::on(&self.0, async |session| {
            session.ended().await;
            Ok(NONE)
        })
    }

    fn lock(&self, name: KeyArgument, timeout: Option<Seconds>) -> PyResult<Call> {
        let runtime = self.0.runtime;
        Call::on(&self.0, async move |session| {
            Ok(Lock::new(runtime, session.lock_within(name.0, wait(timeout)).await?))
        })
    }

    fn close(&self, py: Python<'_>) -> PyResult<Call> {
        Call::ending(py, &self.0, async |session| Ok(session.close().await?))
    }
}
