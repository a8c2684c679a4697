//! Reads the arguments of Python's calls. A wrong one raises `TypeError`, `ValueError` or `OverflowError`, and nothing is sent.

use std::time::Duration;

use dadtkv_client::{Expiry, Key, KeyRange, Query, Value};
use pyo3::exceptions::{PyOverflowError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PyInt, PyMemoryView, PyString};

fn wrong_type(rule: &str, object: &Bound<'_, PyAny>) -> PyErr {
    object
        .get_type()
        .name()
        .map_or_else(|error| error, |name| PyTypeError::new_err(format!("{rule}, not {name}")))
}

pub(crate) struct KeyArgument(pub(crate) Key);

impl FromPyObject<'_, '_> for KeyArgument {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let text = object.cast::<PyString>().map_err(|_| wrong_type("a key is a str", &object))?;
        Ok(KeyArgument(text.to_str()?.into()))
    }
}

/// Any iterable of keys. A `str` is one too, but is always a mistake.
pub(crate) struct Keys(pub(crate) Vec<Key>);

impl FromPyObject<'_, '_> for Keys {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        if object.is_instance_of::<PyString>() {
            return Err(wrong_type("the keys are a list or another iterable", &object));
        }
        object.try_iter()?.map(|key| Ok(key?.extract::<KeyArgument>()?.0)).collect::<PyResult<_>>().map(Keys)
    }
}

pub(crate) struct ValueArgument(pub(crate) Value);

impl FromPyObject<'_, '_> for ValueArgument {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        Ok(ValueArgument(if object.is_instance_of::<PyInt>() {
            let too_large = |_| {
                PyOverflowError::new_err(
                    "an integer value must fit in 64 bits with a sign; store a larger one as text",
                )
            };
            Value::Integer(object.extract().map_err(too_large)?)
        } else if let Ok(text) = object.cast::<PyString>() {
            text.to_str()?.into()
        } else if let Ok(bytes) = object.cast::<PyBytes>() {
            bytes.as_bytes().to_vec().into()
        } else if object.is_instance_of::<PyByteArray>() || object.is_instance_of::<PyMemoryView>() {
            PyByteArray::from(&object)?.to_vec().into()
        } else {
            return Err(wrong_type("a value is an int, a str or bytes", &object));
        }))
    }
}

/// A number of seconds, or a `timedelta`.
#[derive(Clone, Copy)]
pub(crate) struct Seconds(pub(crate) Duration);

impl FromPyObject<'_, '_> for Seconds {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let seconds =
            object.extract::<f64>().or_else(|_| object.call_method0("total_seconds")?.extract::<f64>());
        let seconds =
            seconds.map_err(|_| wrong_type("a time is a number of seconds or a timedelta", &object))?;
        let out_of_range = |_| {
            PyValueError::new_err(format!("a time is finite and not negative, and this one is {seconds} s"))
        };
        Duration::try_from_secs_f64(seconds).map(Seconds).map_err(out_of_range)
    }
}

/// A blocking or an asyncio session.
pub(crate) struct SessionArgument(Key);

impl FromPyObject<'_, '_> for SessionArgument {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let key = object.getattr_opt("key")?.ok_or_else(|| wrong_type("a session is a Session", &object))?;
        Ok(SessionArgument(key.extract::<KeyArgument>()?.0))
    }
}

/// The longest wait for a lock.
pub(crate) fn wait(timeout: Option<Seconds>) -> Duration {
    timeout.map_or(Duration::MAX, |it| it.0)
}

pub(crate) fn expiry(ttl: Option<Seconds>, session: Option<SessionArgument>) -> PyResult<Option<Expiry>> {
    match (ttl, session) {
        (Some(_), Some(_)) => {
            Err(PyValueError::new_err("a key expires after a ttl or with a session, and not both"))
        }
        (ttl, session) => {
            Ok(ttl.map(|it| Expiry::After(it.0)).or(session.map(|it| Expiry::WithSession(it.0))))
        }
    }
}

/// A prefix, a first key, and the key after the last.
#[derive(FromPyObject)]
pub(crate) struct Range(
    pub(crate) Option<KeyArgument>,
    pub(crate) Option<KeyArgument>,
    pub(crate) Option<KeyArgument>,
);

impl Range {
    pub(crate) fn keys(self) -> KeyRange {
        let Range(prefix, start, end) = self;
        let between = KeyRange::new(start.map_or_else(|| "".into(), |it| it.0), end.map(|it| it.0));
        prefix.map_or_else(KeyRange::all, |it| KeyRange::prefix(it.0)).intersection(&between)
    }

    /// The keys of a range delete, which never takes the whole store for want of an argument.
    pub(crate) fn keys_to_delete(self) -> PyResult<KeyRange> {
        match self {
            Range(None, None, None) => Err(PyValueError::new_err(
                "give a prefix, a start or an end; the prefix '' deletes every key",
            )),
            range => Ok(range.keys()),
        }
    }
}

/// A range, the key to go on after, the limit, and whether the order is reversed.
#[derive(FromPyObject)]
pub(crate) struct Listing(
    pub(crate) Range,
    pub(crate) Option<KeyArgument>,
    pub(crate) Option<i64>,
    pub(crate) bool,
);

impl Listing {
    pub(crate) fn query(self, is_keys_only: bool) -> PyResult<Query> {
        let Listing(range, after, limit, is_reverse) = self;
        let mut query = if is_reverse { Query::reverse(range.keys()) } else { Query::forward(range.keys()) };
        query.limit = limit
            .map(u64::try_from)
            .transpose()
            .map_err(|_| PyValueError::new_err("a limit is not negative"))?;
        if let Some(KeyArgument(key)) = after {
            query = query.after(key);
        }
        Ok(if is_keys_only { query.keys_only() } else { query })
    }
}
