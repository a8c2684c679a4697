//! The grammar of a `T` line.

use dadtkv_core::{Key, Transaction};
use indexmap::IndexMap;

use super::Command;
use super::form::{Form, Operand};
use super::scope::Scope;
use crate::cursor::{self, Cursor, Token};
use crate::lines::Line;
use crate::problem::{Findings, Flaw, quoted};

/// Reads a line from just after its `T`.
pub(super) fn parse(
    cursor: &mut Cursor,
    scope: &Scope,
    line: &Line,
    findings: &mut Findings,
) -> Result<Form, Flaw> {
    let reads = list(cursor, "reads", |cursor| Ok(key(cursor, scope)?.0))?;
    let mut writes = IndexMap::new();
    for Write { key, place, value } in list(cursor, "writes", |cursor| write(cursor, scope))? {
        // A bad value leaves the rest of the line clear, so each one is reported.
        let Some(value) = findings.accept(line, value) else { continue };
        if let Some(earlier) = writes.insert(key, value.clone()) {
            let cause =
                format!("the key {} is written twice: {value} wins over {earlier}", quoted(place.text));
            findings.warning(line, place.flaw(cause));
        }
    }

    // The keys that variables stand for were checked at their `LET`.
    let text = |key: &Operand<Key>| key.fixed().cloned().unwrap_or_else(|| "".into());
    let transaction = reads.iter().map(text).fold(Transaction::new(), Transaction::read);
    let transaction = writes
        .iter()
        .fold(transaction, |all, (key, value)| all.write(text(key), *value.fixed().unwrap_or(&0)));
    if let Err(oversize) = transaction.check_size() {
        findings.error(line, cursor::whole(&line.text).flaw(oversize.to_string()));
    }
    let is_fixed = reads.iter().chain(writes.keys()).all(|key| key.fixed().is_some())
        && writes.values().all(|value| value.fixed().is_some());
    Ok(match is_fixed {
        true => Form::Command(Command::Transact(transaction)),
        false => Form::Transact { reads, writes: Vec::from_iter(writes) },
    })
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

/// A key, and its place in the line.
fn key<'a>(cursor: &mut Cursor<'a>, scope: &Scope) -> Result<(Operand<Key>, Token<'a>), Flaw> {
    let mut before = cursor.clone();
    if let Some(variable) = scope.key_variable(cursor)? {
        return Ok((Operand::Drawn(variable), before.word("a variable", &[',', ')'])?));
    }
    let key = cursor.string()?.ok_or_else(|| cursor.expected("a key in double quotes"))?;
    Ok((Operand::Fixed(key.text.into()), key))
}

struct Write<'a> {
    key: Operand<Key>,
    place: Token<'a>,
    value: Result<Operand<i64>, Flaw>,
}

/// A key and its value: in angle brackets, in parentheses or bare.
fn write<'a>(cursor: &mut Cursor<'a>, scope: &Scope) -> Result<Write<'a>, Flaw> {
    const VALUES: std::ops::RangeInclusive<i64> = i64::MIN..=i64::MAX;
    let brackets = [('<', '>'), ('(', ')')].into_iter().find(|&(opening, _)| cursor.eat(opening));
    let (key, place) = key(cursor, scope)?;
    cursor.expect(',', "between the key and its value")?;
    let value = match scope.number_variable(cursor, "the value", &VALUES)? {
        Some(variable) => Ok(Operand::Drawn(variable)),
        None => cursor.word("a value", &[',', '>', ')'])?.integer("the value", VALUES).map(Operand::Fixed),
    };
    if let Some((_, closing)) = brackets {
        cursor.expect(closing, "after the value, which is one whole number")?;
    }
    Ok(Write { key, place, value })
}
