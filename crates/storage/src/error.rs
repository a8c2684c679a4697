//! Why storage stopped, and in which file.

use std::io;
use std::path::PathBuf;

use crate::header::FORMAT_VERSION;
use crate::limits::RECORD_BYTES;

/// Any error of the caller's, returned from a recovery's visitor.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// A failure of storage. Each message includes its cause.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The operating system refused, as when the disk is full or a sync fails.
    #[error("cannot {action} {}: {cause}", path.display())]
    Io {
        /// What was tried, as a verb.
        action: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// The operating system's error.
        cause: io::Error,
    },
    /// The directory is locked.
    #[error("{} is in use by another process", .0.display())]
    Locked(PathBuf),
    /// This process already has the directory's journal open.
    #[error("the journal in {} is already open", .0.display())]
    AlreadyOpen(PathBuf),
    /// The directory has none of a journal's files.
    #[error("{} holds no journal", .0.display())]
    NoJournal(PathBuf),
    /// Creating a journal would have destroyed one.
    #[error("{} already holds a journal with data in it", .0.display())]
    NotEmpty(PathBuf),
    /// Flushed data is no longer as it was written.
    #[error("{} is damaged: {damage}", path.display())]
    Damaged {
        /// The file.
        path: PathBuf,
        /// What is wrong with the file.
        damage: Damage,
    },
    /// The file is intact, but in a format that this build does not know.
    #[error("{} has format version {version}, and this build reads version {FORMAT_VERSION}", path.display())]
    UnknownVersion {
        /// The file.
        path: PathBuf,
        /// The version that the file declares.
        version: u32,
    },
    /// The visitor of a recovery refused an intact record or chunk.
    #[error("cannot use the data at byte {offset} of {}: {cause}", path.display())]
    Rejected {
        /// The file.
        path: PathBuf,
        /// Where the record or chunk starts.
        offset: u64,
        /// The visitor's error.
        cause: BoxError,
    },
    /// A record or chunk of this many bytes is over [`RECORD_BYTES`].
    #[error("cannot store {0} bytes as one record or checkpoint chunk: the limit is {RECORD_BYTES}")]
    TooLarge(usize),
    /// The iterator that yields a checkpoint's chunks panicked.
    #[error("a panic interrupted the making of a checkpoint")]
    CheckpointPanicked,
    /// An earlier write failed, so what the disk holds is unknown until the next recovery.
    #[error("the journal in {} stopped after an earlier failure", .0.display())]
    Stopped(PathBuf),
}

impl Error {
    /// Whether the failure lies in a segment of the log. A reader that got there has had the whole checkpoint.
    pub fn is_in_log(&self) -> bool {
        let (Error::Io { path, .. }
        | Error::Damaged { path, .. }
        | Error::UnknownVersion { path, .. }
        | Error::Rejected { path, .. }) = self
        else {
            return false;
        };
        path.file_name().and_then(|name| crate::segment::number_of(name.to_str()?)).is_some()
    }
}

/// What is wrong with a damaged file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    /// The journal's other files show that this one should exist.
    #[error("the file is missing")]
    Missing,
    /// The header is cut short or fails its checksum.
    #[error("its header is cut short or fails its checksum")]
    Header,
    /// The file was cut or extended.
    #[error("it is {actual_bytes} bytes long, and was written with {recorded_bytes}")]
    Length {
        /// The length now.
        actual_bytes: u64,
        /// The length in its header.
        recorded_bytes: u64,
    },
    /// A flushed record or chunk is not as written.
    #[error("the flushed data at byte {offset} fails its checksum")]
    Frame {
        /// Where the record or chunk starts.
        offset: u64,
    },
    /// The file is intact, but has another file's name.
    #[error("it holds the contents of another file")]
    Misplaced,
    /// The file is an earlier state of itself.
    #[error("it is out of date: it claims to end the log, but later segments were written")]
    Stale,
}
