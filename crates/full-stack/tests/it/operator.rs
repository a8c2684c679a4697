//! Changes the members through the LMs' `Admin` service, as `control member` does, while faults go on.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use dadtkv_proto::v1::admin_client::AdminClient;
use dadtkv_proto::v1::change_members_request::Change;
use dadtkv_proto::v1::member::State;
use dadtkv_proto::v1::{self, ChangeMembersRequest, ListMembersRequest, Members};
use dadtkv_storage::simulation::MemoryDisk;
use dadtkv_transport::Tier;
use futures_util::future::join_all;
use rand::RngExt;
use rand::seq::IndexedRandom;
use tokio::time::{sleep, timeout};

use crate::cluster::{Cluster, Crash, Mark, Pending};
use crate::machine::channel;
use crate::node::{Duty, Node};
use crate::plan::Plan;

const CALL_TIMEOUT: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Action {
    Add(Tier),
    /// A server loses its disk, and a new one takes its name.
    Replace(Tier),
    Remove(Tier),
}

impl Action {
    pub(crate) const ALL: [Action; 6] = [
        Action::Add(Tier::Tm),
        Action::Add(Tier::Lm),
        Action::Replace(Tier::Tm),
        Action::Replace(Tier::Lm),
        Action::Remove(Tier::Tm),
        Action::Remove(Tier::Lm),
    ];
}

pub(crate) struct Operator {
    actions: VecDeque<Action>,
    /// When the first change may begin.
    begins_at: Duration,
    /// The spare hosts that have never had a seat.
    spares: Vec<Rc<Node>>,
    /// What the operator waits for, and the members once that has happened.
    awaited: Option<(Stage, Pending<Members>)>,
}

enum Stage {
    /// The LMs have a leader, and so the cluster is founded.
    Founded,
    /// The LMs have begun a change that concerns this host.
    Begun(Rc<Node>),
    Ended(Rc<Node>),
}

impl Operator {
    pub(crate) fn new(cluster: &mut Cluster, plan: &Plan) -> Self {
        let spares = cluster.nodes.iter().filter(|node| node.duty.get() == Duty::Spare).cloned().collect();
        let begins_at = plan.storm.mul_f64(cluster.rng.random_range(0.1..0.7));
        Operator { actions: plan.actions.iter().copied().collect(), begins_at, spares, awaited: None }
    }

    pub(crate) fn has_changes_left(&self) -> bool {
        !self.actions.is_empty() || self.awaited.is_some()
    }

    /// Runs the cluster until the next change has begun, or the last has ended.
    pub(crate) fn finish_change(&mut self, cluster: &mut Cluster) {
        let left = self.actions.len();
        cluster.until("a change of members ended", |cluster| {
            self.advance(cluster);
            (self.actions.len() < left || !self.has_changes_left()).then_some(())
        });
    }

    /// Takes the next step, if the last one is done.
    pub(crate) fn advance(&mut self, cluster: &mut Cluster) {
        let Some(members) = self.awaited.as_ref().map(|(_, pending)| pending.take()) else {
            if !self.actions.is_empty() && cluster.sim.elapsed() >= self.begins_at {
                self.wait(cluster, Stage::Founded, None, |members| members.from_leader);
            }
            return;
        };
        let Some(Members { number, .. }) = members else { return };
        match self.awaited.take().unwrap().0 {
            Stage::Founded => self.begin(cluster, number),
            Stage::Begun(node) => {
                if node.duty.get() == Duty::Spare {
                    node.duty.set(Duty::Member);
                    reboot(cluster, &node);
                }
                let has_ended = move |listed: &Members| {
                    listed.number >= number && listed.members.iter().all(|it| it.state() == State::Voter)
                };
                self.wait(cluster, Stage::Ended(node), None, has_ended);
            }
            Stage::Ended(node) => {
                if node.duty.get() == Duty::Leaving {
                    node.duty.set(Duty::Spare);
                    reboot(cluster, &node);
                }
                cluster
                    .mark(if node.member.tier == Tier::Tm { Mark::TmsChanged } else { Mark::LmsChanged }, 1);
                self.begin(cluster, number);
            }
        }
    }

    /// Begins the next change that the cluster has servers for. `number` is that of its present members.
    fn begin(&mut self, cluster: &mut Cluster, number: u64) {
        while let Some(action) = self.actions.pop_front() {
            let Some(node) = self.pick(cluster, action) else { continue };
            tracing::info!("{:.3?}: {action:?} of {}", cluster.sim.elapsed(), node.name());
            let described = v1::Member {
                name: node.name().to_owned(),
                is_lm: node.member.tier == Tier::Lm,
                partition: node.member.partition.clone(),
                address: node.member.address.clone(),
                ..v1::Member::default()
            };
            let change = match action {
                Action::Add(_) => Change::Add(described),
                Action::Replace(_) => {
                    node.duty.set(Duty::Spare);
                    reboot(cluster, &node);
                    node.disk.replace(MemoryDisk::new(cluster.rng.random()));
                    Change::Replace(described)
                }
                Action::Remove(_) => {
                    node.duty.set(Duty::Leaving);
                    Change::Remove(described.name)
                }
            };
            let request = ChangeMembersRequest { number, change: Some(change) };
            return self
                .wait(cluster, Stage::Begun(node), Some(request), move |listed| listed.number > number);
        }
    }

    /// A host for `action`, if the others of its group are a quorum without it.
    fn pick(&mut self, cluster: &mut Cluster, action: Action) -> Option<Rc<Node>> {
        let (tier, fewest) = match action {
            Action::Add(tier) => return self.spares.extract_if(.., |it| it.member.tier == tier).next(),
            Action::Replace(tier) => (tier, 3),
            Action::Remove(tier) => (tier, 2),
        };
        let members = cluster.members();
        let group_size = |node: &Node| members.iter().filter(|other| other.shares_group_with(node)).count();
        let candidates = members.iter().filter(|node| node.member.tier == tier && group_size(node) >= fewest);
        Vec::from_iter(candidates).choose(&mut cluster.rng).map(|node| Rc::clone(node))
    }

    /// Sends `request` to every LM again and again, until one lists members that are `done`.
    fn wait(
        &mut self,
        cluster: &mut Cluster,
        stage: Stage,
        request: Option<ChangeMembersRequest>,
        done: impl Fn(&Members) -> bool + 'static,
    ) {
        let lms = cluster.names(Tier::Lm);
        let (_, pending) = cluster.spawn(async move {
            let ask = async |lm: &String| {
                let mut admin = AdminClient::new(channel(lm));
                if let Some(request) = request.clone() {
                    // A refusal passes with the faults, and the list shows when the change has begun.
                    admin.change_members(request).await.ok();
                }
                Some(admin.list_members(ListMembersRequest {}).await.ok()?.into_inner())
            };
            loop {
                let lists = join_all(lms.iter().map(|lm| timeout(CALL_TIMEOUT, ask(lm)))).await;
                if let Some(members) = lists.into_iter().flatten().flatten().find(&done) {
                    return members;
                }
                sleep(POLL).await;
            }
        });
        self.awaited = Some((stage, pending));
    }
}

/// Has a host take up its new duty.
fn reboot(cluster: &mut Cluster, node: &Node) {
    cluster.crash(node, Crash::Kill);
    cluster.start(node);
}
