//! A short way to write a history. Transactions are numbered, and times are `call..end`.

use std::ops::Range;

use dadtkv_core::{
    AbortCause, Condition, Item, KeyRange, Summary, Test, Transaction, TransactionId, Version,
};
use dadtkv_history::{Ending, History, Record, Verdict, ViolationKind};

pub(crate) fn id(number: u64) -> TransactionId {
    TransactionId { stamp_ns: number, client: 0xc }
}

pub(crate) fn item(value: i64, version: u64, writer: u64) -> Option<Item> {
    Some(Item { value: value.into(), version: Version(version), writer: id(writer) })
}

pub(crate) fn read(key: &str) -> Transaction {
    Transaction::new().read(key)
}

pub(crate) fn write(key: &str, value: i64) -> Transaction {
    Transaction::new().write(key, value)
}

pub(crate) fn add(key: &str, amount: i64) -> Transaction {
    Transaction::new().add(key, amount)
}

pub(crate) fn require(key: &str, test: Test) -> Transaction {
    Transaction::new().require(key, test)
}

pub(crate) fn unchanged(range: KeyRange, count: u64, latest: u64) -> Transaction {
    let mut transaction = Transaction::new();
    transaction.conditions.push(Condition::Range(range, Summary { count, latest: Version(latest) }));
    transaction
}

pub(crate) fn scan(range: KeyRange) -> Transaction {
    let mut transaction = Transaction::new();
    transaction.scan = Some(range);
    transaction
}

pub(crate) fn saw(reads: &[Option<Item>]) -> Ending {
    Ending::Committed { reads: reads.to_vec(), version: None, as_of: Ending::UNPLACED, scanned: vec![] }
}

pub(crate) fn wrote(version: u64, reads: &[Option<Item>]) -> Ending {
    Ending::Committed {
        reads: reads.to_vec(),
        version: Some(Version(version)),
        as_of: Ending::UNPLACED,
        scanned: vec![],
    }
}

/// Gives a commit its `as_of`.
pub(crate) fn at(version: u64, mut commit: Ending) -> Ending {
    let Ending::Committed { as_of, .. } = &mut commit else { panic!("{commit:?} is no commit") };
    *as_of = Version(version);
    commit
}

pub(crate) fn found(as_of: u64, items: &[(&str, Option<Item>)]) -> Ending {
    let scanned = items.iter().map(|(key, item)| ((*key).into(), item.clone().unwrap())).collect();
    Ending::Committed { reads: vec![], version: None, as_of: Version(as_of), scanned }
}

pub(crate) fn aborted(as_of: u64, cause: AbortCause) -> Ending {
    Ending::Aborted(Some((cause, Version(as_of))))
}

pub(crate) fn failed(as_of: u64, transaction: &Transaction, index: u32) -> Ending {
    let condition = transaction.conditions[index as usize].clone();
    aborted(as_of, AbortCause::ConditionFailed { index, condition })
}

#[derive(Clone, Default)]
pub(crate) struct Story(pub(crate) History);

impl Story {
    pub(crate) fn call(mut self, number: u64, at_ns: u64, transaction: Transaction) -> Story {
        self.0
            .push(Record::Call { client: format!("c{number}"), id: id(number), at_ns, transaction })
            .unwrap();
        self
    }

    pub(crate) fn run(
        self,
        number: u64,
        time: Range<u64>,
        transaction: Transaction,
        ending: Ending,
    ) -> Story {
        let mut story = self.call(number, time.start, transaction);
        story.0.push(Record::End { id: id(number), at_ns: time.end, ending }).unwrap();
        story
    }

    #[track_caller]
    pub(crate) fn passes(self) -> Verdict {
        let verdict = self.0.check();
        assert!(verdict.is_strictly_serializable() && verdict.violations.is_empty(), "{verdict}");
        assert_eq!(verdict.unverified, 0, "{verdict}");
        verdict
    }

    /// Expects a good verdict, and returns how many observations it left unverified.
    #[track_caller]
    pub(crate) fn excuses(self) -> u64 {
        let verdict = self.0.check();
        assert!(verdict.is_strictly_serializable(), "{verdict}");
        verdict.unverified
    }

    /// Expects one violation, which names exactly these transactions.
    #[track_caller]
    pub(crate) fn fails(self, kind: ViolationKind, numbers: &[u64]) -> Verdict {
        let verdict = self.0.check();
        assert!(!verdict.is_strictly_serializable(), "{verdict}");
        let [violation] = &verdict.violations[..] else { panic!("{verdict}") };
        let mut named: Vec<_> = violation.transactions.iter().map(|culprit| culprit.id.stamp_ns).collect();
        named.sort_unstable();
        assert_eq!((violation.kind, &named[..]), (kind, numbers), "{verdict}");
        verdict
    }
}
