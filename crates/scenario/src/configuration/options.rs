//! The `O` lines: options of `control run` that a scenario brings with it.

use std::fmt;
use std::str::FromStr;

use super::setting::Setting;
use crate::cursor::{Cursor, MINUS_SIGNS};
use crate::lines::Line;
use crate::problem::{Findings, quoted};

const OPTION_FORM: &str = "an option is `O seed 7`, `O epochs per-slot` or `O break fsync`";

/// What the `O` lines say. It displays as those lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RunOptions {
    /// The seed of the run.
    pub seed: Option<u64>,
    /// Whether lease requests wait for the next slot.
    pub per_slot_epochs: bool,
    /// The safeguard that a simulation goes without.
    pub broken: Option<Safeguard>,
}

impl fmt::Display for RunOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.seed.iter().try_for_each(|seed| writeln!(f, "O seed {seed}"))?;
        self.broken.iter().try_for_each(|broken| writeln!(f, "O break {broken}"))?;
        if self.per_slot_epochs { writeln!(f, "O epochs per-slot") } else { Ok(()) }
    }
}

/// Something that a simulation can go without, to show what it is for. It displays and parses as its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Safeguard {
    /// A TM's disk has a write by the time that it says so.
    Fsync,
    /// A TM whose leases were taken by force can no longer use them.
    Fencing,
    /// A client sends each retry under the id of its first attempt.
    RetryIds,
}

impl Safeguard {
    /// Every safeguard.
    pub const ALL: &[Safeguard] = &[Safeguard::Fsync, Safeguard::Fencing, Safeguard::RetryIds];

    /// The safeguard's name in a configuration.
    pub fn name(self) -> &'static str {
        match self {
            Safeguard::Fsync => "fsync",
            Safeguard::Fencing => "fencing",
            Safeguard::RetryIds => "retry-ids",
        }
    }
}

impl fmt::Display for Safeguard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Safeguard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = Self::ALL.iter().find(|it| it.name() == hyphenated(text)).copied();
        found.ok_or_else(|| format!("{} is none of `fsync`, `fencing` and `retry-ids`", quoted(text)))
    }
}

fn hyphenated(text: &str) -> String {
    text.to_ascii_lowercase().replace(|c| c == '_' || MINUS_SIGNS.contains(&c), "-")
}

/// The `O` lines so far.
pub(super) struct OptionLines {
    seed: Setting<u64>,
    per_slot_epochs: Setting<bool>,
    broken: Setting<Safeguard>,
}

impl OptionLines {
    pub(super) fn new() -> Self {
        OptionLines {
            seed: Setting::new("seed", "O seed 7"),
            per_slot_epochs: Setting::new("mode of epochs", "O epochs per-slot"),
            broken: Setting::new("safeguard to break", "O break fsync"),
        }
    }

    /// Reads a line from just after its `O`.
    pub(super) fn read(&mut self, line: &Line, mut cursor: Cursor, findings: &mut Findings) {
        if cursor.eat_keyword("seed", &[]) {
            self.seed.read(line, cursor, findings, |it| {
                it.word("the seed", &[])?.integer("the seed", 0..=u64::MAX)
            });
        } else if cursor.eat_keyword("epochs", &[]) {
            self.per_slot_epochs.read(line, cursor, findings, |cursor| {
                let word = cursor.word("`on-demand` or `per-slot`", &[])?;
                match hyphenated(word.text).as_str() {
                    "on-demand" => Ok(false),
                    "per-slot" => Ok(true),
                    _ => {
                        Err(word.flaw(format!("{} is neither `on-demand` nor `per-slot`", quoted(word.text))))
                    }
                }
            });
        } else if cursor.eat_keyword("break", &[]) {
            self.broken.read(line, cursor, findings, |cursor| {
                let word = cursor.word("a safeguard", &[])?;
                word.text.parse().map_err(|cause: String| word.flaw(cause))
            });
        } else {
            findings.error(
                line,
                cursor.expected("`seed`, `epochs` or `break` in this kind of line").help(OPTION_FORM),
            );
        }
    }

    pub(super) fn value(&self) -> RunOptions {
        let per_slot_epochs = self.per_slot_epochs.value().unwrap_or(false);
        RunOptions { seed: self.seed.value(), per_slot_epochs, broken: self.broken.value() }
    }
}
