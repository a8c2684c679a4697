//! The `E` lines: what a run is expected to commit, and to leave in the store.

use indexmap::IndexSet;

use super::schedule::Reader;
use crate::cursor::{self, Cursor};
use crate::expectation::{Comparison, Expectation, Expected, OPERATOR_SIGNS, Operator, key_of};
use crate::limits;
use crate::lines::Line;
use crate::problem::{Flaw, quoted};

const EXPECTATION_FORM: &str = r#"an expectation is `E 3 commits = 0`, `E 2-4 commits c2 >= 1`, `E end "k" = 7` or `E end sum "a" "b" = 100`"#;

pub(super) fn read(reader: &mut Reader) -> Vec<Expectation> {
    let mut expectations = Vec::new();
    for (count, (line, mut cursor)) in reader.lines_of('E').enumerate().take(limits::EXPECTATIONS + 1) {
        let parsed = match cursor.clone().peek() {
            _ if count == limits::EXPECTATIONS => Err(cursor::whole(&line.text)
                .flaw(format!("there are more than the limit of {} `E` lines", limits::EXPECTATIONS))),
            _ if cursor.eat_keyword("end", &cursor::QUOTES) => final_state(&mut cursor).map(Some),
            Some(next) if !next.is_alphabetic() => commits(reader, line, &mut cursor),
            _ => Err(cursor.expected("a slot or `end`")),
        };
        let parsed = parsed.and_then(|it| cursor.end().map(|()| it)).map_err(|it| it.help(EXPECTATION_FORM));
        if let Some(expected) = reader.findings.accept(line, parsed).flatten() {
            expectations.push(Expectation {
                file: reader.findings.file(),
                line: line.number,
                expected,
                written: line.text.clone(),
            });
        }
    }
    expectations
}

fn is_at_operator(cursor: &mut Cursor) -> bool {
    cursor.peek().is_none_or(|next| OPERATOR_SIGNS.contains(&next))
}

fn number(cursor: &mut Cursor, operator: Operator, what: &str, least: i64) -> Result<Comparison, Flaw> {
    Ok(Comparison { operator, operand: Some(cursor.word(what, &[])?.integer(what, least..=i64::MAX)?) })
}

fn commits(reader: &mut Reader, line: &Line, cursor: &mut Cursor) -> Result<Option<Expected>, Flaw> {
    let slots = cursor.slots()?;
    if !cursor.eat_keyword("commits", &OPERATOR_SIGNS) {
        return Err(cursor.expected("`commits`"));
    }
    let name = (!is_at_operator(cursor)).then(|| cursor.word("a client", &OPERATOR_SIGNS)).transpose()?;
    let operator = Operator::read(cursor)?;
    let comparison = number(cursor, operator, "the number of commits", 0)?;
    let client = match name.map(|name| reader.client(line, name)) {
        Some(None) => return Ok(None),
        client => client.flatten().map(str::to_owned),
    };
    if let Some(last) = reader.slot_count.filter(|last| last < slots.end()) {
        let cause = match last < *slots.start() {
            true => {
                format!("the line lies past the last slot, which is {last}, so it will fail as never tested")
            }
            false => format!("the range goes past the last slot, which is {last}"),
        };
        reader.findings.warning(line, cursor::whole(&line.text).flaw(cause));
    }
    Ok(Some(Expected::Commits { slots, client, comparison }))
}

fn final_state(cursor: &mut Cursor) -> Result<Expected, Flaw> {
    let signs = [&OPERATOR_SIGNS[..], &[',']].concat();
    if !cursor.eat_keyword("sum", &[&signs[..], &cursor::QUOTES].concat()) {
        let key = key_of(cursor.string_or_word("a key or `sum`", &signs)?)?;
        let operator = Operator::read(cursor)?;
        let comparison = match operator.eat_absent(cursor)? {
            true => Comparison { operator, operand: None },
            false => number(cursor, operator, "the value", i64::MIN)?,
        };
        return Ok(Expected::Value { key, comparison });
    }
    let mut keys = IndexSet::new();
    while keys.is_empty() || !is_at_operator(cursor) {
        let key = cursor.string_or_word("a key to add up", &signs)?;
        if !keys.insert(key_of(key)?) {
            return Err(key.flaw(format!("the sum names {} twice", quoted(key.text))));
        }
        cursor.eat(',');
    }
    let operator = Operator::read(cursor)?;
    Ok(Expected::Sum {
        keys: Vec::from_iter(keys),
        comparison: number(cursor, operator, "the sum", i64::MIN)?,
    })
}
