use super::*;
use crate::{Item, Outcome, Transaction, Version};

const SECOND_NS: u64 = 1_000_000_000;
const NOW_NS: u64 = 1000 * SECOND_NS;
const MIB: usize = 1 << 20;

fn id(stamp_ns: u64) -> TransactionId {
    TransactionId { stamp_ns, client: 1 }
}

fn fingerprint(number: i64) -> Option<Fingerprint> {
    Some(Fingerprint::of(&Transaction::new().write("k", number)))
}

/// A commit that read `read_bytes`, or read nothing.
fn outcome(version: u64, read_bytes: usize) -> Arc<Response> {
    let read = Item { value: vec![0; read_bytes].into(), version: Version(1), writer: id(0) };
    let reads = Vec::from_iter((read_bytes > 0).then_some(Some(read)));
    Arc::new(
        Outcome::Committed { reads, version: Some(Version(version)), as_of: Version(version - 1) }.into(),
    )
}

struct Table(RetryRecords, Limits);

impl Table {
    fn new(record_bytes: usize) -> Self {
        let mut records = RetryRecords::default();
        records.set_time(NOW_NS);
        Table(records, Limits { record_bytes, ..Limits::default() })
    }

    fn add(&mut self, stamp_ns: u64, read_bytes: usize) {
        self.0.insert(id(stamp_ns), RetryRecord::of_response(id(stamp_ns), &outcome(2, read_bytes)));
        self.0.trim(&self.1);
        let bytes_of = |counts: &dyn Fn(TransactionId, &Kept) -> bool| {
            self.0
                .by_id
                .iter()
                .filter(|(id, it)| counts(*id, it))
                .map(|(_, it)| it.footprint_bytes())
                .sum::<usize>()
        };
        assert_eq!(self.0.size_bytes, bytes_of(&|_, _| true));
        assert_eq!(self.0.large_bytes, bytes_of(&|_, it| it.size() == Some(Size::Large)));
        assert_eq!(self.0.future_bytes, bytes_of(&|id, _| self.0.is_future(id)));
    }

    fn has_outcome(&self, stamp_ns: u64) -> bool {
        matches!(self.0.get(id(stamp_ns)).map(|it| it.recall(id(stamp_ns), None)), Some(Recall::Outcome(_)))
    }
}

#[test]
fn large_records_lose_their_outcomes_and_push_out_no_other() {
    let mut table = Table::new(8 * MIB);
    table.add(NOW_NS - 60 * SECOND_NS, 100);
    (1..=20).for_each(|number| table.add(NOW_NS + number, MIB));
    assert_eq!(table.0.floor(), None);
    assert!(table.0.size_bytes() <= 8 * MIB);
    assert!(table.has_outcome(NOW_NS - 60 * SECOND_NS) && table.has_outcome(NOW_NS + 20));
    assert_eq!(table.0.get(id(NOW_NS + 1)).unwrap().recall(id(NOW_NS + 1), None), Recall::Forgotten);
}

#[test]
fn the_floor_stays_behind_quorum_time_and_writes_wait_instead() {
    let mut table = Table::new(1000);
    table.1.batch_bytes = 0;
    table.add(NOW_NS - 6 * SECOND_NS, 0);
    (0..30).for_each(|number| table.add(NOW_NS - 4 * SECOND_NS + number, 100));
    assert_eq!(table.0.floor(), Some(id(NOW_NS - 6 * SECOND_NS)));
    assert!(table.0.is_full(&table.1));

    table.0.set_time(NOW_NS + 2 * SECOND_NS);
    table.0.trim(&table.1);
    assert!(!table.0.is_full(&table.1) && table.0.size_bytes() <= 1000);
}

#[test]
fn records_in_the_future_fill_only_their_own_budget_until_their_time_comes() {
    let mut table = Table::new(8 * MIB);
    (0..20).for_each(|number| table.add(NOW_NS + 540 * SECOND_NS + number, MIB / 2));
    assert!(table.0.future_is_full(&table.1) && !table.0.is_full(&table.1));
    table.add(NOW_NS, 2 * MIB);
    assert!(table.has_outcome(NOW_NS) && table.0.floor().is_none());

    table.0.set_time(NOW_NS + 540 * SECOND_NS);
    assert!(!table.0.future_is_full(&table.1));
    table.0.set_time(NOW_NS);
    assert!(table.0.future_is_full(&table.1));
}

#[test]
fn a_floor_in_the_future_moves_on_through_the_advised_stamps() {
    let (mut table, floor_ns) = (Table::new(1000), NOW_NS + 28_800 * SECOND_NS);
    table.0.advance(Some(id(floor_ns)), None);
    let good_ns = table.0.window().unwrap().good_ns();
    (0..100).for_each(|number| table.add(good_ns + number, 0));
    assert!(table.0.size_bytes() <= 1000 && !table.0.future_is_full(&table.1));
}

#[test]
fn two_requests_that_ran_under_one_id_each_keep_their_outcome_in_either_order() {
    let record =
        |number| RetryRecord::of_response(id(1), &outcome(number as u64, 0)).of_request(fingerprint(number));
    let [one, other] = [[5, 6], [6, 5]].map(|numbers| {
        let mut records = RetryRecords::default();
        numbers.into_iter().for_each(|number| records.insert(id(1), record(number)));
        records
    });
    assert_eq!(one, other);
    let recalled = [5, 6, 7].map(|number| one.get(id(1)).unwrap().recall(id(1), fingerprint(number)));
    assert_eq!(
        recalled,
        [Recall::Outcome(outcome(5, 0)), Recall::Outcome(outcome(6, 0)), Recall::OtherRequest]
    );
    assert_eq!(one.slice(id(0), 1).0.len(), 2);
}
