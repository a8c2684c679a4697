//! Group commit: the coordinator's state machine for several small transactions that share one attempt.
//!
//! ```text
//! home is the first participant                 home is the last participant
//! BeginAndReserve ──► home                      Begin ─────► home
//! Reserve ──────────► each other participant    Reserve ───► each other participant
//! Conclude ─────────► home                      Conclude ──► home                      the clients are told
//! FinishGroup ──────► each other participant    FinishGroup, and later Forget
//! ```
//!
//! A group reserves the keys of all its members, in the order of the partitions. The home then runs the members one after
//! another, so members that conflict share a round too. The instant of each is within `Conclude`, when every intent is in
//! place.
//!
//! A busy coordinator has [spare attempts](super::spare_attempts), and then needs only `Reserve` and `Conclude`, wherever the
//! home stands in the order.
//!
//! All members have the same home, which has their retry records. `Conclude` holds the lease on that home's decisions,
//! runs no member that has a record or an attempt of its own, and logs the records of the rest. So a transaction takes
//! effect once, in however many groups and separate attempts its copies are.
//!
//! A participant declines a group whenever anything is unusual, and the members are then committed one by one.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::commit::answer_of;
use super::partition_client::Ending;
use super::queue::Queued;
use super::steps::{at_home, for_home, keys_of_part};
use crate::tm::cluster::Members;
use crate::tm::format::{
    Attempt, CallResult, Conclusion, DecisionRecord, Reservation, StepResult, TwoPhaseStep, Work,
};
use crate::tm::leases::lease_on_decisions;
use crate::tm::output::Answer;
use crate::{Change, Item, Key, PartitionId, Placement, Response, Transaction, TransactionId, Version};

#[derive(Clone, Debug)]
pub(super) struct Group {
    id: TransactionId,
    home: PartitionId,
    pub(super) members: Vec<Queued>,
    /// The participants, each with a transaction that reads and deletes the keys which the members read and write there.
    parts: Vec<(PartitionId, Transaction)>,
    /// How many of the participants have reserved their keys.
    reserved_count: usize,
    reads: Vec<(Key, Option<Item>)>,
    /// The bytes of the values that the reservations have brought.
    pub(super) read_bytes: usize,
    as_of: Version,
    claimed: BTreeSet<Key>,
    /// Whether the home was moved to the end of `parts`.
    pub(super) is_out_of_order: bool,
    phase: Phase,
    /// When the home partition was last told that the coordinator is alive.
    pub(super) touched_at: Duration,
}

/// What a group's one outstanding remote call is for.
#[derive(Clone, Debug)]
enum Phase {
    Beginning,
    Reserving(Attempt),
    Concluding(Attempt),
    /// The home partition ends the attempt, after which the members get this answer, or else another try.
    Abandoning(Attempt, Option<Answer>),
}

/// What the coordinator has to do next for a group.
pub(super) enum Next {
    /// Make this remote call.
    Call(PartitionId, Work),
    /// Send the decision to the participants, and give each member its response. The list is empty if the responses were lost.
    Announce(Arc<DecisionRecord>, Vec<Option<Response>>),
    /// Drop the intents of an attempt that the home partition no longer knows, if there is one. Then give the members this
    /// answer, or else another try.
    Dissolve(Option<Attempt>, Option<Answer>),
}

/// The step that begins an attempt for a group, and reserves nothing.
pub(super) fn plain_begin(id: TransactionId, home: PartitionId) -> Work {
    for_home(id, home, TwoPhaseStep::Begin { has_writes: false, digest: 0, fingerprint: None })
}

/// The transaction that names all that `members` read and write in `partition`.
fn part(placement: &Placement, partition: PartitionId, members: &[Queued]) -> Transaction {
    let (mut reads, mut writes) = (Vec::new(), Vec::new());
    let is_here = |key: &&Key| placement.of_key(key) == partition;
    for Queued { transaction, .. } in members {
        reads.extend(transaction.observed_keys().filter(is_here));
        for (key, change) in transaction.writes.iter().filter(|(key, _)| is_here(&key)) {
            reads.extend(matches!(change, Change::Add(_)).then_some(key));
            writes.push(key);
        }
    }
    let [reads, writes] = [reads, writes].map(|mut keys| {
        keys.sort_unstable();
        keys.dedup();
        keys.into_iter().cloned()
    });
    Transaction {
        reads: reads.collect(),
        writes: writes.map(|key| (key, Change::Delete)).collect(),
        ..Transaction::new()
    }
}

impl Group {
    /// A group of `members`, which all need the same partitions and have the same `home`. `id` is an id that no client has.
    pub(super) fn new(
        placement: &Placement,
        id: TransactionId,
        home: PartitionId,
        members: Vec<Queued>,
    ) -> Self {
        let partitions = placement.of_transaction(&members[0].transaction);
        let parts = partitions.map(|partition| (partition, part(placement, partition, &members))).collect();
        let (reads, as_of, claimed, touched_at) = Default::default();
        Group {
            id,
            home,
            members,
            parts,
            reserved_count: 0,
            read_bytes: 0,
            reads,
            as_of,
            claimed,
            is_out_of_order: false,
            phase: Phase::Beginning,
            touched_at,
        }
    }

    /// The attempt, while the coordinator wants it to stay pending.
    pub(super) fn pending_attempt(&self) -> Option<Attempt> {
        if let Phase::Reserving(attempt) | Phase::Concluding(attempt) = self.phase {
            Some(attempt)
        } else {
            None
        }
    }

    pub(super) fn is_reserving(&self) -> bool {
        matches!(self.phase, Phase::Reserving(_))
    }

    /// The participants that may have an intent, each with its keys.
    pub(super) fn asked(&self) -> impl Iterator<Item = (PartitionId, Vec<Key>)> {
        self.parts
            .iter()
            .take(self.reserved_count + 1)
            .map(|(partition, part)| (*partition, keys_of_part(part)))
    }

    fn home_is_first(&self) -> bool {
        self.parts[0].0 == self.home
    }

    /// A step for the home partition that needs its keys of the group, and the lease on its decisions.
    fn with_home_keys(&self, step: TwoPhaseStep) -> Next {
        let (_, part) =
            self.parts.iter().find(|(partition, _)| *partition == self.home).expect("the home takes part");
        Next::Call(self.home, Work::step(self.id, part.clone().read(lease_on_decisions(self.home)), step))
    }

    pub(super) fn begin(&self) -> Next {
        if self.home_is_first() {
            return self.with_home_keys(TwoPhaseStep::BeginAndReserve);
        }
        Next::Call(self.home, plain_begin(self.id, self.home))
    }

    /// Begins with a spare `attempt`, in place of the group's own id, and leaves the home for last.
    pub(super) fn begin_with(&mut self, attempt: Attempt, begun_at: Duration) -> Next {
        (self.id, self.touched_at, self.is_out_of_order) = (attempt.id, begun_at, !self.home_is_last());
        self.parts.sort_by_key(|(partition, _)| *partition == self.home);
        self.proceed(attempt, &mut Vec::new())
    }

    pub(super) fn home_is_last(&self) -> bool {
        self.parts.last().is_some_and(|(partition, _)| *partition == self.home)
    }

    /// Asks for the next reservation, or for the conclusion once no other partition is left. Members that name a claimed key
    /// move to `left_out`.
    fn proceed(&mut self, attempt: Attempt, left_out: &mut Vec<Queued>) -> Next {
        let rest = &self.parts[self.reserved_count..];
        if let Some((partition, part)) = rest.first().filter(|(next, _)| rest.len() > 1 || *next != self.home)
        {
            self.phase = Phase::Reserving(attempt);
            return Next::Call(*partition, Work::step(self.id, part.clone(), TwoPhaseStep::Reserve(attempt)));
        }
        self.phase = Phase::Concluding(attempt);
        if !self.claimed.is_empty() {
            left_out.extend(
                self.members.extract_if(.., |it| it.transaction.keys().any(|key| self.claimed.contains(key))),
            );
        }
        let members = self.members.iter().map(|it| (it.client_id, it.transaction.clone())).collect();
        let (reads, parts) =
            (std::mem::take(&mut self.reads), self.asked().filter(|it| it.0 != self.home).collect());
        self.with_home_keys(TwoPhaseStep::Conclude(Arc::new(Conclusion {
            attempt,
            members,
            reads,
            as_of: self.as_of,
            parts,
            is_out_of_order: self.is_out_of_order,
        })))
    }

    fn handle_reservation(&mut self, Reservation { version, reads, claimed }: Reservation) {
        let (partition, part) = &self.parts[self.reserved_count];
        if *partition != self.home {
            self.read_bytes += reads.iter().flatten().map(|item| item.value.size_bytes()).sum::<usize>();
            self.reads.extend(part.reads.iter().cloned().zip(reads));
            self.claimed.extend(claimed);
        }
        (self.as_of, self.reserved_count) = (self.as_of.max(version), self.reserved_count + 1);
    }

    /// Takes the ending of the group's remote call. Members that have to be committed by themselves move to `left_out`.
    pub(super) fn handle_ending(
        &mut self,
        members: &Members,
        now: Duration,
        ending: Ending,
        left_out: &mut Vec<Queued>,
    ) -> Next {
        let result = match ending {
            Ok(CallResult::Stepped(result)) => Ok(result),
            Ok(_) => Ok(StepResult::Declined),
            Err(_) => Err(answer_of(members, ending)),
        };
        // Without its responses, there is no telling which members a conclusion has run.
        let has_responses = matches!(&result, Ok(StepResult::Concluded(_, it)) if !it.is_empty());
        if matches!(self.phase, Phase::Concluding(_)) && !has_responses {
            self.members.iter_mut().for_each(|member| member.may_have_run = true);
        }
        match (result, self.phase.clone()) {
            (Ok(StepResult::Pending(number)), Phase::Beginning) => {
                (self.touched_at, self.reserved_count) = (now, self.home_is_first().into());
                self.proceed(Attempt { id: self.id, number, home: self.home, digest: 0 }, left_out)
            }
            (result, Phase::Beginning) => Next::Dissolve(None, result.err()),
            (Ok(StepResult::Reserved(reservation)), Phase::Reserving(attempt)) => {
                self.handle_reservation(*reservation);
                self.proceed(attempt, left_out)
            }
            (Ok(StepResult::Concluded(decided, responses)), _) => Next::Announce(decided, responses),
            (Ok(StepResult::Gone), Phase::Reserving(attempt) | Phase::Concluding(attempt)) => {
                Next::Dissolve(Some(attempt), None)
            }
            (Ok(StepResult::Gone), Phase::Abandoning(attempt, answer)) => {
                Next::Dissolve(Some(attempt), answer)
            }
            (result, Phase::Abandoning(_, answer)) => Next::Dissolve(None, answer.or(result.err())),
            (Err(answer), Phase::Concluding(_)) => Next::Dissolve(None, Some(answer)),
            // Another copy of a declined `Conclude` may still be taken, so only the home can end the attempt.
            (result, Phase::Reserving(attempt) | Phase::Concluding(attempt)) => {
                self.phase = Phase::Abandoning(attempt, result.err());
                Next::Call(self.home, at_home(attempt, TwoPhaseStep::Abandon(attempt)))
            }
        }
    }
}
