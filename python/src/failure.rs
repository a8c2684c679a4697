//! Turns failures into the exceptions of `dadtkv.errors`.

use dadtkv_client::{AbortCause, Condition, Error, Key, LockFailure, Response, Test, WatchError};
use dadtkv_core::session::is_session;
use pyo3::exceptions::PyTimeoutError;
use pyo3::prelude::*;

use crate::results;

pub(crate) enum Failure {
    Client(Error),
    /// A one-shot transaction was aborted for this cause, with this response.
    Aborted(AbortCause, Box<Response>),
    Closed(&'static str),
    Forked,
    TimedOut,
    Panicked,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Failure::Client(error)
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        Python::attach(|py| failure.exception(py).map_or_else(|error| error, PyErr::from_value))
    }
}

impl Failure {
    fn exception(self, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        let (class, message) = match &self {
            Failure::TimedOut => return py.get_type::<PyTimeoutError>().call1(("the wait has timed out",)),
            Failure::Client(error @ Error::Lock(LockFailure::TimedOut)) => {
                return py.get_type::<PyTimeoutError>().call1((error.to_string(),));
            }
            Failure::Client(error) => (class_of(error), error.to_string()),
            Failure::Aborted(cause, _) => {
                (class_of_abort(cause), format!("the transaction is aborted, because {cause}"))
            }
            Failure::Closed(what) => ("ClosedError", format!("the {what} is closed")),
            Failure::Forked => (
                "ClosedError",
                "this belongs to the process that forked this one; only a client can be used after a fork"
                    .to_owned(),
            ),
            Failure::Panicked => (
                "UnknownOutcomeError",
                "the client has a bug, which it has described on standard error".to_owned(),
            ),
        };
        let exception = py.import("dadtkv.errors")?.getattr(class)?.call1((message,))?;
        if let Failure::Aborted(cause, _) | Failure::Client(Error::Aborted(cause)) = &self {
            exception.setattr("key", key_of(cause).map(Key::as_str))?;
        }
        if let Failure::Aborted(cause, response) = self {
            if let AbortCause::ConditionFailed { index, .. } = cause {
                exception.setattr("condition", index)?;
            }
            exception.setattr("replayed", response.is_replay())?;
            exception.setattr("reads", response.reads().map(results::values))?;
        }
        Ok(exception)
    }
}

fn class_of(error: &Error) -> &'static str {
    match error {
        _ if error.may_have_run() => "UnknownOutcomeError",
        Error::GaveUp { .. } | Error::Watch(WatchError::Unavailable) => "UnavailableError",
        Error::Conflict(_) => "ConflictError",
        Error::Aborted(cause) | Error::Lock(LockFailure::Aborted(cause)) => class_of_abort(cause),
        Error::Lock(LockFailure::SessionEnded) => "SessionEndedError",
        Error::Lock(_) => "LockError",
        Error::Closed => "ClosedError",
        Error::SnapshotLost => "SnapshotLostError",
        Error::Watch(_) => "CursorLostError",
        Error::Denied(_) => "DeniedError",
        Error::TooLarge(_) | Error::Refused(_) => "RefusedError",
        _ => "NoEffectError",
    }
}

fn class_of_abort(cause: &AbortCause) -> &'static str {
    match cause {
        AbortCause::ConditionFailed { condition: Condition::Key(key, Test::Present), .. }
            if is_session(key) =>
        {
            "SessionEndedError"
        }
        AbortCause::ConditionFailed { .. } => "ConditionFailedError",
        AbortCause::OutOfBounds(_) => "OutOfBoundsError",
        AbortCause::StoreFull { .. } => "StoreFullError",
        AbortCause::IdempotencyKeyReused => "IdempotencyKeyReusedError",
        AbortCause::NoSession(_) => "SessionEndedError",
        _ => "AbortedError",
    }
}

fn key_of(cause: &AbortCause) -> Option<&Key> {
    match cause {
        AbortCause::ConditionFailed { condition: Condition::Key(key, _), .. }
        | AbortCause::OutOfBounds(key)
        | AbortCause::Overflow(key)
        | AbortCause::NotAnInteger(key)
        | AbortCause::NoSession(key) => Some(key),
        _ => None,
    }
}
