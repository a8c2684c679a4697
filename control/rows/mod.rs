//! `control import` and `control export`: keys and values as rows of text, in JSON lines or CSV.

mod cells;
mod csv;
mod export;
mod import;
mod json;
mod text;

use std::io::{self, BufRead};
use std::path::Path;
use std::time::SystemTime;

use dadtkv_client::{Expiry, Key, Transaction, Value, limits};
use dadtkv_core::is_idempotency_record;
pub(crate) use export::{Export, export};
pub(crate) use import::{Import, import};

/// The longest row, which has room for the largest value with every byte escaped. A longer one ends the reading of its file.
const ROW_BYTES: usize = 7 * limits::VALUE_BYTES;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// One JSON object a line, as `scan --json` prints it
    #[value(alias = "jsonl")]
    Json,
    /// A table with the columns key, value and type
    Csv,
}

impl Format {
    fn of_name(path: &Path) -> Option<Format> {
        match path.extension()?.to_ascii_lowercase().to_str()? {
            "json" | "jsonl" | "ndjson" => Some(Format::Json),
            "csv" | "tsv" => Some(Format::Csv),
            _ => None,
        }
    }
}

/// Such as "1 row" or "2 keys".
fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// One key of a file.
#[derive(Debug, PartialEq)]
struct Row {
    key: Key,
    value: Value,
    expiry: Option<Expiry>,
}

/// What stands at one line of a file, counted from 1: a row, or why it is none.
type Line = (u64, Result<Row, String>);

/// The lines of a file that are not blank.
type Lines<'a> = Box<dyn Iterator<Item = io::Result<Line>> + 'a>;

impl Row {
    fn has_expired(&self, now: SystemTime) -> bool {
        let now_ns = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos();
        matches!(self.expiry, Some(Expiry::At { deadline_ns }) if u128::from(deadline_ns) <= now_ns)
    }

    /// The row, unless the store would refuse it.
    fn checked(self) -> Result<Row, String> {
        let sizes = [
            ("key", self.key.as_str().len(), limits::KEY_BYTES),
            ("value", self.value.size_bytes(), limits::VALUE_BYTES),
        ];
        if let Some((what, size_bytes, limit)) =
            sizes.into_iter().find(|(_, size_bytes, limit)| size_bytes > limit)
        {
            return Err(format!("the {what} has {size_bytes} bytes, and the limit is {limit}"));
        }
        if is_idempotency_record(&self.key) {
            return Err("the key is reserved for the outcome under an idempotency key".to_owned());
        }
        if let Some(expiry) = self.expiry.clone() {
            Transaction::new()
                .write(&self.key, 0)
                .expiring(expiry)
                .check_expiries()
                .map_err(|cause| cause.to_string())?;
        }
        Ok(self)
    }
}

/// Reads `text` in `format`, or else in the one that it seems to have. `notice` hears what is left out of every row.
fn lines<'a>(
    mut text: impl BufRead + 'a,
    format: Option<Format>,
    notice: impl FnOnce(String),
) -> io::Result<Lines<'a>> {
    let looks_like_json =
        text.fill_buf()?.trim_ascii_start().first().is_none_or(|first| b"{[".contains(first));
    let lines = match format.unwrap_or(if looks_like_json { Format::Json } else { Format::Csv }) {
        Format::Json => json::lines(text),
        Format::Csv => csv::lines(text, notice)?,
    };
    Ok(Box::new(lines.map(|line| line.map(|(number, row)| (number, row.and_then(Row::checked))))))
}

const NOT_TEXT: &str =
    "it is not valid UTF-8; save the file as Unicode, or give its --encoding, such as windows-1252";
