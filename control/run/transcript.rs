//! `transcript.txt`, which has every line of a run in the order of their times.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;

/// How long a line is held back, since each process has its own pipe and an earlier line may still be in another.
const HOLD_NS: u64 = 500_000_000;

pub(super) struct Transcript {
    path: PathBuf,
    file: BufWriter<File>,
    /// The lines that are not written yet, by their time and then in the order of their arrival.
    held: BTreeMap<(u64, u64), String>,
    count: u64,
}

impl Transcript {
    pub(super) fn create(folder: &Path) -> anyhow::Result<Self> {
        let path = folder.join("transcript.txt");
        let file = File::create(&path).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Transcript { path, file: BufWriter::new(file), held: BTreeMap::new(), count: 0 })
    }

    pub(super) fn add(&mut self, at_ns: u64, line: String) {
        self.count += 1;
        self.held.insert((at_ns, self.count), line);
    }

    /// Writes the lines that are old enough at `now_ns`.
    pub(super) fn flush(&mut self, now_ns: u64) -> anyhow::Result<()> {
        let young = self.held.split_off(&(now_ns.saturating_sub(HOLD_NS), 0));
        let mut old = std::mem::replace(&mut self.held, young).into_values();
        let written = old.try_for_each(|line| writeln!(self.file, "{line}")).and_then(|()| self.file.flush());
        written.with_context(|| format!("cannot write {}", self.path.display()))
    }

    /// Writes all lines, and then `last`.
    pub(super) fn finish(mut self, last: String) -> anyhow::Result<()> {
        self.add(u64::MAX - 2 * HOLD_NS, last);
        self.flush(u64::MAX)
    }
}
