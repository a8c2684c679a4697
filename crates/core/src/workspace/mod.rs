//! The client's side of an interactive transaction.
//!
//! No server keeps the transaction's workspace, so each step may go to any TM. A step is a one-shot transaction
//! with the condition that all that was read so far is unchanged. A read that commits is therefore consistent
//! with every earlier one, and the commit is as if the whole transaction had happened at that instant.
//!
//! A long transaction can have the holder of its keys [track](crate::Tracking) that condition instead, for all steps but
//! the commit.

mod pages;
mod turn;

use std::collections::BTreeMap;

pub use self::pages::Listing;
use crate::range_map::RangeMap;
use crate::{
    AbortCause, Age, Change, Claim, ClaimAction, Condition, Expiry, Item, Key, KeyRange, Oversize, ReadSetId,
    Response, Summary, Test, Tracking, Transaction, Value, limits,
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
    /// The expiries of some of the `writes`.
    expiries: BTreeMap<Key, Expiry>,
    /// What the transaction's user requires of the commit, beside that the reads are unchanged.
    guards: Vec<Condition>,
    /// The ranges that are deleted. Any of `writes` in one of them came afterwards.
    deleted: RangeMap<()>,
    /// Whether only reads take claims, and only after a conflict.
    is_optimistic: bool,
    /// The keys that the attempt's turn has claimed for writing.
    turn_keys: Vec<Key>,
    /// From how many reads on a holder is asked to track them.
    track_from: Option<usize>,
    /// The read set that has all of `reads` and `ranges`.
    read_set: Option<ReadSetId>,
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
            expiries: BTreeMap::new(),
            guards: Vec::new(),
            deleted: RangeMap::default(),
            is_optimistic: false,
            turn_keys: Vec::new(),
            track_from: None,
            read_set: None,
        }
    }

    /// The empty workspace of a first attempt that takes no claims, and so costs only its reads and its commit. That commit
    /// still loses to older claims. Each later attempt should begin with a [turn](Self::turn_step), and claims what it reads.
    pub fn optimistic(age: Age) -> Self {
        Workspace { is_optimistic: true, ..Self::new(age) }
    }

    /// Has the steps ask for tracking once there are `read_count` reads to check. `None` stops that, which a cluster at
    /// format level 1 needs. The results of such steps must go to [`handle_response`](Self::handle_response).
    pub fn track_from(&mut self, read_count: Option<usize>) {
        self.track_from = read_count;
        self.read_set.take_if(|_| read_count.is_none());
    }

    /// Whether this attempt's steps take claims, which then need renewals, and a step to drop them.
    pub fn takes_claims(&self) -> bool {
        !self.is_optimistic || self.attempt > 0
    }

    /// The empty workspace of the next attempt, which keeps the age.
    #[must_use]
    pub fn next_attempt(&self) -> Self {
        let &Workspace { is_optimistic, track_from, .. } = self;
        Workspace {
            attempt: self.attempt.saturating_add(1),
            is_optimistic,
            track_from,
            ..Self::new(self.age)
        }
    }

    /// Whether this attempt has read and written nothing.
    pub fn is_empty(&self) -> bool {
        self.reads.is_empty() && self.ranges.is_empty() && self.turn_keys.is_empty() && !self.has_writes()
    }

    fn has_writes(&self) -> bool {
        !self.writes.is_empty() || !self.deleted.is_empty()
    }

    /// Whether the commit needs a step. Without writes and claims, the transaction has its instant at its last read.
    pub fn needs_commit_step(&self) -> bool {
        self.has_writes() || !self.guards.is_empty() || (self.takes_claims() && !self.is_empty())
    }

    /// What `key` holds for this transaction, or `None` if it has to be read first.
    pub fn lookup(&self, key: &Key) -> Option<Option<&Value>> {
        let read = || self.reads.get(key).map(|item| item.as_ref().map(|item| &item.value));
        self.writes
            .get(key)
            .map(Option::as_ref)
            .or_else(|| self.deleted.get(key).map(|()| None))
            .or_else(read)
    }

    /// The parts of `range` that the transaction has deleted, in order. They hide what a scan finds.
    pub fn deleted_in(&self, range: &KeyRange) -> Vec<KeyRange> {
        self.deleted.within(range).map(|(part, ())| part).collect()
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

    fn conditions(&self) -> Vec<Condition> {
        let keys =
            self.reads.iter().map(|(key, item)| Condition::Key(key.clone(), Test::unchanged(item.as_ref())));
        keys.chain(self.ranges.iter().map(|(range, summary)| Condition::Range(range.clone(), *summary)))
            .collect()
    }

    /// A step that reads nothing yet, and is aborted if an earlier read has changed.
    fn reading_step(&self, may_track: bool) -> Transaction {
        let mut step = if self.takes_claims() { self.step(ClaimAction::Read) } else { Transaction::new() };
        if let Some(set) = self.read_set.filter(|_| may_track) {
            step.extensions_mut().tracking = Some(Tracking::Continue(set));
            return step;
        }
        step.conditions = self.conditions();
        if may_track && self.track_from.is_some_and(|count| step.conditions.len() >= count) {
            step.extensions_mut().tracking = Some(Tracking::Begin);
        }
        step
    }

    /// Reads those of `keys` that are not known yet, if there are any.
    pub fn read_step(&self, keys: &[Key]) -> Option<Transaction> {
        let reads: Vec<Key> = keys.iter().filter(|key| self.lookup(key).is_none()).cloned().collect();
        (!reads.is_empty()).then(|| Transaction { reads, ..self.reading_step(true) })
    }

    /// Takes the results of a [`read_step`](Self::read_step).
    pub fn handle_read(&mut self, step: Transaction, reads: Vec<Option<Item>>) {
        self.reads.extend(step.reads.into_iter().zip(reads));
        self.read_set = None;
    }

    /// Takes the reads and the read set of any `step` that has committed. A page goes to [`handle_page`](Self::handle_page)
    /// next.
    pub fn handle_response(&mut self, step: Transaction, response: &Response) {
        self.reads.extend(step.reads.into_iter().zip(response.reads().unwrap_or_default().iter().cloned()));
        self.read_set = response.details.as_ref().and_then(|details| details.read_set);
    }

    /// Takes note that a step was aborted as [untracked](crate::AbortCause::Untracked). The attempt goes on, and that step
    /// has to be made anew.
    pub fn handle_untracked(&mut self) {
        self.read_set = None;
    }

    /// Checks that the commit can still name every read, after `step`. A tracked step does not name the earlier ones itself.
    pub fn check_room(&self, step: &Transaction) -> Result<(), Oversize> {
        let operations = self.reads.len() + step.reads.len();
        Oversize::check("reads and writes in a transaction", operations, limits::TRANSACTION_OPERATIONS)?;
        let ranges = self.ranges.len() + usize::from(step.extensions().page.is_some());
        Oversize::check("ranges in a transaction", ranges, limits::TRANSACTION_RANGES)
    }

    /// Scans `range`.
    pub fn scan_step(&self, range: KeyRange) -> Transaction {
        Transaction { scan: Some(range), ..self.reading_step(false) }
    }

    /// Takes the summary of all that a [`scan_step`](Self::scan_step) found, whether it is read or not.
    pub fn handle_scan(&mut self, range: KeyRange, summary: Summary) {
        self.ranges.insert(range, summary);
        self.read_set = None;
    }

    /// Claims `key` for a write of `value`, unless it is claimed already or needs no claim. Fails if the write is too large.
    pub fn write_step(&self, key: &Key, value: Option<&Value>) -> Result<Option<Transaction>, Oversize> {
        Transaction::new().change(key, change_to(value)).check_size()?;
        let earlier = self.writes.get(key);
        let replaced_bytes = earlier.map_or(0, |earlier| size_bytes(key, earlier.as_ref()));
        let total_bytes = self.written_bytes - replaced_bytes + size_bytes(key, value);
        Oversize::check("bytes in a transaction", total_bytes, limits::TRANSACTION_BYTES)?;
        let operations = self.reads.len() + self.writes.len() + usize::from(earlier.is_none());
        Oversize::check("reads and writes in a transaction", operations, limits::TRANSACTION_OPERATIONS)?;
        Ok((earlier.is_none() && !self.is_optimistic)
            .then(|| self.step(ClaimAction::Write(vec![key.clone()]))))
    }

    /// Takes a write, once its [`write_step`](Self::write_step) is done. `None` deletes the key.
    pub fn handle_write(&mut self, key: Key, value: Option<Value>) {
        self.written_bytes += size_bytes(&key, value.as_ref());
        self.expiries.remove(&key);
        if let Some(earlier) = self.writes.insert(key.clone(), value) {
            self.written_bytes -= size_bytes(&key, earlier.as_ref());
        }
    }

    /// Gives `expiry` to the value that was just written to `key`.
    pub fn handle_expiry(&mut self, key: Key, expiry: Expiry) {
        if let Expiry::WithSession(session) = &expiry {
            self.require(Condition::Key(session.clone(), Test::Present));
        }
        self.expiries.insert(key, expiry);
    }

    /// Has the commit require `condition`, which takes no claim and no read.
    pub fn require(&mut self, condition: Condition) {
        if !self.guards.contains(&condition) {
            self.guards.push(condition);
        }
    }

    /// Whether the commit was aborted for a condition that was [required](Self::require), which no further attempt cures.
    pub fn is_required(&self, cause: &AbortCause) -> bool {
        matches!(cause, AbortCause::ConditionFailed { index, .. } if (*index as usize) < self.guards.len())
    }

    /// Deletes every key of `range`, as of the commit. That needs no step, and claims nothing. Fails if the transaction has
    /// too many ranges.
    pub fn delete_range(&mut self, range: &KeyRange) -> Result<(), Oversize> {
        Transaction::new().delete_range(range.clone()).check_size()?;
        let ranges = self.ranges.len() + self.deleted.len() + 1;
        Oversize::check("ranges in a transaction", ranges, limits::TRANSACTION_RANGES)?;
        for (key, value) in self.writes.extract_if(range.clone(), |_, _| true) {
            self.written_bytes -= size_bytes(&key, value.as_ref());
            self.expiries.remove(&key);
        }
        self.deleted.insert(range, ());
        Ok(())
    }

    /// Keeps the claims from expiring. It may run beside other steps.
    pub fn renew_step(&self) -> Transaction {
        self.step(ClaimAction::Renew)
    }

    /// The step that commits the transaction.
    pub fn commit_step(&self) -> Transaction {
        let writes =
            self.writes.iter().map(|(key, value)| (key.clone(), change_to(value.as_ref()))).collect();
        let mut step =
            Transaction { conditions: self.conditions(), writes, ..self.step(ClaimAction::Commit) };
        step.conditions.splice(..0, self.guards.iter().cloned());
        if !self.expiries.is_empty() {
            let expiry = |(place, key)| Some((place, self.expiries.get(key)?.clone()));
            step.extensions_mut().expiries = (0..).zip(self.writes.keys()).filter_map(expiry).collect();
        }
        self.deleted.iter().fold(step, |step, (range, ())| step.delete_range(range))
    }

    /// The step that aborts the transaction. Without it the transaction has no effect either, but its claims
    /// stay until they expire.
    pub fn abort_step(&self) -> Transaction {
        let turn_keys = self.turn_keys.iter().filter(|_| self.reads.is_empty() && self.writes.is_empty());
        let only_written = self.writes.keys().filter(|key| !self.reads.contains_key(*key)).chain(turn_keys);
        let keys = self.reads.keys().chain(only_written).cloned().collect();
        // A condition is how a step asks for a range's lease. Whether it holds makes no difference here.
        let conditions = self.ranges.iter().map(|(range, summary)| Condition::Range(range.clone(), *summary));
        Transaction { conditions: conditions.collect(), ..self.step(ClaimAction::Drop(keys)) }
    }
}
