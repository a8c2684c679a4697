//! Each promise of a watch, kept and broken.

use dadtkv_core::{KeyRange, Placement, Transaction, Version};
use dadtkv_history::ViolationKind::*;
use dadtkv_history::{Ending, WatchRecord, WatchStart, WatchedCommit};

use crate::story::{Story, add, found, id, item, scan, write, wrote};

type Event = (u64, &'static [(&'static str, Option<i64>)]);

/// What a watch of all keys gets. Each transaction's version is its number.
const ALL: [Event; 6] = [
    (1, &[("A.x", Some(1)), ("A.y", Some(1))]),
    (1, &[("B.z", Some(1))]),
    (2, &[("A.x", Some(3))]),
    (3, &[("A.w", Some(7))]),
    (4, &[("A.y", None)]),
    (6, &[("A.x", None)]),
];
const BEFORE_ALL: WatchStart = WatchStart::Now(0);

fn watched(start: WatchStart, events: &[Event], is_caught_up: bool) -> Story {
    let mut story = Story::default()
        .run(1, 10..11, write("A.x", 1).write("A.y", 1).write("B.z", 1), wrote(1, &[]))
        .run(
            9,
            15..16,
            scan(KeyRange::all()),
            found(1, &["A.x", "A.y", "B.z"].map(|key| (key, item(1, 1, 1)))),
        )
        .run(2, 20..21, add("A.x", 2), wrote(2, &[]))
        .run(3, 30..31, write("A.w", 7).read("A.y"), wrote(3, &[item(1, 1, 1)]))
        .run(4, 40..41, Transaction::new().delete("A.y"), wrote(4, &[]))
        .run(5, 50..51, Transaction::new().delete("A.y"), wrote(5, &[]))
        .run(6, 60..61, Transaction::new().delete("A.x"), wrote(6, &[]))
        .run(7, 70..71, write("A.x", 8), Ending::Aborted(None));
    let mut watch =
        WatchRecord::new("w".into(), Placement::new(vec!["A".into(), "B".into()]), KeyRange::all(), start);
    watch.events.extend(events.iter().map(|&(number, changes)| WatchedCommit {
        id: id(number),
        version: Version(number),
        changes: changes.iter().map(|&(key, value)| (key.into(), value.map(Into::into))).collect(),
    }));
    watch.is_caught_up = is_caught_up;
    story.0.push_watch(watch);
    story
}

fn pick(places: &[usize]) -> Vec<Event> {
    places.iter().map(|&place| ALL[place]).collect()
}

#[test]
fn a_watch_may_order_unrelated_transactions_and_partitions_as_it_likes() {
    watched(BEFORE_ALL, &ALL, true).passes();
    watched(BEFORE_ALL, &pick(&[0, 3, 4, 2, 5, 1]), true).passes();
}

#[test]
fn a_watch_must_be_complete() {
    watched(BEFORE_ALL, &pick(&[0, 1, 3, 4, 5]), false).fails(MissedChange, &[2]);
    watched(WatchStart::Now(25), &pick(&[3, 4, 5]), true).passes();
    watched(WatchStart::Now(19), &pick(&[3, 4, 5]), true).fails(MissedChange, &[2]);
}

#[test]
fn a_watch_gives_each_change_once() {
    watched(BEFORE_ALL, &pick(&[0, 1, 2, 2]), false).fails(RepeatedChange, &[2]);
}

#[test]
fn a_watch_keeps_the_order_of_conflicts() {
    watched(BEFORE_ALL, &pick(&[0, 5, 2]), false).fails(MisorderedChange, &[2, 6]);
    watched(BEFORE_ALL, &pick(&[0, 4, 3]), false).fails(MisorderedChange, &[3, 4]);
    watched(BEFORE_ALL, &pick(&[3, 0]), false).fails(MisorderedChange, &[1, 3]);
}

#[test]
fn a_watch_gives_a_transaction_whole_within_a_partition() {
    watched(BEFORE_ALL, &[(1, &[("A.x", Some(1))])], false).fails(SplitTransaction, &[1]);
}

#[test]
fn a_watch_joins_its_scan() {
    let start = WatchStart::Read(id(9));
    watched(start, &ALL[2..], true).passes();
    watched(start, &ALL[1..], true).fails(RepeatedChange, &[1]);
    watched(start, &ALL[3..], true).fails(MissedChange, &[2]);
}

#[test]
fn a_watch_that_stays_open_gets_everything() {
    watched(BEFORE_ALL, &ALL[..5], false).passes();
    watched(BEFORE_ALL, &ALL[..5], true).fails(StalledWatch, &[6]);
}

#[test]
fn a_watch_makes_up_no_change() {
    let late = WatchStart::Now(99);
    watched(late, &[(2, &[("A.x", Some(2))])], false).fails(FalseChange, &[2]);
    watched(late, &[(5, &[("A.y", None)])], false).fails(FalseChange, &[5]);
    watched(late, &[(7, &[("A.x", Some(8))])], false).fails(FalseChange, &[7]);
    watched(late, &[(8, &[("A.x", Some(8))])], false).fails(FalseChange, &[]);
}
