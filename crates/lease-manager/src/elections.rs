//! Who leads, and the elections that do not wait for openraft's timeout.
//!
//! - **A new cluster.** The first LM stands at once, and the others hold back for a while.
//! - **A broken link to the leader.** The followers stand in turn, so a killed leader is replaced without
//!   waiting for its lease.
//! - **A suspected leader.** This LM stands once in the slot.
//!
//! Openraft's voters refuse everyone during the leader's lease, except in a transfer of leadership. So the
//! last two cases start a transfer to this LM. That is safe, as any election is: nothing here reads under
//! the leader's lease. But a transfer has no pre-vote, and a lost one would still depose the leader. This
//! LM therefore holds a pre-vote of its own first, and goes on only if a quorum would vote for it. For a broken link, each
//! of those must have lost the leader too.

use std::collections::BTreeSet;
use std::time::Duration;

use dadtkv_core::lease::Slot;
use dadtkv_core::{LmId, majority};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use openraft::raft::TransferLeaderRequest;
use openraft::{Instant as _, ServerState};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::peers::Peers;
use crate::raft::{Metrics, Raft, Vote, lm_id, node_id};
use crate::store::Store;
use crate::wire::{EarlyPreVote, ElectionCause, Request};
use crate::{Error, Options};

const FIRST: LmId = LmId(0);

/// What openraft last said of this LM's place in the group.
#[derive(Clone, Copy)]
pub(crate) struct Role {
    pub(crate) vote: Vote,
    /// Whether this LM won the latest election that it knows of. It may have lost its quorum since.
    pub(crate) is_elected: bool,
    /// The leader, if it has shown within its lease that it can work.
    pub(crate) leader: Option<LmId>,
}

pub(crate) struct Elections {
    candidate: Candidate,
    /// Set while the cluster is new and has had no leader.
    founding: Option<Founding>,
    /// The last leader to call, and when.
    heard: Option<(Vote, Instant)>,
    /// The LMs whose link has broken, or could not be opened.
    lost: BTreeSet<LmId>,
    stood_in_slot: Option<Slot>,
    /// The attempts to replace the leader that are under way. On a slow link they overlap.
    campaigns: JoinSet<()>,
    /// When the next attempt may begin, even if the earlier ones have not ended.
    next_campaign_at: Instant,
}

struct Founding {
    until: Instant,
    next_try: Instant,
}

impl Elections {
    pub(crate) fn new(id: LmId, raft: Raft, peers: Peers, store: Store, options: &Options) -> Self {
        let now = Instant::now();
        let is_new = store.last_entry().is_none_or(|last| last.index == 0);
        raft.runtime_config().elect(id == FIRST || !is_new);
        Elections {
            candidate: Candidate { id, raft, peers, store, options: options.clone() },
            founding: is_new.then(|| Founding { until: now + options.founding_patience, next_try: now }),
            heard: None,
            lost: BTreeSet::new(),
            stood_in_slot: None,
            campaigns: JoinSet::new(),
            next_campaign_at: now,
        }
    }

    pub(crate) fn role(&self, metrics: &Metrics) -> Role {
        let Candidate { id, options, .. } = &self.candidate;
        let is_elected = metrics.state == ServerState::Leader;
        let leader = if is_elected {
            let has_quorum =
                metrics.last_quorum_acked.is_some_and(|at| at.elapsed() < options.leader_lease());
            (has_quorum || self.is_sole_voter(metrics)).then_some(*id)
        } else {
            self.heard
                .filter(|(vote, at)| *vote == metrics.vote && at.elapsed() < options.leader_lease())
                .map(|(vote, _)| lm_id(vote.leader_id.node_id))
                .filter(|leader| !self.lost.contains(leader))
        };
        Role { vote: metrics.vote, is_elected, leader }
    }

    fn is_sole_voter(&self, metrics: &Metrics) -> bool {
        metrics.membership_config.voter_ids().eq([node_id(self.candidate.id)])
    }

    /// Tells the heartbeats when this LM last heard a quorum, if it leads.
    pub(crate) fn handle_metrics(&self, metrics: &Metrics) {
        let heard = self.candidate.peers.quorum_heard();
        if metrics.state == ServerState::Leader && !self.is_sole_voter(metrics) {
            heard.update(metrics.vote, metrics.last_quorum_acked.map(|at| Instant::now() - at.elapsed()));
        } else {
            heard.clear();
        }
    }

    /// Notes a call from the leader that `vote` made.
    pub(crate) fn handle_leader_call(&mut self, from: LmId, vote: Vote) {
        if vote.leader_id.node_id == node_id(from) && self.heard.is_none_or(|(known, _)| vote >= known) {
            self.heard = Some((vote, Instant::now()));
        }
    }

    pub(crate) fn handle_link_up(&mut self, lm: LmId) {
        self.lost.remove(&lm);
        if let Some(founding) = &mut self.founding {
            founding.next_try = Instant::now();
        }
    }

    pub(crate) fn handle_link_down(&mut self, lm: LmId) {
        self.lost.insert(lm);
    }

    /// Whether this LM would vote for the sender of `pre_vote`.
    pub(crate) fn supports(&self, role: Role, pre_vote: EarlyPreVote) -> bool {
        let leader = lm_id(pre_vote.leader.leader_id.node_id);
        role.vote == pre_vote.leader
            && pre_vote.last_entry >= self.candidate.store.last_entry()
            && (pre_vote.cause == ElectionCause::Suspected || self.lost.contains(&leader))
    }

    /// Starts an election if one is due.
    pub(crate) async fn advance(&mut self, role: Role, slot: Slot) -> Result<(), Error> {
        self.advance_founding(role).await?;
        while self.campaigns.try_join_next().is_some() {}
        let (leader, now) = (lm_id(role.vote.leader_id.node_id), Instant::now());
        let is_campaigning = !self.campaigns.is_empty() && now < self.next_campaign_at;
        if is_campaigning || !role.vote.committed || leader == self.candidate.id {
            return Ok(());
        }
        let patience = self.candidate.options.election_timeout.start;
        if self.lost.contains(&leader) {
            let wait = self.candidate.wait_for_turn(leader);
            self.next_campaign_at = now + wait + patience;
            self.campaigns.spawn(self.candidate.clone().succeed(role.vote, wait));
        } else if role.leader == Some(leader)
            && self.stood_in_slot != Some(slot)
            && self.candidate.peers.suspects(leader)
        {
            tracing::info!(?leader, "standing against a suspected leader");
            self.stood_in_slot = Some(slot);
            let candidate = self.candidate.clone();
            self.next_campaign_at = now + patience;
            self.campaigns.spawn(async move { candidate.stand(role.vote, ElectionCause::Suspected).await });
        }
        Ok(())
    }

    async fn advance_founding(&mut self, role: Role) -> Result<(), Error> {
        let Some(founding) = &mut self.founding else { return Ok(()) };
        let Candidate { id, raft, options, .. } = &self.candidate;
        let now = Instant::now();
        if role.vote.committed || now >= founding.until {
            self.founding = None;
            raft.runtime_config().elect(true);
        } else if *id == FIRST && role.vote.leader_id.term == 0 && now >= founding.next_try {
            founding.next_try = now + options.succession_interval;
            let with_pre_vote = true;
            raft.trigger().elect(with_pre_vote).await?;
        }
        Ok(())
    }
}

#[derive(Clone)]
struct Candidate {
    id: LmId,
    raft: Raft,
    peers: Peers,
    store: Store,
    options: Options,
}

impl Candidate {
    /// How long this LM leaves the replacement of `gone` to the others.
    fn wait_for_turn(&self, gone: LmId) -> Duration {
        let ahead = self.peers.all().filter(|lm| *lm != gone && *lm < self.id).count();
        // Half a turn lets the others notice the break too.
        self.options.succession_interval / 2 + self.options.succession_interval * ahead as u32
    }

    /// Takes one turn at replacing a leader whose link is down.
    async fn succeed(self, leader: Vote, wait: Duration) {
        sleep(wait).await;
        self.stand(leader, ElectionCause::LinkDown).await;
        sleep(self.options.succession_interval / 2).await;
    }

    async fn stand(&self, leader: Vote, cause: ElectionCause) {
        let pre_vote = EarlyPreVote { leader, last_entry: self.store.last_entry(), cause };
        // Support that comes later than this says too little about the leader as it is now.
        let patience = self.options.election_timeout.start + self.options.leader_lease();
        if timeout(patience, self.has_support(pre_vote)).await != Ok(true) {
            return tracing::debug!(grievance = ?cause, "found no majority against the leader");
        }
        tracing::info!(grievance = ?cause, "a majority would replace the leader");
        // Openraft ignores the transfer if the vote has moved on. If openraft has stopped, the server's loop learns
        // that itself.
        let transfer = TransferLeaderRequest::new(leader, node_id(self.id), None);
        self.raft.handle_transfer_leader(transfer).await.ok();
    }

    async fn has_support(&self, pre_vote: EarlyPreVote) -> bool {
        if !self.peers.all().any(|lm| lm == self.id) {
            return false;
        }
        let request = Request::EarlyPreVote(pre_vote);
        let leader = lm_id(pre_vote.leader.leader_id.node_id);
        let voters = self.peers.all().filter(|lm| *lm != self.id && *lm != leader);
        let answers: FuturesUnordered<_> = voters.map(|lm| self.peers.call::<bool>(lm, &request)).collect();
        let needed = majority(self.peers.all().count()) - 1;
        let supporters = answers.filter(|answer| std::future::ready(matches!(answer, Ok(true))));
        supporters.take(needed).count().await == needed
    }
}
