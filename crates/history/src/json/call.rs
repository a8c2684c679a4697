//! The JSON form of a call.

use dadtkv_core::{
    Bounds, Change, Condition, Key, KeyRange, Summary, Test, Transaction, TransactionId, Version,
};
use serde::{Deserialize, Serialize};

use super::page::JsonQuery;
use super::{JsonValue, Misfit, id_text};
use crate::Record;

const ONLY_ADDS_HAVE_BOUNDS: Misfit = "only an add has `min` or `max`";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct JsonCall {
    #[serde(with = "id_text")]
    id: TransactionId,
    at_ns: u64,
    client: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    conditions: Vec<JsonCondition>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    reads: Vec<Key>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    writes: Vec<JsonWrite>,
    #[serde(skip_serializing_if = "Option::is_none")]
    scan: Option<JsonRange>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    range_deletes: Vec<JsonRange>,
    #[serde(skip_serializing_if = "Option::is_none")]
    page: Option<JsonQuery>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    reads_on_abort: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) enum JsonCondition {
    Absent { key: Key },
    Present { key: Key },
    Equals { key: Key, value: JsonValue },
    Version { key: Key, version: Version },
    AtLeast { key: Key, bound: i64 },
    AtMost { key: Key, bound: i64 },
    Unchanged { range: JsonRange, count: u64, latest: Version },
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct JsonRange {
    start: Key,
    #[serde(skip_serializing_if = "Option::is_none")]
    end: Option<Key>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct JsonWrite {
    key: Key,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<JsonValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    add: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    min: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max: Option<i64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    delete: bool,
}

impl JsonCall {
    pub(super) fn new(
        client: String,
        id: TransactionId,
        at_ns: u64,
        Transaction { conditions, reads, writes, scan, extensions, .. }: Transaction,
    ) -> Result<Self, Misfit> {
        let conditions = conditions.into_iter().map(JsonCondition::try_from).collect::<Result<_, _>>()?;
        let (mut writes, extensions) =
            (Vec::from_iter(writes.into_iter().map(JsonWrite::from)), extensions.unwrap_or_default());
        for Bounds { write, min, max, .. } in extensions.bounds {
            let write =
                writes.get_mut(write as usize).filter(|it| it.add.is_some()).ok_or(ONLY_ADDS_HAVE_BOUNDS)?;
            (write.min, write.max) = ((min > i64::MIN).then_some(min), (max < i64::MAX).then_some(max));
        }
        Ok(JsonCall {
            id,
            at_ns,
            client,
            conditions,
            reads,
            writes,
            scan: scan.map(JsonRange::from),
            range_deletes: extensions.range_deletes.into_iter().map(JsonRange::from).collect(),
            page: extensions.page.map(JsonQuery::try_from).transpose()?,
            reads_on_abort: extensions.reads_on_abort,
        })
    }
}

impl TryFrom<JsonCall> for Record {
    type Error = Misfit;

    fn try_from(call: JsonCall) -> Result<Self, Misfit> {
        let JsonCall {
            id,
            at_ns,
            client,
            conditions,
            reads,
            writes,
            scan,
            range_deletes,
            page,
            reads_on_abort,
        } = call;
        let mut transaction =
            range_deletes.into_iter().map(KeyRange::from).fold(Transaction::new(), Transaction::delete_range);
        for (place, JsonWrite { min, max, .. }) in
            (0..).zip(&writes).filter(|(_, it)| it.min.or(it.max).is_some())
        {
            let bounds = Bounds::new(place, min.unwrap_or(i64::MIN), max.unwrap_or(i64::MAX));
            transaction.extensions_mut().bounds.push(bounds);
        }
        if let Some(query) = page {
            transaction = transaction.read_page(query.into());
        }
        if reads_on_abort {
            transaction = transaction.reads_on_abort();
        }
        transaction.conditions = conditions.into_iter().map(Condition::from).collect();
        transaction.reads = reads;
        transaction.writes = writes.into_iter().map(TryFrom::try_from).collect::<Result<_, _>>()?;
        transaction.scan = scan.map(KeyRange::from);
        Ok(Record::Call { client, id, at_ns, transaction })
    }
}

impl TryFrom<Condition> for JsonCondition {
    type Error = Misfit;

    fn try_from(condition: Condition) -> Result<Self, Misfit> {
        Ok(match condition {
            Condition::Key(key, Test::Absent) => Self::Absent { key },
            Condition::Key(key, Test::Present) => Self::Present { key },
            Condition::Key(key, Test::Equals(value)) => Self::Equals { key, value: JsonValue(value) },
            Condition::Key(key, Test::Version(version)) => Self::Version { key, version },
            Condition::Key(key, Test::AtLeast(bound)) => Self::AtLeast { key, bound },
            Condition::Key(key, Test::AtMost(bound)) => Self::AtMost { key, bound },
            Condition::Key(..) => return Err("the history format has no such condition"),
            Condition::Range(range, Summary { count, latest }) => {
                Self::Unchanged { range: range.into(), count, latest }
            }
        })
    }
}

impl From<JsonCondition> for Condition {
    fn from(condition: JsonCondition) -> Self {
        match condition {
            JsonCondition::Absent { key } => Self::Key(key, Test::Absent),
            JsonCondition::Present { key } => Self::Key(key, Test::Present),
            JsonCondition::Equals { key, value } => Self::Key(key, Test::Equals(value.0)),
            JsonCondition::Version { key, version } => Self::Key(key, Test::Version(version)),
            JsonCondition::AtLeast { key, bound } => Self::Key(key, Test::AtLeast(bound)),
            JsonCondition::AtMost { key, bound } => Self::Key(key, Test::AtMost(bound)),
            JsonCondition::Unchanged { range, count, latest } => {
                Self::Range(range.into(), Summary { count, latest })
            }
        }
    }
}

impl From<KeyRange> for JsonRange {
    fn from(range: KeyRange) -> Self {
        JsonRange { start: range.start().clone(), end: range.end().cloned() }
    }
}

impl From<JsonRange> for KeyRange {
    fn from(JsonRange { start, end }: JsonRange) -> Self {
        match end {
            Some(end) => KeyRange::between(start, end),
            None => KeyRange::starting_at(start),
        }
    }
}

impl From<(Key, Change)> for JsonWrite {
    fn from((key, change): (Key, Change)) -> Self {
        let blank = JsonWrite { key, value: None, add: None, min: None, max: None, delete: false };
        match change {
            Change::Put(value) => JsonWrite { value: Some(JsonValue(value)), ..blank },
            Change::Add(amount) => JsonWrite { add: Some(amount), ..blank },
            Change::Delete => JsonWrite { delete: true, ..blank },
        }
    }
}

impl TryFrom<JsonWrite> for (Key, Change) {
    type Error = Misfit;

    fn try_from(JsonWrite { key, value, add, min, max, delete }: JsonWrite) -> Result<Self, Misfit> {
        match (value, add, delete) {
            (_, None, _) if min.or(max).is_some() => Err(ONLY_ADDS_HAVE_BOUNDS),
            (Some(value), None, false) => Ok((key, Change::Put(value.0))),
            (None, Some(amount), false) => Ok((key, Change::Add(amount))),
            (None, None, true) => Ok((key, Change::Delete)),
            _ => Err("a write has exactly one of `value`, `add` and `delete`"),
        }
    }
}
