//! `WatchResponse`, alone and as a `WatchAnswer`.

use bytes::{Buf, Bytes};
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

/// The tag, the cursor and the commits of a response that has just those, in their order.
fn usual_answer(mut answer: Reader<'_>) -> Option<(u64, &str, &[u8])> {
    let (tag, mut response) = (answer.number(1).unwrap_or(0), answer.nested(2)?);
    let (cursor, commits) = (str::from_utf8(response.nested(1)?.0).ok()?, response.0);
    while response.nested(2).is_some() {}
    answer.end(response.end((tag, cursor, commits))?)
}

impl WatchAnswer {
    /// Reads a `WatchAnswer`.
    pub fn read(message: Bytes) -> Result<Self, Unreadable> {
        let response = |tag, cursor: &str, commits| {
            let cursor = cursor.parse().map_err(|_| Malformed("the cursor"))?;
            Ok(WatchAnswer { tag, result: Ok(WatchResponse { cursor, commits }) })
        };
        if let Some((tag, cursor, commits)) = usual_answer(Reader(&message)) {
            return response(tag, cursor, message.slice_ref(commits));
        }
        match RawAnswer::decode(message)? {
            RawAnswer { tag, response: Some(RawResponse { cursor, commits }), .. } => {
                response(tag, &cursor, RawResponse { cursor: String::new(), commits }.encode_to_vec().into())
            }
            RawAnswer { tag, end, .. } => {
                Ok(WatchAnswer { tag, result: Err(end.ok_or(Malformed("the result of a watch"))?) })
            }
        }
    }
}

/// A `WatchResponse`, whose commits are read one by one.
#[derive(Debug)]
pub struct WatchResponse {
    /// The cursor that is past all the response's commits.
    pub cursor: Cursor,
    /// The fields `commits` that are left, and nothing else.
    commits: Bytes,
}

/// A `Commit`, whose changes have the type `C`.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "core's `Commit` explains the fields")]
pub struct WatchedCommit<C> {
    pub tm: TmId,
    pub place: Place,
    pub id: TransactionId,
    pub is_expiry: bool,
    pub changes: Vec<C>,
}

fn tm_of(number: u64) -> Option<TmId> {
    (number < MEMBER_IDS as u64).then_some(TmId(number as u16))
}

#[inline]
fn usual_change(mut change: Reader<'_>) -> Option<Change> {
    let key = change.nested(1).unwrap_or(Reader(&[])).into_key()?;
    let value = change.nested(2).map_or(Some(None), |value| value.into_value().map(Some))?;
    change.end((key, value))
}

#[inline]
fn usual_commit<C>(mut commit: Reader<'_>, make: impl Fn(Change, Version) -> C) -> Option<WatchedCommit<C>> {
    let (version, id) = (Version(commit.number(1)?), commit.nested(2)?.into_id()?);
    let mut number = |field| commit.number(field).unwrap_or(0);
    let (is_expiry, tm, place) =
        (number(3) != 0, tm_of(number(4))?, Place::new(number(5), number(6).try_into().ok()?));
    let changes = commit.list(7, |change| Some(make(usual_change(change)?, version)))?;
    commit.end(WatchedCommit { tm, place, id, is_expiry, changes })
}

#[cold]
fn any_commit<C>(
    message: &[u8],
    make: impl Fn(Change, Version) -> C,
) -> Result<WatchedCommit<C>, Unreadable> {
    let v1::Commit { version, id, expired, tm, length, offset, changes } = v1::Commit::decode(message)?;
    let change = |v1::KeyValue { key, value }| {
        Ok(make((key.into(), value.map(Some).map(value_of).transpose()?), Version(version)))
    };
    Ok(WatchedCommit {
        tm: tm_of(tm.into()).ok_or(Malformed("the TM of a commit"))?,
        place: Place::new(length, offset),
        id: id.ok_or(Malformed("the id of a commit"))?.into(),
        is_expiry: expired,
        changes: changes.into_iter().map(change).collect::<Result<_, Malformed>>()?,
    })
}

impl WatchResponse {
    /// Whether no commit is left.
    pub fn is_empty(&self) -> bool {
        self.commits.is_empty()
    }

    /// Takes the next commit. `make` gets each key, with its value unless it is deleted, and the version.
    #[inline]
    pub fn next_commit<C>(
        &mut self,
        make: impl Fn(Change, Version) -> C,
    ) -> Result<Option<WatchedCommit<C>>, Unreadable> {
        let mut rest = Reader(&self.commits);
        let Some(message) = rest.nested(2) else { return Ok(None) };
        let commit = usual_commit(message, &make).map_or_else(|| any_commit(message.0, &make), Ok)?;
        self.commits.advance(self.commits.len() - rest.0.len());
        Ok(Some(commit))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CURSOR: &str = "AYMbJY6YNrfYPS0BgJqYFyY";

    /// A later release may add fields at any depth, which only the generated code can skip.
    #[test]
    fn an_answer_reads_the_same_with_fields_that_are_unknown() {
        const UNKNOWN: [u8; 2] = [15 << 3, 1];
        let id = TransactionId { stamp_ns: 5, client: 6 };
        let changes = vec![
            v1::KeyValue { key: "k".into(), value: Some(Value::from(3).into()) },
            v1::KeyValue::default(),
        ];
        let commit = v1::Commit {
            version: 7,
            id: Some(id.into()),
            expired: true,
            tm: 2,
            length: 300,
            offset: 1,
            changes,
        };
        for extra in [&[][..], &UNKNOWN] {
            let commits = vec![[&commit.encode_to_vec(), extra].concat().into(); 2];
            let answer = RawAnswer {
                tag: 9,
                response: Some(RawResponse { cursor: CURSOR.into(), commits }),
                end: None,
            };
            let WatchAnswer { tag, result } =
                WatchAnswer::read([&answer.encode_to_vec(), extra].concat().into()).unwrap();
            let mut response = result.unwrap();
            let read = Vec::from_iter(std::iter::from_fn(|| {
                response.next_commit(|change, version| (change, version)).unwrap()
            }));
            let changes =
                || vec![(("k".into(), Some(3.into())), Version(7)), (("".into(), None), Version(7))];
            let expected = || WatchedCommit {
                tm: TmId(2),
                place: Place::new(300, 1),
                id,
                is_expiry: true,
                changes: changes(),
            };
            assert_eq!(
                (tag, read, response.cursor.to_string()),
                (9, vec![expected(), expected()], CURSOR.into())
            );
        }
    }
}
