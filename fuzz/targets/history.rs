//! Any bytes as a history file. Its records read back from their written form, and its verdict depends
//! neither on whether they came from a file nor on their order.

#![no_main]

use dadtkv_fuzz::{Folder, assert_printable};
use dadtkv_history::{History, Record, Verdict};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let verdict = match History::read(Folder::create().write("history.jsonl", bytes)) {
        Ok(history) => history.check(),
        Err(error) => return assert_printable(error),
    };
    assert_printable(&verdict);

    let lines = (1..).zip(bytes.split(|&byte| byte == b'\n'));
    let lines =
        lines.filter(|&(number, line)| !line.trim_ascii().is_empty() && Some(number) != verdict.torn_line);
    let records =
        lines.skip(1).map(|(_, line)| serde_json::from_slice(line).expect("no line is passed over"));
    let mut records: Vec<Record> = records.collect();
    for record in &records {
        let written = serde_json::to_string(record).expect("any record can be written");
        assert_eq!(&serde_json::from_str::<Record>(&written).expect(&written), record);
    }

    records.reverse();
    records.sort_by_key(|record| matches!(record, Record::End { .. }));
    let mut reordered = History::default();
    for record in records {
        reordered.push(record).expect("every call comes before its end");
    }
    assert_eq!(gist(&reordered.check()), gist(&verdict));
});

fn gist(verdict: &Verdict) -> (bool, [u64; 3]) {
    (verdict.is_strictly_serializable(), [verdict.committed, verdict.aborted, verdict.unknown])
}
