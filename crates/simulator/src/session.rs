//! One attempt at an interactive transaction, on the shipping [`Workspace`].
//!
//! The history does not get the workspace's steps, but what the application has a right to expect of them:
//! that all it has seen so far still holds. A workspace that forgot to check something would otherwise
//! leave a history with nothing wrong in it.

use std::collections::BTreeMap;

use dadtkv_core::{
    AbortCause, Age, Change, Condition, Key, KeyRange, Summary, Test, Transaction, Value, Workspace,
};
use dadtkv_history::Ending;

/// One call of an application.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Reads a key.
    Read(Key),
    /// Scans a range.
    Scan(KeyRange),
    /// Writes a key, or deletes it.
    Write(Key, Option<Value>),
    /// Renews the claims.
    Renew,
    /// Commits the transaction.
    Commit,
    /// Aborts the transaction.
    Abort,
}

/// A transaction to run.
#[derive(Clone, Debug)]
pub struct SessionStep {
    /// What goes to a TM.
    pub sent: Transaction,
    /// What goes in the history.
    pub expected: Transaction,
}

impl From<Transaction> for SessionStep {
    fn from(transaction: Transaction) -> Self {
        SessionStep { sent: transaction.clone(), expected: transaction }
    }
}

impl SessionStep {
    /// `ending` as an ending of [`expected`](Self::expected), whose conditions may have other places.
    pub fn translate(&self, mut ending: Ending) -> Ending {
        if let Ending::Aborted(Some((AbortCause::ConditionFailed { index, condition }, _))) = &mut ending
            && self.sent != self.expected
        {
            let place = self.expected.conditions.iter().position(|expected| expected == condition);
            *index = place.expect("a step was aborted for something that it had not read") as u32;
        }
        ending
    }
}

/// One attempt at an interactive transaction, with what the application has seen in it so far.
#[derive(Clone, Debug)]
pub struct Session {
    workspace: Workspace,
    seen_keys: BTreeMap<Key, Test>,
    seen_ranges: BTreeMap<KeyRange, Summary>,
    written: BTreeMap<Key, Change>,
}

impl Session {
    /// An attempt that has done nothing yet.
    pub fn new(age: Age) -> Self {
        let (seen_keys, seen_ranges, written) = Default::default();
        Session { workspace: Workspace::new(age), seen_keys, seen_ranges, written }
    }

    /// The attempt after this one.
    #[must_use]
    pub fn next_attempt(&self) -> Self {
        Session { workspace: self.workspace.next_attempt(), ..Self::new(Age(Default::default())) }
    }

    /// The step that `operation` takes, unless it needs no TM.
    pub fn begin(&mut self, operation: &Operation) -> Option<SessionStep> {
        let sent = match operation {
            Operation::Read(key) => self.workspace.read_step(std::slice::from_ref(key))?,
            Operation::Scan(range) => self.workspace.scan_step(range.clone()),
            Operation::Commit => self.workspace.commit_step(),
            Operation::Renew => return Some(self.workspace.renew_step().into()),
            Operation::Abort => return Some(self.workspace.abort_step().into()),
            Operation::Write(key, value) => {
                let step = self.workspace.write_step(key, value.as_ref()).expect("the write is small");
                self.workspace.handle_write(key.clone(), value.clone());
                self.written.insert(key.clone(), value.clone().map_or(Change::Delete, Change::Put));
                return step.map(SessionStep::from);
            }
        };
        let mut expected = sent.clone();
        let keys = self.seen_keys.iter().map(|(key, test)| Condition::Key(key.clone(), test.clone()));
        let ranges =
            self.seen_ranges.iter().map(|(range, summary)| Condition::Range(range.clone(), *summary));
        expected.conditions = keys.chain(ranges).collect();
        if *operation == Operation::Commit {
            expected.writes = self.written.clone().into_iter().collect();
        }
        Some(SessionStep { sent, expected })
    }

    /// Takes the results of a step that committed.
    pub fn finish(&mut self, step: &Transaction, ending: &Ending) {
        let Ending::Committed { reads, scanned, .. } = ending else { return };
        for (key, item) in step.reads.iter().zip(reads) {
            self.seen_keys
                .insert(key.clone(), item.as_ref().map_or(Test::Absent, |item| Test::Version(item.version)));
        }
        self.workspace.handle_read(step.clone(), reads.clone());
        if let Some(range) = &step.scan {
            let summary = scanned.iter().map(|(_, item)| item.version).collect();
            self.seen_ranges.insert(range.clone(), summary);
            self.workspace.handle_scan(range.clone(), summary);
        }
    }
}
