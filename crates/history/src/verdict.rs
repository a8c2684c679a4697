//! What the checker found, for people (`Display`) and for programs (JSON).

use std::fmt;

use dadtkv_core::TransactionId;
use serde::Serialize;

use crate::json::id_text;
use crate::limits;
use crate::text::printable;

/// The result of checking a history. The same records in the same order give the same verdict.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Verdict {
    strictly_serializable: bool,
    /// The calls that committed.
    pub committed: u64,
    /// The calls that were aborted.
    pub aborted: u64,
    /// The calls whose outcome is unknown, or that have no end.
    pub unknown: u64,
    /// The observations that were let pass without proof: only a transaction of unknown outcome can
    /// explain them, or they cannot be placed for lack of an `as_of`. With none, a good verdict is exact.
    pub unverified: u64,
    /// The violations found, listed or not. Cycles that share transactions count as one.
    pub violation_count: u64,
    /// The first [`limits::VIOLATIONS`] of the violations.
    pub violations: Vec<Violation>,
    /// The last line of the file, if it was cut short. The verdict covers only the lines before it.
    pub torn_line: Option<u64>,
}

impl Verdict {
    pub(crate) fn new(torn_line: Option<u64>) -> Verdict {
        Verdict {
            strictly_serializable: true,
            committed: 0,
            aborted: 0,
            unknown: 0,
            unverified: 0,
            violation_count: 0,
            violations: Vec::new(),
            torn_line,
        }
    }

    /// Whether one order of the transactions explains every answer and respects real time.
    pub fn is_strictly_serializable(&self) -> bool {
        self.strictly_serializable
    }

    /// Takes the violations of `other` in place of its own.
    pub(crate) fn adopt_violations(&mut self, other: Verdict) {
        self.strictly_serializable = other.strictly_serializable;
        self.violation_count = other.violation_count;
        self.violations = other.violations;
    }

    /// Counts a violation, and pays for its description only if there is room to list it.
    pub(crate) fn report(&mut self, describe: impl FnOnce() -> Violation) {
        self.strictly_serializable = false;
        self.violation_count += 1;
        if self.violations.len() < limits::VIOLATIONS {
            self.violations.push(describe());
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Verdict { committed, aborted, unknown, .. } = self;
        let judgement = if self.strictly_serializable { "Strictly" } else { "NOT strictly" };
        write!(f, "{judgement} serializable: {committed} committed, {aborted} aborted, {unknown} unknown.")?;
        if self.unverified > 0 {
            let count = self.unverified;
            write!(
                f,
                "\nUnverified observations: {count}. They rest on an unknown outcome, or lack `asOf` or their details."
            )?;
        }
        if let Some(line) = self.torn_line {
            write!(f, "\nWarning: line {line} is cut short. The verdict covers the lines before it.")?;
        }
        for violation in &self.violations {
            write!(f, "\n\n{violation}")?;
        }
        match self.violation_count.saturating_sub(self.violations.len() as u64) {
            0 => Ok(()),
            unlisted => write!(f, "\n\n… and {unlisted} more."),
        }
    }
}

/// One reason why a history is not strictly serializable.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Violation {
    /// What went wrong.
    pub kind: ViolationKind,
    /// The transactions at fault. Those of a cycle come in its order.
    pub transactions: Vec<Culprit>,
    /// The evidence, in plain words that are safe for a terminal. It may have several lines.
    pub explanation: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.kind, self.explanation)
    }
}

/// A transaction that takes part in a violation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Culprit {
    /// The transaction's id.
    #[serde(with = "id_text")]
    pub id: TransactionId,
    /// The client that called the transaction.
    pub client: String,
    /// The line of the transaction's call.
    pub line: u64,
    /// The line of the transaction's end, if it has one.
    pub end_line: Option<u64>,
}

impl fmt::Display for Culprit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({}, ", self.id, printable(&self.client))?;
        match self.end_line {
            Some(end_line) => write!(f, "lines {} and {end_line})", self.line),
            None => write!(f, "line {})", self.line),
        }
    }
}

/// The kinds of violation. A cycle that fits several is named after the one that was found first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum ViolationKind {
    /// A commit has more or fewer results than reads.
    WrongReadCount,
    /// A scan's items are out of order, repeated, or outside its range.
    MalformedScan,
    /// A commit has writes and no version.
    MissingVersion,
    /// A read names a writer that was never called, or that does not write the key.
    UnwrittenRead,
    /// A read saw the write of an aborted transaction.
    AbortedRead,
    /// A read's value is not what its writer left in the key.
    WrongValue,
    /// One transaction's writes have two versions, or its add counted double.
    AppliedTwice,
    /// Two transactions wrote one key under one version.
    SharedVersion,
    /// A read saw its own transaction's write, or one that was called after the read had ended.
    FutureRead,
    /// A read missed a write that had ended before it began.
    StaleRead,
    /// A transaction read a key and wrote it, and another's write came in between.
    LostUpdate,
    /// Two transactions each missed a write of the other.
    WriteSkew,
    /// A transaction saw one write of another, and missed a second.
    HalfTransaction,
    /// A scan or a condition on a range missed a key's arrival, change or deletion.
    Phantom,
    /// A transaction got past a condition or an add that must fail.
    WronglyPassed,
    /// A transaction was aborted for a cause that did not hold, or that was not the first.
    WronglyFailed,
    /// A transaction did not see exactly the writes that its `as_of` says it saw.
    FalseAsOf,
    /// Any other ring of transactions that must each come before the next.
    Cycle,
    /// A watch gave a change that no transaction made in its range.
    FalseChange,
    /// A watch left out a change of a key, and gave a later one.
    MissedChange,
    /// A watch gave a change twice, or one that the scan at its start had seen.
    RepeatedChange,
    /// A watch gave two transactions that conflict in one partition against their serial order.
    MisorderedChange,
    /// A watch gave only some of the changes that a transaction made in one partition.
    SplitTransaction,
    /// A watch stayed open until the cluster was quiet, and lacks a change.
    StalledWatch,
}

impl fmt::Display for ViolationKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            ViolationKind::WrongReadCount => "Wrong count of reads",
            ViolationKind::MissingVersion => "Missing version",
            ViolationKind::UnwrittenRead => "Read of a write that nobody asked for",
            ViolationKind::AbortedRead => "Read of an aborted write",
            ViolationKind::WrongValue => "Wrong value",
            ViolationKind::AppliedTwice => "Applied twice",
            ViolationKind::SharedVersion => "Two writes with one version",
            ViolationKind::FutureRead => "Read from the future",
            ViolationKind::StaleRead => "Stale read",
            ViolationKind::LostUpdate => "Lost update",
            ViolationKind::WriteSkew => "Write skew",
            ViolationKind::HalfTransaction => "Half a transaction",
            ViolationKind::MalformedScan => "Malformed scan",
            ViolationKind::Phantom => "Phantom",
            ViolationKind::WronglyPassed => "Wrongly passed",
            ViolationKind::WronglyFailed => "Wrongly failed",
            ViolationKind::FalseAsOf => "False as-of version",
            ViolationKind::Cycle => "Cycle",
            ViolationKind::FalseChange => "False change",
            ViolationKind::MissedChange => "Missed change",
            ViolationKind::RepeatedChange => "Repeated change",
            ViolationKind::MisorderedChange => "Changes out of order",
            ViolationKind::SplitTransaction => "Split transaction",
            ViolationKind::StalledWatch => "Stalled watch",
        })
    }
}
