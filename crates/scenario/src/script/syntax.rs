//! The grammar of one line of a script.

use dadtkv_core::Transaction;
use indexmap::IndexMap;

use super::Command;
use crate::cursor::{self, Cursor, Token};
use crate::lines::Line;
use crate::problem::{Findings, Flaw, quoted};

const TRANSACTION_FORM: &str = r#"a transaction reads, then writes: `T ("a","b") (<"c",10>,<"d",-20>)`"#;
const SCRIPT_FORM: &str = "a line of a script starts with T (transaction), W (wait), S (status) or #";

/// The line's command. A blank line has none, and neither has one whose error goes to `findings`.
pub(super) fn parse(line: &Line, findings: &mut Findings) -> Option<Command> {
    let mut cursor = Cursor::new(&line.text);
    cursor.peek()?;
    let start = cursor.clone();
    let (command, form) = match cursor.keyword() {
        Some('T') => (transaction(&mut cursor, line, findings).map(Command::Transact), TRANSACTION_FORM),
        Some('W') => {
            (cursor.duration("the wait", 0).map(Command::Wait), "a wait is in milliseconds: `W 500`")
        }
        Some('S') => (Ok(Command::Status), "in a script, `S` stands alone and prints the status"),
        _ => (Err(start.expected("a command")), SCRIPT_FORM),
    };
    let command = command.and_then(|command| cursor.end().map(|()| command));
    findings.accept(line, command.map_err(|flaw| flaw.help(form)))
}

fn transaction(cursor: &mut Cursor, line: &Line, findings: &mut Findings) -> Result<Transaction, Flaw> {
    let mut transaction = Transaction::new();
    transaction.reads = list(cursor, "reads", |cursor| Ok(key(cursor)?.text.into()))?;

    let mut writes = IndexMap::new();
    for (key, value) in list(cursor, "writes", write)? {
        // A bad value leaves the rest of the line clear, so each one is reported.
        let value = findings.accept(line, value.integer("the value", i64::MIN..=i64::MAX));
        let Some(value) = value else { continue };
        if let Some(earlier) = writes.insert(key.text, value) {
            let cause = format!("the key {} is written twice: {value} wins over {earlier}", quoted(key.text));
            findings.warning(line, key.flaw(cause));
        }
    }
    let transaction = writes.into_iter().fold(transaction, |all, (key, value)| all.write(key, value));

    if let Err(oversize) = transaction.check_size() {
        findings.error(line, cursor::whole(&line.text).flaw(oversize.to_string()));
    }
    Ok(transaction)
}

/// Items between parentheses, with commas between them and perhaps after the last.
fn list<'a, T>(
    cursor: &mut Cursor<'a>,
    name: &str,
    item: impl Fn(&mut Cursor<'a>) -> Result<T, Flaw>,
) -> Result<Vec<T>, Flaw> {
    cursor.expect('(', &format!("to open the list of {name}"))?;
    let mut items = Vec::new();
    while !cursor.eat(')') {
        if cursor.peek().is_none() {
            return Err(cursor.expected(&format!("`)` to close the list of {name}")));
        }
        items.push(item(cursor)?);
        if !cursor.eat(',') && cursor.peek().is_some_and(|next| next != ')') {
            return Err(cursor.expected(&format!("`,` or `)` in the list of {name}")));
        }
    }
    Ok(items)
}

fn key<'a>(cursor: &mut Cursor<'a>) -> Result<Token<'a>, Flaw> {
    cursor.string()?.ok_or_else(|| cursor.expected("a key in double quotes"))
}

/// A key and its value: in angle brackets, in parentheses or bare.
fn write<'a>(cursor: &mut Cursor<'a>) -> Result<(Token<'a>, Token<'a>), Flaw> {
    let brackets = [('<', '>'), ('(', ')')].into_iter().find(|&(opening, _)| cursor.eat(opening));
    let key = key(cursor)?;
    cursor.expect(',', "between the key and its value")?;
    let value = cursor.word("a value", &[',', '>', ')'])?;
    if let Some((_, closing)) = brackets {
        cursor.expect(closing, "after the value, which is one whole number")?;
    }
    Ok((key, value))
}
