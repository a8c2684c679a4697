//! The JSON form of records and values.
//!
//! These types are the file format, kept apart from those of `core` so that a change there cannot alter
//! it. Unknown fields are refused: to skip a mistyped or a newer one could pass a bad history.

mod call;
mod end;
mod value;

use dadtkv_core::TransactionId;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use self::call::JsonCall;
use self::end::JsonEnd;
pub use self::value::JsonValue;
use crate::Record;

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

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Line {
    Call(JsonCall),
    End(JsonEnd),
}

impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let line = match self.clone() {
            Record::Call { client, id, at_ns, transaction } => {
                JsonCall::new(client, id, at_ns, transaction).map(Line::Call)
            }
            Record::End { id, at_ns, ending } => JsonEnd::new(id, at_ns, ending).map(Line::End),
        };
        line.map_err(ser::Error::custom)?.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Record {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let record = match Line::deserialize(deserializer)? {
            Line::Call(call) => call.try_into(),
            Line::End(end) => end.try_into(),
        };
        record.map_err(de::Error::custom)
    }
}
