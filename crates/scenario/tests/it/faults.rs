//! The state `P`, and the lines `L` and `X`.

use dadtkv_core::tm::CrashPoint;
use dadtkv_scenario::{Plan, limits};
use serde_json::json;

use crate::folder::{BASE, Folder, assert_only};

const FAULTS: &str = "F 2 P N N\nL 4 TM1 * 30 50\nL 4 LM1 TM2 100 0\nX 6 TM2 before-reply\n";

#[test]
fn the_plan_shows_them_for_people_and_as_json() {
    let (folder, text) = (Folder::new(), format!("{BASE}{FAULTS}"));
    let plan = folder.plan(&text);
    assert_eq!(plan["slots"], json!([{"slot": 2, "crashed": [], "frozen": ["TM1"], "suspicions": []}]));
    assert_eq!(
        plan["linkFaults"],
        json!([
            {"slot": 4, "from": "TM1", "to": "*", "lossPercent": 30, "delayMs": 50},
            {"slot": 4, "from": "LM1", "to": "TM2", "lossPercent": 100, "delayMs": 0},
        ])
    );
    assert_eq!(plan["crashPoints"], json!([{"slot": 6, "server": "TM2", "point": "before-reply"}]));
    let shown = Plan::new(&folder.scenario(&text).unwrap()).to_string();
    let rows = "
  1       no faults
  2       TM1 frozen; no majority of TMs
  3       no faults
  4       TM1 to any server loses 30% and is 50 ms late; LM1 to TM2 loses 100%
  5       no faults
  6       TM2 will die at before-reply
  7-10    no faults";
    assert!(shown.ends_with(rows), "{shown}");
    assert_eq!(folder.cluster(&text).unwrap().servers().len(), 3);
}

#[test]
fn each_form_reads_like_the_clean_lines() {
    let folder = Folder::new();
    let wanted = folder.plan(format!("{BASE}{FAULTS}"));
    for form in [
        FAULTS.to_lowercase(),
        FAULTS.to_uppercase(),
        FAULTS.replace(' ', "\t \u{a0}"),
        FAULTS.replace('\n', "# note\r\n"),
        FAULTS.replace("L 4", "L4").replace("30", "30%").replace("100", "100 %").replace('-', "_"),
    ] {
        assert_eq!(folder.plan(format!("{form}{BASE}")), wanted, "{form:?}");
    }
}

#[test]
fn a_link_fault_has_one_direction_and_a_star_is_any_other_server() {
    let faults = Folder::new().scenario(format!("{BASE}{FAULTS}")).unwrap().slot(4).link_faults;
    let count = |(from, to)| faults.iter().filter(|fault| fault.affects(from, to)).count();
    assert_eq!([("TM1", "TM2"), ("TM1", "LM1"), ("LM1", "TM2")].map(count), [1; 3]);
    assert_eq!([("TM1", "TM1"), ("TM2", "TM1"), ("TM2", "LM1"), ("LM1", "TM1")].map(count), [0; 4]);
}

#[test]
fn a_crashed_server_is_not_frozen_and_stays_down() {
    let scenario = Folder::new().scenario(format!("{BASE}F 2 P P N\nF 1 C N N")).unwrap();
    assert_only(&scenario.warnings, Some(7), "stays down until an `N`");
    assert_eq!((scenario.slot(2).frozen, scenario.slot(3).crashed), (vec!["TM2".into()], vec!["TM1".into()]));
}

#[test]
fn a_line_that_is_left_out_gets_a_warning() {
    let folder = Folder::new();
    for (lines, cause) in [
        ("L 11 * * 1 1", "1 `L` line lies past the last slot"),
        ("X 11 TM1 mid-seal", "1 `X` line lies past the last slot"),
        ("L 1 TM1 tm1 1 1", "no link to itself"),
        ("X 6 tm2 before-reply", "line 10 already gives the same crash point"),
    ] {
        let scenario = folder.scenario(format!("{BASE}{FAULTS}{lines}")).unwrap();
        assert_only(&scenario.warnings, Some(11), cause);
        assert!(
            scenario
                .scripted_slots()
                .eq(folder.scenario(format!("{BASE}{FAULTS}")).unwrap().scripted_slots())
        );
    }
}

#[test]
fn each_bad_line_is_one_error() {
    let folder = Folder::new();
    for (line, cause) in [
        ("L", "expected the slot"),
        ("L 0 * * 1 1", "the slot `0` is out of range"),
        ("L 1 TM1", "expected the receiver"),
        ("L 1 TM1 TM2 30", "expected the delay"),
        ("L 1 TM1 TM2 101 0", "from 0 to 100"),
        ("L 1 TM1 TM2 0.3 0", "a whole number"),
        ("L 1 TM1 TM2 1 -1", "out of range"),
        ("L 1 TM1 TM2 1 1 1", "expected the end of the line"),
        ("L 99 TM9 TM2 1 1", "no server named `TM9`"),
        ("L 1 * c1 1 1", "`c1` is a client"),
        ("X 1 TM1", "expected a crash point"),
        ("X 1 TM1 mid-seal now", "expected the end of the line"),
        ("X 1 * mid-seal", "no server named `*`"),
        ("X 1 c1 mid-seal", "`c1` is a client"),
        ("X 1 LM1 before-reply", "only TMs have crash points"),
        ("X 6 TM2 mid-seal", "line 10 already gives this TM another crash point"),
    ] {
        assert_only(
            &folder.scenario(format!("{BASE}{FAULTS}{line}")).expect_err(line).problems,
            Some(11),
            cause,
        );
    }
    let crowded = folder.scenario(BASE.to_owned() + &"L 1 * * 1 1\n".repeat(limits::LINK_FAULTS + 2));
    assert_only(&crowded.unwrap_err().problems, Some(7 + limits::LINK_FAULTS), "limit of 1000 `L` lines");
}

#[test]
fn a_misspelt_point_gets_the_list_of_points() {
    let problems = Folder::new().scenario(format!("{BASE}X 1 TM1 before-replay")).unwrap_err().problems;
    assert_only(&problems, Some(7), "`before-replay` is not a crash point");
    let help = problems[0].help.as_deref().unwrap();
    assert!(CrashPoint::ALL.iter().all(|point| help.contains(point.name())), "{help}");
}
