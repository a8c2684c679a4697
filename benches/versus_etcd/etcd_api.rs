//! The two calls of etcd's gRPC API that the benchmark makes, with only the fields that it uses.
//!
//! The messages have the names and the field numbers of etcd's package `etcdserverpb`.

use prost::{Message, Oneof};
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Status};
use tonic_prost::ProstCodec;

#[derive(Message)]
struct TxnRequest {
    /// A transaction with no comparison always runs these operations.
    #[prost(message, repeated, tag = "2")]
    success: Vec<RequestOp>,
}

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

/// A `RangeRequest` or a `DeleteRangeRequest` for one key. A read is linearizable unless it asks not to be.
#[derive(Message)]
struct KeyRequest {
    #[prost(bytes = "vec", tag = "1")]
    key: Vec<u8>,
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
struct RangeResponse {
    #[prost(message, repeated, tag = "2")]
    kvs: Vec<KeyValue>,
}

#[derive(Message)]
struct KeyValue {
    #[prost(bytes = "vec", tag = "5")]
    value: Vec<u8>,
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
        RequestOp { request: Some(Operation::Range(KeyRequest { key: key.into() })) }
    }

    pub(crate) fn put(key: &str, value: &[u8]) -> RequestOp {
        RequestOp { request: Some(Operation::Put(PutRequest { key: key.into(), value: value.into() })) }
    }

    pub(crate) fn delete(key: &str) -> RequestOp {
        RequestOp { request: Some(Operation::DeleteRange(KeyRequest { key: key.into() })) }
    }
}

/// One HTTP/2 connection to one member, which its clones share. The first call opens it.
#[derive(Clone)]
pub(crate) struct Connection(Grpc<Channel>);

impl Connection {
    pub(crate) fn new(url: String) -> anyhow::Result<Connection> {
        Ok(Connection(Grpc::new(Endpoint::from_shared(url)?.connect_lazy())))
    }

    async fn call<Response: Message + Default + 'static>(
        &mut self,
        path: &'static str,
        request: impl Message + 'static,
    ) -> Result<Response, Status> {
        self.0.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
        let (request, path) = (Request::new(request), PathAndQuery::from_static(path));
        Ok(self.0.unary(request, path, ProstCodec::default()).await?.into_inner())
    }

    /// Runs `operations` as one transaction, and returns the value that each get found.
    pub(crate) async fn txn(
        &mut self,
        operations: Vec<RequestOp>,
    ) -> Result<impl Iterator<Item = Option<Vec<u8>>> + use<>, Status> {
        let request = TxnRequest { success: operations };
        let TxnResponse { responses } = self.call("/etcdserverpb.KV/Txn", request).await?;
        let reads = responses.into_iter().filter_map(|response| response.response_range);
        Ok(reads.map(|read| read.kvs.into_iter().next().map(|item| item.value)))
    }

    /// Asks the member whether it is the leader.
    pub(crate) async fn is_leader(&mut self) -> Result<bool, Status> {
        let StatusResponse { header, leader } = self.call("/etcdserverpb.Maintenance/Status", ()).await?;
        Ok(header.is_some_and(|header| header.member_id == leader))
    }
}
