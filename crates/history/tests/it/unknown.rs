//! What an unknown transaction that nobody saw can excuse, and what it cannot.

use dadtkv_core::{AbortCause, KeyRange, Test, Transaction, Version};
use dadtkv_history::ViolationKind::*;
use dadtkv_history::{Ending, RecordError};

use crate::story::{
    Story, aborted, add, at, failed, found, id, item, read, require, saw, scan, unchanged, write, wrote,
};

/// Transaction 1 has written x = 5 at version 10, and transaction 2 was called at `at_ns`.
fn start(at_ns: u64, unknown: Transaction) -> Story {
    Story::default().run(1, 0..1, write("x", 5), at(0, wrote(10, &[]))).call(2, at_ns, unknown)
}

fn delete() -> Transaction {
    Transaction::new().delete("x")
}

#[test]
fn an_absence_needs_a_delete_that_was_called_in_time_and_has_a_version_to_take() {
    let ends = |story: Story, as_of| story.run(3, 4..5, scan(KeyRange::all()), found(as_of, &[]));
    assert_eq!(ends(start(5, delete()), 11).excuses(), 1);
    ends(start(6, delete()), 11).fails(Phantom, &[1, 3]);
    ends(start(2, delete()), 10).fails(Phantom, &[1, 3]);
    ends(start(2, write("x", 6)), 11).fails(Phantom, &[1, 3]);
    ends(start(2, Transaction::new().delete("y")), 11).fails(Phantom, &[1, 3]);
    let read_later = start(2, delete()).run(4, 6..7, read("x"), at(11, saw(&[item(5, 10, 1)])));
    ends(read_later, 11).fails(Phantom, &[1, 3]);
}

#[test]
fn a_total_needs_writes_that_can_come_to_it() {
    let ends = |unknown, total| {
        start(2, unknown)
            .run(3, 4..5, add("x", 100), at(15, wrote(16, &[])))
            .run(4, 6..7, add("x", 100), at(20, wrote(21, &[])))
            .run(5, 8..9, read("x"), at(21, saw(&[item(total, 21, 4)])))
    };
    ends(add("x", 1), 205).passes();
    for (unknown, total) in [(add("x", 1), 206), (delete(), 200), (write("x", 50), 150)] {
        assert_eq!(ends(unknown, total).excuses(), 1);
    }
    for (unknown, total) in [(add("x", 1), 207), (add("x", 1), 204), (delete(), 206), (write("x", 50), 251)] {
        ends(unknown, total).fails(WrongValue, &[4, 5]);
    }
}

#[test]
fn the_readers_of_one_add_must_agree() {
    start(2, add("x", 1))
        .run(3, 4..5, add("x", 1), at(15, wrote(16, &[])))
        .run(4, 6..7, read("x"), at(16, saw(&[item(6, 16, 3)])))
        .run(5, 6..7, read("x"), at(16, saw(&[item(7, 16, 3)])))
        .fails(WrongValue, &[3, 4, 5]);
}

#[test]
fn a_condition_needs_a_write_that_makes_it_come_out_so() {
    let passed = |unknown, test| start(2, unknown).run(3, 4..5, require("x", test), at(20, saw(&[])));
    assert_eq!(passed(write("x", 9), Test::AtLeast(9)).excuses(), 1);
    passed(write("x", 8), Test::AtLeast(9)).fails(WronglyPassed, &[1, 3]);
    assert_eq!(passed(add("x", 0), Test::Version(Version(20))).excuses(), 1);
    passed(add("x", 0), Test::Version(Version(21))).fails(WronglyPassed, &[1, 3]);

    let present = require("x", Test::Present);
    let refused = |unknown| start(2, unknown).run(3, 4..5, present.clone(), failed(20, &present, 0));
    assert_eq!(refused(delete()).excuses(), 1);
    refused(write("x", 6)).fails(WronglyFailed, &[1, 3]);
}

#[test]
fn a_summary_needs_writes_that_can_come_to_it() {
    let ends = |count, latest| {
        start(2, write("y", 1)).run(3, 4..5, unchanged(KeyRange::all(), count, latest), at(20, saw(&[])))
    };
    ends(1, 10).passes();
    assert_eq!(ends(2, 15).excuses(), 1);
    ends(3, 15).fails(Phantom, &[3]);
    ends(2, 21).fails(Phantom, &[3]);
    ends(0, 0).fails(Phantom, &[1, 3]);
}

#[test]
fn a_failed_add_needs_a_write_that_makes_it_fail_so() {
    let ends =
        |unknown| start(2, unknown).run(3, 4..5, add("x", 1), aborted(20, AbortCause::Overflow("x".into())));
    assert_eq!(ends(write("x", i64::MAX)).excuses(), 1);
    ends(Transaction::new().write("x", "text")).fails(WronglyFailed, &[1, 3]);
}

#[test]
fn a_settled_call_excuses_nothing_and_may_have_run_after_its_end() {
    let story = Story::default()
        .run(1, 0..1, write("x", 5), at(0, wrote(10, &[])))
        .run(2, 2..3, delete(), Ending::Unknown)
        .run(3, 4..5, read("x"), at(10, saw(&[item(5, 10, 1)])))
        .run(4, 6..7, read("x"), at(20, saw(&[None])));
    assert!(story.0.check().to_string().contains("Unverified observations: 1."));
    assert_eq!(story.0.unknown().collect::<Vec<_>>(), [id(2)]);
    let settled = |ending| {
        let mut story = story.clone();
        story.0.settle(id(2), ending).unwrap();
        story
    };
    assert_eq!(settled(at(10, wrote(20, &[]))).passes().committed, 4);
    settled(at(10, wrote(21, &[]))).fails(FalseAsOf, &[1, 4]);
    assert!(!settled(Ending::Aborted(None)).0.check().is_strictly_serializable());

    let mut history = settled(Ending::Aborted(None)).0;
    assert_eq!(history.settle(id(2), Ending::Aborted(None)), Err(RecordError::AlreadyKnown(id(2))));
    assert_eq!(history.settle(id(9), Ending::Aborted(None)), Err(RecordError::EndWithoutCall(id(9))));
}
