//! Turns results into Python's values, and into the classes of `dadtkv.results`.

use dadtkv_client::{
    Condition, Item, Key, KeyLifetime, Leader, Outcome, Page, Query, Response, Value, WatchEvent,
};
use pyo3::IntoPyObjectExt;
use pyo3::call::PyCallArgs;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBytes, PyType};

use crate::call::Output;

/// An `int` or `bytes`.
pub(crate) struct Stored(pub(crate) Value);

impl<'py> IntoPyObject<'py> for Stored {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        match self.0 {
            Value::Integer(integer) => integer.into_bound_py_any(py),
            Value::Bytes(bytes) => Ok(PyBytes::new(py, &bytes).into_any()),
        }
    }
}

/// A class of `dadtkv.results`, by its name.
struct Class(&'static str, PyOnceLock<Py<PyType>>);

static ITEM: Class = Class("Item", PyOnceLock::new());
static PAGE: Class = Class("Page", PyOnceLock::new());
static COMMIT: Class = Class("Commit", PyOnceLock::new());
static CHANGE: Class = Class("Change", PyOnceLock::new());
static EVENT: Class = Class("Event", PyOnceLock::new());
static LEADER: Class = Class("Leader", PyOnceLock::new());

impl Class {
    fn get<'py>(&self, py: Python<'py>) -> PyResult<&Bound<'py, PyType>> {
        self.1.import(py, "dadtkv.results", self.0)
    }
}

/// Finds every class. A lookup releases the GIL, and the child of a fork at that moment would wait for it for ever.
pub(crate) fn import_classes(py: Python<'_>) -> PyResult<()> {
    [&ITEM, &PAGE, &COMMIT, &CHANGE, &EVENT, &LEADER]
        .into_iter()
        .try_for_each(|class| class.get(py).map(drop))
}

struct Record<Fields>(&'static Class, Fields);

impl<'py, Fields: PyCallArgs<'py>> IntoPyObject<'py> for Record<Fields> {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        self.0.get(py)?.call1(self.1)
    }
}

/// The condition that nothing has changed in the keys that a page covers.
#[pyclass(frozen, module = "dadtkv._native")]
pub(crate) struct Unchanged(pub(crate) Condition);

/// What a scan gives for one key.
#[derive(IntoPyObject)]
pub(crate) enum Listed {
    Key(String),
    Pair(String, Stored),
}

impl Listed {
    pub(crate) fn new(key: &Key, value: Value, is_keys_only: bool) -> Self {
        if is_keys_only { Listed::Key(text(key)) } else { Listed::Pair(text(key), Stored(value)) }
    }
}

pub(crate) fn text(key: &Key) -> String {
    key.as_str().to_owned()
}

pub(crate) fn values(reads: &[Option<Item>]) -> Vec<Option<Stored>> {
    reads.iter().map(|read| read.as_ref().map(|item| Stored(item.value.clone()))).collect()
}

pub(crate) fn item((item, lifetime): (Item, Option<KeyLifetime>)) -> impl Output {
    let ttl = lifetime.as_ref().and_then(|it| it.time_left).map(|left| left.as_secs_f64());
    Record(
        &ITEM,
        (Stored(item.value), item.version.0, ttl, lifetime.and_then(|it| it.lifetime.session().map(text))),
    )
}

pub(crate) fn page(page: &Page, query: &Query) -> impl Output + use<> {
    let items =
        Vec::from_iter(page.items.iter().map(|(key, item)| Listed::new(key, item.value.clone(), false)));
    let next = page.items.last().filter(|_| page.covered != query.range).map(|(key, _)| text(key));
    Record(&PAGE, (items, next, Unchanged(Condition::Range(page.covered.clone(), page.summary))))
}

/// The version of the writes of a transaction that has committed, if it has any.
pub(crate) fn version(response: &Response) -> Option<u64> {
    if let Outcome::Committed { version, .. } = response.outcome { version.map(|it| it.0) } else { None }
}

/// `query` is that of the transaction's page.
pub(crate) fn commit(response: &Response, query: Option<&Query>) -> impl Output + use<> {
    let reads = response.reads().unwrap_or_default();
    let versions = Vec::from_iter(reads.iter().map(|read| read.as_ref().map(|item| item.version.0)));
    let page = response.page().zip(query).map(|(it, query)| page(it, query));
    let (deleted, cursor) =
        (response.deleted().unwrap_or_default(), response.cursor().map(ToString::to_string));
    Record(&COMMIT, (values(reads), versions, version(response), page, deleted, cursor, response.is_replay()))
}

pub(crate) fn event(WatchEvent { changes, cursor, is_initial, is_expiry, .. }: WatchEvent) -> impl Output {
    let changes =
        changes.into_iter().map(|it| Record(&CHANGE, (text(&it.key), it.value.map(Stored), it.version.0)));
    Record(&EVENT, (Vec::from_iter(changes), cursor.map(|it| it.to_string()), is_initial, is_expiry))
}

pub(crate) fn leader(leader: Leader) -> impl Output {
    Record(&LEADER, (Stored(leader.value), leader.token.0))
}
