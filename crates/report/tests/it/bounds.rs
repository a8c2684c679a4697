//! A report stays small whatever the run, and says what it has left out.

use dadtkv_core::{Awaited, Transaction};
use dadtkv_history::Ending;
use dadtkv_report::limits::{CALLS, KEYS, NOTABLE_CALLS};
use serde_json::{Value as Json, json};

use crate::draft::Draft;

fn lengths(contents: &Json) -> Vec<f64> {
    let length = |call: &Json| call["until"].as_f64().unwrap() - call["from"].as_f64().unwrap();
    contents["details"]["calls"].as_array().unwrap().iter().map(length).collect()
}

#[test]
fn every_slow_or_failed_call_is_kept_beside_a_sample() {
    let mut draft = Draft::new();
    for n in 0..30_000 {
        match n % 100 {
            7 => draft.read(n, n + 100, &["k"]),
            8 => draft.call(n, n + 2, Transaction::new().read("k"), Ending::Unknown),
            _ => draft.read(n, n + 1, &["k"]),
        };
    }
    let contents = draft.contents();
    let count = |ms| lengths(&contents).iter().filter(|&&length| length == ms).count();
    assert_eq!((count(100.0), count(2.0), count(1.0)), (300, 300, CALLS - 600));
    let note = contents["notes"][0].as_str().unwrap();
    assert!(note.contains("10,000 of 30,000") && note.contains("all 600 (the limit is 5,000)"), "{note}");
    assert_eq!(contents["totals"][0][1], "29,700");
}

#[test]
fn past_the_stated_count_the_slowest_are_kept() {
    let mut draft = Draft::new();
    (0..NOTABLE_CALLS as u64 + 10).for_each(|n| _ = draft.read(n, 2 * n + 100, &["k"]));
    let contents = draft.contents();
    assert_eq!(lengths(&contents).into_iter().fold(f64::MAX, f64::min), 110.0);
    assert!(contents["notes"][0].as_str().unwrap().contains("5,000 of the 5,010"));
}

#[test]
fn long_keys_that_all_need_escapes_still_fit() {
    let mut draft = Draft::new();
    for n in 0..3000 {
        let keys = Vec::from_iter((0..13).map(|place| format!("{n}.{place}{}", "<".repeat(300))));
        draft.read(n, n + 100, &Vec::from_iter(keys.iter().map(String::as_str))).waits(
            n,
            "TM1",
            Awaited::Lease,
        );
        draft.grant(n, "TM1", &keys[0]);
    }
    let (page, contents) = (std::fs::read(draft.run().write_report().unwrap()).unwrap(), draft.contents());
    assert!(page.len() < 10_000_000, "{}", page.len());
    assert_eq!(contents["keys"].as_array().unwrap().len(), KEYS);
    assert_eq!(contents["notes"].as_array().unwrap().len(), 2);
}

#[test]
fn a_hot_key_keeps_its_long_leases_and_marks_the_stretches_of_the_rest() {
    let mut draft = Draft::new();
    (0..1142).for_each(|n| _ = draft.grant(2, "TM1", &format!("B.cold{n}")));
    let times = (10..20_010).chain(40_000..60_000);
    times.for_each(|ms| _ = draft.grant(ms, ["TM1", "TM2"][ms as usize % 2], "B.hot"));
    let contents = draft.read(2, 60_000, &["B.hot"]).contents();
    let [tenures, dropped] = ["tenures", "dropped"].map(|list| contents["keys"][0][list].as_array().unwrap());
    assert!(tenures.contains(&json!([20_009.0, 40_000.0, 1])) && tenures.len() > 20_000, "{}", tenures.len());
    assert_eq!(tenures.len() as u64 + dropped.iter().map(|it| it[2].as_u64().unwrap()).sum::<u64>(), 40_000);
    let length = |it: &Json| it[1].as_f64().unwrap() - it[0].as_f64().unwrap();
    assert_eq!(tenures.iter().chain(dropped).map(length).sum::<f64>(), 59_990.0);
}
