//! One attempt at an interactive transaction, on the shipping [`Workspace`].
//!
//! The history does not get the workspace's steps, but what the application has a right to expect of them:
//! that all it has seen so far still holds. A workspace that forgot to check something would otherwise
//! leave a history with nothing wrong in it.

use std::collections::BTreeMap;

use dadtkv_core::{
    AbortCause, Age, Change, Condition, Details, Key, KeyRange, Outcome, Page, Projection, Query, Response,
    Summary, Test, Transaction, Value, Workspace,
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

/// An [`Operation`], or a call that needs format level 2.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Statement {
    Basic(Operation),
    /// Reads a page or a count.
    Query(Query),
    DeleteRange(KeyRange),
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
        // The history has no idempotency keys, so all that it can say of these aborts is that they had no effect.
        if let Ending::Aborted(Some((cause, _))) = &ending
            && self.sent.extensions().idempotency_key.is_some()
            && matches!(
                cause,
                AbortCause::Repeated(_) | AbortCause::IdempotencyKeyReused | AbortCause::StoreFull { .. }
            )
        {
            return Ending::Aborted(None);
        }
        if let Ending::Aborted(Some((AbortCause::ConditionFailed { index, condition }, _))) = &mut ending
            && self.sent.conditions != self.expected.conditions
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
    deleted: Vec<KeyRange>,
    /// The query that the application has asked last.
    query: Option<Query>,
}

impl Session {
    /// An attempt that has done nothing yet.
    pub fn new(age: Age) -> Self {
        Self::on(Workspace::new(age))
    }

    pub(crate) fn on(workspace: Workspace) -> Self {
        let (seen_keys, seen_ranges, written, deleted) = Default::default();
        Session { workspace, seen_keys, seen_ranges, written, deleted, query: None }
    }

    /// The attempt after this one.
    #[must_use]
    pub fn next_attempt(&self) -> Self {
        Self::on(self.workspace.next_attempt())
    }

    pub(crate) fn second_try(&self) -> Option<Self> {
        self.workspace.second_try().map(Self::on)
    }

    /// The attempt after this one, which has lost for `cause`, and the step with which that waits in line.
    pub(crate) fn next_attempt_in_line(&self, cause: &AbortCause) -> (Self, Option<Transaction>) {
        let (mut next, turn) = (self.next_attempt(), self.workspace.turn_step(cause));
        turn.iter().for_each(|turn| next.workspace.begin_turn(turn));
        (next, turn)
    }

    /// The step that `operation` takes, unless it needs no TM.
    pub fn begin(&mut self, operation: &Operation) -> Option<SessionStep> {
        let takes_claims = self.workspace.takes_claims();
        match operation {
            Operation::Read(key) => {
                Some(self.expecting(self.workspace.read_step(std::slice::from_ref(key))?))
            }
            Operation::Scan(range) => Some(self.expecting(self.workspace.scan_step(range.clone()))),
            Operation::Renew => takes_claims.then(|| self.workspace.renew_step().into()),
            Operation::Abort => takes_claims.then(|| self.workspace.abort_step().into()),
            Operation::Commit => {
                let mut step = self.expecting(self.workspace.commit_step());
                step.expected.writes = self.written.clone().into_iter().collect();
                step.expected.extensions = None;
                step.expected = self.deleted.iter().cloned().fold(step.expected, Transaction::delete_range);
                (takes_claims || self.workspace.needs_commit_step()).then_some(step)
            }
            Operation::Write(key, value) => {
                let step = self.workspace.write_step(key, value.as_ref()).expect("the write is small");
                self.workspace.handle_write(key.clone(), value.clone());
                self.written.insert(key.clone(), value.clone().map_or(Change::Delete, Change::Put));
                step.map(SessionStep::from)
            }
        }
    }

    /// Like [`begin`](Self::begin). A count takes only the first of its steps.
    pub(crate) fn begin_statement(&mut self, statement: &Statement) -> Option<SessionStep> {
        let query = match statement {
            Statement::Basic(operation) => return self.begin(operation),
            Statement::Query(query) => self.query.insert(query.clone()),
            Statement::DeleteRange(range) => {
                self.workspace.delete_range(range).expect("there are few ranges");
                self.written.retain(|key, _| !range.includes(key));
                self.deleted.extend((!range.is_empty()).then(|| range.clone()));
                return None;
            }
        };
        let sent = match query.projection {
            Projection::Count => {
                self.workspace.count_step(self.workspace.parts_to_count(&query.range).into_iter().next()?)
            }
            _ => self.workspace.page_step(query),
        };
        Some(self.expecting(sent))
    }

    /// The step that sends `sent`, and expects that all that was seen still holds. The workspace may join ranges, so its own
    /// conditions come first, but it may not check more than was seen.
    fn expecting(&self, sent: Transaction) -> SessionStep {
        let is_seen = |condition: &Condition| match condition {
            Condition::Key(key, test) => self.seen_keys.get(key) == Some(test),
            Condition::Range(range, _) => {
                let seen = || self.seen_ranges.keys();
                seen().any(|it| it.start() == range.start()) && seen().any(|it| it.end() == range.end())
            }
        };
        assert!(sent.conditions.iter().all(is_seen), "a step checks something that it had not read");
        let keys = self.seen_keys.iter().map(|(key, test)| Condition::Key(key.clone(), test.clone()));
        let ranges =
            self.seen_ranges.iter().map(|(range, summary)| Condition::Range(range.clone(), *summary));
        let mut expected = sent.clone();
        expected.conditions.extend(keys.chain(ranges).filter(|it| !sent.conditions.contains(it)));
        SessionStep { sent, expected }
    }

    /// Takes the results of a step that committed.
    pub fn finish(&mut self, step: &Transaction, ending: &Ending) {
        self.finish_with(step, ending, Details::default());
    }

    /// Like [`finish`](Self::finish), for a step that may have extensions.
    pub(crate) fn finish_with(&mut self, step: &Transaction, ending: &Ending, details: Details) {
        if let Ending::Aborted(Some((AbortCause::Untracked, _))) = ending {
            return self.workspace.handle_untracked();
        }
        let Ending::Committed { reads, scanned, version, as_of } = ending else { return };
        for (key, item) in step.reads.iter().zip(reads) {
            self.seen_keys
                .insert(key.clone(), item.as_ref().map_or(Test::Absent, |item| Test::Version(item.version)));
        }
        let outcome = Outcome::Committed { reads: reads.clone(), version: *version, as_of: *as_of };
        let response = Response::new(outcome, details);
        if !reads.is_empty() || response.page().is_some() {
            self.workspace.handle_response(step.clone(), &response);
        }
        if let Some(range) = &step.scan {
            let summary = scanned.iter().map(|(_, item)| item.version).collect();
            self.seen_ranges.insert(range.clone(), summary);
            self.workspace.handle_scan(range.clone(), summary);
        }
        match response.page().zip(self.query.clone()) {
            Some((page, query)) if query.projection == Projection::Count => self.finish_count(page),
            Some((page, query)) => self.finish_page(&query, page),
            None => {}
        }
    }

    fn finish_count(&mut self, page: &Page) {
        let is_overwritten = |key: &&Key| page.covered.includes(key) && self.seen_keys[*key] != Test::Absent;
        let expected = page.summary.count - self.written.keys().filter(is_overwritten).count() as u64;
        assert_eq!(
            self.workspace.handle_count(page),
            expected,
            "a count is wrong about the transaction's own writes"
        );
        self.seen_ranges.insert(page.covered.clone(), page.summary);
    }

    /// The application has seen all keys up to the last that it was shown, or all that the page covers if there was room for
    /// more.
    fn finish_page(&mut self, query: &Query, page: &Page) {
        let is_hidden =
            |key: &Key| self.written.contains_key(key) || self.deleted.iter().any(|it| it.includes(key));
        let stored = page
            .items
            .iter()
            .filter(|(key, _)| !is_hidden(key))
            .map(|(key, item)| (key.clone(), item.value.clone()));
        let own = self.written.iter().filter_map(|(key, change)| match change {
            Change::Put(value) if page.covered.includes(key) => {
                Some((key.clone(), query.project_value(value.clone())))
            }
            _ => None,
        });
        let mut shown = Vec::from_iter(stored.chain(own));
        shown.sort_by(|(one, _), (other, _)| if query.is_reverse { other.cmp(one) } else { one.cmp(other) });
        shown.truncate(query.limit.unwrap_or(u64::MAX) as usize);
        assert_eq!(
            self.workspace.handle_page(query, page).items,
            shown,
            "a page is wrong about the transaction's own writes"
        );
        let seen = match shown.last() {
            _ if query.limit != Some(shown.len() as u64) => page.covered.clone(),
            Some((last, _)) if query.is_reverse => KeyRange::new(last.clone(), query.range.end().cloned()),
            Some((last, _)) => KeyRange::between(query.range.start(), format!("{}\0", last.as_str())),
            None => return,
        };
        let summary =
            page.items.iter().filter(|(key, _)| seen.includes(key)).map(|(_, item)| item.version).collect();
        self.seen_ranges.insert(seen, summary);
    }
}
