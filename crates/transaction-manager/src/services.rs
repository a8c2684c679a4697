//! The gRPC services that clients call. They check what comes in, and hand it to the driver.

use std::convert::Infallible;
use std::sync::Arc;

use dadtkv_core::tm::{Answer, Snapshot, Store, Unavailable};
use dadtkv_core::{Key, ServerId, TmId, Transaction, TransactionId, limits};
use dadtkv_proto::v1::monitor_server::{Monitor, MonitorServer};
use dadtkv_proto::v1::store_server::{self, StoreServer};
use dadtkv_proto::v1::{self, status_response};
use dadtkv_proto::{Malformed, Reply};
use dadtkv_transport::{Conditions, Roster};
use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use tonic::service::Routes;
use tonic::{Response, Status};

use crate::gate::{Gate, Replies};
use crate::limits::{QUEUED_REQUESTS, REQUEST_BYTES, SCANS, STATUS_CALLS};
use crate::scan::{self, Pages};

pub(crate) enum Request {
    Transact { id: TransactionId, transaction: Transaction, caller: oneshot::Sender<Answer> },
    View(oneshot::Sender<View>),
}

/// The TM at one instant.
#[derive(Default)]
pub(crate) struct View {
    pub(crate) store: Store,
    pub(crate) leases: Vec<Key>,
    pub(crate) is_ready: bool,
}

#[derive(Clone)]
struct Services {
    me: TmId,
    roster: Roster,
    conditions: watch::Receiver<Conditions>,
    requests: mpsc::Sender<Request>,
    replies: Replies,
    status_turns: Arc<Semaphore>,
    scan_turns: Arc<Semaphore>,
}

pub(crate) fn routes(
    me: TmId,
    roster: Roster,
    conditions: watch::Receiver<Conditions>,
) -> (Routes, mpsc::Receiver<Request>) {
    let (requests, receiver) = mpsc::channel(QUEUED_REQUESTS);
    let (replies, status_turns) = (Replies::new(), Arc::new(Semaphore::new(STATUS_CALLS)));
    let scan_turns = Arc::new(Semaphore::new(SCANS));
    let services = Services { me, roster, conditions, requests, replies, status_turns, scan_turns };
    let store = StoreServer::new(services.clone()).max_decoding_message_size(REQUEST_BYTES);
    let monitor = MonitorServer::new(services).max_decoding_message_size(REQUEST_BYTES);
    // Each has its own gate, so that an overloaded TM still gives its status.
    (Routes::new(Gate::new(store)).add_service(Gate::new(monitor)), receiver)
}

/// Answers in the driver's place while the cluster is being founded.
pub(crate) async fn stand_in(requests: &mut mpsc::Receiver<Request>) -> Infallible {
    while let Some(request) = requests.recv().await {
        match request {
            Request::Transact { caller, .. } => {
                drop(
                    caller.send(Answer::Unavailable {
                        cause: Unavailable::CatchingUp,
                        unreachable: Vec::new(),
                    }),
                );
            }
            Request::View(caller) => drop(caller.send(View::default())),
        }
    }
    std::future::pending().await
}

impl Services {
    async fn ask<T>(&self, request: impl FnOnce(oneshot::Sender<T>) -> Request) -> Result<T, Status> {
        let (caller, answer) = oneshot::channel();
        // If this fails the caller is dropped with it, which the next line reports.
        drop(self.requests.send(request(caller)).await);
        answer.await.map_err(|_| Status::unavailable("the server is stopping"))
    }

    /// Runs a transaction. A scan that commits comes with its snapshot.
    async fn run(
        &self,
        request: Result<(TransactionId, Transaction), Malformed>,
    ) -> Result<(Reply, Option<Snapshot>), Status> {
        let (id, transaction) = request.map_err(|error| Status::invalid_argument(error.to_string()))?;
        transaction.check_size().map_err(|error| Status::invalid_argument(error.to_string()))?;
        Ok(match self.ask(|caller| Request::Transact { id, transaction, caller }).await? {
            Answer::Ended(outcome) => (Reply::Ended(Arc::unwrap_or_clone(outcome)), None),
            Answer::Scanned(outcome, snapshot) => {
                (Reply::Ended(Arc::unwrap_or_clone(outcome)), Some(snapshot))
            }
            Answer::Unavailable { cause, unreachable } => {
                let unreachable = unreachable.into_iter().map(|server| self.name(server)).collect();
                (Reply::Unavailable { cause: Some(cause), unreachable }, None)
            }
            Answer::BadStamp { expired, good_stamp_ns, clock_ns } => {
                (Reply::BadStamp(v1::BadStamp { expired, good_stamp_ns, clock_ns }), None)
            }
        })
    }

    fn name(&self, server: ServerId) -> String {
        self.roster.name(server).to_owned()
    }

    fn describe(&self, View { store, mut leases, .. }: View, request: v1::StatusRequest) -> v1::TmStatus {
        let limit = usize::try_from(request.limit).unwrap_or(usize::MAX);
        let mut named: Vec<Key> = request.keys.into_iter().map(Key::from).collect();
        named.sort_unstable();
        named.dedup();
        let items: Box<dyn Iterator<Item = _>> = match named.is_empty() {
            true => Box::new(store.items()),
            false => Box::new(named.iter().filter_map(|key| Some((key, store.get(key)?)))),
        };
        let mut total_bytes = 0;
        let mut fits = |size_bytes: usize| {
            total_bytes += size_bytes + 32;
            total_bytes <= limits::MESSAGE_BYTES / 2
        };
        let items =
            items.take(limit).take_while(|(key, item)| fits(key.as_str().len() + item.value.size_bytes()));
        let items = items.map(|(key, item)| v1::KeyValue::new(key, &item.value)).collect();
        leases.sort_unstable();
        let listed = leases.iter().take(limit).take_while(|key| fits(key.as_str().len()));
        let applied = store.applied().iter().filter(|(_, position)| position.length > 0);
        v1::TmStatus {
            key_count: store.items().len() as u64,
            items,
            lease_count: leases.len() as u64,
            leases: listed.map(|key| key.as_str().to_owned()).collect(),
            applied: applied.map(|(tm, position)| (self.name(ServerId::Tm(tm)), position.length)).collect(),
            digest: request.digest.then(|| store.digest()),
        }
    }
}

#[tonic::async_trait]
impl store_server::Store for Services {
    async fn transact(
        &self,
        request: tonic::Request<v1::TransactRequest>,
    ) -> Result<Response<v1::TransactResponse>, Status> {
        let (reply, _) = self.run(request.into_inner().into_parts()).await?;
        Ok(self.replies.admit(reply.into()).await)
    }

    type ScanStream = Pages;

    async fn scan(&self, request: tonic::Request<v1::ScanRequest>) -> Result<Response<Pages>, Status> {
        let request = request.into_inner().into_parts();
        if request.as_ref().is_ok_and(|(_, transaction)| !transaction.is_read_only()) {
            return Err(Status::invalid_argument("the transaction of a scan cannot have writes"));
        }
        let turn = self.scan_turns.clone().try_acquire_owned();
        let turn =
            turn.map_err(|_| Status::resource_exhausted("the server is busy: too many scans are open"))?;
        let (reply, snapshot) = self.run(request).await?;
        Ok(Response::new(scan::stream(reply, snapshot, turn).await?))
    }
}

#[tonic::async_trait]
impl Monitor for Services {
    async fn status(
        &self,
        request: tonic::Request<v1::StatusRequest>,
    ) -> Result<Response<v1::StatusResponse>, Status> {
        let turn = self.status_turns.clone().acquire_owned().await.expect("it is never closed");
        let view = self.ask(Request::View).await?;
        let (ready, services) = (view.is_ready, self.clone());
        // Sorting and hashing take time in proportion to the store, which commits must not wait for.
        // The turn goes with the work, which runs on if its caller hangs up.
        let described =
            tokio::task::spawn_blocking(move || (services.describe(view, request.into_inner()), turn));
        let (status, _turn) = described.await.map_err(|error| Status::internal(error.to_string()))?;
        let Conditions { slot, suspected, .. } = self.conditions.borrow().clone();
        let response = v1::StatusResponse {
            name: self.name(ServerId::Tm(self.me)),
            slot: slot.0,
            suspected,
            ready,
            tier: Some(status_response::Tier::Tm(status)),
        };
        Ok(self.replies.admit(response).await)
    }
}
