//! A folder of the operating system, locked for as long as it is open.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::{Disk, DiskFile};
use crate::Error;

#[derive(Debug)]
pub(crate) struct RealDisk {
    path: PathBuf,
    /// Carries the lock. A lock file would not do, since deleting it lets a second process in.
    folder: File,
    is_writable: bool,
}

impl RealDisk {
    pub(crate) fn open(path: &Path) -> Result<Self, Error> {
        Self::lock(path, true)
    }

    pub(crate) fn open_read_only(path: &Path) -> Result<Self, Error> {
        Self::lock(path, false)
    }

    fn lock(path: &Path, is_writable: bool) -> Result<Self, Error> {
        let failed = |action| move |cause| Error::Io { action, path: path.to_owned(), cause };
        let absolute = std::path::absolute(path).map_err(failed("find the folder"))?;
        if is_writable {
            create_folder(&absolute).map_err(failed("create the folder"))?;
        }
        let folder = File::open(&absolute).map_err(failed("open the folder"))?;
        match folder.try_lock() {
            Ok(()) => Ok(Self { path: absolute, folder, is_writable }),
            Err(TryLockError::WouldBlock) => Err(Error::Locked(path.to_owned())),
            Err(TryLockError::Error(cause)) => Err(failed("lock")(cause)),
        }
    }
}

/// Creates the folder, and makes the whole path to it durable. Parts that exist are synced too: whoever
/// made them, such as a server that starts beside this one, may not have synced them yet.
fn create_folder(path: &Path) -> io::Result<()> {
    // The folders above keep the usual mode, since they may hold the directories of other users.
    path.parent().map(fs::create_dir_all).transpose()?;
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    for parent in path.ancestors().skip(1) {
        if let Err(error) = File::open(parent).and_then(|parent| parent.sync_all()) {
            // The path may cross folders that cannot be read, and file systems that cannot be synced.
            let is_foreign = matches!(
                error.kind(),
                ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem | ErrorKind::InvalidInput
            );
            if !is_foreign {
                return Err(error);
            }
        }
    }
    Ok(())
}

impl Drop for RealDisk {
    fn drop(&mut self) {
        // Closing is not enough: a child between fork and exec shares the descriptor, and so the lock.
        let _ = self.folder.unlock();
    }
}

impl Disk for RealDisk {
    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(File::options().read(true).write(self.is_writable).open(self.path.join(name))?))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(
            File::options().read(true).write(true).create_new(true).mode(0o600).open(self.path.join(name))?,
        ))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        self.folder.sync_all()
    }
}

impl DiskFile for File {
    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn extend_to(&self, bytes: u64) -> io::Result<()> {
        self.set_len(bytes)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    #[cfg(target_os = "linux")]
    fn evict(&self, bytes: std::ops::Range<u64>) {
        if let Some(length) = std::num::NonZeroU64::new(bytes.end.saturating_sub(bytes.start)) {
            // A hint that is refused costs only speed.
            let _ = rustix::fs::fadvise(self, bytes.start, Some(length), rustix::fs::Advice::DontNeed);
        }
    }
}
