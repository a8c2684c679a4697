//! A server's data directory: one process at a time, and files that appear whole or not at all.
//!
//! Every file is written under a draft name, synced, renamed, and then its folder is synced.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex, PoisonError};

use crate::disk::Disk;
use crate::disk::real::RealDisk;
use crate::file::File;
use crate::limits::SegmentSizes;
use crate::writer::stepper::Work;
use crate::{Damage, Error, recovery};

/// Ends the name of a file that is still being written.
pub(crate) const DRAFT_SUFFIX: &str = ".draft";

/// A locked data directory. The lock lasts until every clone, and its journal, is dropped.
#[derive(Clone, Debug)]
pub struct Directory(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    path: PathBuf,
    disk: Box<dyn Disk>,
    segment_sizes: SegmentSizes,
    /// Takes the work of a writer that is to have no threads.
    stepper: Option<Sender<Work>>,
    is_claimed: AtomicBool,
    position: AtomicU64,
    /// Keeps two calls of `write_file` from sharing a draft.
    writing_file: Mutex<()>,
}

impl Directory {
    /// Creates the folder if need be, and locks it. Fails at once if it is locked already. A new folder and all new files are
    /// for their owner alone.
    pub fn open(path: &Path) -> Result<Self, Error> {
        Ok(Self::on(Box::new(RealDisk::open(path)?), path.to_owned(), SegmentSizes::REAL, None))
    }

    /// Locks a folder that exists, in order to [read](crate::Journal::read) it. It may be on a file system that is read-only.
    pub fn open_read_only(path: &Path) -> Result<Self, Error> {
        Ok(Self::on(Box::new(RealDisk::open_read_only(path)?), path.to_owned(), SegmentSizes::REAL, None))
    }

    pub(crate) fn on(
        disk: Box<dyn Disk>,
        path: PathBuf,
        segment_sizes: SegmentSizes,
        stepper: Option<Sender<Work>>,
    ) -> Self {
        let (is_claimed, position, writing_file) = Default::default();
        Self(Arc::new(Shared { path, disk, segment_sizes, stepper, is_claimed, position, writing_file }))
    }

    /// The path that the directory was opened with.
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// How far the journal has got on disk, or 0 before its recovery. The number never falls, even across crashes, unless an
    /// older copy takes the directory's place.
    pub fn position(&self) -> u64 {
        self.0.position.load(Ordering::Acquire)
    }

    pub(crate) fn advance_position(&self, position: u64) {
        self.0.position.fetch_max(position, Ordering::Release);
    }

    /// Reads a whole small file, or gives `None` if there is none by that name.
    pub fn read_file(&self, name: &str) -> Result<Option<Vec<u8>>, Error> {
        let Some(file) = self.open_file(name)? else { return Ok(None) };
        let mut bytes = vec![0; file.length()? as usize];
        file.read(0, &mut bytes)?;
        Ok(Some(bytes))
    }

    /// Replaces a small file atomically and durably. The bytes are stored as given, so a format
    /// version and a checksum are the caller's to include.
    pub fn write_file(&self, name: &str, bytes: &[u8]) -> Result<(), Error> {
        let _turn = self.0.writing_file.lock().unwrap_or_else(PoisonError::into_inner);
        let draft = self.draft(name)?;
        draft.write(0, bytes)?;
        self.publish(draft, name).map(drop)
    }

    /// The names of the files that are not the journal's, in order. A draft that a crash left behind goes by
    /// the name that it was to get.
    pub fn other_files(&self) -> Result<BTreeSet<String>, Error> {
        let names = self.list()?;
        let names = names.iter().map(|name| name.strip_suffix(DRAFT_SUFFIX).unwrap_or(name));
        Ok(names.filter(|name| !recovery::is_journal_file(name)).map(str::to_owned).collect())
    }

    pub(crate) fn stepper(&self) -> Option<&Sender<Work>> {
        self.0.stepper.as_ref()
    }

    pub(crate) fn segment_sizes(&self) -> SegmentSizes {
        self.0.segment_sizes
    }

    pub(crate) fn list(&self) -> Result<Vec<String>, Error> {
        self.0.disk.list().map_err(|cause| Error::Io { action: "list", path: self.0.path.clone(), cause })
    }

    pub(crate) fn sync(&self) -> Result<(), Error> {
        self.0.disk.sync().map_err(|cause| Error::Io { action: "sync", path: self.0.path.clone(), cause })
    }

    pub(crate) fn open_file(&self, name: &str) -> Result<Option<File>, Error> {
        match self.0.disk.open(name) {
            Ok(handle) => Ok(Some(File::new(self.0.path.join(name), handle))),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(self.failed("open", name, cause)),
        }
    }

    /// Opens a file whose absence is damage.
    pub(crate) fn require(&self, name: &str) -> Result<File, Error> {
        self.open_file(name)?
            .ok_or_else(|| Error::Damaged { path: self.0.path.join(name), damage: Damage::Missing })
    }

    /// Starts an empty file that [`Self::publish`] will give this name.
    pub(crate) fn draft(&self, name: &str) -> Result<File, Error> {
        let name = format!("{name}{DRAFT_SUFFIX}");
        self.remove(&name)?;
        let handle = self.0.disk.create(&name).map_err(|cause| self.failed("create", &name, cause))?;
        Ok(File::new(self.0.path.join(name), handle))
    }

    pub(crate) fn publish(&self, draft: File, name: &str) -> Result<File, Error> {
        draft.sync()?;
        let draft_name = format!("{name}{DRAFT_SUFFIX}");
        self.0.disk.rename(&draft_name, name).map_err(|cause| self.failed("rename", &draft_name, cause))?;
        self.sync()?;
        Ok(draft.renamed(self.0.path.join(name)))
    }

    /// Removes a file if it exists. A power loss may bring it back.
    pub(crate) fn remove(&self, name: &str) -> Result<(), Error> {
        match self.0.disk.remove(name) {
            Err(cause) if cause.kind() != ErrorKind::NotFound => Err(self.failed("remove", name, cause)),
            _ => Ok(()),
        }
    }

    pub(crate) fn claim(&self) -> Result<Claim, Error> {
        if self.0.is_claimed.swap(true, Ordering::Acquire) {
            return Err(Error::AlreadyOpen(self.0.path.clone()));
        }
        Ok(Claim { directory: self.clone() })
    }

    fn failed(&self, action: &'static str, name: &str, cause: io::Error) -> Error {
        Error::Io { action, path: self.0.path.join(name), cause }
    }
}

/// The sole right, among the clones of a directory, to change its journal.
#[derive(Debug)]
pub(crate) struct Claim {
    pub(crate) directory: Directory,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.directory.0.is_claimed.store(false, Ordering::Release);
    }
}
