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

use super::participant::STEP_BYTES;
use super::partition_client::{Ending, PartitionClient, Purpose};
use super::steps::{at_home, finish, finish_decided, finish_with};
use crate::limits::Limits;
use crate::tm::cluster::{Clock, Members};
use crate::tm::format::{
    Attempt, CallResult, DecisionRecord, StepResult, TwoPhaseKey, TwoPhaseRecord, TwoPhaseStep,
};
use crate::tm::state::TwoPhaseTable;
use crate::{Key, Version};

#[derive(Clone, Debug)]
pub(super) struct Recovery {
    limits: Arc<Limits>,
    /// For each decision that this TM is sending, how many participants have yet to finish, and whether it is a group's.
    unconfirmed: BTreeMap<Attempt, (usize, bool)>,
    /// The groups that every participant has finished. They are forgotten at the next tick, so that they share one entry.
    finished_groups: Vec<Attempt>,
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

fn forget(client: &mut PartitionClient, members: &Members, now: Duration, attempt: Attempt) {
    client.call(members, now, Purpose::Nobody, attempt.home, at_home(attempt, TwoPhaseStep::Forget(attempt)));
}

impl Recovery {
    pub(super) fn new(limits: Arc<Limits>) -> Self {
        let (unconfirmed, finished_groups, watched, asking) = Default::default();
        Recovery { limits, unconfirmed, finished_groups, watched, asking, tells_only_first: false }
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
        decided @ &DecisionRecord { attempt, ref parts, .. }: &DecisionRecord,
    ) {
        if self.unconfirmed.contains_key(&attempt) {
            return;
        }
        self.unconfirmed.insert(attempt, (parts.len(), decided.group.is_some()));
        for (partition, keys) in if self.tells_only_first { &parts[..1] } else { parts } {
            client.call(
                members,
                now,
                Purpose::Finish(attempt),
                *partition,
                finish_decided(decided, *partition, keys.clone()),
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
        let (left, is_group) = self.unconfirmed.get_mut(&attempt).expect("a decision's calls end with it");
        *left -= 1;
        match (*left, *is_group) {
            (1.., _) => return,
            (0, true) => self.finished_groups.push(attempt),
            (0, false) => forget(client, members, now, attempt),
        }
        self.unconfirmed.remove(&attempt);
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
        let work = match ending {
            Ok(CallResult::Stepped(StepResult::Decided(it))) => finish_with(attempt, &it, keys),
            Ok(CallResult::Stepped(StepResult::Concluded(decided, _))) => {
                finish_decided(&decided, members.partition, keys)
            }
            Ok(CallResult::Stepped(StepResult::Gone)) => finish(attempt, None, keys),
            _ => return,
        };
        client.call(members, now, Purpose::Nobody, members.partition, work);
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
        self.finished_groups.drain(..).for_each(|attempt| forget(client, members, clock.now(), attempt));
        self.watched.retain(|key, watched| table.get(key).is_some_and(|row| row.version == watched.version));
        // The TMs of a partition take turns, so that one of them is usually enough.
        let (rank, now) = (members.voters().position(|tm| tm == members.me).unwrap_or(0) as u32, clock.now());
        let patience = clock.stretched(self.limits.pending_lifetime) + self.limits.retry * rank;
        let mut due = Vec::new();
        for (key, version, record) in table.iter() {
            let since = self.watched.entry(key).or_insert(Watched { version, since: now }).since;
            let is_urgent = matches!(record, TwoPhaseRecord::Intent(_)) && is_awaited(record.attempt());
            if clock.since(since) >= if is_urgent { 2 * self.limits.retry } else { patience } {
                due.push((since, key, version, record));
            }
        }
        // Each call is a step in a log. More than a window of them would delay the very steps that they wait for, and so make
        // more attempts stale. The records that have waited longest go first.
        due.sort_by_key(|(since, ..)| *since);
        let (most_calls, mut counts) = ((self.limits.window_bytes / STEP_BYTES).max(1), BTreeMap::new());
        for (_, key, version, record) in due {
            let attempt = record.attempt();
            let count = counts.entry(attempt.home).or_insert_with(|| client.recovery_count(attempt.home));
            if *count >= most_calls {
                continue;
            }
            *count += 1;
            self.watched.insert(key, Watched { version, since: now });
            let mut call_home =
                |purpose, step| client.call(members, now, purpose, attempt.home, at_home(attempt, step));
            match record {
                TwoPhaseRecord::Pending(_) => {
                    call_home(Purpose::Nobody, TwoPhaseStep::Expire(attempt, version))
                }
                TwoPhaseRecord::Decided(decided) => self.announce(client, members, now, decided),
                TwoPhaseRecord::Intent(intent) if !self.asking.contains_key(&attempt) => {
                    self.asking.insert(attempt, intent.leases.clone());
                    call_home(Purpose::Ask(attempt), TwoPhaseStep::Ask(attempt));
                }
                TwoPhaseRecord::Intent(_) => {}
            }
        }
    }
}
