//! The builder of one-shot transactions. `dadtkv/_native.pyi` describes its methods.

use std::mem::take;

use dadtkv_client::{IdempotencyKey, Test, Version};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::arguments::{self, KeyArgument, Listing, Range, Seconds, SessionArgument, ValueArgument};
use crate::results::Unchanged;

/// Conditions, reads and writes that happen at one instant, or not at all.
#[pyclass(module = "dadtkv")]
#[derive(Default)]
pub(crate) struct Transaction(pub(crate) dadtkv_client::Transaction);

type This<'py> = PyRefMut<'py, Transaction>;

fn with(
    mut this: This<'_>,
    build: impl FnOnce(dadtkv_client::Transaction) -> dadtkv_client::Transaction,
) -> This<'_> {
    this.0 = build(take(&mut this.0));
    this
}

#[derive(FromPyObject)]
struct PageArgument {
    #[pyo3(attribute("_unchanged"))]
    unchanged: Py<Unchanged>,
}

#[pymethods]
#[allow(clippy::too_many_arguments, reason = "they are Python's keyword arguments")]
impl Transaction {
    #[new]
    fn new() -> Self {
        Self::default()
    }

    fn require_present(this: This<'_>, key: KeyArgument) -> This<'_> {
        with(this, |it| it.require(key.0, Test::Present))
    }

    fn require_absent(this: This<'_>, key: KeyArgument) -> This<'_> {
        with(this, |it| it.require(key.0, Test::Absent))
    }

    fn require_value(this: This<'_>, key: KeyArgument, value: Option<ValueArgument>) -> This<'_> {
        with(this, |it| it.require(key.0, value.map_or(Test::Absent, |it| Test::Equals(it.0))))
    }

    fn require_version(this: This<'_>, key: KeyArgument, version: Option<u64>) -> This<'_> {
        with(this, |it| it.require(key.0, version.map_or(Test::Absent, |it| Test::Version(Version(it)))))
    }

    fn require_at_least(this: This<'_>, key: KeyArgument, bound: i64) -> This<'_> {
        with(this, |it| it.require(key.0, Test::AtLeast(bound)))
    }

    fn require_at_most(this: This<'_>, key: KeyArgument, bound: i64) -> This<'_> {
        with(this, |it| it.require(key.0, Test::AtMost(bound)))
    }

    fn require_unchanged(mut this: This<'_>, page: PageArgument) -> This<'_> {
        this.0.conditions.push(page.unchanged.get().0.clone());
        this
    }

    #[pyo3(signature = (*keys))]
    fn read(mut this: This<'_>, keys: Vec<KeyArgument>) -> This<'_> {
        this.0.reads.extend(keys.into_iter().map(|key| key.0));
        this
    }

    #[pyo3(signature = (prefix=None, *, start=None, end=None, after=None, limit=100, reverse=false))]
    fn read_page(
        this: This<'_>,
        prefix: Option<KeyArgument>,
        start: Option<KeyArgument>,
        end: Option<KeyArgument>,
        after: Option<KeyArgument>,
        limit: i64,
        reverse: bool,
    ) -> PyResult<This<'_>> {
        if limit < 1 {
            return Err(PyValueError::new_err("the limit of a page is at least 1"));
        }
        if this.0.extensions().page.is_some() {
            return Err(PyValueError::new_err("a transaction reads at most one page"));
        }
        let query = Listing(Range(prefix, start, end), after, Some(limit), reverse).query(false)?;
        Ok(with(this, |it| it.read_page(query)))
    }

    fn read_cursor(this: This<'_>) -> This<'_> {
        with(this, |it| it.read_cursor())
    }

    fn reads_on_abort(this: This<'_>) -> This<'_> {
        with(this, |it| it.reads_on_abort())
    }

    #[pyo3(signature = (key, value, *, ttl=None, session=None))]
    fn put(
        this: This<'_>,
        key: KeyArgument,
        value: ValueArgument,
        ttl: Option<Seconds>,
        session: Option<SessionArgument>,
    ) -> PyResult<This<'_>> {
        let expiry = arguments::expiry(ttl, session)?;
        Ok(with(this, |it| {
            expiry.into_iter().fold(it.write(key.0, value.0), |it, expiry| it.expiring(expiry))
        }))
    }

    #[pyo3(signature = (key, amount=1, *, min=None, max=None, ttl=None))]
    fn add(
        this: This<'_>,
        key: KeyArgument,
        amount: i64,
        min: Option<i64>,
        max: Option<i64>,
        ttl: Option<Seconds>,
    ) -> PyResult<This<'_>> {
        let expiry = arguments::expiry(ttl, None)?;
        Ok(with(this, |it| {
            let added = match (min, max) {
                (None, None) => it.add(key.0, amount),
                _ => it.add_within(key.0, amount, min.unwrap_or(i64::MIN)..=max.unwrap_or(i64::MAX)),
            };
            expiry.into_iter().fold(added, |it, expiry| it.expiring(expiry))
        }))
    }

    fn delete(this: This<'_>, key: KeyArgument) -> This<'_> {
        with(this, |it| it.delete(key.0))
    }

    #[pyo3(signature = (prefix=None, *, start=None, end=None))]
    fn delete_range(
        this: This<'_>,
        prefix: Option<KeyArgument>,
        start: Option<KeyArgument>,
        end: Option<KeyArgument>,
    ) -> PyResult<This<'_>> {
        let range = Range(prefix, start, end).keys_to_delete()?;
        Ok(with(this, |it| it.delete_range(range)))
    }

    #[pyo3(signature = (key, *, ttl=None))]
    fn idempotent<'py>(this: This<'py>, key: Option<&str>, ttl: Option<Seconds>) -> This<'py> {
        let Some(key) = key.map(IdempotencyKey::from) else { return this };
        with(this, |it| it.idempotent(ttl.into_iter().fold(key, |key, ttl| key.kept_for(ttl.0))))
    }

    fn copy(&self) -> Self {
        Transaction(self.0.clone())
    }

    fn __repr__(&self) -> String {
        let (conditions, reads, writes) = (self.0.conditions.len(), self.0.reads.len(), self.0.writes.len());
        format!("<Transaction of {conditions} conditions, {reads} reads and {writes} writes>")
    }
}
