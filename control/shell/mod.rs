//! `control shell`: everyday access and transactions, one command a line.
//!
//! A mistake leaves a transaction open. Any other failure ends it, and the shell then refuses all work until
//! `commit` or `abort`. Otherwise the rest of a piped transaction would commit line by line.

mod syntax;

use std::io::{self, IsTerminal};
use std::ops::ControlFlow;
use std::process::ExitCode;

use dadtkv_client::{Change, Client, Error, Expiry, Interactive, Key, Projection, Query, Transaction, Value};
use syntax::{Command, Line};

use crate::access::{self, Access, Answers, Bounds, Entry, Failure, Ttl, ranges};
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
    /// The answer has been printed.
    Answered,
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
                value.map(|value| Done::Entry(Entry::new(key, value)))
            }
            (Command::Write(key, value, ttl), State::Outside) => {
                let transaction = Transaction::new().change(key, value.map_or(Change::Delete, Change::Put));
                access::transact(&self.client, &access::with_ttl(transaction, ttl))
                    .await
                    .map(|_| Done::Outcome("committed"))
            }
            (Command::Write(key, Some(value), ttl), State::Open(transaction)) => {
                pending(put_in(&transaction, key, value, ttl).await)
            }
            (Command::Write(key, None, _), State::Open(transaction)) => {
                pending(transaction.delete(key).await)
            }
            (Command::Add(key, amount, bounds, ttl), State::Outside) => {
                access::add_now(&self.client, key, amount, bounds, ttl, Default::default())
                    .await
                    .map(Done::Entry)
            }
            (Command::Add(key, amount, bounds, ttl), State::Open(transaction)) => {
                add_in(&transaction, key, amount, bounds, ttl).await
            }
            (Command::DeleteRange(range), State::Outside) => {
                ranges::delete(&self.client, range, Default::default(), &mut self.answers)
                    .await?
                    .map(|()| Done::Answered)
            }
            (Command::DeleteRange(range), State::Open(transaction)) => {
                pending(transaction.delete_range(range).await)
            }
            (Command::Watch(range, following), State::Outside) => {
                access::follow(&self.client, range, following, &mut self.answers)
                    .await?
                    .map(|()| Done::Answered)
            }
            (Command::Watch(..), State::Open(_)) => mistake("a watch cannot be part of a transaction"),
            (Command::Scan(query), State::Outside) => {
                ranges::list(&self.client, query, &mut self.answers).await?.map(Done::Listed)
            }
            (Command::Scan(query), State::Open(transaction)) => {
                self.list_in(&transaction, query).await?.map(Done::Listed)
            }
        })
    }

    async fn list_in(
        &mut self,
        transaction: &Interactive,
        query: Query,
    ) -> anyhow::Result<Result<u64, Failure>> {
        let Query { projection, limit, .. } = query;
        if projection == Projection::Count {
            let count = transaction.count(query.range).await.map_err(Failure::with_no_effect);
            return Ok(count.map(|count| count.min(limit.unwrap_or(u64::MAX))));
        }
        let mut scan = match transaction.scan_with(query).await {
            Ok(scan) => scan,
            Err(error) => return Ok(Err(Failure::with_no_effect(error))),
        };
        let entry = |(key, value)| Entry::new(key, Some(value));
        self.answers.entries(async || Ok(scan.next().await?.map(entry)), projection).await
    }
}

fn pending(written: Result<(), Error>) -> Result<Done, Failure> {
    written.map(|()| Done::Outcome("pending")).map_err(Failure::with_no_effect)
}

async fn put_in(transaction: &Interactive, key: Key, value: Value, ttl: Option<Ttl>) -> Result<(), Error> {
    match ttl {
        Some(Ttl(ttl)) => transaction.put_expiring(key, value, Expiry::After(ttl)).await,
        None => transaction.put(key, value).await,
    }
}

async fn add_in(
    transaction: &Interactive,
    key: Key,
    amount: i64,
    bounds: Bounds,
    ttl: Option<Ttl>,
) -> Result<Done, Failure> {
    let before = transaction.get(&key).await.map_err(Failure::with_no_effect)?;
    let value = bounds.sum(&key, before.as_ref(), amount)?;
    put_in(transaction, key.clone(), value.clone(), ttl).await.map_err(Failure::with_no_effect)?;
    Ok(Done::Entry(Entry::new(key, Some(value))))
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
            Ok(Done::Answered) => {}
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
