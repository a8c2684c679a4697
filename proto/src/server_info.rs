//! The header in which a server gives its release and its format levels.

use dadtkv_core::level::{Level, Levels};
use prost::Message;
use tonic::metadata::{MetadataMap, MetadataValue};

use crate::v1::ServerInfo;

const HEADER: &str = "dadtkv-server-bin";

/// The only release that sends no header.
const FIRST_RELEASE: &str = "0.1.0";

impl ServerInfo {
    /// Describes a server of this release that has `levels`.
    pub fn new(levels: Levels) -> Self {
        ServerInfo {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            supported_level: levels.supported.number(),
            marked_level: levels.marked.number(),
            format_level: levels.current.number(),
        }
    }

    /// The server's three levels.
    pub fn levels(&self) -> Levels {
        let level = |number| Level::new(number).max(Level::FIRST);
        Levels::new(level(self.supported_level), level(self.marked_level), level(self.format_level))
    }

    /// Adds the header to `metadata`.
    pub fn write_header(&self, metadata: &mut MetadataMap) {
        metadata.insert_bin(HEADER, MetadataValue::from_bytes(&self.encode_to_vec()));
    }

    /// Reads the header, and returns `None` if it is malformed. No header stands for release 0.1.0 at level 1.
    pub fn read_header(metadata: &MetadataMap) -> Option<Self> {
        match metadata.get_bin(HEADER) {
            Some(value) => Self::decode(value.to_bytes().ok()?).ok(),
            None => Some(ServerInfo { version: FIRST_RELEASE.to_owned(), ..Self::new(Levels::default()) }),
        }
    }
}
