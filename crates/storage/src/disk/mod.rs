//! What storage asks of a disk: one flat folder of files.
//!
//! A write is durable only after [`DiskFile::sync`], and a name only after [`Disk::sync`]. Until then a
//! power loss may keep any of the changed sectors and names, but never a part of one.

pub(crate) mod real;

use std::fmt::Debug;
use std::io;
use std::ops::Range;

/// One folder, held exclusively.
pub(crate) trait Disk: Debug + Send + Sync {
    fn list(&self) -> io::Result<Vec<String>>;
    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;
    /// Makes a new, empty file. The name must be free.
    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;
    /// Atomically replaces whatever `to` names.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// An open file. Parts that were never written read as zeros.
pub(crate) trait DiskFile: Debug + Send + Sync {
    fn length(&self) -> io::Result<u64>;
    fn extend_to(&self, bytes: u64) -> io::Result<()>;
    /// Fills the whole buffer, or fails.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Makes the contents and the length durable.
    fn sync(&self) -> io::Result<()>;
    /// Hints that these bytes are durable, and need not stay in the page cache.
    fn evict(&self, _bytes: Range<u64>) {}
}
