//! Each anomaly is rejected by name, and the good histories nearest to them pass.

use dadtkv_core::Transaction;
use dadtkv_history::ViolationKind::*;
use dadtkv_history::{Ending, limits};
use serde_json::json;

use crate::story::{Story, item, read, saw, write, wrote};

/// Transaction 1 has written x = 5 at version 10, and ended at time 1.
fn start() -> Story {
    Story::default().run(1, 0..1, write("x", 5), wrote(10, &[]))
}

#[test]
fn a_read_is_stale_only_if_it_began_strictly_after_the_write() {
    let story = start().run(2, 2..4, write("x", 5), wrote(20, &[]));
    story.clone().run(3, 4..6, read("x"), saw(&[item(5, 10, 1)])).passes();
    story.run(3, 5..6, read("x"), saw(&[item(5, 10, 1)])).fails(StaleRead, &[2, 3]);
}

#[test]
fn a_key_is_not_absent_after_a_completed_write() {
    start().run(2, 1..3, read("x"), saw(&[None])).passes();
    start().run(2, 2..3, read("x"), saw(&[None])).fails(StaleRead, &[1, 2]);
}

#[test]
fn bystanders_and_writes_in_between_are_not_blamed() {
    Story::default()
        .run(1, 4..5, write("y", 1), wrote(1, &[]))
        .run(2, 0..99, write("x", 1), wrote(1, &[]))
        .run(3, 0..99, write("x", 1), wrote(2, &[]))
        .run(4, 0..3, write("x", 1), wrote(3, &[]))
        .run(5, 6..7, read("x"), saw(&[None]))
        .fails(StaleRead, &[4, 5]);
}

#[test]
fn lost_update() {
    let story = start().run(2, 2..5, read("x").write("x", 6), wrote(11, &[item(5, 10, 1)]));
    story.clone().run(3, 2..5, read("x").write("x", 7), wrote(12, &[item(6, 11, 2)])).passes();
    story.run(3, 2..5, read("x").write("x", 6), wrote(12, &[item(5, 10, 1)])).fails(LostUpdate, &[2, 3]);
}

#[test]
fn write_skew() {
    Story::default()
        .run(1, 0..5, read("x").read("y").write("x", 1), wrote(1, &[None, None]))
        .run(2, 0..5, read("x").read("y").write("y", 1), wrote(1, &[None, None]))
        .fails(WriteSkew, &[1, 2]);
}

#[test]
fn half_a_transaction_whatever_its_caller_heard() {
    for ending in [wrote(20, &[]), Ending::Unknown] {
        start()
            .run(2, 2..3, write("x", 6).write("y", 6), ending)
            .run(3, 4..5, read("x").read("y"), saw(&[item(5, 10, 1), item(6, 20, 2)]))
            .fails(HalfTransaction, &[2, 3]);
    }
}

#[test]
fn a_retry_applied_twice() {
    let story = start().run(2, 2..3, write("x", 6), wrote(20, &[]));
    story.clone().run(3, 4..5, read("x"), saw(&[item(5, 30, 1)])).fails(AppliedTwice, &[1, 3]);
    story.run(3, 4..5, read("x"), saw(&[item(5, 10, 1)])).fails(StaleRead, &[2, 3]);
    Story::default()
        .call(1, 0, write("x", 5).write("y", 5))
        .run(2, 2..3, read("x"), saw(&[item(5, 10, 1)]))
        .run(3, 4..5, read("y"), saw(&[item(5, 30, 1)]))
        .fails(AppliedTwice, &[1, 2, 3]);
}

#[test]
fn reads_of_writes_that_never_happened() {
    let story = start().run(2, 2..3, write("x", 6), Ending::Aborted(None));
    story.clone().run(3, 4..5, read("x"), saw(&[item(5, 10, 1)])).passes();
    story.clone().run(3, 4..5, read("x"), saw(&[item(6, 20, 2)])).fails(AbortedRead, &[2, 3]);
    story.clone().run(3, 4..5, read("x"), saw(&[item(6, 20, 9)])).fails(UnwrittenRead, &[3]);
    story.run(3, 4..5, read("y"), saw(&[item(5, 10, 1)])).fails(UnwrittenRead, &[1, 3]);
}

#[test]
fn reads_from_the_future() {
    let story = Story::default().run(1, 0..2, read("x"), saw(&[item(5, 10, 2)]));
    story.clone().call(2, 2, write("x", 5)).passes();
    story.call(2, 3, write("x", 5)).fails(FutureRead, &[1, 2]);
    start().run(2, 2..3, read("x").write("x", 6), wrote(20, &[item(6, 20, 2)])).fails(FutureRead, &[2]);
}

#[test]
fn only_the_later_of_two_writes_to_a_key_is_seen() {
    let story = Story::default().run(1, 0..1, write("x", 1).write("y", 3).write("x", 2), wrote(1, &[]));
    story.clone().run(2, 2..3, read("x"), saw(&[item(2, 1, 1)])).passes();
    story.run(2, 2..3, read("x"), saw(&[item(1, 1, 1)])).fails(WrongValue, &[1, 2]);
}

#[test]
fn versions_of_one_key_differ_and_follow_real_time() {
    start().run(2, 2..3, write("y", 5), wrote(10, &[])).passes();
    start().run(2, 2..3, write("x", 5), wrote(10, &[])).fails(SharedVersion, &[1, 2]);
    start().run(2, 2..3, write("x", 5), wrote(9, &[])).fails(Cycle, &[1, 2]);
}

#[test]
fn answers_of_the_wrong_shape() {
    start().run(2, 2..3, read("y"), saw(&[])).fails(WrongReadCount, &[2]);
    start().run(2, 2..3, read("y"), saw(&[None, None])).fails(WrongReadCount, &[2]);
    start().run(2, 2..3, write("y", 1), saw(&[])).fails(MissingVersion, &[2]);
}

#[test]
fn an_unknown_write_may_come_long_after_its_end_and_then_stays() {
    let story = start()
        .run(2, 2..3, write("x", 6), Ending::Unknown)
        .call(3, 2, write("x", 7))
        .run(4, 2..3, write("x", 8), Ending::Aborted(None))
        .run(5, 4..5, read("x"), saw(&[item(5, 10, 1)]))
        .run(6, 6..7, read("x"), saw(&[item(6, 20, 2)]));
    let verdict = story.clone().passes();
    assert_eq!((verdict.committed, verdict.aborted, verdict.unknown), (3, 1, 2));
    story.run(7, 8..9, read("x"), saw(&[item(5, 10, 1)])).fails(Cycle, &[2, 6, 7]);
}

#[test]
fn a_verdict_explains_itself_in_words_and_in_json() {
    let key = "a\u{1b}b";
    let verdict = Story::default()
        .run(1, 0..1, write(key, 5), wrote(1, &[]))
        .run(2, 2..3, read(key), saw(&[None]))
        .fails(StaleRead, &[1, 2]);
    let explanation = r#"no order of these 2 transactions is possible.
  1-c (c1, lines 2 and 3) precedes 2-c (c2, lines 4 and 5): it had committed before the latter was called.
  2-c (c2, lines 4 and 5) precedes 1-c (c1, lines 2 and 3): it read "a\u{1b}b" and did not see the latter's write."#;
    let summary = "NOT strictly serializable: 2 committed, 0 aborted, 0 unknown.";
    assert_eq!(verdict.to_string(), format!("{summary}\n\nStale read: {explanation}"));
    let transactions = json!([
        {"id": "1-c", "client": "c1", "line": 2, "endLine": 3},
        {"id": "2-c", "client": "c2", "line": 4, "endLine": 5},
    ]);
    let expected = json!({
        "strictlySerializable": false, "committed": 2, "aborted": 0, "unknown": 0, "tornLine": null,
        "unverified": 0, "violationCount": 1,
        "violations": [{"kind": "staleRead", "transactions": transactions, "explanation": explanation}],
    });
    assert_eq!(serde_json::to_value(&verdict).unwrap(), expected);
}

#[test]
fn violations_past_the_limit_are_only_counted() {
    let story =
        (2..102).fold(start(), |story, number| story.run(number, 2..3, read("x"), saw(&[item(0, 10, 1)])));
    let verdict = story.0.check();
    assert_eq!((verdict.violation_count, verdict.violations.len()), (100, limits::VIOLATIONS));
    assert!(verdict.to_string().ends_with("and 80 more."), "{verdict}");
}

#[test]
fn a_long_history_needs_no_deep_stack_and_gives_a_short_cycle() {
    const LAST: u64 = 100_000;
    let story = (2..=LAST).fold(start(), |story, number| {
        let ending = wrote(10 * number, &[item(5, 10 * (number - 1), number - 1)]);
        story.run(number, 2 * number..2 * number + 1, read("x").write("x", 5), ending)
    });
    story.clone().passes();
    story.run(0, 3 * LAST..4 * LAST, read("x"), saw(&[item(5, 10, 1)])).fails(StaleRead, &[0, 2]);
}

#[test]
fn a_long_ring_is_named_in_full_and_explained_in_part() {
    let numbers: Vec<u64> = (0..1000).collect();
    let story = numbers.iter().fold(Story::default(), |story, &number| {
        let transaction =
            Transaction::new().read(number.to_string()).write(((number + 1) % 1000).to_string(), 1);
        story.run(number, 0..1, transaction, wrote(1, &[None]))
    });
    let verdict = story.fails(Cycle, &numbers);
    assert_eq!(verdict.violations[0].explanation.lines().count(), limits::EXPLAINED_STEPS + 2);
}
