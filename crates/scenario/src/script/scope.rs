//! The variables that a script has declared so far, and the operands that may name them.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use dadtkv_core::Key;

use super::form::{Domain, Operand, Variable};
use super::is_account;
use crate::cursor::{Cursor, Token};
use crate::expectation::key_of;
use crate::limits;
use crate::problem::{Flaw, quoted};

/// What the uses of a variable need to know of its `LET`.
struct Declaration {
    variable: Variable,
    line: usize,
    /// The least and the greatest value, or else a value that is no number.
    numbers: Result<(i64, i64), String>,
    /// A value that is no account.
    stray: Option<String>,
}

#[derive(Default)]
pub(super) struct Scope {
    /// A variable has `None` if its `LET` is refused, and then any use of it is let pass.
    declared: HashMap<String, Option<Declaration>>,
}

/// Takes the name of a variable, without its `$`.
pub(super) fn name<'a>(cursor: &mut Cursor<'a>) -> Result<Token<'a>, Flaw> {
    let before = cursor.clone();
    let name = cursor.take_until(|c| !c.is_ascii_alphanumeric() && c != '_');
    match name.text.len() {
        0 => Err(before.expected("a variable's name, of letters from a to z, digits and `_`")),
        1..=limits::NAME_BYTES => Ok(name),
        _ => Err(name.flaw(format!("the name is longer than the limit of {} bytes", limits::NAME_BYTES))),
    }
}

impl Scope {
    /// Declares a variable, whose `domain` is `None` if its line is refused.
    pub(super) fn declare(
        &mut self,
        name: Token,
        line: usize,
        is_in_loop: bool,
        domain: Option<&Domain>,
    ) -> Result<Variable, Flaw> {
        let variable = Variable { name: name.text.to_ascii_lowercase(), is_in_loop };
        if self.declared.len() == limits::VARIABLES && !self.declared.contains_key(&variable.name) {
            return Err(
                name.flaw(format!("there are more than the limit of {} variables", limits::VARIABLES))
            );
        }
        let declaration = domain.map(|domain| {
            let (numbers, stray) = match domain {
                Domain::Numbers(range) => {
                    (Ok((*range.start(), *range.end())), Some(range.start().to_string()))
                }
                Domain::Choices(choices) => {
                    let widen = |(least, most): (i64, i64), (text, number): &(Key, Option<i64>)| {
                        number.map(|it| (least.min(it), most.max(it))).ok_or_else(|| text.as_str().to_owned())
                    };
                    let stray = choices.iter().map(|(text, _)| text.as_str()).find(|text| !is_account(text));
                    (choices.iter().try_fold((i64::MAX, i64::MIN), widen), stray.map(str::to_owned))
                }
            };
            Declaration { variable: variable.clone(), line, numbers, stray }
        });
        self.declared.insert(variable.name.clone(), declaration);
        Ok(variable)
    }

    /// Takes a variable if a `$` comes next. `misfit` gives a value of it that this place cannot take, and says why.
    fn variable(
        &self,
        cursor: &mut Cursor,
        misfit: impl FnOnce(&Declaration) -> Option<String>,
    ) -> Result<Option<Variable>, Flaw> {
        let mut whole = cursor.clone();
        if !cursor.eat('$') {
            return Ok(None);
        }
        let written = name(cursor)?;
        let word = whole.word("a variable", &[',', '<', '>', '(', ')', '=', '!', '≠', '≤', '≥'])?;
        if word.span().end != written.span().end {
            let flaw = word.flaw(format!("{} is not a variable", quoted(word.text)));
            return Err(flaw.help("a variable such as `$n` stands for a whole key or value"));
        }
        let name = written.text.to_ascii_lowercase();
        match self.declared.get(&name) {
            None => Err(word
                .flaw(format!("no `LET` above this line draws `${name}`"))
                .help(format!("declare it first, as in `LET {name} = 1..20`"))),
            Some(None) => Ok(Some(Variable { name, is_in_loop: false })),
            Some(Some(declaration)) => match misfit(declaration) {
                Some(cause) => Err(word
                    .flaw(format!("`${name}` may be {cause}"))
                    .help(format!("line {} draws `${name}`", declaration.line))),
                None => Ok(Some(declaration.variable.clone())),
            },
        }
    }

    /// Takes a variable that stands for a key, if one comes next.
    pub(super) fn key_variable(&self, cursor: &mut Cursor) -> Result<Option<Variable>, Flaw> {
        self.variable(cursor, |_| None)
    }

    /// Takes a variable that stands for a number in `range`, if one comes next.
    pub(super) fn number_variable(
        &self,
        cursor: &mut Cursor,
        what: &str,
        range: &RangeInclusive<i64>,
    ) -> Result<Option<Variable>, Flaw> {
        self.variable(cursor, |declaration| match &declaration.numbers {
            Err(text) => Some(format!("{}, and {what} must be a whole number", quoted(text))),
            &Ok((least, most)) => [least, most].into_iter().find(|it| !range.contains(it)).map(|number| {
                format!("{number}, and {what} must be from {} to {}", range.start(), range.end())
            }),
        })
    }

    pub(super) fn number(
        &self,
        cursor: &mut Cursor,
        what: &str,
        range: RangeInclusive<i64>,
    ) -> Result<Operand<i64>, Flaw> {
        match self.number_variable(cursor, what, &range)? {
            Some(variable) => Ok(Operand::Drawn(variable)),
            None => cursor.word(what, &[])?.integer(what, range).map(Operand::Fixed),
        }
    }

    pub(super) fn account(&self, cursor: &mut Cursor) -> Result<Operand<Key>, Flaw> {
        let misfit = |it: &Declaration| {
            it.stray.as_ref().map(|text| format!("{}, which is not of the form BRANCH.name", quoted(text)))
        };
        if let Some(variable) = self.variable(cursor, misfit)? {
            return Ok(Operand::Drawn(variable));
        }
        let account = cursor.string_or_word("an account", &[])?;
        match is_account(account.text) {
            true => key_of(account).map(Operand::Fixed),
            false => {
                Err(account
                    .flaw(format!("the account {} is not of the form BRANCH.name", quoted(account.text))))
            }
        }
    }
}
