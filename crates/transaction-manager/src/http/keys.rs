//! `/v1/keys`: one key, whose version is its entity tag, or a page of keys.

use dadtkv_core::{AbortCause, Key, Outcome, Query, Response, Test, Transaction, Version};
use hyper::StatusCode;
use hyper::header::{ETAG, HeaderValue};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::exchange::{Exchange, Reply};
use super::json::{Committed, Item, Value, version_of, with_ttl};
use super::problem::{Kind, Problem};
use super::query::{Parameters, decode};
use super::retries::marked;
use crate::budget::Room;
use crate::limits::HTTP_PAGE_KEYS;

/// What comes before a key in a path.
pub(super) const PATH: &str = "/v1/keys/";

/// The value to give a key.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = r#"{"value": …}"#)]
pub(super) struct Put {
    value: Value,
    /// The key expires after this many milliseconds. Without it, the key stays for good.
    #[schemars(range(min = 1))]
    ttl_ms: Option<u64>,
}

/// Some keys in order, as they were at one instant.
#[derive(Serialize, JsonSchema)]
pub(super) struct Page {
    items: Vec<Item>,
    /// The `after` of the next page, or null if this is the last.
    #[schemars(with = "Option<String>")]
    next: Option<Key>,
    /// A watch from this cursor gets every change that the page has not seen.
    cursor: Option<String>,
}

/// The key in the path, or else in the parameters.
fn key_of(exchange: &Exchange, parameters: &mut Parameters) -> Result<Option<Key>, Problem> {
    let in_path = exchange.head.uri.path().strip_prefix(PATH).map(decode).transpose()?;
    // A trailing slash alone names no key. The empty key is `?key=`.
    Ok(in_path.filter(|key| !key.is_empty()).or_else(|| parameters.text("key")).map(Key::from))
}

fn tagged(mut reply: Reply, version: Option<Version>) -> Reply {
    let tag = |version| HeaderValue::try_from(format!("\"{version}\"")).expect("digits make a header");
    reply.headers_mut().extend(version.map(|version| (ETAG, tag(version))));
    reply
}

/// The tests that a header of entity tags stands for, of which one has to pass. A tag that is no version has none.
fn tests_in(header: &str) -> Vec<Test> {
    let test = |tag: &str| match tag.trim().trim_start_matches("W/") {
        "*" => Some(Test::Present),
        tag => tag.trim_matches('"').parse().ok().map(Version).map(Test::Version),
    };
    header.split(',').filter_map(test).collect()
}

pub(super) async fn get(exchange: &Exchange) -> Result<Reply, Problem> {
    let mut parameters = Parameters::of(&exchange.head.uri)?;
    let Some(key) = key_of(exchange, &mut parameters)? else { return list(exchange, parameters).await };
    let (wanted, known) =
        (exchange.header("If-Match")?.map(tests_in), exchange.header("If-None-Match")?.map(tests_in));
    let read = Transaction::new().read(&key);
    let read = if exchange.connection.api.services.has_extensions() { read.read_lifetimes() } else { read };
    let ended = exchange.run(read, exchange.room()?, parameters.finish()?).await?;
    let Some([Some(item)]) = ended.response.reads() else {
        return Err(Kind::Absent.because(format_args!("{key} is absent")).about(&key));
    };
    let version = item.version;
    let passes =
        |tests: &Vec<Test>| tests.contains(&Test::Present) || tests.contains(&Test::Version(version));
    if !wanted.as_ref().is_none_or(passes) {
        return Err(Kind::PreconditionFailed
            .because(format_args!("{key} has version {version}"))
            .about(&key));
    }
    if known.as_ref().is_some_and(passes) {
        let mut reply = Reply::default();
        *reply.status_mut() = StatusCode::NOT_MODIFIED;
        return Ok(tagged(reply, Some(version)));
    }
    let render = |response: &Response| {
        let ttl_ms = response.lifetime(&key).and_then(|it| it.time_left).map(|left| left.as_millis() as u64);
        Item { ttl_ms, ..Item::read(key, response.reads().and_then(|reads| reads.first()?.as_ref())) }
    };
    Ok(tagged(exchange.reply(ended, render).await, Some(version)))
}

async fn list(exchange: &Exchange, mut parameters: Parameters) -> Result<Reply, Problem> {
    let limit = parameters
        .parsed::<std::num::NonZeroU64>("limit", "a positive number")?
        .map_or(HTTP_PAGE_KEYS, Into::into);
    let (range, has_values) = (parameters.range()?, !parameters.flag("keysOnly")?);
    let query = if parameters.flag("reverse")? { Query::reverse(range) } else { Query::forward(range) };
    // Nothing comes before the empty key, so in reverse it can only be a form's empty field.
    let after = parameters.text("after").filter(|key| !(key.is_empty() && query.is_reverse));
    let query = after.into_iter().fold(query, Query::after);
    // One key more tells whether there is a next page.
    let query = if has_values { query } else { query.keys_only() }.limit(limit.saturating_add(1));
    let (range, read) = (query.range.clone(), Transaction::new().read_page(query).read_cursor());
    let ended = exchange.run(read, exchange.room()?, parameters.finish()?).await?;
    let render = move |response: &Response| {
        let (found, is_whole) =
            response.page().map_or((&[][..], true), |page| (&page.items, page.covered == range));
        let listed = &found[..found.len().min(usize::try_from(limit).unwrap_or(usize::MAX))];
        let item = |(key, item): &(Key, _)| {
            let item = Item::read(key.clone(), Some(item));
            Item { value: item.value.filter(|_| has_values), ..item }
        };
        let next =
            listed.last().filter(|_| !is_whole || listed.len() < found.len()).map(|(key, _)| key.clone());
        Page {
            items: listed.iter().map(item).collect(),
            next,
            cursor: response.cursor().map(ToString::to_string),
        }
    };
    Ok(exchange.reply(ended, render).await)
}

pub(super) async fn put(exchange: &mut Exchange) -> Result<Reply, Problem> {
    let (Put { value, ttl_ms }, room) = exchange.json().await?;
    write(exchange, room, true, |transaction, key| with_ttl(transaction.write(key, value), ttl_ms)).await
}

pub(super) async fn delete(exchange: &Exchange) -> Result<Reply, Problem> {
    write(exchange, exchange.room()?, false, Transaction::delete).await
}

/// The conditions in the headers of a write of `key`.
fn preconditions(exchange: &Exchange, key: &Key) -> Result<Transaction, Problem> {
    let mut transaction = Transaction::new();
    match exchange.header("If-Match")?.map(tests_in).as_deref() {
        None => {}
        Some([]) => return Err(Kind::PreconditionFailed.because("If-Match names no version").about(key)),
        Some([test]) => transaction = transaction.require(key, test.clone()),
        Some(_) => return Err(Kind::Invalid.because("If-Match of a write has one version, or *")),
    }
    match exchange.header("If-None-Match")? {
        None => Ok(transaction),
        Some("*") => Ok(transaction.require(key, Test::Absent)),
        Some(_) => Err(Kind::Invalid.because("If-None-Match of a write can only be *")),
    }
}

/// Runs the write that `change` adds. If that `leaves_key`, the reply has the key's new entity tag.
async fn write(
    exchange: &Exchange,
    room: Room,
    leaves_key: bool,
    change: impl FnOnce(Transaction, Key) -> Transaction,
) -> Result<Reply, Problem> {
    let mut parameters = Parameters::of(&exchange.head.uri)?;
    let no_key =
        || Kind::Invalid.because("name a key, as in /v1/keys/KEY or ?key=KEY; /v1/transact deletes ranges");
    let (key, timeout) = (key_of(exchange, &mut parameters)?.ok_or_else(no_key)?, parameters.finish()?);
    let transaction = exchange.idempotent(change(preconditions(exchange, &key)?, key.clone()))?;
    let ended = exchange.run(transaction, room, timeout).await?;
    if let Outcome::Aborted { cause: cause @ AbortCause::ConditionFailed { .. }, .. } =
        &ended.response.outcome
    {
        return Ok(marked(
            Kind::PreconditionFailed.because(cause).about(&key).into(),
            ended.response.is_replay(),
        ));
    }
    let version = version_of(&ended.response).filter(|_| leaves_key);
    Ok(tagged(exchange.reply(ended, |response| Committed::new(response, None)).await, version))
}
