//! Why a server cannot run, and why a call got no answer.

use std::io;
use std::path::PathBuf;

use dadtkv_core::identity::{Difference, Seat};

/// Why a server cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error("the configuration {0}")]
    Configuration(String),

    #[error("{name:?} cannot listen on {address:?}: {cause}")]
    Listen { name: String, address: String, cause: io::Error },

    #[error(transparent)]
    Storage(#[from] dadtkv_storage::Error),

    #[error("{path:?} is not a data directory and is not empty: it holds {file:?}")]
    UnrelatedFile { path: PathBuf, file: PathBuf },

    #[error("the data directory {path:?} has a journal with records but has lost its identity file")]
    MissingIdentity { path: PathBuf },

    #[error("the data directory {path:?} has an identity file but has lost its journal")]
    MissingJournal { path: PathBuf },

    #[error("the identity file {path:?} is damaged: {cause}")]
    DamagedIdentity { path: PathBuf, cause: String },

    #[error(
        "the data directory {path:?} has format {found}, and this version reads only formats up to {supported}"
    )]
    UnknownFormat { path: PathBuf, found: u32, supported: u32 },

    #[error("the data directory {path:?} belongs to {owner}, not to {claimant}")]
    OtherMember { path: PathBuf, owner: Box<Seat>, claimant: Box<Seat> },

    #[error(
        "the data directory {path:?} belongs to a cluster founded with other servers or partitions: \
         the configuration {difference}"
    )]
    OtherServers { path: PathBuf, difference: Difference },

    #[error(
        "the cluster was founded with its servers in another order than the configuration now has; \
         that order is now stored, so start {name:?} again"
    )]
    Reordered { name: String },

    #[error(
        "{name:?} has returned with an empty directory and takes no part: {witness:?} at {address:?} \
         belongs to a cluster that was founded with another directory for {name:?}. Put that directory \
         back or, if it is lost, run `control member replace {name}` and start this server again. If this \
         is meant to be a new cluster, stop the servers of the old one"
    )]
    Displaced { name: String, witness: String, address: String },

    #[error(
        "the data directory of {name:?} belongs to another cluster than its peers, so it takes no part: \
         it was refused as a stranger by {peers:?}"
    )]
    Stranger { name: String, peers: Vec<String> },

    #[error("{name:?} has been given its seat in the cluster, which it takes at its next start")]
    Admitted { name: String },

    #[error("{name:?} has been removed from its cluster, or replaced, and its directory is of no more use")]
    Retired { name: String },

    #[error("cannot use {path:?} for TLS: {cause}")]
    Tls { path: PathBuf, cause: String },

    #[error("the server stopped serving: {0}")]
    Serve(#[from] tonic::transport::Error),

    #[error("the server has stopped")]
    Stopped,
}

impl Error {
    /// Whether a peer has shown the server's directory to be an older copy. Only a replacement brings that server back.
    pub fn is_older_copy(&self) -> bool {
        let Error::Storage(dadtkv_storage::Error::Io { cause, .. }) = self else { return false };
        cause.get_ref().is_some_and(|cause| cause.is::<crate::lineage::OlderCopy>())
    }

    /// Whether the server's certificate is not valid yet, as when the clock is behind. A later start may succeed.
    pub fn is_too_early(&self) -> bool {
        matches!(self, Error::Tls { cause, .. } if cause.starts_with(dadtkv_net::tls::NOT_YET_VALID))
    }
}

/// Why a call got no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// The link was down, or broke. The peer may have received the call.
    #[error("the link to the peer is down")]
    LinkDown,
    /// The call was not sent.
    #[error("too much is waiting to be sent to the peer")]
    QueueFull,
    /// The call was not sent.
    #[error("the payload is larger than the largest message")]
    TooLarge,
    /// The call was addressed to the caller itself, or to an id outside the roster.
    #[error("the receiver is not a peer")]
    NotAPeer,
    /// The peer dropped its [`Reply`](crate::Reply), or its answer was too large to send.
    #[error("the peer received the call and gave no answer")]
    Unanswered,
}
