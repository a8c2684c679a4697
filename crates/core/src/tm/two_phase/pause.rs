//! Reads a range in which several TMs hold keys, without moving their leases.
//!
//! ```text
//! reader ── shared lease ──► LMs             which name the holders, and grant nobody else a key in the range
//!        ── logs an intent on the range      the shared lease goes back with a frontier that has the intent
//!        ── Pause ─────────► each holder     applies the intent, commits its earlier writes, and gives its frontier
//!        ── applies those frontiers, reads, and logs the end of the intent
//! ```
//!
//! A holder that has applied the intent writes nothing in the range until it applies the intent's end, and a later holder
//! applies the intent with its grant. So the reader sees one state, which is the latest. The end of the intent follows
//! the read in the reader's log, so every later write in the range gets a greater version than the read has seen.
//!
//! No home partition knows the intent's attempt, so recovery drops the intent if its reader dies. That takes the intent's
//! lease, under which the reader also checks that the intent is still there.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::lease::Sequence;
use crate::limits::Limits;
use crate::tm::cluster::{Clock, Members};
use crate::tm::execution::Uncommitted;
use crate::tm::format::{Attempt, Intent, PeerAnswer, PeerCall, TwoPhaseKey, TwoPhaseRecord};
use crate::tm::leases::lease_on_pauses;
use crate::tm::output::Outbox;
use crate::tm::state::Store;
use crate::{Condition, Frontier, KeyRange, LogId, Summary, TmId, Transaction, TransactionId, Version};

/// One TM's pauses hold writers up for at most one part in this many of the time.
const TIME_RATIO: u32 = 16;
/// For how many ticks that share of the time can be saved up, so that a few scans in a row do not wait.
const SAVED_TICKS: u32 = 10;

/// One log's pauses of other holders, and its part in the pauses of other TMs.
#[derive(Clone, Debug, Default)]
pub(crate) struct Pauses {
    /// This log's pauses, by the grants of their shared leases.
    open: BTreeMap<Sequence, Pause>,
    /// When the next pause may begin.
    next_at: Duration,
    /// When the last pause ended. Time that two pauses share counts once.
    lifted_at: Duration,
    /// This log's Lamport clock at the end of the last pause. A greater version in a range shows that it has writers.
    last_version: Version,
    /// The pauses of other TMs that this log has yet to answer.
    owed: BTreeMap<(TmId, Version), Owed>,
}

#[derive(Clone, Debug)]
struct Pause {
    attempt: Attempt,
    ranges: Vec<KeyRange>,
    /// The length of this log with the intent.
    entry: u64,
    /// The holders that have not answered.
    unheard: Vec<LogId>,
    /// The frontiers of those that have.
    frontier: Frontier,
    has_waiting: bool,
    began_at: Duration,
    asked_at: Option<Duration>,
}

#[derive(Clone, Debug)]
struct Owed {
    /// The frontier that has the intent.
    frontier: Frontier,
    /// How much this log had executed when it had applied that frontier.
    executed: Option<u64>,
    asked_at: Duration,
}

/// A pause that has come to its end. Its intent is still there, until [`Pauses::lift`].
pub(crate) struct EndedPause {
    pub(crate) grant: Sequence,
    /// Whether the store now has all the writes in the ranges, and nobody can add to them.
    pub(crate) has_succeeded: bool,
    pause: Pause,
}

impl EndedPause {
    pub(crate) fn ranges(&self) -> &[KeyRange] {
        &self.pause.ranges
    }
}

impl Pause {
    fn key(&self) -> TwoPhaseKey {
        TwoPhaseKey::Intent(self.attempt)
    }

    /// Whether a two-phase commit may still write in the ranges. The pause keeps new ones out.
    fn meets_intent(&self, uncommitted: &Uncommitted, store: &Store) -> bool {
        let conditions =
            self.ranges.iter().map(|range| Condition::Range(range.clone(), Summary::default())).collect();
        uncommitted.overlay().conflict(store, &Transaction { conditions, ..Transaction::new() }).is_some()
    }
}

impl Pauses {
    /// Whether this TM's pauses have left writers their share of the time.
    pub(crate) fn may_begin(&self, now: Duration) -> bool {
        now >= self.next_at
    }

    /// Whether another TM's pause waits for this log.
    pub(crate) fn owes_answer(&self) -> bool {
        !self.owed.is_empty()
    }

    /// Logs the intent of a pause of `holders`, while the shared lease `grant` on `ranges` is in use.
    pub(crate) fn begin(
        &mut self,
        uncommitted: &mut Uncommitted,
        store: &Store,
        members: &Members,
        now: Duration,
        (grant, ranges, holders): (Sequence, Vec<KeyRange>, Vec<LogId>),
    ) {
        // No coordinator's own ids have the stamp 0.
        let id = TransactionId { stamp_ns: 0, client: members.nonce.0 };
        let attempt =
            Attempt { id, number: uncommitted.next_version(store), home: members.partition, digest: 0 };
        let (leases, writes) = (vec![lease_on_pauses(members.me)], Vec::new());
        let intent = Intent { attempt, leases, ranges: ranges.clone(), writes, veto: None, extensions: None };
        uncommitted.log_two_phase(
            store,
            TwoPhaseKey::Intent(attempt),
            Some(TwoPhaseRecord::Intent(Arc::new(intent))),
            None,
        );
        let (entry, frontier) = (uncommitted.open_length(), Frontier::default());
        let pause = Pause {
            attempt,
            ranges,
            entry,
            unheard: holders,
            frontier,
            has_waiting: false,
            began_at: now,
            asked_at: None,
        };
        self.open.insert(grant, pause);
    }

    /// Takes the answer of `log` to the pause `number`.
    pub(crate) fn handle_paused(
        &mut self,
        log: LogId,
        number: Version,
        frontier: &Frontier,
        has_waiting: bool,
    ) {
        for pause in self.open.values_mut().filter(|pause| pause.attempt.number == number) {
            pause.unheard.retain(|holder| *holder != log);
            pause.frontier.merge(frontier);
            pause.has_waiting |= has_waiting;
        }
    }

    /// Takes the pauses that have succeeded or failed. `reaches` says whether a TM is in reach.
    pub(crate) fn take_ended(
        &mut self,
        uncommitted: &Uncommitted,
        store: &Store,
        (limits, clock): (&Limits, &Clock),
        reaches: impl Fn(TmId) -> bool,
    ) -> Vec<EndedPause> {
        let ending = |pause: &Pause| {
            let waited = clock.since(pause.began_at);
            if uncommitted.overlay().two_phase_row(store, &pause.key()).is_none() {
                Some(false)
            } else if pause.unheard.is_empty() && store.applied().covers(&pause.frontier) {
                (waited >= clock.stretched(limits.tick) || !pause.meets_intent(uncommitted, store))
                    .then_some(true)
            } else {
                let is_hopeless = waited >= clock.stretched(2 * limits.retry)
                    || pause.unheard.iter().any(|it| !reaches(it.tm));
                is_hopeless.then_some(false)
            }
        };
        let endings =
            Vec::from_iter(self.open.iter().filter_map(|(grant, pause)| Some((*grant, ending(pause)?))));
        let end = |(grant, has_succeeded)| {
            Some(EndedPause { grant, has_succeeded, pause: self.open.remove(&grant)? })
        };
        endings.into_iter().filter_map(end).collect()
    }

    /// Logs the end of a pause's intent, which takes its lease. `has_waiting` says whether a transaction waits for an intent
    /// at this TM.
    pub(crate) fn lift(
        &mut self,
        uncommitted: &mut Uncommitted,
        store: &Store,
        (limits, now): (&Limits, Duration),
        EndedPause { pause, .. }: EndedPause,
        has_waiting: bool,
    ) {
        let length = now - pause.began_at.max(std::mem::replace(&mut self.lifted_at, now));
        let is_written = pause.ranges.iter().any(|range| store.summary(range).latest > self.last_version);
        if is_written || has_waiting || pause.has_waiting {
            let saved_since = self.next_at.max(now.saturating_sub(SAVED_TICKS * limits.tick));
            self.next_at = (saved_since + TIME_RATIO * length).min(now + limits.patience / 2);
        }
        if uncommitted.overlay().two_phase_row(store, &pause.key()).is_some() {
            self.last_version = uncommitted.log_two_phase(store, pause.key(), None, None);
        }
    }

    /// Takes the call of `from` about its pause `number`, whose intent is in `frontier`.
    pub(crate) fn handle_pause(&mut self, now: Duration, from: TmId, number: Version, frontier: Frontier) {
        self.owed.entry((from, number)).or_insert(Owed { frontier, executed: None, asked_at: now });
    }

    /// Calls the holders whose intent is committed, and answers the pauses that this log has obeyed. `has_waiting` says
    /// whether a transaction waits for an intent at this TM.
    pub(crate) fn send(
        &mut self,
        uncommitted: &Uncommitted,
        applied: &Frontier,
        (members, limits, now): (&Members, &Limits, Duration),
        outbox: &mut Outbox,
        has_waiting: bool,
    ) {
        let committed = applied.get(members.me).length;
        for pause in self.open.values_mut().filter(|pause| pause.entry <= committed) {
            if pause.asked_at.is_none_or(|at| now - at >= limits.tick) {
                pause.asked_at = Some(now);
                for &log in &pause.unheard {
                    outbox.call(
                        members,
                        log.tm,
                        PeerCall::Pause { log, number: pause.attempt.number, frontier: applied.clone() },
                    );
                }
            }
        }
        self.owed.retain(|&(reader, number), owed| {
            if owed.executed.is_none() && applied.covers(&owed.frontier) {
                owed.executed = Some(uncommitted.executed_length());
            }
            let is_due = owed.executed.is_some_and(|executed| executed <= committed);
            if is_due {
                let (log, frontier) = (uncommitted.log(), applied.clone());
                outbox.answer(reader, PeerAnswer::Paused { log, number, frontier, has_waiting });
            }
            !is_due && now - owed.asked_at < limits.patience
        });
    }
}
