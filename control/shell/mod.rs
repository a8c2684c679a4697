//! `control shell`: everyday access and transactions, one command a line.
//!
//! A mistake leaves a transaction open. Any other failure ends it, and the shell then refuses all work until
//! `commit` or `abort`. Otherwise the rest of a piped transaction would commit line by line.

mod syntax;

use std::io::{self, IsTerminal};
use std::ops::ControlFlow;
use std::process::ExitCode;

use dadtkv_client::{AbortCause, Change, Client, Interactive, Key, KeyRange, Transaction, Value};
use syntax::{Command, Line};

use crate::access::{self, Access, Answers, Entry, Failure};
use crate::console::{self, Session, Source};
use crate::output;

#[derive(clap::Args)]
#[command(after_help = syntax::help())]
pub(crate) struct Arguments {
    #[command(flatten)]
    access: Access,
}

pub(crate) async fn main(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let (client, answers) = arguments.access.open(console::options()).await?;
    let mut shell = Shell { client, answers, state: State::Outside, exit_status: 0 };
    if io::stdin().is_terminal() && io::stdout().is_terminal() {
        output::note("Type help for the commands. Ctrl-D ends.");
        console::converse(&mut shell, Source::Editor).await?;
        return Ok(ExitCode::SUCCESS);
    }
    let was_cut_short = console::converse(&mut shell, Source::Plain).await?;
    Ok(shell.exit_status.max(was_cut_short.into()).into())
}

#[derive(Clone)]
enum State {
    Outside,
    Open(Interactive),
    /// The transaction is over, and its `commit` or `abort` is yet to come.
    Failed,
}

/// What a command that did its work has to say.
enum Done {
    Entry(Entry),
    Outcome(&'static str),
    Listed(u64),
    Help,
}

struct Shell {
    client: Client,
    answers: Answers,
    state: State,
    /// The worst of the commands so far.
    exit_status: u8,
}

impl Shell {
    /// The outer error is that of the output.
    async fn execute(&mut self, command: Command) -> anyhow::Result<Result<Done, Failure>> {
        let mistake = |cause: &str| Err(Failure::Mistake(cause.to_owned()));
        Ok(match (command, self.state.clone()) {
            (Command::Help, _) => Ok(Done::Help),
            (Command::Begin, State::Outside) => {
                self.state = State::Open(self.client.begin());
                Ok(Done::Outcome("begun"))
            }
            (Command::Begin, State::Open(_)) => mistake("a transaction is already open"),
            (Command::Commit | Command::Abort, State::Outside) => mistake("no transaction is open"),
            (Command::Commit, State::Open(transaction)) => {
                let committed = transaction.commit().await;
                self.abort().await;
                committed.map(|()| Done::Outcome("committed")).map_err(Failure::of_commit)
            }
            (Command::Commit, State::Failed) => {
                self.abort().await;
                Err(Failure::Aborted("the transaction had failed before its commit".to_owned()))
            }
            (Command::Abort, _) => {
                self.abort().await;
                Ok(Done::Outcome("aborted"))
            }
            (_, State::Failed) => {
                Err(Failure::Aborted("the transaction has failed; abort ends it".to_owned()))
            }
            (Command::Get(key), State::Outside) => access::read(&self.client, key).await.map(Done::Entry),
            (Command::Get(key), State::Open(transaction)) => {
                let value = transaction.get(&key).await.map_err(Failure::with_no_effect);
                value.map(|value| Done::Entry(Entry { key, value, version: None }))
            }
            (Command::Change(key, change), State::Outside) => change_now(&self.client, key, change).await,
            (Command::Change(key, change), State::Open(transaction)) => {
                change_in(&transaction, key, change).await
            }
            (Command::Scan(range, limit), State::Outside) => {
                access::list(&self.client, range, limit, &mut self.answers).await?.map(Done::Listed)
            }
            (Command::Scan(range, limit), State::Open(transaction)) => {
                self.list_in(&transaction, range, limit).await?.map(Done::Listed)
            }
        })
    }

    async fn list_in(
        &mut self,
        transaction: &Interactive,
        range: KeyRange,
        limit: Option<u64>,
    ) -> anyhow::Result<Result<u64, Failure>> {
        let mut scan = match transaction.scan(range).await {
            Ok(scan) => scan,
            Err(error) => return Ok(Err(Failure::with_no_effect(error))),
        };
        let entry = |(key, value)| Entry { key, value: Some(value), version: None };
        self.answers.entries(async || Ok(scan.next().await?.map(entry)), limit).await
    }
}

fn sum(key: &Key, before: Option<&Value>, amount: i64) -> Result<Value, AbortCause> {
    let before =
        before.map_or(Some(0), Value::as_integer).ok_or_else(|| AbortCause::NotAnInteger(key.clone()))?;
    before.checked_add(amount).map(Value::from).ok_or_else(|| AbortCause::Overflow(key.clone()))
}

async fn change_now(client: &Client, key: Key, change: Change) -> Result<Done, Failure> {
    let Change::Add(amount) = change else {
        access::transact(client, &Transaction::new().change(key, change)).await?;
        return Ok(Done::Outcome("committed"));
    };
    let (mut reads, version) =
        access::transact(client, &Transaction::new().read(&key).add(&key, amount)).await?;
    let value = sum(&key, reads.pop().flatten().map(|item| item.value).as_ref(), amount)?;
    Ok(Done::Entry(Entry { key, value: Some(value), version }))
}

async fn change_in(transaction: &Interactive, key: Key, change: Change) -> Result<Done, Failure> {
    let written = match change {
        Change::Put(value) => transaction.put(key, value).await,
        Change::Delete => transaction.delete(key).await,
        Change::Add(amount) => {
            let before = transaction.get(&key).await.map_err(Failure::with_no_effect)?;
            let value = sum(&key, before.as_ref(), amount)?;
            transaction.put(&key, value.clone()).await.map_err(Failure::with_no_effect)?;
            return Ok(Done::Entry(Entry { key, value: Some(value), version: None }));
        }
    };
    written.map(|()| Done::Outcome("pending")).map_err(Failure::with_no_effect)
}

impl Session for Shell {
    fn prompt(&self) -> &'static str {
        match self.state {
            State::Outside => "dadtkv> ",
            State::Open(_) => "dadtkv (open)> ",
            State::Failed => "dadtkv (failed)> ",
        }
    }

    async fn answer(&mut self, line: Result<String, String>) -> anyhow::Result<ControlFlow<()>> {
        let result = match line.and_then(|line| syntax::parse(&line)) {
            Ok(Line::Blank) => return Ok(ControlFlow::Continue(())),
            Ok(Line::Exit) => return Ok(ControlFlow::Break(())),
            Ok(Line::Command(command)) => self.execute(command).await?,
            Err(cause) => Err(Failure::Mistake(cause)),
        };
        match result {
            Ok(Done::Entry(entry)) => self.answers.entry(&entry).await?,
            Ok(Done::Outcome(word)) => self.answers.outcome(word, None).await?,
            Ok(Done::Listed(count)) => self.answers.count(count).await?,
            Ok(Done::Help) => self.answers.help(&syntax::help()).await?,
            Err(failure) => {
                if !matches!(failure, Failure::Mistake(_)) && self.abort().await {
                    self.state = State::Failed;
                }
                self.exit_status = self.exit_status.max(failure.exit_status());
                self.answers.failure(&failure).await?;
            }
        }
        self.answers.flush().await
    }

    async fn abort(&mut self) -> bool {
        let state = std::mem::replace(&mut self.state, State::Outside);
        if let State::Open(transaction) = &state {
            transaction.abort().await;
        }
        !matches!(state, State::Outside)
    }
}
