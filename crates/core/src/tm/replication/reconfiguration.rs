//! A TM's part in a [change of members](crate::membership).
//!
//! A change ends the partition's logs by ordinary seals, so it adds no way for a lease to move.

use super::replica::Replica;
use crate::lease::format::LeaseView;
use crate::membership::{Amendment, Group};
use crate::tm::cluster::Members;
use crate::{Frontier, LogId, ServerId};

#[derive(Clone, Debug, Default)]
pub(crate) struct Reconfiguration {
    /// A change, and the write with which this TM had all that is sealed for that change.
    stored_by: Option<(u64, u64)>,
}

/// What a TM has to do for the change that is under way.
pub(crate) enum ReconfigurationTask {
    /// Seal these logs, which are still open.
    Seal(Vec<LogId>),
    /// Apply this frontier, which is all that the partition has.
    CatchUp(Frontier),
    /// Tell the LMs that this TM has done its part.
    Propose(Amendment),
}

impl Reconfiguration {
    pub(crate) fn poll(
        &mut self,
        members: &Members,
        view: &LeaseView,
        replica: &Replica,
        is_caught_up: bool,
    ) -> Option<ReconfigurationTask> {
        let change = view.membership.change_of(Group::Tms(members.partition))?;
        let amendment = if change.is_closing {
            let open = Vec::from_iter(
                members.voters().filter(|&tm| !view.log(tm).sealed).map(|tm| view.latest_log(tm)),
            );
            if !open.is_empty() {
                return Some(ReconfigurationTask::Seal(open));
            }
            // No log can open now, so this frontier is all that the partition has.
            if !replica.applied().covers(&view.frontier) {
                return Some(ReconfigurationTask::CatchUp(view.frontier.clone()));
            }
            self.stored_by.take_if(|(began, _)| *began != change.began);
            let (_, write) = *self.stored_by.get_or_insert((change.began, replica.disk().written()));
            (write <= replica.disk().flushed())
                .then_some(Amendment::Stored { began: change.began, tm: members.me })?
        } else {
            // The newcomer first gets close, so that little is left for when the partition waits.
            (is_caught_up && !members.is_voter()).then_some(Amendment::Ready(ServerId::Tm(members.me)))?
        };
        view.membership.awaits(&amendment).then_some(ReconfigurationTask::Propose(amendment))
    }
}
