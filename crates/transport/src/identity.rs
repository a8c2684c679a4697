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

use dadtkv_core::identity::{Charter, MemberId, Seat};
use dadtkv_core::level::{Level, Levels};
use dadtkv_core::membership::Membership;
use dadtkv_storage::{Directory, Journal};
use serde::{Deserialize, Serialize};

use crate::{Error, machine};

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
        let Some(bytes) = directory.read_file(FILE)? else {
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
        let identity = Self::decode(&bytes, &path)?;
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
        let json = serde_json::to_string_pretty(self).expect("an identity is plain data");
        let text = format!("{json}\n{}\n", checksum_line(&json));
        Ok(directory.write_file(FILE, text.as_bytes())?)
    }

    fn decode(bytes: &[u8], directory: &Path) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct AnyFormat {
            format: Level,
        }

        let damaged = |cause: String| Error::DamagedIdentity { path: directory.join(FILE), cause };
        // Serde's message may repeat text from the file as it is.
        let malformed = |error: serde_json::Error| damaged(error.to_string().escape_debug().to_string());
        let (json, _) = str::from_utf8(bytes)
            .ok()
            .and_then(|text| text.strip_suffix('\n')?.rsplit_once('\n'))
            .filter(|(json, checksum)| *checksum == checksum_line(json))
            .ok_or_else(|| damaged("its checksum is wrong or missing".into()))?;
        let AnyFormat { format } = serde_json::from_str(json).map_err(malformed)?;
        check_format(directory, format, Level::LATEST)?;
        let identity: Self = serde_json::from_str(json).map_err(malformed)?;
        match identity.level.filter(|level| !(Level::FIRST..=format).contains(level)) {
            Some(level) => Err(damaged(format!("it has level {level}, but format {format}"))),
            None => Ok(identity),
        }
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

fn checksum_line(json: &str) -> String {
    format!("crc32 {:08x}", crc32fast::hash(json.as_bytes()))
}

fn refuse_unrelated_files(directory: &Directory) -> Result<(), Error> {
    // The file system makes `lost+found` at the root of a volume.
    match directory.other_files()?.into_iter().find(|name| name != FILE && name != "lost+found") {
        Some(file) => Err(Error::UnrelatedFile { path: directory.path().into(), file: file.into() }),
        None => Ok(()),
    }
}
