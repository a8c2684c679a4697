//! `TransactRequest` and `ExecuteRequest`, alone and as one of `Calls`.

use dadtkv_core::{Change, Key, Transaction, TransactionId};
use prost::Message;

use super::Unreadable;
use super::counts::Tagged;
use super::fields::{
    Reader, Writer, id_bytes, nested_bytes, nonzero_bytes, number_bytes, take_entry, unzigzag, value_bytes,
    zigzag,
};
use crate::{Malformed, v1};

/// A request that is measured, and ready to be written. It is an `ExecuteRequest` if its transaction has extensions, and a
/// `TransactRequest` otherwise.
#[derive(Debug)]
pub struct Request<'a> {
    id: TransactionId,
    transaction: &'a Transaction,
    /// The conditions and the claim, which the generated types have encoded.
    tail: Vec<u8>,
    /// The size of the `TransactRequest`.
    inner_bytes: usize,
    /// The other fields of an `ExecuteRequest`, which the generated types have encoded.
    extensions: Option<Vec<u8>>,
}

fn write_bytes((key, change): &(Key, Change)) -> usize {
    let key_bytes = if key.as_str().is_empty() { 0 } else { nested_bytes(key.as_str().len()) };
    key_bytes
        + match change {
            Change::Put(value) => nested_bytes(value_bytes(value)),
            Change::Add(amount) => number_bytes(zigzag(*amount)),
            Change::Delete => nested_bytes(0),
        }
}

impl<'a> Request<'a> {
    /// The request that runs `transaction` under `id`, but for its scan.
    pub fn new(id: TransactionId, transaction: &'a Transaction) -> Self {
        let Transaction { conditions, reads, writes, claim, .. } = transaction;
        let mut tail = Vec::new();
        for condition in conditions {
            prost::encoding::message::encode(4, &v1::Condition::from(condition), &mut tail);
        }
        if let Some(claim) = claim {
            prost::encoding::message::encode(5, &v1::Claim::from(claim), &mut tail);
        }
        let inner_bytes = nested_bytes(id_bytes(id))
            + reads.iter().map(|key| nested_bytes(key.as_str().len())).sum::<usize>()
            + writes.iter().map(|write| nested_bytes(write_bytes(write))).sum::<usize>()
            + tail.len();
        let extensions = transaction
            .extensions
            .as_ref()
            .map(|_| v1::ExecuteRequest::of_extensions(transaction).encode_to_vec());
        Request { id, transaction, tail, inner_bytes, extensions }
    }

    /// The path of the method that takes the request by itself.
    pub fn path(&self) -> &'static str {
        if self.extensions.is_some() { super::EXECUTE } else { super::TRANSACT }
    }

    /// How much [`write`](Self::write) appends.
    pub fn size_bytes(&self) -> usize {
        self.extensions.as_ref().map_or(self.inner_bytes, |rest| nested_bytes(self.inner_bytes) + rest.len())
    }

    /// The most that [`write_call`](Self::write_call) appends, whatever the tag.
    pub fn call_bytes(&self) -> usize {
        nested_bytes(nonzero_bytes(u64::MAX) + nested_bytes(self.size_bytes()))
    }

    /// Appends the request.
    pub fn write(&self, message: &mut Vec<u8>) {
        let mut writer = Writer(message);
        if self.extensions.is_some() {
            writer.nested(1, self.inner_bytes);
        }
        writer.id(1, self.id);
        for key in &self.transaction.reads {
            writer.bytes(2, key.as_str().as_bytes());
        }
        for write @ (key, change) in &self.transaction.writes {
            writer.nested(3, write_bytes(write));
            if !key.as_str().is_empty() {
                writer.bytes(1, key.as_str().as_bytes());
            }
            match change {
                Change::Put(value) => writer.value(2, value),
                Change::Add(amount) => writer.number(3, zigzag(*amount)),
                Change::Delete => writer.nested(4, 0),
            }
        }
        message.extend_from_slice(&self.tail);
        message.extend_from_slice(self.extensions.as_deref().unwrap_or_default());
    }

    /// Appends the request to a `Calls`.
    pub fn write_call(&self, tag: u64, calls: &mut Vec<u8>) {
        Writer(calls).entry(tag, if self.extensions.is_some() { 3 } else { 2 }, self.size_bytes());
        self.write(calls);
    }
}

fn usual_write(mut write: Reader<'_>) -> Option<(Key, Change)> {
    let key = write.nested(1).unwrap_or(Reader(&[])).into_key()?;
    let change = if let Some(value) = write.nested(2) {
        Change::Put(value.into_value()?)
    } else if let Some(amount) = write.number(3) {
        Change::Add(unzigzag(amount))
    } else {
        write.nested(4)?.end(Change::Delete)?
    };
    write.end((key, change))
}

fn usual_request(mut request: Reader<'_>) -> Option<(TransactionId, Transaction)> {
    let (id, mut transaction) = (request.nested(1)?.into_id()?, Transaction::new());
    transaction.reads = request.list(2, Reader::into_key)?;
    transaction.writes = request.list(3, usual_write)?;
    transaction.conditions = request.list(4, |it| v1::Condition::decode(it.0).ok()?.try_into().ok())?;
    if let Some(claim) = request.nested(5) {
        transaction.claim = Some(v1::Claim::decode(claim.0).ok()?.try_into().ok()?);
    }
    request.end((id, transaction))
}

/// Reads a `TransactRequest`. One from a client must first pass [`check_request`](super::check_request).
pub fn read_request(message: &[u8]) -> Result<(TransactionId, Transaction), Unreadable> {
    match usual_request(Reader(message)) {
        Some(request) => Ok(request),
        None => Ok(v1::TransactRequest::decode(message)?.into_parts()?),
    }
}

/// Reads an `ExecuteRequest`. One from a client must first pass [`check_execute_request`](super::check_execute_request).
pub fn read_execute_request(message: &[u8]) -> Result<(TransactionId, Transaction), Unreadable> {
    let mut reader = Reader(message);
    if let Some((id, transaction)) = reader.nested(1).and_then(usual_request)
        && let Ok(rest @ v1::ExecuteRequest { transaction: None, .. }) = v1::ExecuteRequest::decode(reader.0)
    {
        return Ok((id, rest.extend(transaction)?));
    }
    Ok(v1::ExecuteRequest::decode(message)?.into_parts()?)
}

/// A `Call` with all its fields.
#[derive(Message)]
struct WholeCall {
    #[prost(message, optional, tag = "2")]
    request: Option<v1::TransactRequest>,
    #[prost(message, optional, tag = "3")]
    execute: Option<v1::ExecuteRequest>,
}

/// One of `Calls`.
#[derive(Debug, PartialEq, Eq)]
pub struct Call {
    /// The tag that the call's answer must carry.
    pub tag: u64,
    /// What the call asks for.
    pub request: Result<(TransactionId, Transaction), Unreadable>,
}

/// Takes the next call off the front of a `Calls`. It fails only if there is no telling where that call ends,
/// or what its tag is. A call from a client must first get past [`take_oversize_call`](super::take_oversize_call).
pub fn take_call(calls: &mut &[u8]) -> Result<Option<Call>, Unreadable> {
    let Some(entry) = take_entry(calls)? else { return Ok(None) };
    if let Some((tag, request)) = Reader(entry).into_entry(2) {
        return Ok(Some(Call { tag, request: read_request(request.0) }));
    }
    if let Some((tag, request)) = Reader(entry).into_entry(3) {
        return Ok(Some(Call { tag, request: read_execute_request(request.0) }));
    }
    // The tag comes first, since a call that has no readable tag has not been counted.
    let Tagged { tag } = Tagged::decode(entry)?;
    let request = WholeCall::decode(entry).map_err(Unreadable::from).and_then(|call| match call {
        WholeCall { request: Some(request), execute: None } => Ok(request.into_parts()?),
        WholeCall { request: None, execute: Some(request) } => Ok(request.into_parts()?),
        _ => Err(Malformed("the request").into()),
    });
    Ok(Some(Call { tag, request }))
}
