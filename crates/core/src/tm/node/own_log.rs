//! The life of this TM's own log: when it opens, and when it is closed or given up.
//!
//! A clean stop and a change of members both end the log by an ordinary seal, so neither adds a way for a lease
//! to move.

use super::parts::{Node, OwnLog};
use crate::lease::format::Command;
use crate::level::Level;
use crate::limits::LOAD_BYTES;
use crate::tm::cluster::LmClient;
use crate::tm::execution::Uncommitted;
use crate::tm::format::Load;
use crate::tm::leases::{Holder, RangePolicy, Takeover};
use crate::tm::replication::{Pacer, ReconfigurationTask, Replica, Writer};
use crate::{Event, FenceCause, Generation, LogId, Position, TmId};

impl OwnLog {
    /// What to tell `peer` of the large work that this log has under way, if it has any.
    pub(super) fn load(&self, replica: &Replica, lms: &LmClient, peer: TmId) -> Option<Load> {
        let is_sending = self.writer.bytes_in_flight(replica, peer) >= LOAD_BYTES;
        let delays_releases = self.uncommitted.unapplied_bytes() + lms.unsettled_bytes() >= LOAD_BYTES;
        let stalls_servers = self.pacer.largest_bytes() >= LOAD_BYTES || lms.has_large_command();
        (is_sending || delays_releases || stalls_servers).then_some(Load {
            is_sending,
            delays_releases,
            stalls_servers,
        })
    }
}

impl Node {
    pub(super) fn manage_log(&mut self) {
        self.check_quorum();
        self.measure_lag();
        if !self.may_write() {
            self.close_log();
        }
        if self.has_quorum() {
            self.reconfigure();
            if self.own.is_none() {
                self.move_toward_log();
            }
        }
        if let Some(own) = &mut self.own {
            let keeps_ranges = self.members.level >= Level::SECOND && !self.router.has_per_slot_epochs;
            own.holder.range_policy =
                if keeps_ranges { RangePolicy::Keep } else { RangePolicy::OnlyForDeletes };
            own.pacer.write_rate = self.laggards.write_rate(&self.limits);
            if own.uncommitted.unapplied_bytes() == 0 {
                own.committed_at = self.clock.now();
            }
        }
    }

    fn check_quorum(&mut self) {
        let has_quorum = self.detector.has_quorum(&self.members, &self.clock);
        match (self.status.had_quorum, has_quorum) {
            (None, false) => return,
            (Some(true), false) => self.outbox.emit(Event::MajorityLost),
            (Some(false), true) => self.outbox.emit(Event::MajorityRegained),
            _ => {}
        }
        self.status.had_quorum = Some(has_quorum);
    }

    fn measure_lag(&mut self) {
        if !self.has_quorum() {
            self.lag.handle_cut_off();
        } else if !self.lag.is_caught_up() || self.status.ticked_at == self.clock.now() {
            self.lag.measure(&self.replica, &self.clock, &self.limits);
        }
        if self.lag.is_caught_up() {
            self.catch_up.handle_caught_up();
        }
    }

    fn may_write(&self) -> bool {
        self.lms.view().is_some_and(|view| view.membership.lets_write(self.members.me))
            && !self.status.is_stopping
    }

    fn reconfigure(&mut self) {
        let Some(view) = self.lms.view() else { return };
        match self.reconfiguration.poll(&self.members, view, &self.replica, self.lag.is_caught_up()) {
            Some(ReconfigurationTask::Seal(logs)) => {
                logs.into_iter().for_each(|log| self.begin_seal(log, FenceCause::MemberChange))
            }
            Some(ReconfigurationTask::CatchUp(frontier)) => self.catch_up.want(&frontier),
            Some(ReconfigurationTask::Propose(amendment)) => {
                self.lms.propose_once(self.clock.now(), Command::Amend(amendment))
            }
            None => {}
        }
    }

    pub(super) fn begin_seal(&mut self, log: LogId, cause: FenceCause) {
        self.sealer.begin(self.clock.now(), log, cause, || self.detector.next_round());
    }

    /// Takes the next step toward a log of this TM's own: seal the last one, ask for the next, or start on it.
    fn move_toward_log(&mut self) {
        let (Some(view), me, nonce) = (self.lms.view(), self.members.me, self.members.nonce) else { return };
        let (state, log, base) = (view.log(me), view.latest_log(me), view.frontier.get(me));
        let is_new = state.nonce == nonce && log.generation > self.status.last_opened;
        if state.sealed {
            if self.may_write() {
                self.lms.propose_once(
                    self.clock.now(),
                    Command::Open { tm: me, previous: log.generation, nonce },
                );
            }
        } else if !self.may_write() || !is_new || log.generation <= self.replica.own_fenced() {
            self.begin_seal(log, FenceCause::Own);
        } else if self.replica.applied().get(me) == base {
            self.open_log(log, base);
        }
    }

    /// Starts `log` after `base`, the sealed end of this TM's earlier logs, which must be applied.
    pub(crate) fn open_log(&mut self, log: LogId, base: Position) {
        self.status.last_opened = log.generation;
        self.own = Some(OwnLog {
            uncommitted: Uncommitted::new(log, base),
            holder: Holder::new(self.limits.clone(), log),
            keys_in_ranges: Default::default(),
            pauses: Default::default(),
            takeover: Takeover::default(),
            pacer: Pacer::new(&self.limits, self.members.me),
            writer: Writer::new(self.limits.clone(), self.clock.now(), self.members.tm_count(), log, base),
            committed_at: self.clock.now(),
        });
        self.outbox.emit(Event::Opened { log });
    }

    /// Records that this TM's logs up to `generation` are fenced at some replica, or sealed.
    pub(super) fn handle_own_fence(&mut self, generation: Generation) {
        if let Some(log) = self.log().filter(|log| log.generation <= generation) {
            self.close_log();
            self.backoff.handle_fenced(&self.limits, self.clock.now(), self.members.nonce);
            self.outbox.emit(Event::Fenced { log });
        }
    }

    /// Drops the overlay and the leases.
    fn close_log(&mut self) {
        if let Some(own) = self.own.take() {
            self.requests.handle_log_closed();
            self.lms.forget_operations(own.writer.log());
        }
    }
}
