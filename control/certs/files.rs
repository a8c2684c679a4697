//! Writes keys and certificates whole or not at all, for their owner alone.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::Context;

pub(super) fn read(path: &Path) -> anyhow::Result<String> {
    fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))
}

/// The text of a file that need not exist.
pub(super) fn read_or_empty(path: &Path) -> anyhow::Result<String> {
    if path.exists() { read(path) } else { Ok(String::new()) }
}

fn parent(path: &Path) -> &Path {
    path.parent().expect("it lies in the folder of --out")
}

/// Replaces one file.
pub(super) fn write(path: &Path, text: &str) -> anyhow::Result<()> {
    let write = || {
        fs::create_dir_all(parent(path))?;
        let mut draft = tempfile::NamedTempFile::new_in(parent(path))?;
        draft.write_all(text.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(path).map_err(io::Error::from)?;
        File::open(parent(path))?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Adds the sections of `text` that the file lacks.
pub(super) fn append(path: &Path, text: &str) -> anyhow::Result<()> {
    let mut all = read_or_empty(path)?;
    for section in certificates(text) {
        if !all.contains(section) {
            all = format!("{all}{section}\n");
        }
    }
    write(path, &all)
}

/// Each certificate of a file, in PEM.
pub(super) fn certificates(text: &str) -> impl Iterator<Item = &str> {
    let sections = text.split_inclusive("-----END CERTIFICATE-----");
    sections.filter_map(|it| Some(&it[it.find("-----BEGIN CERTIFICATE-----")?..]))
}

/// Makes a new folder with those of `files` that have any text.
pub(super) fn create(folder: &Path, files: &[(&str, &str)]) -> anyhow::Result<()> {
    let create = || {
        let private = fs::Permissions::from_mode(0o700);
        let draft = tempfile::Builder::new().permissions(private).tempdir_in(parent(folder))?;
        for (name, text) in files.iter().filter(|(_, text)| !text.is_empty()) {
            write(&draft.path().join(name), text)?;
        }
        fs::rename(draft.path(), folder)?;
        anyhow::Ok(File::open(parent(folder))?.sync_all()?)
    };
    create().with_context(|| format!("cannot write {}", folder.display()))
}
