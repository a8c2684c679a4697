//! How keys and values are written in the cells of a table.
//!
//! A spreadsheet runs a cell that starts with `=`, `+`, `-` or `@` as a formula. So such text gets an apostrophe before it, and so
//! does text that only has apostrophes before such a character. Reading takes one away again, and leaves all other text alone.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use dadtkv_client::{Key, Value};

use crate::spelling;

pub(super) const HEADER: &str = "key,value,type";

/// The empty key is written as one apostrophe, since an empty cell is more likely a mistake.
fn needs_apostrophe(text: &str, is_key: bool) -> bool {
    let rest = text.trim_start_matches('\'');
    (is_key && rest.is_empty())
        || rest.starts_with(['\t', '\r'])
        || rest.trim_start().starts_with(['=', '+', '-', '@'])
}

fn without_apostrophe(cell: &str, is_key: bool) -> &str {
    cell.strip_prefix('\'').filter(|rest| needs_apostrophe(rest, is_key)).unwrap_or(cell)
}

/// Semicolons and tabs are quoted too, since some spreadsheets split at them.
fn text_cell(text: &str, is_key: bool) -> Cow<'_, str> {
    let text = if needs_apostrophe(text, is_key) { format!("'{text}").into() } else { Cow::from(text) };
    if text.contains([',', '"', '\n', '\r', ';', '\t']) {
        format!("\"{}\"", text.replace('"', "\"\"")).into()
    } else {
        text
    }
}

/// The line of CSV for a key, without its ending.
pub(super) fn line(key: &Key, value: &Value) -> String {
    let is_plain = |text: &&str| text.chars().all(|c| !c.is_control() || matches!(c, '\n' | '\t'));
    let key = text_cell(key.as_str(), true);
    match value {
        Value::Integer(integer) => format!("{key},{integer},integer"),
        Value::Bytes(bytes) => match str::from_utf8(bytes).ok().filter(is_plain) {
            Some(text) => format!("{key},{},text", text_cell(text, false)),
            None => format!("{key},{},base64", text_cell(&BASE64_STANDARD.encode(bytes), false)),
        },
    }
}

pub(super) fn key(cell: &str) -> Result<Key, String> {
    if cell.is_empty() {
        Err("the key is empty".to_owned())
    } else {
        Ok(without_apostrophe(cell, true).into())
    }
}

/// With no `kind`, a value is an integer only if it would be written back the same, so `007` stays text.
pub(super) fn value(cell: &str, kind: &str) -> Result<Value, String> {
    let (text, is) = (without_apostrophe(cell, false), |names: &[&str]| {
        names.iter().any(|it| kind.trim().eq_ignore_ascii_case(it))
    });
    if is(&[""]) {
        Ok(spelling::guess(cell.as_bytes())
            .ok()
            .filter(|it| it.as_integer().is_some())
            .unwrap_or_else(|| text.into()))
    } else if is(&["text", "string", "bytes"]) {
        Ok(text.into())
    } else if is(&["integer", "int"]) {
        spelling::integer(cell.trim().as_bytes()).map(Value::Integer)
    } else if is(&["base64"]) {
        BASE64_STANDARD
            .decode(text.trim())
            .map(Value::from)
            .map_err(|cause| format!("the value is not base64: {cause}"))
    } else {
        Err(format!("the type {} is none of integer, text and base64", spelling::excerpt(kind)))
    }
}
