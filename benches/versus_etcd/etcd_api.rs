//! The calls of etcd's gRPC API that the benchmark makes, with only the fields that it uses.
//!
//! The messages have the names and the field numbers of etcd's package `etcdserverpb`.

use futures_util::Stream;
use prost::bytes::Bytes;
use prost::{Message, Oneof};
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Status, Streaming};
use tonic_prost::ProstCodec;

#[derive(Message)]
struct TxnRequest {
    #[prost(message, repeated, tag = "1")]
    compare: Vec<Compare>,
    /// A transaction with no comparison always runs these operations.
    #[prost(message, repeated, tag = "2")]
    success: Vec<RequestOp>,
    #[prost(message, repeated, tag = "3")]
    failure: Vec<RequestOp>,
}

/// A test for equality, which is the default.
#[derive(Message)]
struct Compare {
    #[prost(int32, tag = "2")]
    target: i32,
    #[prost(bytes = "vec", tag = "3")]
    key: Vec<u8>,
    #[prost(int64, optional, tag = "6")]
    mod_revision: Option<i64>,
}

/// The `target` of a comparison of `mod_revision`.
const MOD: i32 = 2;

#[derive(Message)]
pub(crate) struct RequestOp {
    #[prost(oneof = "Operation", tags = "1, 2, 3")]
    request: Option<Operation>,
}

#[derive(Oneof)]
enum Operation {
    #[prost(message, tag = "1")]
    Range(KeyRequest),
    #[prost(message, tag = "2")]
    Put(PutRequest),
    #[prost(message, tag = "3")]
    DeleteRange(KeyRequest),
}

/// A `RangeRequest` or a `DeleteRangeRequest`. A read is linearizable unless it asks not to be.
#[derive(Message)]
pub(crate) struct KeyRequest {
    #[prost(bytes = "vec", tag = "1")]
    pub(crate) key: Vec<u8>,
    /// Empty for a single key.
    #[prost(bytes = "vec", tag = "2")]
    pub(crate) range_end: Vec<u8>,
    #[prost(bool, tag = "9")]
    pub(crate) count_only: bool,
}

#[derive(Message)]
struct PutRequest {
    #[prost(bytes = "vec", tag = "1")]
    key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    value: Vec<u8>,
}

#[derive(Message)]
struct TxnResponse {
    #[prost(bool, tag = "2")]
    succeeded: bool,
    #[prost(message, repeated, tag = "3")]
    responses: Vec<ResponseOp>,
}

#[derive(Message)]
struct ResponseOp {
    /// The response to a put or a delete has another field in place of this one.
    #[prost(message, optional, tag = "1")]
    response_range: Option<RangeResponse>,
}

#[derive(Message)]
pub(crate) struct RangeResponse {
    #[prost(message, repeated, tag = "2")]
    pub(crate) kvs: Vec<KeyValue>,
    #[prost(int64, tag = "4")]
    pub(crate) count: i64,
}

#[derive(Message)]
pub(crate) struct KeyValue {
    #[prost(int64, tag = "3")]
    pub(crate) mod_revision: i64,
    #[prost(bytes = "bytes", tag = "5")]
    pub(crate) value: Bytes,
}

#[derive(Message)]
struct StatusResponse {
    #[prost(message, optional, tag = "1")]
    header: Option<ResponseHeader>,
    #[prost(uint64, tag = "4")]
    leader: u64,
}

#[derive(Message)]
struct ResponseHeader {
    #[prost(uint64, tag = "2")]
    member_id: u64,
}

impl RequestOp {
    pub(crate) fn get(key: &str) -> RequestOp {
        RequestOp { request: Some(Operation::Range(KeyRequest { key: key.into(), ..KeyRequest::default() })) }
    }

    pub(crate) fn put(key: &str, value: &[u8]) -> RequestOp {
        RequestOp { request: Some(Operation::Put(PutRequest { key: key.into(), value: value.into() })) }
    }

    pub(crate) fn delete(key: &str) -> RequestOp {
        RequestOp {
            request: Some(Operation::DeleteRange(KeyRequest { key: key.into(), ..KeyRequest::default() })),
        }
    }
}

/// One HTTP/2 connection to one member, which its clones share. The first call opens it.
#[derive(Clone)]
pub(crate) struct Connection(Grpc<Channel>);

impl Connection {
    pub(crate) fn new(url: String) -> anyhow::Result<Connection> {
        Ok(Connection(Grpc::new(Endpoint::from_shared(url)?.connect_lazy())))
    }

    pub(crate) async fn call<Response: Message + Default + 'static>(
        &mut self,
        path: &'static str,
        request: impl Message + 'static,
    ) -> Result<Response, Status> {
        self.0.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
        let (request, path) = (Request::new(request), PathAndQuery::from_static(path));
        Ok(self.0.unary(request, path, ProstCodec::default()).await?.into_inner())
    }

    pub(crate) async fn stream<Sent: Message + 'static, Response: Message + Default + 'static>(
        &mut self,
        path: &'static str,
        requests: impl Stream<Item = Sent> + Send + 'static,
    ) -> Result<Streaming<Response>, Status> {
        self.0.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
        let (request, path) = (Request::new(requests), PathAndQuery::from_static(path));
        Ok(self.0.streaming(request, path, ProstCodec::default()).await?.into_inner())
    }

    /// Runs `success` as one transaction if each key of `unchanged` has its revision, and otherwise `failure`. Returns whether
    /// they had, and what each get found.
    pub(crate) async fn txn(
        &mut self,
        unchanged: Vec<(&str, i64)>,
        success: Vec<RequestOp>,
        failure: Vec<RequestOp>,
    ) -> Result<(bool, Vec<Option<KeyValue>>), Status> {
        let compare = |(key, revision): (&str, i64)| Compare {
            target: MOD,
            key: key.into(),
            mod_revision: Some(revision),
        };
        let request = TxnRequest { compare: unchanged.into_iter().map(compare).collect(), success, failure };
        let TxnResponse { succeeded, responses } = self.call("/etcdserverpb.KV/Txn", request).await?;
        let reads = responses.into_iter().filter_map(|response| response.response_range);
        Ok((succeeded, reads.map(|read| read.kvs.into_iter().next()).collect()))
    }

    pub(crate) async fn put(&mut self, key: &str, value: Vec<u8>) -> Result<(), Status> {
        self.call("/etcdserverpb.KV/Put", PutRequest { key: key.into(), value }).await
    }

    /// Reads from `key` up to `end`, or `key` alone if `end` is empty.
    pub(crate) async fn range(
        &mut self,
        key: &str,
        end: &str,
        count_only: bool,
    ) -> Result<RangeResponse, Status> {
        self.call("/etcdserverpb.KV/Range", KeyRequest { key: key.into(), range_end: end.into(), count_only })
            .await
    }

    /// Asks the member whether it is the leader.
    pub(crate) async fn is_leader(&mut self) -> Result<bool, Status> {
        let StatusResponse { header, leader } = self.call("/etcdserverpb.Maintenance/Status", ()).await?;
        Ok(header.is_some_and(|header| header.member_id == leader))
    }
}
