//! One request and its reply, within the shares of its connection.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dadtkv_core::{IdempotencyKey, Transaction};
use futures_util::{Stream, StreamExt};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, StreamBody};
use hyper::Request;
use hyper::body::Incoming;
use hyper::header::{CACHE_CONTROL, EXPECT, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use hyper::http::request::Parts;
use serde::de::DeserializeOwned;
use tonic::body::Body;

use super::Connection;
use super::problem::{Kind, Problem};
use crate::budget::{Resource, Room};
use crate::limits::{CALL_OVERHEAD_BYTES, HTTP_BODY_BYTES, INLINE_JSON_BYTES};
use crate::pieces::Pieces;

pub(super) const IDEMPOTENCY_KEY: &str = "Idempotency-Key";
pub(super) const IDEMPOTENCY_TTL: &str = "Idempotency-Ttl-Ms";

pub(super) type Reply = hyper::Response<Body>;

pub(super) struct Exchange {
    pub(super) connection: Arc<Connection>,
    pub(super) head: Parts,
    body: Incoming,
}

/// Does `work` on so many bytes of JSON, on another thread if commits should not wait for it.
pub(super) async fn sized<T: Send + 'static>(
    size_bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if size_bytes <= INLINE_JSON_BYTES {
        return work();
    }
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(done) => done,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is stopping, and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}

fn too_large() -> Problem {
    Kind::TooLarge.because(format_args!("the body has more than {HTTP_BODY_BYTES} bytes"))
}

impl Exchange {
    pub(super) fn new(connection: Arc<Connection>, request: Request<Incoming>) -> Self {
        let (head, body) = request.into_parts();
        Exchange { connection, head, body }
    }

    /// The room of a request with no body.
    pub(super) fn room(&self) -> Result<Room, Problem> {
        let size_bytes =
            CALL_OVERHEAD_BYTES + self.head.uri.path_and_query().map_or(0, |it| it.as_str().len());
        self.connection.client.account.try_take(Resource::CallBytes, size_bytes).ok_or_else(Problem::busy)
    }

    pub(super) fn header(&self, name: &str) -> Result<Option<&str>, Problem> {
        let mut values = self.head.headers.get_all(name).into_iter();
        match (values.next().map(|value| str::from_utf8(value.as_bytes())), values.next()) {
            (Some(Err(_)), _) | (_, Some(_)) => {
                Err(Kind::Invalid.because(format_args!("{name} is repeated, or is not UTF-8")))
            }
            (text, None) => Ok(text.and_then(Result::ok)),
        }
    }

    /// Gives `transaction` the request's idempotency key, if it has one.
    pub(super) fn idempotent(&self, transaction: Transaction) -> Result<Transaction, Problem> {
        let bad_ttl = || {
            Kind::Invalid.because(format_args!("{IDEMPOTENCY_TTL} is a number, and needs {IDEMPOTENCY_KEY}"))
        };
        let ttl = self
            .header(IDEMPOTENCY_TTL)?
            .map(|text| text.parse().map(Duration::from_millis).map_err(|_| bad_ttl()));
        match (self.header(IDEMPOTENCY_KEY)?, ttl.transpose()?) {
            (None, None) => Ok(transaction),
            (None, Some(_)) => Err(bad_ttl()),
            (Some(text), ttl) => {
                // The standard has the text in quotes, and most clients leave them out.
                let text = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(text);
                Ok(transaction.idempotent(ttl.into_iter().fold(text.into(), IdempotencyKey::kept_for)))
            }
        }
    }

    pub(super) fn failure(&self, problem: Problem) -> Reply {
        if self.head.headers.contains_key(IDEMPOTENCY_KEY) { problem.under_key() } else { problem }.into()
    }

    /// Reads the body as JSON, whatever its media type, since curl calls everything a form. It comes with the request's room.
    pub(super) async fn json<T: DeserializeOwned + Send + 'static>(&mut self) -> Result<(T, Room), Problem> {
        let (mut room, mut bytes) = (self.room()?, Vec::new());
        let mut due_bytes = usize::try_from(self.body.size_hint().lower()).unwrap_or(usize::MAX);
        let mut make_room = |bytes: &mut Vec<u8>, more_bytes: usize| {
            (bytes.len().saturating_add(more_bytes) <= HTTP_BODY_BYTES)
                .then_some(())
                .ok_or_else(too_large)?;
            room.try_grow(more_bytes).then(|| bytes.reserve(more_bytes)).ok_or_else(Problem::busy)
        };
        make_room(&mut bytes, due_bytes)?;
        while !self.body.is_end_stream() {
            // A body in chunks does not say how long it is, and must still move at the pace of what it holds.
            let awaited = self.connection.client.transfer(due_bytes.max(bytes.len()).max(1));
            let Some(frame) = self.body.frame().await else { break };
            let piece = frame.map_err(|cause| Kind::Invalid.because(cause))?.into_data().unwrap_or_default();
            awaited.settle(piece.len());
            make_room(&mut bytes, piece.len().saturating_sub(due_bytes))?;
            due_bytes = due_bytes.saturating_sub(piece.len());
            bytes.extend_from_slice(&piece);
        }
        let (parsed, room) = sized(bytes.len(), move || (serde_json::from_slice(&bytes), room)).await;
        // The cause may quote any amount of the body.
        let malformed = |cause: serde_json::Error| {
            Kind::Invalid.because(format_args!("the body: {:.300}", cause.to_string()))
        };
        Ok((parsed.map_err(malformed)?, room))
    }

    /// A body that sends `messages` as the client takes them.
    pub(super) fn stream(&self, messages: impl Stream<Item = Bytes> + Send + Unpin + 'static) -> Body {
        let pieces = Pieces::new(self.connection.client.clone(), messages.map(Ok::<_, Infallible>));
        Body::new(StreamBody::new(pieces.map(|piece| piece.map(Frame::data))))
    }

    /// Drops the rest of the body, since a client that is still sending would get a reset in place of `reply`.
    pub(super) async fn finish(mut self, mut reply: Reply) -> Reply {
        let mut allowed_bytes = if self.head.headers.contains_key(EXPECT) { 0 } else { 2 * HTTP_BODY_BYTES };
        while allowed_bytes > 0 && !self.body.is_end_stream() {
            let _awaited = self.connection.client.transfer(1);
            let Some(Ok(frame)) = self.body.frame().await else { break };
            allowed_bytes = allowed_bytes.saturating_sub(frame.data_ref().map_or(0, Bytes::len));
        }
        let headers = reply.headers_mut();
        headers.insert(CACHE_CONTROL, const { HeaderValue::from_static("no-cache") });
        headers.insert(X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") });
        reply
    }
}
