//! Client scripts, from a file or a line at a time from a stream.
//!
//! A [`ProgramLine`] may hold variables. Reading checks every value that a variable can take, so [`Variables`] can always turn
//! the line into a [`Statement`].

mod form;
mod order;
mod program;
mod scope;
mod syntax;
mod transaction;
mod variables;

use std::fmt;
use std::time::Duration;

use dadtkv_core::{Change, Key, Transaction, Value};

pub use self::program::{Program, ProgramLine, ProgramReader};
pub(crate) use self::syntax::Grammar;
pub use self::variables::Variables;
use crate::expectation::Expected;

/// What a line of a script asks for, once its variables have their values.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Statement {
    /// A `T`, `W` or `S` line.
    Command(Command),
    /// `AT`: wait until this slot has begun.
    At(u32),
    /// `BEGIN`: open an interactive transaction.
    Begin,
    /// `DEPOSIT`: add a positive amount to an account.
    Deposit(Key, u64),
    /// `WITHDRAW`: take a positive amount from an account.
    Withdraw(Key, u64),
    /// `BALANCE`: read an account.
    Balance(Key),
    /// `COMMIT`: commit the open transaction.
    Commit,
    /// `ABORT`: abort the open transaction.
    Abort,
    /// `EXPECT`: test the last transaction.
    Expect(Expected),
}

/// A `T`, `W` or `S` line of a script.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// `T`: run a transaction. It is within the store's limits, and gives each key at most one integer.
    Transact(Transaction),
    /// `W`: wait.
    Wait(Duration),
    /// `S`: print the status of every server.
    Status,
}

/// Shows the command as a script spells it, with the control characters of its keys escaped.
impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Command::Transact(transaction) => {
                let reads: Vec<_> = transaction.reads.iter().map(|key| format!("\"{key}\"")).collect();
                let writes: Vec<_> =
                    puts(transaction).map(|(key, value)| format!("<\"{key}\",{value}>")).collect();
                write!(f, "T ({}) ({})", reads.join(","), writes.join(","))
            }
            Command::Wait(duration) => write!(f, "W {}", duration.as_millis()),
            Command::Status => write!(f, "S"),
        }
    }
}

/// The keys that `transaction` gives values to. A script's transaction has no other kind of write.
pub fn puts(transaction: &Transaction) -> impl Iterator<Item = (&Key, &Value)> {
    transaction.writes.iter().filter_map(|(key, change)| match change {
        Change::Put(value) => Some((key, value)),
        Change::Add(_) | Change::Delete => None,
    })
}

/// Whether `text` is the name of a bank's account, which has the form `BRANCH.name`.
pub fn is_account(text: &str) -> bool {
    text.split_once('.').is_some_and(|(branch, name)| !branch.is_empty() && !name.is_empty())
}
