//! The grammar of a script's lines.

use std::time::Duration;

use super::form::{Domain, Form, Operand};
use super::order::Order;
use super::scope::{self, Scope};
use super::{Command, transaction};
use crate::cursor::{self, Cursor, is_blank};
use crate::expectation::{OPERATOR_SIGNS, Operator, key_of};
use crate::limits;
use crate::lines::Line;
use crate::problem::{Findings, Flaw, quoted};

const RELEASED_FORM: &str = "a line of a script starts with T (transaction), W (wait), S (status) or #";
const SCRIPT_FORM: &str = "a line of a script starts with T (transaction), W (wait), S (status), BEGIN, DEPOSIT, \
                           WITHDRAW, BALANCE, COMMIT, ABORT, LET, LOOP, AT, EXPECT or #";

/// Which lines a script may have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Grammar {
    /// The `T`, `W` and `S` lines of release 0.1.0.
    Released,
    Current,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Keyword {
    Transact,
    Wait,
    Status,
    Begin,
    Deposit,
    Withdraw,
    Balance,
    Commit,
    Abort,
    Let,
    Loop,
    At,
    Expect,
}

/// Each keyword, with its spelling and the advice for a line that it starts.
const KEYWORDS: [(Keyword, &str, &str); 13] = [
    (Keyword::Transact, "T", r#"a transaction reads, then writes: `T ("a","b") (<"c",10>,<"d",-20>)`"#),
    (Keyword::Wait, "W", "a wait is in milliseconds: `W 500`"),
    (Keyword::Status, "S", "in a script, `S` stands alone and prints the status"),
    (Keyword::Begin, "BEGIN", "`BEGIN` stands alone"),
    (Keyword::Deposit, "DEPOSIT", "give an account and an amount: `DEPOSIT A.rent 10`"),
    (Keyword::Withdraw, "WITHDRAW", "give an account and an amount: `WITHDRAW A.rent 10`"),
    (Keyword::Balance, "BALANCE", "give an account: `BALANCE A.rent`"),
    (Keyword::Commit, "COMMIT", "`COMMIT` stands alone"),
    (Keyword::Abort, "ABORT", "`ABORT` stands alone"),
    (
        Keyword::Let,
        "LET",
        "draw a number with `LET n = 1..20`, or one of several with `LET from = A.a | B.b`",
    ),
    (Keyword::Loop, "LOOP", "`LOOP` stands alone, and what follows it repeats until the run ends"),
    (Keyword::At, "AT", "give the slot to wait for: `AT 3`"),
    (
        Keyword::Expect,
        "EXPECT",
        r#"an expectation is `EXPECT "a" = 5`, `EXPECT sum = 100`, `EXPECT committed` or `EXPECT aborted`"#,
    ),
];

/// Reads the lines of one script in order.
pub(super) struct Parser {
    grammar: Grammar,
    /// Whether the lines after a refused one are run. If not, a refused line still counts as present, so that one mistake is
    /// reported once.
    skips_refused: bool,
    scope: Scope,
    order: Order,
}

impl Parser {
    pub(super) fn new(grammar: Grammar, skips_refused: bool) -> Self {
        Parser { grammar, skips_refused, scope: Scope::default(), order: Order::default() }
    }

    /// The line's form. A blank line has none, and a line whose error goes to `findings` may have none.
    pub(super) fn parse(&mut self, line: &Line, findings: &mut Findings) -> Option<Form> {
        let mut cursor = Cursor::new(&line.text);
        cursor.peek()?;
        let (start, is_current) = (cursor.clone(), self.grammar == Grammar::Current);
        let word = cursor.take_until(|c| !c.is_alphabetic());
        let known =
            KEYWORDS.into_iter().find(|(_, name, _)| word.is(name) && (is_current || name.len() == 1));
        let Some((keyword, _, advice)) = known else {
            let advice = if is_current { SCRIPT_FORM } else { RELEASED_FORM };
            findings.error(line, start.expected("a command").help(advice));
            return None;
        };
        let errors_before = findings.error_count();
        let form =
            self.order.admit(keyword, word).and_then(|()| self.form(keyword, &mut cursor, line, findings));
        let form = form.and_then(|form| cursor.end().map(|()| form));
        let form = findings.accept(line, form.map_err(|flaw| flaw.help(advice)));
        if findings.error_count() == errors_before || !self.skips_refused {
            self.order.advance(keyword, line.number, form.as_ref());
        }
        form
    }

    /// Reports a transaction that the end of the script leaves open.
    pub(super) fn finish(&mut self, findings: &mut Findings) {
        if let Some(line) = self.order.begun_at.take() {
            findings.error_at(
                line,
                "this `BEGIN` is never closed",
                "`COMMIT` or `ABORT` closes a transaction",
            );
        }
    }

    fn form(
        &mut self,
        keyword: Keyword,
        cursor: &mut Cursor,
        line: &Line,
        findings: &mut Findings,
    ) -> Result<Form, Flaw> {
        let scope = &self.scope;
        let amount = |cursor: &mut Cursor| scope.number(cursor, "the amount", 1..=i64::MAX);
        Ok(match keyword {
            Keyword::Transact => transaction::parse(cursor, scope, line, findings)?,
            Keyword::Wait => match scope.number(cursor, "the wait", 0..=limits::DURATION_MS as i64)? {
                Operand::Fixed(ms) => Form::Command(Command::Wait(Duration::from_millis(ms.unsigned_abs()))),
                Operand::Drawn(variable) => Form::Wait(variable),
            },
            Keyword::Status => Form::Command(Command::Status),
            Keyword::Begin => Form::Begin,
            Keyword::Deposit => Form::Deposit(scope.account(cursor)?, amount(cursor)?),
            Keyword::Withdraw => Form::Withdraw(scope.account(cursor)?, amount(cursor)?),
            Keyword::Balance => Form::Balance(scope.account(cursor)?),
            Keyword::Commit => Form::Commit,
            Keyword::Abort => Form::Abort,
            Keyword::Let => self.declaration(cursor, line)?,
            Keyword::Loop => Form::Loop,
            Keyword::At => Form::At(scope.number(cursor, "the slot", 1..=limits::SLOTS.into())?),
            Keyword::Expect => self.expectation(cursor)?,
        })
    }

    fn declaration(&mut self, cursor: &mut Cursor, line: &Line) -> Result<Form, Flaw> {
        cursor.eat('$');
        let name = scope::name(cursor)?;
        let domain = cursor.expect('=', "after the variable's name").and_then(|()| domain(cursor));
        let domain = domain.and_then(|domain| cursor.end().map(|()| domain));
        let is_in_loop = self.order.loop_at.is_some();
        match domain {
            Ok(domain) => {
                Ok(Form::Let(self.scope.declare(name, line.number, is_in_loop, Some(&domain))?, domain))
            }
            Err(flaw) if self.skips_refused => Err(flaw),
            Err(flaw) => self.scope.declare(name, line.number, is_in_loop, None).and(Err(flaw)),
        }
    }

    fn expectation(&self, cursor: &mut Cursor) -> Result<Form, Flaw> {
        const VALUES: std::ops::RangeInclusive<i64> = i64::MIN..=i64::MAX;
        let place = cursor.clone().remainder();
        if cursor.eat_keyword("committed", &[]) {
            return Ok(Form::ExpectCommitted);
        } else if cursor.eat_keyword("aborted", &[]) {
            return Ok(Form::ExpectAborted);
        } else if cursor.eat_keyword("sum", &OPERATOR_SIGNS) {
            let form =
                Form::ExpectSum(Operator::read(cursor)?, self.scope.number(cursor, "the sum", VALUES)?);
            return self.order.check_read(None, place).map(|()| form);
        }
        let key = match self.scope.key_variable(cursor)? {
            Some(variable) => Operand::Drawn(variable),
            None => {
                let what = "a key, `sum`, `committed` or `aborted`";
                let (before, key) = (cursor.clone(), cursor.string_or_word(what, &OPERATOR_SIGNS)?);
                let is_quoted = before.clone().peek().is_some_and(|next| cursor::QUOTES.contains(&next));
                if !is_quoted && cursor.peek().is_none() {
                    return Err(before.expected(what));
                }
                Operand::Fixed(key_of(key)?)
            }
        };
        let operator = Operator::read(cursor)?;
        let value = (!operator.eat_absent(cursor)?).then(|| self.scope.number(cursor, "the value", VALUES));
        let value = value.transpose()?;
        self.order.check_read(key.fixed(), place)?;
        Ok(Form::ExpectValue(key, operator, value))
    }
}

/// Reads what follows the `=` of a `LET`.
fn domain(cursor: &mut Cursor) -> Result<Domain, Flaw> {
    let mut ahead = cursor.clone();
    let first = ahead.take_until(|c| is_blank(c) || ['.', '|'].contains(&c) || cursor::QUOTES.contains(&c));
    if ahead.eat_all("..") {
        if first.text.is_empty() {
            return Err(cursor.expected("the least number"));
        }
        *cursor = ahead;
        let least = first.integer("the least number", i64::MIN..=i64::MAX)?;
        let last = cursor.word("the greatest number", &[])?;
        return match last.integer("the greatest number", i64::MIN..=i64::MAX)? {
            most if most < least => {
                Err(last.flaw(format!("the range is empty, since {most} is less than {least}")))
            }
            most => Ok(Domain::Numbers(least..=most)),
        };
    }
    let mut choices = Vec::new();
    while choices.is_empty() || cursor.eat('|') {
        let is_quoted = cursor.peek().is_some_and(|next| cursor::QUOTES.contains(&next));
        let choice = cursor.string_or_word("a value or a key to draw", &['|'])?;
        if !is_quoted && choice.text.contains("..") {
            return Err(
                choice.flaw(format!("the range {} cannot be one of several choices", quoted(choice.text)))
            );
        }
        let is_number = |text: &str| !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit());
        if let Some((least, most)) = choice.text.split_once('-')
            && !is_quoted
            && is_number(least)
            && is_number(most)
        {
            let flaw = choice.flaw(format!("{} may be meant as a range or as a key", quoted(choice.text)));
            return Err(
                flaw.help(format!("write a range as `{least}..{most}`, and such a key in double quotes"))
            );
        }
        choices.push((key_of(choice)?, choice.integer("the value", i64::MIN..=i64::MAX).ok()));
    }
    if cursor.peek().is_some() {
        return Err(cursor.expected("`|` or the end of the line"));
    }
    Ok(Domain::Choices(choices))
}
