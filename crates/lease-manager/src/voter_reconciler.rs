//! The voter reconciler, which is the leader's part in a [change of LMs](dadtkv_core::membership). It brings
//! openraft's voters and learners into line with the lease table's members.
//!
//! The reconciler keeps no state, and works out each step from the two memberships. So a new leader goes on where the
//! last one stopped.

use std::collections::BTreeSet;

use dadtkv_core::ServerId;
use dadtkv_core::membership::{Amendment, Group};
use openraft::{ChangeMembers, EmptyNode, LogIdOptionExt};
use tokio::task::JoinSet;

use crate::limits::LEARNER_LAG_ENTRIES;
use crate::raft::{Metrics, NodeId, Raft, has_applied_own_term, node_id};
use crate::store::StateMachine;

pub(crate) struct VoterReconciler {
    raft: Raft,
    /// The task that is under way, if there is one.
    changing: JoinSet<()>,
}

impl VoterReconciler {
    pub(crate) fn new(raft: Raft) -> Self {
        VoterReconciler { raft, changing: JoinSet::new() }
    }

    /// Starts the next change of openraft's members, or returns the amendment that the lease table needs next.
    pub(crate) fn advance(&mut self, machine: &StateMachine, metrics: &Metrics) -> Option<Amendment> {
        while self.changing.try_join_next().is_some() {}
        // Until it has applied an entry of its own, a leader's table may be behind openraft's members.
        if !has_applied_own_term(metrics)
            || !self.changing.is_empty()
            || metrics.membership_config != metrics.committed_membership_config
        {
            return None;
        }
        let (table, config) =
            (machine.read(|it| it.membership().clone()), metrics.membership_config.membership());
        let change = table.change_of(Group::Lms);
        let joining = change.and_then(|it| it.adds?.lm()).filter(|_| table.vacancy().is_none());
        let stale_learners =
            BTreeSet::from_iter(config.learner_ids().filter(|id| Some(*id) != joining.map(node_id)));
        let step = if !stale_learners.is_empty() {
            ChangeMembers::RemoveNodes(stale_learners)
        } else if let Some(lm) = joining.filter(|&lm| config.get_node(&node_id(lm)).is_none()) {
            ChangeMembers::AddNodes([(node_id(lm), EmptyNode {})].into())
        } else if change?.is_closing {
            let next = table.next_voters(Group::Lms).into_iter().filter_map(ServerId::lm);
            let next: BTreeSet<NodeId> = next.map(node_id).collect();
            if *config.get_joint_config() == [next.clone()] {
                return Some(Amendment::Switched { began: change?.began });
            }
            ChangeMembers::ReplaceAllVoters(next)
        } else {
            let matched = (*metrics.replication.as_ref()?.get(&node_id(joining?))?)?;
            let is_near = matched.index + LEARNER_LAG_ENTRIES >= metrics.last_applied.next_index();
            return is_near.then_some(Amendment::Ready(ServerId::Lm(joining?)));
        };
        let raft = self.raft.clone();
        self.changing.spawn(async move {
            if let Err(error) = raft.change_membership(step, false).await {
                tracing::warn!(%error, "a step in the change of members failed, and will be taken again");
            }
        });
        None
    }
}
