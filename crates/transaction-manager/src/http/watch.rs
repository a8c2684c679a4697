//! `/v1/watch`: the changes of some keys, as server-sent events. Each event's id is its cursor.

use bytes::Bytes;
use dadtkv_core::KeyRange;
use dadtkv_core::watch::{Batch, Cursor};
use dadtkv_proto::v1::WatchRequest;
use futures_util::{StreamExt, stream};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use schemars::JsonSchema;
use serde::Serialize;
use tokio::time::timeout;

use super::Connection;
use super::exchange::{Exchange, Reply};
use super::json::{self, Item};
use super::problem::{Kind, Problem};
use super::query::Parameters;
use crate::budget::Resource;
use crate::limits::CALL_OVERHEAD_BYTES;
use crate::watch::{Encoder, WatchStream};

pub(super) const MEDIA_TYPE: &str = "text/event-stream";

/// The data of an event: what one transaction has changed in one partition. An event with no changes only moves the cursor.
#[derive(Serialize, JsonSchema)]
pub(super) struct Event {
    /// Where a watch goes on after this event. It is also the event's id.
    cursor: String,
    /// The changes, in key order. A deletion has the value null.
    changes: Vec<Item>,
    /// Whether the keys were deleted because they had expired.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    expired: bool,
}

impl Event {
    fn write(&self, output: &mut Vec<u8>) {
        [b"id: ", self.cursor.as_bytes(), b"\ndata: ", &json::bytes(self), b"\n"]
            .iter()
            .for_each(|it| output.extend(*it));
    }
}

/// Writes an event for each commit, and one for a batch that has none. `last` is the cursor before the next batch.
fn encoder(mut last: Option<Cursor>) -> Encoder {
    Box::new(move |batch: &Batch, output| {
        let (mut commits, mut cursor) = (batch.changes.iter().peekable(), last.replace(batch.cursor.clone()));
        if batch.changes.is_empty() {
            return Event { cursor: batch.cursor.to_string(), changes: Vec::new(), expired: false }
                .write(output);
        }
        let cursor = cursor.as_mut().expect("a watch from now begins with no changes");
        while let Some((commit, writes)) = commits.next() {
            cursor.advance(commit.tm, commit.place);
            let cursor = if commits.peek().is_some() { &*cursor } else { &batch.cursor }.to_string();
            let changes =
                writes.iter().map(|(key, value)| Item::new(key.clone(), value.clone(), Some(commit.version)));
            Event { cursor, changes: changes.collect(), expired: commit.is_expiry }.write(output);
        }
    })
}

pub(super) async fn get(exchange: &Exchange) -> Result<Reply, Problem> {
    let Connection { api, caller, client } = &*exchange.connection;
    let mut parameters = Parameters::of(&exchange.head.uri)?;
    let range = parameters.text("key").map(KeyRange::only).map_or_else(|| parameters.range(), Ok)?;
    // A client that reconnects repeats its first URL, so the header is the later of the two.
    let (first, latest) = (parameters.text("after"), exchange.header("Last-Event-ID")?.map(String::from));
    let after = latest.into_iter().chain(first).find(|text| !text.is_empty());
    let after =
        after.map(|text| text.parse::<Cursor>()).transpose().map_err(|cause| Kind::Invalid.because(cause))?;
    let (request, patience) = (WatchRequest::new(&range, after.as_ref()), parameters.finish()?);

    let room =
        client.account.try_take(Resource::WatchBytes, CALL_OVERHEAD_BYTES).ok_or_else(Problem::busy)?;
    let permissions = caller.permissions().clone();
    let mut events =
        WatchStream::of_one(api.services.clone(), permissions, request, Some(encoder(after)), room)?;
    // The status waits for the first event, so that a watch which cannot begin gets a problem.
    let first = timeout(patience, events.next()).await.ok().flatten();
    let first =
        first.ok_or_else(|| Kind::Unavailable.because("no replica has taken the watch in time"))??;
    let rest = Box::pin(stream::unfold(Some(events), |events| async move {
        let mut events = events?;
        Some(match events.next().await? {
            Ok(bytes) => (bytes, Some(events)),
            Err(status) => (
                Bytes::from(
                    [&b"event: problem\ndata: "[..], &json::bytes(&Problem::from(status)), b"\n"].concat(),
                ),
                None,
            ),
        })
    }));
    let mut reply = Reply::new(exchange.stream(stream::iter([first]).chain(rest)));
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
    Ok(reply)
}
