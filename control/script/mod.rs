//! Plays a client's script. The [`Player`] has no I/O of its own, so a real run and a simulation play scripts alike.

mod calls;
mod finished;
mod interactive;
mod player;
mod test;

use std::time::Duration;

use dadtkv_core::{Transaction, TransactionId};
use dadtkv_history::{Ending, Record};
use dadtkv_report::Fact;
use serde::{Deserialize, Serialize};

pub(crate) use self::finished::{Finished, Outcome};
pub(crate) use self::player::Player;
pub(crate) use self::test::Test;
use crate::status::Row;

/// How many keys of each server a script's `S` shows.
pub(crate) const STATUS_LIMIT: u64 = 20;

/// The cluster and the clock, as one client has them. A player may have two calls under way.
pub(crate) trait Host {
    /// The client's name in the history.
    fn name(&self) -> &str;
    /// The time for the history.
    fn now_ns(&self) -> u64;
    /// The latest slot whose faults the client knows to be in force, or 0.
    fn slot(&self) -> u32;
    fn new_id(&self) -> TransactionId;
    /// Runs a transaction, with all the retries that it needs.
    async fn call(&self, id: TransactionId, transaction: &Transaction) -> Reply;
    async fn sleep(&self, duration: Duration);
    async fn await_slot(&self, slot: u32);
    /// Asks every server for its view.
    async fn survey(&self) -> Vec<Row>;
    /// Takes news of the script. A call is sent only after this has returned for its record.
    fn tell(&self, progress: Progress);
}

/// How a call ended.
pub(crate) struct Reply {
    pub(crate) ending: Ending,
    /// Why the call did not commit.
    pub(crate) cause: Option<String>,
    /// The TM that gave the outcome.
    pub(crate) tm: Option<String>,
}

impl Reply {
    pub(crate) fn answered(ending: Ending, tm: &str) -> Self {
        let cause =
            if let Ending::Aborted(Some((cause, _))) = &ending { Some(cause.to_string()) } else { None };
        Reply { ending, cause, tm: Some(tm.to_owned()) }
    }

    pub(crate) fn unanswered(may_have_run: bool, cause: String) -> Self {
        Reply {
            ending: if may_have_run { Ending::Unknown } else { Ending::Aborted(None) },
            cause: Some(cause),
            tm: None,
        }
    }
}

/// News of a script. Each `u64` is a time for the history.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Progress {
    /// A line of the history.
    Record(Record),
    /// Something for the recording.
    Fact(u64, Fact),
    /// This TM has answered a call, and another had answered the one before.
    Served(u64, String),
    Finished(Finished),
    /// The `EXPECT` on this line was tested. `text` has the values of its variables.
    Tested {
        at_ns: u64,
        line: usize,
        text: String,
        test: Test,
    },
    /// What an `S` found.
    Status(u64, Vec<Row>),
    /// The client was stopped at this line of its first pass.
    Unfinished(usize),
}
