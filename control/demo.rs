//! `control demo`: writes the demo into a folder, for a binary that was installed without the checkout.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};

use crate::output;

const FILES: [(&str, &str); 4] = [
    ("configuration.txt", include_str!("../configuration.txt")),
    ("scripts/auditor.txt", include_str!("../scripts/auditor.txt")),
    ("scripts/depot.txt", include_str!("../scripts/depot.txt")),
    ("scripts/shop.txt", include_str!("../scripts/shop.txt")),
];

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The folder, which is made if it is missing [default: this one]
    folder: Option<PathBuf>,
}

pub(crate) fn main(Arguments { folder }: Arguments) -> anyhow::Result<ExitCode> {
    let files = FILES.map(|(name, text)| (folder.clone().unwrap_or_default().join(name), text));
    for (path, text) in &files {
        let is_spare =
            path.symlink_metadata().is_err() || fs::read(path).is_ok_and(|it| it == text.as_bytes());
        ensure!(is_spare, "{} is in the way, so nothing was written; name another folder", path.display());
    }
    for (path, text) in &files {
        let written = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(path, text));
        written.with_context(|| format!("cannot write {}", path.display()))?;
    }
    output::print(format_args!("The demo is written. Run it with: control run {}", files[0].0.display()))?;
    Ok(ExitCode::SUCCESS)
}
