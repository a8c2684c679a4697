//! Seals a log, so that its leases can go to others without its writer's help.
//!
//! The sealed length must include every entry that was committed, and every entry that it includes must
//! survive. Any TM may seal any log, several may at once, and the writer may be alive and well.
//!
//! 1. **Check** that a quorum answers. A TM that cannot finish must not start, or its fences would keep a
//!    healthy writer down.
//! 2. **Fence** the log on a quorum. From then on no new entry can be committed, and no read confirmed.
//! 3. **Take the longest answer.** A committed entry is on a quorum, but perhaps on only one of those
//!    that answered, and nothing tells it from an entry that was never committed. So all are kept.
//! 4. **Copy** those entries to a quorum. Until then they may be on one disk alone, and a seal would
//!    promise entries that a single failure hides.
//! 5. **Propose** the seal. Competing sealers may have found different lengths, each of them safe. The LMs keep the
//!    first.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::progress::FollowerProgress;
use super::replica::Replica;
use super::resend::Resend;
use crate::lease::format::{Command, LeaseView};
use crate::limits::Limits;
use crate::tm::cluster::Members;
use crate::tm::format::{EntryBatch, PeerCall, Receipt, Round};
use crate::tm::output::{CrashPoint, Outbox};
use crate::{Event, FenceCause, LogId, Position, TmId};

/// The seals that this TM has under way: at most one for each TM.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Sealer {
    limits: Arc<Limits>,
    seals: BTreeMap<LogId, Seal>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Seal {
    log: LogId,
    phase: Phase,
    /// The backoff of fetches outlasts the phase, since a fetch that takes too long sends the seal back to fencing.
    fetch: Resend,
}

/// The last entry of the log on each replica that has flushed the fence.
type Answers = BTreeMap<TmId, Option<Position>>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Phase {
    Checking { cause: FenceCause, round: Round, since: Duration },
    Fencing { answers: Answers, called_at: Option<Duration> },
    Fetching { answers: Answers, source: TmId, end: Position },
    Copying { end: Position, followers: Vec<FollowerProgress> },
    Proposing { end: Option<Position> },
    Proposed,
}

impl Phase {
    fn fencing() -> Self {
        Phase::Fencing { answers: Answers::new(), called_at: None }
    }
}

impl Sealer {
    pub(crate) fn new(limits: Arc<Limits>) -> Self {
        Sealer { limits, seals: BTreeMap::new() }
    }

    pub(crate) fn is_sealing(&self, log: LogId) -> bool {
        self.seals.contains_key(&log)
    }

    /// Begins to seal `log`, unless that is under way. The fence waits until a quorum has answered `round`.
    pub(crate) fn begin(
        &mut self,
        now: Duration,
        log: LogId,
        cause: FenceCause,
        round: impl FnOnce() -> Round,
    ) {
        self.seals.entry(log).or_insert_with(|| {
            let phase = Phase::Checking { cause, round: round(), since: now };
            Seal { log, phase, fetch: Resend::new(self.limits.retry) }
        });
    }

    pub(crate) fn handle_view(&mut self, outbox: &mut Outbox, view: &LeaseView) {
        self.seals.retain(|&log, Seal { phase, .. }| {
            if view.is_sealed(log) && !matches!(phase, Phase::Checking { .. }) {
                outbox.emit(Event::Sealed { log });
            }
            !view.is_sealed(log)
        });
    }

    pub(crate) fn handle_fenced(&mut self, from: TmId, log: LogId, end: Option<Position>) {
        if let Some(Seal { phase: Phase::Fencing { answers, .. }, .. }) = self.seals.get_mut(&log) {
            let answer = answers.entry(from).or_default();
            *answer = end.max(*answer);
        }
    }

    pub(crate) fn handle_fetched(
        &mut self,
        replica: &mut Replica,
        outbox: &mut Outbox,
        now: Duration,
        log: LogId,
        batch: &EntryBatch,
    ) {
        // An answer that comes after its call was given up is as good as any.
        if let Some(seal) = self.seals.get_mut(&log) {
            let before = replica.copy(log.tm).resume_length(log.generation);
            replica.accept(outbox, now, log, batch);
            if replica.copy(log.tm).resume_length(log.generation) > before {
                seal.fetch.handle_answered(now);
            }
        }
    }

    pub(crate) fn handle_copied(&mut self, now: Duration, from: TmId, log: LogId, receipt: Receipt) {
        if let Some(Seal { phase: Phase::Copying { followers, .. }, .. }) = self.seals.get_mut(&log) {
            followers[from.index()].handle_receipt(&self.limits, now, receipt);
        }
    }

    /// Takes each seal as far as it can go, and returns the commands to propose. `confirmed` is the latest round that a
    /// quorum has answered.
    pub(crate) fn advance(
        &mut self,
        replica: &Replica,
        members: &Members,
        outbox: &mut Outbox,
        now: Duration,
        confirmed: Round,
    ) -> Vec<Command> {
        let mut commands = Vec::new();
        self.seals.retain(|&log, seal| {
            if let Phase::Checking { cause, round, since } = seal.phase {
                if confirmed < round {
                    // The wait that called for this seal may be long over by the time that a quorum answers.
                    return now - since < self.limits.silence;
                }
                outbox.emit(Event::Fencing { log, cause });
                seal.phase = Phase::fencing();
            }
            while let Some(next) = seal.advance(&self.limits, replica, members, outbox, now) {
                seal.phase = next;
            }
            if let Phase::Proposing { end } = seal.phase {
                commands.push(Command::Seal { log, end });
                seal.phase = Phase::Proposed;
            }
            true
        });
        commands
    }
}

impl Seal {
    /// Does what the seal has to do between its check and its proposal. Returns the next phase if this one is over.
    fn advance(
        &mut self,
        limits: &Limits,
        replica: &Replica,
        members: &Members,
        outbox: &mut Outbox,
        now: Duration,
    ) -> Option<Phase> {
        let (log, copy) = (self.log, replica.copy(self.log.tm));
        match &mut self.phase {
            Phase::Fencing { answers, called_at } if answers.len() < members.quorum() => {
                if called_at.is_none_or(|at| now - at >= limits.retry) {
                    *called_at = Some(now);
                    for tm in members.voters().filter(|tm| !answers.contains_key(tm)) {
                        outbox.call(members, tm, PeerCall::Fence { log });
                    }
                }
                None
            }
            Phase::Fencing { answers, .. } => {
                outbox.reach(CrashPoint::MidSeal);
                let (&source, &longest) = answers.iter().max_by_key(|(_, end)| **end)?;
                let Some(end) = longest else { return Some(Phase::Proposing { end: None }) };
                Some(Phase::Fetching { answers: std::mem::take(answers), source, end })
            }
            Phase::Fetching { answers, end, .. } if copy.holds(*end) => {
                let follower = |tm| {
                    let held = answers.get(&tm).copied().flatten().map(|held| held.length);
                    // A replica that gave no length is first sent the last entry, to see what it says.
                    let mut progress = FollowerProgress::new(held.unwrap_or(end.length - 1), now);
                    held.inspect(|&length| progress.handle_receipt(limits, now, Receipt::Holds(length)));
                    progress
                };
                let followers = (0..).map(TmId).take(members.tm_count()).map(follower).collect();
                Some(Phase::Copying { end: *end, followers })
            }
            Phase::Fetching { source, .. } if !self.fetch.is_out() => {
                self.fetch.handle_called(now);
                outbox.call(
                    members,
                    *source,
                    PeerCall::Fetch { log, after: copy.resume_length(log.generation) },
                );
                None
            }
            // The source may be dead. Another quorum gives another length, which is just as safe.
            Phase::Fetching { .. } => self.fetch.expire(now).then(Phase::fencing),
            Phase::Copying { end, followers } => {
                if members.reached_by_quorum(|tm| followers[tm.index()].held()) >= end.length {
                    return Some(Phase::Proposing { end: Some(*end) });
                }
                // If the entries are gone from here, another sealer's shorter seal won, and a lease view will say so.
                for tm in members.voters().filter(|_| copy.holds(*end)) {
                    while let Some(batch) = followers[tm.index()].poll(limits, now, copy, end.length) {
                        outbox.call(members, tm, PeerCall::Copy { log, batch });
                    }
                }
                None
            }
            Phase::Checking { .. } | Phase::Proposing { .. } | Phase::Proposed => None,
        }
    }
}
