//! A backup on a pipe. It goes through a temporary file, since a backup is of use only once it is whole and checked.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use dadtkv_backup::Backup;
use tempfile::TempDir;

use crate::BadArguments;
use crate::progress::until_interrupted;

/// Whether `path` stands for a descriptor, or is a pipe or a device, which no new file may replace.
fn is_stream(path: &Path) -> bool {
    ["-", "/dev/stdin", "/dev/stdout", "/dev/stderr"].iter().any(|name| path.as_os_str() == *name)
        || ["/dev/fd", "/proc/self/fd"].iter().any(|folder| path.starts_with(folder))
        || fs::metadata(path).is_ok_and(|it| !it.is_file() && !it.is_dir())
}

/// Opens and checks the backup at `path`.
pub(super) fn open(path: &Path) -> anyhow::Result<Backup> {
    if !is_stream(path) {
        return Ok(Backup::open(path)?);
    }
    let is_input = path.as_os_str() == "-";
    let read = || {
        let mut copy = tempfile::tempfile()?;
        match is_input {
            true => io::copy(&mut io::stdin(), &mut copy)?,
            false => io::copy(&mut File::open(path)?, &mut copy)?,
        };
        anyhow::Ok(Backup::open(format!("/dev/fd/{}", copy.as_raw_fd()))?)
    };
    let name = if is_input { "standard input".to_owned() } else { path.display().to_string() };
    read().with_context(|| format!("cannot restore from {name}"))
}

/// Where a new backup goes.
pub(super) struct Destination {
    path: PathBuf,
    /// Holds the backup on its way to a stream.
    folder: Option<TempDir>,
}

impl Destination {
    pub(super) fn new(path: &Path, prints_json: bool) -> anyhow::Result<Self> {
        let folder = is_stream(path).then(|| TempDir::with_prefix("dadtkv-")).transpose();
        let destination =
            Destination { path: path.into(), folder: folder.context("cannot create a temporary folder")? };
        if destination.is_output() && (prints_json || io::stdout().is_terminal()) {
            bail!(BadArguments(
                "a backup on standard output needs a pipe or a file there, and no --json".to_owned()
            ));
        }
        Ok(destination)
    }

    /// Whether the backup takes standard output, so that nothing else may be printed there.
    pub(super) fn is_output(&self) -> bool {
        ["-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"].iter().any(|name| self.path.as_os_str() == *name)
    }

    /// The file to write.
    pub(super) fn file(&self) -> PathBuf {
        self.folder.as_ref().map_or(self.path.clone(), |it| it.path().join("backup"))
    }

    /// Passes the written file on, if it is for a stream.
    pub(super) async fn deliver(&mut self) -> anyhow::Result<()> {
        let (file, is_output, path) = (self.file(), self.is_output(), self.path.clone());
        let Some(mut whole) = self.folder.take().map(|_deleted| File::open(file)).transpose()? else {
            return Ok(());
        };
        let (done, copied) = tokio::sync::oneshot::channel();
        // The runtime would wait for a blocking task at the exit, and a pipe may never be read.
        std::thread::spawn(move || {
            done.send(match is_output {
                true => io::copy(&mut whole, &mut io::stdout()).and_then(|_| io::stdout().flush()),
                false => {
                    File::create(path).and_then(|mut stream| io::copy(&mut whole, &mut stream)).map(drop)
                }
            })
        });
        until_interrupted(copied).await?.context("cannot write the backup")
    }
}
