//! The rules on the order of a script's lines: transactions are opened and closed, and `EXPECT` follows one.

use std::collections::HashSet;

use dadtkv_core::Key;

use super::Command;
use super::form::{Form, Operand};
use super::syntax::Keyword;
use crate::cursor::Token;
use crate::problem::{Flaw, quoted};

/// The keys that a transaction reads.
enum Reads {
    Known(HashSet<Key>),
    /// A variable or a refused line leaves them in doubt.
    Unknown,
    /// The transaction ends with `ABORT`, so its reads are never tested.
    Void,
}

/// What the lines so far allow next.
#[derive(Default)]
pub(super) struct Order {
    /// The line of the `BEGIN` that is not closed yet.
    pub(super) begun_at: Option<usize>,
    pub(super) loop_at: Option<usize>,
    /// The reads of the latest transaction, if there has been one.
    reads: Option<Reads>,
}

impl Order {
    /// Checks that a line which starts with `word` may come next.
    pub(super) fn admit(&self, keyword: Keyword, word: Token) -> Result<(), Flaw> {
        use Keyword::*;
        let name = word.text.to_ascii_uppercase();
        let (cause, help) = match (keyword, self.begun_at, self.loop_at) {
            (Transact | Begin | Loop | Expect, Some(begun_at), _) => (
                format!("`{name}` cannot stand inside the transaction that line {begun_at} opens"),
                "`COMMIT` or `ABORT` closes that transaction",
            ),
            (Deposit | Withdraw | Balance | Commit | Abort, None, _) => {
                (format!("`{name}` stands outside a transaction"), "`BEGIN` opens a transaction")
            }
            (Loop, _, Some(first)) => (format!("line {first} already has a `LOOP`"), "a script has one loop"),
            (Expect, ..) if self.reads.is_none() => (
                "`EXPECT` has no transaction above it".to_owned(),
                "`EXPECT` tests the last `T`, `COMMIT` or `ABORT`",
            ),
            _ => return Ok(()),
        };
        Err(word.flaw(cause).help(help))
    }

    /// Checks that the latest transaction may have read `key`, or with `None`, anything.
    pub(super) fn check_read(&self, key: Option<&Key>, place: Token) -> Result<(), Flaw> {
        let reads = match &self.reads {
            Some(Reads::Known(reads)) => reads,
            Some(Reads::Void) => {
                let flaw = place.flaw("the last transaction ends with `ABORT`");
                return Err(flaw.help("only what a committed transaction has read is tested"));
            }
            Some(Reads::Unknown) | None => return Ok(()),
        };
        let what = match key {
            Some(key) if !reads.contains(key) => format!("does not read {}", quoted(key.as_str())),
            None if reads.is_empty() => "reads nothing".to_owned(),
            _ => return Ok(()),
        };
        let flaw = place.flaw(format!("the last transaction {what}"));
        Err(flaw.help(
            "a transaction reads the first list of its `T` line, or the accounts of its `BALANCE` lines",
        ))
    }

    /// Takes the next line, whose `form` is `None` if it is refused.
    pub(super) fn advance(&mut self, keyword: Keyword, line: usize, form: Option<&Form>) {
        match (keyword, form) {
            (Keyword::Loop, _) => _ = self.loop_at.get_or_insert(line),
            (Keyword::Begin, _) => {
                (self.begun_at, self.reads) = (Some(line), Some(Reads::Known(HashSet::new())))
            }
            (Keyword::Commit, _) => self.begun_at = None,
            (Keyword::Abort, _) => (self.begun_at, self.reads) = (None, Some(Reads::Void)),
            (_, Some(Form::Command(Command::Transact(transaction)))) => {
                self.reads = Some(Reads::Known(transaction.reads.iter().cloned().collect()))
            }
            (_, Some(Form::Transact { reads, .. })) => {
                let known: Option<_> = reads.iter().map(|key| key.fixed().cloned()).collect();
                self.reads = Some(known.map_or(Reads::Unknown, Reads::Known));
            }
            (_, Some(Form::Balance(Operand::Fixed(account)))) => {
                if let Some(Reads::Known(reads)) = &mut self.reads {
                    reads.insert(account.clone());
                }
            }
            (Keyword::Transact | Keyword::Balance, _) => self.reads = Some(Reads::Unknown),
            _ => {}
        }
    }
}
