//! `control get`, `put`, `add`, `delete` and `scan`, which are one transaction each, and `control watch`.

mod answers;
mod operands;
pub(crate) mod ranges;
mod ttl;
mod watch;

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

pub(crate) use answers::{Answers, Entry, Failure};
use clap::ArgGroup;
use dadtkv_client::{
    AbortCause, Client, Expiry, IdempotencyKey, Item, Key, Options, Outcome, Response, Transaction, Value,
    Version,
};
use operands::{Conditions, Kind};
use ranges::Ends;
pub(crate) use ranges::{Scan, scan};
pub(crate) use ttl::Ttl;
pub(crate) use watch::{Following, Watch, follow, watch};

use crate::target::ClientArguments;
use crate::{BadArguments, output, spelling};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Get {
    /// The key. One that looks like an option goes after --
    key: String,
    /// Write just the value's bytes, with no quotes, escapes or newline
    #[arg(long, conflicts_with = "json")]
    raw: bool,
    #[command(flatten)]
    access: Access,
}

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Put {
    /// The key. One that looks like an option goes after --
    key: String,
    /// An integer if it is digits, with or without a minus, and otherwise bytes. - reads standard input
    #[arg(required_unless_present = "file")]
    value: Option<OsString>,
    /// Take the value from this file. It is bytes, unless --integer is given
    #[arg(long, conflicts_with = "value")]
    file: Option<PathBuf>,
    /// Have the key expire after this time, such as 500ms, 10s or 7d. Without it, the key stays for good
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    ttl: Option<Ttl>,
    #[command(flatten)]
    kind: Kind,
    #[command(flatten)]
    conditions: Conditions,
    #[command(flatten)]
    once: Idempotency,
    #[command(flatten)]
    access: Access,
}

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Add {
    /// The key. One that looks like an option goes after --
    key: String,
    /// What to add. An absent key counts as 0
    #[arg(value_name = "N")]
    amount: i64,
    #[command(flatten)]
    bounds: Bounds,
    /// Have the key expire after this time, such as 500ms, 10s or 7d. Without it, the key keeps its lifetime
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    ttl: Option<Ttl>,
    #[command(flatten)]
    once: Idempotency,
    #[command(flatten)]
    access: Access,
}

/// The options that make a write safe to repeat.
#[derive(Default, clap::Args)]
pub(crate) struct Idempotency {
    /// Have the write take effect once under this text. A repeat prints the first outcome
    #[arg(long, value_name = "TEXT")]
    idempotency_key: Option<String>,
    /// How long the first outcome is kept [default: 1d]
    #[arg(long, value_name = "TIME", requires = "idempotency_key")]
    idempotency_ttl: Option<Ttl>,
}

impl Idempotency {
    fn of(self, transaction: Transaction) -> Transaction {
        let Some(text) = self.idempotency_key else { return transaction };
        transaction.idempotent(
            self.idempotency_ttl
                .into_iter()
                .fold(text.into(), |key, Ttl(ttl)| IdempotencyKey::kept_for(key, ttl)),
        )
    }
}

/// The bounds of an add. The shell has the same options.
#[derive(Clone, Copy, Default, clap::Args)]
pub(crate) struct Bounds {
    /// Only if the sum is at least this
    #[arg(long, value_name = "N")]
    pub(crate) min: Option<i64>,
    /// Only if the sum is at most this
    #[arg(long, value_name = "N")]
    pub(crate) max: Option<i64>,
}

impl Bounds {
    fn sums(self) -> RangeInclusive<i64> {
        self.min.unwrap_or(i64::MIN)..=self.max.unwrap_or(i64::MAX)
    }

    /// What an add of `amount` leaves in `key`, which held `before`.
    pub(crate) fn sum(self, key: &Key, before: Option<&Value>, amount: i64) -> Result<Value, AbortCause> {
        let before =
            before.map_or(Some(0), Value::as_integer).ok_or_else(|| AbortCause::NotAnInteger(key.clone()))?;
        let sum = before.checked_add(amount).ok_or_else(|| AbortCause::Overflow(key.clone()))?;
        self.sums().contains(&sum).then(|| sum.into()).ok_or_else(|| AbortCause::OutOfBounds(key.clone()))
    }

    /// Refuses bounds that no sum can keep to.
    pub(crate) fn check(self) -> Result<Self, String> {
        if self.sums().is_empty() { Err("--min is greater than --max".to_owned()) } else { Ok(self) }
    }
}

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
#[command(group = ArgGroup::new("range").args(["prefix", "from", "to"]).multiple(true).conflicts_with_all(["key", "Kind", "Conditions"]))]
#[command(
    override_usage = "control delete [OPTIONS] <KEY>\n       control delete [OPTIONS] <--prefix <P>|--from <KEY>|--to <KEY>>"
)]
pub(crate) struct Delete {
    /// The key. One that looks like an option goes after --
    #[arg(required_unless_present = "range")]
    key: Option<String>,
    /// Delete all keys that start with this, at one instant
    #[arg(long, value_name = "P", conflicts_with_all = ["from", "to"])]
    prefix: Option<String>,
    #[command(flatten)]
    ends: Ends,
    #[command(flatten)]
    kind: Kind,
    #[command(flatten)]
    conditions: Conditions,
    #[command(flatten)]
    once: Idempotency,
    #[command(flatten)]
    access: Access,
}

/// The options that these commands and the shell share.
#[derive(clap::Args)]
pub(crate) struct Access {
    /// Print JSON, one object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: ClientArguments,
}

impl Access {
    pub(crate) async fn open(&self, options: Options) -> anyhow::Result<(Client, Answers)> {
        Ok((self.client.connect(options).await?, Answers::new(self.json)))
    }
}

/// Runs a transaction, and returns what it read and the version of its writes.
pub(crate) async fn transact(
    client: &Client,
    transaction: &Transaction,
) -> Result<(Vec<Option<Item>>, Option<Version>), Failure> {
    match execute(client, transaction).await?.outcome {
        Outcome::Committed { reads, version, .. } => Ok((reads, version)),
        Outcome::Aborted { cause, .. } => Err(cause.into()),
    }
}

async fn execute(client: &Client, transaction: &Transaction) -> Result<Response, Failure> {
    let failure = if transaction.is_read_only() { Failure::with_no_effect } else { Failure::of_commit };
    let response = client.execute(transaction).await.map_err(failure)?;
    if response.is_replay() {
        output::note("notice: this is the outcome of an earlier request under the same idempotency key");
    }
    Ok(response)
}

pub(crate) async fn read(client: &Client, key: Key) -> Result<Entry, Failure> {
    let (item, lifetime) = client.get_with_lifetime(&key).await.map_err(Failure::with_no_effect)?.unzip();
    Ok(Entry { lifetime: lifetime.flatten(), ..Entry::stored(key, item) })
}

/// Gives the latest write of `transaction` a time to live, if there is one.
pub(crate) fn with_ttl(transaction: Transaction, ttl: Option<Ttl>) -> Transaction {
    ttl.into_iter().fold(transaction, |transaction, Ttl(ttl)| transaction.expiring(Expiry::After(ttl)))
}

pub(crate) async fn get(Get { key, raw, access }: Get) -> anyhow::Result<ExitCode> {
    let (client, mut answers) = access.open(Options::default()).await?;
    let entry = match read(&client, key.into()).await {
        Ok(entry) => entry,
        Err(failure) => return answers.finish(Err(failure)).await,
    };
    match &entry.value {
        _ if access.json => answers.entry(&entry).await?,
        Some(value) if raw => write_raw(value)?,
        Some(value) => drop(output::print(spelling::value(value))?),
        None => {}
    }
    let success = answers.finish(Ok(())).await?;
    if entry.value.is_none() {
        output::note(format_args!("{} is absent", spelling::key(&entry.key)));
        return Ok(ExitCode::FAILURE);
    }
    if let Some(remark) = entry.lifetime_text().filter(|_| !access.json && !raw) {
        output::note(remark);
    }
    Ok(success)
}

fn write_raw(value: &Value) -> anyhow::Result<()> {
    let bytes = match value {
        Value::Integer(integer) => integer.to_string().into(),
        Value::Bytes(bytes) => bytes.clone(),
    };
    let is_harmless = |text: &str| text.chars().all(|c| !c.is_control() || matches!(c, '\n' | '\t'));
    if io::stdout().is_terminal() && !str::from_utf8(&bytes).is_ok_and(is_harmless) {
        let cause =
            "the value is not plain text, and could upset the terminal; redirect it, or leave --raw out";
        return Err(BadArguments(cause.to_owned()).into());
    }
    output::write(&bytes).map(drop)
}

pub(crate) async fn put(
    Put { key, value, file, ttl, kind, conditions, once, access }: Put,
) -> anyhow::Result<ExitCode> {
    let transaction = conditions.on(&key, kind)?;
    let value = match value.filter(|word| word != "-") {
        Some(word) => kind.of_word(&word)?,
        None => kind.of_file(file.as_deref().unwrap_or(Path::new("-")))?,
    };
    change(&access, &once.of(with_ttl(transaction.write(key, value), ttl))).await
}

pub(crate) async fn add(Add { key, amount, bounds, ttl, once, access }: Add) -> anyhow::Result<ExitCode> {
    let bounds = bounds.check().map_err(BadArguments)?;
    let (client, mut answers) = access.open(Options::default()).await?;
    let added = add_now(&client, key.into(), amount, bounds, ttl, once).await;
    if let Ok(entry) = &added {
        answers.sum(entry).await?;
    }
    answers.finish(added.map(drop)).await
}

/// Adds in one call, and returns the sum. With no bounds and no time to live, that works at every format level.
pub(crate) async fn add_now(
    client: &Client,
    key: Key,
    amount: i64,
    bounds: Bounds,
    ttl: Option<Ttl>,
    once: Idempotency,
) -> Result<Entry, Failure> {
    let transaction = match bounds.min.or(bounds.max) {
        Some(_) => Transaction::new().read(&key).add_within(&key, amount, bounds.sums()),
        None => Transaction::new().read(&key).add(&key, amount),
    };
    let (mut reads, version) = transact(client, &once.of(with_ttl(transaction, ttl))).await?;
    let value = bounds.sum(&key, reads.pop().flatten().map(|item| item.value).as_ref(), amount)?;
    Ok(Entry { version, ..Entry::new(key, Some(value)) })
}

pub(crate) async fn delete(
    Delete { key, prefix, ends, kind, conditions, once, access }: Delete,
) -> anyhow::Result<ExitCode> {
    if let Some(key) = key {
        return change(&access, &once.of(conditions.on(&key, kind)?.delete(key))).await;
    }
    let (client, mut answers) = access.open(Options::default()).await?;
    let deleted = ranges::delete(&client, ends.or_prefix(prefix), once, &mut answers).await?;
    answers.finish(deleted).await
}

async fn change(access: &Access, transaction: &Transaction) -> anyhow::Result<ExitCode> {
    let (client, mut answers) = access.open(Options::default()).await?;
    let result = transact(&client, transaction).await;
    if let Ok((_, version)) = result {
        answers.outcome("committed", version).await?;
    }
    answers.finish(result.map(drop)).await
}
