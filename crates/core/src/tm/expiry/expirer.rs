//! Sends one expiry after another, and takes their answers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::batch::{Batch, Scene};
use super::deadlines::Deadlines;
use super::sessions::Sessions;
use crate::limits::Limits;
use crate::tm::cluster::{Clock, Members};
use crate::tm::execution::Overlay;
use crate::tm::format::PeerCall;
use crate::tm::output::{Answer, Outbox};
use crate::tm::state::{Changes, Store};
use crate::{AbortCause, Condition, Key, Outcome, PartitionId, Test, TmId, Transaction, TransactionId};

#[derive(Clone, Debug)]
pub(crate) struct Expirer {
    limits: Arc<Limits>,
    deadlines: Deadlines,
    sessions: Sessions,
    /// `None` is the lane of the deadlines. Each partition's sessions have their own, so one that is down holds up no other.
    lanes: BTreeMap<Option<PartitionId>, Lane>,
    /// Whether something has happened that may have made keys due.
    is_due: bool,
    sent_count: u64,
    expired_count: u64,
}

/// One series of expiries, of which at most one is under way.
#[derive(Clone, Debug, Default)]
struct Lane {
    /// The expiry that is under way, and how many keys it has.
    open: Option<(TransactionId, usize)>,
    /// The first condition of the latest expiry since the last tick. One that starts the same way would only be aborted,
    /// because this replica has yet to apply what has happened to that key.
    last_first: Option<Condition>,
    /// How often the size of an expiry is halved. One changed key aborts a whole expiry, so each failure makes the next smaller.
    halvings: u32,
}

impl Expirer {
    pub(crate) fn new(limits: Arc<Limits>) -> Self {
        let (deadlines, sessions, lanes) = Default::default();
        Expirer { limits, deadlines, sessions, lanes, is_due: false, sent_count: 0, expired_count: 0 }
    }

    /// How many keys this start of the TM has expired.
    pub(crate) fn expired_count(&self) -> u64 {
        self.expired_count
    }

    /// Records whether this TM can take renewals, which needs a quorum of both tiers.
    pub(crate) fn handle_service(&mut self, now: Duration, is_serving: bool) {
        self.deadlines.handle_service(now, is_serving);
    }

    pub(crate) fn handle_tick(
        &mut self,
        members: &Members,
        store: &Store,
        outbox: &mut Outbox,
        now: Duration,
    ) {
        self.lanes.values_mut().for_each(|lane| lane.last_first = None);
        if store.expiring_count() > 0 {
            self.is_due = true;
            self.sessions.check(&self.limits, members, store, outbox, now);
        }
    }

    /// Takes an applied entry. Its writer tells the other partitions of the sessions that it ends.
    pub(crate) fn handle_entry(
        &mut self,
        members: &Members,
        store: &Store,
        outbox: &mut Outbox,
        entry: &Changes,
    ) {
        if entry.ended_sessions.is_empty() {
            return;
        }
        self.handle_sessions_ended(members, store, &entry.ended_sessions);
        let others =
            members.placement().ids().filter(|it| *it != members.partition && entry.writer == members.me);
        for tm in others.flat_map(|partition| members.of_partition(partition)) {
            outbox.call(members, tm, PeerCall::SessionsEnded { sessions: entry.ended_sessions.clone() });
        }
    }

    pub(crate) fn handle_sessions_ended(&mut self, members: &Members, store: &Store, sessions: &[Key]) {
        self.is_due |= self.sessions.handle_ended(members, store, sessions);
    }

    /// Tells `from` which of `sessions` this replica does not have.
    pub(crate) fn handle_check(
        members: &Members,
        store: &Store,
        outbox: &mut Outbox,
        from: TmId,
        mut sessions: Vec<Key>,
    ) {
        sessions.retain(|session| store.get(session).is_none());
        if !sessions.is_empty() {
            outbox.call(members, from, PeerCall::SessionsEnded { sessions });
        }
    }

    pub(crate) fn handle_answer(&mut self, id: TransactionId, answer: &Answer) {
        let is_its = |(_, lane): &(_, &mut Lane)| lane.open.is_some_and(|(open, _)| open == id);
        let (&partition, lane) = self.lanes.iter_mut().find(is_its).expect("an expiry is answered once");
        let (_, key_count) = lane.open.take().expect("the lane was just found");
        let Answer::Ended(response) = answer else { return };
        match &response.outcome {
            Outcome::Committed { .. } => {
                (lane.halvings, self.is_due) = (lane.halvings.saturating_sub(1), true);
                self.expired_count += key_count as u64;
            }
            Outcome::Aborted { cause, .. } => {
                lane.halvings = (lane.halvings + 1).min(self.limits.expiry_bytes().ilog2());
                if let (
                    AbortCause::ConditionFailed { condition: Condition::Key(_, Test::Absent), .. },
                    Some(partition),
                ) = (cause, partition)
                {
                    self.sessions.forget(partition);
                }
            }
        }
    }

    /// The expiries to run now. `reaches` says whether a TM is in reach.
    pub(crate) fn poll(
        &mut self,
        (members, clock): (&Members, &Clock),
        (store, overlay): (&Store, &Overlay),
        reaches: impl Fn(TmId) -> bool,
    ) -> Vec<(TransactionId, Transaction)> {
        let is_due = std::mem::take(&mut self.is_due) && !store.is_restoring();
        let Some(time_ns) = clock.quorum.current_ns().filter(|_| is_due) else { return Vec::new() };
        let in_reach = members.voters().filter(|&tm| reaches(tm)).collect();
        let scene = Scene { limits: &self.limits, members, store, overlay, now: clock.now(), in_reach };
        let mut expiries = Vec::new();
        for partition in std::iter::once(None).chain(self.sessions.partitions().into_iter().map(Some)) {
            let lane = self.lanes.entry(partition).or_default();
            if lane.open.is_some() {
                continue;
            }
            let mut batch = Batch::new(self.limits.expiry_bytes() >> lane.halvings);
            match partition {
                None => self.deadlines.fill(&scene, time_ns, &mut batch),
                Some(partition) => self.sessions.fill(&scene, partition, &mut batch),
            }
            let first = batch.transaction.conditions.first();
            if first.is_some() && first != lane.last_first.as_ref() {
                // Quorum time may stand still or go back, so the count makes the ids differ.
                self.sent_count += 1;
                let stamp_ns = time_ns.max(store.floor().map_or(0, |floor| floor.stamp_ns + 1));
                let id = TransactionId { stamp_ns, client: members.nonce.0.wrapping_add(self.sent_count) };
                (lane.open, lane.last_first) = (Some((id, batch.transaction.writes.len())), first.cloned());
                expiries.push((id, batch.transaction));
            }
        }
        expiries
    }
}
