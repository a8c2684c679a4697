//! `TransactRequest`, alone and as one of `Calls`.

use dadtkv_core::{Change, Key, Transaction, TransactionId};
use prost::Message;

use super::Unreadable;
use super::counts::Tagged;
use super::fields::{
    Reader, Writer, id_bytes, nested_bytes, nonzero_bytes, number_bytes, take_entry, unzigzag, value_bytes,
    zigzag,
};
use crate::{Malformed, v1};

/// A `TransactRequest` that is measured, and ready to be written.
#[derive(Debug)]
pub struct Request<'a> {
    id: TransactionId,
    transaction: &'a Transaction,
    /// The conditions and the claim, which the generated types have encoded.
    tail: Vec<u8>,
    size_bytes: usize,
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
        let size_bytes = nested_bytes(id_bytes(id))
            + reads.iter().map(|key| nested_bytes(key.as_str().len())).sum::<usize>()
            + writes.iter().map(|write| nested_bytes(write_bytes(write))).sum::<usize>()
            + tail.len();
        Request { id, transaction, tail, size_bytes }
    }

    /// How much [`write`](Self::write) appends.
    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// The most that [`write_call`](Self::write_call) appends, whatever the tag.
    pub fn call_bytes(&self) -> usize {
        nested_bytes(nonzero_bytes(u64::MAX) + nested_bytes(self.size_bytes))
    }

    /// Appends the request.
    pub fn write(&self, message: &mut Vec<u8>) {
        let mut writer = Writer(message);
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
    }

    /// Appends the request to a `Calls`.
    pub fn write_call(&self, tag: u64, calls: &mut Vec<u8>) {
        Writer(calls).entry(tag, 2, self.size_bytes);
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
    if let Some((tag, request)) = Reader(entry).into_entry() {
        return Ok(Some(Call { tag, request: read_request(request.0) }));
    }
    // The tag comes first, since a call that has no readable tag has not been counted.
    let Tagged { tag } = Tagged::decode(entry)?;
    let request = v1::Call::decode(entry).map_err(Unreadable::from);
    let request = request.and_then(|call| Ok(call.request.ok_or(Malformed("the request"))?.into_parts()?));
    Ok(Some(Call { tag, request }))
}
