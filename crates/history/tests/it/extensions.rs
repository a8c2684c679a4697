//! Pages, counts, range deletes, bounded adds and the reads of an abort.

use std::fs;

use dadtkv_core::{AbortCause, Details, Item, KeyRange, Page, Query, Summary, Test, Transaction, Version};
use dadtkv_history::{History, Record, ViolationKind, Writer};
use tempfile::NamedTempFile;

use crate::story::{Story, aborted, at, failed, id, item, read, require, saw, write, wrote};

/// `a`, `b` and `c` hold 1, 2 and 3 at version 1.
fn three_keys() -> Story {
    Story::default().run(1, 0..5, write("a", 1).write("b", 2).write("c", 3), at(0, wrote(1, &[])))
}

fn details(fill: impl FnOnce(&mut Details)) -> Details {
    let mut details = Details::default();
    fill(&mut details);
    details
}

impl Story {
    fn with(mut self, number: u64, fill: impl FnOnce(&mut Details)) -> Story {
        self.0.push_details(id(number), details(fill)).unwrap();
        self
    }
}

fn page(covered: KeyRange, items: &[(&str, i64)]) -> Page {
    Page::new(covered, items.iter().map(|&(key, value)| (key.into(), item(value, 1, 1).unwrap())).collect())
}

fn paged(query: Query, page: Page) -> Story {
    three_keys()
        .run(2, 10..15, Transaction::new().read_page(query), at(1, saw(&[])))
        .with(2, |it| it.page = Some(page))
}

#[test]
fn a_page_must_have_every_key_up_to_its_last_and_no_more_than_its_limit() {
    let (forward, reverse) =
        (Query::forward(KeyRange::all()).limit(2), Query::reverse(KeyRange::all()).limit(2));
    let through = |key: &str| KeyRange::between("", format!("{key}\0"));
    paged(forward.clone(), page(through("b"), &[("a", 1), ("b", 2)])).passes();
    paged(reverse.clone(), page(KeyRange::starting_at("b"), &[("c", 3), ("b", 2)])).passes();
    paged(forward.clone().keys_only(), page(through("b"), &[("a", 0), ("b", 0)])).passes();

    paged(forward.clone(), page(through("b"), &[("a", 1), ("b", 7)]))
        .fails(ViolationKind::WrongValue, &[1, 2]);
    paged(forward.clone(), page(through("c"), &[("a", 1), ("c", 3)])).fails(ViolationKind::Phantom, &[1, 2]);
    for (query, page) in [
        (forward.clone(), page(KeyRange::all(), &[("a", 1), ("b", 2), ("c", 3)])),
        (forward.clone(), page(KeyRange::between("b", "c\0"), &[("b", 2), ("c", 3)])),
        (forward, page(KeyRange::between("", ""), &[])),
        (reverse, page(KeyRange::starting_at("c"), &[("b", 2), ("c", 3)])),
    ] {
        paged(query, page).fails(ViolationKind::MalformedScan, &[2]);
    }
}

#[test]
fn a_count_must_be_exact_and_a_missing_page_is_unverified() {
    let counted = |count| {
        paged(
            Query::count(KeyRange::all()),
            Page::of_count(KeyRange::all(), Summary { count, latest: Version(1) }),
        )
    };
    counted(3).passes();
    counted(2).fails(ViolationKind::Phantom, &[2]);
    let asked = Transaction::new().read_page(Query::count(KeyRange::all()));
    assert_eq!(three_keys().run(2, 10..15, asked, at(1, saw(&[]))).excuses(), 1);
}

#[test]
fn a_range_delete_removes_and_counts_all_its_keys_before_the_other_writes() {
    let cleared = |deleted| {
        let clear = Transaction::new().delete_range(KeyRange::between("a", "c")).add("b", 5);
        three_keys().run(2, 10..15, clear, at(1, wrote(2, &[]))).with(2, |it| it.deleted = Some(deleted))
    };
    let then =
        |reads: &[Option<Item>]| cleared(2).run(3, 20..25, read("a").read("b").read("c"), at(2, saw(reads)));
    then(&[None, item(5, 2, 2), item(3, 1, 1)]).passes();
    then(&[None, item(7, 2, 2), item(3, 1, 1)]).fails(ViolationKind::WrongValue, &[2, 3]);
    cleared(2)
        .run(3, 20..25, read("a"), at(1, saw(&[item(1, 1, 1)])))
        .fails(ViolationKind::StaleRead, &[2, 3]);
    cleared(3).fails(ViolationKind::Phantom, &[2]);
}

#[test]
fn an_unknown_range_delete_excuses_only_absences_in_its_range() {
    let story = || three_keys().call(2, 10, Transaction::new().delete_range(KeyRange::between("a", "c")));
    assert_eq!(story().run(3, 20..25, read("b"), at(2, saw(&[None]))).excuses(), 1);
    assert!(!story().run(3, 20..25, read("c"), at(2, saw(&[None]))).0.check().is_strictly_serializable());
}

#[test]
fn a_bounded_add_commits_exactly_if_its_sum_is_within_its_bounds() {
    let (take, refused) = (
        |amount: i64| Transaction::new().add("b", 1).add_within("b", -amount, 0..),
        AbortCause::OutOfBounds("b".into()),
    );
    three_keys().run(2, 10..15, take(3), at(1, wrote(2, &[]))).passes();
    three_keys().run(2, 10..15, take(4), aborted(1, refused.clone())).passes();
    three_keys().run(2, 10..15, take(4), at(1, wrote(2, &[]))).fails(ViolationKind::WronglyPassed, &[1, 2]);
    three_keys().run(2, 10..15, take(3), aborted(1, refused)).fails(ViolationKind::WronglyFailed, &[1, 2]);
}

#[test]
fn the_reads_of_an_abort_are_judged_as_those_of_a_commit() {
    let asked = require("a", Test::Absent).read("b").reads_on_abort();
    let story = |read| {
        three_keys()
            .run(2, 10..15, asked.clone(), failed(1, &asked, 0))
            .with(2, |it| it.reads_at_abort = Some(vec![read]))
    };
    story(item(2, 1, 1)).passes();
    story(item(9, 1, 1)).fails(ViolationKind::WrongValue, &[1, 2]);
    story(None).fails(ViolationKind::HalfTransaction, &[1, 2]);
}

const FILE: &str = r#"{"format":"dadtkv-history","version":1}
{"call":{"id":"1-c","atNs":0,"client":"c","writes":[{"key":"a","add":1,"min":1}],"rangeDeletes":[{"start":"b"}],"page":{"range":{"start":""},"reverse":true,"limit":1,"only":"keys"},"readsOnAbort":true}}
{"end":{"id":"1-c","atNs":5,"outcome":"committed","version":1,"asOf":0}}
{"details":{"id":"1-c","page":{"covered":{"start":""},"count":0,"latest":0},"deleted":0}}
"#;

#[test]
fn extensions_and_details_have_this_text_and_come_back_from_it() {
    let (file, query) = (NamedTempFile::new().unwrap(), Query::reverse(KeyRange::all()).limit(1).keys_only());
    let transaction = Transaction::new()
        .add_within("a", 1, 1..)
        .delete_range(KeyRange::starting_at("b"))
        .read_page(query)
        .reads_on_abort();
    let records = [
        Record::Call { client: "c".into(), id: id(1), at_ns: 0, transaction },
        Record::End { id: id(1), at_ns: 5, ending: at(0, wrote(1, &[])) },
    ];
    let mut writer = Writer::create(&file).unwrap();
    records.iter().for_each(|record| writer.write(record).unwrap());
    writer
        .write_details(
            id(1),
            &details(|it| (it.page, it.deleted) = (Some(page(KeyRange::all(), &[])), Some(0))),
        )
        .unwrap();
    writer.flush().unwrap();
    assert_eq!(fs::read_to_string(&file).unwrap(), FILE);

    let mut read = Vec::new();
    Story(History::read_with(&file, |record, _| read.push(record.clone())).unwrap()).passes();
    assert_eq!(read, records);

    let last = FILE.lines().last().unwrap();
    for (text, cause) in [
        (format!("{FILE}{last}\n"), "already has its details on line 4"),
        (FILE.replace(r#""rangeDeletes":[{"start":"b"}],"#, ""), "does not ask for"),
        (FILE.replace("\"add\"", "\"value\""), "only an add has"),
    ] {
        fs::write(&file, text).unwrap();
        let error = History::read(&file).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
