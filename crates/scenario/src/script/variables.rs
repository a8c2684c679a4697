//! The values that a client has drawn.

use std::collections::HashMap;
use std::time::Duration;

use dadtkv_core::{Key, Transaction};
use indexmap::IndexMap;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::form::{Domain, Form, Operand, Variable};
use super::{Command, ProgramLine, Statement};
use crate::expectation::{Comparison, Expected};

/// The variables of one client. One seed and one script always give the same draws, whatever the transactions do.
#[derive(Clone, Debug)]
pub struct Variables {
    rng: Xoshiro256PlusPlus,
    /// Each value as a key, and as a number if it is one.
    drawn: HashMap<Variable, (Key, Option<i64>)>,
}

impl Variables {
    /// Variables of which none is drawn yet.
    pub fn new(seed: u64) -> Self {
        Variables { rng: Xoshiro256PlusPlus::seed_from_u64(seed), drawn: HashMap::new() }
    }

    /// What `line` asks for. `LOOP` asks for nothing, and `LET` only draws.
    ///
    /// # Panics
    ///
    /// Panics if the line names a variable whose `LET` has not been evaluated.
    pub fn evaluate(&mut self, line: &ProgramLine) -> Option<Statement> {
        let comparison = |this: &Self, operator, operand: Option<&Operand<i64>>| Comparison {
            operator,
            operand: operand.map(|it| this.number(it)),
        };
        Some(match &line.form {
            Form::Loop => return None,
            Form::Let(variable, domain) => {
                let value = self.draw(domain);
                self.drawn.insert(variable.clone(), value);
                return None;
            }
            Form::Command(command) => Statement::Command(command.clone()),
            Form::Transact { reads, writes } => {
                let reading =
                    reads.iter().map(|key| self.key(key)).fold(Transaction::new(), Transaction::read);
                // Two variables may have drawn one key, and then the later write wins.
                let writes = IndexMap::<_, _>::from_iter(
                    writes.iter().map(|(key, it)| (self.key(key), self.number(it))),
                );
                let transaction = writes.into_iter().fold(reading, |all, (key, value)| all.write(key, value));
                Statement::Command(Command::Transact(transaction))
            }
            Form::Wait(variable) => Statement::Command(Command::Wait(Duration::from_millis(
                self.number_of(variable).unsigned_abs(),
            ))),
            Form::At(slot) => Statement::At(self.number(slot) as u32),
            Form::Begin => Statement::Begin,
            Form::Deposit(key, amount) => {
                Statement::Deposit(self.key(key), self.number(amount).unsigned_abs())
            }
            Form::Withdraw(key, amount) => {
                Statement::Withdraw(self.key(key), self.number(amount).unsigned_abs())
            }
            Form::Balance(key) => Statement::Balance(self.key(key)),
            Form::Commit => Statement::Commit,
            Form::Abort => Statement::Abort,
            Form::ExpectValue(key, operator, value) => Statement::Expect(Expected::Value {
                key: self.key(key),
                comparison: comparison(self, *operator, value.as_ref()),
            }),
            Form::ExpectSum(operator, sum) => Statement::Expect(Expected::Sum {
                keys: Vec::new(),
                comparison: comparison(self, *operator, Some(sum)),
            }),
            Form::ExpectCommitted => Statement::Expect(Expected::Committed),
            Form::ExpectAborted => Statement::Expect(Expected::Aborted),
        })
    }

    fn draw(&mut self, domain: &Domain) -> (Key, Option<i64>) {
        match domain {
            Domain::Numbers(range) => {
                let number = self.rng.random_range(range.clone());
                (number.to_string().into(), Some(number))
            }
            Domain::Choices(choices) => choices.choose(&mut self.rng).expect("a `LET` has a choice").clone(),
        }
    }

    fn key(&self, operand: &Operand<Key>) -> Key {
        match operand {
            Operand::Fixed(key) => key.clone(),
            Operand::Drawn(variable) => self.drawn[variable].0.clone(),
        }
    }

    fn number(&self, operand: &Operand<i64>) -> i64 {
        match operand {
            Operand::Fixed(number) => *number,
            Operand::Drawn(variable) => self.number_of(variable),
        }
    }

    fn number_of(&self, variable: &Variable) -> i64 {
        self.drawn[variable].1.expect("a variable that may be no number is refused in a number's place")
    }
}
