//! Seals a log, so that its leases can go to others without its writer's help.
//!
//! The sealed length must include every entry that was committed, and every entry that it includes must
//! survive. Any TM may seal any log, several may at once, and the writer may be alive and well.
//!
//! 1. **Check** that a majority answers. A TM that cannot finish must not start, or its fences would keep a
//!    healthy writer down.
//! 2. **Fence** the log on a majority. From then on no new entry can be committed, and no read confirmed.
//! 3. **Take the longest answer.** A committed entry is on a majority, but perhaps on only one of those
//!    that answered, and nothing tells it from an entry that was never committed. So all are kept.
//! 4. **Copy** those entries to a majority. Until then they may be on one disk alone, and a seal would
//!    promise entries that a single failure hides.
//! 5. **Propose** the seal. Rivals may have found different lengths, each of them safe. The LMs keep the
//!    first.

use std::collections::BTreeMap;
use std::time::Duration;

use super::context::Context;
use super::feed::Feed;
use super::lm_link::LmLink;
use super::peers::Peers;
use super::replica::Replica;
use super::resend::Resend;
use super::{CrashPoint, PeerCall, Receipt, Round, Run};
use crate::lease::{Command, Standing};
use crate::{Event, FenceCause, LogId, Position, TmId};

/// The seals that this TM has under way: at most one for each TM.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Sealer {
    seals: BTreeMap<LogId, Seal>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Seal {
    phase: Phase,
    /// It outlasts the phase, since a fetch that takes too long sends the seal back to fencing.
    fetch: Resend,
}

/// The last entry of the log on each replica that has flushed the fence.
type Answers = BTreeMap<TmId, Option<Position>>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Phase {
    Checking { cause: FenceCause, round: Round, since: Duration },
    Fencing { answers: Answers, called_at: Option<Duration> },
    Fetching { answers: Answers, source: TmId, end: Position },
    Copying { end: Position, feeds: Vec<Feed> },
    Proposed,
}

impl Phase {
    fn fencing() -> Self {
        Phase::Fencing { answers: Answers::new(), called_at: None }
    }
}

impl Sealer {
    pub(super) fn is_sealing(&self, log: LogId) -> bool {
        self.seals.contains_key(&log)
    }

    pub(super) fn begin(&mut self, context: &Context, peers: &mut Peers, log: LogId, cause: FenceCause) {
        let mut checking = || Phase::Checking { cause, round: peers.next_round(), since: context.now };
        self.seals.entry(log).or_insert_with(|| Seal { phase: checking(), fetch: Resend::default() });
    }

    pub(super) fn handle_standing(&mut self, context: &mut Context, standing: &Standing) {
        self.seals.retain(|&log, Seal { phase, .. }| {
            if standing.is_sealed(log) && !matches!(phase, Phase::Checking { .. }) {
                context.emit(Event::Sealed { log });
            }
            !standing.is_sealed(log)
        });
    }

    pub(super) fn handle_fenced(&mut self, from: TmId, log: LogId, end: Option<Position>) {
        if let Some(Seal { phase: Phase::Fencing { answers, .. }, .. }) = self.seals.get_mut(&log) {
            let answer = answers.entry(from).or_default();
            *answer = end.max(*answer);
        }
    }

    pub(super) fn handle_fetched(
        &mut self,
        context: &mut Context,
        replica: &mut Replica,
        log: LogId,
        run: &Run,
    ) {
        // An answer that comes after its call was given up is as good as any.
        if let Some(seal) = self.seals.get_mut(&log) {
            let before = replica.copy(log.tm).resume_length(log.generation);
            replica.accept(context, log.tm, log.generation, run);
            if replica.copy(log.tm).resume_length(log.generation) > before {
                seal.fetch.handle_answered(context);
            }
        }
    }

    pub(super) fn handle_copied(&mut self, context: &Context, from: TmId, log: LogId, receipt: Receipt) {
        if let Some(Seal { phase: Phase::Copying { feeds, .. }, .. }) = self.seals.get_mut(&log) {
            feeds[from.index()].handle_receipt(context, receipt);
        }
    }

    pub(super) fn advance(
        &mut self,
        context: &mut Context,
        replica: &Replica,
        peers: &Peers,
        lms: &mut LmLink,
    ) {
        self.seals.retain(|&log, seal| {
            while let Some(next) = step(log, seal, context, replica, peers, lms) {
                seal.phase = next;
            }
            // The wait that called for this seal may be long over by the time that a majority answers.
            let Phase::Checking { since, .. } = seal.phase else { return true };
            context.since(since) < context.limits.silence
        });
    }
}

/// Does what a seal has to do now, and returns the next phase if this one is over.
fn step(
    log: LogId,
    Seal { phase, fetch }: &mut Seal,
    context: &mut Context,
    replica: &Replica,
    peers: &Peers,
    lms: &mut LmLink,
) -> Option<Phase> {
    let copy = replica.copy(log.tm);
    match phase {
        Phase::Checking { cause, round, .. } => (peers.confirmed() >= *round).then(|| {
            context.emit(Event::Fencing { log, cause: *cause });
            Phase::fencing()
        }),
        Phase::Fencing { answers, called_at } if answers.len() < context.majority() => {
            if called_at.is_none_or(|at| context.since(at) >= context.limits.retry) {
                *called_at = Some(context.now);
                for tm in context.tms().filter(|tm| !answers.contains_key(tm)) {
                    context.call(tm, PeerCall::Fence { log });
                }
            }
            None
        }
        Phase::Fencing { answers, .. } => {
            context.reach(CrashPoint::MidSeal);
            let (&source, &longest) = answers.iter().max_by_key(|(_, end)| **end)?;
            let Some(end) = longest else {
                lms.propose(context, Command::Seal { log, end: None });
                return Some(Phase::Proposed);
            };
            Some(Phase::Fetching { answers: std::mem::take(answers), source, end })
        }
        Phase::Fetching { answers, end, .. } if copy.holds(*end) => {
            let feed = |tm| {
                let answer = answers.get(&tm).copied().flatten();
                // A replica that gave no length is first sent the last entry, to see what it says.
                let mut feed = Feed::new(answer.map_or(end.length - 1, |held| held.length), context.now);
                answer.inspect(|held| feed.handle_receipt(context, Receipt::Holds(held.length)));
                feed
            };
            Some(Phase::Copying {
                end: *end,
                feeds: (0..).map(TmId).take(context.tm_count).map(feed).collect(),
            })
        }
        Phase::Fetching { source, .. } if !fetch.is_out() => {
            fetch.handle_called(context);
            context.call(*source, PeerCall::Fetch { log, after: copy.resume_length(log.generation) });
            None
        }
        // The source may be dead. Another majority gives another length, which is just as safe.
        Phase::Fetching { .. } => fetch.expire(context).then(Phase::fencing),
        Phase::Copying { end, feeds } => {
            if context.reached_by_majority(|tm| feeds[tm.index()].held()) >= end.length {
                lms.propose(context, Command::Seal { log, end: Some(*end) });
                return Some(Phase::Proposed);
            }
            // If the entries are gone from here, a rival's shorter seal won, and a standing will say so.
            for tm in context.tms().filter(|_| copy.holds(*end)) {
                while let Some(run) = feeds[tm.index()].poll(context, copy, end.length) {
                    context.call(tm, PeerCall::Copy { log, run });
                }
            }
            None
        }
        Phase::Proposed => None,
    }
}
