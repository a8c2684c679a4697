//! What a TM does after its inputs, in the order that gets a transaction through in one pass.

use super::forwarder::Survey;
use super::holder::Holder;
use super::job::Job;
use super::manager::OwnLog;
use super::takeover::Waits;
use super::writer::Writer;
use super::{Answer, CrashPoint, TransactionManager, Unavailable};
use crate::lease::{Command, Step};
use crate::{Awaited, Event, FenceCause, LogId, ServerId};

impl TransactionManager {
    pub(super) fn advance(&mut self) {
        let has_majority = self.look_for_majority();
        self.replica.apply(&self.context, self.donor.retained_bytes(&self.context));
        if !self.may_write() {
            self.close_log();
        }
        if has_majority {
            self.tend_member_change();
        }
        if self.own.is_none() && has_majority {
            self.open_log();
        }
        if let Some(own) = &mut self.own {
            own.writer.answer(&mut self.context, &self.replica, self.peers.confirmed());
            self.parked.splice(..0, own.writer.take_free(&self.replica));
        }
        if std::mem::take(&mut self.forwards_are_in_doubt) {
            self.forwarder.take_back(&self.context, &self.peers, &mut self.parked);
        }
        self.answer_from_records();
        if !has_majority {
            self.turn_away_all();
        } else if !self.is_in_service() {
            self.turn_away_leaseless(Unavailable::OutOfService);
        }
        self.refuse_unwelcome();
        self.execute();
        self.forward();
        self.request_leases();
        if has_majority {
            self.take_over();
        }

        let Self { context, replica, peers, lms, .. } = self;
        if let Some(OwnLog { writer, holder, .. }) = &mut self.own {
            writer.replicate(context, replica);
            writer.answer(context, replica, peers.confirmed());
            holder.let_go_of_idle(context, writer.executed_length());
            holder.release(context, lms, replica.applied());
        }
        self.sealer.advance(context, replica, peers, lms);
        self.catch_up.advance(context, replica, peers);
        replica.checkpoint_if_due(context);
        peers.advance(context, replica.known());
        lms.advance(context);
        self.coordinator.advance(context);
        context.send_verdicts();
    }

    fn look_for_majority(&mut self) -> bool {
        let has_majority = self.peers.has_majority(&self.context);
        match (self.had_majority, has_majority) {
            (None, false) => return false,
            (Some(true), false) => self.context.emit(Event::MajorityLost),
            (Some(false), true) => self.context.emit(Event::MajorityRegained),
            _ => {}
        }
        self.had_majority = Some(has_majority);
        has_majority
    }

    /// Takes the next step toward a log of its own: seal the last one, ask for the next, start on it.
    fn open_log(&mut self) {
        let may_write = self.may_write();
        let Self { context, replica, .. } = self;
        let Some(standing) = self.lms.standing() else { return };
        let (state, base) = (standing.log(context.me), standing.frontier.get(context.me));
        let log = LogId { tm: context.me, generation: state.generation };
        let is_new = state.nonce == context.nonce && state.generation > self.last_opened;
        if state.sealed {
            let open = Command::Open { tm: context.me, previous: state.generation, nonce: context.nonce };
            if may_write {
                self.lms.propose_once(context, open);
            }
        } else if !may_write || !is_new || state.generation <= replica.copy(context.me).fenced() {
            self.sealer.begin(context, &mut self.peers, log, FenceCause::Own);
        } else if replica.applied().get(context.me) == base {
            self.last_opened = log.generation;
            let writer = Writer::new(context, log, base);
            self.own = Some(OwnLog { writer, holder: Holder::new(log), waits: Waits::default() });
            context.emit(Event::Opened { log });
        }
    }

    /// An applied record is final, so a retry that finds one needs no lease and no majority.
    fn answer_from_records(&mut self) {
        let store = self.replica.store();
        let is_retry = |job: &mut Job| {
            job.step.is_none() && !job.transaction.is_read_only() && store.record(job.id).is_some()
        };
        for job in self.parked.extract_if(.., is_retry) {
            let outcome = store.record(job.id).expect("it was just seen");
            self.context.reply(job, Answer::Ended(outcome));
        }
    }

    /// Gives back the forwards whose keys are not here, or would be better off at their own TM.
    fn refuse_unwelcome(&mut self) {
        let Self { context, lms, own, .. } = self;
        if self.parked.iter().all(|job| job.source(context) == context.me) {
            return;
        }
        // Leases cannot move without the LMs. A TM that is to die before a release needs one to happen.
        let (may_yield, must_yield) =
            (lms.has_majority(context), context.crash_point == Some(CrashPoint::BeforeRelease));
        let is_unwelcome = |job: &mut Job| {
            job.source(context) != context.me
                && (must_yield
                    || !own.as_ref().is_some_and(|own| own.holder.welcomes(context, job, may_yield)))
        };
        let unwelcome: Vec<Job> = self.parked.extract_if(.., is_unwelcome).collect();
        unwelcome.into_iter().for_each(|job| context.refuse(job));
    }

    fn forward(&mut self) {
        let holder = self.own.as_mut().map(|own| &mut own.holder);
        let survey = Survey { peers: &self.peers, store: self.replica.store(), holder };
        self.parked = self.forwarder.route(&mut self.context, survey, std::mem::take(&mut self.parked));
    }

    /// Executes the transactions that got their grant, then those that need none.
    fn execute(&mut self) {
        let Self { context, replica, peers, .. } = self;
        let Some(OwnLog { writer, holder, .. }) = &mut self.own else { return };
        let granted = holder.take_grants(context, replica.applied(), writer.executed_length());
        let has_new_leases = granted.is_some();
        for job in granted.into_iter().flatten() {
            writer.execute(context, replica, peers, holder.granted_version(), job);
        }
        holder.let_go_of_ranges(writer.executed_length());
        for job in std::mem::take(&mut self.parked) {
            match holder.try_use(context, &job) {
                true => writer.execute(context, replica, peers, holder.granted_version(), job),
                false => self.parked.push(job),
            }
        }
        if let Some(standing) = self.lms.standing().filter(|_| has_new_leases) {
            holder.obey_recalls(standing, writer.executed_length());
        }
    }

    /// Requests leases for the parked transactions, or sends their clients elsewhere.
    fn request_leases(&mut self) {
        self.parked.iter_mut().for_each(|job| self.context.trace(job, Awaited::Lease));
        if self.lms.is_stalled(&self.context) {
            return self.turn_away_leaseless(Unavailable::NoLmMajority);
        }
        if self.backoff.is_active(&self.context) {
            return self.turn_away_leaseless(Unavailable::BackingOff);
        }
        let is_caught_up =
            self.replica.lag() <= self.context.limits.lag_entries && !self.catch_up.is_receiving_checkpoint();
        if let Some(own) = self.own.as_mut().filter(|_| is_caught_up) {
            self.unfit_since = None;
            self.parked = own.holder.request(&self.context, &mut self.lms, std::mem::take(&mut self.parked));
            self.forwarder.announce(&mut self.context, own.holder.take_unannounced());
        } else {
            let since = *self.unfit_since.get_or_insert(self.context.now);
            if self.context.since(since) >= self.context.limits.patience {
                self.turn_away_leaseless(Unavailable::CatchingUp);
            }
        }
    }

    /// Begins to seal the logs that this TM waits for in vain.
    fn take_over(&mut self) {
        let Self { context, peers, lms, sealer, .. } = self;
        let Some(own) = &mut self.own else { return };
        for (log, cause) in own.waits.hopeless(context, peers) {
            if sealer.is_sealing(log) {
                continue;
            }
            // With no majority of LMs the seal could not be decided, and the fence would only stop a holder
            // that can still serve its keys.
            if lms.just_decided(context) {
                sealer.begin(context, peers, log, cause);
            } else if lms.is_idle() {
                own.holder.propose(context, lms, Step::Confirm);
            }
        }
    }

    fn turn_away_all(&mut self) {
        self.parked.extend(self.own.iter_mut().flat_map(|own| own.writer.take_jobs()));
        let just_started = self.had_majority.is_none() && self.context.now < self.context.limits.silence;
        self.turn_away_leaseless(if just_started {
            Unavailable::CatchingUp
        } else {
            Unavailable::NoTmMajority
        });
    }

    fn turn_away_leaseless(&mut self, cause: Unavailable) {
        let Self { context, peers, lms, .. } = self;
        self.parked.extend(self.own.iter_mut().flat_map(|own| own.holder.take_jobs()));
        if self.parked.is_empty() {
            return;
        }
        let tms = context.tms().filter(|&tm| !peers.reaches(context, tm)).map(ServerId::Tm);
        let lms = context.lms().filter(|&lm| !lms.reaches(context, lm)).map(ServerId::Lm);
        let unreachable: Vec<ServerId> = tms.chain(lms).collect();
        for job in self.parked.drain(..) {
            context.reply(job, Answer::Unavailable { cause, unreachable: unreachable.clone() });
        }
    }
}
