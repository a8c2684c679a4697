//! `control bank`: accounts in interactive transactions, one command a line.
//!
//! In a transaction every command gets one line on standard output. A mistyped one gets `ERROR` and leaves
//! the transaction open. One that is well formed but cannot be done ends it, so that the commands which
//! follow in a pipe cannot commit half a transfer.

use std::fmt;
use std::io::{self, IsTerminal};
use std::ops::ControlFlow;
use std::process::ExitCode;

use dadtkv_client::{Client, Interactive, Key, Transaction, Value};

use crate::accounts::{Accounts, Keys, Refusal};
use crate::console::{self, Session, Source};
use crate::output::{self, Printer};
use crate::spelling::excerpt;
use crate::target::ClientArguments;

const FORMS: [&str; 6] = [
    "BEGIN",
    "DEPOSIT BRANCH.name AMOUNT",
    "WITHDRAW BRANCH.name AMOUNT",
    "BALANCE BRANCH.name",
    "COMMIT",
    "ABORT",
];

#[derive(clap::Args)]
#[command(after_help = format!("Commands, one a line:\n  {}", FORMS.join("\n  ")))]
pub(crate) struct Arguments {
    #[command(flatten)]
    client: ClientArguments,
}

pub(crate) async fn main(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let client = arguments.client.connect(console::options()).await?;
    if io::stdin().is_terminal() {
        output::note(format_args!("Type {}. Ctrl-D ends.", FORMS.join(", ")));
    }
    console::converse(&mut Bank { client, open: None, printer: Printer::new() }, Source::Plain).await?;
    Ok(ExitCode::SUCCESS)
}

enum Command {
    Begin,
    Deposit(Key, u128),
    Withdraw(Key, u128),
    Balance(Key),
    Commit,
    Abort,
}

/// `None` is a blank line.
fn parse(line: &str) -> Result<Option<Command>, String> {
    // One word too many is enough to refuse the line.
    let words: Vec<&str> = line.split_whitespace().take(4).collect();
    let Some((verb, operands)) = words.split_first() else { return Ok(None) };
    Ok(Some(match (verb.to_ascii_uppercase().as_str(), operands) {
        ("BEGIN", []) => Command::Begin,
        ("DEPOSIT", [name, digits]) => Command::Deposit(account(name)?, amount(digits)?),
        ("WITHDRAW", [name, digits]) => Command::Withdraw(account(name)?, amount(digits)?),
        ("BALANCE", [name]) => Command::Balance(account(name)?),
        ("COMMIT", []) => Command::Commit,
        ("ABORT", []) => Command::Abort,
        (known, _) => {
            return Err(match FORMS.iter().find(|form| form.split(' ').next() == Some(known)) {
                Some(form) => format!("the form is {form}"),
                None => format!("{} is not a command; they are {}", excerpt(verb), FORMS.join(", ")),
            });
        }
    }))
}

fn account(text: &str) -> Result<Key, String> {
    if !dadtkv_scenario::is_account(text) {
        return Err(format!("the account {} is not of the form BRANCH.name", excerpt(text)));
    }
    let size = Transaction::new().read(text).check_size();
    size.map(|()| text.into()).map_err(|oversize| format!("the account's name is too long: {oversize}"))
}

fn amount(text: &str) -> Result<u128, String> {
    // Any amount from the greatest on has the same effect, whatever the balance.
    let amount = text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().unwrap_or(u128::MAX));
    let refusal = || format!("the amount {} is not a positive whole number", excerpt(text));
    amount.filter(|amount| *amount > 0).ok_or_else(refusal)
}

enum Reply {
    Ok,
    Balance(Key, i128),
    Mistake(String),
    NotFound,
    Aborted,
    Committed,
    CommitAborted,
    CommitUnknown,
}

impl Reply {
    /// Gives the cause on standard error, since the reply has no room for it.
    fn because(self, cause: impl fmt::Display) -> Self {
        output::note(cause);
        self
    }

    fn ends_transaction(&self) -> bool {
        !matches!(self, Reply::Ok | Reply::Balance(..) | Reply::Mistake(_))
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Reply::Ok => write!(f, "OK"),
            Reply::Balance(account, balance) => write!(f, "{account} = {balance}"),
            Reply::Mistake(cause) => write!(f, "ERROR: {cause}"),
            Reply::NotFound => write!(f, "NOT FOUND, ABORTED"),
            Reply::Aborted => write!(f, "ABORTED"),
            Reply::Committed => write!(f, "COMMIT OK"),
            Reply::CommitAborted => write!(f, "COMMIT ABORTED"),
            Reply::CommitUnknown => write!(f, "COMMIT UNKNOWN"),
        }
    }
}

impl Keys for Interactive {
    async fn get(&mut self, key: &Key) -> Result<Option<Value>, String> {
        Interactive::get(self, key).await.map_err(|error| error.to_string())
    }

    async fn put(&mut self, key: &Key, value: i64) -> Result<(), String> {
        Interactive::put(self, key, value).await.map_err(|error| error.to_string())
    }
}

async fn execute(accounts: &mut Accounts<Interactive>, command: Command) -> Reply {
    let done = match command {
        Command::Begin => return Reply::Mistake("a transaction is already open".to_owned()),
        Command::Deposit(account, amount) => accounts.deposit(&account, amount).await.map(|()| Reply::Ok),
        Command::Withdraw(account, amount) => accounts.withdraw(&account, amount).await.map(|()| Reply::Ok),
        Command::Balance(account) => accounts.balance(&account).await.map(|it| Reply::Balance(account, it)),
        Command::Commit => return commit(accounts).await,
        Command::Abort => return Reply::Aborted,
    };
    done.unwrap_or_else(|refusal| match refusal {
        Refusal::NotFound => Reply::NotFound,
        Refusal::Other(cause) => Reply::Aborted.because(cause),
    })
}

async fn commit(accounts: &Accounts<Interactive>) -> Reply {
    if let Some(cause) = accounts.veto() {
        return Reply::CommitAborted.because(cause);
    }
    match accounts.keys.commit().await {
        Ok(()) => Reply::Committed,
        Err(error) if error.may_have_run() => Reply::CommitUnknown.because(error),
        Err(error) => Reply::CommitAborted.because(error),
    }
}

struct Bank {
    client: Client,
    open: Option<Accounts<Interactive>>,
    printer: Printer,
}

impl Bank {
    async fn reply(&mut self, command: Result<Command, String>) -> Option<Reply> {
        let cause = match (&mut self.open, command) {
            (Some(open), Ok(command)) => return Some(execute(open, command).await),
            (Some(_), Err(cause)) => return Some(Reply::Mistake(cause)),
            (None, Ok(Command::Begin)) => {
                self.open = Some(Accounts::new(self.client.begin()));
                return Some(Reply::Ok);
            }
            (None, Ok(_)) => "no transaction is open; BEGIN opens one".to_owned(),
            (None, Err(cause)) => cause,
        };
        output::note(format_args!("ignored: {cause}"));
        None
    }
}

impl Session for Bank {
    async fn answer(&mut self, line: Result<String, String>) -> anyhow::Result<ControlFlow<()>> {
        if let Some(command) = line.and_then(|line| parse(&line)).transpose()
            && let Some(reply) = self.reply(command).await
        {
            // Whoever sees the reply finds the claims gone.
            if reply.ends_transaction() {
                self.abort().await;
            }
            self.printer.line(reply).await?;
        }
        self.printer.flush().await
    }

    async fn abort(&mut self) -> bool {
        let Some(accounts) = self.open.take() else { return false };
        accounts.keys.abort().await;
        true
    }
}
