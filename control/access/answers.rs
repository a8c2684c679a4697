//! What the everyday commands and the shell print, as text or as JSON, and the exit status that it implies.

use std::ops::ControlFlow;
use std::process::ExitCode;

use dadtkv_client::{
    AbortCause, Condition, Cursor, Error, Item, Key, KeyChange, KeyLifetime, Projection, Value, Version,
    WatchEvent,
};
use dadtkv_history::JsonValue;
use serde::Serialize;
use serde_json::json;

use super::ttl;
use crate::output::{self, Printer};
use crate::{BAD_INPUT, spelling};

/// The exit status after a write that may have taken effect, or may still.
const UNKNOWN_OUTCOME: u8 = 3;

/// A key and what it holds.
pub(crate) struct Entry {
    pub(crate) key: Key,
    pub(crate) value: Option<Value>,
    /// Interactive transactions show no versions.
    pub(crate) version: Option<Version>,
    /// When the key expires, if it does and that was asked for.
    pub(crate) lifetime: Option<KeyLifetime>,
}

impl Entry {
    pub(crate) fn new(key: Key, value: Option<Value>) -> Self {
        Entry { key, value, version: None, lifetime: None }
    }

    pub(super) fn stored(key: Key, item: Option<Item>) -> Self {
        let (value, version) = item.map(|item| (item.value, item.version)).unzip();
        Entry { version, ..Entry::new(key, value) }
    }

    pub(super) fn lifetime_text(&self) -> Option<String> {
        let KeyLifetime { lifetime, time_left, .. } = self.lifetime.as_ref()?;
        match lifetime.session() {
            Some(session) => Some(format!("expires with the session {}", spelling::key(session))),
            None => time_left.map(|left| format!("expires in {}", ttl::spell(left))),
        }
    }

    fn json(&self) -> EntryJson<'_> {
        let Entry { key, value, version, lifetime } = self;
        let ttl_ms = lifetime.as_ref().and_then(|it| it.time_left).map(|left| left.as_millis() as u64);
        let session = lifetime.as_ref().and_then(|it| it.lifetime.session());
        EntryJson { key, value: value.clone().map(JsonValue), version: *version, ttl_ms, session }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct EntryJson<'a> {
    key: &'a Key,
    value: Option<JsonValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<Version>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ttl_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    session: Option<&'a Key>,
}

#[derive(Serialize)]
struct EventJson<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    cursor: Option<String>,
    changes: Vec<EntryJson<'a>>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    initial: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    expired: bool,
}

/// Why a command did not do its work.
pub(crate) enum Failure {
    /// The command made no sense, and was not tried.
    Mistake(String),
    /// The command had no effect, because this did not hold.
    Condition(Condition),
    /// The command had no effect.
    Aborted(String),
    /// The command may have taken effect, or may still.
    Unknown(String),
    /// A watch cannot go on.
    WatchEnded(String),
}

impl Failure {
    /// The failure of a call that could have changed nothing.
    pub(crate) fn with_no_effect(error: Error) -> Self {
        match error {
            Error::TooLarge(_) | Error::Refused(_) => Failure::Mistake(error.to_string()),
            _ => Failure::Aborted(error.to_string()),
        }
    }

    pub(crate) fn of_commit(error: Error) -> Self {
        if error.may_have_run() { Failure::Unknown(error.to_string()) } else { Self::with_no_effect(error) }
    }

    pub(super) fn of_watch(error: Error) -> Self {
        match Self::with_no_effect(error) {
            Failure::Aborted(cause) => Failure::WatchEnded(cause),
            failure => failure,
        }
    }

    pub(crate) fn exit_status(&self) -> u8 {
        match self {
            Failure::Condition(_) | Failure::Aborted(_) | Failure::WatchEnded(_) => 1,
            Failure::Mistake(_) => BAD_INPUT,
            Failure::Unknown(_) => UNKNOWN_OUTCOME,
        }
    }
}

impl From<AbortCause> for Failure {
    fn from(cause: AbortCause) -> Self {
        match cause {
            AbortCause::ConditionFailed { condition, .. } => Failure::Condition(condition),
            _ => Failure::Aborted(cause.to_string()),
        }
    }
}

fn keys(count: u64) -> String {
    format!("{count} {}", if count == 1 { "key" } else { "keys" })
}

pub(crate) struct Answers {
    printer: Printer,
    is_json: bool,
}

impl Answers {
    pub(super) fn new(is_json: bool) -> Self {
        Answers { printer: Printer::new(), is_json }
    }

    async fn json(&mut self, object: impl Serialize) -> anyhow::Result<()> {
        self.printer.line(output::json(&object)?).await
    }

    pub(crate) async fn entry(&mut self, entry @ Entry { key, value, .. }: &Entry) -> anyhow::Result<()> {
        let line = match (value, entry.lifetime_text()) {
            _ if self.is_json => output::json(&entry.json())?,
            (Some(value), None) => format!("{} = {}", spelling::key(key), spelling::value(value)),
            (Some(value), Some(remark)) => {
                format!("{} = {} ({remark})", spelling::key(key), spelling::value(value))
            }
            (None, _) => format!("{} is absent", spelling::key(key)),
        };
        self.printer.line(line).await
    }

    /// Prints an event of a watch: one line of JSON, or a line of text for each change.
    pub(super) async fn event(&mut self, event: &WatchEvent) -> anyhow::Result<()> {
        let entry = |it: &KeyChange| Entry {
            version: Some(it.version),
            ..Entry::new(it.key.clone(), it.value.clone())
        };
        let (entries, initial, expired) =
            (Vec::from_iter(event.changes.iter().map(entry)), event.is_initial, event.is_expiry);
        if self.is_json {
            let (cursor, changes) =
                (event.cursor.as_ref().map(Cursor::to_string), entries.iter().map(Entry::json).collect());
            return self.json(EventJson { cursor, changes, initial, expired }).await;
        }
        for entry in &entries {
            let verb = if expired { "has expired" } else { "is deleted" };
            match entry.value {
                Some(_) => self.entry(entry).await?,
                None => self.printer.line(format!("{} {verb}", spelling::key(&entry.key))).await?,
            }
        }
        Ok(())
    }

    /// Whether the answers are text, and somebody still reads them.
    pub(super) fn is_for_people(&self) -> bool {
        !self.is_json && self.printer.is_heard()
    }

    /// Prints what `next` gives until it ends or nobody reads on. Returns how many.
    pub(crate) async fn entries(
        &mut self,
        mut next: impl AsyncFnMut() -> Result<Option<Entry>, Error>,
        projection: Projection,
    ) -> anyhow::Result<Result<u64, Failure>> {
        let mut count = 0;
        while self.printer.is_heard() {
            match next().await {
                Ok(Some(entry)) if projection == Projection::Keys => self.key(&entry).await?,
                Ok(Some(entry)) => self.entry(&entry).await?,
                Ok(None) => break,
                Err(error) => return Ok(Err(Failure::with_no_effect(error))),
            }
            count += 1;
        }
        Ok(Ok(count))
    }

    /// Marks the end of a listing that other answers will follow.
    pub(crate) async fn count(&mut self, count: u64) -> anyhow::Result<()> {
        match self.is_json {
            true => self.json(json!({"count": count})).await,
            false => self.printer.line(format!("({})", keys(count))).await,
        }
    }

    /// Prints a count that is the whole answer.
    pub(super) async fn bare_count(&mut self, count: u64) -> anyhow::Result<()> {
        if self.is_json { self.count(count).await } else { self.printer.line(count.to_string()).await }
    }

    async fn key(&mut self, Entry { key, version, .. }: &Entry) -> anyhow::Result<()> {
        match (self.is_json, version) {
            (true, Some(version)) => self.json(json!({"key": key, "version": version})).await,
            (true, None) => self.json(json!({"key": key})).await,
            (false, _) => self.printer.line(spelling::key(key).to_string()).await,
        }
    }

    /// Prints the commit of an add, with the sum that it left.
    pub(super) async fn sum(&mut self, entry: &Entry) -> anyhow::Result<()> {
        let Entry { key, value, version, .. } = entry;
        match self.is_json {
            true => self.json(json!({"outcome": "committed", "key": key, "value": value.clone().map(JsonValue), "version": version})).await,
            false => self.entry(entry).await,
        }
    }

    /// Prints the commit of a range delete.
    pub(super) async fn deleted(&mut self, count: u64, version: Option<Version>) -> anyhow::Result<()> {
        match self.is_json {
            true => self.json(json!({"outcome": "committed", "deleted": count, "version": version})).await,
            false => self.printer.line(format!("deleted {}", keys(count))).await,
        }
    }

    pub(crate) async fn outcome(&mut self, word: &str, version: Option<Version>) -> anyhow::Result<()> {
        match (self.is_json, version) {
            (true, Some(version)) => self.json(json!({"outcome": word, "version": version})).await,
            (true, None) => self.json(json!({"outcome": word})).await,
            (false, _) => self.printer.line(word).await,
        }
    }

    pub(crate) async fn help(&mut self, text: &str) -> anyhow::Result<()> {
        if self.is_json { self.json(json!({"help": text})).await } else { self.printer.line(text).await }
    }

    /// Says why on standard error, and as JSON too if that is wanted.
    pub(crate) async fn failure(&mut self, failure: &Failure) -> anyhow::Result<()> {
        let (message, object) = match failure {
            Failure::Mistake(cause) | Failure::WatchEnded(cause) => {
                (format!("error: {cause}"), json!({"error": cause}))
            }
            Failure::Condition(condition) => {
                let (cause, failed) =
                    (format!("the condition that {condition} failed"), condition.to_string());
                (
                    format!("aborted: {cause}"),
                    json!({"outcome": "aborted", "cause": cause, "condition": failed}),
                )
            }
            Failure::Aborted(cause) => {
                (format!("aborted: {cause}"), json!({"outcome": "aborted", "cause": cause}))
            }
            Failure::Unknown(cause) => (
                format!("unknown, and may take effect: {cause}"),
                json!({"outcome": "unknown", "cause": cause}),
            ),
        };
        if self.is_json {
            self.json(object).await?;
        }
        // The message follows what was listed before it.
        let flushed = self.flush().await;
        output::note(message);
        flushed.map(drop)
    }

    /// Breaks if nobody reads the answers any more.
    pub(crate) async fn flush(&mut self) -> anyhow::Result<ControlFlow<()>> {
        self.printer.flush().await
    }

    /// Ends a command that has a process to itself.
    pub(super) async fn finish(mut self, result: Result<(), Failure>) -> anyhow::Result<ExitCode> {
        match result {
            Ok(()) => self.flush().await.map(|_| ExitCode::SUCCESS),
            Err(failure) => self.failure(&failure).await.map(|()| failure.exit_status().into()),
        }
    }
}
