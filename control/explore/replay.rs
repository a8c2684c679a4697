//! Writes a failure as a folder that `control run --simulate` replays with nothing else.

use std::fmt::Write;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::Context;
use dadtkv_scenario::{RunOptions, Tier};

use super::trial::{Failure, Trials};
use crate::run::numbered;

/// Makes a new folder for `failure` in `out`, and gives the path of its configuration.
pub(super) fn write(trials: &Trials, failure: &Failure, out: &Path) -> anyhow::Result<PathBuf> {
    let cannot_write = || format!("cannot write in {}", out.display());
    fs::create_dir_all(out).with_context(cannot_write)?;
    let mut made = numbered(out.join(format!("seed-{}", failure.seed)))
        .map(|folder| fs::create_dir(&folder).map(|()| folder));
    let folder = made.find(|it| !it.as_ref().is_err_and(|error| error.kind() == ErrorKind::AlreadyExists));
    let folder = folder.expect("some number is free").with_context(cannot_write)?;
    fs::create_dir(folder.join("scripts")).with_context(cannot_write)?;

    let scenario = trials.scenario;
    let mut text = format!("# Found by `control explore`: {}\n\n{}\n", failure.cause, scenario.cluster);
    for (copy, bytes) in trials.scripts.values() {
        fs::write(folder.join(copy), bytes).with_context(cannot_write)?;
    }
    for (client, usual) in scenario.scripted_clients.iter().zip(scenario.cluster.tier(Tier::Tm).cycle()) {
        let name = &client.name;
        writeln!(text, "P {name} C {}", trials.scripts[client.program.path()].0)?;
        if client.is_pinned || client.first_tm != usual.name {
            writeln!(text, "V {name} {}{}", client.first_tm, if client.is_pinned { " only" } else { "" })?;
        }
    }
    let mut options = RunOptions::default();
    (options.seed, options.broken) = (Some(failure.seed), trials.settings.broken);
    options.per_slot_epochs = trials.settings.per_slot_epochs;
    let (slot_count, slot_ms) = (scenario.slot_count, scenario.slot_length.as_millis());
    write!(text, "\nS {slot_count}\nD {slot_ms}\n{options}\n{}\n", trials.lines(&failure.faults))?;
    scenario.expectations.iter().try_for_each(|expectation| writeln!(text, "{}", expectation.written()))?;
    let path = folder.join("configuration.txt");
    fs::write(&path, text.trim_end().to_owned() + "\n").with_context(cannot_write).map(|()| path)
}
