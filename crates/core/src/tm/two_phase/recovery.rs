//! Sees attempts to their end, whether or not their coordinator lives.
//!
//! Every TM watches the intents and decisions in its own store. A record that stands unchanged for too long may
//! have lost its coordinator, and any number of TMs may then take the same steps:
//!
//! | record | what a TM does |
//! | --- | --- |
//! | a pending attempt | The TM has the home partition abandon the attempt. |
//! | a decision | The TM sends it to every participant until each has finished, and then has it forgotten. |
//! | an intent | The TM asks the home partition, sooner if a transaction waits, and finishes the intent as told. |

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::partition_client::{Ending, PartitionClient, Purpose};
use super::steps::{at_home, finish};
use crate::limits::Limits;
use crate::tm::cluster::{Clock, Members};
use crate::tm::format::{
    Attempt, CallResult, Decision, StepResult, TwoPhaseKey, TwoPhaseRecord, TwoPhaseStep,
};
use crate::tm::state::TwoPhaseTable;
use crate::{Key, PartitionId, Version};

#[derive(Clone, Debug)]
pub(super) struct Recovery {
    limits: Arc<Limits>,
    /// For each decision that this TM is sending, how many participants have yet to finish.
    unconfirmed: BTreeMap<Attempt, usize>,
    watched: BTreeMap<TwoPhaseKey, Watched>,
    /// The intents that this TM is asking about, with their keys.
    asking: BTreeMap<Attempt, Vec<Key>>,
    /// Whether a decision goes to its first participant alone. A TM that is to die after telling some
    /// participants tells one, so that the crash always leaves the same state.
    tells_only_first: bool,
}

#[derive(Clone, Copy, Debug)]
struct Watched {
    version: Version,
    /// When the record was first seen at that version, or last acted on.
    since: Duration,
}

impl Recovery {
    pub(super) fn new(limits: Arc<Limits>) -> Self {
        let (unconfirmed, watched, asking) = Default::default();
        Recovery { limits, unconfirmed, watched, asking, tells_only_first: false }
    }

    pub(super) fn set_tells_only_first(&mut self, client: &mut PartitionClient, tells_only_first: bool) {
        // The watch takes over any decision that was not sent in full.
        if std::mem::replace(&mut self.tells_only_first, tells_only_first) {
            self.unconfirmed.clear();
            client.cancel(|purpose| matches!(purpose, Purpose::Finish(_)));
        }
    }

    /// Tells every participant of a decision.
    pub(super) fn announce(
        &mut self,
        client: &mut PartitionClient,
        members: &Members,
        now: Duration,
        (attempt, decision): (Attempt, Decision),
        parts: &[(PartitionId, Vec<Key>)],
    ) {
        if self.unconfirmed.contains_key(&attempt) {
            return;
        }
        self.unconfirmed.insert(attempt, parts.len());
        for (partition, keys) in if self.tells_only_first { &parts[..1] } else { parts } {
            client.call(
                members,
                now,
                Purpose::Finish(attempt),
                *partition,
                finish(attempt, Some(decision), keys.clone()),
            );
        }
    }

    /// Records that one participant has finished `attempt`.
    pub(super) fn handle_finished(
        &mut self,
        client: &mut PartitionClient,
        members: &Members,
        now: Duration,
        attempt: Attempt,
    ) {
        let left = self.unconfirmed.get_mut(&attempt).expect("a decision's calls end with it");
        *left -= 1;
        if *left == 0 {
            self.unconfirmed.remove(&attempt);
            client.call(
                members,
                now,
                Purpose::Nobody,
                attempt.home,
                at_home(attempt, TwoPhaseStep::Forget(attempt)),
            );
        }
    }

    /// Takes what the home partition has said about the intent of `attempt`.
    pub(super) fn handle_answer(
        &mut self,
        client: &mut PartitionClient,
        members: &Members,
        now: Duration,
        attempt: Attempt,
        ending: Ending,
    ) {
        let keys = self.asking.remove(&attempt).expect("the attempt was asked about");
        let decision = match ending {
            Ok(CallResult::Stepped(StepResult::Decided(outcome))) => Some(Decision::of(&outcome)),
            Ok(CallResult::Stepped(StepResult::Gone)) => None,
            _ => return,
        };
        client.call(members, now, Purpose::Nobody, members.partition, finish(attempt, decision, keys));
    }

    /// Acts on the records of `table` that have stood too long. `is_awaited` says whether a transaction waits for the
    /// intent of an attempt.
    pub(super) fn handle_tick(
        &mut self,
        client: &mut PartitionClient,
        members: &Members,
        clock: &Clock,
        table: &TwoPhaseTable,
        is_awaited: impl Fn(Attempt) -> bool,
    ) {
        self.watched.retain(|key, watched| table.get(key).is_some_and(|row| row.version == watched.version));
        // The TMs of a partition take turns, so that one of them is usually enough.
        let (rank, now) = (members.voters().position(|tm| tm == members.me).unwrap_or(0) as u32, clock.now());
        let patience = clock.stretched(self.limits.pending_lifetime) + self.limits.retry * rank;
        for (key, version, record) in table.iter() {
            let (watched, attempt) =
                (self.watched.entry(key).or_insert(Watched { version, since: now }), record.attempt());
            let is_urgent = matches!(record, TwoPhaseRecord::Intent(_)) && is_awaited(attempt);
            if clock.since(watched.since) < if is_urgent { 2 * self.limits.retry } else { patience } {
                continue;
            }
            watched.since = now;
            let mut call_home =
                |purpose, step| client.call(members, now, purpose, attempt.home, at_home(attempt, step));
            match record {
                TwoPhaseRecord::Pending(_) => {
                    call_home(Purpose::Nobody, TwoPhaseStep::Expire(attempt, version))
                }
                TwoPhaseRecord::Decided(decided) => {
                    self.announce(
                        client,
                        members,
                        now,
                        (attempt, Decision::of(&decided.outcome)),
                        &decided.parts,
                    );
                }
                TwoPhaseRecord::Intent(intent) if !self.asking.contains_key(&attempt) => {
                    self.asking.insert(attempt, intent.leases.clone());
                    call_home(Purpose::Ask(attempt), TwoPhaseStep::Ask(attempt));
                }
                TwoPhaseRecord::Intent(_) => {}
            }
        }
    }
}
