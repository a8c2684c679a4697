//! The bank's lines, `LET`, `LOOP`, `AT` and `EXPECT`.

use std::collections::BTreeSet;

use dadtkv_scenario::{
    Expected, Problems, Program, ProgramLine, ProgramReader, Statement, Variables, limits,
};

use crate::encodings::saved_forms;
use crate::folder::{Folder, assert_only};

const SCRIPT: &str = r#"T () (<"A.a",100>)
LOOP
AT 2
LET n = -1..20
LET m = 1..20
LET from = "A.a" | "B.é"
BEGIN
WITHDRAW $from $m
DEPOSIT "C.c" 5
BALANCE "C.c"
COMMIT
EXPECT "C.c" >= $n
EXPECT committed
T ($from,"b") (<$from,$n>)
EXPECT sum != 100
EXPECT $from = absent
W $m
BEGIN
ABORT
EXPECT aborted
"#;

fn load(content: impl AsRef<[u8]>) -> Result<Program, Problems> {
    Program::load(&Folder::new().write("script.txt", content))
}

fn printed<'a>(lines: impl IntoIterator<Item = &'a ProgramLine>) -> String {
    lines.into_iter().map(|line| format!("{line}\n")).collect()
}

#[test]
fn each_spelling_and_encoding_reads_like_the_clean_lines_from_a_file_or_a_stream() {
    let keywords =
        ["LOOP", "AT ", "LET", "BEGIN", "WITHDRAW", "DEPOSIT", "BALANCE", "COMMIT\n", "EXPECT", "ABORT\n"];
    let spellings = [
        keywords.iter().fold(SCRIPT.to_owned(), |text, word| text.replace(word, &word.to_lowercase())),
        SCRIPT
            .replace("$from", "$FROM")
            .replace("sum", "SUM")
            .replace("absent", "Absent")
            .replace("LET n", "LET $n"),
        SCRIPT.replace(' ', "\t \u{a0}"),
        SCRIPT.replace('\n', "# note\r\n"),
        SCRIPT.replace("\"C.c\"", "C.c").replace("\"A.a\" | \"B.é\"", "A.a|B.é").replace("..", " .. "),
        SCRIPT.replace("\"C.c\"", "“C.c”").replace('-', "−").replace(" >= ", "≥").replace(" = ", "="),
    ];
    for bytes in spellings.into_iter().map(String::into_bytes).chain(saved_forms(SCRIPT)) {
        let program = load(&bytes).unwrap_or_else(|problems| panic!("{problems}"));
        assert_eq!((printed(program.lines()).as_str(), program.warnings()), (SCRIPT, &[][..]));
        let streamed = ProgramReader::new("input", bytes.as_slice()).map(|line| line.unwrap().0);
        assert_eq!(Vec::from_iter(streamed), program.lines());
    }
}

#[test]
fn only_what_follows_loop_repeats() {
    assert_eq!(printed(load("W 1\nLOOP\nW 2").unwrap().repeated_lines()), "W 2\n");
    assert_eq!(printed(load("W 1\nW 2").unwrap().repeated_lines()), "W 1\nW 2\n");
    assert_eq!(load("W 1\nLOOP").unwrap().repeated_lines(), []);
}

#[test]
fn a_seed_fixes_the_draws_which_cover_their_domain() {
    let program = load("LET n = 1..3\nLET to = A.a | B.b\nBEGIN\nDEPOSIT $to $n\nCOMMIT").unwrap();
    let deposits = |seed| {
        let mut variables = Variables::new(seed);
        let statements =
            program.lines().iter().cycle().take(1000).filter_map(|line| variables.evaluate(line));
        Vec::from_iter(statements.filter_map(|it| match it {
            Statement::Deposit(account, amount) => Some(format!("{account} {amount}")),
            _ => None,
        }))
    };
    assert_eq!(deposits(1), deposits(1));
    assert_ne!(deposits(1), deposits(2));
    assert!(
        BTreeSet::from_iter(deposits(1)).iter().eq(["A.a 1", "A.a 2", "A.a 3", "B.b 1", "B.b 2", "B.b 3"])
    );
}

#[test]
fn a_variable_means_the_nearest_let_above_it_in_every_pass() {
    let program = load("LET n = 1..1\nLOOP\nAT $n\nLET n = 2..2\nAT $n").unwrap();
    let mut variables = Variables::new(0);
    let passes = program.lines().iter().chain(program.repeated_lines());
    assert_eq!(
        Vec::from_iter(passes.filter_map(|line| variables.evaluate(line))),
        [1, 2, 1, 2].map(Statement::At)
    );
}

#[test]
fn a_dollar_in_quotes_is_text() {
    let program = load("T (\"$n\") ()").unwrap();
    assert_eq!(Vec::from_iter(program.keys().map(|key| key.as_str())), ["$n"]);
}

#[test]
fn an_absent_key_is_neither_less_nor_greater_than_a_number() {
    for (comparison, wanted) in [
        ("= 5", [false, false, true, false]),
        ("!= 5", [true, true, false, true]),
        ("< 5", [false, true, false, false]),
        ("<= 5", [false, true, true, false]),
        ("> 5", [false, false, false, true]),
        (">= 5", [false, false, true, true]),
        ("= absent", [true, false, false, false]),
        ("!= absent", [false, true, true, true]),
    ] {
        let program = load(format!("T (\"a\") ()\nEXPECT a {comparison}")).unwrap();
        let Some(Statement::Expect(Expected::Value { comparison, .. })) =
            Variables::new(0).evaluate(&program.lines()[1])
        else {
            panic!("{program:?}")
        };
        assert_eq!(
            [None, Some(4), Some(5), Some(6)].map(|found| comparison.holds(found)),
            wanted,
            "{comparison}"
        );
    }
}

#[test]
fn each_bad_line_is_one_error() {
    let above = "LET n = 0..3\nLET k = a | 7\nT (\"a\") ()\n";
    for (lines, line, cause) in [
        ("LET", 4, "expected a variable's name"),
        ("LET x 1..2", 4, "expected `=`"),
        ("LET x =", 4, "expected a value or a key"),
        ("LET x = 5..1\nW $x", 4, "the range is empty"),
        ("LET x = 1..", 4, "expected the greatest number"),
        ("LET x = 1..z", 4, "a whole number"),
        ("LET x = a b", 4, "expected `|`"),
        ("LET x = a | 1..3", 4, "cannot be one of several choices"),
        ("LET x = $n", 4, "where none can stand"),
        ("LET x = 1-5", 4, "may be meant as a range or as a key"),
        ("BEGIN\nBALANCE A.a\nABORT\nEXPECT A.a = 1", 7, "ends with `ABORT`"),
        ("W $x", 4, "no `LET` above this line draws `$x`"),
        ("W $k", 4, "`$k` may be `a`, and the wait must be a whole number"),
        ("T ($n.a) ()", 4, "is not a variable"),
        ("AT", 4, "expected the slot"),
        ("AT 0", 4, "out of range"),
        ("AT $n", 4, "`$n` may be 0"),
        ("LOOP 3", 4, "expected the end of the line"),
        ("LOOP\nLOOP", 5, "line 4 already has a `LOOP`"),
        ("BEGIN", 4, "never closed"),
        ("BEGIN\nLOOP\nCOMMIT", 5, "cannot stand inside the transaction that line 4 opens"),
        ("BEGIN\nT () ()\nCOMMIT", 5, "cannot stand inside"),
        ("COMMIT", 4, "outside a transaction"),
        ("DEPOSIT A.a 1", 4, "outside a transaction"),
        ("BEGIN\nDEPOSIT a 1\nCOMMIT", 5, "not of the form BRANCH.name"),
        ("BEGIN\nDEPOSIT $k 1\nCOMMIT", 5, "`$k` may be `a`"),
        ("BEGIN\nDEPOSIT A.a 0\nCOMMIT", 5, "out of range"),
        ("BEGIN\nWITHDRAW A.a\nCOMMIT", 5, "expected the amount"),
        ("BEGIN\nBALANCE A.$n\nCOMMIT", 5, "where none can stand"),
        ("EXPECT", 4, "expected a key, `sum`"),
        ("EXPECT comitted", 4, "expected a key, `sum`"),
        ("EXPECT \"a\" 5", 4, "expected one of `=`"),
        ("EXPECT \"b\" = 5", 4, "does not read `b`"),
        ("EXPECT sum = absent", 4, "a whole number"),
        ("T () ()\nEXPECT sum = 1", 5, "reads nothing"),
    ] {
        assert_only(&load(format!("{above}{lines}")).expect_err(lines).problems, Some(line), cause);
    }
    assert_only(&load("EXPECT aborted").unwrap_err().problems, Some(1), "no transaction above it");
}

#[test]
fn variables_and_expectations_are_bounded() {
    let variables = String::from_iter((0..=limits::VARIABLES).map(|number| format!("LET v{number} = 1\n")));
    assert_only(
        &load(variables).unwrap_err().problems,
        Some(limits::VARIABLES + 1),
        "limit of 1000 variables",
    );
    let expectations = "T () ()\n".to_owned() + &"EXPECT committed\n".repeat(limits::EXPECTATIONS + 2);
    assert_only(
        &load(expectations).unwrap_err().problems,
        Some(limits::EXPECTATIONS + 2),
        "limit of 1000 `EXPECT`",
    );
}
