//! Finds a replica that can answer the request of a watch.
//!
//! A request has its cursor with it, so any replica of its partition will do. It goes to this TM first if that is one, and
//! otherwise to the replica that last answered. It moves on from a replica that is stale or silent, or whose history starts
//! too late, as it does after that replica has taken a checkpoint.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crate::limits::Limits;
use crate::tm::cluster::{Clock, Members};
use crate::tm::format::PeerCall;
use crate::tm::output::{Outbox, Output, Ticket};
use crate::watch::{Reply, Request, WatchError, request_bytes};
use crate::{PartitionId, ServerId, TmId, majority};

#[derive(Clone, Debug)]
pub(crate) struct Relay {
    limits: Arc<Limits>,
    /// The requests that are to go to their next replica.
    unsent: Vec<Relayed>,
    /// The requests that a replica has, by numbers that rise with the time, each with that replica and that time.
    sent: BTreeMap<u64, (TmId, Duration, Relayed)>,
    last_number: u64,
    /// The requests that every replica has failed, and that begin again at the next tick.
    paused: Vec<Relayed>,
    /// For each partition, the replica that last gave changes.
    preferred: BTreeMap<PartitionId, TmId>,
    /// The TMs whose link has broken, and that have said nothing since.
    unlinked: BTreeSet<TmId>,
}

#[derive(Clone, Debug)]
struct Relayed {
    ticket: Ticket,
    request: Request,
    began_at: Duration,
    tried: Vec<TmId>,
    /// How many of those have said that the cursor is too old.
    too_old_count: usize,
}

impl Relay {
    pub(crate) fn new(limits: Arc<Limits>) -> Self {
        let (unsent, sent, paused, preferred, unlinked) = Default::default();
        Relay { limits, unsent, sent, last_number: 0, paused, preferred, unlinked }
    }

    pub(crate) fn handle_request(
        &mut self,
        members: &Members,
        outbox: &mut Outbox,
        now: Duration,
        ticket: Ticket,
        request: Request,
    ) {
        let refusal = match &request.after {
            Some(cursor) if cursor.cluster != members.cluster => WatchError::OtherCluster,
            Some(cursor) if !cursor.has(request.partition) => WatchError::OtherKeys,
            _ => {
                return self.unsent.push(Relayed {
                    ticket,
                    request,
                    began_at: now,
                    tried: Vec::new(),
                    too_old_count: 0,
                });
            }
        };
        outbox.push(Output::Changes(ticket, Box::new(Err(refusal))));
    }

    /// Takes the reply to the request `number` of this start of the TM.
    pub(crate) fn handle_reply(&mut self, outbox: &mut Outbox, number: u64, reply: Reply) {
        let Some((tm, _, mut relayed)) = self.sent.remove(&number) else { return };
        self.unlinked.remove(&tm);
        if reply.is_ok() {
            self.preferred.insert(relayed.request.partition, tm);
            return outbox.push(Output::Changes(relayed.ticket, Box::new(reply)));
        }
        relayed.too_old_count += usize::from(reply == Err(WatchError::TooOld));
        self.unsent.push(relayed);
    }

    pub(crate) fn handle_link_up(&mut self, tm: TmId) {
        self.unlinked.remove(&tm);
    }

    pub(crate) fn handle_link_down(&mut self, tm: TmId) {
        self.unlinked.insert(tm);
        self.unsent
            .extend(self.sent.extract_if(.., |_, (to, ..)| *to == tm).map(|(_, (.., relayed))| relayed));
    }

    /// Moves on from the replicas that are silent.
    pub(crate) fn handle_tick(&mut self, clock: &Clock) {
        let patience = self.limits.watch_progress() + clock.stretched(self.limits.silence);
        while let Some(oldest) = self.sent.first_entry().filter(|it| clock.since(it.get().1) >= patience) {
            let (tm, _, relayed) = oldest.remove();
            self.preferred.retain(|_, preferred| *preferred != tm);
            self.unsent.push(relayed);
        }
        self.unsent.append(&mut self.paused);
    }

    /// The best replica that `relayed` has not tried. `reaches` says whether a TM of this partition is in reach.
    fn pick(&self, members: &Members, relayed: &Relayed, reaches: &impl Fn(TmId) -> bool) -> Option<TmId> {
        let partition = relayed.request.partition;
        let is_worth_trying = |&tm: &TmId| {
            let may_answer = match partition == members.partition {
                true => reaches(tm),
                // A link may be back with no hint of that, so one unlinked replica is tried if there is no other.
                false => {
                    !members.suspects(ServerId::Tm(tm))
                        && (!self.unlinked.contains(&tm) || relayed.tried.is_empty())
                }
            };
            may_answer && !relayed.tried.contains(&tm)
        };
        // TMs that have no preference yet spread out over the replicas.
        let count = members.of_partition(partition).count();
        let rank = |&(place, tm): &(usize, TmId)| {
            let is_preferred = self.preferred.get(&partition) == Some(&tm);
            let turn = (place + members.me.index() + self.last_number as usize) % count;
            (tm != members.me, self.unlinked.contains(&tm), !is_preferred, turn)
        };
        members
            .of_partition(partition)
            .enumerate()
            .filter(|(_, tm)| is_worth_trying(tm))
            .min_by_key(rank)
            .map(|it| it.1)
    }

    /// Sends each request that is due to its next replica, or ends it if none is left.
    pub(crate) fn send(
        &mut self,
        members: &Members,
        outbox: &mut Outbox,
        now: Duration,
        reaches: impl Fn(TmId) -> bool,
    ) {
        let mut calls = BTreeMap::<TmId, (Vec<(u64, Request)>, usize)>::new();
        let mut call =
            |tm, requests| outbox.call(members, tm, PeerCall::Watch { nonce: members.nonce, requests });
        let mut failed = Vec::new();
        for mut relayed in std::mem::take(&mut self.unsent) {
            let Some(tm) = self.pick(members, &relayed, &reaches) else {
                failed.push(relayed);
                continue;
            };
            self.last_number += 1;
            let (requests, size_bytes) = calls.entry(tm).or_default();
            requests.push((self.last_number, relayed.request.clone()));
            *size_bytes += request_bytes(&relayed.request.range, relayed.request.after.as_ref());
            if *size_bytes >= self.limits.batch_bytes {
                calls.remove(&tm).into_iter().for_each(|(requests, _)| call(tm, requests));
            }
            relayed.tried.push(tm);
            self.sent.insert(self.last_number, (tm, now, relayed));
        }
        calls.into_iter().for_each(|(tm, (requests, _))| call(tm, requests));
        failed.into_iter().for_each(|relayed| self.handle_failed(members, outbox, now, relayed));
    }

    /// Ends a request that no replica could answer. A cursor is too old only if a quorum says so, since the replicas that are
    /// out of reach may still have its changes.
    fn handle_failed(&mut self, members: &Members, outbox: &mut Outbox, now: Duration, relayed: Relayed) {
        let error =
            if relayed.too_old_count >= majority(members.of_partition(relayed.request.partition).count()) {
                WatchError::TooOld
            } else if now - relayed.began_at >= self.limits.silence {
                WatchError::Unavailable
            } else {
                // Meanwhile the watch gets the changes of its other partitions.
                return self.paused.push(Relayed { tried: Vec::new(), too_old_count: 0, ..relayed });
            };
        outbox.push(Output::Changes(relayed.ticket, Box::new(Err(error))));
    }
}
