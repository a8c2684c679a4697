//! The history file: a header line, then one record a line.
//!
//! Every line is understood or refused by number, with one exception. An interrupted run may leave a
//! last line that stops in the middle of its JSON, with no newline. What precedes it is what a run
//! stopped a moment sooner would have left, so it is judged alone, and the verdict names the line left
//! out. That fails if a read names a writer whose call is missing: the call may be in the lost part, so
//! neither verdict would be safe, and the file is refused.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use dadtkv_core::{Details, TransactionId};
use serde::{Deserialize, Serialize};

use crate::json::{Line, details_line};
use crate::text::printable;
use crate::{History, Record, RecordError, limits};

const FORMAT: &str = "dadtkv-history";
const FORMAT_VERSION: u64 = 1;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Other fields are let through, so that a later header is still refused by its number.
#[derive(Serialize, Deserialize)]
struct Header {
    format: String,
    version: u64,
}

/// Writes a history file through a buffer, handing the system only whole lines.
#[derive(Debug)]
pub struct Writer {
    file: BufWriter<File>,
    line: Vec<u8>,
}

impl Writer {
    /// Creates the file, or empties it, and writes the header.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Writer> {
        let mut writer = Writer { file: BufWriter::new(File::create(path)?), line: Vec::new() };
        writer.write_line(&Header { format: FORMAT.into(), version: FORMAT_VERSION })?;
        writer.flush()?;
        Ok(writer)
    }

    /// Appends a record.
    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        self.write_line(record)
    }

    /// Appends the results of a call's extensions.
    pub fn write_details(&mut self, id: TransactionId, details: &Details) -> io::Result<()> {
        self.write_line(&details_line(id, details.clone()))
    }

    /// Hands all the records to the system, where they outlive this process. It does not wait for the
    /// disk. Dropping the writer flushes too, but hides any error.
    pub fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }

    fn write_line(&mut self, content: &impl Serialize) -> io::Result<()> {
        self.line.clear();
        serde_json::to_writer(&mut self.line, content)?;
        self.line.push(b'\n');
        self.file.write_all(&self.line)
    }
}

/// A file cannot be read as a history. The message holds the whole cause.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    /// The system refused to open or read the file.
    #[error("cannot read {}: {cause}", path.display())]
    Io {
        /// The file.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// One of the file's lines is bad.
    #[error("{}, line {line}: {cause}", path.display())]
    Line {
        /// The file.
        path: PathBuf,
        /// The first bad line, counted from 1.
        line: u64,
        /// What is wrong with the line.
        cause: LineError,
    },
}

/// What is wrong with a line of a history file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LineError {
    /// The file does not begin with the header.
    #[error(r#"a history begins with {{"format":"{FORMAT}","version":{FORMAT_VERSION}}}"#)]
    NoHeader,
    /// The header gives a version of the format that this build does not know.
    #[error("the history is in format version {0}, and this program reads version {FORMAT_VERSION}")]
    UnknownVersion(u64),
    /// The line is longer than [`limits::LINE_BYTES`].
    #[error("the line is longer than {} bytes", limits::LINE_BYTES)]
    TooLong,
    /// The line's lists have more than [`limits::LINE_ELEMENTS`] elements.
    #[error("the line has more than {} operations and results", limits::LINE_ELEMENTS)]
    TooManyElements,
    /// The range deletes up to this line cover more than [`limits::RANGE_DELETED_KEYS`] keys.
    #[error("the range deletes up to here cover more than {} keys in all", limits::RANGE_DELETED_KEYS)]
    TooManyDeletions,
    /// The line is not the JSON of a record.
    #[error("{0}")]
    Malformed(String),
    /// The record does not fit those before it.
    #[error(transparent)]
    Record(#[from] RecordError),
    /// The file is cut short, and what is left cannot be judged alone.
    #[error("the file is cut short here, and lacks the call of transaction {0}, whose write was read")]
    TornCall(TransactionId),
}

impl History {
    /// Reads a history file. Blank lines, CRLF and a UTF-8 byte-order mark are allowed. A last line that
    /// was cut short is left out if the rest can be judged alone: see [`Verdict::torn_line`].
    ///
    /// [`Verdict::torn_line`]: crate::Verdict::torn_line
    pub fn read(path: impl AsRef<Path>) -> Result<History, ReadError> {
        Self::read_with(path, |_, _| {})
    }

    /// Like [`read`](Self::read), and shows each record to `observe`, with the number of its line.
    pub fn read_with(
        path: impl AsRef<Path>,
        mut observe: impl FnMut(&Record, u64),
    ) -> Result<History, ReadError> {
        let path = path.as_ref();
        let unreadable = |cause| ReadError::Io { path: path.into(), cause };
        let bad_line = |line, cause| ReadError::Line { path: path.into(), line, cause };

        let mut file = BufReader::new(File::open(path).map_err(unreadable)?);
        let mut history = None;
        let mut text = Vec::new();
        for line in 1.. {
            text.clear();
            let mut bounded = file.by_ref().take(limits::LINE_BYTES as u64 + 1);
            if bounded.read_until(b'\n', &mut text).map_err(unreadable)? == 0 {
                break;
            }
            let outcome = match &mut history {
                _ if text.len() > limits::LINE_BYTES => Err(LineError::TooLong),
                _ if has_too_many_elements(&text) => Err(LineError::TooManyElements),
                _ if text.trim_ascii().is_empty() => Ok(()),
                None => check_header(&text).map(|()| history = Some(History::default())),
                Some(history) => history.read_line(&text, line, &mut observe),
            };
            outcome.map_err(|cause| bad_line(line, cause))?;
            // A file that is still being written may have grown since, from the middle of this line.
            if !text.ends_with(b"\n") {
                break;
            }
        }
        let history = history.ok_or_else(|| bad_line(1, LineError::NoHeader))?;
        history
            .line_past_deletions()
            .map_or(Ok(history), |line| Err(bad_line(line, LineError::TooManyDeletions)))
    }

    fn read_line(
        &mut self,
        text: &[u8],
        line: u64,
        mut observe: impl FnMut(&Record, u64),
    ) -> Result<(), LineError> {
        match serde_json::from_slice(text.strip_suffix(b"\n").unwrap_or(text)) {
            Ok(Line::Details(id, details)) => Ok(self.push_details_line(id, details, line)?),
            Ok(Line::Record(record)) => {
                observe(&record, line);
                Ok(self.push_line(record, line)?)
            }
            Err(error) if error.is_eof() && !text.ends_with(b"\n") => {
                self.torn_line = Some(line);
                let missing = self.named_writers().find(|writer| !self.calls.contains_key(writer));
                missing.map_or(Ok(()), |writer| Err(LineError::TornCall(writer)))
            }
            Err(error) => Err(malformed(&error)),
        }
    }
}

/// Counts the commas between the elements of lists. A list in a list is a pair, which counts as one element.
fn has_too_many_elements(text: &[u8]) -> bool {
    if text.len() < 2 * limits::LINE_ELEMENTS {
        return false;
    }
    // Each bit of `lists` tells of one level of nesting, and the parser refuses more than 128.
    let (mut bytes, mut in_string, mut lists, mut count) = (text.iter(), false, 0u128, 0);
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'\\', true) => _ = bytes.next(),
            (b'"', _) => in_string = !in_string,
            (b'[' | b'{', false) => lists = lists << 1 | u128::from(*byte == b'['),
            (b']' | b'}', false) => lists >>= 1,
            (b',', false) => count += usize::from(lists & 0b11 == 0b01),
            _ => {}
        }
    }
    count > limits::LINE_ELEMENTS
}

fn check_header(text: &[u8]) -> Result<(), LineError> {
    let header = serde_json::from_slice::<Header>(text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text));
    match header.ok().filter(|header| header.format == FORMAT).ok_or(LineError::NoHeader)?.version {
        FORMAT_VERSION => Ok(()),
        version => Err(LineError::UnknownVersion(version)),
    }
}

/// The parser sees one line at a time, so the line number in its message is dropped.
fn malformed(error: &serde_json::Error) -> LineError {
    let message = error.to_string();
    LineError::Malformed(match message.strip_suffix(&format!(" at line 1 column {}", error.column())) {
        Some(cause) => format!("{} (column {})", printable(cause), error.column()),
        None => printable(message),
    })
}
