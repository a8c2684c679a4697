//! The gRPC services that clients call. They check what comes in, and hand it to the driver.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::task::{Context, Poll};

use dadtkv_core::level::Levels;
use dadtkv_core::tm::output::Answer;
use dadtkv_core::tm::{Pin, Unavailable};
use dadtkv_core::watch::{Request as WatchRequest, WatchError};
use dadtkv_core::{Permissions, Placement, Query, TmId, Transaction, TransactionId};
use dadtkv_proto::v1::{self, monitor_server, store_server, transactions_server, watches_server};
use dadtkv_proto::wire;
use dadtkv_transport::{Conditions, Roster, Server};
use prost::Message;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service, http};
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::server::NamedService;
use tonic::service::Routes;

use crate::admission::decoded_bytes;
use crate::budget::{Account, Resource, Room};
use crate::callers::{Caller, Form, Label, Outbox, SingleCaller};
use crate::clients::{Client, Clients};
use crate::gate::Messages;
use crate::grpc::{self, Response, busy, counted, invalid, stopping};
use crate::limits::{CALL_OVERHEAD_BYTES, QUEUED_REQUESTS, SCAN_TURN_PATIENCE, WATCH_COMMAND_BYTES};
use crate::pins::{PinRequest, PinResponse};
use crate::results::{self, Delivery};
use crate::scan;
use crate::snapshots::Snapshots;
use crate::status::{self, View};
use crate::stream::CallStream;
use crate::watch::{Census, Recipient, WatchStream};

pub(crate) enum Request {
    Transact { id: TransactionId, transaction: Transaction, caller: Caller },
    TransactMany { calls: Vec<(Label, TransactionId, Transaction)>, outbox: Arc<Outbox> },
    View { limit: usize, caller: oneshot::Sender<View> },
    Pinned { pin: Pin, request: PinRequest, caller: oneshot::Sender<PinResponse> },
    Watch(Vec<(Recipient, WatchRequest)>),
}

impl Request {
    pub(crate) fn call_count(&self) -> usize {
        match self {
            Request::TransactMany { calls, .. } => calls.len(),
            Request::Watch(requests) => requests.len(),
            Request::Transact { .. } | Request::View { .. } | Request::Pinned { .. } => 1,
        }
    }
}

/// A call of any method, of which only the headers have been read.
pub(crate) struct Call {
    pub(crate) client: Arc<Client>,
    pub(crate) messages: Messages,
    pub(crate) permissions: Arc<Permissions>,
}

pub(crate) struct Services {
    pub(crate) me: TmId,
    pub(crate) conditions: watch::Receiver<Conditions>,
    pub(crate) roster: watch::Receiver<Roster>,
    pub(crate) levels: watch::Receiver<Levels>,
    pub(crate) placement: Placement,
    /// Tells clients where keys live, if there is more than one place.
    layout: http::HeaderMap,
    pub(crate) requests: mpsc::Sender<Request>,
    pub(crate) clients: Arc<Clients>,
    pub(crate) snapshots: Arc<Snapshots>,
    pub(crate) census: Arc<Census>,
    /// Whether the TM could commit when the driver last looked.
    pub(crate) readiness: Arc<Readiness>,
}

const SERVICES: [&str; 4] = [
    store_server::SERVICE_NAME,
    transactions_server::SERVICE_NAME,
    monitor_server::SERVICE_NAME,
    watches_server::SERVICE_NAME,
];

/// One of [`SERVICES`], for tonic's router, which knows a service by its type.
#[derive(Clone)]
struct Route<const SERVICE: usize>(Arc<Services>);

impl<const SERVICE: usize> NamedService for Route<SERVICE> {
    const NAME: &'static str = SERVICES[SERVICE];
}

impl<const SERVICE: usize> Service<http::Request<Body>> for Route<SERVICE> {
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
        let caller: &dadtkv_transport::Caller = head.extensions.get().expect("every request has its caller");
        let (client, permissions) = (services.clients.get(caller), caller.permissions().clone());
        let call = Call { messages: Messages::new(body, client.clone()), client, permissions };
        match (head.uri.path(), grpc::check_encoding(&head.headers)) {
            // A stream may wait for the TM's headers before it ends.
            (wire::TRANSACT_MANY | wire::WATCH_MANY, Err(refusal)) => boxed(async { Err(refusal) }),
            (_, Err(refusal)) => boxed(async { Err(call.messages.refuse(refusal).await) }),
            (wire::TRANSACT, _) => boxed(services.transact(call, Form::Transact)),
            (wire::EXECUTE, _) => boxed(services.transact(call, Form::Execute)),
            (wire::TRANSACT_MANY, _) => boxed(services.transact_many(call)),
            (wire::SCAN, _) => boxed(services.scan(call, false)),
            (wire::LIST, _) => boxed(services.scan(call, true)),
            (wire::WATCH, _) => boxed(services.watch(call)),
            (wire::WATCH_MANY, _) => boxed(services.watch_many(call)),
            (wire::STATUS, _) => boxed(status::answer(services, call)),
            _ => boxed(async { Err(Status::unimplemented("the server has no such method")) }),
        }
    }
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
    let not_yet = |caller: Caller| {
        let answer = Answer::Unavailable { cause: Unavailable::CatchingUp, unreachable: Vec::new() };
        caller.answer(|_| Delivery::Small(answer));
    };
    while let Some(request) = requests.recv().await {
        match request {
            Request::Transact { caller, .. } => not_yet(caller),
            Request::TransactMany { calls, outbox } => {
                calls.into_iter().for_each(|(label, ..)| not_yet(Caller::Streamed(outbox.clone(), label)));
            }
            Request::View { caller, .. } => drop(caller.send(View::default())),
            Request::Pinned { .. } => {}
            Request::Watch(requests) => {
                requests.into_iter().for_each(|(it, _)| it.end(WatchError::Unavailable.into()))
            }
        }
    }
    std::future::pending().await
}

/// Whether a reply of this size needs room of its own before it is encoded.
pub(crate) fn is_large_reply(size_bytes: usize) -> bool {
    size_bytes > CALL_OVERHEAD_BYTES
}

/// Waits until there is room to encode a reply.
pub(crate) async fn reply_room(account: &Arc<Account>, size_bytes: usize) -> Option<Room> {
    match is_large_reply(size_bytes) {
        // The wait is boxed, or every call's future would have its size.
        true => Some(Box::pin(account.clone().take(Resource::ReplyBytes, size_bytes)).await),
        false => None,
    }
}

impl Services {
    /// The services, and what they hand the driver.
    pub(crate) fn new(
        me: TmId,
        server: &Server,
        conditions: watch::Receiver<Conditions>,
        clients: Arc<Clients>,
        snapshots: Arc<Snapshots>,
    ) -> (Arc<Self>, mpsc::Receiver<Request>) {
        let (requests, receiver) = mpsc::channel(QUEUED_REQUESTS);
        let services = Services {
            me,
            conditions,
            placement: server.roster().partitions().placement().clone(),
            layout: layout_header(me, server.roster()),
            roster: server.rosters(),
            levels: server.levels(),
            requests,
            clients,
            snapshots,
            census: Arc::default(),
            readiness: Arc::default(),
        };
        (Arc::new(services), receiver)
    }

    pub(crate) fn routes(self: &Arc<Self>) -> Routes {
        let routes = Routes::new(Route::<0>(self.clone())).add_service(Route::<1>(self.clone()));
        routes.add_service(Route::<2>(self.clone())).add_service(Route::<3>(self.clone()))
    }

    /// Checks a single call's transaction, and adds to `room` what its keys take now that they are decoded.
    fn admit_single(
        &self,
        permissions: &Permissions,
        transaction: &mut Transaction,
        room: &mut Room,
    ) -> Result<(), Status> {
        self.admit(permissions, transaction)?;
        if room.try_grow(decoded_bytes(transaction)) { Ok(()) } else { Err(busy("calls are in flight")) }
    }

    async fn transact(self: Arc<Self>, call: Call, form: Form) -> Result<Response, Status> {
        let Call { client, messages, permissions } = call;
        let (message, mut room) = messages.receive(Resource::CallBytes).await?;
        let request = match form {
            Form::Transact => wire::check_request(&message).map(|()| wire::read_request(&message)),
            _ => wire::check_execute_request(&message).map(|()| wire::read_execute_request(&message)),
        };
        let (id, mut transaction) = request.map_err(invalid)?.map_err(invalid)?;
        // The message is part of its connection's buffer, which it would keep from being used again.
        drop(message);
        self.admit_single(&permissions, &mut transaction, &mut room)?;
        let (delivery, room) = self.run(permissions.scope(id), transaction, room).await?;
        let size_bytes = delivery.respond(&self.roster, form, |response| response.size_bytes());
        let rooms = (room, reply_room(&client.account, size_bytes).await);
        let write = |bytes: &mut _| delivery.respond(&self.roster, form, |response| response.write(bytes));
        let message = counted(grpc::frame(size_bytes, write), rooms);
        Ok(self.with_layout(grpc::respond(client, tokio_stream::once(Ok(message)))))
    }

    fn with_layout(&self, mut response: Response) -> Response {
        self.layout.iter().for_each(|(name, value)| drop(response.headers_mut().insert(name, value.clone())));
        response
    }

    async fn transact_many(self: Arc<Self>, call: Call) -> Result<Response, Status> {
        let Call { client, messages, permissions } = call;
        let turn = client.account.try_take(Resource::Streams, 1).ok_or_else(|| busy("streams are open"))?;
        Ok(self
            .with_layout(grpc::respond(client, CallStream::new(self.clone(), messages, permissions, turn))))
    }

    /// Answers `Scan`, or `List` if the call `has_query`.
    async fn scan(self: Arc<Self>, call: Call, has_query: bool) -> Result<Response, Status> {
        let Call { client, messages, permissions } = call;
        let (message, mut room) = messages.receive(Resource::CallBytes).await?;
        wire::check_scan_request(&message).map_err(invalid)?;
        let (id, mut transaction, query) = if has_query {
            v1::ListRequest::decode(message).map_err(invalid)?.into_parts().map_err(invalid)?
        } else {
            let (id, transaction) =
                v1::ScanRequest::decode(message).map_err(invalid)?.into_parts().map_err(invalid)?;
            let query = Query::forward(transaction.scan.clone().expect("the request has a range"));
            (id, transaction, query)
        };
        if !transaction.is_read_only() {
            return Err(invalid("the transaction of a scan cannot have writes"));
        }
        self.admit_single(&permissions, &mut transaction, &mut room)?;
        let turn = timeout(SCAN_TURN_PATIENCE, client.account.clone().take(Resource::Scans, 1)).await;
        let turn = turn.map_err(|_| busy("scans are open"))?;
        let has_lifetimes = transaction.extensions().reads_lifetimes;
        let (delivery, room) = self.run(permissions.scope(id), transaction, room).await?;
        let stream = scan::stream(self.clone(), delivery, query, has_lifetimes, [room, turn]);
        Ok(self.with_layout(grpc::respond(client, stream)))
    }

    async fn watch(self: Arc<Self>, call: Call) -> Result<Response, Status> {
        let (message, mut room) = call.messages.receive(Resource::WatchBytes).await?;
        if message.len() > WATCH_COMMAND_BYTES {
            let size_bytes = message.len();
            return Err(invalid(format!(
                "{size_bytes} bytes in the request of a watch, and the limit is {WATCH_COMMAND_BYTES}"
            )));
        }
        room.release(message.len());
        let request = Message::decode(message).map_err(invalid)?;
        let stream = WatchStream::of_one(self.clone(), call.permissions, request, None, room)?;
        Ok(self.with_layout(grpc::respond(call.client, stream)))
    }

    async fn watch_many(self: Arc<Self>, call: Call) -> Result<Response, Status> {
        let room = call.client.account.try_take(Resource::WatchBytes, WATCH_COMMAND_BYTES);
        let stream = WatchStream::of_many(
            self.clone(),
            call.permissions,
            call.messages,
            room.ok_or_else(|| busy("watches are open"))?,
        );
        Ok(self.with_layout(grpc::respond(call.client, stream)))
    }

    /// Has the driver run the transaction of a single call, whose room comes back with the answer.
    async fn run(
        &self,
        id: TransactionId,
        transaction: Transaction,
        call: Room,
    ) -> Result<(Delivery, Room), Status> {
        let Some(place) = call.account().try_take(Resource::Transactions, 1) else {
            return Ok((Delivery::Small(results::busy()), call));
        };
        let (delivery, room) = self.submit(id, transaction, call, place).await?;
        delivery.refusal().map_or(Ok((delivery, room)), |cause| Err(invalid(cause)))
    }

    /// Is [`run`](Self::run) for a transaction that has its `place` in the state machine. It fails only if the TM is stopping.
    pub(crate) async fn submit(
        &self,
        id: TransactionId,
        transaction: Transaction,
        call: Room,
        place: Room,
    ) -> Result<(Delivery, Room), Status> {
        let (answer, answered) = oneshot::channel();
        let caller = Caller::Single(Box::new(SingleCaller { answer, call, _place: place }));
        self.ask(Request::Transact { id, transaction, caller }, answered).await
    }

    pub(crate) async fn ask<T>(&self, request: Request, answer: oneshot::Receiver<T>) -> Result<T, Status> {
        // A failed send drops the request's caller, which the wait for the answer reports.
        drop(self.requests.send(request).await);
        answer.await.map_err(|_| stopping())
    }
}

/// What the driver has last found, for those who cannot wait to ask it.
#[derive(Default)]
pub(crate) struct Readiness {
    /// The TM can commit.
    pub(crate) is_ready: AtomicBool,
    /// The TM has a log and a quorum. Without LMs it may still forward a transaction to the TM that holds its leases.
    pub(crate) takes_requests: AtomicBool,
}
