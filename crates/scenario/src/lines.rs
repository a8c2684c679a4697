//! Turns bytes into numbered lines of text. Files and streams share this, so they read alike.
//!
//! The first two bytes tell UTF-16, with or without a byte-order mark. Otherwise a line is UTF-8 if it can
//! be, and Windows-1252 if not. A line ends at LF, CRLF or CR, and is given out without waiting for more.

use std::fs::File;
use std::io::{self, BufRead, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::limits;
use crate::problem::Problem;

const LINE_FEED: u16 = b'\n' as u16;
const CARRIAGE_RETURN: u16 = b'\r' as u16;
const SAVE_AS_UTF_8: &str = "save it as plain text in UTF-8";

/// A line without its ending.
#[derive(Debug)]
pub(crate) struct Line {
    /// The line's number, from 1.
    pub(crate) number: usize,
    pub(crate) text: String,
}

/// All the lines of a file.
pub(crate) fn read_file(path: &Path) -> Result<Vec<Line>, Problem> {
    let refuse = |cause: String| Problem::new(path, None, cause);
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limits::FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| refuse(format!("cannot read the file: {error}")))?;
    if bytes.len() > limits::FILE_BYTES {
        return Err(refuse(format!("the file is larger than the limit of {} bytes", limits::FILE_BYTES)));
    }
    let lines = Lines::new(path, bytes.as_slice()).take(limits::FILE_LINES + 1);
    let lines = lines.collect::<Result<Vec<_>, _>>()?;
    if lines.len() > limits::FILE_LINES {
        return Err(refuse(format!("the file has more than the limit of {} lines", limits::FILE_LINES)));
    }
    Ok(lines)
}

/// The lines of a stream. It ends after an error, since what follows is not known to be text.
pub(crate) struct Lines<R> {
    name: PathBuf,
    input: io::Bytes<R>,
    /// Bytes that were read to tell the encoding, the next one last.
    read_ahead: Vec<u8>,
    /// The encoding, if the start of the stream tells it.
    encoding: Option<&'static Encoding>,
    number: usize,
    after_carriage_return: bool,
    ended: bool,
}

impl<R: BufRead> Lines<R> {
    pub(crate) fn new(name: &Path, input: R) -> Self {
        Lines {
            name: name.to_owned(),
            input: input.bytes(),
            read_ahead: Vec::new(),
            encoding: None,
            number: 0,
            after_carriage_return: false,
            ended: false,
        }
    }

    pub(crate) fn name(&self) -> &Path {
        &self.name
    }

    fn problem(&self, cause: impl AsRef<str>) -> Problem {
        Problem::new(&self.name, Some(self.number), cause)
    }

    fn byte(&mut self) -> Result<Option<u8>, Problem> {
        if let Some(byte) = self.read_ahead.pop() {
            return Ok(Some(byte));
        }
        if self.ended {
            return Ok(None);
        }
        let byte = self.input.next().transpose();
        let byte = byte.map_err(|error| self.problem(format!("cannot read: {error}")))?;
        self.ended = byte.is_none();
        Ok(byte)
    }

    /// The shortest command and its line ending make two bytes, so this holds up no answer.
    fn detect_encoding(&mut self) -> Result<(), Problem> {
        let (first, second) = (self.byte()?, self.byte()?);
        self.encoding = match first.zip(second) {
            Some((0xEF, 0xBB)) => Some(UTF_8),
            Some((0xFF, 0xFE) | (_, 0)) => Some(UTF_16LE),
            Some((0xFE, 0xFF) | (0, _)) => Some(UTF_16BE),
            _ => None,
        };
        self.read_ahead.extend(second.into_iter().chain(first));
        Ok(())
    }

    /// Reads one code unit, and appends its bytes to `line`.
    fn unit(&mut self, line: &mut Vec<u8>) -> Result<Option<u16>, Problem> {
        let Some(first) = self.byte()? else { return Ok(None) };
        line.push(first);
        let join = match self.encoding {
            Some(encoding) if encoding == UTF_16LE => u16::from_le_bytes,
            Some(encoding) if encoding == UTF_16BE => u16::from_be_bytes,
            _ => return Ok(Some(first.into())),
        };
        let second = self.byte()?;
        line.extend(second);
        Ok(second.map(|second| join([first, second])))
    }

    fn read_line(&mut self) -> Result<Option<Line>, Problem> {
        self.number += 1;
        if self.number == 1 {
            self.detect_encoding()?;
        }
        let mut bytes = Vec::new();
        loop {
            let length = bytes.len();
            if length > limits::LINE_BYTES {
                let limit = limits::LINE_BYTES;
                return Err(self.problem(format!("the line is longer than the limit of {limit} bytes")));
            }
            let unit = self.unit(&mut bytes)?;
            let after_carriage_return = self.after_carriage_return;
            self.after_carriage_return = unit == Some(CARRIAGE_RETURN);
            match unit {
                None if bytes.is_empty() => return Ok(None),
                None => break,
                Some(0) => {
                    let cause = "this is not text in UTF-8, UTF-16 or Windows-1252: it holds a zero byte";
                    return Err(self.problem(cause).help(SAVE_AS_UTF_8));
                }
                Some(LINE_FEED) if after_carriage_return => bytes.clear(),
                Some(LINE_FEED | CARRIAGE_RETURN) => {
                    bytes.truncate(length);
                    break;
                }
                Some(_) => {}
            }
        }
        Ok(Some(Line { number: self.number, text: self.decode(&bytes)? }))
    }

    fn decode(&self, bytes: &[u8]) -> Result<String, Problem> {
        let encoding = self.encoding.unwrap_or_else(|| match str::from_utf8(bytes) {
            Ok(_) => UTF_8,
            Err(_) => WINDOWS_1252,
        });
        match encoding.decode_without_bom_handling_and_without_replacement(bytes) {
            // Any line may have the mark, since files get joined.
            Some(text) => Ok(text.trim_start_matches('\u{feff}').to_owned()),
            None => Err(self
                .problem(format!("the file starts as {}, but this line is not valid in it", encoding.name()))
                .help(SAVE_AS_UTF_8)),
        }
    }
}

impl<R: BufRead> Iterator for Lines<R> {
    type Item = Result<Line, Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        let line = self.read_line();
        if line.is_err() {
            self.ended = true;
            self.read_ahead.clear();
        }
        line.transpose()
    }
}
