//! Loads that do what applications do: they insert new keys, list pages, and read before they write.

mod calls;
mod ledger;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use dadtkv_client::{Key, KeyRange, Value};

pub use self::ledger::Ledger;
use crate::plan::within;
use crate::{Error, Failure, Store, limits};

/// A kind of load that stands for an application.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Application {
    /// Each call writes 256 bytes to a new random key.
    Insert,
    /// Half of the calls read one of 50,000 values of 1 KB, and half write one. The keys follow Zipf's law.
    Update,
    /// On the data of `Update`, 95% of the calls scan 20 neighbouring keys, and 5% write one.
    Scan,
    /// Each transaction reads two of 1,000 accounts, and then moves an amount from one to the other.
    Transfer,
    /// Each transaction reads the only key, and then writes it back increased by one.
    Counter,
}

impl Application {
    /// Every application.
    pub const ALL: &[Application] = &[Self::Insert, Self::Update, Self::Scan, Self::Transfer, Self::Counter];

    /// The application's name on a command line and in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Insert => "insert",
            Self::Update => "update",
            Self::Scan => "scan",
            Self::Transfer => "transfer",
            Self::Counter => "counter",
        }
    }

    /// How many callers the application has unless it is given a number.
    pub fn caller_count(self) -> usize {
        match self {
            Self::Insert | Self::Update => 256,
            Self::Transfer => 64,
            Self::Scan | Self::Counter => 32,
        }
    }

    fn key_count(self) -> usize {
        match self {
            Self::Insert => 0,
            Self::Update | Self::Scan => 50_000,
            Self::Transfer => 1000,
            Self::Counter => 1,
        }
    }

    fn value_bytes(self) -> usize {
        if self == Self::Insert { 256 } else { 1024 }
    }
}

/// Either kind of load, as a command line names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AnyWorkload {
    /// One-shot transactions on two keys.
    Pairs(crate::Workload),
    /// The calls of an application.
    Application(Application),
}

impl AnyWorkload {
    /// Every workload, and then every application.
    pub fn all() -> impl Iterator<Item = AnyWorkload> {
        let applications = Application::ALL.iter().copied().map(Self::Application);
        crate::Workload::ALL.into_iter().map(Self::Pairs).chain(applications)
    }

    /// The name on a command line and in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pairs(workload) => workload.name(),
            Self::Application(application) => application.name(),
        }
    }
}

impl fmt::Display for AnyWorkload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for AnyWorkload {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = Self::all().find(|workload| workload.name().eq_ignore_ascii_case(text));
        found.ok_or_else(|| {
            format!("the workloads are {}", Vec::from_iter(Self::all().map(Self::name)).join(", "))
        })
    }
}

/// What an [`Application`] needs of a store. Every read must be linearizable.
pub trait ApplicationStore: Store {
    /// Writes `items` in one transaction. There are at most [`Store::BATCH_KEYS`].
    fn put(
        &mut self,
        items: impl Iterator<Item = (Key, Vec<u8>)> + Send,
    ) -> impl Future<Output = Result<(), Failure>> + Send;

    /// Reads one key.
    fn get(&mut self, key: &Key) -> impl Future<Output = Result<Option<Value>, Failure>> + Send;

    /// The values in `range`, in the order of their keys. The range has an end.
    fn scan(&mut self, range: KeyRange) -> impl Future<Output = Result<Vec<Value>, Failure>> + Send;

    /// How many keys `range` has. The range has an end.
    fn count(&mut self, range: KeyRange) -> impl Future<Output = Result<u64, Failure>>;

    /// Reads the integer in each key, and writes it back with its amount added. The caller computes the sums, and tries again
    /// until nothing has changed between its reads and its writes.
    fn adjust(&mut self, amounts: &[(&Key, i64)]) -> impl Future<Output = Result<(), Failure>> + Send;
}

/// An application with its callers and keys. Clones share the keys.
#[derive(Clone, Debug)]
pub struct ApplicationPlan {
    application: Application,
    caller_count: usize,
    prefix: Arc<str>,
    /// The keys that are there from the start.
    keys: Arc<[Key]>,
}

impl ApplicationPlan {
    /// Each key is `prefix` and seven digits, or sixteen hexadecimal digits if it is inserted.
    pub fn new(application: Application, prefix: &str, caller_count: Option<usize>) -> Result<Self, Error> {
        let caller_count =
            within("callers", caller_count.unwrap_or(application.caller_count()), 1, limits::CALLERS)?;
        let keys = (0..application.key_count()).map(|index| format!("{prefix}{index:07}").into()).collect();
        Ok(ApplicationPlan { application, caller_count, prefix: prefix.into(), keys })
    }

    /// How many callers there are.
    pub fn caller_count(&self) -> usize {
        self.caller_count
    }

    /// The range of all keys that the application uses.
    pub fn range(&self) -> KeyRange {
        KeyRange::prefix(&*self.prefix)
    }
}
