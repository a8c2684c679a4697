//! `control demo`: writes the demo and the lab's scenarios into a folder, for a binary that was installed without the checkout.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};

use crate::output;

/// Each of these files of the checkout, with its text.
macro_rules! files {
    ($($path:literal,)*) => { &[$(($path, include_str!(concat!("../", $path))),)*] };
}

const FILES: &[(&str, &str)] = files![
    "configuration.txt",
    "scripts/auditor.txt",
    "scripts/depot.txt",
    "scripts/shop.txt",
    "examples/lab/epoch-order/configuration.txt",
    "examples/lab/epoch-order/early.txt",
    "examples/lab/epoch-order/late.txt",
    "examples/lab/epoch-order/middle.txt",
    "examples/lab/lost-quorum/configuration.txt",
    "examples/lab/lost-quorum/newcomer.txt",
    "examples/lab/lost-quorum/regular.txt",
    "examples/lab/older-wins/configuration.txt",
    "examples/lab/older-wins/older.txt",
    "examples/lab/older-wins/younger.txt",
    "examples/lab/split-brain/configuration.txt",
    "examples/lab/split-brain/left.txt",
    "examples/lab/split-brain/right.txt",
    "examples/lab/transfers/auditor.txt",
    "examples/lab/transfers/configuration.txt",
    "examples/lab/transfers/teller.txt",
    "examples/lab/veto/configuration.txt",
    "examples/lab/veto/teller.txt",
    "examples/lab/wrong-suspicion/configuration.txt",
    "examples/lab/wrong-suspicion/owner.txt",
    "examples/lab/wrong-suspicion/rival.txt",
];

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The folder, which is made if it is missing [default: this one]
    folder: Option<PathBuf>,
}

pub(crate) fn main(Arguments { folder }: Arguments) -> anyhow::Result<ExitCode> {
    let folder = folder.unwrap_or_default();
    let files = Vec::from_iter(FILES.iter().map(|(name, text)| (folder.join(name), text)));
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
    output::print(format_args!("The lab's scenarios are in {}.", folder.join("examples/lab").display()))?;
    Ok(ExitCode::SUCCESS)
}
