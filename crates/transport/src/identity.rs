//! The identity file, which says whose a data directory is.
//!
//! A directory is used only if it is new, or whole and this server's own. The journal is created before
//! the identity file and written only after it. So an empty journal alone is a first start that crashed,
//! while an identity alone, or records alone, mean that files were lost.
//!
//! The file is JSON followed by a line with its checksum. Every format keeps that much and the field
//! `format`, so that a newer file is never mistaken for a damaged one.

use std::fs;
use std::path::Path;

use dadtkv_core::identity::{Charter, MemberId, Seat};
use dadtkv_storage::{Directory, Journal};
use serde::{Deserialize, Serialize};

use crate::Error;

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
}

impl Identity {
    /// Locks the directory of `seat` and reads its identity, or gives a new directory one.
    pub(crate) fn open(path: &Path, seat: Seat) -> Result<(Directory, Self), Error> {
        let directory = Directory::open(path)?;
        let path = path.to_owned();
        let Some(bytes) = directory.read_file(FILE)? else {
            refuse_unrelated_files(&path)?;
            Journal::create(&directory).map_err(|error| match error {
                dadtkv_storage::Error::NotEmpty(_) => Error::MissingIdentity { path },
                error => error.into(),
            })?;
            let identity = Self { format: FORMAT, seat, member: MemberId(rand::random()), charter: None };
            identity.store(&directory)?;
            return Ok((directory, identity));
        };
        let identity = Self::decode(&bytes, &path)?;
        if identity.seat != seat {
            return Err(Error::OtherMember { path, owner: identity.seat, claimant: seat });
        }
        if !Journal::exists(&directory)? {
            return Err(Error::MissingJournal { path });
        }
        Ok((directory, identity))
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
        let (json, _) = str::from_utf8(bytes)
            .ok()
            .and_then(|text| text.strip_suffix('\n')?.rsplit_once('\n'))
            .filter(|(json, checksum)| *checksum == checksum_line(json))
            .ok_or_else(|| damaged("its checksum is wrong or missing".into()))?;
        let AnyFormat { format } = serde_json::from_str(json).map_err(|error| damaged(error.to_string()))?;
        if format != FORMAT {
            return Err(Error::UnknownFormat { path: directory.into(), found: format, supported: FORMAT });
        }
        serde_json::from_str(json).map_err(|error| damaged(error.to_string()))
    }
}

fn checksum_line(json: &str) -> String {
    format!("crc32 {:08x}", crc32fast::hash(json.as_bytes()))
}

fn refuse_unrelated_files(path: &Path) -> Result<(), Error> {
    let unlistable = |cause| Error::Unlistable { path: path.into(), cause };
    for entry in fs::read_dir(path).map_err(unlistable)? {
        let file = entry.map_err(unlistable)?.file_name();
        if !file.to_str().is_some_and(is_expected) {
            return Err(Error::UnrelatedFile { path: path.into(), file: file.into() });
        }
    }
    Ok(())
}

/// Whether a server or the file system may have made a file of this name.
fn is_expected(name: &str) -> bool {
    let name = name.strip_suffix(".draft").unwrap_or(name);
    let is_segment = name.strip_prefix("segment-").is_some_and(|number| number.parse::<u64>().is_ok());
    is_segment || matches!(name, FILE | "checkpoint" | "lost+found")
}
