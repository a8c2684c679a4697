//! Whose a data directory is, for a program that reads it with no cluster.

use dadtkv_core::ServerId;
use dadtkv_core::identity::ClusterId;
use dadtkv_storage::Directory;

use crate::identity::Identity;
use crate::lineage::OlderCopy;
use crate::{Error, Roster};

/// The server of a data directory, and its cluster as it last knew it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Owner {
    /// The server's id.
    pub id: ServerId,
    /// The cluster's id.
    pub cluster: ClusterId,
    /// The cluster's servers. Its founders have no addresses here.
    pub roster: Roster,
    /// Whether a peer has found the directory to be an older copy.
    pub is_older_copy: bool,
}

impl Owner {
    /// Gives `None` if no server has been a member of a cluster in `directory`. It changes nothing.
    pub fn of(directory: &Directory) -> Result<Option<Owner>, Error> {
        let Some(identity) = Identity::read(directory)? else { return Ok(None) };
        let Some(charter) = &identity.charter else { return Ok(None) };
        let founders = Roster::of_seats(&charter.seats(), |_| "");
        Ok(Some(Owner {
            id: identity.id(charter, directory)?,
            cluster: charter.cluster_id(),
            roster: identity.membership.clone().map(|it| founders.under(it)).unwrap_or(founders),
            is_older_copy: matches!(OlderCopy::of(directory, identity.member), Ok(Some(_))),
        }))
    }
}
