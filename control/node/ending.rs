//! What the error that ended a server means for its process and its operator.

use dadtkv_lease_manager::Error as Lm;
use dadtkv_storage::Error as Storage;
use dadtkv_transaction_manager::Error as Tm;
use dadtkv_transport::Error as Transport;

pub(super) enum Ending {
    /// The server has just got its seat, and starts again under that id.
    Admitted,
    Stopped,
    Retired,
    /// The server's directory is of no more use, and only a replacement brings the server back.
    Damaged,
    /// The directory is not this server's, or is of a later release.
    WrongDirectory,
    Other,
}

impl Ending {
    pub(super) fn of(error: &anyhow::Error) -> Ending {
        match (error.downcast_ref(), error.downcast_ref(), error.downcast_ref()) {
            (Some(Tm::Stopped), ..) => Ending::Stopped,
            (Some(Tm::Storage(error)), ..) => Self::of_storage(error),
            (Some(Tm::Transport(error)), ..) | (.., Some(error)) => Self::of_transport(error),
            (_, Some(Lm::Storage(error)), _) => Self::of_storage(error),
            (_, Some(Lm::Transport(error)), _) => Self::of_transport(error),
            (_, Some(Lm::Incomplete { .. }), _) => Ending::Damaged,
            _ => Ending::Other,
        }
    }

    fn of_transport(error: &Transport) -> Ending {
        match error {
            Transport::Admitted { .. } => Ending::Admitted,
            Transport::Stopped => Ending::Stopped,
            Transport::Retired { .. } => Ending::Retired,
            _ if error.is_older_copy() => Ending::Damaged,
            Transport::OtherMember { .. }
            | Transport::UnrelatedFile { .. }
            | Transport::UnknownFormat { .. } => Ending::WrongDirectory,
            Transport::Storage(error) => Self::of_storage(error),
            Transport::DamagedIdentity { .. }
            | Transport::MissingIdentity { .. }
            | Transport::MissingJournal { .. } => Ending::Damaged,
            _ => Ending::Other,
        }
    }

    fn of_storage(error: &Storage) -> Ending {
        match error {
            Storage::Damaged { .. } | Storage::Rejected { .. } | Storage::NoJournal(_) => Ending::Damaged,
            Storage::UnknownVersion { .. } => Ending::WrongDirectory,
            _ => Ending::Other,
        }
    }
}
