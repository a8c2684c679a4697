//! A line of a script as it is written, with its variables.

use std::fmt;
use std::ops::RangeInclusive;

use dadtkv_core::Key;

use super::Command;
use crate::expectation::Operator;

/// A variable. One above `LOOP` and one of the same name below it are two, so a line always means the nearest `LET` above it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Variable {
    /// The name, in lower case.
    pub(super) name: String,
    pub(super) is_in_loop: bool,
}

/// A key or a number, or the variable that stands for it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Operand<T> {
    Fixed(T),
    Drawn(Variable),
}

/// What a `LET` draws from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Domain {
    Numbers(RangeInclusive<i64>),
    /// Each choice as a key, and as a number if it is one.
    Choices(Vec<(Key, Option<i64>)>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Form {
    /// A `T`, `W` or `S` line with no variables.
    Command(Command),
    Transact {
        reads: Vec<Operand<Key>>,
        writes: Vec<(Operand<Key>, Operand<i64>)>,
    },
    Wait(Variable),
    At(Operand<i64>),
    Let(Variable, Domain),
    Loop,
    Begin,
    Deposit(Operand<Key>, Operand<i64>),
    Withdraw(Operand<Key>, Operand<i64>),
    Balance(Operand<Key>),
    Commit,
    Abort,
    /// With no number, the comparison is with `absent`.
    ExpectValue(Operand<Key>, Operator, Option<Operand<i64>>),
    ExpectSum(Operator, Operand<i64>),
    ExpectCommitted,
    ExpectAborted,
}

impl<T> Operand<T> {
    pub(super) fn fixed(&self) -> Option<&T> {
        if let Operand::Fixed(fixed) = self { Some(fixed) } else { None }
    }
}

impl Form {
    /// The keys that the line reads or writes and spells out.
    pub(super) fn keys(&self) -> Vec<&Key> {
        match self {
            Form::Command(Command::Transact(transaction)) => transaction.keys().collect(),
            Form::Transact { reads, writes } => {
                reads.iter().chain(writes.iter().map(|(key, _)| key)).filter_map(Operand::fixed).collect()
            }
            Form::Deposit(key, _) | Form::Withdraw(key, _) | Form::Balance(key) => {
                Vec::from_iter(key.fixed())
            }
            _ => Vec::new(),
        }
    }
}

impl fmt::Display for Operand<Key> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Operand::Fixed(key) => write!(f, "\"{key}\""),
            Operand::Drawn(variable) => write!(f, "${}", variable.name),
        }
    }
}

impl fmt::Display for Operand<i64> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Operand::Fixed(number) => write!(f, "{number}"),
            Operand::Drawn(variable) => write!(f, "${}", variable.name),
        }
    }
}

impl fmt::Display for Form {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Form::Command(command) => command.fmt(f),
            Form::Transact { reads, writes } => {
                let reads = Vec::from_iter(reads.iter().map(ToString::to_string));
                let writes = Vec::from_iter(writes.iter().map(|(key, value)| format!("<{key},{value}>")));
                write!(f, "T ({}) ({})", reads.join(","), writes.join(","))
            }
            Form::Wait(variable) => write!(f, "W ${}", variable.name),
            Form::At(slot) => write!(f, "AT {slot}"),
            Form::Let(variable, Domain::Numbers(range)) => {
                write!(f, "LET {} = {}..{}", variable.name, range.start(), range.end())
            }
            Form::Let(variable, Domain::Choices(choices)) => {
                let choices = Vec::from_iter(choices.iter().map(|(text, _)| format!("\"{text}\"")));
                write!(f, "LET {} = {}", variable.name, choices.join(" | "))
            }
            Form::Loop => write!(f, "LOOP"),
            Form::Begin => write!(f, "BEGIN"),
            Form::Deposit(account, amount) => write!(f, "DEPOSIT {account} {amount}"),
            Form::Withdraw(account, amount) => write!(f, "WITHDRAW {account} {amount}"),
            Form::Balance(account) => write!(f, "BALANCE {account}"),
            Form::Commit => write!(f, "COMMIT"),
            Form::Abort => write!(f, "ABORT"),
            Form::ExpectValue(key, operator, Some(value)) => write!(f, "EXPECT {key} {operator} {value}"),
            Form::ExpectValue(key, operator, None) => write!(f, "EXPECT {key} {operator} absent"),
            Form::ExpectSum(operator, sum) => write!(f, "EXPECT sum {operator} {sum}"),
            Form::ExpectCommitted => write!(f, "EXPECT committed"),
            Form::ExpectAborted => write!(f, "EXPECT aborted"),
        }
    }
}
