//! What can go wrong. The abort of a one-shot transaction is not among it: that is an
//! [`Outcome`](crate::Outcome).

use std::fmt;
use std::path::PathBuf;

use crate::{AbortCause, Condition, LockFailure, Oversize, Unavailable, WatchError, WrongUnit};

/// Why a client could not be made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// A URL makes no sense.
    #[error("{url:?} is not a server's URL: {cause}")]
    BadUrl {
        /// The URL.
        url: String,
        /// What is wrong with it.
        cause: String,
    },
    /// The list of TMs is empty.
    #[error("a client needs at least one transaction manager")]
    NoEndpoints,
    /// The TM to try first is not in the list.
    #[error("{0:?} is not one of the transaction managers")]
    UnknownFirst(String),
    /// A certificate or a key cannot be used.
    #[error("cannot use {path:?} for TLS: {cause}")]
    BadTls {
        /// The file, or its folder.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
}

/// Why a transaction has no outcome. [`may_have_run`](Self::may_have_run) says what that leaves open.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The transaction is past a limit, and was not sent.
    #[error("the transaction is too large: {0}")]
    TooLarge(#[from] Oversize),
    /// No TM gave its outcome before the deadline.
    #[error("no transaction manager could finish the transaction in time: {}", Troubles(troubles))]
    #[non_exhaustive]
    GaveUp {
        /// Whether any attempt may have reached a TM.
        may_have_run: bool,
        /// What last went wrong with each TM that was tried, by name.
        troubles: Vec<(String, Trouble)>,
    },
    /// The TMs may have forgotten the outcome under the transaction's id, so they will not run it now.
    #[error(
        "the transaction's id is too old to be run or looked up: the retry came late, or a clock is or was wrong"
    )]
    Expired,
    /// The id is [too old](Self::Expired) because its stamp does not count nanoseconds.
    #[error("the transaction's id is too old to be run or looked up: {0}")]
    BadStamp(WrongUnit),
    /// An interactive transaction lost to another: something that it read has changed, or an older one has
    /// a claim in its way. It is over, and had no effect. Running it again may well succeed.
    #[error("the transaction is over, because {}", Lost(.0))]
    Conflict(AbortCause),
    /// An interactive transaction is over for a cause that another attempt would meet too. It had no effect.
    #[error("the transaction is over, because {0}")]
    Aborted(AbortCause),
    /// The interactive transaction was aborted by its user, or its commit has been sent.
    #[error("the transaction is no longer open")]
    Closed,
    /// A scan's TM was lost, and the range has changed since, so no other has the same snapshot.
    #[error("the scan broke off, and its keys have changed since it began")]
    SnapshotLost,
    /// The client's certificate does not allow it. It had no effect.
    #[error("permission denied: {0}")]
    Denied(String),
    /// The TMs will never run the transaction, for this cause, such as that its id belongs to another. It had no effect.
    #[error("the transaction is refused: {0}")]
    Refused(String),
    /// A watch cannot go on from its cursor. Scan again, or begin a new watch with the present keys.
    #[error(transparent)]
    Watch(#[from] WatchError),
    /// The session does not get the lock.
    #[error("the lock was not acquired, because {0}")]
    Lock(#[from] LockFailure),
}

impl Error {
    /// What the abort of a step means for its interactive transaction.
    pub(crate) fn of_abort(cause: AbortCause) -> Self {
        match cause {
            AbortCause::ConditionFailed { .. } | AbortCause::Claimed(_) => Error::Conflict(cause),
            _ => Error::Aborted(cause),
        }
    }

    /// Clears the doubt from the error of a call that writes nothing, and so cannot have had an effect.
    pub(crate) fn without_effect(self) -> Self {
        match self {
            Error::GaveUp { troubles, .. } => Error::GaveUp { may_have_run: false, troubles },
            other => other,
        }
    }

    /// Adds to the error of a call the doubt about an earlier call under the same id.
    pub(crate) fn after_doubt(self) -> Self {
        let trouble = match self {
            Error::GaveUp { troubles, .. } => return Error::GaveUp { may_have_run: true, troubles },
            Error::Denied(cause) => Trouble::Denied(cause),
            Error::Refused(cause) => Trouble::Refused(cause),
            other => return other,
        };
        Error::GaveUp { may_have_run: true, troubles: vec![("the last TM".to_owned(), trouble)] }
    }

    /// Whether the transaction may have taken effect, or may still. If not, it certainly never will.
    ///
    /// ```
    /// # use dadtkv_client::{Client, Error, Transaction, limits};
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() {
    /// # let client = Client::new(["127.0.0.1:10001"]).unwrap();
    /// let oversize = Transaction::new().write("film", vec![0; limits::VALUE_BYTES + 1]);
    /// let error = client.transact(&oversize).await.unwrap_err();
    /// assert!(matches!(error, Error::TooLarge(_)) && !error.may_have_run());
    /// # }
    /// ```
    pub fn may_have_run(&self) -> bool {
        match self {
            Error::TooLarge(_)
            | Error::Conflict(_)
            | Error::Aborted(_)
            | Error::Closed
            | Error::Denied(_)
            | Error::Refused(_)
            | Error::Watch(_)
            | Error::Lock(_)
            | Error::SnapshotLost => false,
            Error::GaveUp { may_have_run, .. } => *may_have_run,
            Error::Expired | Error::BadStamp(_) => true,
        }
    }
}

/// What went wrong with one server.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trouble {
    /// No connection could be made, for this cause.
    Unreachable(String),
    /// The server did not answer in time.
    Silent,
    /// The call broke off, or its answer made no sense, for this cause.
    Broken(String),
    /// The server is not a TM.
    NotATransactionManager,
    /// The TM told the client to try another.
    Unavailable {
        /// Why, unless only a later version of this library knows the cause.
        cause: Option<Unavailable>,
        /// The servers that it cannot reach.
        unreachable: Vec<String>,
    },
    /// The transaction waits for a partition that does not answer this TM.
    NoPartition {
        /// The partition's name.
        partition: String,
        /// Its TMs.
        unreachable: Vec<String>,
    },
    /// The TM finds the id's stamp too far in the future.
    ClockAhead,
    /// The TM finds the stamp of a new id too old, and the transaction takes another id.
    StampTooOld,
    /// The server will never run the call, for this cause.
    Refused(String),
    /// The server does not allow the call to the client's certificate, for this cause.
    Denied(String),
}

/// Continues a sentence that starts with the server's name.
impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Trouble::Unreachable(cause) => write!(f, "cannot be reached ({cause})"),
            Trouble::Silent => write!(f, "does not answer"),
            Trouble::Broken(cause) => write!(f, "broke off the call ({cause})"),
            Trouble::NotATransactionManager => write!(f, "is not a transaction manager"),
            Trouble::Denied(cause) => write!(f, "denies the call ({cause})"),
            Trouble::ClockAhead => write!(f, "finds this machine's clock far ahead of the cluster's"),
            Trouble::StampTooOld => {
                write!(f, "finds this machine's clock behind the cluster's retry records")
            }
            Trouble::Refused(cause) => write!(f, "refuses the call ({cause})"),
            Trouble::NoPartition { partition, unreachable } => {
                write!(f, "gets no answer from partition {partition} ({})", unreachable.join(", "))
            }
            Trouble::Unavailable { cause, unreachable } => {
                match cause {
                    Some(cause) => write!(f, "{cause}")?,
                    None => write!(f, "is unavailable")?,
                }
                match unreachable.is_empty() {
                    true => Ok(()),
                    false => write!(f, " (it cannot reach {})", unreachable.join(", ")),
                }
            }
        }
    }
}

impl std::error::Error for Trouble {}

/// Says what an interactive transaction lost to. Its user never saw the conditions that stand for its reads.
struct Lost<'a>(&'a AbortCause);

impl fmt::Display for Lost<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            AbortCause::ConditionFailed { condition: Condition::Key(key, _), .. } => {
                write!(f, "{key} has changed since it was read")
            }
            AbortCause::ConditionFailed { condition: Condition::Range(range, _), .. } => {
                write!(f, "{range} have changed since they were scanned")
            }
            other => other.fmt(f),
        }
    }
}

struct Troubles<'a>(&'a [(String, Trouble)]);

impl fmt::Display for Troubles<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sentences: Vec<String> =
            self.0.iter().map(|(name, trouble)| format!("{name} {trouble}")).collect();
        f.write_str(&sentences.join("; "))
    }
}
