//! A history in memory: each call joined with its end.
//!
//! Keys, values and client names are kept once and named by index, and the reads and writes of all calls
//! share flat arrays, so a transaction has no allocation of its own. Nothing is judged here, because a
//! read may be recorded before the call that wrote its value.

use std::ops::Range;

use dadtkv_core::{Change, Item, Key, Transaction, TransactionId, Value, Version};
use foldhash::fast::RandomState;
use indexmap::{IndexMap, IndexSet};

use crate::{Ending, Record, limits};

/// The calls of all clients, ready to be [checked](History::check).
#[derive(Clone, Debug, Default)]
pub struct History {
    pub(crate) calls: IndexMap<TransactionId, Call, RandomState>,
    pub(crate) clients: IndexSet<String, RandomState>,
    pub(crate) keys: IndexSet<Key, RandomState>,
    pub(crate) values: IndexSet<Value, RandomState>,
    /// The key of each read.
    pub(crate) reads: Vec<u32>,
    pub(crate) results: Vec<Option<Found>>,
    pub(crate) writes: Vec<Write>,
    /// The last line of the file, if it was cut short and left out.
    pub(crate) torn_line: Option<u64>,
    records: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub(crate) client: u32,
    pub(crate) line: u64,
    pub(crate) at_ns: u64,
    pub(crate) reads: Span,
    /// The last write to each key, in the order of the keys' indexes.
    pub(crate) writes: Span,
    pub(crate) end: Option<End>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct End {
    pub(crate) line: u64,
    pub(crate) at_ns: u64,
    pub(crate) fate: Fate,
}

/// An [`Ending`] whose reads are in [`History::results`].
#[derive(Clone, Copy, Debug)]
pub(crate) enum Fate {
    Committed { results: Span, version: Option<Version> },
    Aborted,
    Unknown,
}

/// An [`Item`] whose value is in [`History::values`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Found {
    pub(crate) value: u32,
    pub(crate) version: Version,
    pub(crate) writer: TransactionId,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Write {
    pub(crate) key: u32,
    pub(crate) value: u32,
}

/// One call's part of a flat array.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    fn append<T>(array: &mut Vec<T>, elements: impl Iterator<Item = T>) -> Span {
        let start = array.len() as u32;
        array.extend(elements);
        Span { start, end: array.len() as u32 }
    }

    pub(crate) fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

impl Call {
    pub(crate) fn fate(&self) -> Fate {
        self.end.map_or(Fate::Unknown, |end| end.fate)
    }

    /// The time by which it has certainly taken effect. Only a commit has one.
    pub(crate) fn committed_at_ns(&self) -> Option<u64> {
        self.end.filter(|end| matches!(end.fate, Fate::Committed { .. })).map(|end| end.at_ns)
    }
}

/// A record does not fit those before it. This is a fault of the recording, and not of the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecordError {
    /// Two calls have one id.
    #[error("transaction {0} was already called on line {1}")]
    CalledTwice(TransactionId, u64),
    /// A call has two ends.
    #[error("transaction {0} already ended on line {1}")]
    EndedTwice(TransactionId, u64),
    /// An end comes with no call before it.
    #[error("transaction {0} ends, but no earlier line calls it")]
    EndWithoutCall(TransactionId),
    /// An end has an earlier time than its call.
    #[error("transaction {0} ends at an earlier time than its call on line {1}")]
    EndBeforeCall(TransactionId, u64),
    /// The history would pass [`limits::HISTORY_ELEMENTS`].
    #[error("the history has more than {} records, reads and writes", limits::HISTORY_ELEMENTS)]
    TooLarge,
}

impl History {
    /// Adds a record, or refuses it and changes nothing. A call must come before its own end, and any
    /// other order is free.
    ///
    /// Messages give the record the line that it would have in a file: the first is on line 2.
    pub fn push(&mut self, record: Record) -> Result<(), RecordError> {
        self.push_line(record, self.records as u64 + 2)
    }

    pub(crate) fn push_line(&mut self, record: Record, line: u64) -> Result<(), RecordError> {
        let added = match &record {
            Record::Call { transaction, .. } => transaction.reads.len() + transaction.writes.len(),
            Record::End { ending: Ending::Committed { reads, .. }, .. } => reads.len(),
            Record::End { .. } => 0,
        };
        let held = self.records + self.reads.len() + self.results.len() + self.writes.len();
        if held + added >= limits::HISTORY_ELEMENTS {
            return Err(RecordError::TooLarge);
        }
        match record {
            Record::Call { client, id, at_ns, transaction } => {
                self.call(client, id, at_ns, transaction, line)?
            }
            Record::End { id, at_ns, ending } => self.end(id, at_ns, ending, line)?,
        }
        self.records += 1;
        Ok(())
    }

    fn call(
        &mut self,
        client: String,
        id: TransactionId,
        at_ns: u64,
        Transaction { reads, writes, .. }: Transaction,
        line: u64,
    ) -> Result<(), RecordError> {
        if let Some(first) = self.calls.get(&id) {
            return Err(RecordError::CalledTwice(id, first.line));
        }
        let client = intern(&mut self.clients, client);
        let reads = Span::append(&mut self.reads, reads.into_iter().map(|key| intern(&mut self.keys, key)));

        // The sort is stable, so after the reversal a key's last write comes first and is kept.
        let mut writes: Vec<Write> = writes
            .into_iter()
            .rev()
            .filter_map(
                |(key, change)| if let Change::Put(value) = change { Some((key, value)) } else { None },
            )
            .map(|(key, value)| Write {
                key: intern(&mut self.keys, key),
                value: intern(&mut self.values, value),
            })
            .collect();
        writes.sort_by_key(|write| write.key);
        writes.dedup_by_key(|write| write.key);
        let writes = Span::append(&mut self.writes, writes.into_iter());

        self.calls.insert(id, Call { client, line, at_ns, reads, writes, end: None });
        Ok(())
    }

    fn end(&mut self, id: TransactionId, at_ns: u64, ending: Ending, line: u64) -> Result<(), RecordError> {
        let call = self.calls.get_mut(&id).ok_or(RecordError::EndWithoutCall(id))?;
        if let Some(first) = call.end {
            return Err(RecordError::EndedTwice(id, first.line));
        }
        if at_ns < call.at_ns {
            return Err(RecordError::EndBeforeCall(id, call.line));
        }
        let fate = match ending {
            Ending::Committed { reads, version, .. } => {
                let found = reads.into_iter().map(|item| {
                    let Item { value, version, writer } = item?;
                    Some(Found { value: intern(&mut self.values, value), version, writer })
                });
                Fate::Committed { results: Span::append(&mut self.results, found), version }
            }
            Ending::Aborted(_) => Fate::Aborted,
            Ending::Unknown => Fate::Unknown,
        };
        call.end = Some(End { line, at_ns, fate });
        Ok(())
    }

    /// The index in [`History::writes`] of what a call leaves in a key.
    pub(crate) fn write_of(&self, call: usize, key: u32) -> Option<usize> {
        let range = self.calls[call].writes.range();
        let offset = self.writes[range.clone()].binary_search_by_key(&key, |write| write.key).ok()?;
        Some(range.start + offset)
    }
}

fn intern<T: std::hash::Hash + Eq>(set: &mut IndexSet<T, RandomState>, element: T) -> u32 {
    set.insert_full(element).0 as u32
}
