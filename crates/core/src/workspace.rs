//! The client's side of an interactive transaction.
//!
//! No server keeps the transaction's workspace, so each step may go to any TM. A step is a one-shot transaction
//! with the condition that all that was read so far is unchanged. A read that commits is therefore consistent
//! with every earlier one, and the commit is as if the whole transaction had happened at that instant.

use std::collections::BTreeMap;

use crate::{
    Age, Change, Claim, ClaimAction, Condition, Item, Key, KeyRange, Oversize, Summary, Test, Transaction,
    Value, limits,
};

/// What one attempt at an interactive transaction has read and written.
///
/// The `*_step` methods give transactions for the caller to run, one at a time. If one commits, the caller
/// passes its results to the matching `handle_*`. If one is aborted, the attempt is over.
#[derive(Clone, Debug)]
pub struct Workspace {
    age: Age,
    attempt: u32,
    reads: BTreeMap<Key, Option<Item>>,
    ranges: BTreeMap<KeyRange, Summary>,
    /// `None` is a deletion.
    writes: BTreeMap<Key, Option<Value>>,
    written_bytes: usize,
}

fn size_bytes(key: &Key, value: Option<&Value>) -> usize {
    key.as_str().len() + value.map_or(0, Value::size_bytes)
}

fn change_to(value: Option<&Value>) -> Change {
    value.cloned().map_or(Change::Delete, Change::Put)
}

impl Workspace {
    /// The empty workspace of a first attempt.
    pub fn new(age: Age) -> Self {
        Workspace {
            age,
            attempt: 0,
            reads: BTreeMap::new(),
            ranges: BTreeMap::new(),
            writes: BTreeMap::new(),
            written_bytes: 0,
        }
    }

    /// The empty workspace of the next attempt, which keeps the age.
    #[must_use]
    pub fn next_attempt(&self) -> Self {
        Workspace { attempt: self.attempt.saturating_add(1), ..Self::new(self.age) }
    }

    /// Whether this attempt has read and written nothing.
    pub fn is_empty(&self) -> bool {
        self.reads.is_empty() && self.ranges.is_empty() && self.writes.is_empty()
    }

    /// What `key` holds for this transaction, or `None` if it has to be read first.
    pub fn lookup(&self, key: &Key) -> Option<Option<&Value>> {
        let read = || self.reads.get(key).map(|item| item.as_ref().map(|item| &item.value));
        self.writes.get(key).map(Option::as_ref).or_else(read)
    }

    /// The transaction's own writes in `range`, in key order. They take the place of what a scan finds.
    pub fn writes_in(&self, range: &KeyRange) -> impl Iterator<Item = (&Key, &Option<Value>)> {
        self.writes.range(range.clone())
    }

    fn step(&self, action: ClaimAction) -> Transaction {
        Transaction {
            claim: Some(Claim { age: self.age, attempt: self.attempt, action }),
            ..Transaction::new()
        }
    }

    fn validated_step(&self, action: ClaimAction) -> Transaction {
        let keys =
            self.reads.iter().map(|(key, item)| Condition::Key(key.clone(), Test::unchanged(item.as_ref())));
        let ranges = self.ranges.iter().map(|(range, summary)| Condition::Range(range.clone(), *summary));
        Transaction { conditions: keys.chain(ranges).collect(), ..self.step(action) }
    }

    /// Reads those of `keys` that are not known yet, if there are any.
    pub fn read_step(&self, keys: &[Key]) -> Option<Transaction> {
        let reads: Vec<Key> = keys.iter().filter(|key| self.lookup(key).is_none()).cloned().collect();
        (!reads.is_empty()).then(|| Transaction { reads, ..self.validated_step(ClaimAction::Read) })
    }

    /// Takes the results of a [`read_step`](Self::read_step).
    pub fn handle_read(&mut self, step: Transaction, reads: Vec<Option<Item>>) {
        self.reads.extend(step.reads.into_iter().zip(reads));
    }

    /// Scans `range`.
    pub fn scan_step(&self, range: KeyRange) -> Transaction {
        Transaction { scan: Some(range), ..self.validated_step(ClaimAction::Read) }
    }

    /// Takes the summary of all that a [`scan_step`](Self::scan_step) found, whether it is read or not.
    pub fn handle_scan(&mut self, range: KeyRange, summary: Summary) {
        self.ranges.insert(range, summary);
    }

    /// Claims `key` for a write of `value`, unless it is claimed already. Fails if the write is too large.
    pub fn write_step(&self, key: &Key, value: Option<&Value>) -> Result<Option<Transaction>, Oversize> {
        Transaction::new().change(key, change_to(value)).check_size()?;
        let earlier = self.writes.get(key);
        let replaced_bytes = earlier.map_or(0, |earlier| size_bytes(key, earlier.as_ref()));
        let total_bytes = self.written_bytes - replaced_bytes + size_bytes(key, value);
        Oversize::check("bytes in a transaction", total_bytes, limits::TRANSACTION_BYTES)?;
        let operations = self.reads.len() + self.writes.len() + usize::from(earlier.is_none());
        Oversize::check("reads and writes in a transaction", operations, limits::TRANSACTION_OPERATIONS)?;
        Ok(earlier.is_none().then(|| self.step(ClaimAction::Write(vec![key.clone()]))))
    }

    /// Takes a write, once its [`write_step`](Self::write_step) is done. `None` deletes the key.
    pub fn handle_write(&mut self, key: Key, value: Option<Value>) {
        self.written_bytes += size_bytes(&key, value.as_ref());
        if let Some(earlier) = self.writes.insert(key.clone(), value) {
            self.written_bytes -= size_bytes(&key, earlier.as_ref());
        }
    }

    /// Keeps the claims from expiring. It may run beside other steps.
    pub fn renew_step(&self) -> Transaction {
        self.step(ClaimAction::Renew)
    }

    /// The step that commits the transaction.
    pub fn commit_step(&self) -> Transaction {
        let writes =
            self.writes.iter().map(|(key, value)| (key.clone(), change_to(value.as_ref()))).collect();
        Transaction { writes, ..self.validated_step(ClaimAction::Commit) }
    }

    /// The step that aborts the transaction. Without it the transaction has no effect either, but its claims
    /// stay until they expire.
    pub fn abort_step(&self) -> Transaction {
        let only_written = self.writes.keys().filter(|key| !self.reads.contains_key(*key));
        let keys = self.reads.keys().chain(only_written).cloned().collect();
        // A condition is how a step asks for a range's lease. Whether it holds makes no difference here.
        let conditions = self.ranges.iter().map(|(range, summary)| Condition::Range(range.clone(), *summary));
        Transaction { conditions: conditions.collect(), ..self.step(ClaimAction::Drop(keys)) }
    }
}
