//! `/v1/transact`: conditions, reads and writes that happen at one instant, or not at all.

use dadtkv_core::{Key, Test, Transaction, Version};
use schemars::JsonSchema;
use serde::Deserialize;

use super::exchange::{Exchange, Reply};
use super::json::{Committed, Integer, List, Value, with_ttl};
use super::problem::{Kind, Problem};
use super::query::{Parameters, range_of};

/// Conditions and reads see the keys as they are before the transaction's own writes.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(
    rename_all = "camelCase",
    deny_unknown_fields,
    default,
    expecting = "an object with conditions, reads and writes"
)]
#[schemars(rename = "Transaction")]
pub(super) struct Body {
    /// If one does not hold, nothing is written.
    #[schemars(with = "Vec<Condition>")]
    conditions: List<Condition>,
    #[schemars(with = "Vec<String>")]
    reads: List<Key>,
    /// The ranges whose keys are deleted, before the writes.
    #[schemars(with = "Vec<Range>")]
    delete_ranges: List<Range>,
    /// The writes happen in their order.
    #[schemars(with = "Vec<Write>")]
    writes: List<Write>,
}

/// A key, and exactly one test. An absent key passes only `absent`.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("minProperties" = 2, "maxProperties" = 2))]
struct Condition {
    #[schemars(with = "String")]
    key: Key,
    absent: Option<bool>,
    present: Option<bool>,
    equals: Option<Value>,
    /// The key has not been written since a read gave this version.
    version: Option<Integer<u64>>,
    /// The key holds an integer, and that is at least this.
    at_least: Option<Integer<i64>>,
    /// The key holds an integer, and that is at most this.
    at_most: Option<Integer<i64>>,
}

/// A key, and exactly one of `value`, `add` and `delete`.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("minProperties" = 2))]
struct Write {
    #[schemars(with = "String")]
    key: Key,
    value: Option<Value>,
    /// What to add to the key's integer. An absent key counts as 0.
    add: Option<Integer<i64>>,
    delete: Option<bool>,
    /// The transaction is aborted if `add` would leave less than this.
    min: Option<Integer<i64>>,
    /// The transaction is aborted if `add` would leave more than this.
    max: Option<Integer<i64>>,
    /// The key expires after this many milliseconds. Without it, `value` makes the key permanent, and `add` keeps its lifetime.
    #[schemars(range(min = 1))]
    ttl_ms: Option<u64>,
}

/// The keys that start with `prefix`, or those from `from` on that come before `to`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("minProperties" = 1))]
struct Range {
    prefix: Option<String>,
    from: Option<String>,
    to: Option<String>,
}

impl Condition {
    fn add_to(self, transaction: Transaction) -> Result<Transaction, &'static str> {
        let presence = |is_present| if is_present { Test::Present } else { Test::Absent };
        let tests = [
            self.absent.map(|is_absent| presence(!is_absent)),
            self.present.map(presence),
            self.equals.map(|value| Test::Equals(value.into())),
            self.version.map(|version| Test::Version(Version(version.get()))),
            self.at_least.map(|bound| Test::AtLeast(bound.get())),
            self.at_most.map(|bound| Test::AtMost(bound.get())),
        ];
        let mut tests = tests.into_iter().flatten();
        match (tests.next(), tests.next()) {
            (Some(test), None) => Ok(transaction.require(self.key, test)),
            _ => Err("needs exactly one of absent, present, equals, version, atLeast and atMost"),
        }
    }
}

impl Write {
    fn add_to(self, transaction: Transaction) -> Result<Transaction, &'static str> {
        let Write { key, value, add, delete, min, max, ttl_ms } = self;
        let is_bounded = min.is_some() || max.is_some();
        let bounds = min.map_or(i64::MIN, Integer::get)..=max.map_or(i64::MAX, Integer::get);
        let transaction = match (value, add, delete.unwrap_or(false)) {
            (None, Some(amount), false) if is_bounded => transaction.add_within(key, amount.get(), bounds),
            (_, None, _) if is_bounded => return Err("has min or max, which need add"),
            (None, Some(amount), false) => transaction.add(key, amount.get()),
            (Some(value), None, false) => transaction.write(key, value),
            (None, None, true) if ttl_ms.is_some() => {
                return Err("has ttlMs, which a deleted key cannot have");
            }
            (None, None, true) => transaction.delete(key),
            _ => return Err("needs exactly one of value, add and delete"),
        };
        Ok(with_ttl(transaction, ttl_ms))
    }
}

impl Range {
    fn add_to(self, transaction: Transaction) -> Result<Transaction, &'static str> {
        let Range { prefix, from, to } = self;
        let has_any = prefix.is_some() || from.is_some() || to.is_some();
        let range = range_of(prefix, from, to).ok().filter(|_| has_any);
        Ok(transaction.delete_range(range.ok_or("needs either prefix, or from and to")?))
    }
}

/// Adds each element of the list `name` to `transaction`.
fn add_all<T>(
    transaction: Transaction,
    (name, List(list)): (&str, List<T>),
    add: impl Fn(T, Transaction) -> Result<Transaction, &'static str>,
) -> Result<Transaction, Problem> {
    list.into_iter().enumerate().try_fold(transaction, |transaction, (index, element)| {
        add(element, transaction)
            .map_err(|cause| Kind::Invalid.because(format_args!("{name}[{index}] {cause}")))
    })
}

pub(super) async fn post(exchange: &mut Exchange) -> Result<Reply, Problem> {
    let timeout = Parameters::of(&exchange.head.uri)?.finish()?;
    let (Body { conditions, reads: List(reads), delete_ranges, writes }, room) = exchange.json().await?;
    let mut transaction = add_all(Transaction::new(), ("conditions", conditions), Condition::add_to)?;
    transaction = add_all(transaction, ("deleteRanges", delete_ranges), Range::add_to)?;
    transaction = add_all(transaction, ("writes", writes), Write::add_to)?;
    transaction.reads.clone_from(&reads);
    let ended = exchange.run(exchange.idempotent(transaction)?, room, timeout).await?;
    Ok(exchange.reply(ended, |response| Committed::new(response, Some(reads))).await)
}
