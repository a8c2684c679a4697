//! Finds a script from a path that may have been written on another machine.
//!
//! The path as written is tried in every folder before any guess is, and the guess that keeps the most of
//! the path wins.

use std::path::{Path, PathBuf};

/// The folders in which scripts are looked for, in order.
pub(crate) struct Folders(Vec<PathBuf>);

/// Where a script is.
pub(crate) enum Found {
    AsWritten(PathBuf),
    /// An absolute path does not exist here, but this one ends alike.
    ByTrailingParts(PathBuf),
}

impl Folders {
    /// The configuration's own folder, the working folder, and then `others`.
    pub(crate) fn new(config: &Path, others: &[PathBuf]) -> Self {
        let beside = config.parent().filter(|folder| !folder.as_os_str().is_empty());
        let first = beside.into_iter().chain([Path::new("")]).map(Path::to_owned);
        Folders(first.chain(others.iter().cloned()).collect())
    }

    pub(crate) fn find(&self, written: &str) -> Option<Found> {
        // A `#` that touches the path is part of it, as in `C#/a.txt`, unless no such file exists.
        let before_comment = || self.find_path(written.split_once('#')?.0);
        self.find_path(written).or_else(before_comment)
    }

    fn find_path(&self, written: &str) -> Option<Found> {
        let path = written.replace('\\', "/");
        if let Some(found) = self.search(&path) {
            return Some(Found::AsWritten(found));
        }
        let has_drive = matches!(path.as_bytes(), [letter, b':', b'/', ..] if letter.is_ascii_alphabetic());
        if !has_drive && !path.starts_with(['/', '~']) {
            return None;
        }
        let mut tails = path.match_indices('/').map(|(slash, _)| path[slash..].trim_start_matches('/'));
        tails.find_map(|tail| self.search(tail)).map(Found::ByTrailingParts)
    }

    fn search(&self, path: &str) -> Option<PathBuf> {
        let respelled = path.strip_suffix(".txt").map_or_else(|| format!("{path}.txt"), str::to_owned);
        let mut candidates = self.0.iter().flat_map(|folder| [folder.join(path), folder.join(&respelled)]);
        candidates.find(|candidate| candidate.is_file())
    }

    /// The folders, for a message.
    pub(crate) fn describe(&self) -> String {
        let describe = |folder: &PathBuf| match folder.as_os_str().is_empty() {
            true => "the working folder".to_owned(),
            false if folder.is_dir() => format!("`{}`", folder.display()),
            false => format!("`{}` (which is no folder)", folder.display()),
        };
        self.0.iter().map(describe).collect::<Vec<_>>().join(", ")
    }
}
