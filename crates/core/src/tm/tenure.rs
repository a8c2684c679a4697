//! A TM's part in a [change of members](crate::membership), and its clean stop.
//!
//! Both end its log by an ordinary seal, so neither adds a way for a lease to move.

use std::sync::Arc;

use super::{Output, TransactionManager};
use crate::lease::Command;
use crate::membership::{Amendment, Group, Membership};
use crate::{FenceCause, Frontier, LogId, ServerId};

/// How often a newcomer catches up with what is known before it calls itself ready. The first time takes in the
/// store, and the later ones only what came meanwhile, so that little is left for when the partition waits.
const LAPS: u32 = 3;

#[derive(Clone, Debug, Default)]
pub(super) struct Tenure {
    pub(super) is_stopping: bool,
    /// The number of the membership that the voters were taken from.
    voters_of: Option<u64>,
    laps: u32,
    lap_goal: Frontier,
    /// A change, and the write with which this TM had all that is sealed for it.
    stored_by: Option<(u64, u64)>,
}

impl TransactionManager {
    /// Takes word of the members from any source. One that is not newer than it knows is ignored.
    pub fn handle_membership(&mut self, membership: &Arc<Membership>) {
        if membership.number() > self.context.membership.number() {
            self.context.take_membership(membership.clone());
            self.peers.make_room(membership.tm_count());
            self.context.outputs.push_back(Output::Membership(membership.clone()));
            self.hurry();
        }
    }

    /// Takes the voters of the standing that has just come.
    pub(super) fn follow_standing(&mut self) {
        let membership = self.lms.standing().expect("one has just come").membership.clone();
        if self.tenure.voters_of.replace(membership.number()) != Some(membership.number()) {
            self.handle_membership(&membership);
            self.context.take_voters(&membership);
            self.peers.hurry();
        }
    }

    /// Has the TM send its clients elsewhere and free its leases, so that no other has to wait for its silence.
    pub fn handle_stop(&mut self) {
        self.tenure.is_stopping = true;
        self.hurry();
    }

    /// Whether that is done.
    pub fn has_stopped(&self) -> bool {
        let is_sealed = self.lms.standing().is_none_or(|standing| standing.log(self.context.me).sealed);
        self.tenure.is_stopping && is_sealed && !self.context.has_jobs()
    }

    pub(super) fn is_in_service(&self) -> bool {
        self.context.is_voter() && !self.tenure.is_stopping
    }

    pub(super) fn may_write(&self) -> bool {
        let is_let = self.lms.standing().is_some_and(|it| it.membership.lets_write(self.context.me));
        is_let && !self.tenure.is_stopping
    }

    pub(super) fn tend_member_change(&mut self) {
        let Self { context, replica, peers, lms, sealer, catch_up, tenure, .. } = self;
        let Some(standing) = lms.standing() else { return };
        let Some(change) = standing.membership.change_of(Group::Tms(context.partition)) else { return };
        let amendment = if change.is_closing {
            let mut open = context.tms().filter(|&tm| !standing.log(tm).sealed).peekable();
            if open.peek().is_some() {
                for tm in open {
                    let log = LogId { tm, generation: standing.log(tm).generation };
                    sealer.begin(context, peers, log, FenceCause::MemberChange);
                }
                return;
            }
            // No log can open now, so this frontier is all that the partition has.
            if !replica.applied().covers(&standing.frontier) {
                return catch_up.want(&standing.frontier);
            }
            tenure.stored_by.take_if(|(began, _)| *began != change.began);
            if tenure.stored_by.get_or_insert((change.began, context.written())).1 > context.flushed() {
                return;
            }
            Amendment::Stored { began: change.began, tm: context.me }
        } else {
            while tenure.laps <= LAPS && replica.applied().covers(&tenure.lap_goal) && !context.is_voter() {
                (tenure.laps, tenure.lap_goal) = (tenure.laps + 1, replica.known().clone());
            }
            if tenure.laps <= LAPS {
                return;
            }
            Amendment::Ready(ServerId::Tm(context.me))
        };
        if standing.membership.awaits(&amendment) {
            lms.propose_once(context, Command::Amend(amendment));
        }
    }
}
