//! Each form of a script's lines, each error, and scripts that come as a stream.

use std::io::{self, BufReader, Read};
use std::time::Duration;

use dadtkv_core::{Transaction, limits as store_limits};
use dadtkv_scenario::{Command, ScriptReader, limits};

use crate::folder::{Folder, assert_only};

#[test]
fn each_form_gives_its_command() {
    let transact = Command::Transact;
    let usual = || transact(Transaction::new().read("a").read("b").write("c", 10).write("d", -20));
    let wait = |ms| Command::Wait(Duration::from_millis(ms));
    let folder = Folder::new();
    for (line, command) in [
        (r#"T ("a","b") (<"c",10>,<"d",-20>)"#, usual()),
        (r#"t("a","b")(<"c",10>,<"d",-20>)# note"#, usual()),
        ("\t T ( \"a\" ,\u{a0}\"b\" ) ( < \"c\" , +10 > , < \"d\" , −20 > )  # \"note", usual()),
        (r#"T ("a","b") ("c",10,"d",-20)"#, usual()),
        (r#"T ("a","b") (("c",10),("d",-20))"#, usual()),
        (r#"T ("a","b",) (<"c",010>,<"d",-20>,)"#, usual()),
        (r#"T (“a”,”b”) (<"c”,10>,<„d“,–20>)"#, usual()),
        ("T()()", transact(Transaction::new())),
        (r#"T()(<"a",1>)"#, transact(Transaction::new().write("a", 1))),
        (r#"T ("a, b #1"," é\") ()"#, transact(Transaction::new().read("a, b #1").read(" é\\"))),
        (r#"T ("a “b”, c","<)>") ()"#, transact(Transaction::new().read("a “b”, c").read("<)>"))),
        (r#"T () (<"a",-9223372036854775808>)"#, transact(Transaction::new().write("a", i64::MIN))),
        (r#"T () (<"a",9223372036854775807>)"#, transact(Transaction::new().write("a", i64::MAX))),
        ("W 500", wait(500)),
        ("w500#note", wait(500)),
        ("W 0", wait(0)),
        (" s # note", Command::Status),
    ] {
        let script = folder.script(line).unwrap_or_else(|problems| panic!("{problems}"));
        assert_eq!((script.commands, script.warnings), (vec![command], vec![]), "{line}");
    }
}

#[test]
fn each_error_names_its_line_and_cause() {
    let folder = Folder::new();
    for (line, cause) in [
        ("READ a", "expected a command, but found `READ`"),
        ("// note", "expected a command, but found `//`"),
        ("T", "expected `(` to open the list of reads, but the line ends"),
        (r#"T ("a")"#, "to open the list of writes"),
        ("T()(", "to close the list of writes"),
        (r#"T ("a" # "b") ()"#, "to close the list of reads"),
        ("T (a) ()", "a key in double quotes"),
        ("T ('a') ()", "a key in double quotes"),
        (r#"T ("a) ()"#, "never closed"),
        (r#"T ("a" "b") ()"#, "expected `,` or `)`"),
        (r#"T () (<"a">)"#, "between the key and its value"),
        (r#"T () (<"a",>)"#, "expected a value"),
        (r#"T () (<"a",1)"#, "expected `>`"),
        (r#"T () (<"a",1,000>)"#, "one whole number"),
        (r#"T () ("a",1,000)"#, "a key in double quotes"),
        (r#"T () (<"a",1.5>)"#, "a whole number, not `1.5`"),
        (r#"T () (<"a","b">)"#, "a whole number"),
        (r#"T () (<"a",--1>)"#, "a whole number"),
        (r#"T () (<"a",9223372036854775808>)"#, "out of range"),
        ("T () () ()", "expected the end of the line"),
        ("W", "expected the wait"),
        ("W -5", "the wait `-5` is out of range"),
        ("W 0.5", "a whole number"),
        ("W 5s", "a whole number"),
        ("W 1 000", "expected the end of the line"),
        (&format!("W {}", "9".repeat(50)), "out of range"),
        ("S 10", "expected the end of the line"),
    ] {
        assert_only(&folder.script(format!("S\n\n{line}\nS")).expect_err(line).problems, Some(3), cause);
    }
}

#[test]
fn the_later_write_of_a_key_wins_with_a_warning() {
    let script = Folder::new().script(r#"T () (<"k",20>,<"j",1>,<"k",40>)"#).unwrap();
    assert_eq!(script.commands, [Command::Transact(Transaction::new().write("k", 40).write("j", 1))]);
    assert_only(&script.warnings, Some(1), "`k` is written twice: 40 wins");
}

#[test]
fn a_script_with_no_commands_has_a_warning() {
    for content in ["", "\n", "\u{feff}", "# later\n"] {
        let script = Folder::new().script(content).unwrap();
        assert_eq!(script.commands, []);
        assert_only(&script.warnings, None, "no commands");
    }
}

#[test]
fn a_transaction_may_be_as_large_as_the_store_allows() {
    let folder = Folder::new();
    let writing = |count| (0..count).fold(Transaction::new(), |all, n| all.write(format!("k{n}"), n as i64));
    let largest = Command::Transact(writing(store_limits::TRANSACTION_OPERATIONS));
    assert!(folder.script(largest.to_string()).unwrap().commands == [largest]);

    let long_key = Transaction::new().read("k".repeat(store_limits::KEY_BYTES + 1));
    for (transaction, cause) in [
        (writing(store_limits::TRANSACTION_OPERATIONS + 1), "reads and writes"),
        (long_key, "bytes in a key"),
    ] {
        let problems = folder.script(Command::Transact(transaction).to_string()).unwrap_err();
        assert_only(&problems.problems, Some(1), cause);
    }
}

/// Stands for a user who has typed nothing more yet.
struct NotYetTyped;

impl Read for NotYetTyped {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        panic!("the reader waited for input past the end of the line");
    }
}

#[test]
fn a_stream_yields_a_command_without_waiting_for_more() {
    let lines: [&[u8]; 5] = [b"S\n", b"S\r", b"\xEF\xBB\xBFS\n", b"\xFF\xFES\0\n\0", b"\0S\0\n"];
    for line in lines {
        let mut reader = ScriptReader::new("input", BufReader::new(line.chain(NotYetTyped)));
        assert_eq!(reader.next().unwrap().unwrap().command, Command::Status);
    }
}

#[test]
fn a_stream_goes_on_after_a_bad_line_and_counts_every_line() {
    let mut reader = ScriptReader::new("input", "# note\r\n\r\nW x\r\nT () (\"a\",1,\"a\",2)".as_bytes());
    assert_only(&reader.next().unwrap().unwrap_err().problems, Some(3), "whole number");
    let line = reader.next().unwrap().unwrap();
    assert_eq!(line.number, 4);
    assert_only(&line.warnings, Some(4), "written twice");
    assert!(reader.next().is_none());
}

#[test]
fn a_stream_ends_at_an_endless_line() {
    let mut reader = ScriptReader::new("input", BufReader::new(io::repeat(b'x')));
    let limit = limits::LINE_BYTES.to_string();
    assert_only(&reader.next().unwrap().unwrap_err().problems, Some(1), &limit);
    assert!(reader.next().is_none());
}
