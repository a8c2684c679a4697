//! What the `E` lines of a configuration and the `EXPECT` lines of a script expect, and the comparisons that both use.

use std::cmp::Ordering;
use std::fmt;
use std::ops::RangeInclusive;

use dadtkv_core::{Key, Transaction};

use crate::cursor::{Cursor, Token};
use crate::problem::Flaw;

/// The signs that can begin a comparison, and so end the word before it.
pub(crate) const OPERATOR_SIGNS: [char; 7] = ['=', '!', '<', '>', '≠', '≤', '≥'];

/// An `E` line. It displays as that line, with the control characters of its keys escaped.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Expectation {
    /// The configuration's path.
    pub file: String,
    /// The line, from 1.
    pub line: usize,
    /// What the line expects.
    pub expected: Expected,
    pub(crate) written: String,
}

impl Expectation {
    /// The line as it is written in its file.
    pub fn written(&self) -> &str {
        &self.written
    }
}

/// What a line expects. An `E` line is about commits or about the store at the end, and an `EXPECT` line is about the
/// script's last transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum Expected {
    /// The number of commits that both began and ended in these slots, of one client or of all.
    #[non_exhaustive]
    Commits { slots: RangeInclusive<u32>, client: Option<String>, comparison: Comparison },
    /// The value of a key.
    #[non_exhaustive]
    Value { key: Key, comparison: Comparison },
    /// The sum of these keys, or with none named, of all that the transaction read.
    #[non_exhaustive]
    Sum { keys: Vec<Key>, comparison: Comparison },
    /// The transaction committed.
    Committed,
    /// The transaction certainly had no effect.
    Aborted,
}

impl fmt::Display for Expectation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.expected {
            Expected::Commits { .. } => write!(f, "E {}", self.expected),
            expected => write!(f, "E end {expected}"),
        }
    }
}

impl fmt::Display for Expected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Expected::Commits { slots, client, comparison } => {
                let client = client.as_ref().map(|name| format!(" {name}")).unwrap_or_default();
                match slots.start() == slots.end() {
                    true => write!(f, "{} commits{client} {comparison}", slots.start()),
                    false => write!(f, "{}-{} commits{client} {comparison}", slots.start(), slots.end()),
                }
            }
            Expected::Value { key, comparison } => write!(f, "\"{key}\" {comparison}"),
            Expected::Sum { keys, comparison } => {
                write!(
                    f,
                    "sum {}{comparison}",
                    String::from_iter(keys.iter().map(|key| format!("\"{key}\" ")))
                )
            }
            Expected::Committed => write!(f, "committed"),
            Expected::Aborted => write!(f, "aborted"),
        }
    }
}

/// A comparison with a number, or with `absent`. It displays as a line spells it, such as `>= 1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Comparison {
    pub(crate) operator: Operator,
    /// `None` is `absent`.
    pub(crate) operand: Option<i64>,
}

impl Comparison {
    /// Whether `found` meets the comparison. `None` is an absent key, which is neither less nor greater than a number.
    pub fn holds(self, found: Option<i128>) -> bool {
        let order = match (found, self.operand) {
            (Some(found), Some(operand)) => Some(found.cmp(&operand.into())),
            (None, None) => Some(Ordering::Equal),
            _ => None,
        };
        match self.operator {
            Operator::Equal => order.is_some_and(Ordering::is_eq),
            Operator::NotEqual => order.is_none_or(Ordering::is_ne),
            Operator::Less => order.is_some_and(Ordering::is_lt),
            Operator::AtMost => order.is_some_and(Ordering::is_le),
            Operator::Greater => order.is_some_and(Ordering::is_gt),
            Operator::AtLeast => order.is_some_and(Ordering::is_ge),
        }
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.operand {
            Some(number) => write!(f, "{} {number}", self.operator),
            None => write!(f, "{} absent", self.operator),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operator {
    Equal,
    NotEqual,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

impl Operator {
    /// An operator's usual spelling comes before its others, and a spelling comes before any that it starts with.
    const SPELLINGS: [(&str, Operator); 9] = [
        ("!=", Operator::NotEqual),
        ("<=", Operator::AtMost),
        (">=", Operator::AtLeast),
        ("=", Operator::Equal),
        ("<", Operator::Less),
        (">", Operator::Greater),
        ("≠", Operator::NotEqual),
        ("≤", Operator::AtMost),
        ("≥", Operator::AtLeast),
    ];

    pub(crate) fn read(cursor: &mut Cursor) -> Result<Operator, Flaw> {
        if cursor.eat_all("==") {
            return Ok(Operator::Equal);
        }
        let before = cursor.clone();
        let found = Self::SPELLINGS.into_iter().find(|(signs, _)| cursor.eat_all(signs));
        let is_whole = cursor.peek().is_none_or(|next| !OPERATOR_SIGNS.contains(&next));
        let operator = found.filter(|_| is_whole).map(|(_, operator)| operator);
        operator.ok_or_else(|| before.expected("one of `=`, `!=`, `<`, `<=`, `>` and `>=`"))
    }

    /// Takes `absent` if it comes next.
    pub(crate) fn eat_absent(self, cursor: &mut Cursor) -> Result<bool, Flaw> {
        let mut before = cursor.clone();
        match (cursor.eat_keyword("absent", &[]), self) {
            (is_absent, Operator::Equal | Operator::NotEqual) | (is_absent @ false, _) => Ok(is_absent),
            (true, _) => Err(before.remainder().flaw("`absent` goes only with `=` and `!=`")),
        }
    }
}

impl fmt::Display for Operator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let usual = Self::SPELLINGS.into_iter().find(|(_, operator)| operator == self);
        f.write_str(usual.expect("every operator has a spelling").0)
    }
}

/// The token as a key, if the store takes one of its size.
pub(crate) fn key_of(token: Token) -> Result<Key, Flaw> {
    let size = Transaction::new().read(token.text).check_size();
    size.map(|()| token.text.into()).map_err(|oversize| token.flaw(oversize.to_string()))
}
