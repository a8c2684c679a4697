//! The identity file, which says whose a data directory is.
//!
//! A directory is used only if it is new, or whole and this server's own. The journal is created before
//! the identity file and written only after it. So an empty journal alone is a first start that crashed,
//! while an identity alone, or records alone, mean that files were lost.
//!
//! The file is JSON followed by a line with its checksum. Every format keeps that much and the field
//! `format`, so that a newer file is never mistaken for a damaged one.

use std::path::Path;
use std::sync::Arc;

use dadtkv_core::identity::{Charter, MemberId, Seat};
use dadtkv_core::membership::Membership;
use dadtkv_storage::{Directory, Journal};
use serde::{Deserialize, Serialize};

use crate::{Error, machine};

const FILE: &str = "identity";

/// The version of everything in a data directory.
const FORMAT: u32 = 1;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Identity {
    format: u32,
    seat: Seat,
    pub(crate) member: MemberId,
    /// Absent until the cluster is founded.
    pub(crate) charter: Option<Charter>,
    /// Absent while the members are the founders.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) membership: Option<Arc<Membership>>,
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
            let identity = Self { format: FORMAT, seat, member, charter: None, membership: None };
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

    pub(crate) fn store(&self, directory: &Directory) -> Result<(), Error> {
        let json = serde_json::to_string_pretty(self).expect("an identity is plain data");
        let text = format!("{json}\n{}\n", checksum_line(&json));
        Ok(directory.write_file(FILE, text.as_bytes())?)
    }

    fn decode(bytes: &[u8], directory: &Path) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct AnyFormat {
            format: u32,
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
        if format != FORMAT {
            return Err(Error::UnknownFormat { path: directory.into(), found: format, supported: FORMAT });
        }
        serde_json::from_str(json).map_err(malformed)
    }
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
