//! What an LM does, and leaves undone, when a scenario makes it suspect another server.

use dadtkv_core::lease::Slot;
use dadtkv_transport::Conditions;

use crate::eventually;
use crate::group::{Group, without_timeouts};
use crate::tm::small_request;

fn suspecting(slot: u32, names: &[&str]) -> Conditions {
    Conditions {
        slot: Slot(slot),
        suspected: names.iter().map(|name| name.to_string()).collect(),
        per_slot_epochs: false,
        ..Default::default()
    }
}

#[tokio::test]
async fn an_lm_replaces_a_suspected_leader_and_never_calls_it() {
    let (group, relay) = Group::relayed(without_timeouts()).await;
    group.decide(1, 1, &small_request(1)).await;
    let started = relay.wires().started(1, 0);
    group.impose(1, suspecting(1, &["LM1"]));
    assert_eq!(group.leader_of([1, 2]).await, 1);
    group.decide(2, 2, &small_request(2)).await;
    assert_eq!(relay.wires().started(1, 0), started);

    group.impose(1, suspecting(2, &[]));
    group.caught_up(0, 2).await;
    assert_eq!(group.elected(), [0, 1]);
}

#[tokio::test]
async fn an_lm_that_loses_stands_once_in_each_slot_and_still_answers() {
    let (group, relay) = Group::relayed(without_timeouts()).await;
    // Only the second LM can now give the leader its quorum, and nobody can give the second one its own.
    relay.wires().isolate(2);
    let to_leader = relay.wires().started(1, 0);
    let to_third = relay.wires().started(1, 2);
    for slot in 1..=2 {
        group.impose(1, suspecting(slot, &["LM1", "TM1"]));
        let expected = to_third + slot as usize;
        eventually("the LM stood", async || (relay.wires().started(1, 2) >= expected).then_some(())).await;
        let sequence = slot.into();
        group.tm(1).send(1, &small_request(sequence));
        group.decide(0, sequence, &small_request(sequence)).await;
        group.caught_up(1, sequence).await;
        assert_eq!(relay.wires().started(1, 2), expected);
    }
    assert_eq!(relay.wires().started(1, 0), to_leader);
    assert_eq!(group.elected(), [0]);
}
