//! The values and conditions that a command line gives.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use dadtkv_client::{Test, Transaction, Value, Version, limits};

use crate::{BadArguments, spelling};

/// What the user says that the values are.
#[derive(Clone, Copy, clap::Args)]
pub(super) struct Kind {
    /// Take values as bytes, even if they are digits
    #[arg(long, conflicts_with = "integer")]
    bytes: bool,
    /// Take values as 64-bit signed integers, and refuse any that is not one
    #[arg(long)]
    integer: bool,
}

impl Kind {
    pub(super) fn of_word(self, word: &OsStr) -> Result<Value, BadArguments> {
        let text = word.as_encoded_bytes();
        match self.bytes || self.integer {
            true => self.of_contents(text.to_vec()),
            false => spelling::guess(text)
                .map_err(|cause| BadArguments(format!("{cause}; --bytes takes it as it is written"))),
        }
    }

    /// `-` is standard input.
    pub(super) fn of_file(self, path: &Path) -> Result<Value, BadArguments> {
        let (name, source): (_, io::Result<Box<dyn Read>>) = match path == Path::new("-") {
            true => ("standard input".to_owned(), Ok(Box::new(io::stdin()))),
            false => (format!("{path:?}"), File::open(path).map(|file| Box::new(file) as _)),
        };
        let (limit, mut contents) = (limits::VALUE_BYTES, Vec::new());
        match source.and_then(|source| source.take(limit as u64 + 1).read_to_end(&mut contents)) {
            Err(error) => Err(BadArguments(format!("cannot read {name}: {error}"))),
            Ok(size) if size > limit => Err(BadArguments(format!(
                "{name} has more than {limit} bytes, which is the limit of a value"
            ))),
            Ok(_) => self.of_contents(contents),
        }
    }

    fn of_contents(self, contents: Vec<u8>) -> Result<Value, BadArguments> {
        match self.integer {
            true => spelling::integer(contents.trim_ascii()).map(Value::from).map_err(BadArguments),
            false => Ok(contents.into()),
        }
    }
}

/// What the key must be like before the change. All that are given must hold.
#[derive(clap::Args)]
pub(super) struct Conditions {
    /// Only if the key is absent
    #[arg(long, conflicts_with_all = ["if_present", "if_equals", "if_version", "if_at_least", "if_at_most"])]
    if_absent: bool,
    /// Only if the key is present
    #[arg(long)]
    if_present: bool,
    /// Only if the key has this value
    #[arg(long, value_name = "VALUE")]
    if_equals: Option<OsString>,
    /// Only if the key has this version, as `get --json` gives it
    #[arg(long, value_name = "VERSION")]
    if_version: Option<u64>,
    /// Only if the key is an integer, and at least this
    #[arg(long, value_name = "N")]
    if_at_least: Option<i64>,
    /// Only if the key is an integer, and at most this
    #[arg(long, value_name = "N")]
    if_at_most: Option<i64>,
}

impl Conditions {
    /// A transaction that requires these conditions of `key`.
    pub(super) fn on(self, key: &str, kind: Kind) -> Result<Transaction, BadArguments> {
        let tests = [
            self.if_absent.then_some(Test::Absent),
            self.if_present.then_some(Test::Present),
            self.if_equals.map(|word| kind.of_word(&word)).transpose()?.map(Test::Equals),
            self.if_version.map(Version).map(Test::Version),
            self.if_at_least.map(Test::AtLeast),
            self.if_at_most.map(Test::AtMost),
        ];
        Ok(tests.into_iter().flatten().fold(Transaction::new(), |all, test| all.require(key, test)))
    }
}
