//! What the fuzz targets share: a folder for the parsers that read files, and the rule for their messages.

use std::fmt::Display;
use std::path::PathBuf;

use tempfile::TempDir;

/// A temporary folder for one input. Point `TMPDIR` at a file system in memory to run more inputs a second.
pub struct Folder(TempDir);

impl Folder {
    /// An empty folder, which goes when this is dropped.
    pub fn create() -> Self {
        Folder(TempDir::new().expect("a temporary folder can be made"))
    }

    /// Creates or replaces a file, and gives its path.
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.path().join(name);
        std::fs::write(&path, bytes).expect("a temporary file can be written");
        path
    }
}

/// Panics if a message is empty, or could steer a terminal.
#[track_caller]
pub fn assert_printable(message: impl Display) {
    let text = message.to_string();
    assert!(!text.is_empty() && text.chars().all(|c| c == '\n' || !c.is_control()), "{text:?}");
}
