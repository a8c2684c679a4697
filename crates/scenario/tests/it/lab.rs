//! Named states, ranges of slots, and the lines `N`, `V`, `E` and `O`.

use dadtkv_scenario::{Plan, Safeguard, Tier, limits};
use serde_json::json;

use crate::encodings::saved_forms;
use crate::folder::{BASE, Folder, assert_only};

const LINES: &str = r#"F 2-3 TM1=C LM1=P
F 5 TM1=N (TM2,TM1)
L 6-7 TM1 * 30 50
N 8-9 TM1 c1 | TM2 LM1
V c1 TM2 only
E 2-4 commits c1 >= 1
E 3 commits = 0
E end "k" != absent
E end sum "a" "b" <= -100
O seed 7
O break retry-ids
O epochs per-slot
"#;

#[test]
fn the_plan_shows_them_for_people_and_as_json() {
    let (folder, text) = (Folder::new(), format!("{BASE}{LINES}"));
    let shown = folder.relative(Plan::new(&folder.scenario(&text).unwrap()));
    let rows = r#"
  c1 runs idle.txt, only at TM2
    W 5
10 slots of 1000 ms
  1       no faults
  2-3     TM1 crashed; LM1 frozen; no majority of TMs; no majority of LMs
  4       TM1 crashed; no majority of TMs
  5       TM2 suspects TM1
  6-7     TM1 to any server loses 30% and is 50 ms late
  8-9     the network is split into TM1 c1 | TM2 LM1; no majority of TMs
  10      no faults
4 expectations
  E 2-4 commits c1 >= 1
  E 3 commits = 0
  E end "k" != absent
  E end sum "a" "b" <= -100
option: seed 7
option: break retry-ids
option: epochs per-slot"#;
    assert!(shown.ends_with(rows), "{shown}");
    let plan = folder.plan(&text);
    let groups = json!([["TM1", "c1"], ["TM2", "LM1"]]);
    assert_eq!(plan["splits"], json!([{"slot": 8, "groups": groups}, {"slot": 9, "groups": groups}]));
    assert_eq!((&plan["clients"][0]["via"], &plan["seed"]), (&json!("TM2"), &json!(7)));
    assert_eq!(folder.scenario(&text).unwrap().options.broken, Some(Safeguard::RetryIds));
    assert_eq!(folder.cluster(&text).unwrap().servers().len(), 3);
}

#[test]
fn each_spelling_and_encoding_reads_like_the_clean_lines() {
    let folder = Folder::new();
    let wanted = folder.plan(format!("{BASE}{LINES}"));
    let spellings = [
        LINES.to_lowercase(),
        LINES.to_uppercase().replace("\"K\"", "k").replace("\"A\" \"B\"", "a, b"),
        LINES.replace(' ', "\t \u{a0}"),
        LINES.replace('\n', "# note\r\n"),
        LINES.replace('-', "–").replace("\"k\"", "“k”"),
        LINES.replace("F ", "F").replace("N 8-9", "N8 - 9").replace("=C ", " = C, ").replace(" | ", "|"),
        LINES.replace(" >= ", "≥").replace(" <= ", "≤").replace(" != ", "≠").replace(" = ", "=="),
    ];
    for form in spellings {
        assert_eq!(folder.plan(format!("{form}{BASE}")), wanted, "{form:?}");
    }
    for bytes in saved_forms(&format!("# é\n{LINES}{BASE}").replace("2-3", "2–3")) {
        assert_eq!(folder.plan(bytes), wanted);
    }
}

#[test]
fn a_crash_outlasts_its_range_and_only_an_n_starts_the_server() {
    let scenario = Folder::new().scenario(format!("{BASE}F 2-3 TM1=C\nF 3-4 TM2=P\nF 6 TM1=N")).unwrap();
    let of_slots =
        |names: fn(_) -> Vec<String>| Vec::from_iter((1..=6).map(|slot| names(scenario.slot(slot)).concat()));
    assert_eq!(of_slots(|plan| plan.crashed), ["", "TM1", "TM1", "TM1", "TM1", ""]);
    assert_eq!(of_slots(|plan| plan.frozen), ["", "", "TM2", "TM2", "", ""]);
    assert_eq!(of_slots(|plan| plan.started), ["", "", "", "", "", "TM1"]);
    assert_eq!(scenario.warnings, []);
}

#[test]
fn a_split_separates_only_those_that_it_names() {
    let scenario = Folder::new().scenario(format!("{BASE}N 2 TM1 c1 | TM2")).unwrap();
    let pairs = [("TM1", "TM2"), ("TM2", "c1"), ("TM1", "c1"), ("LM1", "TM1"), ("TM2", "LM1")];
    assert_eq!(
        pairs.map(|(one, other)| scenario.slot(2).separates(one, other)),
        [true, true, false, false, false]
    );
    assert_eq!(scenario.slot(2).without_quorum(&scenario.cluster, |_| true), [(Tier::Tm, None)]);
    assert_eq!(scenario.slot(3).without_quorum(&scenario.cluster, |_| true), []);
}

#[test]
fn other_faults_take_the_place_of_a_scenarios_own() {
    let scenario = Folder::new().scenario(format!("{BASE}{LINES}")).unwrap();
    let changed = scenario.with_faults("N 4 c1 | TM1").unwrap();
    assert_eq!(Vec::from_iter(changed.scripted_slots().map(|plan| plan.slot)), [4]);
    assert_eq!(changed.expectations, scenario.expectations);
    assert_only(&scenario.with_faults("F 1 TM9=C").unwrap_err().problems, Some(1), "no server named `TM9`");
}

#[test]
fn a_line_that_is_partly_of_no_use_gets_a_warning() {
    let folder = Folder::new();
    for (line, cause) in [
        ("F 9-12 TM1=C", "the range goes past the last slot, which is 10"),
        ("N 11-12 TM1 | TM2", "1 `N` line lies past the last slot"),
        ("E 11 commits = 0", "will fail as never tested"),
        ("E 9-11 commits = 0", "the range goes past the last slot"),
        ("V c1 tm2 ONLY", "line 7 already says the same"),
    ] {
        assert_only(
            &folder.scenario(format!("{BASE}V c1 TM2 only\n{line}")).unwrap().warnings,
            Some(8),
            cause,
        );
    }
}

#[test]
fn a_split_of_clients_alone_and_a_wait_past_the_last_slot_get_a_warning() {
    let folder = Folder::new();
    folder.write("late.txt", "AT 10\nAT 11\n");
    folder.write("timely.txt", "AT 10\n");
    let warnings = |lines| folder.scenario(format!("{BASE}{lines}")).unwrap().warnings;
    assert_only(&warnings("P c2 C timely.txt\nN 2 c1 | c2"), Some(8), "names no server");
    assert_only(&warnings("P c2 C late.txt\nP c3 C late.txt"), Some(2), "`AT 11` lies past the last slot");
}

#[test]
fn each_bad_line_is_one_error() {
    let folder = Folder::new();
    for (line, cause) in [
        ("F 4-2 TM1=C", "ends at slot 2, before it begins at slot 4"),
        ("F 4- TM1=C", "the last slot must be a whole number"),
        ("F 0-2 TM1=C", "out of range"),
        ("F 9 TM9=C", "no server named `TM9`"),
        ("F 9 c1=C", "`c1` is a client"),
        ("F 9 TM1=X", "`X` is not a state"),
        ("F 9 TM1=", "expected a state"),
        ("F 9 TM1=C TM2", "expected `=` and a state after `TM2`"),
        ("F 9 TM1=C tm1=N", "two different states"),
        ("F 1-3 TM1=N", "line 7 already gives different states for slot 2"),
        ("X 2-3 TM1 mid-seal", "takes one slot and no range"),
        ("N 2", "expected a server or a client"),
        ("N 2 TM1 TM2", "expected `|` and a second group"),
        ("N 2 TM1 |", "expected a server or a client"),
        ("N 2 TM1 || TM2", "expected a server or a client"),
        ("N 2 TM1 | c9", "no server or client named `c9`"),
        ("N 2 TM1 | TM2 tm1", "`tm1` is in two groups"),
        ("V c1", "expected a TM"),
        ("V c9 TM1", "no client named `c9`"),
        ("V TM1 TM2", "`TM1` is a server"),
        ("V c1 LM1", "clients talk only to TMs"),
        ("V c1 TM2 always", "expected `only`"),
        ("V c1 TM1", "line 11 already gives `c1` a different `V` line"),
        ("E", "expected a slot or `end`"),
        ("E 3 aborts = 0", "expected `commits`"),
        ("E 3 commits", "expected one of `=`"),
        ("E 3 commits => 1", "expected one of `=`"),
        ("E 3 commits = -1", "out of range"),
        ("E 3 commits c9 = 1", "no client named `c9`"),
        ("E 3 commits = 1 2", "expected the end of the line"),
        ("E end", "expected a key or `sum`"),
        ("E end \"k = 1", "never closed"),
        ("E end \"k\" < absent", "`absent` goes only with"),
        ("E end \"k\" = 1.5", "a whole number"),
        ("E end $k = 1", "where none can stand"),
        ("E end sum = 1", "expected a key to add up"),
        ("E end sum a a = 1", "names `a` twice"),
        ("O speed 2", "expected `seed`, `epochs` or `break`"),
        ("O seed 8", "line 16 already gives a different seed"),
        ("O break locks", "`locks` is none of"),
    ] {
        assert_only(
            &folder.scenario(format!("{BASE}{LINES}{line}")).expect_err(line).problems,
            Some(19),
            cause,
        );
    }
}

#[test]
fn ranges_and_expectations_are_bounded() {
    let folder = Folder::new();
    let long = BASE.replace("S 10", &format!("S {}", limits::SLOTS));
    let lines = format!("N 1-2 TM1 | TM2\nL 1-{} * * 1 1", limits::SLOTS);
    assert_only(&folder.scenario(long + &lines).unwrap_err().problems, Some(7), "written out for each slot");
    let many = folder.scenario(BASE.to_owned() + &"E 1 commits = 0\n".repeat(limits::EXPECTATIONS + 2));
    assert_only(&many.unwrap_err().problems, Some(7 + limits::EXPECTATIONS), "limit of 1000 `E` lines");
}
