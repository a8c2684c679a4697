//! `WatchResponse`, alone and as a `WatchAnswer`.

use bytes::Bytes;
use dadtkv_core::limits::MEMBER_IDS;
use dadtkv_core::watch::{Batch, Commit, Cursor, Place};
use dadtkv_core::{Key, TmId, TransactionId, Value, Version};
use prost::Message;

use super::Unreadable;
use super::fields::{Reader, Writer, id_bytes, nested_bytes, nonzero_bytes, value_bytes};
use crate::convert::value_of;
use crate::{Malformed, v1};

type Change = (Key, Option<Value>);

fn change_bytes((key, value): &Change) -> usize {
    let key_bytes = if key.as_str().is_empty() { 0 } else { nested_bytes(key.as_str().len()) };
    key_bytes + value.as_ref().map_or(0, |value| nested_bytes(value_bytes(value)))
}

/// The fields from 3 on that are numbers.
fn numbers(commit: &Commit) -> [u64; 4] {
    [commit.is_expiry.into(), commit.tm.0.into(), commit.place.length, commit.place.offset.into()]
}

fn commit_bytes(commit: &Commit, changes: &[Change]) -> usize {
    nonzero_bytes(commit.version.0)
        + nested_bytes(id_bytes(commit.id))
        + numbers(commit).into_iter().map(nonzero_bytes).sum::<usize>()
        + changes.iter().map(|change| nested_bytes(change_bytes(change))).sum::<usize>()
}

fn write_response(cursor: &str, batch: &Batch, message: &mut Vec<u8>) {
    let mut writer = Writer(message);
    writer.bytes(1, cursor.as_bytes());
    for (commit, changes) in batch.changes.iter() {
        writer.nested(2, commit_bytes(commit, changes));
        writer.nonzero(1, commit.version.0);
        writer.id(2, commit.id);
        (3..).zip(numbers(commit)).for_each(|(field, number)| writer.nonzero(field, number));
        for change @ (key, value) in changes {
            writer.nested(7, change_bytes(change));
            if !key.as_str().is_empty() {
                writer.bytes(1, key.as_str().as_bytes());
            }
            value.iter().for_each(|value| writer.value(2, value));
        }
    }
}

/// Appends the `WatchResponse` that has `batch`.
pub fn write_watch_response(batch: &Batch, message: &mut Vec<u8>) {
    write_response(&batch.cursor.to_string(), batch, message);
}

/// Appends the `WatchAnswer` that gives `batch` to the watch `tag`.
pub fn write_watch_answer(tag: u64, batch: &Batch, message: &mut Vec<u8>) {
    let (cursor, mut writer) = (batch.cursor.to_string(), Writer(message));
    let commits = batch.changes.iter().map(|(commit, changes)| nested_bytes(commit_bytes(commit, changes)));
    let size_bytes = nested_bytes(cursor.len()) + commits.sum::<usize>();
    writer.nonzero(1, tag);
    writer.nested(2, size_bytes);
    message.reserve(size_bytes);
    write_response(&cursor, batch, message);
}

/// Appends the `WatchAnswer` that ends the watch `tag`.
pub fn write_watch_end(tag: u64, end: v1::WatchEnd, message: &mut Vec<u8>) {
    v1::WatchAnswer { tag, result: Some(v1::watch_answer::Result::End(end)) }.encode_raw(message);
}

/// A `WatchAnswer` whose commits are still bytes.
#[derive(Message)]
struct RawAnswer {
    #[prost(uint64, tag = "1")]
    tag: u64,
    #[prost(message, optional, tag = "2")]
    response: Option<RawResponse>,
    #[prost(message, optional, tag = "3")]
    end: Option<v1::WatchEnd>,
}

#[derive(Message)]
struct RawResponse {
    #[prost(string, tag = "1")]
    cursor: String,
    #[prost(bytes = "bytes", repeated, tag = "2")]
    commits: Vec<Bytes>,
}

/// What a `WatchAnswer` says.
#[derive(Debug)]
#[non_exhaustive]
pub struct WatchAnswer {
    /// The tag of the watch.
    pub tag: u64,
    /// The watch's next response, or its end.
    pub result: Result<WatchResponse, v1::WatchEnd>,
}

impl WatchAnswer {
    /// Reads a `WatchAnswer`.
    pub fn read(message: Bytes) -> Result<Self, Unreadable> {
        let RawAnswer { tag, response, end } = RawAnswer::decode(message)?;
        let Some(RawResponse { cursor, commits }) = response else {
            return Ok(WatchAnswer { tag, result: Err(end.ok_or(Malformed("the result of a watch"))?) });
        };
        let cursor = cursor.parse().map_err(|_| Malformed("the cursor"))?;
        Ok(WatchAnswer { tag, result: Ok(WatchResponse { cursor, commits: commits.into_iter() }) })
    }
}

/// A `WatchResponse`. Iterating reads its commits one by one.
#[derive(Debug)]
pub struct WatchResponse {
    /// The cursor that is past all the response's commits.
    pub cursor: Cursor,
    commits: std::vec::IntoIter<Bytes>,
}

/// A `Commit`.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "core's `Commit` explains the fields")]
pub struct WatchedCommit {
    pub tm: TmId,
    pub place: Place,
    pub id: TransactionId,
    pub version: Version,
    pub is_expiry: bool,
    pub changes: Vec<Change>,
}

fn tm_of(number: u64) -> Option<TmId> {
    (number < MEMBER_IDS as u64).then_some(TmId(number as u16))
}

fn usual_change(mut change: Reader<'_>) -> Option<Change> {
    let key = change.nested(1).unwrap_or(Reader(&[])).into_key()?;
    let value = change.nested(2).map_or(Some(None), |value| value.into_value().map(Some))?;
    change.end((key, value))
}

fn usual_commit(mut commit: Reader<'_>) -> Option<WatchedCommit> {
    let (version, id) = (Version(commit.number(1)?), commit.nested(2)?.into_id()?);
    let [is_expiry, tm, length, offset] = [3, 4, 5, 6].map(|field| commit.number(field).unwrap_or(0));
    let (place, changes) = (Place::new(length, offset.try_into().ok()?), commit.list(7, usual_change)?);
    commit.end(WatchedCommit { tm: tm_of(tm)?, place, id, version, is_expiry: is_expiry != 0, changes })
}

fn any_commit(message: Bytes) -> Result<WatchedCommit, Unreadable> {
    let v1::Commit { version, id, expired, tm, length, offset, changes } = v1::Commit::decode(message)?;
    let change = |v1::KeyValue { key, value }| Ok((key.into(), value.map(Some).map(value_of).transpose()?));
    Ok(WatchedCommit {
        tm: tm_of(tm.into()).ok_or(Malformed("the TM of a commit"))?,
        place: Place::new(length, offset),
        id: id.ok_or(Malformed("the id of a commit"))?.into(),
        version: Version(version),
        is_expiry: expired,
        changes: changes.into_iter().map(change).collect::<Result<_, Malformed>>()?,
    })
}

impl Iterator for WatchResponse {
    type Item = Result<WatchedCommit, Unreadable>;

    fn next(&mut self) -> Option<Self::Item> {
        let message = self.commits.next()?;
        Some(usual_commit(Reader(&message)).map_or_else(|| any_commit(message.clone()), Ok))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.commits.size_hint()
    }
}

impl ExactSizeIterator for WatchResponse {}
