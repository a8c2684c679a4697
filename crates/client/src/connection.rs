//! The connection to one TM, and one attempt at a transaction over it.

use std::error::Error;
use std::iter::successors;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use dadtkv_core::{PartitionId, Placement, limits};
use dadtkv_net::TransferClock;
use dadtkv_proto::v1::{Layout, ListRequest, ListResponse, ScanRequest, ScannedItem};
use dadtkv_proto::wire::{self, Verbatim};
use dadtkv_proto::{Malformed, Reply};
use prost::Message;
use tokio::sync::Mutex;
use tokio::time::{timeout, timeout_at};
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Channel;
use tonic::{Code, ConnectError, Streaming};

use crate::client::lock;
use crate::heard::Heard;
use crate::span::Span;
use crate::stream::SharedStream;
use crate::watch::Multiplexer;
use crate::{
    Cursor, Endpoint, Item, Key, KeyLifetime, Query, Summary, Transaction, TransactionId, Trouble,
    Unavailable,
};

/// How long a call goes without a sign of life before the server is asked for one. A TM may rightly take
/// long over a transaction, and this is what tells a slow one from a frozen one.
pub(crate) const PING_AFTER: Duration = Duration::from_millis(250);
/// How long a server has to give a sign of life once it has been asked for one.
pub(crate) const PING_TIMEOUT: Duration = Duration::from_millis(750);
/// How long the server of a scan has to give a sign of life. A scan waits longer than a call, since leaving its TM may
/// cost it its snapshot.
const SCAN_PING_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a probe may take once it has its connection. A TM that answers pings takes far less.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// Every certificate may call this, and it costs the server next to nothing.
const HEALTH_CHECK: &str = "/grpc.health.v1.Health/Check";

/// What a failed call says about its server.
pub(crate) fn trouble_of(status: &tonic::Status) -> Trouble {
    let cause = status.source().map_or_else(|| status.message().to_owned(), root_cause);
    // A channel whose connection has closed makes a new one, and fails the call unsent if it cannot.
    if successors(status.source(), |&error| error.source()).any(|error| error.is::<ConnectError>()) {
        return Trouble::Unreachable(cause);
    }
    if status.code() == Code::PermissionDenied {
        return Trouble::Denied(cause);
    }
    // A server's verdict on a certificate may come late.
    if ["alert: Certificate", "alert: UnknownCA", "alert: DecryptError"].iter().any(|it| cause.contains(it)) {
        return Trouble::Unreachable(format!("it refuses this certificate: {cause}"));
    }
    // This is how HTTP/2 reads an alert of TLS.
    if cause.contains("frame with invalid size") {
        return Trouble::Broken(format!("{cause}; does it need a certificate?"));
    }
    if cause.contains("timed out") { Trouble::Silent } else { Trouble::Broken(cause) }
}

pub(crate) fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

/// The channel to one TM, which its stream and its single calls share.
#[derive(Debug)]
pub(crate) struct SharedChannel {
    pub(crate) endpoint: Endpoint,
    channel: Mutex<Option<Channel>>,
    pub(crate) transfers: TransferClock,
    /// Where keys live and which partition the TM is of, once it has said that there are several.
    layout: OnceLock<(Placement, PartitionId)>,
}

fn layout_in<T>(response: &tonic::Response<T>) -> Option<(Placement, PartitionId)> {
    let bytes = response.metadata().get_bin(wire::LAYOUT_HEADER)?.to_bytes().ok()?;
    let Layout { partitions, partition } = Layout::decode(bytes).ok()?;
    let placement =
        (1..=limits::TIER_SERVERS).contains(&partitions.len()).then(|| Placement::new(partitions))?;
    placement.id(&partition).map(|partition| (placement, partition))
}

impl SharedChannel {
    /// Takes what the headers of `response` say, and gives its body.
    pub(crate) fn learn_from<T>(&self, response: tonic::Response<T>) -> T {
        if self.layout.get().is_none()
            && let Some(layout) = layout_in(&response)
        {
            self.layout.get_or_init(|| layout);
        }
        response.into_inner()
    }

    /// Connecting is a step of its own, so that a failure there is known to have sent nothing.
    pub(crate) async fn open(&self) -> Result<Grpc<Channel>, Trouble> {
        let mut channel = self.channel.lock().await;
        let channel = match &*channel {
            Some(open) => open.clone(),
            None => channel.insert(self.connect().await?).clone(),
        };
        Ok(Grpc::new(channel).max_decoding_message_size(limits::MESSAGE_BYTES))
    }

    async fn connect(&self) -> Result<Channel, Trouble> {
        self.endpoint.open(PING_TIMEOUT, self.transfers.clone()).await
    }

    /// Asks the TM for any answer at all, and leaves a working connection for the next call.
    async fn probe(&self) -> Result<(), Trouble> {
        // The probe connects without the lock, so that no call waits behind a probe whose runtime is idle.
        let channel = match self.channel.try_lock().ok().and_then(|channel| channel.clone()) {
            Some(open) => open,
            None => self.connect().await?,
        };
        let mut grpc = Grpc::new(channel.clone());
        let call = async {
            ready(&mut grpc).await?;
            grpc.unary(tonic::Request::new(Vec::new()), PathAndQuery::from_static(HEALTH_CHECK), Verbatim)
                .await
        };
        let result = match timeout(PROBE_TIMEOUT, call).await {
            // A status with a source comes from the connection, and not from the server.
            Ok(Err(status)) if status.source().is_some() => Err(trouble_of(&status)),
            Ok(_) => Ok(()),
            Err(_) => Err(Trouble::Silent),
        };
        if let Ok(mut shared) = self.channel.try_lock() {
            *shared = result.is_ok().then(|| shared.take().unwrap_or(channel));
        }
        result
    }

    pub(crate) fn is_open(&self) -> bool {
        self.channel.try_lock().is_ok_and(|channel| channel.is_some())
    }

    /// What a failed call says about the TM. Unless that refused it, the next call gets a new connection.
    pub(crate) fn handle_failure(&self, status: &tonic::Status) -> Trouble {
        match status.code() {
            Code::PermissionDenied => trouble_of(status),
            Code::Unimplemented => Trouble::NotATransactionManager,
            // A status with a source comes from the connection, and not from the server.
            Code::InvalidArgument if status.source().is_none() => {
                Trouble::Refused(status.message().to_owned())
            }
            Code::ResourceExhausted if status.source().is_none() => {
                Trouble::Unavailable { cause: Some(Unavailable::Busy), unreachable: Vec::new() }
            }
            _ => {
                if let Ok(mut channel) = self.channel.try_lock() {
                    *channel = None;
                }
                trouble_of(status)
            }
        }
    }

    async fn transact(&self, request: &wire::Request<'_>, span: Span) -> Result<Heard, Trouble> {
        let mut grpc = timeout_at(span.deadline, self.open())
            .await
            .map_err(|_| self.endpoint.connecting_timed_out())??;
        let mut message = Vec::with_capacity(request.size_bytes());
        request.write(&mut message);
        let call = async {
            ready(&mut grpc).await?;
            grpc.unary(tonic::Request::new(message), PathAndQuery::from_static(request.path()), Verbatim)
                .await
        };
        let response = span.run(&self.transfers, call).await.ok_or(Trouble::Silent)?;
        let message: Bytes = self.learn_from(response.map_err(|status| self.handle_failure(&status))?);
        Ok(if request.path() == wire::TRANSACT {
            Heard::read(&message)?
        } else {
            wire::read_execute_response(&message)?.into()
        })
    }

    /// Streams the scan of `transaction`, as `query` says if there is one.
    async fn scan(
        &self,
        id: TransactionId,
        transaction: &Transaction,
        query: Option<&Query>,
        span: Span,
    ) -> Result<Attempted, Trouble> {
        // Pages that nobody reads yet would use up a shared connection's window, and stall other calls.
        let transfers = TransferClock::default();
        let channel =
            timeout_at(span.deadline, self.endpoint.open(SCAN_PING_TIMEOUT, transfers.clone())).await;
        let channel = channel.map_err(|_| self.endpoint.connecting_timed_out())??;
        let call = async {
            let (path, request) = match query {
                Some(query) => (wire::LIST, ListRequest::new(id, transaction, query).encode_to_vec()),
                None => (
                    wire::SCAN,
                    ScanRequest::new(id, transaction).expect("the transaction has a scan").encode_to_vec(),
                ),
            };
            let mut grpc = Grpc::new(channel.clone()).max_decoding_message_size(limits::MESSAGE_BYTES);
            ready(&mut grpc).await?;
            let path = PathAndQuery::from_static(path);
            let mut stream =
                self.learn_from(grpc.server_streaming(tonic::Request::new(request), path, Verbatim).await?);
            Ok((stream.message().await?.unwrap_or_default(), stream))
        };
        let answer = span.run(&transfers, call).await.ok_or(Trouble::Silent)?;
        let (first, stream) = answer.map_err(|status| self.handle_failure(&status))?;
        let ListResponse { response, summary, cursor, .. } =
            Message::decode(first).map_err(wire::Unreadable::from)?;
        let cursor = cursor
            .map(|text| text.parse::<Cursor>())
            .transpose()
            .map_err(|it| Trouble::Broken(it.to_string()))?;
        let tm = self.endpoint.name().to_owned();
        let pages =
            summary.map(|summary| Pages { tm, summary: summary.into(), cursor, stream, _channel: channel });
        Ok((Reply::try_from(response.unwrap_or_default())?.into(), pages.map(Box::new)))
    }
}

pub(crate) async fn ready(grpc: &mut Grpc<Channel>) -> Result<(), tonic::Status> {
    grpc.ready().await.map_err(|error| tonic::Status::from_error(error.into()))
}

/// A TM's reply. A scan that commits comes with its stream.
type Attempted = (Heard, Option<Box<Pages>>);

#[derive(Debug)]
pub(crate) struct Connection {
    channel: Arc<SharedChannel>,
    stream: SharedStream,
    pub(crate) watches: Multiplexer,
    /// What went wrong with the latest probe, if anything did.
    probe_trouble: Arc<std::sync::Mutex<Option<Trouble>>>,
}

impl Connection {
    pub(crate) fn new(endpoint: Endpoint) -> Self {
        // The names of all TMs are looked up together, so that a slow name server costs its delay only once.
        endpoint.prefetch();
        let (channel, transfers, layout, probe_trouble) = Default::default();
        let channel = Arc::new(SharedChannel { endpoint, channel, transfers, layout });
        Connection {
            stream: SharedStream::new(channel.clone()),
            watches: Multiplexer::new(channel.clone()),
            channel,
            probe_trouble,
        }
    }

    /// Gives whether the TM answers. The future does not keep the client alive.
    pub(crate) fn probe(&self) -> impl Future<Output = bool> + use<> {
        let (channel, trouble) = (self.channel.clone(), self.probe_trouble.clone());
        async move {
            let result = channel.probe().await;
            *lock(&trouble) = result.clone().err();
            result.is_ok()
        }
    }

    pub(crate) fn probe_trouble(&self) -> Option<Trouble> {
        lock(&self.probe_trouble).clone()
    }

    pub(crate) fn endpoint(&self) -> &Endpoint {
        &self.channel.endpoint
    }

    pub(crate) fn channel(&self) -> Arc<SharedChannel> {
        self.channel.clone()
    }

    pub(crate) fn name(&self) -> &str {
        self.channel.endpoint.name()
    }

    pub(crate) fn layout(&self) -> Option<&(Placement, PartitionId)> {
        self.channel.layout.get()
    }

    /// One attempt at a transaction. The rarer ways are boxed, or every call's future would have their size.
    pub(crate) async fn attempt(
        &self,
        id: TransactionId,
        transaction: &Transaction,
        query: Option<&Query>,
        span: Span,
    ) -> Result<Attempted, Trouble> {
        let attempted = if transaction.scan.is_some() && transaction.is_read_only() {
            Box::pin(self.channel.scan(id, transaction, query, span)).await
        } else {
            let request = wire::Request::new(id, transaction);
            let reply = match self.stream.transact(&request, span).await {
                Some(reply) => reply,
                None => Box::pin(self.channel.transact(&request, span)).await,
            };
            reply.map(|reply| (reply, None))
        };
        match attempted {
            Err(trouble) if transaction.extensions.is_some() || query.is_some() => {
                Err(Box::pin(self.explain(trouble, span)).await)
            }
            attempted => attempted,
        }
    }

    /// What the `trouble` of a call that needs format level 2 comes to. A TM of release 0.1.0 does not know such calls.
    pub(crate) async fn explain(&self, trouble: Trouble, span: Span) -> Trouble {
        let is_released = match &trouble {
            Trouble::Broken(cause) => cause.starts_with("the request is missing"),
            Trouble::NotATransactionManager => {
                let nothing = Transaction::new();
                self.channel
                    .transact(&wire::Request::new(TransactionId::default(), &nothing), span)
                    .await
                    .is_ok()
            }
            _ => false,
        };
        if is_released {
            Trouble::Refused(format!("{}; upgrade {}", wire::NEEDS_UPGRADE, self.name()))
        } else {
            trouble
        }
    }
}

/// The rest of a scan's stream, after its first message.
#[derive(Debug)]
pub(crate) struct Pages {
    pub(crate) tm: String,
    pub(crate) summary: Summary,
    pub(crate) cursor: Option<Cursor>,
    /// Each message is a `ListResponse`, or a `ScanResponse`, which reads as one.
    stream: Streaming<Bytes>,
    /// A connection that has only a stream left counts as idle, and would never ask a frozen TM for a sign.
    _channel: Channel,
}

impl Pages {
    /// The next page, which the caller knows to be due, and the lifetimes of its keys.
    pub(crate) async fn next(&mut self) -> Result<(Vec<(Key, Item)>, Vec<KeyLifetime>), Trouble> {
        let page = self.stream.message().await.map_err(|status| trouble_of(&status))?;
        let page = page.ok_or_else(|| Trouble::Broken("the scan ended early".to_owned()))?;
        let ListResponse { items, lifetimes, .. } = Message::decode(page).map_err(wire::Unreadable::from)?;
        let items = items.into_iter().map(ScannedItem::into_parts).collect::<Result<_, _>>()?;
        Ok((items, lifetimes.into_iter().map(KeyLifetime::try_from).collect::<Result<_, _>>()?))
    }
}

impl From<wire::Unreadable> for Trouble {
    fn from(error: wire::Unreadable) -> Self {
        Trouble::Broken(error.to_string())
    }
}

impl From<Malformed> for Trouble {
    fn from(error: Malformed) -> Self {
        Trouble::Broken(error.to_string())
    }
}
