//! Keeps a run's history and its recording, and has the history checked.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use dadtkv_history::{History, Record, Verdict, Writer};
use dadtkv_report::{Cast, Fact, HISTORY_FILE, Recording, Run};

pub(super) enum Recorder {
    Files {
        folder: PathBuf,
        history: Writer,
        recording: Box<Recording>,
    },
    /// Keeps only the history, for a run of which only the verdict is wanted.
    Memory(Box<History>),
}

/// What a run has left in its folder.
pub(super) struct Files {
    pub(super) folder: PathBuf,
    /// The report's path, or why there is none.
    pub(super) report: Result<PathBuf, String>,
}

fn cannot_write(folder: &Path) -> String {
    format!("cannot write {}", folder.join(HISTORY_FILE).display())
}

impl Recorder {
    pub(super) fn create(folder: &Path, cast: &Cast) -> anyhow::Result<Self> {
        let recording = Box::new(Recording::create(folder, cast)?);
        let history = Writer::create(folder.join(HISTORY_FILE)).with_context(|| cannot_write(folder))?;
        Ok(Recorder::Files { folder: folder.to_owned(), history, recording })
    }

    /// Records a fact about `who`, or with an empty name about the run.
    pub(super) fn note(&mut self, at_ns: u64, who: &str, fact: Fact) -> anyhow::Result<()> {
        match self {
            Recorder::Files { recording, .. } => Ok(recording.add(at_ns, who, fact)?),
            Recorder::Memory(_) => Ok(()),
        }
    }

    pub(super) fn record(&mut self, record: Record) -> anyhow::Result<()> {
        match self {
            Recorder::Files { folder, history, .. } => {
                history.write(&record).with_context(|| cannot_write(folder))
            }
            Recorder::Memory(history) => Ok(history.push(record)?),
        }
    }

    pub(super) fn flush(&mut self) -> anyhow::Result<()> {
        let Recorder::Files { folder, history, recording } = self else { return Ok(()) };
        history.flush().with_context(|| cannot_write(folder))?;
        Ok(recording.flush()?)
    }

    /// Checks the history, and writes the report if there is a folder.
    pub(super) fn finish(mut self) -> anyhow::Result<(Verdict, Option<Files>)> {
        self.flush()?;
        let folder = match self {
            Recorder::Memory(history) => return Ok((history.check(), None)),
            Recorder::Files { folder, .. } => folder,
        };
        let run = Run::read(&folder).map_err(|error| anyhow!("cannot read the run back: {error}"))?;
        let verdict = run.verdict().context("the history is cut short")?.clone();
        Ok((verdict, Some(Files { folder, report: run.write_report().map_err(|error| error.to_string()) })))
    }
}
