//! The JSON form of a call's end.

use dadtkv_core::{AbortCause, Item, Key, TransactionId, Version};
use serde::{Deserialize, Serialize};

use super::call::JsonCondition;
use super::{JsonValue, Misfit, id_text};
use crate::{Ending, Record};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct JsonEnd {
    #[serde(with = "id_text")]
    id: TransactionId,
    at_ns: u64,
    outcome: JsonOutcome,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    reads: Vec<Option<JsonItem>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    scanned: Vec<(Key, JsonItem)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<Version>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cause: Option<JsonCause>,
    #[serde(skip_serializing_if = "Option::is_none")]
    as_of: Option<Version>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum JsonOutcome {
    Committed,
    Aborted,
    Unknown,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct JsonItem {
    value: JsonValue,
    version: Version,
    #[serde(with = "id_text")]
    writer: TransactionId,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase", deny_unknown_fields)]
enum JsonCause {
    ConditionFailed { index: u32, condition: JsonCondition },
    Overflow { key: Key },
    NotAnInteger { key: Key },
    Claimed { key: Key },
    ResultTooLarge { size_bytes: u64 },
    StoreFull { limit_bytes: u64 },
    OutOfBounds { key: Key },
    NoSession { key: Key },
}

impl JsonEnd {
    pub(super) fn new(id: TransactionId, at_ns: u64, ending: Ending) -> Result<Self, Misfit> {
        let bare = |outcome| JsonEnd {
            id,
            at_ns,
            outcome,
            reads: Vec::new(),
            scanned: Vec::new(),
            version: None,
            cause: None,
            as_of: None,
        };
        Ok(match ending {
            Ending::Committed { reads, version, as_of, scanned } => JsonEnd {
                reads: reads.into_iter().map(|item| item.map(JsonItem::from)).collect(),
                scanned: scanned.into_iter().map(|(key, item)| (key, item.into())).collect(),
                version,
                as_of: Ending::placed(as_of),
                ..bare(JsonOutcome::Committed)
            },
            Ending::Aborted(Some((cause, as_of))) => JsonEnd {
                cause: Some(cause.try_into()?),
                as_of: Ending::placed(as_of),
                ..bare(JsonOutcome::Aborted)
            },
            Ending::Aborted(None) => bare(JsonOutcome::Aborted),
            Ending::Unknown => bare(JsonOutcome::Unknown),
        })
    }
}

impl TryFrom<JsonEnd> for Record {
    type Error = Misfit;

    fn try_from(end: JsonEnd) -> Result<Self, Misfit> {
        let JsonEnd { id, at_ns, outcome, reads, scanned, version, cause, as_of } = end;
        let ending = match (outcome, cause) {
            (JsonOutcome::Committed | JsonOutcome::Unknown, Some(_)) => {
                return Err("only an aborted transaction has a cause");
            }
            (JsonOutcome::Committed, None) => Ending::Committed {
                reads: reads.into_iter().map(|item| item.map(Item::from)).collect(),
                version,
                as_of: as_of.unwrap_or(Ending::UNPLACED),
                scanned: scanned.into_iter().map(|(key, item)| (key, item.into())).collect(),
            },
            _ if !reads.is_empty() || !scanned.is_empty() || version.is_some() => {
                return Err("only a committed transaction has reads, scanned items or a version");
            }
            (JsonOutcome::Aborted, Some(cause)) => {
                Ending::Aborted(Some((cause.into(), as_of.unwrap_or(Ending::UNPLACED))))
            }
            _ if as_of.is_some() => return Err("only a commit, or an abort with a cause, has `asOf`"),
            (JsonOutcome::Aborted, None) => Ending::Aborted(None),
            (JsonOutcome::Unknown, None) => Ending::Unknown,
        };
        Ok(Record::End { id, at_ns, ending })
    }
}

impl From<Item> for JsonItem {
    fn from(Item { value, version, writer }: Item) -> Self {
        JsonItem { value: JsonValue(value), version, writer }
    }
}

impl From<JsonItem> for Item {
    fn from(JsonItem { value, version, writer }: JsonItem) -> Self {
        Item { value: value.0, version, writer }
    }
}

impl TryFrom<AbortCause> for JsonCause {
    type Error = Misfit;

    fn try_from(cause: AbortCause) -> Result<Self, Misfit> {
        Ok(match cause {
            AbortCause::ConditionFailed { index, condition } => {
                Self::ConditionFailed { index, condition: condition.try_into()? }
            }
            AbortCause::Overflow(key) => Self::Overflow { key },
            AbortCause::NotAnInteger(key) => Self::NotAnInteger { key },
            AbortCause::Claimed(key) => Self::Claimed { key },
            AbortCause::ResultTooLarge { size_bytes } => Self::ResultTooLarge { size_bytes },
            AbortCause::StoreFull { limit_bytes } => Self::StoreFull { limit_bytes },
            AbortCause::OutOfBounds(key) => Self::OutOfBounds { key },
            AbortCause::NoSession(key) => Self::NoSession { key },
            _ => return Err("the history format has no such cause of an abort"),
        })
    }
}

impl From<JsonCause> for AbortCause {
    fn from(cause: JsonCause) -> Self {
        match cause {
            JsonCause::ConditionFailed { index, condition } => {
                Self::ConditionFailed { index, condition: condition.into() }
            }
            JsonCause::Overflow { key } => Self::Overflow(key),
            JsonCause::NotAnInteger { key } => Self::NotAnInteger(key),
            JsonCause::StoreFull { limit_bytes } => Self::StoreFull { limit_bytes },
            JsonCause::OutOfBounds { key } => Self::OutOfBounds(key),
            JsonCause::NoSession { key } => Self::NoSession(key),
            JsonCause::Claimed { key } => Self::Claimed(key),
            JsonCause::ResultTooLarge { size_bytes } => Self::ResultTooLarge { size_bytes },
        }
    }
}
