//! Why an LM stops.

use std::sync::Arc;

/// What ended [`serve`](crate::serve).
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The [`Options`](crate::Options) cannot work.
    #[error("bad options: {0}")]
    Options(String),
    /// The configuration lists this server as a TM.
    #[error("{0} is not a lease manager")]
    NotLeaseManager(String),
    /// The journal is damaged, or the disk failed.
    #[error(transparent)]
    Storage(Arc<dadtkv_storage::Error>),
    /// Each record of the journal is sound, but together they are not a whole log.
    #[error("the journal in {directory} is damaged: {cause}")]
    Incomplete {
        /// The server's directory.
        directory: String,
        /// What is missing.
        cause: String,
    },
    /// The server could not join its cluster, or its port stopped serving.
    #[error(transparent)]
    Transport(Arc<dadtkv_transport::Error>),
    /// Openraft gave up.
    #[error("consensus stopped: {0}")]
    Consensus(String),
}

impl From<dadtkv_storage::Error> for Error {
    fn from(error: dadtkv_storage::Error) -> Self {
        Error::Storage(Arc::new(error))
    }
}

impl From<dadtkv_transport::Error> for Error {
    fn from(error: dadtkv_transport::Error) -> Self {
        Error::Transport(Arc::new(error))
    }
}

impl From<openraft::errors::Fatal<crate::raft::Types>> for Error {
    fn from(error: openraft::errors::Fatal<crate::raft::Types>) -> Self {
        Error::Consensus(error.to_string())
    }
}
