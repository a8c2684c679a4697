//! A short way to write a history. Transactions are numbered, and times are `call..end`.

use std::ops::Range;

use dadtkv_core::{Item, Transaction, TransactionId, Version};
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

pub(crate) fn saw(reads: &[Option<Item>]) -> Ending {
    Ending::Committed { reads: reads.to_vec(), version: None }
}

pub(crate) fn wrote(version: u64, reads: &[Option<Item>]) -> Ending {
    Ending::Committed { reads: reads.to_vec(), version: Some(Version(version)) }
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
        verdict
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
