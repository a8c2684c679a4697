//! When requests are decided.

use dadtkv_core::Event;
use dadtkv_core::lease::{Slot, Step};
use dadtkv_transport::Conditions;

use crate::eventually;
use crate::group::{Group, without_timeouts};
use crate::tm::{View, small_request, step};

pub(crate) fn per_slot(slot: u32) -> Conditions {
    Conditions { slot: Slot(slot), per_slot_epochs: true, ..Conditions::default() }
}

fn waits(view: &View) -> usize {
    view.standing.as_ref().unwrap().waits.len()
}

/// Two requests wait in slot 1, though a later step was taken.
async fn group_with_waiting_requests() -> Group {
    let group = Group::new(3, without_timeouts()).await;
    (0..3).for_each(|lm| group.impose(lm, per_slot(1)));
    group.decide(0, 1, &small_request(1)).await;
    group.decide(0, 2, &small_request(2)).await;
    assert_eq!(waits(&group.decide(0, 3, &step(3, Step::Confirm)).await), 2);
    group
}

async fn expect_one_epoch(group: &Group) {
    group.until(1, "the requests were granted", |view| view.taken() == 3 && waits(view) == 0).await;
    let sizes = eventually("the epoch was shown", async || {
        let sizes = group.events().into_iter().filter_map(|(_, event)| match event {
            Event::EpochDecided { requests, .. } => Some(requests),
            _ => None,
        });
        Some(sizes.collect::<Vec<_>>()).filter(|sizes| !sizes.is_empty())
    });
    assert_eq!(sizes.await, [2]);
}

#[tokio::test]
async fn the_next_slot_decides_all_waiting_requests_with_one_batch() {
    let group = group_with_waiting_requests().await;
    let revision = |view: View| view.standing.unwrap().revision.0;
    let before = revision(group.caught_up(0, 3).await);
    group.impose(0, per_slot(2));
    expect_one_epoch(&group).await;
    assert_eq!(revision(group.caught_up(0, 3).await), before + 1);
}

#[tokio::test]
async fn a_change_to_epochs_on_demand_decides_them() {
    let group = group_with_waiting_requests().await;
    group.impose(0, Conditions { per_slot_epochs: false, ..per_slot(1) });
    expect_one_epoch(&group).await;
}

#[tokio::test]
async fn a_new_leader_decides_the_epoch_that_the_old_one_missed() {
    let mut group = group_with_waiting_requests().await;
    (1..3).for_each(|lm| group.impose(lm, per_slot(2)));
    group.stop(0).await;
    expect_one_epoch(&group).await;
}
