//! Finds the keys whose session has ended.
//!
//! The TM that deletes a session tells the other partitions so. That is only a hint, which may be lost, or may come before a
//! key of the session is applied. So each TM also goes through the sessions of its attached keys again and again, and asks a
//! replica of each session's partition about them. Nothing has to be kept of a session that has ended.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use super::batch::{Batch, Head, SKIPPED_KEYS, Scene};
use crate::limits::Limits;
use crate::tm::cluster::Members;
use crate::tm::format::PeerCall;
use crate::tm::output::Outbox;
use crate::tm::state::Store;
use crate::{Key, PartitionId};

/// The most sessions that a TM checks at one tick.
const CHECKS_PER_TICK: usize = 512;
/// The most ended sessions of one partition that a TM remembers. A later check finds the rest again.
const ENDED_SESSIONS: usize = 4096;

#[derive(Clone, Debug, Default)]
pub(super) struct Sessions {
    /// The sessions of each partition that seem to have ended, and still have keys here.
    ended: BTreeMap<PartitionId, BTreeMap<Key, Option<Head>>>,
    /// The last session that the present series of checks has come to.
    checked: Option<Key>,
    /// When the last series ended.
    checked_at: Duration,
    /// Counts the series, each of which asks other replicas.
    series: usize,
}

impl Sessions {
    /// Takes a hint that `sessions` have ended. Returns whether any of them has keys here.
    pub(super) fn handle_ended(&mut self, members: &Members, store: &Store, sessions: &[Key]) -> bool {
        let mut has_any = false;
        for session in sessions.iter().filter(|it| store.lifetimes().attached_to(it).next().is_some()) {
            let ended = self.ended.entry(members.placement().of_key(session)).or_default();
            if ended.len() < ENDED_SESSIONS {
                ended.entry(session.clone()).or_default();
            }
            has_any = true;
        }
        has_any
    }

    /// Asks about the next sessions that have keys here.
    pub(super) fn check(
        &mut self,
        limits: &Limits,
        members: &Members,
        store: &Store,
        outbox: &mut Outbox,
        now: Duration,
    ) {
        if self.checked.is_none() && now - self.checked_at < limits.patience {
            return;
        }
        let mut asked = BTreeMap::<PartitionId, Vec<Key>>::new();
        for _ in 0..CHECKS_PER_TICK {
            self.checked = store.lifetimes().session_after(self.checked.as_ref()).cloned();
            let Some(session) = &self.checked else { break };
            asked.entry(members.placement().of_key(session)).or_default().push(session.clone());
        }
        for (partition, sessions) in asked {
            let next = members
                .of_partition(partition)
                .cycle()
                .nth(self.series % members.of_partition(partition).count());
            let tm = next.filter(|_| partition != members.partition).unwrap_or(members.me);
            outbox.call(members, tm, PeerCall::CheckSessions { sessions });
        }
        if self.checked.is_none() {
            (self.checked_at, self.series) = (now, self.series + 1);
        }
    }

    /// The partitions that have ended sessions.
    pub(super) fn partitions(&self) -> Vec<PartitionId> {
        self.ended.keys().copied().collect()
    }

    /// Forgets the hints about `partition`, since one was wrong. A replica that is behind gives many wrong ones at once.
    pub(super) fn forget(&mut self, partition: PartitionId) {
        self.ended.remove(&partition);
    }

    /// Adds to `batch` the keys of the ended sessions of `partition`, as far as they are this TM's job.
    pub(super) fn fill(&mut self, scene: &Scene<'_>, partition: PartitionId, batch: &mut Batch) {
        let (lifetimes, ended) = (scene.store.lifetimes(), self.ended.entry(partition).or_default());
        ended.retain(|session, _| lifetimes.attached_to(session).next().is_some());
        let skips = Cell::new(SKIPPED_KEYS);
        for (session, head) in ended.iter_mut() {
            let mut keys = scene.free(lifetimes.attached_to(session), &skips).peekable();
            if keys.peek().is_some_and(|(first, _)| scene.is_own_job(head, first)) && batch.add(keys) {
                batch.require_ended(session);
            }
        }
        self.ended.retain(|_, ended| !ended.is_empty());
    }
}
