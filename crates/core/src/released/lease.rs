//! The released items of [`crate::lease`].

pub use crate::lease::format::level1::{Batch, Call, Command, Report, Standing, Step};
use crate::lease::{DecidedEpoch, LeaseTable, LogState, RequestHandler, Revision};
use crate::level::frozen::Frozen;
use crate::{LmId, LogId, TmId};

impl Command {
    /// About how many bytes the command takes, to bound batches by.
    pub fn size_bytes(&self) -> usize {
        self.to_current().size_bytes()
    }
}

impl Standing {
    /// The latest log of `tm`.
    pub fn log(&self, tm: TmId) -> LogState {
        self.logs.get(tm.index()).copied().unwrap_or_default()
    }

    /// Whether `log` is sealed.
    pub fn is_sealed(&self, log: LogId) -> bool {
        self.to_current().is_sealed(log)
    }

    /// Whether `command` has had its effect, or can no longer have any.
    pub fn settles(&self, command: &Command) -> bool {
        self.to_current().settles(&command.to_current())
    }
}

impl LeaseTable {
    /// [`apply_batch`](Self::apply_batch), for a batch of level 1.
    pub fn apply(&mut self, batch: Batch) -> Option<DecidedEpoch> {
        self.apply_batch(batch.to_current())
    }

    /// [`view`](Self::view), in the form of level 1.
    pub fn standing(&self, tm: TmId) -> Standing {
        Standing::of_current(&self.view(tm))
    }
}

/// A [`RequestHandler`] whose reports have the form of level 1.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Desk(RequestHandler);

impl Desk {
    /// See [`RequestHandler::handle_poll`].
    pub fn handle_poll(
        &mut self,
        table: &LeaseTable,
        leader: Option<LmId>,
        tm: TmId,
        known: Option<Revision>,
        watch: bool,
    ) -> Report {
        Report::of_current(&self.0.handle_poll(table, leader, tm, known, watch))
    }

    /// See [`RequestHandler::poll_reports`].
    pub fn poll_reports(&mut self, table: &LeaseTable, leader: Option<LmId>) -> Vec<(TmId, Report)> {
        Frozen::of_current(&self.0.poll_reports(table, leader))
    }
}
