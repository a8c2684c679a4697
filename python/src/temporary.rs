//! A throwaway cluster, whose servers run on one thread of this process, with real sockets and files.

use std::convert::Infallible;
use std::error::Error;
use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::sync::Mutex;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use dadtkv_client::{Endpoint, StatusQuery, status};
use dadtkv_transport::{Member, Server, Tier};
use futures_util::future::try_join_all;
use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::call::Call;
use crate::lock;
use crate::runtime::{Owned, Runtime};

const MOST_SERVERS_OF_A_TIER: usize = 9;
const PATIENCE: Duration = Duration::from_secs(60);
const READY_POLL: Duration = Duration::from_millis(10);

#[pyclass(frozen, module = "dadtkv._native")]
pub(crate) struct Cluster {
    #[pyo3(get)]
    endpoints: Vec<String>,
    #[pyo3(get)]
    http: Vec<String>,
    running: Owned<Mutex<Option<Running>>>,
}

/// What stops the servers when it is dropped, and their thread.
type Running = (DropGuard, JoinHandle<()>);

/// A server, with its port, and with that for HTTP if it is a TM.
type Seat = (Member, TcpListener, Option<TcpListener>);

fn seat(tier: Tier, number: usize) -> std::io::Result<Seat> {
    let bind = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    let (listener, name) = (bind()?, format!("{}{number}", if tier == Tier::Tm { "TM" } else { "LM" }));
    let member = Member { name, address: listener.local_addr()?.to_string(), partition: None, tier };
    Ok((member, listener, (tier == Tier::Tm).then(bind).transpose()?))
}

async fn serve(
    (member, listener, http): Seat,
    members: Vec<Member>,
    folder: PathBuf,
) -> Result<Infallible, Box<dyn Error>> {
    let server = Server::with_listener(&member.name, members, &folder.join(&member.name), listener).await?;
    match http {
        Some(http) => Ok(dadtkv_transaction_manager::serve(
            server.with_http(http)?,
            Default::default(),
            Default::default(),
        )
        .await?),
        None => Ok(dadtkv_lease_manager::serve(server, Default::default(), Default::default()).await?),
    }
}

async fn until_ready(members: &[Member]) {
    for endpoint in members.iter().filter_map(|member| Endpoint::new(&member.address).ok()) {
        while !status(&endpoint, &StatusQuery::default()).await.is_ok_and(|it| it.ready) {
            sleep(READY_POLL).await;
        }
    }
}

/// Runs the servers until one fails. `started` hears once they are ready, or why they are not.
async fn run(seats: Vec<Seat>, folder: PathBuf, started: oneshot::Sender<Result<(), String>>) {
    let members = Vec::from_iter(seats.iter().map(|(member, ..)| member.clone()));
    let mut servers =
        try_join_all(seats.into_iter().map(|seat| serve(seat, members.clone(), folder.clone())));
    tokio::select! {
        Err(error) = &mut servers => return drop(started.send(Err(error.to_string()))),
        ready = timeout(PATIENCE, until_ready(&members)) => {
            drop(started.send(ready.map_err(|_| format!("it is not ready after {PATIENCE:?}"))));
        }
    }
    if let Err(error) = servers.await {
        eprintln!("the temporary cluster has stopped: {error}");
    }
}

#[pymethods]
impl Cluster {
    /// Starts the servers, and blocks until they are ready.
    #[new]
    fn new(py: Python<'_>, tm_count: usize, lm_count: usize) -> PyResult<Self> {
        if ![tm_count, lm_count].iter().all(|count| (1..=MOST_SERVERS_OF_A_TIER).contains(count)) {
            return Err(PyValueError::new_err(format!(
                "a temporary cluster has from 1 to {MOST_SERVERS_OF_A_TIER} servers of each tier"
            )));
        }
        let tiers = [(Tier::Tm, tm_count), (Tier::Lm, lm_count)].into_iter();
        let seats = tiers.flat_map(|(tier, count)| (1..=count).map(move |number| seat(tier, number)));
        let (seats, mut endpoints, mut http) =
            (seats.collect::<Result<Vec<_>, _>>()?, Vec::new(), Vec::new());
        for (member, _, listener) in &seats {
            if let Some(listener) = listener {
                endpoints.push(member.address.clone());
                http.push(format!("http://{}", listener.local_addr()?));
            }
        }

        let (folder, stop) = (tempfile::TempDir::with_prefix("dadtkv-")?, CancellationToken::new());
        let (servers, (started, ready)) =
            (tokio::runtime::Builder::new_current_thread().enable_all().build()?, oneshot::channel());
        let guard = stop.clone().drop_guard();
        let thread = thread::Builder::new().name("dadtkv-cluster".into()).spawn(move || {
            servers.block_on(stop.run_until_cancelled(run(seats, folder.path().to_owned(), started)));
            // The servers' tasks have the files open.
            drop((servers, folder));
        })?;
        let runtime = Runtime::current(py)?;
        let cluster = Cluster { endpoints, http, running: runtime.own(Some((guard, thread)).into()) };
        let failure =
            Call::new(runtime, async { Ok(ready.await.unwrap_or(Err("its thread has ended".into())).err()) });
        let checked = failure.wait(py, None).and_then(|cause| match cause.extract::<Option<String>>(py)? {
            Some(cause) => Err(PyOSError::new_err(format!("cannot start a temporary cluster: {cause}"))),
            None => Ok(()),
        });
        checked.inspect_err(|_| cluster.close(py)).map(|()| cluster)
    }

    /// Stops the servers, and deletes their files.
    fn close(&self, py: Python<'_>) {
        if let Some((stop, thread)) = self.running.get().ok().and_then(|running| lock(running).take()) {
            drop(stop);
            drop(py.detach(|| thread.join()));
        }
    }
}
