//! The workloads, and the keys that their callers use.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use dadtkv_client::Key;

use crate::{Error, limits};

const HOT_KEYS: usize = 8;

/// A kind of load. A transaction reads two keys and, unless it says otherwise, writes both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Workload {
    /// Each caller has two keys of its own.
    Local,
    /// Each caller has two keys of its own, as in `Local`, for a store that makes one plain gRPC call for each
    /// transaction.
    LocalUnary,
    /// All callers share eight keys.
    Hot,
    /// Keys are drawn at random from many.
    Uniform,
    /// Each caller reads two keys of its own, and writes nothing.
    Read,
    /// There is one caller.
    Latency,
}

impl Workload {
    /// Every workload.
    pub const ALL: [Workload; 6] =
        [Self::Local, Self::LocalUnary, Self::Hot, Self::Uniform, Self::Read, Self::Latency];

    /// The workload's name on a command line and in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Local => "local",
            Self::LocalUnary => "localUnary",
            Self::Hot => "hot",
            Self::Uniform => "uniform",
            Self::Read => "read",
            Self::Latency => "latency",
        }
    }

    pub(crate) fn shares_keys(self) -> bool {
        matches!(self, Self::Hot | Self::Uniform)
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Workload {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|workload| workload.name().eq_ignore_ascii_case(text));
        found.ok_or_else(|| format!("the workloads are {}", Self::ALL.map(Self::name).join(", ")))
    }
}

/// `count`, unless it is out of bounds.
pub(crate) fn within(what: &'static str, count: usize, least: usize, most: usize) -> Result<usize, Error> {
    match (least..=most).contains(&count) {
        true => Ok(count),
        false => Err(Error::OutOfBounds { what, count, least, most }),
    }
}

/// A workload with its callers and keys. Clones share the keys.
#[derive(Clone, Debug)]
pub struct Plan {
    pub(crate) workload: Workload,
    pub(crate) caller_count: usize,
    pub(crate) keys: Arc<[Key]>,
}

impl Plan {
    /// Each key is `prefix` and seven digits. With a prefix of up to 16 bytes, a key needs no allocation.
    ///
    /// [`Workload::Latency`] takes one caller whatever the count, and only [`Workload::Uniform`] takes
    /// `uniform_key_count`.
    pub fn new(
        workload: Workload,
        prefix: &str,
        caller_count: usize,
        uniform_key_count: usize,
    ) -> Result<Plan, Error> {
        let caller_count = match workload {
            Workload::Latency => 1,
            _ => within("callers", caller_count, 1, limits::CALLERS)?,
        };
        let key_count = match workload {
            Workload::Hot => HOT_KEYS,
            Workload::Uniform => within("keys", uniform_key_count, 2, limits::KEYS)?,
            _ => 2 * caller_count,
        };
        let keys = (0..key_count).map(|index| format!("{prefix}{index:07}").into()).collect();
        Ok(Plan { workload, caller_count, keys })
    }

    /// Puts `prefix` of each key's place before that key. A caller with keys of its own has two in a row.
    #[must_use]
    pub fn prefixed<'a>(self, prefix: impl Fn(usize) -> &'a str) -> Plan {
        let key = |(place, key): (usize, &Key)| format!("{}{}", prefix(place), key.as_str()).into();
        Plan { keys: self.keys.iter().enumerate().map(key).collect(), ..self }
    }

    /// What the callers do.
    pub fn workload(&self) -> Workload {
        self.workload
    }

    /// How many callers there are.
    pub fn caller_count(&self) -> usize {
        self.caller_count
    }

    /// Every key, in order.
    pub fn keys(&self) -> &[Key] {
        &self.keys
    }
}
