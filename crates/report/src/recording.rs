//! The two files of a recording: one for the steps of single transactions, and one for all else.
//!
//! Each has a header and then one fact a line, in the order of their arrival, which is not quite that of their times.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::fact::Line;
use crate::words::brief;
use crate::{Cast, Error, Fact, limits};

pub(crate) const EVENTS_FILE: &str = "events.jsonl";
pub(crate) const STEPS_FILE: &str = "steps.jsonl";
const FORMAT: &str = "dadtkv-events";
const VERSION: u64 = 1;

#[derive(Serialize, Deserialize)]
struct Header<C> {
    format: String,
    version: u64,
    cast: C,
}

/// Writes the facts of a run into its folder.
#[derive(Debug)]
pub struct Recording {
    events: LimitedFile,
    steps: LimitedFile,
}

#[derive(Debug)]
struct LimitedFile {
    path: PathBuf,
    file: BufWriter<File>,
    /// How many more lines the file takes of those that servers and clients can make without end. `None` once
    /// it is full.
    room: Option<u64>,
}

impl LimitedFile {
    fn create(path: PathBuf, cast: &Cast, room: u64) -> Result<LimitedFile, Error> {
        let file = File::create(&path).map_err(|cause| Error::Write { path: path.clone(), cause })?;
        let file = BufWriter::with_capacity(64 << 10, file);
        let mut new = LimitedFile { path, file, room: Some(room) };
        new.write(&Header { format: FORMAT.into(), version: VERSION, cast })?;
        new.flush().map(|()| new)
    }

    fn failure(&self, cause: io::Error) -> Error {
        Error::Write { path: self.path.clone(), cause }
    }

    fn write(&mut self, content: &impl Serialize) -> Result<(), Error> {
        let written = serde_json::to_writer(&mut self.file, content).map_err(io::Error::from);
        written.and_then(|()| self.file.write_all(b"\n")).map_err(|cause| self.failure(cause))
    }

    fn write_if_room(&mut self, line: Line) -> Result<(), Error> {
        let Some(room) = self.room else { return Ok(()) };
        self.room = room.checked_sub(1);
        self.write(&if room > 0 { line } else { Line { fact: Fact::Full, who: String::new(), ..line } })
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.file.flush().map_err(|cause| self.failure(cause))
    }
}

impl Recording {
    /// Creates the files in `folder`.
    pub fn create(folder: &Path, cast: &Cast) -> Result<Recording, Error> {
        let events = LimitedFile::create(folder.join(EVENTS_FILE), cast, limits::EVENTS)?;
        Ok(Recording { events, steps: LimitedFile::create(folder.join(STEPS_FILE), cast, limits::STEPS)? })
    }

    /// Adds a fact about the server or client `who`, or with an empty name about the run. Its time is on the clock of
    /// [`dadtkv_history::now_ns`].
    pub fn add(&mut self, at_ns: u64, who: &str, fact: Fact) -> Result<(), Error> {
        let line = Line { at_ns, who: who.to_owned(), fact };
        match line.fact {
            _ if line.fact.transaction().is_some() => self.steps.write_if_room(line),
            Fact::Event(_) | Fact::Lost(_) => self.events.write_if_room(line),
            _ => self.events.write(&line),
        }
    }

    /// Hands all that was added to the system, where it outlives this process.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.events.flush().and_then(|()| self.steps.flush())
    }
}

/// Shows each whole line of `path` to `take`, with its number. A run that was killed may have left half of one more.
pub(crate) fn each_line(
    path: &Path,
    most_bytes: u64,
    mut take: impl FnMut(u64, &[u8]) -> Result<(), String>,
) -> Result<(), Error> {
    let unreadable = |cause| Error::Read { path: path.into(), cause };
    let (mut file, mut text) = (BufReader::new(File::open(path).map_err(unreadable)?), Vec::new());
    for line in 1.. {
        text.clear();
        let length = file.by_ref().take(most_bytes).read_until(b'\n', &mut text).map_err(unreadable)?;
        let is_whole = text.ends_with(b"\n");
        let taken = match take(line, &text) {
            _ if !is_whole && length as u64 == most_bytes => Err("the line is too long".to_owned()),
            _ if !is_whole => break,
            taken => taken,
        };
        taken.map_err(|cause| Error::Line { path: path.into(), line, cause: brief(cause) })?;
    }
    Ok(())
}

/// Shows each fact of one file to `take`. Gives the cast, or `None` if the run has left no such file.
pub(crate) fn read(path: &Path, mut take: impl FnMut(Line)) -> Result<Option<Cast>, Error> {
    let mut cast = None;
    if path.exists() {
        each_line(path, limits::LINE_BYTES, |_, text| {
            match cast {
                _ if text.trim_ascii().is_empty() => {}
                None => cast = Some(read_header(text)?),
                Some(_) => take(serde_json::from_slice(text).map_err(|error| error.to_string())?),
            }
            Ok(())
        })?;
    }
    Ok(cast)
}

fn read_header(text: &[u8]) -> Result<Cast, String> {
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    let header = serde_json::from_slice::<Header<Option<serde_json::Value>>>(text).ok();
    match header.filter(|it| it.format == FORMAT).ok_or("this is not the header of a recording")? {
        Header { version: VERSION, cast, .. } => {
            serde_json::from_value(cast.unwrap_or_default()).map_err(|error| error.to_string())
        }
        Header { version, .. } => {
            Err(format!("it has format version {version}, and this program reads {VERSION}"))
        }
    }
}

#[cfg(test)]
mod tests {
    use dadtkv_core::Event;

    use super::*;

    #[test]
    fn a_full_file_says_so_once_and_still_takes_faults() {
        let folder = tempfile::tempdir().unwrap();
        let mut recording = Recording::create(folder.path(), &Cast::default()).unwrap();
        recording.events.room = Some(1);
        let elected = Fact::Event(Event::Elected);
        for fact in [&elected, &elected, &elected, &Fact::Frozen] {
            recording.add(1, "LM1", fact.clone()).unwrap();
        }
        recording.flush().unwrap();
        let mut facts = Vec::new();
        read(&folder.path().join(EVENTS_FILE), |line| facts.push(line.fact)).unwrap();
        assert_eq!(facts, [elected, Fact::Full, Fact::Frozen]);
    }
}
