//! Whose a data directory is, for a program that reads it with no cluster.

use dadtkv_core::ServerId;
use dadtkv_core::identity::ClusterId;
use dadtkv_core::level::Level;
use dadtkv_storage::Directory;

use crate::identity::Identity;
use crate::lineage::Contents;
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
    /// The cluster's format level.
    pub level: Level,
    /// Absent if its file is damaged.
    lineage: Option<Contents>,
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
            level: identity.levels(Level::LATEST).current,
            lineage: Contents::read(directory, identity.member).ok(),
        }))
    }

    /// Whether the directory, whose journal is at [`position`](Directory::position), is known to be an older copy: it has been
    /// refused as one, or lacks what the directory of a `witness` has seen of it.
    pub fn is_older_copy<'a>(&self, position: u64, witnesses: impl IntoIterator<Item = &'a Owner>) -> bool {
        let mut witnesses = witnesses.into_iter().flat_map(|it| &it.lineage);
        self.lineage
            .as_ref()
            .is_some_and(|own| own.older_copy.is_some() || witnesses.any(|it| own.lacks(position, it)))
    }
}
