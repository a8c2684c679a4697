//! Verdicts, and folders that are cut, damaged or from the future.

use std::fs;

use dadtkv_core::{Details, Item, KeyRange, Page, Query, Test, Transaction, TransactionId, Version};
use dadtkv_history::Ending;
use dadtkv_report::{Conclusion, Fact, Run};
use serde_json::json;

use crate::draft::Draft;

#[test]
fn the_grade_follows_the_history_the_replicas_and_the_end() {
    let whole = Conclusion { compared: Some(vec!["TM1".into()]), ..Conclusion::default() };
    for (conclusion, grade) in [
        (None, "incomplete"),
        (Some(whole.clone()), "good"),
        (Some(Conclusion { failures: vec!["interrupted".into()], ..whole.clone() }), "incomplete"),
        (Some(Conclusion { disagreement: Some("they differ".into()), ..whole }), "bad"),
    ] {
        let mut draft = Draft::new();
        conclusion.map(|it| draft.fact(9, "", Fact::Ended(it)));
        assert_eq!(draft.read(1, 2, &["k"]).contents()["grade"], grade);
    }
}

#[test]
fn a_violation_names_its_calls() {
    let mut draft = Draft::new();
    let wrote =
        Ending::Committed { reads: vec![], version: Some(Version(1)), as_of: Version(0), scanned: vec![] };
    draft.read(1, 2, &["k"]).call(3, 4, Transaction::new().write("k", 1), wrote).read(5, 6, &["k"]);
    let contents = draft.contents();
    assert_eq!(
        (&contents["grade"], &contents["violations"][0]["title"]),
        (&json!("bad"), &json!("Stale read"))
    );
    assert!(
        contents["violations"][0]["explanation"]
            .as_str()
            .unwrap()
            .contains("transaction 1 precedes transaction 2")
    );
    let calls = contents["violations"][0]["calls"].as_array().unwrap().iter();
    let mut lines = Vec::from_iter(
        calls.map(|it| contents["details"]["calls"][it.as_u64().unwrap() as usize]["line"].as_u64()),
    );
    lines.sort();
    assert_eq!(lines, [Some(4), Some(6)]);
}

#[test]
fn any_cut_of_the_recording_is_read_and_damage_is_named() {
    let mut draft = Draft::new();
    draft.read(1, 2, &["k"]).run();
    let path = draft.folder.path().join("events.jsonl");
    let whole = fs::read_to_string(&path).unwrap();
    let read = |text: &str| {
        fs::write(&path, text).unwrap();
        Run::read(draft.folder.path()).and_then(|run| run.contents()).map_err(|error| error.to_string())
    };
    for length in 0..whole.len() {
        assert_eq!(read(&whole[..length]).unwrap()["totals"][0][1], "1");
    }
    assert_eq!(read(&format!("\u{feff}{}", whole.replace('\n', "\r\n"))), read(&whole));
    assert!(read(&whole.replace("Elected", "Crowned")).unwrap_err().contains("events.jsonl, line 2"));
    assert!(read(&whole.replace("\"version\":1", "\"version\":2")).unwrap_err().contains("format version 2"));
}

#[test]
fn no_key_can_end_the_script_that_holds_it() {
    let mut draft = Draft::new();
    let page =
        fs::read_to_string(draft.read(1, 2, &["</script><b>x<!--\u{1b}"]).run().write_report().unwrap())
            .unwrap();
    assert!(page.contains(r"\u003c/script>\u003cb>x\u003c!--\\u{1b}") && !page.contains("<b>"));
}

#[test]
fn a_read_of_a_write_whose_call_is_missing_is_excused_only_in_a_killed_run() {
    let mut draft = Draft::new();
    let item =
        Item { value: 1.into(), version: Version(1), writer: TransactionId { stamp_ns: 99, client: 9 } };
    let found =
        Ending::Committed { reads: vec![Some(item)], version: None, as_of: Version(1), scanned: vec![] };
    draft.call(1, 2, Transaction::new().read("k"), found);
    assert_eq!(
        (draft.run().is_strictly_serializable(), &draft.contents()["grade"]),
        (None, &json!("incomplete"))
    );
    draft.fact(9, "", Fact::Ended(Conclusion::default()));
    assert_eq!(
        (draft.run().is_strictly_serializable(), &draft.contents()["grade"]),
        (Some(false), &json!("bad"))
    );
}

#[test]
fn a_scan_a_page_and_a_condition_show_what_they_read() {
    let mut draft = Draft::new();
    let ending = |version, scanned| Ending::Committed { reads: vec![], version, as_of: Version(1), scanned };
    let writer = draft.call(1, 2, Transaction::new().write("k", 7), ending(Some(Version(1)), vec![])).id;
    let found = vec![("k".into(), Item { value: 7.into(), version: Version(1), writer })];
    let mut scan = Transaction::new();
    scan.scan = Some(KeyRange::all());
    draft.call(3, 4, scan, ending(None, found.clone()));
    let mut details = Details::default();
    details.page = Some(Page::new(KeyRange::all(), found));
    let page = Transaction::new().require("k", Test::Present).read_page(Query::forward(KeyRange::all()));
    let details = &draft.call(5, 6, page, ending(None, vec![])).details(&details).contents()["details"];
    let reads = |line: u64| {
        let call = details["calls"].as_array().unwrap().iter().find(|call| call["line"] == line).unwrap();
        Vec::from_iter(
            call["reads"]
                .as_array()
                .unwrap()
                .iter()
                .map(|it| &details["texts"][it.as_u64().unwrap() as usize]),
        )
    };
    assert_eq!(reads(4), ["a scan of all keys, which found 1 key", "k = 7"]);
    assert_eq!(reads(6), ["a page of all keys, which found 1 key", "k = 7", "requires that k is present"]);
}
