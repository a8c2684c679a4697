//! The file format: its exact text, what it forgives and what it refuses.

use std::fs;

use dadtkv_core::{AbortCause, Item, KeyRange, Test, Transaction, Version};
use dadtkv_history::{Ending, History, LineError, ReadError, Record, Writer, limits, now_ns};
use tempfile::NamedTempFile;

use crate::story::{aborted, add, at, failed, found, id, item, read, saw, scan, unchanged, wrote};

const HEADER: &str = r#"{"format":"dadtkv-history","version":1}"#;
const CALL: &str = r#"{"call":{"id":"1-c","atNs":5,"client":"c1"}}"#;
const END: &str = r#"{"end":{"id":"1-c","atNs":6,"outcome":"committed"}}"#;

/// Reads and puts with no `asOf`, as a person might write them.
const VERSION_1: &str = r#"{"format":"dadtkv-history","version":1}
{"call":{"id":"1-c","atNs":10,"client":"c1","reads":["é"],"writes":[{"key":"é","value":-7},{"key":"t","value":"7\n"},{"key":"b","value":{"base64":"/wA="}}]}}
{"end":{"id":"1-c","atNs":20,"outcome":"committed","reads":[null],"version":3}}
{"call":{"id":"2-c","atNs":30,"client":"c2","reads":["é"]}}
{"call":{"id":"3-c","atNs":30,"client":"c3","reads":["é"]}}
{"call":{"id":"4-c","atNs":30,"client":"c4","reads":["é"]}}
{"end":{"id":"4-c","atNs":40,"outcome":"unknown"}}
{"end":{"id":"3-c","atNs":40,"outcome":"aborted"}}
{"end":{"id":"2-c","atNs":40,"outcome":"committed","reads":[{"value":-7,"version":3,"writer":"1-c"}]}}
"#;

fn call(number: u64, at_ns: u64, transaction: Transaction) -> Record {
    Record::Call { client: format!("c{number}"), id: id(number), at_ns, transaction }
}

fn end(number: u64, at_ns: u64, ending: Ending) -> Record {
    Record::End { id: id(number), at_ns, ending }
}

fn version_1_records() -> Vec<Record> {
    vec![
        call(1, 10, read("é").write("é", -7).write("t", b"7\n".to_vec()).write("b", vec![0xff, 0])),
        end(1, 20, wrote(3, &[None])),
        call(2, 30, read("é")),
        call(3, 30, read("é")),
        call(4, 30, read("é")),
        end(4, 40, Ending::Unknown),
        end(3, 40, Ending::Aborted(None)),
        end(2, 40, saw(&[Some(Item { value: (-7).into(), version: Version(3), writer: id(1) })])),
    ]
}

fn parse(text: impl AsRef<[u8]>) -> Result<History, ReadError> {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    History::read(&file)
}

#[track_caller]
fn refused(text: &str, line: u64, cause: &str) {
    let message = parse(text).unwrap_err().to_string();
    assert!(message.contains(&format!(", line {line}: ")) && message.contains(cause), "{message}");
}

#[test]
fn version_1_is_written_and_read_exactly() {
    let file = NamedTempFile::new().unwrap();
    let mut writer = Writer::create(&file).unwrap();
    version_1_records().iter().for_each(|record| writer.write(record).unwrap());
    writer.flush().unwrap();
    assert_eq!(fs::read_to_string(&file).unwrap(), VERSION_1);

    let records = VERSION_1.lines().skip(1).map(|line| serde_json::from_str::<Record>(line).unwrap());
    assert_eq!(records.collect::<Vec<_>>(), version_1_records());
    let verdict = History::read(&file).unwrap().check();
    assert_eq!(verdict.to_string(), "Strictly serializable: 2 committed, 1 aborted, 1 unknown.");
}

#[test]
fn every_operation_and_cause_has_its_exact_text() {
    let conditional = unchanged(KeyRange::between("a", "b"), 2, 7)
        .require("a", Test::Absent)
        .require("b", Test::Present)
        .require("c", Test::Equals(1.into()))
        .require("d", Test::Version(Version(2)))
        .require("e", Test::AtLeast(3))
        .require("f", Test::AtMost(4));
    let conditions = r#""conditions":[{"unchanged":{"range":{"start":"a","end":"b"},"count":2,"latest":7}},{"absent":{"key":"a"}},{"present":{"key":"b"}},{"equals":{"key":"c","value":1}},{"version":{"key":"d","version":2}},{"atLeast":{"key":"e","bound":3}},{"atMost":{"key":"f","bound":4}}]"#;
    let calls = [
        (conditional.clone(), conditions),
        (add("x", -1).delete("y"), r#""writes":[{"key":"x","add":-1},{"key":"y","delete":true}]"#),
        (scan(KeyRange::all()), r#""scan":{"start":""}"#),
    ];
    let commits = [
        (at(2, wrote(3, &[])), r#""version":3,"asOf":2"#),
        (
            found(4, &[("x", item(5, 3, 2))]),
            r#""scanned":[["x",{"value":5,"version":3,"writer":"2-c"}]],"asOf":4"#,
        ),
    ];
    let aborts = [
        (failed(4, &conditional, 1), r#"{"conditionFailed":{"index":1,"condition":{"absent":{"key":"a"}}}}"#),
        (aborted(4, AbortCause::Overflow("x".into())), r#"{"overflow":{"key":"x"}}"#),
        (aborted(4, AbortCause::NotAnInteger("x".into())), r#"{"notAnInteger":{"key":"x"}}"#),
        (aborted(4, AbortCause::Claimed("x".into())), r#"{"claimed":{"key":"x"}}"#),
        (aborted(4, AbortCause::ResultTooLarge { size_bytes: 9 }), r#"{"resultTooLarge":{"sizeBytes":9}}"#),
    ];
    let with = |line: &str, fields: &str| line.replace("}}", &format!(",{fields}}}}}"));
    let calls = calls.map(|(transaction, fields)| (call(1, 5, transaction), with(CALL, fields)));
    let commits = commits.map(|(ending, fields)| (end(1, 6, ending), with(END, fields)));
    let aborts = aborts.map(|(ending, cause)| {
        (
            end(1, 6, ending),
            with(&END.replace("committed", "aborted"), &format!(r#""cause":{cause},"asOf":4"#)),
        )
    });
    for (record, line) in calls.into_iter().chain(commits).chain(aborts) {
        assert_eq!(serde_json::to_string(&record).unwrap(), line);
        assert_eq!(serde_json::from_str::<Record>(&line).unwrap(), record);
    }
}

#[test]
fn an_edited_file_keeps_its_line_numbers() {
    let edited = VERSION_1.replace(r#""value":-7,"version""#, r#" "value": 8, "version""#);
    let verdict = parse(format!("\u{feff}{}", edited.trim_end().replace('\n', "\r\n\r\n"))).unwrap().check();
    assert_eq!(
        verdict.violations[0].to_string(),
        r#"Wrong value: 2-c (c2, lines 7 and 17) read "é" = 8 at version 3 from 1-c (c1, lines 3 and 5), which wrote -7."#
    );
}

#[test]
fn a_file_cut_at_any_byte_is_judged_by_its_whole_lines() {
    for length in HEADER.len()..=VERSION_1.len() {
        let (kept, lost) = VERSION_1.as_bytes().split_at(length);
        let verdict = parse(kept).unwrap().check();
        let torn = !kept.ends_with(b"\n") && !lost.starts_with(b"\n");
        assert_eq!(verdict.torn_line, torn.then_some(kept.split(|&byte| byte == b'\n').count() as u64));
        assert_eq!(verdict.to_string().contains("Warning"), torn);
        assert!(verdict.is_strictly_serializable(), "{verdict}");
    }
}

#[test]
fn a_cut_excuses_nothing_before_it() {
    let stale = VERSION_1.replace(r#"{"value":-7,"version":3,"writer":"1-c"}"#, "null");
    assert!(!parse(stale + &CALL[..20]).unwrap().check().is_strictly_serializable());
}

#[test]
fn a_cut_that_may_have_taken_a_writers_call_is_refused() {
    let orphan = VERSION_1.replace(r#""writer":"1-c""#, r#""writer":"9-c""#);
    refused(&(orphan + &CALL[..20]), 10, "lacks the call of transaction 9-c");
}

#[test]
fn a_bad_header_is_refused() {
    refused("", 1, HEADER);
    refused(CALL, 1, HEADER);
    refused(r#"{"format":"other","version":1}"#, 1, HEADER);
    refused(r#"{"format":"dadtkv-history","version":2,"clock":"other"}"#, 1, "format version 2");
}

#[test]
fn a_bad_line_is_refused_with_its_cause() {
    let write = |value| CALL.replace("}}", &format!(r#","writes":[{{"key":"x","value":{value}}}]}}}}"#));
    for (line, cause) in [
        (format!("{}\n", &END[..20]), "EOF while parsing"),
        ("nonsense".into(), "(column 1)"),
        (format!("{END}{END}"), "trailing characters"),
        (END.replace("\"atNs\":6,", ""), "missing field `atNs`"),
        (END.replace("outcome", "out\\u001bcome"), "unknown field `out\\u{1b}come`"),
        (END.replace("committed", "done"), "unknown variant `done`"),
        (END.replace("\"committed\"", "\"aborted\",\"version\":1"), "only a committed"),
        (END.replace("\"committed\"", "\"unknown\",\"asOf\":1"), "has `asOf`"),
        (END.replace("}}", r#","cause":{"claimed":{"key":"x"}}}}"#), "only an aborted"),
        (write(r#"1,"add":1"#), "exactly one of"),
        (END.replace("1-c", "one"), "hexadecimal"),
        (write("1.5"), "64-bit signed integer"),
        (write("9223372036854775808"), "64-bit signed integer"),
        (write(r#"{"hex":"00"}"#), "64-bit signed integer"),
        (write(r#"{"base64":"?"}"#), "bad base64"),
        (CALL.into(), "already called on line 2"),
        (END.replace("1-c", "2-c"), "no earlier line calls it"),
        (END.replace('6', "4"), "earlier time than its call on line 2"),
    ] {
        refused(&format!("{HEADER}\n{CALL}\n{line}"), 3, cause);
    }
    refused(&format!("{HEADER}\n{CALL}\n{END}\n{END}\n"), 4, "already ended on line 3");
}

#[test]
fn an_endless_line_is_refused() {
    let file = NamedTempFile::new().unwrap();
    file.as_file().set_len(limits::LINE_BYTES as u64 + 1).unwrap();
    assert!(matches!(History::read(&file), Err(ReadError::Line { line: 1, cause: LineError::TooLong, .. })));
}

#[test]
fn a_missing_file_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let message = History::read(folder.path().join("absent.jsonl")).unwrap_err().to_string();
    assert!(message.contains("absent.jsonl") && message.contains("No such file"), "{message}");
}

#[test]
fn the_clock_counts_nanoseconds() {
    let before_ns = now_ns();
    std::thread::sleep(std::time::Duration::from_millis(2));
    assert!(now_ns() - before_ns >= 2_000_000);
}
