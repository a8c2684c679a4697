//! An open file whose errors carry its path.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::disk::DiskFile;
use crate::{Damage, Error};

#[derive(Debug)]
pub(crate) struct File {
    path: PathBuf,
    handle: Box<dyn DiskFile>,
}

impl File {
    pub(crate) fn new(path: PathBuf, handle: Box<dyn DiskFile>) -> Self {
        Self { path, handle }
    }

    pub(crate) fn renamed(self, path: PathBuf) -> Self {
        Self { path, ..self }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn length(&self) -> Result<u64, Error> {
        self.handle.length().map_err(self.failed("measure"))
    }

    pub(crate) fn extend_to(&self, bytes: u64) -> Result<(), Error> {
        self.handle.extend_to(bytes).map_err(self.failed("extend"))
    }

    pub(crate) fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Error> {
        self.handle.read(offset, buffer).map_err(self.failed("read"))
    }

    pub(crate) fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        self.handle.write(offset, bytes).map_err(self.failed("write"))
    }

    pub(crate) fn sync(&self) -> Result<(), Error> {
        self.handle.sync().map_err(self.failed("sync"))
    }

    /// Drops synced bytes from the page cache. They are seldom read again, and later writes are cheaper in the pages that
    /// this frees than in new ones.
    pub(crate) fn evict(&self, bytes: Range<u64>) {
        self.handle.evict(bytes);
    }

    pub(crate) fn damaged(&self, damage: Damage) -> Error {
        Error::Damaged { path: self.path.clone(), damage }
    }

    fn failed(&self, action: &'static str) -> impl FnOnce(io::Error) -> Error {
        move |cause| Error::Io { action, path: self.path.clone(), cause }
    }
}
