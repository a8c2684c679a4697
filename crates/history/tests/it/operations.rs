//! Anomalies of conditions, adds, deletes and scans, each beside the nearest good history.

use dadtkv_core::{AbortCause, KeyRange, Test, Transaction};
use dadtkv_history::Ending;
use dadtkv_history::ViolationKind::*;

use crate::story::{
    Story, aborted, add, at, failed, found, item, read, require, saw, scan, unchanged, write, wrote,
};

/// Transaction 1 has written x = 5 at version 10, and ended at time 1.
fn start() -> Story {
    Story::default().run(1, 0..1, write("x", 5), at(0, wrote(10, &[])))
}

#[test]
fn each_test_passes_or_fails_as_it_must() {
    let story = Story::default().run(1, 0..1, write("x", 5).write("t", "5"), at(0, wrote(10, &[])));
    for (test, passing) in [
        (Test::Absent, "n"),
        (Test::Present, "xt"),
        (Test::Equals(5.into()), "x"),
        (Test::Equals("5".into()), "t"),
        (Test::Version(dadtkv_core::Version(10)), "xt"),
        (Test::Version(dadtkv_core::Version(0)), ""),
        (Test::AtLeast(5), "x"),
        (Test::AtLeast(6), ""),
        (Test::AtMost(5), "x"),
        (Test::AtMost(4), ""),
    ] {
        for (key, culprits) in [("x", &[1, 2][..]), ("t", &[1, 2]), ("n", &[2])] {
            let transaction = require(key, test.clone());
            let passed = story.clone().run(2, 2..3, transaction.clone(), at(10, saw(&[])));
            let refused = story.clone().run(2, 2..3, transaction.clone(), failed(10, &transaction, 0));
            match passing.contains(key) {
                true => (passed.passes(), refused.fails(WronglyFailed, culprits)),
                false => (refused.passes(), passed.fails(WronglyPassed, culprits)),
            };
        }
    }
}

#[test]
fn an_abort_names_the_first_condition_that_fails() {
    let transaction = require("x", Test::Present).require("x", Test::AtMost(0)).require("x", Test::Absent);
    let ends = |ending| start().run(2, 2..3, transaction.clone(), ending);
    ends(failed(10, &transaction, 1)).passes();
    ends(failed(10, &transaction, 2)).fails(WronglyPassed, &[1, 2]);
    ends(failed(10, &require("x", Test::Absent), 0)).fails(WronglyFailed, &[2]);
}

#[test]
fn an_abort_has_its_place_in_real_time() {
    let transaction = require("x", Test::Present);
    start().run(2, 1..3, transaction.clone(), failed(9, &transaction, 0)).passes();
    start().run(2, 2..3, transaction.clone(), failed(9, &transaction, 0)).fails(StaleRead, &[1, 2]);
    let transaction = require("x", Test::Absent);
    let story = Story::default().run(1, 0..1, transaction.clone(), failed(10, &transaction, 0));
    story.run(2, 2..3, write("x", 5), at(0, wrote(10, &[]))).fails(FutureRead, &[1, 2]);
}

#[test]
fn a_claim_or_a_large_result_needs_only_that_the_conditions_held() {
    for cause in [AbortCause::Claimed("x".into()), AbortCause::ResultTooLarge { size_bytes: 1 << 30 }] {
        let ending = aborted(10, cause);
        start().run(2, 2..3, require("x", Test::Present).add("x", i64::MAX), ending.clone()).passes();
        start().run(2, 2..3, require("x", Test::Absent), ending).fails(WronglyPassed, &[1, 2]);
    }
}

#[test]
fn changes_apply_in_their_order() {
    let transaction = add("x", 1).add("y", 2).add("x", 1).write("z", 9).delete("z").add("z", 3);
    let story = start().run(2, 2..3, transaction, at(10, wrote(11, &[])));
    let reads = |x| at(11, saw(&[item(x, 11, 2), item(2, 11, 2), item(3, 11, 2)]));
    story.clone().run(3, 4..5, read("x").read("y").read("z"), reads(7)).passes();
    story.clone().run(3, 4..5, read("x").read("y").read("z"), reads(6)).fails(WrongValue, &[2, 3]);
    story.run(3, 4..5, read("x").read("y").read("z"), reads(9)).fails(AppliedTwice, &[2, 3]);
}

#[test]
fn an_add_that_misses_another_is_a_lost_update() {
    let story = start().run(2, 2..5, add("x", 1), at(10, wrote(11, &[])));
    let ends = |as_of, total| {
        let story = story.clone().run(3, 2..5, add("x", 1), at(as_of, wrote(12, &[])));
        story.run(4, 6..7, read("x"), at(12, saw(&[item(total, 12, 3)])))
    };
    ends(11, 7).passes();
    ends(10, 6).fails(LostUpdate, &[2, 3]);
    ends(11, 6).fails(WrongValue, &[3, 4]);
}

#[test]
fn an_add_fails_just_when_it_must() {
    let overflow = |key: &str| aborted(10, AbortCause::Overflow(key.into()));
    let not_an_integer = |key: &str| aborted(10, AbortCause::NotAnInteger(key.into()));
    let (fits, too_much) = (add("x", i64::MAX - 5), add("x", i64::MAX - 4).add("x", -9));
    start().run(2, 2..3, fits.clone(), at(10, wrote(11, &[]))).passes();
    start().run(2, 2..3, fits, overflow("x")).fails(WronglyFailed, &[1, 2]);
    start().run(2, 2..3, too_much.clone(), overflow("x")).passes();
    start().run(2, 2..3, too_much.clone(), not_an_integer("x")).fails(WronglyFailed, &[1, 2]);
    start().run(2, 2..3, too_much, at(10, wrote(11, &[]))).fails(WronglyPassed, &[1, 2]);

    let both = Transaction::new().write("t", "text").add("t", 1).add("x", i64::MAX);
    start().run(2, 2..3, both.clone(), not_an_integer("t")).passes();
    start().run(2, 2..3, both, overflow("x")).fails(WronglyFailed, &[2]);
}

#[test]
fn a_deleted_key_stays_absent_until_it_is_written() {
    let story = start().run(2, 2..3, Transaction::new().delete("x"), at(10, wrote(20, &[])));
    story.clone().run(3, 4..5, read("x"), at(20, saw(&[None]))).passes();
    story.clone().run(3, 4..5, read("x"), at(10, saw(&[item(5, 10, 1)]))).fails(StaleRead, &[2, 3]);
    story.clone().run(3, 4..5, read("x"), at(20, saw(&[item(5, 20, 2)]))).fails(WrongValue, &[2, 3]);
    let story = story.run(3, 4..5, write("x", 6), at(20, wrote(30, &[])));
    story.clone().run(4, 6..7, read("x"), at(20, saw(&[None]))).fails(StaleRead, &[3, 4]);
    story.clone().run(4, 6..7, read("x"), at(30, saw(&[None]))).fails(FalseAsOf, &[3, 4]);
    assert_eq!(story.run(4, 6..7, read("x"), saw(&[None])).excuses(), 1, "it has no `as_of` to place it");
}

#[test]
fn an_as_of_must_be_true_even_where_an_order_exists() {
    start().run(2, 0..3, read("x"), at(10, saw(&[None]))).fails(FalseAsOf, &[1, 2]);
    start().run(2, 0..3, read("x"), at(9, saw(&[item(5, 10, 1)]))).fails(FalseAsOf, &[1, 2]);
    start().run(2, 0..3, write("x", 6), at(9, wrote(11, &[]))).fails(FalseAsOf, &[1, 2]);
    start().run(2, 0..3, write("x", 6), at(11, wrote(11, &[]))).fails(FalseAsOf, &[2]);
}

#[test]
fn a_scan_finds_all_of_its_range_and_no_more() {
    let (x, y) = (("x", item(5, 10, 1)), ("y", item(6, 20, 2)));
    let story = start().run(2, 2..3, write("y", 6).write("z", 7), at(0, wrote(20, &[])));
    let ends = |ending| story.clone().run(3, 4..5, scan(KeyRange::between("x", "z")), ending);
    ends(found(20, &[x.clone(), y.clone()])).passes();
    ends(found(20, std::slice::from_ref(&x))).fails(Phantom, &[2, 3]);
    ends(found(10, std::slice::from_ref(&x))).fails(StaleRead, &[2, 3]);
    ends(found(20, &[y.clone(), x.clone()])).fails(MalformedScan, &[3]);
    ends(found(20, &[x.clone(), y.clone(), y.clone()])).fails(MalformedScan, &[3]);
    ends(found(20, &[x.clone(), y, ("z", item(7, 20, 2))])).fails(MalformedScan, &[3]);

    let story = start().run(2, 2..3, Transaction::new().delete("x"), at(10, wrote(20, &[])));
    story.clone().run(3, 4..5, scan(KeyRange::all()), found(20, &[])).passes();
    story.run(3, 4..5, scan(KeyRange::all()), found(20, &[x])).fails(Phantom, &[2, 3]);
}

#[test]
fn two_inserts_into_a_range_that_each_found_empty() {
    let insert = |key| unchanged(KeyRange::prefix("seat/"), 0, 0).write(key, 1);
    let story = Story::default().run(1, 0..5, insert("seat/a"), at(0, wrote(1, &[])));
    let ends = |ending| story.clone().run(2, 0..5, insert("seat/b"), ending);
    ends(failed(1, &insert("seat/b"), 0)).passes();
    ends(failed(0, &insert("seat/b"), 0)).fails(WronglyFailed, &[2]);
    ends(at(0, wrote(2, &[]))).fails(Phantom, &[1, 2]);
    ends(at(1, wrote(2, &[]))).fails(Phantom, &[1, 2]);
}

#[test]
fn interactive_transactions_that_skew_their_writes() {
    let commit = |other, own| require(other, Test::Absent).write(own, 1);
    Story::default()
        .run(1, 0..5, commit("x", "y"), at(0, wrote(1, &[])))
        .run(2, 0..5, commit("y", "x"), at(0, wrote(1, &[])))
        .fails(WriteSkew, &[1, 2]);
}

#[test]
fn an_unknown_transaction_that_was_seen_must_have_passed_its_conditions() {
    let ends = |test| {
        let story = start().run(2, 2..3, require("x", test).write("y", 1), Ending::Unknown);
        story.run(3, 4..5, read("y"), at(20, saw(&[item(1, 20, 2)])))
    };
    ends(Test::Present).passes();
    ends(Test::Absent).fails(WronglyPassed, &[1, 2]);
}
