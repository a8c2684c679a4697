//! The client. It is the one object that outlasts a fork, because each process connects for itself.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock, Mutex};

use dadtkv_client::{Change, Cursor, Endpoint, Error, KeyRange, Options, Outcome, Response, SetupError, Tls};
use futures_util::{TryFutureExt, TryStreamExt, stream};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::arguments::{KeyArgument, Keys, Listing, Range, Seconds, ValueArgument, wait};
use crate::call::{Call, Output};
use crate::failure::Failure;
use crate::feed::Feed;
use crate::interactive::Interactive;
use crate::lock::Lock;
use crate::results::{self, Listed, Stored};
use crate::run::Run;
use crate::runtime::{Owned, Runtime};
use crate::session::Session;
use crate::transaction::Transaction;

/// A client that is made at its first use, which is on the runtime's thread. The generator of a Python thread is copied by a
/// fork, and would give a parent and its children the same transaction ids.
pub(crate) type Lazy =
    Arc<LazyLock<dadtkv_client::Client, Box<dyn FnOnce() -> dadtkv_client::Client + Send>>>;

#[pyclass(frozen, module = "dadtkv._native")]
pub(crate) struct Client {
    endpoints: Vec<Endpoint>,
    options: Options,
    /// `None` once the client is closed.
    connection: Mutex<Option<Owned<Lazy>>>,
}

fn connect(runtime: &'static Runtime, endpoints: Vec<Endpoint>, options: Options) -> Owned<Lazy> {
    let make = || {
        dadtkv_client::Client::with_options(endpoints, options).expect("the same settings have been tried")
    };
    runtime.own(Arc::new(LazyLock::new(Box::new(make))))
}

impl Client {
    fn connected(&self, py: Python<'_>) -> PyResult<(&'static Runtime, Lazy)> {
        let mut connection = crate::lock(&self.connection);
        let Some(own) = &mut *connection else {
            // To make the exception runs Python, which may switch to another thread that wants the lock.
            drop(connection);
            return Err(Failure::Closed("client").into());
        };
        loop {
            match own.get() {
                Ok(client) => return Ok((own.runtime, client.clone())),
                Err(_) => *own = connect(Runtime::current(py)?, self.endpoints.clone(), self.options.clone()),
            }
        }
    }

    fn call<T: Output, F>(
        &self,
        py: Python<'_>,
        make: impl FnOnce(&'static Runtime, Lazy) -> F,
    ) -> PyResult<Call>
    where
        F: Future<Output = Result<T, Failure>> + Send + 'static,
    {
        let (runtime, client) = self.connected(py)?;
        Ok(Call::new(runtime, make(runtime, client)))
    }

    /// The call that runs `transaction`, and gives what `result` makes of its commit.
    fn execute<T: Output>(
        &self,
        py: Python<'_>,
        transaction: dadtkv_client::Transaction,
        result: fn(&dadtkv_client::Transaction, &Response) -> T,
    ) -> PyResult<Call> {
        self.call(py, async move |_, client| {
            let response = client.execute(&transaction).await.map_err(|mut error| {
                if let Error::GaveUp { may_have_run, .. } = &mut error {
                    *may_have_run &= !transaction.is_read_only();
                }
                error
            })?;
            match &response.outcome {
                Outcome::Committed { .. } => Ok(result(&transaction, &response)),
                Outcome::Aborted { cause, .. } => Err(Failure::Aborted(cause.clone(), response.into())),
            }
        })
    }

    fn list(&self, py: Python<'_>, listing: Listing, is_keys_only: bool) -> PyResult<Feed> {
        let (query, (runtime, client)) = (listing.query(is_keys_only)?, self.connected(py)?);
        let items = move |scan| {
            stream::try_unfold(scan, move |mut scan: dadtkv_client::Scan| async move {
                Ok(scan.next().await?.map(|(key, item)| (Listed::new(&key, item.value, is_keys_only), scan)))
            })
        };
        Ok(Feed::new(runtime, async move { client.scan_with(query).await.map(items) }.try_flatten_stream()))
    }
}

#[pymethods]
impl Client {
    #[new]
    #[pyo3(signature = (endpoints, *, tls=None, first=None, timeout=None, attempt_timeout=None, idle_timeout=None, conflict_timeout=None, claims_from_start=false, discovery=true))]
    #[allow(clippy::too_many_arguments, reason = "they are Python's keyword arguments")]
    fn new(
        py: Python<'_>,
        endpoints: Vec<String>,
        tls: Option<PathBuf>,
        first: Option<&str>,
        timeout: Option<Seconds>,
        attempt_timeout: Option<Seconds>,
        idle_timeout: Option<Seconds>,
        conflict_timeout: Option<Seconds>,
        claims_from_start: bool,
        discovery: bool,
    ) -> PyResult<Self> {
        let bad = |error: SetupError| PyValueError::new_err(error.to_string());
        let tls = tls.map(Tls::from_directory).transpose().map_err(bad)?;
        let endpoint = |url: &String| Endpoint::new(url).map(|it| tls.iter().fold(it, Endpoint::secured));
        let endpoints = endpoints.iter().map(endpoint).collect::<Result<Vec<_>, _>>().map_err(bad)?;
        let mut options = Options::default();
        options.first = first.map(Endpoint::new).transpose().map_err(bad)?.map(|it| it.name().to_owned());
        (options.claims_from_start, options.discovery) = (claims_from_start, discovery);
        for (option, given) in [
            (&mut options.timeout, timeout),
            (&mut options.attempt_timeout, attempt_timeout),
            (&mut options.idle_timeout, idle_timeout),
            (&mut options.conflict_timeout, conflict_timeout),
        ] {
            *option = given.map_or(*option, |it| it.0);
        }
        dadtkv_client::Client::with_options(endpoints.clone(), options.clone()).map_err(bad)?;
        let connection = Some(connect(Runtime::current(py)?, endpoints.clone(), options.clone())).into();
        Ok(Client { endpoints, options, connection })
    }

    fn close(&self) {
        crate::lock(&self.connection).take();
    }

    fn get(&self, py: Python<'_>, key: KeyArgument) -> PyResult<Call> {
        let first =
            |_: &_, response: &Response| Some(Stored(response.reads()?.first()?.as_ref()?.value.clone()));
        self.execute(py, dadtkv_client::Transaction::new().read(key.0), first)
    }

    fn get_many(&self, py: Python<'_>, keys: Keys) -> PyResult<Call> {
        let transaction = keys.0.into_iter().fold(dadtkv_client::Transaction::new(), |it, key| it.read(key));
        self.execute(py, transaction, |_, response| response.reads().map(results::values))
    }

    fn get_item(&self, py: Python<'_>, key: KeyArgument) -> PyResult<Call> {
        self.call(py, async |_, client| Ok(client.get_with_lifetime(key.0).await?.map(results::item)))
    }

    fn transact(&self, py: Python<'_>, transaction: &Transaction) -> PyResult<Call> {
        self.execute(py, transaction.0.clone(), |sent, response| {
            results::commit(response, sent.extensions().page.as_ref())
        })
    }

    /// Runs a transaction that writes, and gives only its version.
    fn write(&self, py: Python<'_>, transaction: &Transaction) -> PyResult<Call> {
        self.execute(py, transaction.0.clone(), |_, response| results::version(response))
    }

    /// Runs a transaction of one add, and gives the sum.
    fn sum(&self, py: Python<'_>, transaction: &Transaction) -> PyResult<Call> {
        let [(key, Change::Add(_))] = &transaction.0.writes[..] else {
            return Err(PyValueError::new_err("a sum is that of one add"));
        };
        self.execute(py, transaction.0.clone().read(key), |sent, response| {
            let before =
                response.reads()?.last()?.as_ref().map_or(Some(0), |item| item.value.as_integer())?;
            if let (_, Change::Add(amount)) = sent.writes.first()? {
                before.checked_add(*amount)
            } else {
                None
            }
        })
    }

    /// Runs a transaction with a page, and gives only that.
    fn page(&self, py: Python<'_>, transaction: &Transaction) -> PyResult<Call> {
        self.execute(py, transaction.0.clone(), |sent, response| {
            Some(results::page(response.page()?, sent.extensions().page.as_ref()?))
        })
    }

    fn count(&self, py: Python<'_>, range: Range) -> PyResult<Call> {
        self.call(py, async |_, client| Ok(client.count(range.keys()).await?))
    }

    fn scan(&self, py: Python<'_>, listing: Listing) -> PyResult<Feed> {
        self.list(py, listing, false)
    }

    fn keys(&self, py: Python<'_>, listing: Listing) -> PyResult<Feed> {
        self.list(py, listing, true)
    }

    fn watch(
        &self,
        py: Python<'_>,
        range: Range,
        key: Option<KeyArgument>,
        after: Option<&str>,
        is_initial: bool,
    ) -> PyResult<Feed> {
        let range = match (key, range) {
            (Some(key), Range(None, None, None)) => KeyRange::only(key.0),
            (Some(_), _) => {
                return Err(PyValueError::new_err("a watch is of one key or of a range, and not both"));
            }
            (None, range) => range.keys(),
        };
        let after = after
            .map(str::parse::<Cursor>)
            .transpose()
            .map_err(|error| PyValueError::new_err(error.to_string()))?;
        if after.is_some() && is_initial {
            return Err(PyValueError::new_err(
                "a watch begins after a cursor or with the present keys, and not both",
            ));
        }
        let (runtime, client) = self.connected(py)?;
        let begun = async move {
            match after {
                Some(cursor) => client.watch_after(range, cursor).await,
                None if is_initial => client.watch_initial(range).await,
                None => client.watch(range).await,
            }
        };
        Ok(Feed::new(runtime, begun.try_flatten_stream().map_ok(results::event)))
    }

    fn begin(&self, py: Python<'_>) -> PyResult<Call> {
        self.call(py, async |runtime, client| Ok(Interactive(runtime.own(client.begin()))))
    }

    /// `function` is a number for the code of the transaction's body.
    fn run(&self, py: Python<'_>, function: usize) -> PyResult<Run> {
        self.connected(py).map(|(runtime, client)| Run::new(runtime, client, function))
    }

    fn session(&self, py: Python<'_>, ttl: Seconds) -> PyResult<Call> {
        self.call(py, async move |runtime, client| Ok(Session(runtime.own(client.session(ttl.0).await?))))
    }

    /// Takes a lock in a session of its own.
    fn lock(
        &self,
        py: Python<'_>,
        name: KeyArgument,
        ttl: Seconds,
        timeout: Option<Seconds>,
    ) -> PyResult<Call> {
        self.call(py, async move |runtime, client| {
            Ok(Lock::new(runtime, client.session(ttl.0).await?.lock_within(name.0, wait(timeout)).await?))
        })
    }

    fn campaign(
        &self,
        py: Python<'_>,
        name: KeyArgument,
        session: &Session,
        value: ValueArgument,
        timeout: Option<Seconds>,
    ) -> PyResult<Call> {
        let session = session.0.get()?.clone();
        self.call(py, async move |runtime, client| {
            Ok(Lock::new(
                runtime,
                client.election(name.0).campaign_within(&session, value.0, wait(timeout)).await?,
            ))
        })
    }

    fn leader(&self, py: Python<'_>, name: KeyArgument) -> PyResult<Call> {
        self.call(py, async |_, client| Ok(client.election(name.0).leader().await?.map(results::leader)))
    }

    fn observe(&self, py: Python<'_>, name: KeyArgument) -> PyResult<Feed> {
        let (runtime, client) = self.connected(py)?;
        let leaders = async move { Ok(client.election(name.0).observe()) }.try_flatten_stream();
        Ok(Feed::new(runtime, leaders.map_ok(|leader| leader.map(results::leader))))
    }
}
