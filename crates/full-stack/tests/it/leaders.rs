//! An LM leader that is dead or of no use is replaced, so that keys still move between TMs.

use std::rc::Rc;
use std::time::Duration;

use dadtkv_client::{LmStatus, StatusQuery, TierStatus, Transaction, status};
use dadtkv_core::Event;
use dadtkv_transport::{LinkFault, Tier};

use crate::clients::{Users, agreement, client};
use crate::cluster::{Cluster, Crash};
use crate::machine::endpoint;
use crate::node::Node;
use crate::plan::{Links, Setup};

fn elections(node: &Node) -> usize {
    node.count(|event| *event == Event::Elected)
}

/// Commits a write of a key that no TM holds, which takes a decision of the LMs.
pub(crate) fn commit_new_key(cluster: &mut Cluster, key: &str) {
    let key = key.to_owned();
    let tms = cluster.names(Tier::Tm);
    cluster.finish("a write was committed", async move {
        let (users, client) = (Users::default(), client(&tms, 0, Duration::from_secs(2)));
        while !users.transact(0, &client, &Transaction::new().write(key.as_str(), 1)).await {}
    });
}

/// Crashes the leader, and returns how long it takes until another LM is elected. A write must then commit.
pub(crate) fn fail_over(cluster: &mut Cluster, crash: Crash) -> Duration {
    let lms = cluster.names(Tier::Lm);
    cluster.finish("the LMs agreed", agreement(lms.clone()));
    let leader = cluster.finish("an LM named the leader", async move {
        loop {
            let view = status(&endpoint(&lms[0]), &StatusQuery::default()).await.map(|status| status.tier);
            if let Ok(TierStatus::Lm(LmStatus { leader: Some(leader), .. })) = view {
                return leader;
            }
        }
    });
    let leader = cluster.members().into_iter().find(|node| node.name() == leader).unwrap();
    let elections = |cluster: &Cluster| cluster.count(|event| *event == Event::Elected);
    let (before, crashed_at) = (elections(cluster), cluster.sim.elapsed());
    cluster.crash(&leader, crash);
    cluster.until("another LM was elected", |cluster| (elections(cluster) > before).then_some(()));
    let time = cluster.sim.elapsed() - crashed_at;
    commit_new_key(cluster, &format!("after {crashed_at:?}"));
    cluster.start(&leader);
    time
}

/// Requires that work goes on under a new leader while the old one is hurt, and that it rejoins once cured.
fn assert_replaced(setup: Setup, hurt: impl Fn(&Node, &[Rc<Node>]), cure: impl Fn(&Node)) {
    let mut cluster = Cluster::new(Setup { tm_count: 1, ..setup });
    commit_new_key(&mut cluster, "before");
    let (leaders, others): (Vec<_>, Vec<_>) = cluster.nodes.iter().cloned().partition(|it| elections(it) > 0);
    let [leader] = &leaders[..] else { panic!("a healthy cluster had {} leaders", leaders.len()) };

    hurt(leader, &others);
    // A leader with a stuck disk decides on its followers' disks for a while, and gives way at a later entry.
    let deadline = cluster.sim.elapsed() + Duration::from_secs(10);
    while others.iter().all(|node| elections(node) == 0) {
        let now = cluster.sim.elapsed();
        assert!(now < deadline, "no other LM was elected");
        commit_new_key(&mut cluster, &format!("at {now:?}"));
    }
    commit_new_key(&mut cluster, "after");

    cluster.nodes.iter().for_each(|node| cure(node));
    cluster.finish("the LMs agreed", agreement(cluster.names(Tier::Lm)));
}

#[test]
fn a_leader_that_can_send_but_not_hear_is_replaced() {
    assert_deaf_leader_is_replaced(Setup::default());
}

#[test]
fn a_leader_that_cannot_hear_is_replaced_among_lms_600_ms_apart() {
    let slow_links = Some((Links::AmongLms, Duration::from_millis(600)));
    assert_deaf_leader_is_replaced(Setup { slow_links, ..Setup::default() });
}

fn assert_deaf_leader_is_replaced(setup: Setup) {
    assert_replaced(
        setup,
        |leader, others| {
            let fault = LinkFault { to: leader.name().into(), loss_percent: 100, delay: Duration::ZERO };
            others
                .iter()
                .for_each(|node| node.conditions.send_modify(|it| it.link_faults.push(fault.clone())));
        },
        |node| node.conditions.send_modify(|conditions| conditions.link_faults.clear()),
    );
}

#[test]
fn a_leader_stuck_in_fsync_is_replaced() {
    assert_replaced(
        Setup::default(),
        |leader, _| leader.is_disk_stalled.set(true),
        |node| node.is_disk_stalled.set(false),
    );
}

/// The times are simulated, and so are the same on any machine.
#[test]
fn failover_on_a_fast_network_keeps_to_its_documented_times() {
    let mut cluster = Cluster::new(Setup { tm_count: 1, ..Setup::default() });
    commit_new_key(&mut cluster, "before");
    for (crash, most_ms) in [(Crash::Kill, 200), (Crash::PowerLoss, 1500)] {
        let time = fail_over(&mut cluster, crash);
        assert!(time <= Duration::from_millis(most_ms), "{crash:?}: {time:?}");
    }
}
