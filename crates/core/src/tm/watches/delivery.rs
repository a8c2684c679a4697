//! Gets committed entries applied at the replicas that serve watches.
//!
//! A replica applies an entry once it hears that the entry is decided. It usually hears so with the next entry, or at the
//! writer's next tick, and nobody waits for that but a watch. If the writer dies first, nobody says so until its log is
//! sealed, which otherwise happens only once somebody wants its keys. Both costs are paid only while there are watches.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::limits::Limits;
use crate::tm::cluster::{Clock, Members};
use crate::tm::format::PeerCall;
use crate::tm::output::Outbox;
use crate::tm::replication::Replica;
use crate::{Frontier, LogId, TmId};

#[derive(Clone, Debug, Default)]
pub(crate) struct Delivery {
    /// When each other TM of the partition last said that it serves watches.
    watching: BTreeMap<TmId, Duration>,
    /// When this TM last said so.
    said_at: Option<Duration>,
    /// How much of this TM's logs those TMs have been told is decided.
    announced: u64,
    /// For each TM that is out of reach and has undecided entries here, its decided length and since when it has had that.
    undecided: BTreeMap<TmId, (u64, Duration)>,
    /// What was known to be decided at a moment, from which on this replica has been trying to apply it.
    goal: (Frontier, Duration),
}

impl Delivery {
    pub(crate) fn handle_watching(&mut self, now: Duration, tm: TmId) {
        self.watching.insert(tm, now);
    }

    /// Whether this replica has long known of entries that it has not applied.
    pub(crate) fn is_behind(&self, limits: &Limits, clock: &Clock, replica: &Replica) -> bool {
        !replica.applied().covers(&self.goal.0) && clock.since(self.goal.1) >= limits.patience
    }

    /// `is_watched` says whether this replica serves watches, and `reaches` whether a TM is in reach.
    pub(crate) fn handle_tick(
        &mut self,
        (limits, members, clock): (&Limits, &Members, &Clock),
        replica: &Replica,
        is_watched: bool,
        reaches: impl Fn(TmId) -> bool,
    ) {
        let now = clock.now();
        if replica.applied().covers(&self.goal.0) {
            self.goal = (replica.known().clone(), now);
        }
        self.watching.retain(|_, said_at| now - *said_at < 2 * limits.watch_progress());
        let earlier = std::mem::take(&mut self.undecided);
        for tm in
            members.other_voters().filter(|&tm| (is_watched || !self.watching.is_empty()) && !reaches(tm))
        {
            let (copy, decided) = (replica.copy(tm), replica.copy(tm).decided().length);
            if copy.length() > decided {
                let unchanged = earlier.get(&tm).filter(|(length, _)| *length == decided);
                self.undecided.insert(tm, unchanged.copied().unwrap_or((decided, now)));
            }
        }
    }

    /// The logs whose last entries may have been acknowledged, by a writer that can no longer say so.
    pub(crate) fn logs_to_seal(&self, limits: &Limits, clock: &Clock, replica: &Replica) -> Vec<LogId> {
        let stuck = self
            .undecided
            .iter()
            .filter(|(_, (_, since))| clock.since(*since) >= clock.stretched(limits.silence));
        stuck.map(|(&tm, _)| LogId { tm, generation: replica.copy(tm).last().generation }).collect()
    }

    /// Tells the other TMs that this one `is_watched`, and tells those that are watched what this one has committed. While
    /// this TM has `executed` more than that, its next entry or its next commit carries the news.
    pub(crate) fn send(
        &mut self,
        (limits, members, clock): (&Limits, &Members, &Clock),
        replica: &Replica,
        (is_watched, executed): (bool, u64),
        outbox: &mut Outbox,
    ) {
        if is_watched && self.said_at.is_none_or(|at| clock.since(at) >= limits.silence) {
            self.said_at = Some(clock.now());
            members.other_voters().for_each(|tm| outbox.call(members, tm, PeerCall::Watching));
        }
        if executed > self.announced && replica.known().get(members.me).length >= executed {
            self.announced = executed;
            for &tm in self.watching.keys() {
                outbox.call(members, tm, PeerCall::Decided { known: replica.known().clone() });
            }
        }
    }
}
