//! Who leads, and who says so.

use dadtkv_core::Event;
use dadtkv_core::lease::{Epoch, Step};
use dadtkv_lease_manager::Options;
use tokio::time::timeout;

use crate::group::{Group, without_timeouts};
use crate::tm::{small_request, step};
use crate::{PATIENCE, eventually};

#[tokio::test]
async fn the_first_lm_leads_a_new_group_of_any_size() {
    for size in [1, 2, 3, 5] {
        let group = Group::new(size, Options::default()).await;
        let view = group.decide(size - 1, 1, &small_request(1)).await;
        assert_eq!(view.standing.unwrap().waits, []);
        let events =
            eventually("the epoch was shown", async || Some(group.events()).filter(|all| all.len() > 1))
                .await;
        assert_eq!(events, [(0, Event::Elected), (0, Event::EpochDecided { epoch: Epoch(1), requests: 1 })]);
    }
}

#[tokio::test]
async fn a_group_comes_up_though_an_lm_dies_before_it_stores_anything() {
    for dead in [0, 2] {
        let mut group = Group::idle(3, Options { founding_patience: PATIENCE / 100, ..Options::default() });
        let alive: Vec<_> = (0..3).filter(|lm| *lm != dead).collect();
        for &lm in &alive {
            group.start(lm).await;
        }
        let injection = Default::default();
        let founder = group.site(dead).bind(dead).await.start(&injection, Default::default());
        let (founder, ()) = tokio::join!(founder, group.start_tm());
        for &lm in &alive {
            group.until(lm, "an LM was founded", |_| true).await;
        }
        drop(founder);

        group.decide(1, 1, &small_request(1)).await;
        group.start(dead).await;
        group.caught_up(dead, 1).await;
    }
}

#[tokio::test]
async fn a_dead_leader_is_replaced_within_its_lease() {
    let mut group = Group::new(5, without_timeouts()).await;
    let mut alive: Vec<_> = (0..5).collect();
    for sequence in 1..=2 {
        let leader = group.leader_of(alive.clone()).await;
        group.decide(leader, sequence, &small_request(sequence)).await;
        group.stop(leader).await;
        alive.retain(|lm| *lm != leader);
    }
    group.decide(alive[0], 3, &small_request(3)).await;
}

#[tokio::test]
async fn watchers_are_told_unasked_when_a_leader_loses_its_quorum() {
    let (group, relay) = Group::relayed(Options::default()).await;
    relay.wires().isolate(0);
    relay.wires().isolate(1);
    for lm in 0..3 {
        timeout(PATIENCE, group.tm(lm).told(lm, |view| view.leader.is_none())).await.unwrap();
    }
    relay.wires().cut.clear();
    group.decide(1, 1, &small_request(1)).await;
}

/// The table takes steps only in order, and none is sent twice here.
#[tokio::test]
async fn commands_keep_their_order_through_a_follower_and_across_batches() {
    let group = Group::new(3, Options { message_bytes: 1000, ..without_timeouts() }).await;
    group.decide(2, 1, &small_request(1)).await;
    group.tm(2).send_bytes(2, vec![0xff; 3]);
    for sequence in 2..=500 {
        group.tm(2).send(2, &step(sequence, Step::Confirm));
    }
    for lm in 0..3 {
        timeout(PATIENCE, group.tm(lm).told(lm, |view| view.taken() == 500)).await.unwrap();
    }
}
