//! Each test here fails if openraft is used in the obvious way. Those on flushing are with the store.

use std::time::Duration;

use dadtkv_core::Event;
use dadtkv_core::lease::{Epoch, Sequence, Step};
use dadtkv_lease_manager::Options;

use crate::eventually;
use crate::group::{Group, without_timeouts};
use crate::tm::{View, request, small_request, step};

const MIB: usize = 1 << 20;

#[tokio::test]
async fn a_restarted_leader_does_not_lead_without_an_election() {
    let (mut group, relay) = Group::relayed(Options::default()).await;
    group.decide(0, 1, &small_request(1)).await;
    relay.wires().isolate(0);
    relay.wires().isolate(1);
    group.stop(0).await;
    group.start(0).await;
    assert_eq!(group.until(0, "the LM answered", |_| true).await.leader, None);
    let started = relay.wires().started(0, 1);
    eventually("the LM called", async || (relay.wires().started(0, 1) > started).then_some(())).await;
    assert_eq!(group.elected(), [0]);

    relay.wires().cut.clear();
    group.decide(0, 2, &small_request(2)).await;
    assert!(group.elected().len() > 1);
}

#[tokio::test]
async fn a_follower_that_was_cut_off_does_not_depose_the_leader() {
    // The leader's lease is long, so that a busy machine cannot cause an election.
    let (mut group, relay) = Group::relayed(without_timeouts()).await;
    group.decide(2, 1, &small_request(1)).await;
    group.stop(2).await;
    relay.wires().isolate(2);
    group.options = Options::default();
    group.start(2).await;
    let started = relay.wires().started(2, 1);
    eventually("the follower stood twice", async || {
        (relay.wires().started(2, 1) >= started + 2).then_some(())
    })
    .await;

    relay.wires().cut.clear();
    group.decide(2, 2, &small_request(2)).await;
    assert_eq!(group.elected(), [0]);
}

#[tokio::test]
async fn a_leader_that_can_send_but_not_hear_is_replaced() {
    for has_entry_to_send in [false, true] {
        let (group, relay) = Group::relayed(Options::default()).await;
        group.decide(0, 1, &small_request(1)).await;
        relay.wires().cut.extend([(1, 0), (2, 0)]);
        if has_entry_to_send {
            group.tm(0).send(0, &small_request(2));
        }
        let leader = group.leader_of([1, 2]).await;
        group.decide(leader, 2, &small_request(2)).await;
    }
}

#[tokio::test]
async fn entries_and_snapshots_may_take_longer_than_openraft_suggests() {
    let (group, relay) = Group::relayed(Options { snapshot_after_bytes: 1000, ..without_timeouts() }).await;
    relay.wires().isolate(2);
    relay.wires().transfer_time = Duration::from_millis(400);
    for sequence in 1..=3 {
        group.decide(0, sequence, &request(sequence, 1, 2000)).await;
    }
    relay.wires().cut.clear();
    group.caught_up(2, 3).await;
}

/// Leaves the third LM 6 MiB behind, and returns the largest call that it took to catch up.
async fn largest_call_to_catch_up(options: Options) -> usize {
    let (mut group, relay) = Group::relayed(options).await;
    // A call that merely waited for the LM to return would keep the leader from letting entries go.
    relay.wires().isolate(2);
    group.stop(2).await;
    for sequence in 1..=12 {
        group.decide(0, sequence, &request(sequence, 128, 4096)).await;
    }
    // The leader keeps entries until a call that carries them has failed, and the call that waits for its retry
    // may be one with none. A change of conditions ends that wait.
    for _ in 0..3 {
        let started = relay.wires().started(0, 2);
        group.impose(0, Default::default());
        eventually("the leader called", async || (relay.wires().started(0, 2) > started).then_some(())).await;
    }
    relay.wires().largest_call_bytes = 0;
    relay.wires().cut.clear();
    group.options.snapshot_after_bytes = usize::MAX;
    group.start(2).await;
    group.caught_up(2, 12).await;

    // What it was sent is on its disk.
    group.decide(2, 13, &small_request(13)).await;
    relay.wires().isolate(2);
    group.stop(2).await;
    group.start(2).await;
    group.caught_up(2, 12).await;
    relay.wires().largest_call_bytes
}

#[tokio::test]
async fn a_backlog_over_4_mib_goes_in_bounded_calls() {
    let bytes =
        largest_call_to_catch_up(Options { snapshot_after_bytes: usize::MAX, ..without_timeouts() }).await;
    assert!((MIB / 2..MIB).contains(&bytes), "{bytes}");
}

/// Only a chunk of a snapshot fills a call, since two of these entries do not fit in one.
#[tokio::test]
async fn a_snapshot_over_4_mib_goes_in_chunks() {
    let bytes = largest_call_to_catch_up(Options { snapshot_after_entries: 1, ..without_timeouts() }).await;
    assert!((MIB..MIB + 1024).contains(&bytes), "{bytes}");
}

#[tokio::test]
async fn a_log_of_few_but_large_entries_gives_way_to_a_snapshot() {
    let bytes = largest_call_to_catch_up(Options { snapshot_after_bytes: MIB, ..without_timeouts() }).await;
    assert!((MIB..MIB + 1024).contains(&bytes), "{bytes}");
}

#[tokio::test]
async fn a_command_that_is_decided_late_and_again_acts_once() {
    let (group, relay) = Group::relayed(without_timeouts()).await;
    group.decide(0, 1, &step(1, Step::Confirm)).await;
    let revision = group.caught_up(0, 1).await.standing.unwrap().revision.0;

    // The TM hears nothing of its request, and sends it again.
    relay.wires().isolate(0);
    group.tm(0).send(0, &small_request(2));
    group.tm(0).send(0, &small_request(2));
    assert_eq!(group.until(0, "the LM answered", |_| true).await.taken(), 1);
    relay.wires().cut.clear();
    assert!(group.caught_up(0, 2).await.standing.unwrap().revision.0 > revision);

    // One more copy comes after the release, when a second grant would never be given back.
    let keys = vec![("2/0".into(), Sequence(2))];
    group.decide(0, 3, &step(3, Step::Release { keys, frontier: Default::default() })).await;
    group.tm(0).send(0, &small_request(2));
    group.decide(0, 4, &step(4, Step::Confirm)).await;
    assert_eq!(
        group.events(),
        [(0, Event::Elected), (0, Event::EpochDecided { epoch: Epoch(1), requests: 1 })]
    );
}

#[tokio::test]
async fn copies_of_an_undecided_command_cost_no_entries() {
    let (group, relay) = Group::relayed(without_timeouts()).await;
    let revision = |view: View| view.standing.unwrap().revision.0;
    group.decide(0, 1, &step(1, Step::Confirm)).await;
    let before = revision(group.caught_up(0, 1).await);
    relay.wires().isolate(0);
    for _ in 0..20 {
        group.tm(0).send(0, &step(2, Step::Confirm));
        group.until(0, "the LM answered", |_| true).await;
    }
    group.tm(0).send(0, &step(3, Step::Confirm));
    relay.wires().cut.clear();
    // One entry for each step, and perhaps one for a late copy of the first.
    let entries = revision(group.caught_up(0, 3).await) - before;
    assert!(entries <= 3, "{entries}");
}

#[tokio::test]
async fn a_wiped_member_cannot_rejoin() {
    let mut group = Group::new(3, Options::default()).await;
    group.decide(2, 1, &small_request(1)).await;
    group.stop(2).await;
    drop(group.site(2).bind(2).await);
    std::fs::remove_dir_all(group.site(2).path(2)).unwrap();
    group.start(2).await;
    let error = group.failure(2).await.to_string();
    assert!(error.contains("empty directory"), "{error}");
    group.decide(1, 2, &small_request(2)).await;
}
