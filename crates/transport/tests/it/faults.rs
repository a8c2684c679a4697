//! The link faults that a scenario imposes.

use std::time::{Duration, Instant};

use bytes::Bytes;
use dadtkv_transport::LinkFault;
use dadtkv_transport::limits::QUEUE_BYTES;
use futures_util::FutureExt;

use crate::cluster::{Cluster, Peer, soon};
use crate::links::{next_call, number, pair};

fn impair(sender: &Peer, to: &str, loss_percent: u8, delay: Duration) {
    let fault = LinkFault { to: to.into(), loss_percent, delay };
    sender.conditions.send_modify(|conditions| conditions.link_faults.push(fault));
}

/// Ends the sender's faults, and returns all that then arrives from before.
async fn heal(sender: &Peer, receiver: &mut Peer) -> Vec<Bytes> {
    sender.conditions.send_modify(|conditions| conditions.link_faults.clear());
    let mut received = Vec::new();
    loop {
        // This is sent anew each time, since a full queue drops it.
        sender.network.send(receiver.id, Bytes::new());
        match receiver.message().await.1 {
            end if end.is_empty() => return received,
            payload => received.push(payload),
        }
    }
}

#[tokio::test]
async fn a_lossy_link_loses_its_share_in_one_direction_only() {
    let cluster = Cluster::new(&["a", "b", "c"]);
    let [mut a, mut b, mut c] = cluster.start_all().await;
    impair(&a, "b", 30, Duration::ZERO);
    for index in 0..10_000 {
        a.network.send(b.id, number(index));
        a.network.send(c.id, number(index));
        b.network.send(a.id, number(index));
    }
    let passed = heal(&a, &mut b).await;
    // The margin is over ten standard deviations.
    assert!((6500..7500).contains(&passed.len()), "{}", passed.len());
    assert!(passed.is_sorted());
    assert_eq!(heal(&a, &mut c).await.len(), 10_000);
    assert_eq!(heal(&b, &mut a).await.len(), 10_000);
}

#[tokio::test]
async fn calls_and_answers_are_lost_without_a_trace() {
    let (_cluster, a, mut b) = pair().await;
    impair(&a, "b", 100, Duration::ZERO);
    let mut lost = a.network.call(b.id, number(1)).boxed();
    assert_eq!((&mut lost).now_or_never(), None);
    a.conditions.send_modify(|conditions| conditions.link_faults.clear());

    impair(&b, "a", 100, Duration::ZERO);
    let mut unanswered = a.network.call(b.id, number(2)).boxed();
    assert_eq!((&mut unanswered).now_or_never(), None);
    let (payload, reply) = next_call(&mut b).await;
    assert_eq!(payload, number(2));
    reply.send(payload);
    b.conditions.send_modify(|conditions| conditions.link_faults.clear());

    // Order is kept, so any earlier answer would arrive before this one.
    let echo = async |b: &mut Peer| next_call(b).map(|(payload, reply)| reply.send(payload)).await;
    assert_eq!(tokio::join!(soon(a.network.call(b.id, number(3))), echo(&mut b)).0, Ok(number(3)));
    assert_eq!((lost.now_or_never(), unanswered.now_or_never()), (None, None));
}

#[tokio::test]
async fn a_call_and_its_answer_are_each_late() {
    let (_cluster, a, mut b) = pair().await;
    let delay = Duration::from_millis(50);
    impair(&a, "b", 0, delay);
    impair(&b, "a", 0, delay);
    impair(&b, "a", 0, delay);
    let began = Instant::now();
    let (answer, ()) = tokio::join!(soon(a.network.call(b.id, number(1))), async {
        let (payload, reply) = next_call(&mut b).await;
        assert!(began.elapsed() >= delay);
        reply.send(payload);
    });
    assert_eq!(answer, Ok(number(1)));
    assert!(began.elapsed() >= 3 * delay);
}

#[tokio::test]
async fn late_messages_are_bounded_and_leave_when_the_fault_ends() {
    let (_cluster, a, mut b) = pair().await;
    impair(&a, "b", 0, Duration::MAX);
    let payload = Bytes::from(vec![0; QUEUE_BYTES / 16]);
    for _ in 0..100 {
        a.network.send(b.id, payload.clone());
        tokio::task::yield_now().await;
    }
    assert!(b.inbox.try_recv().is_none());
    a.conditions.send_modify(|conditions| conditions.link_faults.clear());
    // Nothing but the end of the fault can have set this one off.
    assert!(b.message().await.1 == payload);
    assert_eq!(1 + heal(&a, &mut b).await.len(), 16);
}
