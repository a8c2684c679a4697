//! The form of a directory's small files: JSON, followed by a line with its checksum.

use std::path::PathBuf;

use dadtkv_storage::Directory;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Error;

/// A file whose checksum is right.
pub(crate) struct Json {
    path: PathBuf,
    text: String,
}

fn checksum_line(json: &str) -> String {
    format!("crc32 {:08x}", crc32fast::hash(json.as_bytes()))
}

pub(crate) fn write(directory: &Directory, name: &str, contents: &impl Serialize) -> Result<(), Error> {
    let json = serde_json::to_string_pretty(contents).expect("it is plain data");
    Ok(directory.write_file(name, format!("{json}\n{}\n", checksum_line(&json)).as_bytes())?)
}

pub(crate) fn read(directory: &Directory, name: &str) -> Result<Option<Json>, Error> {
    let Some(bytes) = directory.read_file(name)? else { return Ok(None) };
    let path = directory.path().join(name);
    let parts = str::from_utf8(&bytes).ok().and_then(|text| text.strip_suffix('\n')?.rsplit_once('\n'));
    match parts.filter(|(json, checksum)| *checksum == checksum_line(json)) {
        Some((json, _)) => Ok(Some(Json { path, text: json.to_owned() })),
        None => Err(Error::DamagedIdentity { path, cause: "its checksum is wrong or missing".into() }),
    }
}

impl Json {
    pub(crate) fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        // Serde's message may repeat text from the file as it is.
        serde_json::from_str(&self.text)
            .map_err(|error| self.damaged(error.to_string().escape_debug().to_string()))
    }

    pub(crate) fn damaged(&self, cause: String) -> Error {
        Error::DamagedIdentity { path: self.path.clone(), cause }
    }
}
