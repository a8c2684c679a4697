//! The ways in which a backup or a restore fails.

use std::io;
use std::path::PathBuf;

use dadtkv_client::AbortCause;

/// Why a backup or a restore failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file to restore is not a whole backup, or cannot be read.
    #[error(transparent)]
    BadFile(#[from] BadFile),
    /// The backup cannot be written, or its path names something that is not a backup.
    #[error("cannot write {}", path.display())]
    #[non_exhaustive]
    Write {
        /// Where the backup was to go.
        path: PathBuf,
        /// The cause.
        source: io::Error,
    },
    /// A call to the cluster failed.
    #[error(transparent)]
    Client(#[from] dadtkv_client::Error),
    /// The cluster to restore into has keys, or idempotency keys that have not expired.
    #[error(
        "the cluster has data or idempotency keys, and a backup is restored only into an empty one; nothing was changed"
    )]
    NotEmpty,
    /// The cluster has the marks of an unfinished restore of another backup.
    #[error("the cluster has part of another backup; restore that one, or start anew with empty directories")]
    OtherBackup,
    /// The cluster aborted the transaction that sets the marks of a restore.
    #[error("the restore cannot begin: {0}")]
    MarksRefused(AbortCause),
    /// The cluster aborted the transaction that reads the marks of a restore.
    #[error("the cluster's marks cannot be read")]
    MarksUnreadable,
    /// Another restore of the same backup finished first, and removed the marks.
    #[error("another run of it has ended meanwhile")]
    FinishedElsewhere,
    /// The cluster aborted a transaction of a restore that had begun.
    #[error(transparent)]
    Aborted(AbortCause),
}

/// A file that is not a whole backup, or cannot be read. Its message gives the path and the cause.
#[derive(Debug, thiserror::Error)]
#[error("{} {cause}", path.display())]
pub struct BadFile {
    pub(crate) path: PathBuf,
    pub(crate) cause: String,
}
