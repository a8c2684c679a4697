//! The identity file, which says whose a data directory is.
//!
//! A directory is used only if it is new, or whole and this server's own. The journal is created before
//! the identity file and written only after it. So an empty journal alone is a first start that crashed,
//! while an identity alone, or records alone, mean that files were lost.
//!
//! The file is JSON followed by a line with its checksum. Every format keeps that much and the field
//! `format`, so that a newer file is never mistaken for a damaged one.
//!
//! `format` is the [format level](dadtkv_core::level) that the directory is marked for. Every release refuses a
//! format above its own, which is what makes the mark binding. An unmarked file is just as release 0.1.0 writes it.

use std::path::Path;
use std::sync::Arc;

use dadtkv_core::ServerId;
use dadtkv_core::identity::{Charter, MemberId, Seat};
use dadtkv_core::level::{Level, Levels};
use dadtkv_core::membership::Membership;
use dadtkv_storage::{Directory, Journal};
use serde::{Deserialize, Serialize};

use crate::{Error, json_file, lineage, machine};

const FILE: &str = "identity";

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Identity {
    /// The level that the directory is marked for.
    format: Level,
    seat: Seat,
    pub(crate) member: MemberId,
    /// Absent until the cluster is founded.
    pub(crate) charter: Option<Charter>,
    /// Absent while the members are the founders.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) membership: Option<Arc<Membership>>,
    /// The cluster's level. Absent while that is the first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    level: Option<Level>,
}

impl Identity {
    /// Reads the identity in the directory of `seat`, or gives a new directory one.
    pub(crate) fn open(directory: &Directory, seat: Seat) -> Result<Self, Error> {
        let path = directory.path().to_owned();
        let Some(identity) = Self::read(directory)? else {
            refuse_unrelated_files(directory)?;
            Journal::create(directory).map_err(|error| match error {
                dadtkv_storage::Error::NotEmpty(_) => Error::MissingIdentity { path },
                error => error.into(),
            })?;
            let member = MemberId(u128::from(machine::random()) << 64 | u128::from(machine::random()));
            let identity =
                Self { format: Level::FIRST, seat, member, charter: None, membership: None, level: None };
            identity.store(directory)?;
            return Ok(identity);
        };
        // A change of partition is for the charter to refuse, which can name all that has changed.
        if (&identity.seat.name, identity.seat.tier) != (&seat.name, seat.tier) {
            return Err(Error::OtherMember { path, owner: identity.seat.into(), claimant: seat.into() });
        }
        if !Journal::exists(directory)? {
            return Err(Error::MissingJournal { path });
        }
        Ok(identity)
    }

    /// The levels of a server on this directory that supports levels up to `supported`.
    pub(crate) fn levels(&self, supported: Level) -> Levels {
        Levels::new(supported, self.format, self.level.unwrap_or_default())
    }

    pub(crate) fn set_levels(&mut self, levels: Levels) {
        self.format = levels.marked;
        self.level = Some(levels.current).filter(|level| *level > Level::FIRST);
    }

    pub(crate) fn store(&self, directory: &Directory) -> Result<(), Error> {
        json_file::write(directory, FILE, self)
    }

    pub(crate) fn read(directory: &Directory) -> Result<Option<Self>, Error> {
        #[derive(Deserialize)]
        struct AnyFormat {
            format: Level,
        }

        let Some(json) = json_file::read(directory, FILE)? else { return Ok(None) };
        let AnyFormat { format } = json.parse()?;
        check_format(directory.path(), format, Level::LATEST)?;
        let identity: Self = json.parse()?;
        match identity.level.filter(|level| !(Level::FIRST..=format).contains(level)) {
            Some(level) => Err(json.damaged(format!("it has level {level}, but format {format}"))),
            None => Ok(Some(identity)),
        }
    }

    /// The id that this directory's server has in the cluster of `charter`.
    pub(crate) fn id(&self, charter: &Charter, directory: &Directory) -> Result<ServerId, Error> {
        let founders = charter.founders().map(|(id, _, member)| (id, Some(member)));
        let newcomers =
            self.membership.iter().flat_map(|it| it.newcomers()).map(|(id, it)| (*id, it.directory));
        let own = founders.chain(newcomers).find(|(_, member)| *member == Some(self.member));
        let (path, cause) = (directory.path().to_owned(), "its cluster has no such member".into());
        own.map(|(id, _)| id).ok_or(Error::DamagedIdentity { path, cause })
    }
}

/// Refuses a directory that is marked for a level above `supported`.
pub(crate) fn check_format(directory: &Path, format: Level, supported: Level) -> Result<(), Error> {
    if (Level::FIRST..=supported).contains(&format) {
        return Ok(());
    }
    Err(Error::UnknownFormat {
        path: directory.into(),
        found: format.number(),
        supported: supported.number(),
    })
}

fn refuse_unrelated_files(directory: &Directory) -> Result<(), Error> {
    // The file system makes `lost+found` at the root of a volume.
    match directory
        .other_files()?
        .into_iter()
        .find(|name| ![FILE, lineage::FILE, "lost+found"].contains(&&**name))
    {
        Some(file) => Err(Error::UnrelatedFile { path: directory.path().into(), file: file.into() }),
        None => Ok(()),
    }
}
