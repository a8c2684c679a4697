//! The LMs as one lease table. That they agree on its batches is openraft's job.

use std::hash::{Hash, Hasher};

use super::cache::Server;
use super::search::NONCE;
use crate::lease::LeaseTable;
use crate::lease::format::{Batch, Command, LeaseView};
use crate::level::Level;
use crate::{Generation, LogId, Position, TmId};

#[derive(Clone)]
pub(super) struct Lms {
    pub(super) table: LeaseTable,
    /// The first TM's lease view, for the logs and the frontier, which are the same in all.
    view: LeaseView,
}

impl Hash for Lms {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.table.hash(hasher);
    }
}

impl Lms {
    /// A table in which every TM has opened its first log.
    pub(super) fn new(tm_count: usize, level: Level) -> Self {
        let open = |tm| Command::Open { tm: TmId(tm), previous: Generation(0), nonce: NONCE };
        let mut table = LeaseTable::new(tm_count);
        let rise = Command::raise_level(table.membership().number(), level);
        table.apply_batch(Batch {
            slot: None,
            commands: (0..).map(open).take(tm_count).chain([rise]).collect(),
        });
        Lms { view: table.view(TmId(0)), table }
    }

    /// The log of `tm` that is not sealed, if there is one.
    pub(super) fn open_log(&self, tm: TmId) -> Option<LogId> {
        let state = self.view.log(tm);
        (!state.sealed).then_some(LogId { tm, generation: state.generation })
    }

    /// How much of `tm`'s logs has been released or sealed.
    pub(super) fn frontier(&self, tm: TmId) -> Position {
        self.view.frontier.get(tm)
    }

    pub(super) fn settles(&self, command: &Command) -> bool {
        self.view.settles(command)
    }
}

impl Server for Lms {
    type Input = Command;
    type Message = (TmId, LeaseView);

    fn handle(&mut self, command: &Command) -> Vec<(TmId, LeaseView)> {
        let after = |commands| {
            let mut table = self.table.clone();
            table.apply_batch(Batch { slot: None, commands });
            table
        };
        let table = after(vec![command.clone()]);
        // A repeated command still counts as a revision, which would make the states endless.
        if table == after(Vec::new()) {
            return Vec::new();
        }
        *self = Lms { view: table.view(TmId(0)), table };
        (0..).map(TmId).take(self.view.logs.len()).map(|tm| (tm, self.table.view(tm))).collect()
    }
}
