//! etcd's watches, leases and locks, with only the fields that the benchmark uses.
//!
//! The lock is that of etcd's own service `v3lockpb.Lock`, in which a waiter makes one call.

use anyhow::{Context, Result};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use prost::Message;
use prost::bytes::Bytes;

use crate::coordination::{Coordinator, SESSION_TTL};
use crate::etcd_api::{Connection, KeyRequest, KeyValue};

#[derive(Message)]
struct WatchRequest {
    /// A `WatchCreateRequest` starts with the same two fields.
    #[prost(message, optional, tag = "1")]
    create_request: Option<KeyRequest>,
}

#[derive(Message)]
struct WatchResponse {
    #[prost(message, repeated, tag = "11")]
    events: Vec<Event>,
}

#[derive(Message)]
struct Event {
    #[prost(message, optional, tag = "2")]
    kv: Option<KeyValue>,
}

#[derive(Message)]
struct LeaseGrantRequest {
    #[prost(int64, tag = "1")]
    ttl: i64,
}

#[derive(Message)]
struct LeaseGrantResponse {
    #[prost(int64, tag = "2")]
    id: i64,
}

#[derive(Message)]
struct LockRequest {
    #[prost(bytes = "vec", tag = "1")]
    name: Vec<u8>,
    #[prost(int64, tag = "2")]
    lease: i64,
}

#[derive(Message)]
struct LockResponse {
    #[prost(bytes = "bytes", tag = "2")]
    key: Bytes,
}

#[derive(Message)]
struct UnlockRequest {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
}

impl Coordinator for Connection {
    type Session = i64;
    type Lock = Bytes;

    async fn put(&self, key: &str, value: i64) -> Result<()> {
        Ok(Connection::put(&mut self.clone(), key, value.to_be_bytes().into()).await?)
    }

    async fn watch(
        &self,
        prefix: &str,
    ) -> Result<impl Stream<Item = Result<impl Iterator<Item = i64>>> + Unpin> {
        // `0` is the character after `/`.
        let end = prefix.strip_suffix('/').context("a prefix ends in a slash")?.to_owned() + "0";
        let range = KeyRequest { key: prefix.into(), range_end: end.into(), count_only: false };
        let requests = stream::iter([WatchRequest { create_request: Some(range) }]).chain(stream::pending());
        let mut responses =
            self.clone().stream::<_, WatchResponse>("/etcdserverpb.Watch/Watch", requests).await?;
        responses.message().await?.context("etcd did not create the watch")?;
        let value = |event: Event| Some(i64::from_be_bytes(event.kv?.value[..].try_into().ok()?));
        Ok(responses.err_into().map_ok(move |response| response.events.into_iter().filter_map(value)))
    }

    async fn start_session(&self) -> Result<i64> {
        let request = LeaseGrantRequest { ttl: SESSION_TTL.as_secs() as i64 };
        Ok(self.clone().call::<LeaseGrantResponse>("/etcdserverpb.Lease/LeaseGrant", request).await?.id)
    }

    async fn lock(&self, lease: &i64, name: &str) -> Result<Bytes> {
        let request = LockRequest { name: name.into(), lease: *lease };
        Ok(self.clone().call::<LockResponse>("/v3lockpb.Lock/Lock", request).await?.key)
    }

    async fn unlock(&self, key: Bytes) -> Result<()> {
        Ok(self.clone().call("/v3lockpb.Lock/Unlock", UnlockRequest { key }).await?)
    }
}
