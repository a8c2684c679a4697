//! Rows as JSON lines, in the form of `scan --json`.

use std::io::{BufRead, Read};
use std::time::Duration;

use dadtkv_client::{Expiry, Key, Version};
use dadtkv_core::JsonValue;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::{Lines, NOT_TEXT, ROW_BYTES, Row};

const MILLISECOND_NS: u64 = 1_000_000;

/// A line of an export.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Written<'a> {
    key: &'a Key,
    value: JsonValue,
    version: Version,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at_ms: Option<u64>,
}

impl<'a> Written<'a> {
    pub(super) fn new(key: &'a Key, item: dadtkv_client::Item, deadline_ns: Option<u64>) -> Self {
        let expires_at_ms = deadline_ns.map(|deadline_ns| deadline_ns.div_ceil(MILLISECOND_NS));
        Written { key, value: JsonValue(item.value), version: item.version, expires_at_ms }
    }
}

/// A line of an export, of `scan --json` or of `get --json`. Any other field may be a mistyped one, and is a problem.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = r#"{"key": …, "value": …}"#)]
struct Given {
    key: Key,
    value: JsonValue,
    /// The cluster gives each key a new version.
    #[serde(rename = "version")]
    _version: Option<IgnoredAny>,
    expires_at_ms: Option<u64>,
    ttl_ms: Option<u64>,
}

fn row(line: &[u8]) -> Result<Row, String> {
    let text = str::from_utf8(line).map_err(|_| NOT_TEXT)?;
    if !text.trim_start().starts_with('{') {
        return Err(
            r#"each line must be one JSON object, such as {"key":"a","value":1}, with no list around them"#
                .to_owned(),
        );
    }
    let Given { key, value: JsonValue(value), expires_at_ms, ttl_ms, .. } = serde_json::from_str(text)
        .map_err(|error| {
            let (cause, place) =
                (error.to_string(), format!(" at line {} column {}", error.line(), error.column()));
            // The cause may quote the line, and a key shows its control characters harmlessly.
            let harmless = Key::from(cause.strip_suffix(&place).unwrap_or(&cause)).to_string();
            format!("{harmless:.200}, at column {}", error.column())
        })?;
    let expiry = match (expires_at_ms, ttl_ms) {
        (Some(_), Some(_)) => return Err("it has both expiresAtMs and ttlMs".to_owned()),
        (Some(ms), None) => Some(Expiry::At {
            deadline_ns: ms.checked_mul(MILLISECOND_NS).ok_or("expiresAtMs is past the year 2554")?,
        }),
        (None, ttl_ms) => ttl_ms.map(Duration::from_millis).map(Expiry::After),
    };
    Ok(Row { key, value, expiry })
}

pub(super) fn lines<'a>(mut text: impl BufRead + 'a) -> Lines<'a> {
    let (mut line, mut number) = (Vec::new(), 0);
    Box::new(std::iter::from_fn(move || {
        loop {
            number += 1;
            line.clear();
            return match text.by_ref().take(ROW_BYTES as u64).read_until(b'\n', &mut line) {
                Ok(0) => None,
                Ok(ROW_BYTES) => Some(
                    text.skip_until(b'\n')
                        .map(|_| (number, Err(format!("it has more than {ROW_BYTES} bytes")))),
                ),
                Ok(_) if line.trim_ascii().is_empty() => continue,
                read => Some(read.map(|_| (number, row(line.trim_ascii_end())))),
            };
        }
    }))
}
