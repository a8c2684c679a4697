//! Where a call's time went, and the sentence for it.

use dadtkv_core::tm::Unavailable;
use dadtkv_core::{Awaited, Event, FenceCause, KeyRange, PartitionId, TmId};
use dadtkv_report::Fact;
use serde_json::{Value as Json, json};

use crate::draft::Draft;

fn sentences(draft: &mut Draft) -> Vec<String> {
    let details = &draft.contents()["details"];
    let at = |list: &str, place: &Json| details[list][place.as_u64().unwrap() as usize].clone();
    let sentence =
        |pause: &Json| at("texts", &at("calls", &pause["call"])["why"]).as_str().unwrap().to_owned();
    details["pauses"].as_array().unwrap().iter().map(sentence).collect()
}

/// A call for which TM2 waits for `B.k` from 20 to 200 ms.
fn lease_wait() -> Draft {
    let mut draft = Draft::new();
    draft.read(18, 204, &["B.j", "B.k"]).waits(19, "TM2", Awaited::Turn).waits(20, "TM2", Awaited::Lease);
    draft.grant(200, "TM2", "B.k").waits(200, "TM2", Awaited::Majority).waits(203, "TM2", Awaited::Nothing);
    draft
}

#[test]
fn a_range_lease_has_a_lane_and_is_named_as_the_holder_until_its_key_is_carved_out() {
    let mut draft = Draft::new();
    draft.event(2, "TM1", Event::GrantedRange { range: KeyRange::prefix("B.") });
    draft.read(18, 204, &["B.new"]).waits(20, "TM2", Awaited::Lease);
    draft.event(190, "TM1", Event::ReleasedRange { range: KeyRange::between("B.new", "B.new\0") });
    draft.grant(200, "TM2", "B.new").waits(200, "TM2", Awaited::Majority).waits(203, "TM2", Awaited::Nothing);
    draft.read(300, 500, &["B.new"]).waits(301, "TM3", Awaited::Lease).seal(400, 450, FenceCause::Silent);
    draft.grant(490, "TM3", "B.new").waits(490, "TM3", Awaited::Nothing);
    let mut sentences =
        Vec::from_iter(sentences(&mut draft).iter().map(|it| it[..=it.find(". ").unwrap()].to_owned()));
    sentences.sort();
    assert_eq!(
        sentences,
        ["TM2 waited 180 ms for B.new, which TM1 held.", "TM3 waited 189 ms for B.new, which TM2 held."]
    );
    assert_eq!(draft.contents()["keys"][0], json!({"name": "B.*", "tenures": [[2.0, 450.0, 0]]}));
}

#[test]
fn a_crash_and_a_seal_are_told_with_the_key_and_the_parts_of_the_time() {
    let mut draft = lease_wait();
    draft.fact(10, "TM1", Fact::Crashed(None)).seal(50, 190, FenceCause::Silent);
    assert_eq!(
        sentences(&mut draft),
        ["TM2 waited 180 ms for B.k: TM1 crashed in slot 3, and TM2 sealed its log."]
    );
    let contents = draft.contents();
    assert_eq!(
        contents["details"]["calls"][0]["spans"],
        json!([[0, 2.0], [1, 1.0], [2, 40.0], [3, 140.0], [4, 3.0]])
    );
    let styles =
        Json::from_iter(contents["details"]["waits"].as_array().unwrap().iter().map(|it| it[0].clone()));
    assert_eq!(styles, json!(["other", "other", "lease", "seal", "majority"]));
    assert_eq!(contents["keys"], json!([{"name": "B.k", "tenures": [[1.0, 190.0, 0], [200.0, 204.0, 1]]}]));
}

#[test]
fn each_cause_of_a_wait_for_a_lease_has_its_words() {
    let tells = |add: fn(&mut Draft) -> &mut Draft, cause: &str| {
        assert_eq!(sentences(add(&mut lease_wait())), [format!("TM2 waited 180 ms for B.k{cause}.")]);
    };
    tells(|it| it.seal(50, 190, FenceCause::Suspected), ": TM2 suspected TM1 in slot 3, and sealed its log");
    tells(
        |it| it.seal(50, 190, FenceCause::NotReleasing),
        ": TM1 did not give it back, and TM2 sealed its log",
    );
    tells(
        |it| it.fact(5, "TM1", Fact::Frozen).seal(50, 190, FenceCause::Silent),
        ": TM1 was frozen in slot 3, and TM2 sealed its log",
    );
    tells(
        |it| {
            it.fact(5, "TM1", Fact::LinkFault { to: None, loss_percent: 100, delay_ms: 0 }).seal(
                50,
                190,
                FenceCause::Silent,
            )
        },
        ": 100% of what TM1 sent was lost in slot 3, and TM2 sealed the log of TM1",
    );
    tells(
        |it| it.fact(10, "LM1", Fact::Crashed(None)).event(190, "LM2", Event::Elected),
        ": the leader LM1 crashed in slot 3, and the lease managers elected LM2",
    );
    tells(
        |it| it.fact(10, "LM2", Fact::Frozen).fact(12, "LM3", Fact::Crashed(None)),
        ": LM2 was frozen in slot 3 and LM3 crashed in slot 3, which left the lease managers no majority",
    );
    let frozen = sentences(lease_wait().fact(25, "TM2", Fact::Frozen));
    assert_eq!(frozen, ["c waited 180 ms for TM2, which had its transaction: TM2 was frozen in slot 3."]);
    // A fault of a server that has no part in it is not blamed.
    tells(
        |it| it.fact(10, "TM4", Fact::Crashed(None)),
        ", which TM1 held. No scripted fault explains it, so a disk or a process was probably slow",
    );
}

#[test]
fn the_longest_wait_is_the_one_explained() {
    let mut draft = Draft::new();
    draft.fact(5, "TM4", Fact::Frozen).read(10, 500, &["A.x", "B.k"]).waits(
        11,
        "TM1",
        Awaited::Home(PartitionId(1)),
    );
    draft.waits(20, "TM1", Awaited::Vote(PartitionId(0))).waits(400, "TM4", Awaited::Lease);
    draft.waits(410, "TM4", Awaited::Coordinator).waits(420, "TM1", Awaited::Home(PartitionId(1)));
    draft.fact(600, "TM1", Fact::Frozen).read(610, 1000, &["B.k"]).waits(
        611,
        "TM2",
        Awaited::Holder(TmId(0)),
    );
    let id = draft.read(1100, 3200, &["B.k"]).id;
    draft.fact(3100, "c", Fact::Retry { id, tm: "TM1".into(), trouble: "is silent".into() });
    // TM1 wakes, and goes on with a copy that nobody waits for.
    draft.waits(3101, "TM2", Awaited::Turn).waits(3150, "TM1", Awaited::Majority);
    let expected = [
        "TM1 waited 390 ms for the vote of partition A, while TM4 was frozen in slot 3.",
        "TM2 waited 389 ms for TM1 to run a transaction on keys that it held, while TM1 was frozen in slot 3.",
        "c waited 2.0 s for a TM that could answer, while TM1 was frozen in slot 3.",
    ];
    assert_eq!(sentences(&mut draft), expected);
    assert!(!draft.contents().to_string().contains("TM1 waiting for a majority"));
}

#[test]
fn calls_that_wait_for_one_thing_are_listed_once_and_a_quick_one_not_at_all() {
    let mut draft = lease_wait();
    draft.fact(10, "TM1", Fact::Crashed(None)).seal(50, 190, FenceCause::Silent);
    draft.read(180, 204, &["B.k"]).waits(181, "TM2", Awaited::Lease);
    draft.read(300, 399, &["B.k"]).waits(301, "TM2", Awaited::Majority);
    assert_eq!(draft.contents()["details"]["pauses"], json!([{"call": 0, "others": 1}]));
}

#[test]
fn neither_another_partitions_holder_nor_a_seal_for_other_keys_is_blamed() {
    let mut draft = Draft::new();
    draft.read(10, 300, &["B.k", "A.x"]).waits(10, "TM4", Awaited::Lease);
    draft.grant(2, "TM3", "B.other").seal(450, 500, FenceCause::Silent);
    draft.read(400, 600, &["B.other"]).waits(400, "TM2", Awaited::Lease);
    let told = sentences(&mut draft);
    assert!(told[0].starts_with("TM4 waited 290 ms for A.x. No scripted fault"), "{told:?}");
    assert!(told[1].starts_with("TM2 waited 200 ms for B.other, which TM3 held. No"), "{told:?}");
}

#[test]
fn a_vote_that_waits_while_the_lms_are_down_names_them() {
    let mut draft = Draft::new();
    draft.fact(5, "LM2", Fact::Frozen).fact(5, "LM3", Fact::Frozen);
    draft.read(10, 300, &["B.k", "A.x"]).waits(10, "TM1", Awaited::Vote(PartitionId(0)));
    assert!(
        sentences(&mut draft)[0].ends_with("while LM2 was frozen in slot 3 and LM3 was frozen in slot 3.")
    );
}

#[test]
fn a_seal_that_ended_after_the_grant_is_not_blamed() {
    let mut draft = lease_wait();
    draft.fact(5, "TM2", Fact::Suspects("TM1".into())).seal(50, 201, FenceCause::Suspected);
    let sentence = "TM2 waited 180 ms for B.k, which TM1 held, while TM2 suspected TM1 in slot 3.";
    assert_eq!(sentences(&mut draft), [sentence]);
    assert!(!draft.contents()["details"].to_string().contains("seal"));
}

#[test]
fn a_split_is_one_band_and_one_cause() {
    let split = || Fact::Split(vec![vec!["TM1".into(), "c".into()], vec!["TM2".into()]]);
    let mut draft = lease_wait();
    draft.fact(0, "", split()).fact(100, "", Fact::Slot(4)).fact(100, "", split()).fact(
        202,
        "",
        Fact::Slot(5),
    );
    draft.fact(300, "", Fact::Slot(6)).fact(300, "", split()).fact(400, "", Fact::Lifted);
    let cause = "the network was split into TM1 c | TM2 in slots 3 to 4";
    assert_eq!(sentences(&mut draft), [format!("TM2 waited 180 ms for B.k, which TM1 held, while {cause}.")]);
    draft.seal(50, 190, FenceCause::Silent);
    assert_eq!(
        sentences(&mut draft),
        [format!("TM2 waited 180 ms for B.k: {cause}, and TM2 sealed the log of TM1.")]
    );
    let bands = draft.contents()["network"].as_array().unwrap().clone();
    assert_eq!(
        Json::from_iter(bands.iter().map(|it| json!([it["from"], it["until"]]))),
        json!([[0.0, 202.0], [300.0, 400.0]])
    );
}

#[test]
fn contention_is_named_only_if_others_were_served_on_the_key() {
    let told = |rivals: u64, key: &str| {
        let mut draft = Draft::new();
        draft.read(10, 300, &["B.j", "B.k"]).waits(10, "TM1", Awaited::Majority);
        for rival in 0..rivals {
            draft.client = format!("c{rival}");
            draft.read(20 + rival, 30 + rival, &[key]);
        }
        sentences(&mut draft).concat()
    };
    assert_eq!(
        told(23, "B.k"),
        "TM1 waited 290 ms for a majority of TMs, while 23 other clients contended for B.k."
    );
    assert!([told(23, "B.other"), told(2, "B.k")].iter().all(|it| it.ends_with("probably slow.")));
}

#[test]
fn a_wait_for_a_claim_is_not_blamed_on_a_tm() {
    let mut draft = Draft::new();
    let (id, trouble) = (draft.read(10, 300, &["B.k"]).id, Unavailable::Claimed.to_string());
    draft.fact(11, "c", Fact::Retry { id, tm: "TM1".into(), trouble });
    let sentence = "c waited 290 ms for an older open transaction, which had claimed one of its keys.";
    assert_eq!(sentences(&mut draft), [sentence]);
}

#[test]
fn a_history_alone_has_its_pauses_and_no_figures_on_leases() {
    let mut draft = Draft::new();
    draft.read(0, 904, &["k"]).read(1000, 1001, &["k"]);
    assert!(draft.contents()["totals"].to_string().contains("lease moves"));
    std::fs::remove_file(draft.folder.path().join("events.jsonl")).unwrap();
    let sentence = "A transaction of c took 904 ms. None of its steps is recorded, so the cause is unknown.";
    assert_eq!(sentences(&mut draft), [sentence]);
    let totals = draft.contents()["totals"].to_string();
    assert!(totals.contains("904 ms") && !totals.contains("lease") && !totals.contains("sealed"), "{totals}");
}
