//! The gRPC services that clients call. They check what comes in, and hand it to the driver.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use dadtkv_core::level::Levels;
use dadtkv_core::tm::{Answer, Pin, Unavailable};
use dadtkv_core::{ServerId, TmId, Transaction, TransactionId};
use dadtkv_proto::v1::{self, monitor_server, status_response, store_server};
use dadtkv_proto::wire;
use dadtkv_transport::{Caller, Conditions, Roster};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch};
use tokio_stream::StreamExt;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service, http};
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::server::NamedService;
use tonic::service::Routes;

use crate::callers::{Label, Outbox, response_to};
use crate::gate::{Gate, Replies, Room, counted};
use crate::grpc::{self, Response, invalid, stopping};
use crate::limits::{QUEUED_REQUESTS, SCANS, STATUS_CALLS, STREAMS};
use crate::pins::{PinRequest, PinResponse};
use crate::scan;
use crate::status::{View, describe};
use crate::stream::CallStream;

pub(crate) enum Request {
    Transact { id: TransactionId, transaction: Transaction, caller: oneshot::Sender<Answer> },
    TransactMany { calls: Vec<(Label, TransactionId, Transaction)>, outbox: Arc<Outbox> },
    View(oneshot::Sender<View>),
    Pinned { pin: Pin, request: PinRequest, caller: oneshot::Sender<PinResponse> },
}

impl Request {
    pub(crate) fn call_count(&self) -> usize {
        match self {
            Request::TransactMany { calls, .. } => calls.len(),
            Request::Transact { .. } | Request::View(_) | Request::Pinned { .. } => 1,
        }
    }
}

/// What a caller's certificate allows.
#[derive(Clone, Copy)]
pub(crate) struct Access {
    may_write: bool,
}

impl Access {
    /// A reader's claims are dropped, since they would hold writers up.
    pub(crate) fn check(self, transaction: &mut Transaction) -> Result<(), &'static str> {
        if !self.may_write {
            transaction.claim = None;
        }
        if self.may_write || transaction.is_read_only() {
            Ok(())
        } else {
            Err("this certificate may only read")
        }
    }
}

pub(crate) struct Services {
    me: TmId,
    conditions: watch::Receiver<Conditions>,
    pub(crate) roster: watch::Receiver<Roster>,
    levels: watch::Receiver<Levels>,
    /// Tells clients where keys live, if there is more than one place.
    layout: http::HeaderMap,
    pub(crate) requests: mpsc::Sender<Request>,
    pub(crate) replies: Replies,
    pub(crate) store_gate: Gate,
    /// `Monitor` has a gate of its own, so that an overloaded TM still gives its status.
    monitor_gate: Gate,
    status_turns: Arc<Semaphore>,
    scan_turns: Arc<Semaphore>,
    stream_turns: Arc<Semaphore>,
}

/// One of the two services, for tonic's router, which knows a service by its type.
#[derive(Clone)]
struct Route<const IS_STORE: bool>(Arc<Services>);

impl<const IS_STORE: bool> NamedService for Route<IS_STORE> {
    const NAME: &'static str =
        if IS_STORE { store_server::SERVICE_NAME } else { monitor_server::SERVICE_NAME };
}

impl<const IS_STORE: bool> Service<http::Request<Body>> for Route<IS_STORE> {
    type Response = Response;
    type Error = Infallible;
    type Future = BoxFuture<Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        fn boxed(
            call: impl Future<Output = Result<Response, Status>> + Send + 'static,
        ) -> BoxFuture<Response, Infallible> {
            Box::pin(async { Ok(call.await.unwrap_or_else(Status::into_http)) })
        }
        let (services, (head, body)) = (self.0.clone(), request.into_parts());
        let access = Access { may_write: Caller::may_write(&head.extensions) };
        match head.uri.path() {
            wire::TRANSACT => boxed(services.transact(body, access)),
            wire::TRANSACT_MANY => boxed(services.transact_many(body, access)),
            "/dadtkv.v1.Store/Scan" => boxed(services.scan(body, access)),
            "/dadtkv.v1.Monitor/Status" => boxed(services.status(body)),
            _ => boxed(async { Err(Status::unimplemented("the server has no such method")) }),
        }
    }
}

pub(crate) fn routes(
    me: TmId,
    roster: watch::Receiver<Roster>,
    levels: watch::Receiver<Levels>,
    conditions: watch::Receiver<Conditions>,
) -> (Routes, mpsc::Receiver<Request>) {
    let (requests, receiver) = mpsc::channel(QUEUED_REQUESTS);
    let layout = layout_header(me, &roster.borrow());
    let services = Arc::new(Services {
        me,
        conditions,
        layout,
        roster,
        levels,
        requests,
        replies: Replies::new(),
        store_gate: Gate::new(),
        monitor_gate: Gate::new(),
        status_turns: Arc::new(Semaphore::new(STATUS_CALLS)),
        scan_turns: Arc::new(Semaphore::new(SCANS)),
        stream_turns: Arc::new(Semaphore::new(STREAMS)),
    });
    (Routes::new(Route::<true>(services.clone())).add_service(Route::<false>(services)), receiver)
}

fn layout_header(me: TmId, roster: &Roster) -> http::HeaderMap {
    let (partitions, mut metadata) = (roster.partitions(), MetadataMap::new());
    let name = |partition| partitions.placement().name(partition).to_owned();
    if partitions.count() > 1 {
        let all = partitions.placement().ids().map(name).collect();
        let layout = v1::Layout { partitions: all, partition: name(partitions.of_tm(me)) };
        metadata.insert_bin(wire::LAYOUT_HEADER, MetadataValue::from_bytes(&layout.encode_to_vec()));
    }
    metadata.into_headers()
}

/// Answers in the driver's place while the cluster is being founded.
pub(crate) async fn answer_while_founding(requests: &mut mpsc::Receiver<Request>) -> Infallible {
    let not_yet = || Answer::Unavailable { cause: Unavailable::CatchingUp, unreachable: Vec::new() };
    while let Some(request) = requests.recv().await {
        match request {
            Request::Transact { caller, .. } => drop(caller.send(not_yet())),
            Request::TransactMany { calls, outbox } => {
                calls.into_iter().for_each(|(label, ..)| outbox.push(label, not_yet()));
            }
            Request::View(caller) => drop(caller.send(View::default())),
            Request::Pinned { .. } => {}
        }
    }
    std::future::pending().await
}

fn take_turn(turns: &Arc<Semaphore>, what: &str) -> Result<OwnedSemaphorePermit, Status> {
    let turn = turns.clone().try_acquire_owned();
    turn.map_err(|_| Status::resource_exhausted(format!("the server is busy: too many {what} are open")))
}

impl Services {
    async fn transact(self: Arc<Self>, body: Body, access: Access) -> Result<Response, Status> {
        let (message, room) = self.store_gate.receive(body).await?;
        let (id, mut transaction) = wire::read_request(&message).map_err(invalid)?;
        access.check(&mut transaction).map_err(Status::permission_denied)?;
        // The message is part of its connection's buffer, which it would keep from being used again.
        drop(message);
        transaction.check_size().map_err(invalid)?;
        let answer = self.ask(|caller| Request::Transact { id, transaction, caller }).await?;
        let response = response_to(&answer, &self.roster);
        Ok(self.with_layout(self.reply(room, response.size_bytes(), |bytes| response.write(bytes)).await))
    }

    fn with_layout(&self, mut response: Response) -> Response {
        self.layout.iter().for_each(|(name, value)| drop(response.headers_mut().insert(name, value.clone())));
        response
    }

    async fn transact_many(self: Arc<Self>, body: Body, access: Access) -> Result<Response, Status> {
        let turn = take_turn(&self.stream_turns, "streams")?;
        Ok(self.with_layout(grpc::respond(CallStream::new(self.clone(), body, access, turn))))
    }

    async fn scan(self: Arc<Self>, body: Body, access: Access) -> Result<Response, Status> {
        let (message, room) = self.store_gate.receive(body).await?;
        let (id, mut transaction) =
            v1::ScanRequest::decode(message).map_err(invalid)?.into_parts().map_err(invalid)?;
        if !transaction.is_read_only() {
            return Err(invalid("the transaction of a scan cannot have writes"));
        }
        transaction.check_size().map_err(invalid)?;
        access.check(&mut transaction).map_err(Status::permission_denied)?;
        let turn = take_turn(&self.scan_turns, "scans")?;
        let answer = self.ask(|caller| Request::Transact { id, transaction, caller }).await?;
        let pages = scan::stream(answer, self.roster.clone(), self.requests.clone(), turn);
        Ok(self.with_layout(grpc::respond(pages.map(move |page| {
            let _held_until_the_last_page = &room;
            Ok(Bytes::from(grpc::frame(page.encoded_len(), |bytes| page.encode_raw(bytes))))
        }))))
    }

    async fn status(self: Arc<Self>, body: Body) -> Result<Response, Status> {
        let (message, room) = self.monitor_gate.receive(body).await?;
        let request = v1::StatusRequest::decode(message).map_err(invalid)?;
        let turn = self.status_turns.clone().acquire_owned().await.expect("it is never closed");
        let view = self.ask(Request::View).await?;
        let (ready, me, roster) = (view.is_ready, self.me, self.roster.borrow().clone());
        // Sorting and hashing take time in proportion to the store, which commits must not wait for.
        // The turn goes with the work, which runs on if its caller hangs up.
        let described = tokio::task::spawn_blocking(move || (describe(me, &roster, view, request), turn));
        let (status, _turn) = described.await.map_err(|error| Status::internal(error.to_string()))?;
        let Conditions { slot, suspected, .. } = self.conditions.borrow().clone();
        let response = v1::StatusResponse {
            name: self.roster.borrow().name(ServerId::Tm(self.me)).to_owned(),
            slot: slot.0,
            suspected,
            ready,
            tier: Some(status_response::Tier::Tm(status)),
        };
        let mut reply = self.reply(room, response.encoded_len(), |bytes| response.encode_raw(bytes)).await;
        let mut metadata = MetadataMap::new();
        v1::ServerInfo::new(*self.levels.borrow()).write_header(&mut metadata);
        reply.headers_mut().extend(metadata.into_headers());
        Ok(reply)
    }

    async fn ask<T>(&self, request: impl FnOnce(oneshot::Sender<T>) -> Request) -> Result<T, Status> {
        let (caller, answer) = oneshot::channel();
        // A failed send drops `caller`, which the wait for the answer reports.
        drop(self.requests.send(request(caller)).await);
        answer.await.map_err(|_| stopping())
    }

    /// Waits until there is room to encode a call's one reply.
    async fn reply(&self, call: Room, size_bytes: usize, write: impl FnOnce(&mut Vec<u8>)) -> Response {
        let reply = match Replies::is_large(size_bytes) {
            true => Some(self.replies.admit(size_bytes).await),
            false => None,
        };
        grpc::respond(tokio_stream::once(Ok(counted(grpc::frame(size_bytes, write), (call, reply)))))
    }
}
