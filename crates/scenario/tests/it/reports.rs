//! What users see: the readable plan, and the report of a broken file.

use dadtkv_scenario::{Plan, limits};
use insta::assert_snapshot;
use serde_json::json;

use crate::folder::{BASE, Folder};

#[test]
fn readable_plan() {
    let folder = Folder::new();
    folder.write("busy.txt", format!("T (\"a\u{1b}\") (\"b\",1,\"b\",2)\n{}", "S\n".repeat(11)));
    let more =
        "P c2 C busy\nP c3 C idle\nT 9:05\nF 3 N N N (TM1,TM2)\nF 4 N N N (TM1,TM2)\nF 6 N N C\nF 10 N N N";
    let scenario = folder.scenario(format!("{BASE}{more}")).unwrap();
    assert_snapshot!(folder.relative(Plan::new(&scenario)));
}

#[test]
fn every_problem_in_order() {
    let folder = Folder::new();
    folder.write("broken.txt", "T (\"ação\") (<\"a\",1.5>,<\"b\",99999999999999999999>)\n\tT (\"a\")");
    let text =
        "F 1 N (TM1,TM9)\nP TM1 T localhost:1\nP LM1 L localhost:70000\nP c1 C broken\nP c2 C absent\nD 0";
    assert_snapshot!(folder.relative(folder.scenario(text).unwrap_err()));
}

#[test]
fn long_lines_are_cut_and_control_characters_escaped() {
    let folder = Folder::new();
    let keys = "\"é\",".repeat(20_000);
    let text = format!("T ({keys}oops,{keys}) ()\n\u{1b}[2J\u{202e}\u{7}");
    assert_snapshot!(folder.relative(folder.script(text).unwrap_err()));
}

#[test]
fn problems_and_warnings_are_bounded() {
    let folder = Folder::new();
    let problems = folder.script("?\n".repeat(limits::PROBLEMS + 7)).unwrap_err();
    assert_eq!((problems.problems.len(), problems.omitted), (limits::PROBLEMS, 7));
    assert!(problems.to_string().ends_with("and 7 more"));

    folder.write("idle.txt", "T () (\"a\",1,\"a\",2)\n".repeat(limits::PROBLEMS + 7));
    let warnings = folder.scenario(BASE).unwrap().warnings;
    assert_eq!(warnings.len(), limits::PROBLEMS + 1);
    assert!(warnings[limits::PROBLEMS].cause.contains("more warnings"));
}

#[test]
fn problems_are_plain_data_too() {
    let folder = Folder::new();
    assert_eq!(
        serde_json::to_value(folder.script("S\nW").unwrap_err()).unwrap(),
        json!({"omitted": 0, "problems": [{
            "file": folder.path("script.txt"),
            "line": 2,
            "cause": "expected the wait, but the line ends",
            "help": "a wait is in milliseconds: `W 500`",
        }]})
    );
}
