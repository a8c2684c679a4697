//! `control client`: runs a script against a cluster.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use dadtkv_client::{Client, Item, Options, Outcome, Transaction};
use dadtkv_history::{Ending, JsonValue, Record, now_ns};
use dadtkv_report::Fact;
use dadtkv_scenario::{Command, Script, ScriptReader, puts};
use serde_json::{Map, Value as Json, json};
use tokio::sync::mpsc;

use crate::supervision::{self, Notice, Order, child};
use crate::target::{ClientArguments, Contact};
use crate::{BAD_INPUT, logging, output, status};

/// How many keys of each server a script's `S` shows.
const STATUS_LIMIT: u64 = 20;
/// How long a supervised client that is told to stop lets its last transaction go on.
const GRACE: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The script, or - to read standard input and answer each line as it comes
    script: PathBuf,
    #[command(flatten)]
    client: ClientArguments,
    /// Run the script once, and not in a loop
    #[arg(long)]
    once: bool,
    /// Print one line of JSON for each transaction
    #[arg(long)]
    json: bool,
    /// Make waits this many times shorter
    #[arg(long, value_name = "N", default_value_t = 1.0, value_parser = parse_speed)]
    speed: f64,
    /// The client's name in the history of the run that started it.
    #[arg(long = supervision::FLAG, hide = true, require_equals = true)]
    supervised: Option<String>,
}

pub(crate) fn parse_speed(text: &str) -> Result<f64, String> {
    let speed = text.parse().ok().filter(|speed| (0.001..=1e6).contains(speed));
    speed.ok_or_else(|| "it must be a number from 0.001 to 1000000".to_owned())
}

pub(crate) async fn main(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let script = (arguments.script != Path::new("-")).then(|| Script::load(&arguments.script)).transpose()?;
    let contacts = arguments.client.target.contacts()?;
    let mut options = Options::default();
    if arguments.supervised.is_some() {
        options.on_trouble = Some(|id, tm, trouble| {
            child::record(Fact::Retry { id, tm: tm.into(), trouble: trouble.to_string() })
        });
    }
    let client = arguments.client.connect_to(&contacts, options).await?;
    let mut player = Player { client, contacts, arguments, has_failed: false, is_heard: true };
    match script {
        Some(script) if player.arguments.supervised.is_some() => player.play_supervised(&script).await,
        Some(script) => {
            script.warnings.iter().for_each(|warning| output::note(format_args!("warning: {warning}")));
            player.play(&script, std::future::pending()).await?;
            Ok(player.exit_code())
        }
        None => player.play_standard_input().await,
    }
}

struct Player {
    client: Client,
    contacts: Vec<Contact>,
    arguments: Arguments,
    /// Whether any transaction did not commit.
    has_failed: bool,
    /// Whether anyone still reads the output.
    is_heard: bool,
}

impl Player {
    fn exit_code(&self) -> ExitCode {
        if self.has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS }
    }

    /// Plays the script until it is done, or `stop` comes. A call that is cut off has no end in the history,
    /// which makes it unknown.
    async fn play(&mut self, script: &Script, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
        let passes = if self.arguments.once { script.commands.len() } else { usize::MAX };
        tokio::pin!(stop);
        for command in script.commands.iter().cycle().take(passes) {
            {
                let step = self.step(command);
                tokio::pin!(step);
                tokio::select! {
                    biased;
                    done = &mut step => done?,
                    () = &mut stop => {
                        let grace = if matches!(command, Command::Transact(_)) { GRACE } else { Duration::ZERO };
                        return tokio::time::timeout(grace, step).await.unwrap_or(Ok(()));
                    }
                }
            }
            if !self.is_heard {
                break;
            }
        }
        Ok(())
    }

    async fn play_supervised(&mut self, script: &Script) -> anyhow::Result<ExitCode> {
        logging::start(logging::Format::Text);
        let mut orders = child::orders()?;
        child::tell(&Notice::Ready);
        if let Some(Order::Go) = orders.recv().await {
            self.play(script, async { drop(orders.recv().await) }).await?;
        }
        Ok(ExitCode::SUCCESS)
    }

    /// A bad line is reported and skipped, so that a typing mistake does not end the session.
    async fn play_standard_input(&mut self) -> anyhow::Result<ExitCode> {
        let (sender, mut lines) = mpsc::channel(1);
        std::thread::spawn(move || {
            ScriptReader::new("standard input", std::io::stdin().lock())
                .try_for_each(|line| sender.blocking_send(line).ok())
        });
        let mut has_bad_line = false;
        while self.is_heard
            && let Some(line) = lines.recv().await
        {
            match line {
                Ok(line) => {
                    line.warnings.iter().for_each(|warning| output::note(format_args!("warning: {warning}")));
                    self.step(&line.command).await?;
                }
                Err(problems) => {
                    output::note(problems);
                    has_bad_line = true;
                }
            }
        }
        Ok(if has_bad_line { ExitCode::from(BAD_INPUT) } else { self.exit_code() })
    }

    async fn step(&mut self, command: &Command) -> anyhow::Result<()> {
        match command {
            Command::Transact(transaction) => self.transact(transaction).await?,
            Command::Wait(wait) => {
                let wait = Duration::try_from_secs_f64(wait.as_secs_f64() / self.arguments.speed);
                // Even a wait of nothing must let an order to stop through.
                tokio::task::yield_now().await;
                tokio::time::sleep(wait.unwrap_or(Duration::MAX)).await;
            }
            Command::Status => {
                let table = status::table(&status::survey(&self.contacts, STATUS_LIMIT).await);
                match (&self.arguments.supervised, self.arguments.json) {
                    (Some(_), _) => child::tell(&Notice::Status(table)),
                    (None, true) => output::note(table),
                    (None, false) => self.is_heard = output::print(table)?,
                }
            }
        }
        Ok(())
    }

    async fn transact(&mut self, transaction: &Transaction) -> anyhow::Result<()> {
        let id = self.client.new_id();
        if let Some(name) = &self.arguments.supervised {
            let (client, transaction) = (name.as_str().into(), transaction.clone());
            child::tell(&Notice::Record(Record::Call { client, id, at_ns: now_ns(), transaction }));
        }
        let (ending, cause) = ending_of(self.client.transact_as(id, transaction).await);
        let at_ns = now_ns();
        self.has_failed |= cause.is_some();
        if self.arguments.supervised.is_some() {
            if let Some(cause) = cause {
                tracing::warn!(%id, ?ending, cause);
                child::record(Fact::Failed { id, cause });
            }
            child::tell(&Notice::Record(Record::End { id, at_ns, ending }));
            return Ok(());
        }
        self.is_heard = match (self.arguments.json, &cause) {
            (true, _) => output::print(output::json(&to_json(transaction, &ending, cause.as_deref()))?)?,
            (false, _) => output::print(describe(transaction, &ending, usize::MAX))?,
        };
        cause.inspect(|cause| output::note(cause));
        Ok(())
    }
}

/// What a call's result means for the history, and why it is not a commit.
pub(crate) fn ending_of(result: Result<Outcome, dadtkv_client::Error>) -> (Ending, Option<String>) {
    match result {
        Ok(Outcome::Aborted { cause, as_of }) => {
            let text = cause.to_string();
            (Ending::Aborted(Some((cause, as_of))), Some(text))
        }
        Ok(committed) => (committed.into(), None),
        Err(error) if error.may_have_run() => (Ending::Unknown, Some(error.to_string())),
        Err(error) => (Ending::Aborted(None), Some(error.to_string())),
    }
}

fn outcome_word(ending: &Ending) -> &'static str {
    match ending {
        Ending::Committed { .. } => "committed",
        Ending::Aborted(_) => "aborted",
        Ending::Unknown => "unknown",
    }
}

fn reads_of(ending: &Ending) -> &[Option<Item>] {
    match ending {
        Ending::Committed { reads, .. } => reads,
        Ending::Aborted(_) | Ending::Unknown => &[],
    }
}

fn to_json(transaction: &Transaction, ending: &Ending, cause: Option<&str>) -> Json {
    let value = |item: &Option<Item>| json!(item.as_ref().map(|item| JsonValue(item.value.clone())));
    let reads = transaction.reads.iter().zip(reads_of(ending));
    let reads: Map<String, Json> = reads.map(|(key, item)| (key.as_str().to_owned(), value(item))).collect();
    let mut line = json!({"outcome": outcome_word(ending), "reads": reads});
    if let Some(cause) = cause {
        line["cause"] = cause.into();
    }
    line
}

/// A transaction's ending in words, with at most `limit` of its reads and of its writes.
pub(crate) fn describe(transaction: &Transaction, ending: &Ending, limit: usize) -> String {
    let Transaction { reads, writes, .. } = transaction;
    let mut parts = Vec::new();
    if !reads_of(ending).is_empty() {
        let read = |(key, item): (_, &Option<Item>)| match item {
            Some(item) => format!("{key} = {}", item.value.brief()),
            None => format!("{key} absent"),
        };
        let shown = reads.iter().zip(reads_of(ending)).take(limit).map(read);
        parts.push(format!("read {}", output::list(shown, reads.len() as u64)));
    }
    if !writes.is_empty() {
        let verb = if matches!(ending, Ending::Committed { .. }) { "wrote" } else { "meant to write" };
        let shown = puts(transaction).take(limit).map(|(key, value)| format!("{key} = {}", value.brief()));
        parts.push(format!("{verb} {}", output::list(shown, writes.len() as u64)));
    }
    match parts.is_empty() {
        true => outcome_word(ending).to_owned(),
        false => format!("{}: {}", outcome_word(ending), parts.join("; ")),
    }
}
