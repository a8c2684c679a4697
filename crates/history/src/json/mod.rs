//! The JSON form of records and values.
//!
//! These types are the file format, kept apart from those of `core` so that a change there cannot alter
//! it. Unknown fields are refused: to skip a mistyped or a newer one could pass a bad history.

mod call;
mod end;
mod page;

use dadtkv_core::{Details, TransactionId};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use self::call::JsonCall;
use self::end::JsonEnd;
use self::page::JsonDetails;
use crate::Record;
pub use dadtkv_core::JsonValue;

/// Why a record has no line, or a line no record.
type Misfit = &'static str;

/// A [`TransactionId`] as the text that logs and messages show.
pub(crate) mod id_text {
    use super::{Deserialize, Deserializer, Serializer, TransactionId, de};

    pub(crate) fn serialize<S: Serializer>(id: &TransactionId, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(id)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<TransactionId, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

/// A line of the file after its header.
pub(crate) enum Line {
    Record(Record),
    Details(TransactionId, Details),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum JsonLine {
    Call(JsonCall),
    End(JsonEnd),
    Details(JsonDetails),
}

/// The details on a line of a history, with the id of their call, if it is such a line.
pub fn read_details(line: &[u8]) -> Option<(TransactionId, Details)> {
    match serde_json::from_slice(line) {
        Ok(Line::Details(id, details)) => Some((id, details)),
        Ok(Line::Record(_)) | Err(_) => None,
    }
}

/// The line with the `details` of the call `id`.
pub(crate) fn details_line(id: TransactionId, details: Details) -> impl Serialize {
    JsonLine::Details(JsonDetails::new(id, details))
}

impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let line = match self.clone() {
            Record::Call { client, id, at_ns, transaction } => {
                JsonCall::new(client, id, at_ns, transaction).map(JsonLine::Call)
            }
            Record::End { id, at_ns, ending } => JsonEnd::new(id, at_ns, ending).map(JsonLine::End),
        };
        line.map_err(ser::Error::custom)?.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Line {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let record = match JsonLine::deserialize(deserializer)? {
            JsonLine::Call(call) => call.try_into(),
            JsonLine::End(end) => end.try_into(),
            JsonLine::Details(details) => {
                let (id, details) = details.into();
                return Ok(Line::Details(id, details));
            }
        };
        record.map(Line::Record).map_err(de::Error::custom)
    }
}

impl<'de> Deserialize<'de> for Record {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Line::deserialize(deserializer)? {
            Line::Record(record) => Ok(record),
            Line::Details(..) => Err(de::Error::custom("a line of details is neither a call nor an end")),
        }
    }
}
