//! A history in memory: each call joined with its end.
//!
//! Keys, bytes and client names are kept once and named by index, and the parts of all calls share flat
//! arrays, so a transaction has no allocation of its own. Nothing is judged here, because a read may be
//! recorded before the call that wrote its value.

use std::collections::BTreeMap;
use std::ops::Range;

use dadtkv_core::{
    AbortCause, Change, Condition, Item, Key, KeyRange, Transaction, TransactionId, Value, Version,
};
use foldhash::fast::RandomState;
use indexmap::{IndexMap, IndexSet};

use crate::extensions::{Extended, Results, disjoint};
use crate::writes::{self, Add, Bounds, Datum, Net, Write};
use crate::{Ending, Record, WatchRecord, limits};

/// The calls of all clients, ready to be [checked](History::check).
#[derive(Clone, Debug, Default)]
pub struct History {
    pub(crate) calls: IndexMap<TransactionId, Call, RandomState>,
    pub(crate) clients: IndexSet<String, RandomState>,
    pub(crate) keys: IndexSet<Key, RandomState>,
    /// The values that are bytes.
    pub(crate) values: IndexSet<Value, RandomState>,
    pub(crate) conditions: Vec<Condition>,
    /// The key of each read.
    pub(crate) reads: Vec<u32>,
    pub(crate) writes: Vec<Write>,
    pub(crate) adds: Vec<Add>,
    pub(crate) scans: Vec<KeyRange>,
    pub(crate) results: Vec<Option<Found>>,
    /// Each item that a scan found, with its key.
    pub(crate) scanned: Vec<(u32, Found)>,
    pub(crate) causes: Vec<AbortCause>,
    /// The extensions of the calls that have any, by the index of the call.
    pub(crate) extended: BTreeMap<usize, Extended>,
    /// The results of those extensions.
    pub(crate) details: BTreeMap<usize, Results>,
    pub(crate) watches: Vec<WatchRecord>,
    /// The last line of the file, if it was cut short and left out.
    pub(crate) torn_line: Option<u64>,
    records: usize,
    elements: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub(crate) client: u32,
    pub(crate) line: u64,
    pub(crate) at_ns: u64,
    pub(crate) conditions: Span,
    pub(crate) reads: Span,
    /// One write for each key that the call changes, in the order of the keys' indexes.
    pub(crate) writes: Span,
    pub(crate) adds: Span,
    pub(crate) scan: Option<u32>,
    pub(crate) end_line: Option<u64>,
    /// The time by which the call had certainly run. Only a call that was answered with an outcome has one.
    pub(crate) ran_by_ns: Option<u64>,
    pub(crate) fate: Fate,
}

/// An [`Ending`] whose parts are in the arrays of the [`History`].
#[derive(Clone, Copy, Debug)]
pub(crate) enum Fate {
    Committed { results: Span, scanned: Span, version: Option<Version>, as_of: Option<Version> },
    Aborted { cause: u32, as_of: Option<Version> },
    NeverRan,
    Unknown,
}

/// An [`Item`] whose bytes are in [`History::values`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Found {
    /// A page of keys alone has no values.
    pub(crate) value: Option<Datum>,
    pub(crate) version: Version,
    pub(crate) writer: TransactionId,
}

/// One call's part of a flat array.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    pub(crate) fn append<T>(array: &mut Vec<T>, elements: impl IntoIterator<Item = T>) -> Span {
        let start = array.len() as u32;
        array.extend(elements);
        Span { start, end: array.len() as u32 }
    }

    pub(crate) fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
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
    /// A call is given an outcome, and has one already.
    #[error("the outcome of transaction {0} is already known")]
    AlreadyKnown(TransactionId),
    /// A call has two lines of details.
    #[error("transaction {0} already has its details on line {1}")]
    DetailsTwice(TransactionId, u64),
    /// A call gets a page, a number of deleted keys or reads that it did not ask for.
    #[error("transaction {0} has details that its call on line {1} does not ask for")]
    UnaskedDetails(TransactionId, u64),
    /// The history would pass [`limits::HISTORY_ELEMENTS`].
    #[error("the history has more than {} records, operations and results", limits::HISTORY_ELEMENTS)]
    TooLarge,
}

impl History {
    /// Adds a record, or refuses it and changes nothing. A call must come before its own end, and any
    /// other order is free.
    ///
    /// Messages give the record the line that it would have in a file: the first is on line 2.
    pub fn push(&mut self, record: Record) -> Result<(), RecordError> {
        self.push_line(record, self.next_line())
    }

    pub(crate) fn next_line(&self) -> u64 {
        self.records as u64 + 2
    }

    /// The calls whose outcome is unknown, or that have no end, and that are not [settled](Self::settle).
    pub fn unknown(&self) -> impl Iterator<Item = TransactionId> {
        self.calls.iter().filter(|(_, call)| matches!(call.fate, Fate::Unknown)).map(|(&id, _)| id)
    }

    /// Supplies the true ending of an [unknown](Self::unknown) call, which its client never heard.
    /// `Ending::Aborted(None)` says that it never took effect.
    ///
    /// The call may still have run at any time after it began. Once every call that writes is settled,
    /// nothing is excused for its sake, and the check is exact.
    pub fn settle(&mut self, id: TransactionId, ending: Ending) -> Result<(), RecordError> {
        let elements = self.elements_with(result_count(&ending))?;
        let index = self.calls.get_index_of(&id).ok_or(RecordError::EndWithoutCall(id))?;
        self.decide(id, index, ending)?;
        self.elements = elements;
        Ok(())
    }

    pub(crate) fn push_line(&mut self, record: Record, line: u64) -> Result<(), RecordError> {
        let elements = self.elements_with(match &record {
            Record::Call { transaction: Transaction { conditions, reads, writes, .. }, .. } => {
                conditions.len() + reads.len() + writes.len()
            }
            Record::End { ending, .. } => result_count(ending),
        })?;
        match record {
            Record::Call { client, id, at_ns, transaction } => {
                self.call(client, id, at_ns, transaction, line)?
            }
            Record::End { id, at_ns, ending } => self.end(id, at_ns, ending, line)?,
        }
        self.count_record(elements);
        Ok(())
    }

    pub(crate) fn count_record(&mut self, elements: usize) {
        (self.records, self.elements) = (self.records + 1, elements);
    }

    /// The size of the history after one more record with so many parts.
    pub(crate) fn elements_with(&self, parts: usize) -> Result<usize, RecordError> {
        let elements = self.elements + 1 + parts;
        if elements <= limits::HISTORY_ELEMENTS { Ok(elements) } else { Err(RecordError::TooLarge) }
    }

    fn call(
        &mut self,
        client: String,
        id: TransactionId,
        at_ns: u64,
        transaction: Transaction,
        line: u64,
    ) -> Result<(), RecordError> {
        if let Some(first) = self.calls.get(&id) {
            return Err(RecordError::CalledTwice(id, first.line));
        }
        let (writes, adds) = self.combine_writes(&transaction);
        // A scan counts only in a transaction with no writes.
        let is_read_only = transaction.is_read_only();
        let Transaction { conditions, reads, scan, extensions, .. } = transaction;
        let scan = scan.filter(|_| is_read_only);
        if let Some(it) = extensions {
            let extended = Extended {
                range_deletes: disjoint(it.range_deletes),
                query: it.page,
                reads_on_abort: it.reads_on_abort,
            };
            self.extended.insert(self.calls.len(), extended);
        }
        let call = Call {
            client: intern(&mut self.clients, client),
            line,
            at_ns,
            conditions: Span::append(&mut self.conditions, conditions),
            reads: Span::append(&mut self.reads, reads.into_iter().map(|key| intern(&mut self.keys, key))),
            writes: Span::append(&mut self.writes, writes),
            adds: Span::append(&mut self.adds, adds),
            scan: scan.map(|range| Span::append(&mut self.scans, [range]).start),
            end_line: None,
            ran_by_ns: None,
            fate: Fate::Unknown,
        };
        self.calls.insert(id, call);
        Ok(())
    }

    /// Keeps the keys of the conditions and the writes, and works out what the writes come to.
    fn combine_writes(&mut self, transaction: &Transaction) -> (Vec<Write>, Vec<Add>) {
        self.keys.extend(transaction.conditions.iter().filter_map(|condition| match condition {
            Condition::Key(key, _) => Some(key.clone()),
            Condition::Range(..) => None,
        }));
        let (deleted, mut changes) = (disjoint(transaction.extensions().range_deletes.clone()), Vec::new());
        let is_deleted = |key: &Key| {
            deleted[..deleted.partition_point(|range| range.start() <= key)]
                .last()
                .is_some_and(|it| it.includes(key))
        };
        for (key, _) in transaction.writes.iter().filter(|(key, _)| is_deleted(key)) {
            changes.push((
                Write { key: intern(&mut self.keys, key.clone()), net: Net::Set(None) },
                Bounds::NONE,
            ));
        }
        for (place, (key, change)) in transaction.writes.iter().enumerate() {
            let net = match change {
                Change::Put(value) => Net::Set(Some(datum(&mut self.values, value.clone()))),
                Change::Add(amount) => Net::Add((*amount).into()),
                Change::Delete => Net::Set(None),
            };
            let bounds =
                transaction.bounds_of(place).map_or(Bounds::NONE, |it| Bounds { min: it.min, max: it.max });
            changes.push((Write { key: intern(&mut self.keys, key.clone()), net }, bounds));
        }
        writes::combine(changes)
    }

    fn end(&mut self, id: TransactionId, at_ns: u64, ending: Ending, line: u64) -> Result<(), RecordError> {
        let (index, _, call) = self.calls.get_full(&id).ok_or(RecordError::EndWithoutCall(id))?;
        if let Some(first_line) = call.end_line {
            return Err(RecordError::EndedTwice(id, first_line));
        }
        if at_ns < call.at_ns {
            return Err(RecordError::EndBeforeCall(id, call.line));
        }
        let has_run = matches!(ending, Ending::Committed { .. } | Ending::Aborted(Some(_)));
        if ending != Ending::Unknown {
            self.decide(id, index, ending)?;
        }
        let call = &mut self.calls[index];
        (call.end_line, call.ran_by_ns) = (Some(line), has_run.then_some(at_ns));
        Ok(())
    }

    fn decide(&mut self, id: TransactionId, index: usize, ending: Ending) -> Result<(), RecordError> {
        if !matches!(self.calls[index].fate, Fate::Unknown) {
            return Err(RecordError::AlreadyKnown(id));
        }
        self.calls[index].fate = match ending {
            Ending::Committed { reads, version, as_of, scanned } => Fate::Committed {
                results: self.keep_results(reads),
                scanned: self.keep_scanned(scanned, true),
                version,
                as_of: Ending::placed(as_of),
            },
            Ending::Aborted(Some((cause, as_of))) => Fate::Aborted {
                cause: Span::append(&mut self.causes, [cause]).start,
                as_of: Ending::placed(as_of),
            },
            Ending::Aborted(None) => Fate::NeverRan,
            Ending::Unknown => Fate::Unknown,
        };
        Ok(())
    }

    pub(crate) fn keep_results(&mut self, reads: Vec<Option<Item>>) -> Span {
        let results = reads.into_iter().map(|item| item.map(|item| found(&mut self.values, item, true)));
        Span::append(&mut self.results, results)
    }

    pub(crate) fn keep_scanned(&mut self, items: Vec<(Key, Item)>, has_values: bool) -> Span {
        let keep = |(key, item)| (intern(&mut self.keys, key), found(&mut self.values, item, has_values));
        Span::append(&mut self.scanned, items.into_iter().map(keep))
    }

    /// The index in [`History::writes`] of what a call does to a key.
    pub(crate) fn write_of(&self, call: usize, key: u32) -> Option<usize> {
        let range = self.calls[call].writes.range();
        let offset = self.writes[range.clone()].binary_search_by_key(&key, |write| write.key).ok()?;
        Some(range.start + offset)
    }

    /// The writer of every item that a read or a scan found.
    pub(crate) fn named_writers(&self) -> impl Iterator<Item = TransactionId> {
        let scanned = self.scanned.iter().map(|(_, found)| found);
        self.results.iter().flatten().chain(scanned).map(|found| found.writer)
    }
}

fn result_count(ending: &Ending) -> usize {
    match ending {
        Ending::Committed { reads, scanned, .. } => reads.len() + scanned.len(),
        Ending::Aborted(_) | Ending::Unknown => 0,
    }
}

fn found(
    values: &mut IndexSet<Value, RandomState>,
    Item { value, version, writer }: Item,
    has_value: bool,
) -> Found {
    Found { value: has_value.then(|| datum(values, value)), version, writer }
}

fn datum(values: &mut IndexSet<Value, RandomState>, value: Value) -> Datum {
    match value {
        Value::Integer(integer) => Datum::Integer(integer),
        Value::Bytes(_) => Datum::Bytes(intern(values, value)),
    }
}

fn intern<T: std::hash::Hash + Eq>(set: &mut IndexSet<T, RandomState>, element: T) -> u32 {
    set.insert_full(element).0 as u32
}
