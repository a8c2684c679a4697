//! Clients that stall, or that send what the library never would. Each holds what it has until it is dropped.

use std::convert::Infallible;
use std::future::poll_fn;
use std::sync::mpsc;

use axum::body::Bytes;
use dadtkv_client::{Client, Transaction, limits};
use dadtkv_proto::v1::store_client::StoreClient;
use dadtkv_proto::v1::{Answers, Call, Calls, TransactRequest};
use dadtkv_proto::wire::{self, Verbatim};
use futures_util::stream::{self, FuturesUnordered};
use futures_util::{Stream, StreamExt};
use prost::encoding::{WireType, encode_key, encode_varint};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tonic::codegen::{Service, http};
use tonic::transport::Channel;
use tonic::{Code, Status, Streaming};

use super::Site;

/// A connection of its own to a server.
pub(crate) async fn connect(site: &Site, name: &str) -> Channel {
    site.endpoint(name).grpc().connect().await.unwrap()
}

/// Keeps a client's thread from running, so that it answers not even a ping.
pub(crate) struct Frozen {
    _thaw: mpsc::Sender<()>,
}

/// Starts `count` single calls that read `key` over one connection, and freezes once the first few are answered.
pub(crate) async fn freeze_while_reading(site: &Site, tm: &str, key: &str, count: usize) -> Frozen {
    let ((_thaw, thawed), (freezing, frozen)) = (mpsc::channel(), oneshot::channel());
    let (ids, endpoint, read) = (site.client_at(tm), site.endpoint(tm), Transaction::new().read(key));
    std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let store = StoreClient::new(endpoint.grpc().connect().await.unwrap());
            let read = async |_| store.clone().transact(TransactRequest::new(ids.new_id(), &read)).await;
            let mut reads = FuturesUnordered::from_iter((0..count).map(read));
            reads.by_ref().take(3).count().await;
            _ = freezing.send(());
            _ = thawed.recv();
        });
    });
    frozen.await.unwrap();
    Frozen { _thaw }
}

/// Sends `transactions` as one message of a stream that stays open. Its answers are read only if the caller does so.
pub(crate) async fn stream_of(
    channel: &Channel,
    ids: &Client,
    transactions: impl Iterator<Item = Transaction>,
) -> Result<Streaming<Answers>, Status> {
    let call = |(tag, it)| Call { tag, request: Some(TransactRequest::new(ids.new_id(), &it)) };
    let messages = stream::iter([Calls { calls: (0..).zip(transactions).map(call).collect() }]);
    let mut store = StoreClient::new(channel.clone()).max_decoding_message_size(limits::MESSAGE_BYTES);
    Ok(store.transact_many(messages.chain(stream::pending())).await?.into_inner())
}

/// What opens a gRPC message.
fn prefix(flag: u8, size_bytes: usize) -> Vec<u8> {
    [&[flag][..], &(size_bytes as u32).to_be_bytes()].concat()
}

/// `message` as the body of a request, with this compressed flag.
pub(crate) fn body(flag: u8, message: &[u8]) -> impl Stream<Item = Bytes> + use<> {
    stream::iter([prefix(flag, message.len()).into(), Bytes::copy_from_slice(message)])
}

/// Makes a call of any bytes, and returns the first message of its reply.
pub(crate) async fn call(
    mut channel: Channel,
    path: &str,
    encoding: Option<&str>,
    body: impl Stream<Item = Bytes> + Send + 'static,
) -> Result<Option<Bytes>, Status> {
    let request =
        http::Request::post(path).header("content-type", "application/grpc").header("te", "trailers");
    let request = encoding.into_iter().fold(request, |request, name| request.header("grpc-encoding", name));
    let body = tonic::body::Body::new(axum::body::Body::from_stream(body.map(Ok::<_, Infallible>)));
    let broken = |error| Status::from_error(Box::new(error));
    poll_fn(|context| channel.poll_ready(context)).await.map_err(broken)?;
    let (head, body) = channel.call(request.body(body).unwrap()).await.map_err(broken)?.into_parts();
    match Status::from_header_map(&head.headers) {
        Some(status) if status.code() != Code::Ok => Err(status),
        _ => Streaming::new_response(Verbatim, body, head.status, None, None).message().await,
    }
}

/// Opens `count` connections, each with a call that stops half way through a message of `size_bytes`.
pub(crate) async fn stop_sending(
    site: &Site,
    name: &str,
    path: &'static str,
    count: usize,
    size_bytes: usize,
) -> JoinSet<Result<Option<Bytes>, Status>> {
    let mut calls = JoinSet::new();
    for _ in 0..count {
        let (channel, (sent, is_sent)) = (connect(site, name).await, oneshot::channel::<()>());
        let half = stream::iter([prefix(0, size_bytes).into(), vec![0; size_bytes / 2].into()]);
        let rest = stream::once(async move {
            drop(sent);
            std::future::pending().await
        });
        calls.spawn(call(channel, path, None, half.chain(rest)));
        _ = is_sent.await;
    }
    calls
}

/// A field of protobuf that holds `contents`.
pub(crate) fn field(number: u32, contents: &[u8]) -> Vec<u8> {
    let mut field = Vec::new();
    encode_key(number, WireType::LengthDelimited, &mut field);
    encode_varint(contents.len() as u64, &mut field);
    field.extend_from_slice(contents);
    field
}

/// A `TransactRequest` of `count` empty conditions, which take two bytes each.
pub(crate) fn empty_conditions(count: usize) -> Vec<u8> {
    field(4, &[]).repeat(count)
}

/// Sends the request of 16 MB that has eight million empty conditions.
pub(crate) async fn send_empty_conditions(channel: Channel) -> Result<Option<Bytes>, Status> {
    call(channel, wire::TRANSACT, None, body(0, &empty_conditions(8_000_000))).await
}
